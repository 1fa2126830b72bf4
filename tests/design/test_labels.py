"""Planning whom to label, against closed forms and the fits that follow."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.studies import planning
from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseWarning, design

N = 4000
ARM = np.arange(N) % 4 == 0
SURE = np.arange(N) < N / 2
CONFIDENCE = np.where(SURE, 1.0, 0.5)


def test_probabilities_follow_the_guarded_doubt_and_the_arm():
    q = design.unit_probabilities(400, ARM, confidence=CONFIDENCE, propensity=0.25)
    merit = np.sqrt(np.where(SURE, 0, 0.125) + 0.0625) / np.where(ARM, 0.25, 0.75)
    np.testing.assert_allclose(q, 400 * merit / merit.sum())
    np.testing.assert_allclose(design.unit_probabilities(400, ARM, confidence=1 - CONFIDENCE, propensity=0.25), q)
    # A fitted share of 0.25 is off by what the slight penalty on an intercept takes.
    np.testing.assert_allclose(design.unit_probabilities(400, ARM, confidence=CONFIDENCE), q, rtol=1e-4)


def test_a_sure_machine_keeps_nobody_out():
    q = design.unit_probabilities(40, ARM, confidence=np.append(np.ones(N - 1), 0.5))
    assert q.min() >= 0.25 * 0.01 and q.sum() == pytest.approx(40)
    with pytest.warns(TwoPhaseWarning, match="0 or 1 for every unit"):
        q = design.unit_probabilities(40, ARM, confidence=SURE)
    np.testing.assert_allclose(q, design.unit_probabilities(40, ARM))


def test_labels_needed_are_those_of_prediction_powered_inference():
    """For a difference in means, the variance is s^2 (1 / pi + 1 / (1 - pi)) (rho^2 / n + (1 - rho^2) / m)."""
    plan = design.Plan.from_phase1(ARM, propensity=0.25, outcome_sd=2, proxy_correlation=0.8)
    se = np.sqrt(4 * (4 + 4 / 3) * (0.64 / N + 0.36 / 500))
    assert plan.required_budget(se, rule="proportional")["size"] == 500
    needed = plan.required_budget(se)
    assert needed["size"] < 400 and plan.predicted_se(plan.probabilities(needed["cost"])).item() == pytest.approx(se)


def test_a_doubtful_treatment_label_is_checked_more_often():
    label, confidence = np.arange(N) % 2, np.where(SURE, 0.99, 0.6)
    q = design.unit_probabilities(400, label, treatment_confidence=confidence)
    error = (1 - confidence) / 2 + (1 - confidence).mean() / 2
    merit = np.sqrt(error * (1 - error))
    np.testing.assert_allclose(q, 400 * merit / merit.sum())
    as_probability = np.where(label == 1, confidence, 1 - confidence)
    np.testing.assert_allclose(design.unit_probabilities(400, label, treatment_confidence=as_probability), q)


def test_a_pilot_sees_through_a_confidence_that_points_the_wrong_way():
    rng, n = np.random.default_rng(0), 20_000
    a, label, hard = rng.integers(2, size=(3, n))
    y, confidence = label ^ (rng.random(n) < np.where(hard, 0.4, 0.01)), np.where(hard, 0.99, 0.6)

    def fit(q, previous=None):
        drawn = design.draw_poisson(q, previous=previous, random_state=0)
        columns = {"auxiliary": {"label": label, "c": confidence}, "outcome_phase": 2, "propensity": 0.5}
        model = ParametricTwoPhaseWATE(enrichment="learned", random_state=0)
        return drawn, model.fit(y, a, sampled=drawn["sampled"], sampling_prob=drawn["q"], **columns)

    first, pilot = fit(np.full(n, 0.04))
    plan = design.Plan.from_fit(pilot, confidence=confidence, random_state=0)
    q = plan.probabilities(3000, floor=0.04)
    direct = design.unit_probabilities(3000, a, pilot=pilot, confidence=confidence, floor=0.04, random_state=0)
    np.testing.assert_allclose(direct, q)
    informed, random = (fit(own, first)[1].ate_inference().stderr_mean for own in (q, np.full(n, 0.15)))
    assert q[hard == 1].mean() > 2 * q[hard == 0].mean() and informed < 0.95 * random
    assert plan.predicted_se(0.15).item() == pytest.approx(random, rel=0.1)
    assert plan.predicted_se(q).item() == pytest.approx(informed, rel=0.15)


def test_probabilities_from_a_pilot_do_not_set_its_units_apart():
    """Else the final fit's strata, which follow q, would hold the pilot's units by outcome, and miss by far."""
    rng = np.random.default_rng(0)
    confidence = rng.choice([0.1, 0.5, 0.9], N)
    y = 1.0 * (rng.random(N) < confidence)

    def fit(drawn):
        columns = {"sampled": drawn["sampled"], "sampling_prob": drawn["q"], "outcome_phase": 2}
        return ParametricTwoPhaseWATE().fit(y, ARM, propensity=0.25, **columns)

    first = design.draw_poisson(np.full(N, 0.05), random_state=0)
    q = design.Plan.from_fit(fit(first), confidence=confidence).probabilities(600, floor=0.05)
    shares = first["sampled"].groupby(q.round(9)).mean()
    assert len(shares) > 1 and shares.max() < 0.2
    final = fit(design.draw_poisson(q, previous=first, random_state=0))
    census = y[ARM].mean() - y[~ARM].mean()
    assert not final.warnings and abs(final.ate() - census) < 3 * final.ate_inference().stderr_mean


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"confidence": 100 * CONFIDENCE}, "Divide percentages by 100"),
        ({"confidence": np.where(SURE, np.nan, 0.5)}, "fill in 0.5"),
        ({"confidence": CONFIDENCE[1:]}, "confidence has 3999 rows"),
        ({"proxy_correlation": 1}, "strictly between -1 and 1"),
        ({"propensity": 25}, "strictly between 0 and 1"),
        ({"treatment_confidence": CONFIDENCE, "proxy_accuracy": (0.9, 0.9)}, "Give one of them"),
    ],
)
def test_bad_guesses_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        design.Plan.from_phase1(ARM, **changes)


def test_a_plan_by_unit_keeps_the_index_and_says_how_to_draw():
    arm = pd.Series(ARM, np.arange(N)[::-1])
    plan = design.Plan.from_phase1(arm)
    q = plan.probabilities(2100, take_all=SURE)
    assert q.index.equals(arm.index) and (q[SURE] == 1).all() and q.sum() == pytest.approx(2100)
    with pytest.raises(ValueError, match="draw_poisson"):
        plan.next_wave(400)


def test_the_benchmark_runs():
    records = planning.replicate(planning.runner.Scenario({"data": "weighted"}, 1), 0)
    assert [one["predicted_se"] for one in records] == pytest.approx([one["se"] for one in records], rel=0.25)
