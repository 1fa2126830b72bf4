"""How the built-in model learns its prior, against closed forms and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import approx_fprime
from scipy.special import expit

from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhasePLR, TwoPhaseWATE
from doubleml_twophase._models import relevance
from doubleml_twophase._models.clustering import design_effects, intraclass_correlations
from doubleml_twophase._models.relevance import Evidence, Relevances, log_marginal_likelihood
from doubleml_twophase._models.terms import FactorPool, Offer, multiply_factors


def evidence_of(rng, shape):
    return Evidence(rng.uniform(20, 200, shape), rng.chisquare(1, shape) * rng.choice([1, 1, 1, 20], shape))


def test_the_marginal_likelihood_is_that_of_normal_estimates():
    rng = np.random.default_rng(0)
    evidence, log_variance = evidence_of(rng, (2, 5)), rng.normal(-6, 2, (2, 5))
    estimate, error_variance = np.sqrt(evidence.chi_square / evidence.information), 1 / evidence.information
    bayes_factors = [
        stats.norm.pdf(estimate, 0, np.sqrt(error_variance + scale * np.exp(log_variance)))
        / stats.norm.pdf(estimate, 0, np.sqrt(error_variance))
        for scale in (1, 30, 900)
    ]
    expected = np.log(np.array([1, 30, 900]) ** -1.5 @ np.prod(bayes_factors, axis=1)).sum()
    assert log_marginal_likelihood(log_variance, evidence)[0] == pytest.approx(expected)


def test_the_gradient_is_the_derivative_on_both_sides_of_the_cap():
    evidence = evidence_of(np.random.default_rng(0), (2, 3))
    point = np.array([-9.0, -4, 0, 14, 16, 30])
    numerical = approx_fprime(point, lambda at: log_marginal_likelihood(at.reshape(2, 3), evidence)[0], 1e-6)
    np.testing.assert_allclose(log_marginal_likelihood(point.reshape(2, 3), evidence)[1].ravel(), numerical, atol=1e-5)


@pytest.fixture(scope="module")
def offer():
    pool = FactorPool(np.random.default_rng(0).standard_normal((5, 200)), np.arange(5))
    return Offer(pool, np.arange(1, 60, 4), n_tripled=10)


@pytest.mark.parametrize("power", [1, 2])
def test_sums_over_the_offered_terms_are_those_of_the_terms_written_out(offer, power):
    weights = np.random.default_rng(1).standard_normal((3, 200))
    assert set(np.count_nonzero(offer.members, axis=1)) == {1, 2, 3}
    terms = multiply_factors(offer.pool.values, offer.members)
    np.testing.assert_allclose(offer.sums(weights, power), weights @ terms.T**power, atol=1e-8)


def test_the_optimiser_reaches_a_flat_point(offer):
    evidence = evidence_of(np.random.default_rng(2), (3, len(offer.members)))
    best, _ = Relevances.neutral(5, 3).updated(offer.members, offer.pool, evidence, step=1.0)
    model = relevance.loadings_of(offer.members, offer.pool, 3), relevance.mean_log_variance(offer.members, offer.pool)
    assert np.abs(relevance.negative_log_posterior(best.params, *model, evidence)[1]).max() < 0.01
    assert np.abs(best.params).max() > 1


@pytest.mark.parametrize("between", [0.0, 0.5, 1.0])
def test_the_design_effect_is_how_much_clusters_inflate_a_scores_variance(between):
    rng, clusters = np.random.default_rng(0), np.repeat(np.arange(4000), 10)
    weights = rng.uniform(0.5, 1.5, len(clusters))
    term, errors = (
        np.sqrt(share) * rng.standard_normal(4000)[clusters] + np.sqrt(1 - share) * rng.standard_normal(len(clusters))
        for share in (between, 0.4)
    )
    scores = weights * term * errors
    inflation = np.sum(np.bincount(clusters, scores) ** 2) / np.sum(scores**2)
    of_term = intraclass_correlations(term[None], weights, clusters)
    assert design_effects(of_term, errors, weights, clusters) == pytest.approx([inflation], rel=0.07)


def villages(seed, is_dose):
    """The treatment and twelve covariates belong to 80 villages. The effect is 1."""
    rng, village = np.random.default_rng(seed), np.repeat(np.arange(80), 15)
    traits = rng.standard_normal((80, 12))
    pull = 0.5 * traits[:, 0]
    treatment = pull + rng.standard_normal(80) if is_dose else rng.random(80) < expit(pull)
    level = treatment + traits[:, 0] + 0.7 * rng.standard_normal(80)
    columns = {"Y": level[village] + rng.standard_normal(len(village)), "T": treatment[village]}
    return columns | {"phase1": traits[village], "sampling_prob": 1, "clusters": village}


@pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
@pytest.mark.parametrize("is_dose", [False, True])
def test_a_treatment_by_village_is_estimated_about_as_well_as_by_least_squares(is_dose):
    errors = []
    for seed in range(8):
        study = villages(seed, is_dose)
        terms = np.column_stack([study["T"], np.ones(len(study["T"])), study["phase1"]])
        model = (TwoPhasePLR if is_dose else TwoPhaseWATE)(random_state=0).fit(**study)
        errors.append([model.ate() - 1, np.linalg.lstsq(terms, study["Y"])[0][0] - 1])
    of_default, of_least_squares = np.linalg.norm(errors, axis=0)
    assert of_default < 1.5 * of_least_squares


def test_wild_values_in_one_half_of_matched_pairs_are_found_in_a_large_file():
    rng, n = np.random.default_rng(0), 100_000
    is_second = np.arange(n) % 2
    platelets = (rng.standard_normal(n) + 5) * np.where(is_second * (rng.random(n) < 0.04), 1e6, 1)
    with pytest.warns(UserWarning, match="'platelets' has .* far beyond the rest"):
        ParametricTwoPhaseWATE().fit(
            rng.standard_normal(n), is_second, phase1=pd.DataFrame({"platelets": platelets}), sampling_prob=1
        )


def test_a_confounder_partly_in_other_units_is_named_and_still_adjusted_for():
    rng = np.random.default_rng(0)
    w = rng.standard_normal(2000)
    a = rng.random(2000) < expit(w)
    recorded = pd.DataFrame({"platelets": (w + 5) * np.where(np.arange(2000) < 40, 1e6, 1)})
    columns = {"Y": a + 2 * w + rng.standard_normal(2000), "T": a, "phase1": recorded, "sampling_prob": 1}
    with pytest.warns(UserWarning, match="'platelets' has 2.0% of its values far beyond the rest"):
        assert TwoPhaseWATE(random_state=0).fit(**columns).ate() == pytest.approx(1, abs=0.2)
    skewed = pd.DataFrame({"cost": np.exp(2 * w), "mostly_zero": np.exp(2 * rng.standard_normal(2000)) * (w > 1)})
    model = ParametricTwoPhaseWATE().fit(**columns | {"phase1": skewed, "T": np.arange(2000) % 2})
    assert not any("far beyond" in str(warning) for warning in model.warnings)
