"""The marginal hazard ratio, against R's coxph, lifelines and known ratios."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from support import doubleml_model, logit_estimator

from benchmarks.processes import study_designs
from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseWATE, datasets

COXPH = pd.read_csv(Path(__file__).parents[1] / "cases" / "wilms_cox.csv", index_col=["age", "horizon", "estimand"])


@pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
@pytest.mark.parametrize(
    ("estimator", "age", "horizon", "estimands"),
    [
        *((ParametricTwoPhaseWATE, "linear", horizon, None) for horizon in (730, 1826, 3652)),
        # The default's models are free to curve, and so must R's be.
        (TwoPhaseWATE, "curved", 1826, "ATE"),
    ],
)
def test_it_is_near_the_weighted_cox_model_on_the_wilms_data(estimator, age, horizon, estimands):
    study = datasets.wilms_study()
    columns = study.fit_args | {"Y": study.frame["days"], "event": study.frame["relapse"]}
    table = estimator(horizon=horizon, random_state=0).fit(**columns).hazard_ratio(estimands)
    expected = COXPH["log_ratio"].sort_index().xs((age, horizon))[table.index]
    assert (np.abs(np.log(table["estimate"]) - expected) < table["std_error_of_log"] / 4).all()


def trial(shape, n=4000):
    """The treated arm's hazard is proportional to the other's only if ``shape`` is 1."""
    rng = np.random.default_rng(0)
    a = np.arange(n) % 2
    onset = 4 * (rng.standard_exponential(n) / (1 + a)) ** np.where(a == 1, 1 / shape, 1)
    return a, onset, rng.exponential(3, n)


def fit(a, onset, leaves=np.inf, horizon=5, **options):
    columns = {"Y": np.minimum(onset, leaves), "T": a, "event": onset <= leaves, "sampling_prob": 1} | options
    return ParametricTwoPhaseWATE(horizon=horizon).fit(**columns)


def cox(a, time, event):
    frame = pd.DataFrame({"a": a, "time": np.minimum(time, 5), "event": event & (time <= 5)})
    return CoxPHFitter().fit(frame, "time", "event", robust=False).summary


@pytest.mark.parametrize("shape", [1, 2])
def test_without_censoring_or_covariates_it_is_the_cox_model(shape):
    a, onset, _ = trial(shape)
    found, expected = fit(a, onset).hazard_ratio("ATE").iloc[0], cox(a, onset, True).iloc[0]
    assert np.log(found["estimate"]) == pytest.approx(expected["coef"], abs=expected["se(coef)"] / 2)
    assert found["std_error_of_log"] == pytest.approx(expected["se(coef)"], rel=0.05)


def test_censoring_moves_the_cox_model_but_not_this_ratio():
    a, onset, leaves = trial(shape=2)
    whole, censored = (fit(a, onset, until).hazard_ratio("ATE").iloc[0] for until in (np.inf, leaves))
    margin = 2 * censored["std_error_of_log"]
    assert abs(np.log(censored["estimate"] / whole["estimate"])) < margin
    assert abs(cox(a, np.minimum(onset, leaves), onset <= leaves)["coef"].iloc[0] - np.log(whole["estimate"])) > margin


def test_it_holds_where_one_arm_dies_out_or_times_are_coarse():
    a, onset, _ = trial(shape=1)
    for model in (fit(a, onset, horizon=onset[a == 1].max() + 1), fit(a, np.ceil(onset / 2), horizon=3)):
        found = model.hazard_ratio("ATE").iloc[0]
        assert found["ci_lower"] < 2 < found["ci_upper"] < 2.3


def test_with_competing_events_it_is_the_subdistribution_ratio_and_says_so():
    a, onset, other = trial(shape=1)
    table = fit(a, onset, other, event=np.where(onset <= other, 1, 2), event_level=1, censored_level=[]).hazard_ratio()
    # Without censoring, Fine and Gray's model keeps those with a competing event at risk to the end.
    expected = cox(a, np.where(onset <= other, onset, np.inf), True).iloc[0]
    assert np.log(table.loc["ATE", "estimate"]) == pytest.approx(expected["coef"], abs=expected["se(coef)"] / 4)
    assert table.columns.name == "Subdistribution hazard ratio"


def test_every_front_finds_the_known_ratio_in_the_shape_of_the_risk_ratio():
    study = study_designs.proportional_hazards(0, "case_cohort")
    models = (
        logit_estimator(horizon=5, cv=2).fit(**study.fit_args),
        doubleml_model(study, horizon=5, n_folds=2, n_rep=2).fit(),
    )
    for model in models:
        table, risk_ratio = model.hazard_ratio(), model.risk_ratio()
        assert table.index.equals(risk_ratio.index) and table.columns.equals(risk_ratio.columns)
        assert abs(np.log(table["estimate"].iloc[0]) - study_designs.LOG_RATIO) < 3 * table["std_error_of_log"].iloc[0]
        pd.testing.assert_frame_equal(model.hazard_ratio("ATO"), table.loc[["ATO"]])


def test_three_arms_give_the_cox_model_with_a_term_for_each():
    rng, arms = np.random.default_rng(0), ["placebo", "low", "high"]
    arm = np.arange(4500) % 3
    onset, x = 4 * rng.standard_exponential(len(arm)) / np.array([1, 0.7, 1.6])[arm], rng.normal(size=len(arm))
    leaves = rng.exponential(20, len(arm))
    time, event = np.minimum(onset, leaves), onset <= leaves
    model = ParametricTwoPhaseWATE(horizon=5, categories=arms)
    model.fit(time, np.array(arms)[arm], event=event, phase1=x, sampling_prob=1)
    assert model.hazard_ratio().index.equals(model.risk_ratio().index)
    frame = pd.DataFrame({"low": arm == 1, "high": arm == 2, "time": time.clip(max=5), "event": event & (time <= 5)})
    expected, found = CoxPHFitter().fit(frame, "time", "event").summary, model.hazard_ratio("ATE").iloc[:2]
    assert np.log(found["estimate"]).tolist() == pytest.approx([*expected["coef"]], abs=expected["se(coef)"].min() / 2)
    assert found["std_error_of_log"].tolist() == pytest.approx([*expected["se(coef)"]], rel=0.05)


def test_few_clusters_give_it_the_degrees_of_freedom_of_the_other_results():
    a, onset, leaves = trial(shape=1)
    model = fit(a, onset, leaves, clusters=np.arange(len(a)) // 100)
    ratios = pd.concat([model.hazard_ratio("ATE"), model.risk_ratio("ATE")])
    critical = np.log(ratios["ci_upper"] / ratios["estimate"]) / ratios["std_error_of_log"]
    assert critical.iloc[0] == pytest.approx(critical.iloc[1]) and critical.iloc[0] > 2


@pytest.mark.filterwarnings("ignore:Only 0 sampled")
def test_it_is_refused_without_follow_up_or_without_events_in_an_arm():
    a, onset, _ = trial(shape=1)
    with pytest.raises(ValueError, match=r"hazard_ratio is for a censored outcome\. Fit with horizon="):
        ParametricTwoPhaseWATE().fit(onset < 5, a, sampling_prob=1).hazard_ratio()
    with pytest.raises(ValueError, match=r"risk of the treated arm is estimated at .* not defined"):
        fit(a, onset + 9 * a, 8).hazard_ratio()
