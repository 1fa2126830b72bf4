"""The weights count however a learner is put together, or the learner is refused."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from doubleml.utils import GlobalClassifier, GlobalRegressor
from lightgbm import LGBMClassifier
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    AdaBoostClassifier,
    AdaBoostRegressor,
    BaggingClassifier,
    BaggingRegressor,
    RandomForestClassifier,
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
    VotingRegressor,
)
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LinearRegression, LogisticRegression, SGDClassifier
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR, NuSVC
from sklearn.tree import DecisionTreeClassifier
from support import LOGIT, doubleml_model

from doubleml_twophase import LearnerWarning, SuperLearnerClassifier
from doubleml_twophase._columns.covariates import Covariates
from doubleml_twophase._learners.learners import Learner

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

# Half of the rows are treated, but a fifth of the cohort that they stand for.
FRAME = pd.DataFrame(np.random.default_rng(0).standard_normal((400, 2)), columns=["u", "v"])
COVARIATES = Covariates.clean(FRAME.items(), 400)
TARGET = np.arange(400) % 2 * 1.0
WEIGHTS = np.where(TARGET == 1, 1.0, 4.0)
BAG = BaggingClassifier(KNeighborsClassifier(25), 5)
STUMP = DecisionTreeClassifier(max_depth=1)


class Own(ClassifierMixin, BaseEstimator):
    """A user's wrapper, which raises the weights to a power and draws from the global generator."""

    fits = 0

    def __init__(self, inner, power=1):
        self.inner = inner
        self.power = power

    def fit(self, X, y, sample_weight=None):
        Own.fits += 1
        np.random.random()
        weights = None if sample_weight is None else sample_weight**self.power
        self.model_ = make_pipeline(StandardScaler(), clone(self.inner))
        self.model_.fit(X, y, **{f"{self.model_.steps[-1][0]}__sample_weight": weights})
        self.classes_ = self.model_.classes_
        return self

    def predict_proba(self, X):
        return self.model_.predict_proba(X)

    def predict(self, X):
        return self.model_.predict(X)


def fitted(estimator, weights=WEIGHTS):
    learner = Learner(estimator, "ml_m")
    learner.check(COVARIATES, binary=True, weighted=np.ptp(weights) > 0)
    return learner.fit(COVARIATES, TARGET, weights, 0)


def search(estimator, /, **grid):
    return GridSearchCV(estimator, grid, cv=2, error_score="raise")


ARRIVE = {
    "bag": BAG,
    "bag in search": search(BAG, n_estimators=[4]),
    "bag with members in the grid": search(BAG, estimator=[KNeighborsClassifier(30)]),
    "bag in the grid": search(Pipeline([("last", LOGIT)]), last=[BAG]),
    "bag in random search": RandomizedSearchCV(
        make_pipeline(StandardScaler(), BAG), {"baggingclassifier__estimator__n_neighbors": [30]}, n_iter=1, cv=2
    ),
    "bag in vote": VotingClassifier([("bag", BAG), ("logit", LOGIT)], voting="soft"),
    "bag as final estimator": StackingClassifier([("logit", LOGIT)], BAG, cv=2),
    "bag in super learner": SuperLearnerClassifier([search(BAG)], cv=2),
    "bagged pipeline in search": search(BaggingClassifier(make_pipeline(StandardScaler(), LOGIT), 5)),
    "bagged regressor in vote": VotingRegressor([("bag", BaggingRegressor(KNeighborsRegressor(25), 5))]),
    "no bootstrap": BaggingClassifier(LOGIT, 2, bootstrap=False),
    "half samples": make_pipeline(StandardScaler(), BaggingClassifier(STUMP, 5, max_samples=0.5, bootstrap=False)),
    "no bootstrap in the grid": search(BaggingClassifier(make_pipeline(StandardScaler(), LOGIT), 2), bootstrap=[False]),
    "default final classifier": make_pipeline(StandardScaler(), StackingClassifier([("logit", LOGIT)], cv=2)),
    "default final regressor": search(StackingRegressor([("linear", LinearRegression())], cv=2)),
    "default regressor": TransformedTargetRegressor(transformer=StandardScaler()),
    "calibrated support vectors": CalibratedClassifierCV(SVC(), cv=2),
    "calibrated adaboost": CalibratedClassifierCV(AdaBoostClassifier(n_estimators=3), cv=2),
    "naive bayes": GaussianNB(),
    "own": Own(RandomForestClassifier(5, min_samples_leaf=40)),
    "own in search": search(Own(LOGIT)),
}
IGNORE = {
    "support vectors": make_pipeline(StandardScaler(), SVC(probability=True)),
    "bagged support vectors": BaggingClassifier(SVC(probability=True), 2),
    "nu support vectors": NuSVC(probability=True),
    "own support vectors": Own(SVC(probability=True)),
    "global": GlobalClassifier(LOGIT),
    "global forest": GlobalClassifier(RandomForestClassifier(5)),
    "global regressor": GlobalRegressor(LinearRegression()),
    "global in vote": VotingClassifier([("a", LOGIT), ("b", LOGIT), ("c", GlobalClassifier(LOGIT))], voting="soft"),
    "global in the grid": search(Pipeline([("last", LOGIT)]), last=[GlobalClassifier(LOGIT)]),
    "own": Own(LOGIT, power=0),
    "own, in part": Own(LOGIT, power=0.4),
}


@pytest.mark.parametrize("name", ARRIVE)
def test_predictions_are_the_cohorts(name):
    model = fitted(ARRIVE[name])
    assert np.average(model.predict(COVARIATES), weights=WEIGHTS) == pytest.approx(0.2, abs=0.06)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(COVARIATES), model.predict(COVARIATES))


def test_the_fitted_model_holds_the_users_own_classes():
    model = fitted(ARRIVE["bag in the grid"]).model
    assert type(model.best_estimator_[-1]) is type(model.best_params_["last"]) is BaggingClassifier


@pytest.mark.parametrize("name", IGNORE)
def test_learners_that_ignore_the_weights_are_refused_unless_there_are_none(name):
    with pytest.raises(ValueError, match="do not follow the weights"):
        fitted(IGNORE[name])
    assert fitted(IGNORE[name], np.ones(400)).predict(COVARIATES).mean() == pytest.approx(0.5, abs=0.06)


def test_a_noisy_learner_is_not_mistaken_for_one_that_ignores_the_weights():
    for seed in range(10):
        model = fitted(Own(SGDClassifier("log_loss", random_state=seed)))
        assert np.average(model.predict(COVARIATES), weights=WEIGHTS) < 0.5


def test_neighbours_without_bootstrap_are_refused():
    with pytest.raises(ValueError, match=r"bootstrap=False.*takes no sample_weight"):
        fitted(BaggingClassifier(KNeighborsClassifier(), bootstrap=False))


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "estimator",
    [
        AdaBoostClassifier(n_estimators=3, random_state=0),
        AdaBoostRegressor(n_estimators=3, random_state=0),
        BaggingClassifier(STUMP, 3, random_state=0),
        SVR(),
        KernelRidge(),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_a_search_with_one_candidate_is_that_candidate_fitted_with_weights(estimator, routing):
    plain = clone(estimator).fit(FRAME, TARGET, sample_weight=WEIGHTS / WEIGHTS.mean())
    expected = plain.predict_proba(FRAME)[:, 1] if hasattr(plain, "predict_proba") else plain.predict(FRAME)
    with sklearn.config_context(enable_metadata_routing=routing):
        np.testing.assert_allclose(fitted(search(estimator)).predict(COVARIATES), expected, atol=1e-12)


def test_the_trial_is_one_fit_and_leaves_the_global_generator_alone(monkeypatch):
    monkeypatch.setattr(Own, "fits", 0)
    learner = Learner(Own(LOGIT), "ml_m")
    learner.check(COVARIATES, binary=True, weighted=True)
    assert Own.fits == 0
    np.random.seed(0)
    for seed in range(3):
        learner.fit(COVARIATES, TARGET, WEIGHTS, seed)
    assert Own.fits == 4
    assert np.random.random() == np.random.RandomState(0).random(4)[-1]


def test_tuned_bagging_is_weighted(study):
    grids = {"ml_g": {"C": [1.0]}, "ml_m": {"n_estimators": [5]}}
    model = doubleml_model(study, ml_m=BAG, n_folds=2)
    found = model.tune(grids, n_folds_tune=2, return_tune_res=True)[0]["tune_res"]["m_tune"][0]
    frame = study.frame.query("sampled == 1")
    propensity = found.predict_proba(frame[found.feature_names_in_])[:, 1]
    assert np.average(propensity - frame["a"], weights=1 / frame["q"]) == pytest.approx(0, abs=0.05)


def test_optuna_scores_weighted_fits(study):
    def best_score(learner, space):
        model = doubleml_model(study, ml_m=learner)
        found = model.tune_ml_models({"ml_m": space}, cv=2, optuna_settings={"n_trials": 1}, return_tune_res=True)
        return found[0]["ml_m"].best_score

    whole_bags = BaggingClassifier(make_pipeline(StandardScaler(), LOGIT), bootstrap=False)
    in_bags = best_score(whole_bags, lambda trial: {"n_estimators": trial.suggest_int("n_estimators", 1, 2)})
    assert in_bags == pytest.approx(
        best_score(LOGIT, lambda trial: {"max_iter": trial.suggest_int("max_iter", 50, 60)})
    )


def test_tuning_into_rebalanced_classes_is_warned_of(study):
    with pytest.warns(LearnerWarning, match="tuned ml_m.*rebalances"):
        doubleml_model(study).tune({"ml_g": {"C": [1.0]}, "ml_m": {"class_weight": ["balanced"]}}, n_folds_tune=2)


@pytest.mark.parametrize(
    ("estimator", "rebalances"),
    [
        (LGBMClassifier(neg_bagging_fraction=0.2, bagging_freq=1), True),
        (LGBMClassifier(pos_subsample=0.2, subsample_freq=1), True),
        (search(LGBMClassifier(subsample_freq=1), neg_bagging_fraction=np.array([0.2, 1])), True),
        (search(LGBMClassifier(), scale_pos_weight=np.array([1, 3])), True),
        (GaussianNB(priors=np.array([0.5, 0.5])), True),
        (LGBMClassifier(neg_bagging_fraction=0.2), False),
        (LGBMClassifier(neg_bagging_fraction=0.5, pos_bagging_fraction=0.5, bagging_freq=1), False),
        (search(LogisticRegression(), C=np.logspace(-1, 1, 3), class_weight=np.array([None])), False),
    ],
)
def test_rebalancing_is_told_from_harmless_settings(estimator, rebalances):
    with warnings.catch_warnings(record=True, action="always") as caught:
        Learner(estimator, "ml_m").check(COVARIATES, binary=True, weighted=True)
    assert any("rebalances" in str(warning.message) for warning in caught) == rebalances
