"""Designs for three arms, against closed forms and the fit's own variance."""

import numpy as np
import pytest

from doubleml_twophase import ParametricTwoPhaseWATE, design

N, ARMS, SHARES = 20_000, ["none", "low", "high"], np.array([0.6, 0.3, 0.1])
rng = np.random.default_rng(0)
CODE = rng.permutation(np.repeat(range(3), (N * SHARES).astype(int)))
ARM, X, HIGH = np.array(ARMS)[CODE], rng.standard_normal(N), rng.random(N) < 0.5
Y = CODE * X + 2 * HIGH + (1 + CODE) * rng.standard_normal(N)
PAIRS = ["low vs none", "high vs none", "high vs low"]


def fit(q, method="edr", categories=ARMS):
    drawn = design.draw_poisson(q + np.zeros(N), random_state=0)
    columns = {"phase1": {"x": X}, "strata": {"arm": ARM, "high": HIGH}, "outcome_phase": 2}
    model = ParametricTwoPhaseWATE(method, categories=categories)
    return model.fit(Y, ARM, sampled=drawn["sampled"], sampling_prob=drawn["q"], **columns)


@pytest.fixture(scope="module")
def pilot():
    return fit(0.2)


@pytest.mark.parametrize("known", [{}, {"phase1": X}, {"propensity": dict(zip(ARMS, SHARES, strict=True))}])
def test_the_phase1_rule_is_that_of_comparing_means(known):
    settings = {"strata": CODE, "categories": ARMS, "outcome_sd": 2.0} | known
    plan = design.Plan.from_phase1(ARM, **settings)
    np.testing.assert_allclose(plan.allocate(900), 300, rtol=0.01)
    found = plan.predicted_se(counts=[100, 200, 400])["ATE"]
    assert list(found.index) == PAIRS
    np.testing.assert_allclose(found**2, [4 / 100 + 4 / 200, 4 / 100 + 4 / 400, 4 / 200 + 4 / 400], rtol=0.01)
    # Dunnett's square-root rule for comparisons with one control.
    against_none = design.Plan.from_phase1(ARM, importance=[1, 1, 0], **settings).allocate(1000)
    assert against_none[0] / against_none[1] == pytest.approx(np.sqrt(2), rel=0.02)
    assert plan.required_budget(np.sqrt(8 / 300))["size"] == pytest.approx(900, rel=0.01)


def test_a_pilot_predicts_every_contrast(pilot):
    plan = design.Plan.from_fit(pilot, None)
    np.testing.assert_allclose(plan.predicted_se(0.2), pilot.summary()["std_error"], rtol=0.05)
    assert plan.predicted_se(0.2).index.equals(pilot.summary().index) and "sd_ATO: high vs low" in plan.table
    assert plan.required_budget(0.2, estimand="ATT[low]")["size"] <= plan.required_budget(0.2)["size"]
    reordered = design.Plan.from_fit(fit(0.2, categories=ARMS[::-1]), None)
    np.testing.assert_allclose(reordered.probabilities(2000), plan.probabilities(2000))


def test_unit_probabilities_favour_the_rare_and_noisy_arm(pilot):
    q = design.unit_probabilities(4000, ARM, X, pilot=pilot, random_state=0)
    assert q[CODE == 2].mean() > 2 * q[CODE == 1].mean() > 4 * q[CODE == 0].mean()
    se = [model.summary(estimands="ATE")["std_error"] for model in (fit(q.to_numpy()), pilot)]
    assert se[0].max() < 0.8 * se[1].max()
    with pytest.raises(ValueError, match="other units"):
        design.unit_probabilities(4000, ARM[::-1], pilot=pilot)


def test_split_and_gain_have_every_contrast(pilot):
    split, gain = design.variance_split(pilot, "ATE"), design.enrichment_gain(pilot)
    np.testing.assert_allclose(split["full_data_se"], fit(1.0).summary(estimands="ATE")["std_error"], rtol=0.1)
    saved = fit(0.2, "sdr").summary(estimands="ATE")["std_error"] ** 2 - split["total"]
    np.testing.assert_allclose(gain["gain"].groupby("contrast").sum()[PAIRS], saved, rtol=0.25)


def test_a_machine_may_label_the_arms():
    confidence = np.where(HIGH, 0.99, 0.6)
    q = design.unit_probabilities(1000, ARM, categories=ARMS, treatment_confidence=confidence)
    assert q[~HIGH].mean() > 1.3 * q[HIGH].mean() and q.sum() == pytest.approx(1000)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"categories": None}, "categories"),
        ({"categories": [*ARMS, "top"]}, "never 'top'"),
        ({"proxy_accuracy": (0.9, 0.9)}, "for two arms"),
        ({"importance": [1, 1]}, "or 3, one for each of their contrasts"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        design.Plan.from_phase1(ARM, **{"categories": ARMS} | changes).probabilities(1000)
