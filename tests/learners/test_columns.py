"""Column names and category labels change nothing in what a learner finds."""

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.ensemble import BaggingRegressor, HistGradientBoostingRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, TargetEncoder
from xgboost import XGBRegressor

from doubleml_twophase._columns.covariates import Covariates
from doubleml_twophase._learners.learners import Learner

rng = np.random.default_rng(0)
AGE, CODES, WEIGHTS = rng.uniform(20, 80, 300), rng.integers(0, 3, 300), rng.uniform(1, 5, 300)
SITE = np.array(list("ABC"), dtype=object)[CODES]
TARGET = np.sin(AGE / 8) + (CODES == 1) + rng.normal(0, 0.1, 300)
XGB = {"n_estimators": 4, "max_depth": 3, "n_jobs": 1}


def predictions(estimator, columns, weights=WEIGHTS):
    covariates, learner = Covariates.clean(pd.DataFrame(columns).items(), 300), Learner(estimator, "ml_g")
    learner.check(covariates, binary=False, weighted=True)
    return learner.fit(covariates, TARGET, weights, 0).predict(covariates)


@pytest.mark.parametrize(
    "estimator",
    [
        LGBMRegressor(n_estimators=4, n_jobs=1),
        XGBRegressor(enable_categorical=True, **XGB),
        XGBRegressor(**XGB),
        HistGradientBoostingRegressor(max_iter=4, categorical_features=np.array([False, True])),
        make_pipeline(
            make_column_transformer((StandardScaler(), ["age"]), remainder="passthrough"), LinearRegression()
        ),
    ],
    ids=["lightgbm", "xgboost", "xgboost on indicators", "mask", "passed through"],
)
@pytest.mark.parametrize("levels", [pd.interval_range(0, 3), [(0, 1), (1, 2), (2, 3)], [1, 2.5, "more"]], ids=str)
def test_levels_need_not_be_text(estimator, levels):
    site = pd.Categorical.from_codes(CODES, pd.Index(levels, tupleize_cols=False), ordered=True)
    expected = predictions(estimator, {"age": AGE, "site": SITE})
    np.testing.assert_allclose(predictions(estimator, {"age": AGE, "site": site}), expected, atol=1e-6)


@pytest.mark.parametrize("name", ["age years", "age [y]"])
@pytest.mark.parametrize(
    "constrained",
    [
        lambda name: XGBRegressor(monotone_constraints={name: 1}, **XGB),
        lambda name: XGBRegressor(interaction_constraints=[[name], ["code"]], **XGB),
        lambda name: GridSearchCV(XGBRegressor(**XGB), {"monotone_constraints": [{name: 1}]}, cv=2),
    ],
)
def test_constraints_follow_their_column(constrained, name):
    expected = predictions(constrained("age"), {"code": CODES, "age": AGE})
    np.testing.assert_array_equal(predictions(constrained(name), {"code": CODES, name: AGE}), expected)
    assert not np.allclose(predictions(XGBRegressor(**XGB), {"code": CODES, name: AGE}), expected)


def test_a_booster_takes_categories_in_a_bag_and_in_a_vote():
    booster, columns = LGBMRegressor(n_estimators=4, n_jobs=1), {"age": AGE, "site": SITE}
    indicators = {"age": AGE, "B": CODES == 1, "C": CODES == 2}
    bag = BaggingRegressor(booster, 2)
    np.testing.assert_array_equal(predictions(bag, columns), predictions(bag, indicators))
    members = [("booster", booster), ("listing", Listing(["site"]))]
    apart = np.mean([predictions(member, columns) for _, member in members], axis=0)
    np.testing.assert_allclose(predictions(VotingRegressor(members), columns), apart)


def test_target_encoder_in_a_search_is_seeded():
    encoder = make_column_transformer((TargetEncoder(), ["site"]), remainder="passthrough")
    searched = GridSearchCV(make_pipeline(encoder, LinearRegression()), {}, cv=2, error_score="raise")
    np.random.seed(0)
    first, second = (predictions(searched, {"age": AGE, "site": SITE}) for _ in range(2))
    assert np.random.random() == np.random.RandomState(0).random()
    np.testing.assert_array_equal(first, second)
    assert first[CODES == 1].mean() - first[CODES != 1].mean() == pytest.approx(1, abs=0.2)


class Listing(RegressorMixin, BaseEstimator):
    """Like CatBoost, it copies its parameters and takes text in the listed columns only."""

    def __init__(self, cat_features):
        self.cat_features = list(cat_features)

    def _matrix(self, X):
        return np.column_stack([X.drop(columns="site").astype(float), X["site"] == "B", X["site"] == "C"])

    def fit(self, X, y, sample_weight=None):
        self.model_ = LinearRegression().fit(self._matrix(X), y, sample_weight)
        return self

    def predict(self, X):
        return self.model_.predict(self._matrix(X))


@pytest.mark.parametrize("weights", [WEIGHTS, np.ones(300)], ids=["weighted", "unweighted"])
@pytest.mark.parametrize("listed", [["site"], [1]])
def test_listed_categories_stay_in_place(listed, weights):
    columns = {"band": pd.cut(AGE, 4), "site": SITE, "age": AGE}
    expected = predictions(LinearRegression(), columns, weights)
    for estimator in (Listing(listed), GridSearchCV(Listing(listed), {}, cv=2, scoring="r2", error_score="raise")):
        np.testing.assert_allclose(predictions(estimator, columns, weights), expected)


def test_catboost_gives_its_own_fit_and_leaves_no_files(tmp_path, monkeypatch, capfd):
    catboost = pytest.importorskip("catboost")
    monkeypatch.chdir(tmp_path)
    settings = {"iterations": 4, "thread_count": 1, "cat_features": ["code", "band"]}
    frame = pd.DataFrame({"age": AGE, "code": CODES, "band": pd.cut(AGE, [20, 40, 60])})
    text = frame.assign(band=frame["band"].astype(object).fillna("(missing)").map(str))
    own = catboost.CatBoostRegressor(**settings, verbose=False, allow_writing_files=False)
    expected = own.fit(text, TARGET, sample_weight=WEIGHTS / WEIGHTS.mean()).predict(text)
    estimator = catboost.CatBoostRegressor(**settings)
    for learner in (estimator, GridSearchCV(estimator, {"depth": [6]}, cv=2, error_score="raise")):
        np.testing.assert_allclose(predictions(learner, frame), expected)
    assert not list(tmp_path.iterdir()) and not capfd.readouterr().out
