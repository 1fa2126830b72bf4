"""Intervals that rest on a handful of units or events."""

import numpy as np
import pandas as pd
import pytest

from doubleml_twophase import Estimand, ParametricTwoPhaseWATE, SamplingWarning, TwoPhasePLR, TwoPhaseWATE
from doubleml_twophase._common import CHUNK_ROWS
from doubleml_twophase._sample.design import Parts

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
@pytest.mark.parametrize("misses", [(0, 0), (1, 2)])
def test_heavy_stratum_with_next_to_no_events(estimator, misses):
    arm, y, design = checked_labels(misses)
    with pytest.warns(SamplingWarning, match=HANDFUL):
        estimator.fit(y, arm, **design)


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


def test_each_arm_is_judged_when_its_mean_is_asked_for():
    rng = np.random.default_rng(0)
    arm, y = np.arange(2000) % 2, np.zeros(2000)
    y[1::2], y[:6:2] = rng.random(1000) < 0.2, 1
    model = ParametricTwoPhaseWATE().fit(y, arm, sampling_prob=1)
    for result in (model.arm_means, model.risk_ratio, model.odds_ratio):
        with pytest.warns(SamplingWarning, match=f"'ATE, untreated' {HANDFUL}"):
            result("ATE")


def wild(seed=0, size=100):
    rng = np.random.default_rng(seed)
    x, noise, dose = rng.standard_normal((3, 1000))
    noise[0] = size
    return x, noise, dose, np.arange(1000) % 2


def test_one_unit_with_most_of_the_variance():
    x, noise, _, arm = wild()
    with pytest.warns(SamplingWarning, match=f"'ATE', 'ATT', 'ATU', 'ATO' {HANDFUL}") as caught:
        model = ParametricTwoPhaseWATE().fit(noise, arm, phase1=x, sampling_prob=1)
    # Satterthwaite's formula, for a unit with 10,000 parts of 11,000.
    assert f"only {2 * 1.1**2:.1f} degrees" in str(caught[0].message)
    assert model.ate() < 0  # It was said once, and asking again is quiet.
    with pytest.warns(SamplingWarning, match=f"'own' {HANDFUL}"):
        model.wate(Estimand("own", lambda pi: pi**2, lambda pi: 2 * pi))


def test_one_unit_with_an_extreme_exposure():
    x, extreme, noise, _ = wild(size=25)
    with pytest.warns(SamplingWarning, match=f"'slope' {HANDFUL}"):
        TwoPhasePLR(random_state=0).fit(noise + 0.01 * extreme**2, extreme, phase1=x, sampling_prob=1)


def test_subgroup_that_rests_on_one_unit():
    x, noise, _, arm = wild(size=15)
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
