"""The built-in model on wide, skewed and many-levelled data."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtri
from sklearn import linear_model
from support import NeverFitted

from doubleml_twophase import TwoPhaseWATE
from doubleml_twophase._columns.covariates import Covariates
from doubleml_twophase._models.builtin import fit_one
from doubleml_twophase._models.factors import Shape, evaluate, lines_and_curves
from doubleml_twophase._models.levels import level_shifts
from doubleml_twophase._models.ridge import Ridge


def covariates(frame):
    frame = pd.DataFrame(frame).rename(columns=str)
    return Covariates.clean([(name, frame[name].array) for name in frame], len(frame))


def predictions(x, y, new):
    return fit_one(covariates(x), y, np.ones(len(y)), False).predict(covariates(new))


def slope(x, y, column):
    return np.diff(predictions(x, y, np.outer([-1.0, 1], np.arange(x.shape[1]) == column)))[0] / 2


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("size", [1, 4, 40])
def test_leaving_out_a_group_is_the_fit_without_it(binary, size):
    """Exactly for least squares, and to one Newton step for a logit. Groups are narrower or wider than the design."""
    rng, m = np.random.default_rng(0), 800
    x, weights, groups = rng.standard_normal((m, 8)), rng.uniform(0.5, 2, m), rng.permutation(m) // size
    y = 1.0 * (rng.random(m) < expit(x[:, 0])) if binary else x[:, 0] + rng.standard_normal(m)
    fit = Ridge.start(y, weights, binary).fitted(x.T, np.full(8, 5.0))
    peer = linear_model.Ridge(5.0, fit_intercept=False)
    if binary:
        peer = linear_model.LogisticRegression(C=1 / 5, fit_intercept=False, solver="newton-cholesky", tol=1e-10)
    whole, without = (
        peer.fit(x[rows], y[rows], fit.precision[rows]).coef_.ravel() for rows in (groups >= 0, groups != 3)
    )
    np.testing.assert_allclose(fit.coef, whole, atol=1e-4)
    tolerance = np.abs(whole - without).max() * (0.05 if binary else 1e-4)
    np.testing.assert_allclose(fit.shifts(x.T, groups)[3], whole - without, atol=tolerance)


def columns_of_all_shapes(rng, m):
    normal = rng.standard_normal(m)
    return np.array([normal, 1e9 + rng.exponential(size=m), 1e-9 * normal**3, rng.poisson(1, m), normal > 1])


@pytest.mark.parametrize("every", [1, 2, 7])
def test_factors_evaluated_together_are_their_interpolations(every):
    rng = np.random.default_rng(0)
    x = columns_of_all_shapes(rng, 500)
    factors, new = lines_and_curves(x, np.arange(len(x)))[::every], columns_of_all_shapes(rng, 5000)
    one_by_one = [np.interp(new[one.column], one.knots, one.values) for one in factors]
    np.testing.assert_allclose(evaluate(factors, new), [np.ones(5000), *one_by_one], atol=1e-9)


def test_a_columns_line_and_curves_are_orthonormal():
    for column in columns_of_all_shapes(np.random.default_rng(0), 500)[:4, None]:
        factors = lines_and_curves(column, np.zeros(1, int))
        values = evaluate([one for one in factors if one.shape == Shape.LINE or one.order > 1], column)
        assert len(values) > 3
        np.testing.assert_allclose(values @ values.T / 500, np.eye(len(values)), atol=1e-5)


def test_doubtful_log_odds_give_about_their_posterior_mean():
    x, y = np.linspace(-1, 1, 20), np.tile([0.0, 1], 10)
    fit = Ridge.start(y, np.ones(20), True).fitted(x[None], np.ones(1))
    new, index = np.array([[0.0, 2, 6]]), np.full(3, 3.0)
    spreads = new[0] / np.sqrt(fit.precision @ (fit.slopes * x**2) + 1)
    expected = expit(index[:, None] + np.outer(spreads, ndtri(np.linspace(0.0005, 0.9995, 1000)))).mean(axis=1)
    np.testing.assert_allclose(expit(fit.moderated(index, new)), expected, atol=0.02)
    assert expected[2] < expected[0] - 0.1


def test_strong_column_among_many_keeps_its_least_squares_slope():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((400, 150))
    y = 0.5 * x[:, 7] + rng.standard_normal(400)
    assert slope(x, y, 7) == pytest.approx(np.polyfit(x[:, 7], y, 1)[0], rel=0.1)


@pytest.mark.parametrize("shape", [np.log, np.positive])
def test_skewed_column_is_fitted_on_either_scale_and_not_extrapolated(shape):
    rng = np.random.default_rng(0)
    x, new = rng.lognormal(size=(600, 1)), np.array([[0.5], [1.0], [3.0], [1e6]])
    y = shape(x[:, 0]) + 0.1 * rng.standard_normal(600)
    found = predictions(x, y, new)
    assert found[:3] == pytest.approx(shape(new[:3, 0]), abs=0.06)
    assert found[3] < 1.6 * y.max()


@pytest.mark.parametrize(
    "truth",
    [
        lambda x: sum(x[:, j] * x[:, k] for j in range(7) for k in range(j)),
        lambda x: 1.0 * (x[:, 0] > 0.37) * (1 + (x[:, 1] < -0.11) * (1 + (x[:, 2] > 0.05))),
        lambda x: np.tanh(x[:, :4].sum(axis=1)),
    ],
    ids=["all pairs", "nested thresholds", "a curve of a sum"],
)
def test_shapes_are_learnt(truth):
    rng = np.random.default_rng(0)
    x, new = rng.uniform(-1, 1, (2, 3000, 7))
    found = predictions(x, truth(x) + 0.1 * rng.standard_normal(3000), new)
    assert np.std(found - truth(new)) < 0.2 * truth(new).std()


def test_wild_training_value_does_not_hide_the_slope():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((500, 1))
    y = x[:, 0] + 0.3 * rng.standard_normal(500)
    x[0] = 99_999
    assert slope(x, y, 0) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("factor", [1e2, 1e6, -1e6])
def test_values_in_other_units_do_not_hide_the_rest_of_a_column(factor):
    rng = np.random.default_rng(0)
    x, new = 5 + rng.standard_normal((1000, 1)), np.array([[3.0], [5.0], [7.0]])
    y = x[:, 0] + 0.3 * rng.standard_normal(1000)
    x[:20] *= factor
    assert predictions(x, y, new) == pytest.approx(new[:, 0], abs=0.1)


def test_rare_levels_get_the_random_effects_prediction_from_the_others():
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(2000), 5)
    y = rng.standard_normal(2000)[site] + rng.standard_normal(10_000)
    # With equal variances between and within levels, a mean of four is shrunk by 4 / 5.
    others = (np.bincount(site, y)[site] - y) / 4
    np.testing.assert_allclose(level_shifts(site, np.arange(10_000), y, np.ones(10_000)), 0.8 * others, rtol=0.03)


def site_study(confounding):
    rng = np.random.default_rng(0)
    site, w = rng.integers(400, size=4000), rng.standard_normal(4000)
    shared = w + confounding * rng.standard_normal(400)[site]
    a, sampled = rng.random(4000) < expit(0.7 * shared), rng.random(4000) < 0.5
    columns = {"phase1": pd.DataFrame({"site": [f"s{j}" for j in site]}), "phase2": pd.DataFrame({"w": w[sampled]})}
    design = {"sampled": sampled, "sampling_prob": np.full(4000, 0.5)}
    return {"Y": a + shared + rng.standard_normal(4000), "T": a} | columns | design


@pytest.mark.filterwarnings("error::doubleml_twophase.TwoPhaseWarning")
def test_large_useless_category_changes_little():
    data, estimator = site_study(0), TwoPhaseWATE(enrichment="learned", cv=3, random_state=0)
    with_site = estimator.fit(**data).ate_inference()
    without = estimator.fit(**data | {"phase1": None}).ate()
    assert abs(with_site.mean_point - without) < 0.3 * with_site.stderr_mean


def test_large_confounding_category_is_adjusted_for():
    effect = TwoPhaseWATE(cv=3, random_state=0).fit(**site_study(1.5)).ate_inference()
    assert abs(effect.mean_point - 1) < 3 * effect.stderr_mean < 0.4


def test_too_many_columns_are_refused_before_any_fit():
    rng = np.random.default_rng(0)
    data = {"Y": rng.random(60), "T": np.arange(60) % 2, "phase2": rng.random((60, 2001)), "sampled": np.ones(60)}
    with pytest.raises(ValueError, match=r"at most 2,000 columns.*2,001"):
        TwoPhaseWATE(NeverFitted(), "auto").fit(**data, sampling_prob=np.ones(60))


def test_terms_are_chosen_on_both_members_of_matched_pairs(monkeypatch):
    """Only the second row of each pair has a curve, so every other row would never show it."""
    monkeypatch.setattr("doubleml_twophase._models.builtin.MOST_ROWS_TO_CHOOSE", 1001)
    rng, is_second = np.random.default_rng(0), np.arange(2001) % 2
    x = rng.standard_normal(2001)
    y = is_second * x**2 + 0.1 * rng.standard_normal(2001)
    found = predictions(np.column_stack([x, is_second]), y, np.array([[0.0, 1], [1.5, 1]]))
    assert found == pytest.approx([0, 2.25], abs=0.15)
