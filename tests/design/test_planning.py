import numpy as np
import pytest
from scipy.stats import norm
from support import ALL_V, assert_calibrated, logit_estimator

from benchmarks.processes import scenarios
from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseWATE, datasets, design, diagnostics

STRATA = ["a", "y", "v1"]


def analyse(study, drawn, estimator=None):
    return (estimator or ParametricTwoPhaseWATE()).fit(
        **study.fit_args | {"sampled": drawn["sampled"], "sampling_prob": drawn["q"]}
    )


@pytest.fixture(scope="module")
def large():
    """A fit whose SEs, times sqrt(20), are the asymptotic ones for n=10,000 and m=1,000."""
    return ParametricTwoPhaseWATE().fit(**datasets.make_dgp1(200_000, 20_000, random_state=0).fit_args)


def test_phase1_rule_has_the_papers_closed_forms():
    v = np.repeat([0, 1], 20_000)
    a = np.concatenate([np.arange(20_000) % 10 < 1, np.arange(20_000) % 10 < 6])
    pi = np.array([0.1, 0.6])
    for estimand, h in (("ATE", np.ones(2)), ("ATT", pi), ("ATO", pi * (1 - pi))):
        for strata, merit in (
            (v, h / np.sqrt(pi * (1 - pi))),
            ({"a": a, "v": v}, np.concatenate([h / (1 - pi), h / pi])),
        ):
            q = design.Plan.from_phase1(a, strata=strata, phase1=v, estimands=estimand).probabilities(1000).to_numpy()
            np.testing.assert_allclose(q / q[0], merit / merit[0], rtol=0.01)
    plan = design.Plan.from_phase1(a, strata=v, phase1=v, outcome_sd=2)
    assert plan.predicted_se(0.1)["ATE"] == pytest.approx(2 * np.sqrt(np.mean(1 / (pi * (1 - pi))) / 4000), rel=0.01)


def test_predictions_reach_the_efficiency_bounds(large):
    for estimand, equal, ideal in (("ATE", 0.0198, 0.0175), ("ATT", 0.0201, 0.0165)):
        plan = design.Plan.from_fit(large, estimand)
        found = [plan.predicted_se(plan.probabilities(20_000, rule)).item() * 20**0.5 for rule in ("equal", "neyman")]
        assert found == pytest.approx([equal, ideal], rel=0.03)


def test_split_and_gain_match_other_fits(large):
    split, gain = design.variance_split(large), design.enrichment_gain(large, "ATT")
    full = ParametricTwoPhaseWATE().fit(**datasets.make_dgp1(200_000, 200_000, random_state=0).fit_args)
    simple = ParametricTwoPhaseWATE("sdr").fit(**datasets.make_dgp1(200_000, 20_000, random_state=0).fit_args)
    np.testing.assert_allclose(split["se"], large.summary()["std_error"])
    np.testing.assert_allclose(split["full_data_se"], full.summary()["std_error"], rtol=0.02)
    assert design.variance_split(full)["subsampling"].max() == 0
    simple_se = simple.wate_inference("ATT").stderr_mean
    assert gain["gain"].sum() == pytest.approx(simple_se**2 - split.loc["ATT", "total"], rel=0.05)
    np.testing.assert_allclose(gain.filter(like="gain_").sum(axis=1), gain["gain"])
    plan = design.Plan.from_fit(large, "ATT")
    assert plan.predicted_se(counts=plan.table["measured"], enriched=False).item() == pytest.approx(simple_se, rel=0.03)


@pytest.mark.parametrize(
    "estimator",
    [logit_estimator(mc_iters=2), TwoPhaseWATE(enrichment="learned", random_state=0), ParametricTwoPhaseWATE("eiw")],
)
def test_plan_reproduces_the_fits_own_sampling_error(estimator):
    model = estimator.fit(**datasets.make_dgp1(10_000, 2000, phase1=ALL_V, scheme="srswor", random_state=0).fit_args)
    plan = design.Plan.from_fit(model, None)
    np.testing.assert_allclose(
        plan.predicted_se(counts=plan.table["measured"]), diagnostics.standard_errors(model)["sampling"], rtol=0.04
    )


def test_compromise_lies_between_the_single_designs(large):
    both = design.Plan.from_fit(large, ["ATT", "ATU"])
    att, atu, mixed = (
        both.predicted_se(design.Plan.from_fit(large, names).probabilities(20_000))
        for names in ("ATT", "ATU", ["ATT", "ATU"])
    )
    assert att["ATT"] < mixed["ATT"] < atu["ATT"] and atu["ATU"] < mixed["ATU"] < att["ATU"]
    assert both.predicted_se(design.Plan.from_fit(large, ["ATT", "ATU"], importance=[1, 0]).probabilities(20_000))[
        "ATT"
    ] == pytest.approx(att["ATT"])


def test_required_budget(large):
    plan, costs = design.Plan.from_fit(large), np.arange(1, 9)
    needed = plan.required_budget(effect=0.02, power=0.9, costs=costs)
    q = plan.probabilities(needed["cost"], costs=costs)
    assert norm.cdf(0.02 / plan.predicted_se(q).item() - norm.isf(0.025)) == pytest.approx(0.9)
    assert needed["cost"] == pytest.approx(plan.table["n"] @ (q * costs))
    assert plan.required_budget(0.005)["size"] < plan.required_budget(0.005, rule="proportional")["size"]
    with pytest.raises(ValueError, match="even measuring all 200,000"):
        plan.required_budget(0.001)
    with pytest.raises(ValueError, match="not a fraction"):
        plan.probabilities(0.1)


def test_two_waves_give_a_valid_analysis():
    errors, standard_errors = [], []
    for seed in range(100):
        study = datasets.make_dgp1(6000, 6000, random_state=seed)
        first = design.draw_stratified(np.full(8, 60), study.frame[STRATA], random_state=seed)
        second = design.Plan.from_fit(analyse(study, first)).next_wave(1500, random_state=seed)
        assert second["sampled"].sum() == 1500 and (second["new"] ^ first["sampled"]).equals(
            second["sampled"].rename(None)
        )
        inference = analyse(study, second).ate_inference()
        errors.append(inference.mean_point - study.true_effects["ATE"])
        standard_errors.append(inference.stderr_mean)
    assert_calibrated(errors, standard_errors)


def test_unit_probabilities_beat_equal_ones():
    rng = np.random.default_rng(0)
    v, w = rng.standard_normal((2, 40_000))
    a = rng.random(40_000) < 1 / (1 + np.exp(-v))
    columns = {
        "Y": v + w + a + np.exp(v / 2) * rng.standard_normal(40_000),
        "T": a,
        "phase1": v,
        "phase2": w,
        "outcome_phase": 2,
    }

    def fit(drawn):
        return ParametricTwoPhaseWATE().fit(**columns, sampled=drawn["sampled"], sampling_prob=drawn["q"])

    first = design.draw_poisson(np.full(40_000, 0.02), random_state=0)
    rule, informed = (
        design.unit_probabilities(6000, a, v),
        design.unit_probabilities(6000, a, v, pilot=fit(first), random_state=0),
    )
    assert rule.sum() == pytest.approx(6000) and informed.min() >= 0.25 * 0.15
    fits = [
        fit(design.draw_poisson(q, previous=first, random_state=0)) for q in (informed, rule, np.full(40_000, 0.15))
    ]
    assert (
        fits[0].ate_inference().stderr_mean < fits[1].ate_inference().stderr_mean < fits[2].ate_inference().stderr_mean
    )
    assert abs(fits[0].ate_inference().zstat(value=1)) < 3
    with pytest.raises(ValueError, match="vary within its strata"):
        design.Plan.from_fit(fits[0]).next_wave(8000)


def test_take_all_strata_get_a_positive_spread():
    plan = design.Plan.from_fit(ParametricTwoPhaseWATE().fit(**scenarios.rare_outcome(0).fit_args))
    assert (plan.table["sd_ATE"] > 0).all() and plan.table["n"].sum() == 20_000
