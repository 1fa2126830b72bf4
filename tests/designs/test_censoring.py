"""Censored outcomes, against lifelines, R's mets, the binary-outcome estimator and known risks."""

import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines import AalenJohansenFitter, KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time
from lightgbm import LGBMClassifier
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression
from support import LOGIT, NeverFitted, assert_same, doubleml_model, logit_estimator, numbers

from benchmarks.processes import study_designs
from doubleml_twophase import (
    LearnerWarning,
    OverlapWarning,
    ParametricTwoPhaseWATE,
    SamplingWarning,
    TwoPhaseWATE,
    datasets,
    diagnostics,
)
from doubleml_twophase.datasets import Study

HORIZON = study_designs.HORIZON


@pytest.fixture(scope="module")
def case_cohort():
    return study_designs.censored(0, n=3000)


def follow_up(ties, competing=False, n=1500):
    rng = np.random.default_rng(0)
    a = rng.integers(2, size=n)
    times = rng.exponential([[9], [6], [12 if competing else 1e9]], (3, n)) / [1 + a, 1 + 0.5 * a, 1 + 0 * a]
    times = np.ceil(times) if ties else times
    # At a tie the event comes first.
    status = np.array([1, 2, 0])[times[[1, 2, 0]].argmin(axis=0)]
    return pd.DataFrame({"time": times.min(axis=0), "status": status, "a": a, "x": rng.standard_normal(n), "one": 1})


def whole_cohort(frame, **changes):
    columns = {"Y": frame["time"], "T": frame["a"], "event": frame["status"], "phase1": frame["x"]}
    return columns | {"sampled": frame["one"], "sampling_prob": 1} | changes


def without_covariates():
    return ParametricTwoPhaseWATE(propensity_terms="1", outcome_terms="1", horizon=5)


@pytest.mark.parametrize(("ties", "tolerance"), [(True, 1e-7), (False, 1e-3)])
def test_without_covariates_it_is_kaplan_meier(ties, tolerance):
    frame, times = follow_up(ties), [1, 2.5, 4, 5]
    fit = without_covariates().fit(**whole_cohort(frame))
    flat = TwoPhaseWATE(DummyClassifier(), DummyClassifier(), cv=1, horizon=5, check_learners=False).fit(
        **whole_cohort(frame)
    )
    curves, means = fit.risk_curve(times), fit.restricted_mean("ATE").loc["ATE"]
    for arm, name in enumerate(["untreated", "treated"]):
        own = frame[frame["a"] == arm]
        peer = KaplanMeierFitter().fit(own["time"], own["status"])
        np.testing.assert_allclose(curves.loc[name, "estimate"], 1 - peer.predict(times), atol=tolerance)
        np.testing.assert_allclose(flat.risk_curve(times).loc[name, "estimate"], 1 - peer.predict(times), atol=1e-3)
        assert means.loc[name, "estimate"] == pytest.approx(
            restricted_mean_survival_time(peer, 5), abs=max(5 * tolerance, 1e-5)
        )
        table = peer.event_table.loc[:5]
        greenwood = peer.predict(5) * np.sqrt(
            (table["observed"] / table["at_risk"] / (table["at_risk"] - table["observed"])).sum()
        )
        assert curves.loc[(name, 5), "std_error"] == pytest.approx(greenwood, rel=0.02)


def test_competing_events_give_aalen_johansen():
    frame = follow_up(ties=False, competing=True)
    named = frame["status"].map({0: "Censored", 1: "relapse", 2: "death"})
    for cause, arguments in ((1, {"event_level": 1}), (2, {"event": named, "event_level": "death"})):
        curves = without_covariates().fit(**whole_cohort(frame, **arguments)).risk_curve([2, 5])
        for arm, name in enumerate(["untreated", "treated"]):
            own = frame[frame["a"] == arm]
            peer = AalenJohansenFitter(calculate_variance=False).fit(own["time"], own["status"], cause)
            expected = peer.cumulative_density_.iloc[:, 0].asof([2.0, 5.0])
            np.testing.assert_allclose(curves.loc[name, "estimate"], expected, atol=5e-4)


@pytest.mark.parametrize(
    "estimator",
    [ParametricTwoPhaseWATE(), logit_estimator(), TwoPhaseWATE(enrichment="learned", random_state=0)],
    ids=["edr", "logit", "auto"],
)
def test_without_censoring_it_is_the_binary_outcome_estimator(case_cohort, estimator):
    frame = case_cohort.frame
    time = frame["time"].where(frame["event"] == 1, 6.0)
    binary = numbers(estimator.fit(**case_cohort.fit_args | {"Y": time <= HORIZON, "event": None}))
    fit = estimator.set_params(horizon=HORIZON).fit(**case_cohort.fit_args | {"Y": time})
    np.testing.assert_allclose(numbers(fit), binary, atol=1e-12)
    assert fit.risk_curve().loc["difference", "estimate"].iloc[-1] == pytest.approx(binary[0, 0])


def test_wilms_agrees_with_mets():
    cohort = datasets.load_wilms()
    columns = {"event": cohort["relapse"], "phase1": cohort[["stage", "age", "study"]], "sampled": cohort["study"] > 0}
    for censoring in ("study", None):
        terms = {"propensity_terms": "stage + age", "outcome_terms": "stage + age", "censoring_terms": censoring}
        estimator = ParametricTwoPhaseWATE(**terms, horizon=1095)
        found = estimator.fit(cohort["days"], cohort["unfavourable"], **columns, sampling_prob=1).ate_inference()
        # mets::binregATE gives 0.269396 with a standard error of 0.022215.
        assert found.mean_point == pytest.approx(0.269396, abs=0.022215 / 4)
        assert found.stderr_mean == pytest.approx(0.022215, rel=0.1)


@pytest.mark.parametrize("wrong", [{}, {"outcome_terms": "1", "censoring_terms": "v + w"}, {"censoring_terms": "1"}])
def test_one_right_hazard_model_is_enough(wrong):
    study = study_designs.censored(1, n=100_000)
    fit = ParametricTwoPhaseWATE(horizon=HORIZON, **wrong).fit(**study.fit_args)
    means, curves = fit.restricted_mean("ATT").loc["ATT"][:2], fit.risk_curve([2, 5], "ATT")[:4]
    assert np.all(np.abs(means["estimate"] - study_designs.true_restricted_means()["ATT"]) < 3 * means["std_error"])
    truth = study_designs.true_risks((2, 5))["ATT"].ravel()
    assert np.all(np.abs(curves["estimate"] - truth) < 3 * curves["std_error"])
    ignored = ParametricTwoPhaseWATE(horizon=HORIZON, outcome_terms="1").fit(**study.fit_args).arm_means("ATT")
    assert truth[3] - ignored["estimate"].iloc[1] > 3 * ignored["std_error"].iloc[1]


def test_curves_are_monotone_and_nested_and_both_fronts_agree(case_cohort):
    fit = logit_estimator(horizon=HORIZON, enrichment="learned", mc_iters=2).fit(**case_cohort.fit_args)
    model = doubleml_model(case_cohort, horizon=HORIZON, enrichment="learned", n_rep=2).fit(store_models=True)
    assert_same(fit, model)
    assert model.coef[0] == pytest.approx(fit.ate())
    table = pickle.loads(pickle.dumps(fit)).risk_curve(np.linspace(1.5, 5, 30))
    pd.testing.assert_frame_equal(table, model.risk_curve(np.linspace(1.5, 5, 30)))
    ordered = table[["band_lower", "ci_lower", "estimate", "ci_upper", "band_upper"]]
    assert (ordered.diff(axis=1).iloc[:, 1:] >= 0).all(axis=None)
    for arm in ("untreated", "treated"):
        assert (ordered.loc[arm].diff().iloc[1:] >= 0).all(axis=None) and ordered.loc[arm].stack().between(0, 1).all()
    assert len(diagnostics.plot_risk_curves(fit).collections) == 4


def test_timedeltas_and_codings_change_nothing(case_cohort):
    frame, expected = case_cohort.frame, ParametricTwoPhaseWATE(horizon=HORIZON).fit(**case_cohort.fit_args)
    durations = ParametricTwoPhaseWATE(horizon=pd.Timedelta(days=HORIZON))
    durations.fit(
        **case_cohort.fit_args | {"Y": pd.to_timedelta(frame["time"], unit="D"), "event": frame["event"] + 1},
        event_level=2,
    )
    assert_same(durations, expected, 1e-7)
    assert durations.risk_curve(pd.to_timedelta([0, 3], unit="D")).index[0] == ("untreated", pd.Timedelta(days=3))


def test_it_combines_with_a_costly_treatment_non_response_clusters_and_subgroups():
    study = study_designs.censored(2, n=8000)
    frame = study.frame.assign(invited=study.frame["sampled"], clinic=study.frame.index // 20)
    frame["sampled"] &= np.random.default_rng(0).random(len(frame)) < 0.8 - 0.15 * np.tanh(frame["v"])
    frame["a"] = frame["a"].where(frame["sampled"])
    combined = Study(frame, study.roles | {"invited_col": "invited", "cluster_cols": "clinic"})
    for estimator in (logit_estimator(horizon=HORIZON), ParametricTwoPhaseWATE(horizon=HORIZON, random_state=0)):
        fit = estimator.fit(**combined.fit_args)
        assert abs(fit.ate_inference().zstat(value=study.true_effects["ATE"])) < 3
        groups = fit.gate(frame["v"] > 0)
        assert groups.coef @ (frame["v"] > 0).value_counts(normalize=True).sort_index() == pytest.approx(fit.ate())
        assert fit.restricted_mean("ATE")["estimate"].iloc[:2].tolist() == pytest.approx(
            study_designs.true_restricted_means()["ATE"], abs=0.1
        )


def test_the_learner_check_covers_the_hazards(case_cohort):
    booster = LGBMClassifier(n_jobs=1)
    estimator = TwoPhaseWATE(LOGIT, LOGIT, cv=2, horizon=HORIZON, model_censoring=booster, random_state=0)
    with pytest.warns(LearnerWarning, match="model_censoring=LGBMClassifier predicts censoring poorly"):
        estimator.fit(**case_cohort.fit_args)
    stable = estimator.set_params(stabilize=True).fit(**case_cohort.fit_args)
    assert not stable.warnings and stable.learner_weights_.loc[("censoring hazard", "LGBMClassifier"), "weight"] < 0.3


FRAME = follow_up(ties=False)


@pytest.mark.parametrize(
    ("horizon", "changes", "message"),
    [
        (5, {"Y": FRAME["time"] - 0.1}, "'time' is negative"),
        (500, {}, "horizon=500 is past the follow-up"),
        (5, {"event": FRAME["status"] + 1}, "coded 1/2.*event_level=2"),
        (5, {"event": FRAME["status"] * (1 + FRAME["a"])}, "Name the event of interest"),
        (5, {"event": FRAME["status"].mask(FRAME.index == 7)}, "'status' is missing on 1 sampled rows"),
        (5, {"Y": pd.to_timedelta(FRAME["time"], unit="D")}, "unit of horizon=5 is unclear"),
        (5, {"Y": pd.to_datetime(FRAME["time"], unit="D")}, "holds dates"),
        (5, {"phase1": FRAME[["x", "time"]]}, "'time' is the outcome"),
        (5, {"event": None}, "horizon is for a censored outcome"),
        (None, {}, "Give the estimator that time as horizon"),
        (1e-6, {}, "No sampled unit has the event"),
    ],
)
def test_bad_follow_up_is_refused(horizon, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        TwoPhaseWATE(NeverFitted(), NeverFitted(), horizon=horizon).fit(**whole_cohort(FRAME, **changes))


def test_a_late_horizon_is_warned_of():
    frame = FRAME.assign(status=FRAME["status"] * (FRAME.index % 4 == 0))
    with pytest.warns(OverlapWarning, match=r"Almost nobody is left uncensored.*earlier horizon"):
        without_covariates().set_params(horizon=frame.query("a == 1")["time"].nlargest(4).iloc[-1]).fit(
            **whole_cohort(frame)
        )


def test_an_arm_without_events_is_warned_of():
    with pytest.warns(SamplingWarning, match="Only 0 sampled treated units have the event"):
        without_covariates().fit(**whole_cohort(FRAME, event=FRAME["status"] * (1 - FRAME["a"])))


def test_what_cannot_combine_is_refused(case_cohort):
    with pytest.raises(NotImplementedError, match="needs method='edr'"):
        ParametricTwoPhaseWATE("gcomp", horizon=HORIZON).fit(**case_cohort.fit_args)
    with pytest.raises(TypeError, match="has no predict_proba"):
        TwoPhaseWATE(NeverFitted(), LinearRegression(), horizon=HORIZON).fit(**case_cohort.fit_args)
    model = doubleml_model(case_cohort, horizon=HORIZON, n_folds=2).fit()
    for call in (model.sensitivity_analysis, model.sensitivity_bounds, lambda: model.sensitivity_benchmark(["w"])):
        with pytest.raises(NotImplementedError, match="not available for a censored outcome"):
            call()
    with pytest.raises(NotImplementedError, match="cannot be set or tuned"):
        model.tune({"ml_g": {"C": [1]}, "ml_m": {"C": [1]}})
    with pytest.raises(ValueError, match="none beyond horizon=5"):
        model.risk_curve([6])


def test_the_report_describes_a_study_with_everything_at_once(tmp_path):
    study = study_designs.censored(3, n=2000)
    frame = study.frame.assign(invited=study.frame["sampled"], clinic=study.frame.index // 20)
    frame["sampled"] &= frame.index % 5 > 0
    frame["a"] = frame["a"].where(frame["sampled"])
    combined = Study(frame, study.roles | {"invited_col": "invited", "cluster_cols": "clinic"})
    page = (
        logit_estimator(horizon=HORIZON, cv=2)
        .fit(**combined.fit_args)
        .report(tmp_path / "report.html")
        .read_text("utf-8")
    )
    for fact in ("risk by time 5", "treatment is measured in phase 2", "Responded", "100 clusters", "Censoring hazard"):
        assert fact in page


@pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
def test_one_early_dropout_who_stands_for_thousands_does_not_decide_the_hazards(case_cohort):
    frame = case_cohort.frame
    early = frame.query("sampled and event == 0 and a == 1").nsmallest(10, "time")["w"].idxmax()
    q = frame["q"].mask(frame.index == early, 2 / len(frame))
    fit = TwoPhaseWATE(horizon=HORIZON, random_state=0).fit(**case_cohort.fit_args | {"sampling_prob": q})
    # The unit's full weight still makes the estimate poor. Trained on in full, it would be off by 0.5.
    assert fit.ate() == pytest.approx(case_cohort.true_effects["ATE"], abs=0.25)
    assert any("effective size" in str(warning) for warning in fit.warnings)
