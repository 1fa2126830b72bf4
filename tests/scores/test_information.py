"""Intervals that rest on a handful of units or events."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from support import doubleml_model

from doubleml_twophase import (
    Estimand,
    OverlapWarning,
    ParametricTwoPhaseWATE,
    SamplingWarning,
    SeparationWarning,
    TwoPhaseGLM,
    TwoPhasePLR,
    TwoPhaseWATE,
)
from doubleml_twophase._common import CHUNK_ROWS
from doubleml_twophase._sample.design import Parts
from doubleml_twophase.datasets import Study

pytestmark = pytest.mark.filterwarnings("error::doubleml_twophase.TwoPhaseWarning")
HANDFUL = "rests on a handful of units or events"


def checked_labels(misses, checked=100):
    """In each arm a machine flags 300 of 10,000 units. Of those checked among the rest, ``misses`` are events."""
    arm, place = np.divmod(np.arange(20_000), 10_000)
    label = place < 300
    sampled = (place < 100) | (place >= 10_000 - checked)
    truth = np.where(label, place % 4 > 0, place >= 10_000 - np.array(misses)[arm])
    return (
        arm,
        np.where(sampled, truth, np.nan),
        {"sampled": sampled, "strata": pd.DataFrame({"arm": arm, "label": label})},
    )


@pytest.mark.parametrize(
    "estimator", [TwoPhaseWATE(random_state=0), ParametricTwoPhaseWATE(variance="jackknife", jackknife_groups=5)]
)
def test_heavy_stratum_without_events(estimator):
    arm, y, design = checked_labels((0, 0))
    with pytest.warns(SamplingWarning, match=f"'ATE' {HANDFUL}: an arm or stratum shows next to no events"):
        estimator.fit(y, arm, **design)


def critical_value(table):
    return ((table["ci_upper"] - table["estimate"]) / table["std_error"]).to_numpy()


def student(dof):
    """The critical value for a variance with these degrees of freedom, of whose noise that of 15 is let off."""
    return stats.t.ppf(0.975, 1 / (1 / dof - 1 / 15))


def test_a_few_events_widen_the_interval_and_raise_no_warning():
    arm, y, design = checked_labels((1, 2))
    table = ParametricTwoPhaseWATE().fit(y, arm, **design).wate_summary("ATE")
    # One more miss among 100 checked would move an arm's risk by 0.97%.
    n_events = (table["std_error"].item() / 0.0097) ** 2
    assert critical_value(table) == pytest.approx(student(2 * (n_events + 1)), rel=1e-3)
    assert (critical_value(table) > 2.05).all()


@pytest.mark.parametrize("n_exposed", [4, 8])
def test_a_few_exposed_units_give_about_welchs_degrees_of_freedom(n_exposed):
    frame = pd.DataFrame({"y": np.random.default_rng(0).standard_normal(2000), "t": 1 * (np.arange(2000) < n_exposed)})
    model = TwoPhaseGLM("y ~ t").fit(frame, sampling_prob=1)
    table = model.summary()
    assert critical_value(table) == pytest.approx([1.96, student(n_exposed - 1)], rel=0.01)
    assert "rest on few units or events, and use t with as few as" in str(model)
    assert model.wald_test("t")["p_value"] == pytest.approx(table["p_value"]["t"])


def test_an_arm_without_events_in_a_census():
    y, x = np.append(np.zeros(60), np.arange(2000) < 40), np.random.default_rng(0).standard_normal(2060)
    with pytest.warns(UserWarning) as caught:
        TwoPhaseWATE(random_state=0).fit(y, np.arange(2060) < 60, phase1=x, sampling_prob=1)
    assert any(f"'ATE' {HANDFUL}: an arm or stratum" in str(warning.message) for warning in caught)


def test_a_weighted_file_of_cases_and_controls_is_not_warned_of():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": np.arange(800) < 400, "x": rng.standard_normal(800)})
    model = TwoPhaseGLM("y ~ x", "binomial").fit(frame.assign(w=np.where(frame["y"], 1, 50)), survey_weight="w")
    assert critical_value(model.summary()) == pytest.approx(1.96, abs=0.01)


def test_heavy_stratum_that_hides_a_rare_costly_treatment():
    y, treated, design = checked_labels((0, 0))
    with pytest.warns(SamplingWarning, match=HANDFUL):
        ParametricTwoPhaseWATE().fit(y, treated, **design)


def test_a_few_more_events_are_enough():
    arm, y, design = checked_labels((6, 8), checked=500)
    assert not ParametricTwoPhaseWATE().fit(y, arm, **design).warnings


def test_controls_of_a_case_cohort_study_can_hold_no_event():
    arm, place = np.divmod(np.arange(20_000), 10_000)
    case = place < 100 + 50 * arm
    design = {"sampled": case | (place >= 9_900), "strata": pd.DataFrame({"arm": arm, "case": case})}
    assert not ParametricTwoPhaseWATE().fit(case, arm, **design).warnings


def test_a_rare_exposure_that_is_measured_in_full_has_the_cohorts_interval():
    """Only the unexposed are subsampled, by their outcome, so phase 2 adds no error to a crude difference."""
    exposed, place = np.arange(4090) < 90, np.arange(4090)
    y = np.where(exposed, place < 45, place < 890)
    design = {"sampled": (place < 190) | (place >= 3990), "strata": pd.DataFrame({"exposed": exposed, "y": y})}
    census = ParametricTwoPhaseWATE().fit(y, exposed, sampling_prob=1)
    assert ParametricTwoPhaseWATE().fit(y, exposed, **design).ate_interval() == pytest.approx(census.ate_interval())


def test_each_arm_is_judged_when_its_mean_is_asked_for():
    rng = np.random.default_rng(0)
    arm, y = np.arange(2000) % 2, np.zeros(2000)
    y[1::2], y[:6:2] = rng.random(1000) < 0.2, 0
    with pytest.warns(SeparationWarning):
        model = ParametricTwoPhaseWATE().fit(y, arm, sampling_prob=1)
    with pytest.warns(SamplingWarning, match=f"'ATE, untreated' {HANDFUL}"):
        model.arm_means("ATE")
    for ratio in (model.risk_ratio, model.odds_ratio):
        with pytest.warns(SamplingWarning), pytest.raises(ValueError, match="if that arm has no events"):
            ratio("ATE")


def wild(seed=0, size=100):
    rng = np.random.default_rng(seed)
    x, noise, dose = rng.standard_normal((3, 1000))
    noise[0] = size
    return x, noise, dose, np.arange(1000) % 2


def test_one_unit_with_half_of_the_variance_is_not_warned_of():
    x, noise, _, arm = wild(size=35)
    table = ParametricTwoPhaseWATE().fit(noise, arm, phase1=x, sampling_prob=1).summary()
    assert critical_value(table) == pytest.approx(1.96, abs=1e-3)


def test_one_unit_that_decides_the_result_is_warned_of_for_each_estimand_when_that_is_asked_for():
    x, noise, _, arm = wild(size=300)
    with pytest.warns(SamplingWarning, match=f"of 'ATE' {HANDFUL}: one unit or cluster makes up nearly all"):
        model = ParametricTwoPhaseWATE().fit(noise, arm, phase1=x, sampling_prob=1)
    assert len(model.warnings) == 1
    assert model.ate() < 0  # It was said once, and asking again is quiet.
    assert f"'ATT', 'ATU', 'ATO' {HANDFUL}" in str(model)
    with pytest.warns(SamplingWarning, match=f"of 'ATT' {HANDFUL}"):
        model.wate("ATT")
    with pytest.warns(SamplingWarning, match=f"'own' {HANDFUL}"):
        model.wate(Estimand("own", lambda pi: pi**2, lambda pi: 2 * pi))


def test_the_advice_on_poor_overlap_is_a_call_that_is_quiet():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.standard_normal(3000), "q": 1.0, "sampled": True})
    frame["a"] = 1 * (rng.random(3000) < expit(3.5 * frame["x"]))
    frame["y"] = frame["a"] + frame["x"] + rng.standard_normal(3000)
    roles = {"y_col": "y", "d_cols": "a", "phase1_cols": ["x"], "sampled_col": "sampled", "prob_col": "q"}
    study = Study(frame, roles)
    with pytest.warns(OverlapWarning, match="overlap poorly") as caught:
        model = TwoPhaseWATE(random_state=0).fit(**study.fit_args)
    advice = str(caught[0].message).rpartition(": ")[2].rstrip(".")
    assert eval(advice, {"model": model})["estimate"].item() == pytest.approx(1, abs=0.2)
    of_overlap = doubleml_model(study, "auto", "auto", score="ATO").fit()
    assert not of_overlap.warnings
    with pytest.warns(OverlapWarning, match="overlap poorly"):
        of_overlap.wate("ATE")


def test_one_unit_with_an_extreme_exposure():
    x, extreme, noise, _ = wild(size=80)
    with pytest.warns(SamplingWarning, match=f"'slope' {HANDFUL}: one unit or cluster has most of the leverage"):
        TwoPhasePLR(random_state=0).fit(noise, extreme, phase1=x, sampling_prob=1)


def test_subgroup_that_rests_on_one_unit():
    x, noise, _, arm = wild(size=50)
    model = ParametricTwoPhaseWATE().fit(noise, arm, phase1=x, sampling_prob=1)
    with pytest.warns(SamplingWarning, match=f"small' {HANDFUL}"):
        model.gate(pd.Series(np.where(np.arange(1000) < 80, "small", "large")))


def test_working_models_with_few_units_for_each_term():
    x = np.random.default_rng(0).standard_normal((500, 31))
    columns = {"Y": x[:, 0], "T": np.arange(500) % 2, "phase1": x[:, 1:], "sampling_prob": 1}
    with pytest.warns(SamplingWarning, match="has 30 terms, and fewer than 10 sampled units for each in an arm"):
        ParametricTwoPhaseWATE().fit(**columns)
    assert not ParametricTwoPhaseWATE(variance="jackknife", jackknife_groups=5).fit(**columns).warnings
    assert not ParametricTwoPhaseWATE().fit(**columns | {"phase1": np.tile(x[:, 1:4], 10)}).warnings


def test_equal_terms_among_zeros_have_the_binomials_degrees_of_freedom():
    n = 2 * CHUNK_ROWS + 7
    terms = np.zeros((1, n))
    terms[0, [0, CHUNK_ROWS, n - 1]] = 3, -3, 3
    assert Parts(terms, np.ones(n), n).dof() == pytest.approx(2 * 3 / (1 - 3 / n))
