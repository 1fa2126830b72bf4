"""Single formulas whose sign, weight or power moves a whole fit too little for a test of that to see."""

import numpy as np
import pytest
from doubleml import DoubleMLData, DoubleMLIRM
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from support import LOGIT, doubleml_model

from benchmarks.processes import study_designs
from doubleml_twophase import DoubleMLTwoPhaseData, DoubleMLTwoPhaseWATE, ParametricTwoPhaseWATE, datasets
from doubleml_twophase._censoring.hazards import _expected_outcomes
from doubleml_twophase._columns.covariates import Covariates
from doubleml_twophase._models.out_of_fold import Phase1Regressions
from doubleml_twophase._models.ridge import Ridge
from doubleml_twophase._results.fitted import fit_of
from doubleml_twophase._sample.folds import Folds, no_folds
from doubleml_twophase._sample.regression import OUTCOME, TREATMENT, Regression
from doubleml_twophase._scores import score
from doubleml_twophase._scores.allowances import bias_of_terms
from doubleml_twophase._scores.enrichment import StratumMeans
from doubleml_twophase._scores.response_scores import ResponseScores
from doubleml_twophase._targets.arm_means import ArmMeans
from doubleml_twophase._targets.estimands import ATE
from doubleml_twophase._targets.units import Units
from doubleml_twophase._weights.raking import RakingFeatures


@pytest.fixture(scope="module")
def with_non_response():
    return study_designs.non_response(0, n=3000).fit_args


def test_a_trials_att_averages_over_the_known_chances_and_not_over_the_treated():
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 500))
    pi = expit(x)
    a = rng.binomial(1, pi)
    y = a * (1 + x) + noise
    data = DoubleMLTwoPhaseData.from_arrays(y, a, phase1=x, sampling_prob=1, propensity=pi)
    model = DoubleMLTwoPhaseWATE(data, LinearRegression(), score="ATT", random_state=0).fit()
    mu0, mu1 = (model.predictions[name].ravel() for name in ("ml_g0", "ml_g1"))
    aipw = mu1 - mu0 + a * (y - mu1) / pi - (1 - a) * (y - mu0) / (1 - pi)
    assert model.coef[0] == pytest.approx(np.average(aipw, weights=pi))


def test_the_atts_sensitivity_bounds_are_doublemls():
    study = datasets.make_dgp1(1500, 1500, random_state=0)
    ours = doubleml_model(study, score="ATT").fit().sensitivity_analysis(0.1, 0.2)
    data = DoubleMLData(study.frame, "y", "a", ["v1", *study.roles["phase2_cols"]])
    irm = DoubleMLIRM(data, LOGIT, LOGIT, score="ATTE", draw_sample_splitting=False)
    theirs = irm.set_sample_splitting(ours.smpls).fit().sensitivity_analysis(0.1, 0.2)
    for side in ("lower", "upper"):
        assert ours.sensitivity_params["theta"][side] == pytest.approx(theirs.sensitivity_params["theta"][side])


def test_a_variance_that_the_residuals_miss_is_added_once(with_non_response, monkeypatch):
    def summary():
        return ParametricTwoPhaseWATE(model_sampling=LOGIT, random_state=0).fit(**with_non_response).summary()

    before = summary().loc["ATE", "std_error"] ** 2
    monkeypatch.setattr(score, "shared_level_variance", lambda *_: 0.25)
    assert summary().loc["ATE", "std_error"] ** 2 == pytest.approx(before + 0.25)


def test_a_stratums_mean_is_weighted_where_its_probabilities_vary():
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 2000))
    a = rng.integers(2, size=2000)
    q = expit(x - 1)
    sampled = rng.random(2000) < q
    model = ParametricTwoPhaseWATE().fit(x + noise, a, phase1=x, sampled=sampled, sampling_prob=q, strata=a)
    sample = fit_of(model).sample
    enrichment = StratumMeans(sample, no_folds(sample))
    (enriched,) = enrichment.values(x[None, sampled])[:, enrichment.positions()]
    for in_arm in (a == 0, a == 1):
        weighted_mean = np.average(x[sampled & in_arm], weights=1 / q[sampled & in_arm])
        np.testing.assert_allclose(enriched[in_arm & ~sampled], weighted_mean)


def test_errors_whose_product_is_all_shared_noise_imply_no_bias():
    units = Units(np.zeros(3), np.array([0, 1, 1]), {TREATMENT: np.full((2, 3), 0.5), OUTCOME: np.zeros((2, 3))})
    errors = {TREATMENT: np.full((2, 3), 0.1), OUTCOME: np.full((2, 3), 0.3)}
    assert bias_of_terms(ArmMeans(), ATE, units, errors, noise={}).any()
    noise = {OUTCOME: np.full((2, 2, 3), 0.03)}
    np.testing.assert_allclose(bias_of_terms(ArmMeans(), ATE, units, errors, noise), 0, atol=1e-12)


def test_the_response_models_scores_take_out_the_noise_of_who_responded(with_non_response):
    sample = fit_of(ParametricTwoPhaseWATE(model_sampling=LOGIT, random_state=0).fit(**with_non_response)).sample
    design = sample.design
    v = with_non_response["phase1"]["v"].to_numpy()
    weighted = np.zeros((1, sample.n))
    weighted[0, sample.rows] = v[sample.rows] / design.q
    had_all_responded = v * design.invitation.invited / design.invitation.q
    corrected = weighted.copy()
    ResponseScores(sample, no_folds(sample)).add_to(corrected, [v[None, sample.rows]])
    assert np.var(corrected - had_all_responded) < np.var(weighted - had_all_responded) / 2


def test_a_folds_regression_on_phase_1_has_the_sampling_weights():
    rng = np.random.default_rng(0)
    y, useless = rng.standard_normal((2, 600))
    weight = np.where(y > 0, 5.0, 1.0)
    known = Covariates.clean([("useless", useless)], 600)
    training = np.arange(600) % 5 > 0
    (model,) = Phase1Regressions(known, [Regression("y", y, "continuous")], weight).fitted(training)
    assert model.predict(known).mean() == pytest.approx(np.average(y[training], weights=weight[training]), abs=0.02)


def test_a_folds_weights_are_raked_to_the_cohort_outside_it(with_non_response):
    sample = fit_of(ParametricTwoPhaseWATE(model_sampling=LOGIT, random_state=0).fit(**with_non_response)).sample

    def position(rows):
        return np.arange(sample.n)[rows, None]

    position.bound = np.inf
    features = RakingFeatures.of(sample, position)
    labels = np.arange(sample.n) // 1000
    totals = features.totals_outside(Folds.from_labels(labels, sample.rows, 3))
    expected = [features(np.flatnonzero(labels != fold)).sum(axis=0) for fold in range(3)]
    np.testing.assert_allclose(totals, expected, atol=1e-8)


def test_a_surveys_variance_is_the_same_when_it_is_summed_in_chunks():
    design = fit_of(ParametricTwoPhaseWATE().fit(**study_designs.survey(0, size=20).fit_args)).sample.design
    scores = np.random.default_rng(0).standard_normal((2, design.n))
    in_chunks = design.spread(lambda rows: scores[:, rows], 2)
    np.testing.assert_allclose(in_chunks.covariance, design.covariance(scores))


def test_the_risk_under_constant_hazards_is_a_geometric_series():
    event, competing = np.full((1, 6, 1), 0.1), np.full((1, 6, 1), 0.2)
    risk, *_ = _expected_outcomes(event, competing, np.ones((1, 6)), 6)
    survival = 0.9 * 0.8
    assert risk.item() == pytest.approx(0.1 * (1 - survival**6) / (1 - survival))


def test_a_ridges_errors_are_those_of_refitting_without_each_row():
    rng = np.random.default_rng(0)
    design = rng.standard_normal((5, 30))
    y = design[0] + rng.standard_normal(30)
    fit = Ridge.start(y, rng.uniform(1, 3, 30), binary=False).fitted(design, np.full(5, 2.0))
    for row in range(30):
        weighted = design * np.where(np.arange(30) == row, 0, fit.precision)
        coef = np.linalg.solve(weighted @ design.T + 2 * np.eye(5), weighted @ y)
        assert fit.errors[row] == pytest.approx(y[row] - coef @ design[:, row])
