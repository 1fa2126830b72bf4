"""The built-in models on wide, skewed and many-levelled data."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import NeverFitted

from doubleml_twophase import TwoPhaseWATE
from doubleml_twophase._columns.covariates import Covariates
from doubleml_twophase._models.builtin import BuiltIn
from doubleml_twophase._models.glm import penalty_share
from doubleml_twophase._models.smooth import SmoothModel


def covariates(frame):
    frame = pd.DataFrame(frame).rename(columns=str)
    return Covariates.clean([(name, frame[name].array) for name in frame], len(frame))


def slope(model, n_columns, column, a=None):
    points = np.outer([-0.5, 0.5], np.arange(n_columns) == column)
    return np.diff(model.indexes(points, a)[0])[0]


def test_strong_column_among_many_keeps_its_least_squares_slope():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((400, 150))
    y = 0.5 * x[:, 7] + rng.standard_normal(400)
    model = SmoothModel(binary=False).fit(x, y, np.ones(400))
    assert slope(model, 150, 7) == pytest.approx(np.polyfit(x[:, 7], y, 1)[0], rel=0.06)


def test_penalties_are_eased_by_the_number_of_events_where_those_are_rare():
    rare, common = np.arange(2000) < 40, np.arange(160) < 80
    kept = penalty_share(10, np.ones(2000), False, rare)
    assert kept == pytest.approx(penalty_share(10, np.ones(160), False, common))
    assert kept == pytest.approx(penalty_share(10, np.ones(2000), False, ~rare))
    assert kept > 10 * penalty_share(10, np.ones(2000), False)


@pytest.mark.parametrize("shape", [np.log, np.positive])
def test_skewed_column_is_fitted_on_either_scale_and_not_extrapolated(shape):
    rng = np.random.default_rng(0)
    x, new = rng.lognormal(size=(600, 1)), np.array([[0.3], [1.0], [5.0], [1e6]])
    y = shape(x[:, 0]) + 0.1 * rng.standard_normal(600)
    predictions = SmoothModel(binary=False).fit(x, y, np.ones(600)).predict(new)
    assert predictions[:3] == pytest.approx(shape(new[:3, 0]), abs=0.06)
    assert predictions[3] < 1.6 * y.max()


def test_only_an_outcome_that_is_surely_curved_is_kept_within_its_range():
    rng = np.random.default_rng(0)
    x, corner = rng.uniform(-1, 1, (600, 2)), np.full((1, 2), 1.4)
    line = x.sum(axis=1) + 0.05 * rng.standard_normal(600)
    curve = line + x.prod(axis=1)
    straight, curved = (SmoothModel(False, is_outcome=True).fit(x, y, np.ones(600)) for y in (line, curve))
    assert straight.predict(corner)[0] == pytest.approx(2.8, abs=0.03) and line.max() < 2.2
    assert curved.predict(corner)[0] == curve.max()


def test_a_curved_outcome_is_searched_for_more_products_than_three_rounds_find():
    rng = np.random.default_rng(0)
    x, new = rng.uniform(-1, 1, (2, 3000, 7))
    first, second = np.triu_indices(7, 1)
    y, truth = ((rows[:, first] * rows[:, second]).sum(axis=1) for rows in (x, new))
    model = SmoothModel(False, is_outcome=True).fit(x, y + 0.1 * rng.standard_normal(3000), np.ones(3000))
    assert np.std(model.predict(new) - truth) < 0.3 * truth.std()  # Twelve of the 21 would leave 0.65.


def test_wild_training_value_does_not_hide_the_slope():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((500, 1))
    y = x[:, 0] + 0.3 * rng.standard_normal(500)
    x[0] = 99_999
    assert slope(SmoothModel(binary=False).fit(x, y, np.ones(500)), 1, 0) == pytest.approx(1, abs=0.1)


def test_rare_levels_get_the_random_effects_prediction():
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(500), 4)
    y = rng.standard_normal(500)[site] + rng.standard_normal(2000)
    columns = covariates({"site": pd.Categorical(site)})
    model = BuiltIn(with_trees=False).fit(columns, y, np.ones(2000), False, 0)
    assert len(model.smooth.smooth.coef) == 1
    # With equal variances between and within levels, a mean of four is shrunk by 4 / 5.
    means = (np.bincount(site, y) / 4)[site]
    assert np.polyfit(means, model.predict(columns)[1], 1)[0] == pytest.approx(0.8, abs=0.04)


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
