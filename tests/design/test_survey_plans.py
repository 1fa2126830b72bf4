"""Planning in weighted and clustered cohorts, against the spread over repeated draws from one cohort."""

import numpy as np
import pandas as pd
import pytest

from doubleml_twophase import ParametricTwoPhaseWATE, SamplingWarning, design

N, CLUSTERS, DRAWS = 24_000, 1200, 1000
rng = np.random.default_rng(0)
CLUSTER, A = np.arange(N) % CLUSTERS, rng.integers(2, size=N)
BAND = CLUSTER % 2
WEIGHT = rng.uniform(0.3, 3, N) * (1 + 2 * BAND)
Y = A * rng.standard_normal(CLUSTERS)[CLUSTER] + 2 * BAND + WEIGHT / 4 + rng.standard_normal(N)
STRATA = pd.DataFrame({"a": A, "band": BAND})
CELL = 2 * A + BAND


def fit(sampled, q, method="edr", **changes):
    columns = {"survey_weight": WEIGHT, "clusters": CLUSTER, "strata": STRATA, "outcome_phase": 2} | changes
    return ParametricTwoPhaseWATE(method).fit(Y, A, sampled=sampled, sampling_prob=q + np.zeros(N), **columns)


def subsampling_variance(q, groups):
    """Of the post-stratified difference in means, when each group is drawn with the chance q of its units."""
    draws, totals = np.random.default_rng(1), np.bincount(CELL, WEIGHT).reshape(2, 2)
    estimates = []
    for _ in range(DRAWS):
        kept = WEIGHT * (draws.random(groups.max() + 1)[groups] < q)
        means = (np.bincount(CELL, kept * Y) / np.bincount(CELL, kept)).reshape(2, 2)
        estimates.append(np.diff((means * totals).sum(axis=1) / totals.sum(axis=1)))
    return np.var(estimates)


@pytest.fixture(scope="module")
def pilot():
    return fit(np.random.default_rng(2).random(N) < 0.3, 0.3)


@pytest.fixture(scope="module")
def census():
    return fit(np.ones(N, dtype=bool), 1.0).ate_inference().stderr_mean ** 2


def test_a_plan_predicts_another_design(pilot, census):
    plan = design.Plan.from_fit(pilot)
    q = plan.probabilities(2000)
    assert q[0, 1] > 2 * q[0, 0]
    expected = census + subsampling_variance(q.to_numpy()[CELL], np.arange(N))
    assert plan.predicted_se(q).item() == pytest.approx(np.sqrt(expected), rel=0.06)
    assert plan.predicted_se(1.0).item() == pytest.approx(np.sqrt(census), rel=0.1)


def test_the_split_is_right_for_units_and_for_whole_clusters(pilot):
    whole = fit((np.random.default_rng(3).random(CLUSTERS) < 0.3)[CLUSTER], 0.3)
    for model, groups in ((pilot, np.arange(N)), (whole, CLUSTER)):
        split = design.variance_split(model, "ATE")
        assert split["se"].item() == pytest.approx(model.ate_inference().stderr_mean)
        assert np.sqrt(split["subsampling"].item()) == pytest.approx(subsampling_variance(0.3, groups) ** 0.5, rel=0.12)
    with pytest.warns(SamplingWarning, match="drawn one by one"):
        design.Plan.from_fit(whole)


def test_the_gain_is_what_enrichment_saves_under_weights():
    ratios = []
    for sampled in np.random.default_rng(2).random((8, N)) < 0.3:
        enriched, simple = (fit(sampled, 0.3, method, clusters=None) for method in ("edr", "sdr"))
        saved = simple.ate_inference().stderr_mean ** 2 - enriched.ate_inference().stderr_mean ** 2
        ratios.append(design.enrichment_gain(enriched)["gain"].sum() / saved)
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)


def test_weights_before_any_measurement():
    q = design.unit_probabilities(1000, A, propensity=0.5, survey_weight=WEIGHT, floor=0)
    np.testing.assert_allclose(q, 1000 * WEIGHT / WEIGHT.sum())
    plan = design.Plan.from_phase1(A, strata=BAND, propensity=0.5, survey_weight=WEIGHT, outcome_sd=1, design_effect=3)
    kish = (WEIGHT**2).sum() / WEIGHT.sum() ** 2
    assert plan.predicted_se(0.25).item() == pytest.approx(np.sqrt(4 * kish * (3 + 3)))
    with pytest.raises(ValueError, match="design_effect must be a positive number, not None"):
        design.Plan.from_phase1(A, strata=BAND, propensity=0.5, outcome_sd=1, design_effect=None)


def test_a_pilot_brings_its_weights(pilot):
    q = design.unit_probabilities(1000, A, pilot=pilot, random_state=0)
    assert np.corrcoef(q, WEIGHT)[0, 1] > 0.9
    with pytest.raises(ValueError, match="not what the pilot was fitted with"):
        design.unit_probabilities(1000, A, pilot=pilot, survey_weight=np.ones(N))


def test_units_of_weight_zero_are_as_good_as_absent():
    live = np.arange(N) % 7 > 0
    weight, blank = WEIGHT * live, np.where(live, A, np.nan)
    guesses = {"outcome_sd": 1.0, "propensity": 0.5}
    plan = design.Plan.from_phase1(blank, strata=blank, survey_weight=weight, **guesses)
    without = design.Plan.from_phase1(A[live], strata=A[live], survey_weight=WEIGHT[live], **guesses)
    np.testing.assert_allclose(plan.required_budget(0.05), without.required_budget(0.05))
    assert design.unit_probabilities(1000, blank, survey_weight=weight)[live].sum() == pytest.approx(1000)

    first = plan.next_wave(2000, random_state=0)
    model = fit(first["sampled"], first["q"].to_numpy(), survey_weight=weight, strata=A)
    informed = design.Plan.from_fit(model)
    own = informed.predicted_se(counts=informed.table["measured"]).item()
    assert own == pytest.approx(model.ate_inference().stderr_mean, rel=0.05)
    both = informed.next_wave(3000, random_state=0)
    assert both["sampled"][live].sum() == both["sampled"].sum() == 3000
    assert design.unit_probabilities(1000, blank, pilot=model)[live].sum() == pytest.approx(1000)
