"""The learners that the studies swap in, each as a classifier and as a regressor."""

from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from xgboost import XGBClassifier, XGBRegressor

from doubleml_twophase import SuperLearnerClassifier, SuperLearnerRegressor

_LOGIT = LogisticRegression(C=1e4, solver="newton-cholesky")
_FOREST = {"n_estimators": 50, "min_samples_leaf": 5, "max_features": "sqrt"}
# LightGBM's forest mode fits several times faster than scikit-learn's forest.
_SMALL_FOREST = {
    "boosting_type": "rf",
    "n_estimators": 20,
    "num_leaves": 64,
    "min_child_samples": 10,
    "subsample": 0.632,
    "subsample_freq": 1,
    "feature_fraction_bynode": 0.35,
    "force_col_wise": True,
    "n_jobs": 1,
}
LEARNERS = {
    "auto": ("auto", "auto"),
    "logit": (_LOGIT, LinearRegression()),
    "lightgbm": (LGBMClassifier(n_jobs=1), LGBMRegressor(n_jobs=1)),
    "xgboost": (XGBClassifier(n_jobs=1), XGBRegressor(n_jobs=1)),
    "forest": (RandomForestClassifier(**_FOREST), RandomForestRegressor(**_FOREST)),
    "super_learner": (
        SuperLearnerClassifier([_LOGIT, LGBMClassifier(**_SMALL_FOREST)], cv=3),
        SuperLearnerRegressor([LinearRegression(), LGBMRegressor(**_SMALL_FOREST)], cv=3),
    ),
}
LABELS = {
    "auto": '`"auto"`',
    "logit": "Logit, or a line",
    "lightgbm": "LightGBM",
    "xgboost": "XGBoost",
    "forest": "Forest",
    "super_learner": "Super learner",
}
