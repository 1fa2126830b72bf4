"""Any learner gets its weights, and its columns in a form that it can take."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import (
    BaggingClassifier,
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestClassifier,
    StackingClassifier,
    VotingClassifier,
)
from sklearn.exceptions import NotFittedError
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC
from support import LOGIT, assert_same, case, doubleml_model, logit_estimator, numbers
from xgboost import XGBClassifier, XGBRegressor

from doubleml_twophase import LearnerWarning, SuperLearnerClassifier, SuperLearnerRegressor, TwoPhaseWATE

PIPELINE = make_pipeline(StandardScaler(), LOGIT)
SAME_AS_LOGIT = {
    "pipeline": PIPELINE,
    "nested pipeline": make_pipeline(SimpleImputer(), PIPELINE),
    "search": GridSearchCV(PIPELINE, {"logisticregression__C": [1e-6, 1e12]}, cv=2, scoring="neg_log_loss"),
    "search in pipeline": make_pipeline(StandardScaler(), GridSearchCV(LOGIT, {"C": [1e12]}, cv=2)),
    "vote": VotingClassifier([("one", PIPELINE), ("two", LOGIT)], voting="soft"),
    "super learner": SuperLearnerClassifier([PIPELINE, LOGIT], cv=2),
    "list": [PIPELINE, LOGIT],
}
OTHERS = {
    "lightgbm": LGBMClassifier(n_estimators=10, n_jobs=1),
    "xgboost": XGBClassifier(n_estimators=10, max_depth=2, n_jobs=1),
    "forest": RandomForestClassifier(10, min_samples_leaf=20),
    "histogram": HistGradientBoostingClassifier(max_iter=10),
    "stack": StackingClassifier([("one", PIPELINE)], cv=2),
    "calibrated": CalibratedClassifierCV(make_pipeline(StandardScaler(), LinearSVC()), cv=2),
    "logit cv": LogisticRegressionCV(Cs=2, cv=2),
    "bagged neighbours": BaggingClassifier(KNeighborsClassifier(30), 5),
}


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", SAME_AS_LOGIT)
def test_weights_arrive_through_wrappers(study, name, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        wrapped = logit_estimator(cv=2).set_params(model_propensity=SAME_AS_LOGIT[name]).fit(**study.fit_args)
    assert_same(wrapped, logit_estimator(cv=2).fit(**study.fit_args), 1e-6)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", OTHERS)
def test_mean_propensity_is_the_cohorts_not_phase2s(study, name, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        model = doubleml_model(study, ml_m=OTHERS[name], n_folds=2).fit()
    frame = study.frame.query("sampled == 1")
    assert frame["a"].mean() > 0.45
    assert np.average(model.predictions["ml_m"][frame.index, 0, 0], weights=1 / frame["q"]) == pytest.approx(
        0.28, abs=0.05
    )


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (KNeighborsClassifier(), "takes no sample_weight.*BaggingClassifier"),
        (make_pipeline(StandardScaler(), KNeighborsClassifier()), "takes no sample_weight"),
        (GridSearchCV(LOGIT, {"C": [1]}, scoring=lambda model, X, y: 0.0), "cannot take sampling weights"),
        (LinearSVC(), "predict_proba"),
        (LinearRegression(), "predict_proba"),
        (LogisticRegression, "instance"),
    ],
)
def test_unusable_learners_are_refused(study, learner, message):
    with pytest.raises((ValueError, TypeError), match=message):
        TwoPhaseWATE(learner).fit(**study.fit_args)


def test_classifier_for_a_continuous_outcome_is_refused():
    with pytest.raises(ValueError, match="Pass a regressor"):
        logit_estimator().fit(**case("continuous_srswor").fit_args)


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(StandardScaler(), LogisticRegression(class_weight="balanced")),
        LGBMClassifier(n_estimators=2, is_unbalance=True, n_jobs=1),
        XGBClassifier(n_estimators=2, scale_pos_weight=3, n_jobs=1),
    ],
)
def test_rebalancing_is_warned_of(study, learner):
    with pytest.warns(LearnerWarning, match="rebalances"):
        doubleml_model(study, ml_m=learner, n_folds=2).fit()


@pytest.mark.parametrize("selector", [["site"], make_column_selector(dtype_exclude="number")])
def test_column_selectors_see_the_data_frame(selector):
    study = case("continuous_srswor")
    own = make_pipeline(
        make_column_transformer((OneHotEncoder(drop="first"), selector), remainder="passthrough"), LinearRegression()
    )
    plain = doubleml_model(study, LinearRegression()).fit()
    assert_same(doubleml_model(study, own).fit(), plain)
    assert_same(doubleml_model(study, SuperLearnerRegressor([own], cv=2)).fit(), plain)


@pytest.mark.parametrize(
    "learner",
    [
        LGBMRegressor(n_estimators=3, n_jobs=1),
        XGBRegressor(n_estimators=3, enable_categorical=True, n_jobs=1),
        HistGradientBoostingRegressor(max_iter=3),
    ],
)
def test_native_categories_and_missing_values(learner):
    study = case("continuous_srswor")
    study.frame.loc[::7, "w"] = np.nan
    model = doubleml_model(study, learner, make_pipeline(SimpleImputer(), LOGIT), n_folds=2, stabilize=True).fit(
        store_models=True
    )
    assert list(model.models["ml_g0"]["a"][0][0][0].feature_names_in_) == ["v1", "w", "site"]
    assert np.isfinite(numbers(model)).all()


def test_super_learner_finds_the_right_member_under_weights():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.uniform(-1, 1, 600), "site": rng.choice(["a", "b"], 600)})
    counted = np.arange(600) % 2 == 0
    y = np.where(counted, 2 * frame["x"] + (frame["site"] == "b"), rng.standard_normal(600))
    fitted = SuperLearnerRegressor(cv=2, random_state=0).fit(frame, y, sample_weight=np.where(counted, 1, 1e-9))
    assert fitted.weights_["LinearRegression"] > 0.99
    assert fitted.predict(pd.DataFrame({"x": [0.5], "site": ["b"]})) == pytest.approx(2, abs=1e-3)


def test_a_super_learner_says_what_it_lacks():
    x = np.arange(20.0)[:, None]
    with pytest.raises(NotFittedError):
        SuperLearnerClassifier().predict(x)
    with pytest.raises(ValueError, match="y is missing or infinite on 3 rows"):
        SuperLearnerRegressor().fit(x, np.where(x[:, 0] < 3, np.nan, 1.0))
