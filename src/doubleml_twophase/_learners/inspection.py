"""What a scikit-learn-compatible learner is made of, and what it can take."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from sklearn.base import is_classifier, is_regressor
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, TargetEncoder
from sklearn.utils import get_tags

# The form in which a learner gets the categories among the covariates:
#   given        in the caller's own types, for a learner that picks or encodes columns itself
#   listed       as text if its cat_features lists them, and else as indicators
#   categorical  as pandas categories, for a learner that takes those natively
#   encoded      as indicators
View = Literal["given", "listed", "categorical", "encoded"]
# The parameters in which a search holds its candidates.
GRIDS = ("param_grid", "param_distributions")


def as_grids(value: Any) -> Any:
    """The value of one of `GRIDS` as a sequence of grids. A search takes either one dict or several."""
    return [value] if isinstance(value, dict) else value


def setting_name(key: str) -> str:
    """A grid's key without the path to the part that it sets: "C" for "estimator__logit__C"."""
    return key.split("__")[-1]


def is_estimator(candidate: Any) -> bool:
    return hasattr(candidate, "fit") and hasattr(candidate, "get_params") and not isinstance(candidate, type)


def _estimators_in(value: Any) -> Iterator[Any]:
    """The value itself if it is an estimator, or else the estimators in its containers, however nested."""
    if is_estimator(value):
        yield value
    elif isinstance(value, dict):
        for item in value.values():
            yield from _estimators_in(item)
    elif isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        for item in value:
            yield from _estimators_in(item)


def children(learner: Any) -> list[Any]:
    """The estimators among the learner's parameters, those of a search grid included."""
    return list(_estimators_in(learner.get_params(deep=False)))


def walk(learner: Any) -> Iterator[Any]:
    """The learner's parts: itself, and then every estimator inside it, depth first."""
    return (part for part, _ in walk_with_settings(learner))


def walk_with_settings(learner: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """As `walk`, but each part comes with its own parameters, which are slow to ask for again."""
    settings = learner.get_params(deep=False)
    yield learner, settings
    for child in _estimators_in(settings):
        yield from walk_with_settings(child)


def is_predictor(learner: Any) -> bool:
    """Whether it predicts a target. One that also transforms, as KMeans does, must be a classifier or a regressor."""
    return hasattr(learner, "predict") and (not hasattr(learner, "transform") or kind_of(learner) is not None)


def kind_of(learner: Any) -> Literal["classifier", "regressor"] | None:
    """What the learner's scikit-learn tags say that it is. None if it is neither, or has no tags."""
    if not hasattr(learner, "__sklearn_tags__"):
        return None
    if is_classifier(learner):
        return "classifier"
    if is_regressor(learner):
        return "regressor"
    return None


def comes_from(learner: Any, *packages: str) -> bool:
    """Whether the learner's class, or any class that it inherits from, belongs to one of the packages."""
    return any(base.__module__.split(".")[0] in packages for base in type(learner).__mro__)


def is_sklearn_class(learner: Any) -> bool:
    """Whether the learner's own class is scikit-learn's. Unlike in `comes_from`, a user's subclass is not."""
    return type(learner).__module__.startswith("sklearn")


def is_booster(learner: Any) -> bool:
    """Whether it is from LightGBM or XGBoost. CatBoost has other settings and limits, and is treated apart."""
    return comes_from(learner, "lightgbm", "xgboost")


def is_catboost(learner: Any) -> bool:
    return comes_from(learner, "catboost")


def listed_categories(learner: Any) -> list[Any]:
    """The columns, by name or position, of a learner that must be told which hold categories, as CatBoost must."""
    listed = learner.get_params(deep=False).get("cat_features")
    return [] if listed is None else list(listed)


def is_super_learner(learner: Any) -> bool:
    """Whether it is one of this package's super learners, which prepare the covariates for each of their members."""
    return hasattr(learner, "_prepares_covariates")


def view_for(learner: Any) -> View:
    """The `View` that the learner itself calls for or, failing that, the one that suits the estimators inside it."""
    if _encodes_columns(learner):
        return "given"
    if listed_categories(learner):
        return "listed"
    if _takes_categories(learner):
        return "categorical"
    inner_views = {view_for(child) for child in children(learner)}
    if "given" in inner_views:
        return "given"
    if "listed" in inner_views:
        return "listed"
    if inner_views == {"categorical"}:
        return "categorical"
    return "encoded"


def _encodes_columns(learner: Any) -> bool:
    """Whether the learner picks or encodes columns itself."""
    return (
        is_super_learner(learner)
        or isinstance(learner, ColumnTransformer | OneHotEncoder | OrdinalEncoder | TargetEncoder)
        or comes_from(learner, "category_encoders", "skrub", "feature_engine")
    )


def _takes_categories(learner: Any) -> bool:
    """Whether it takes pandas categories: LightGBM always, XGBoost and histogram gradient boosting if set to."""
    settings = learner.get_params(deep=False)
    if comes_from(learner, "lightgbm") or settings.get("enable_categorical"):
        return True
    categorical_features = settings.get("categorical_features")
    return categorical_features is not None and np.size(categorical_features) > 0


def accepts_missing(learner: Any) -> bool:
    """Whether the learner may take covariates with missing values. It is False only if it surely does not."""
    if isinstance(learner, Pipeline):
        steps = list(_estimators_in(learner.steps))
        for step in steps[:-1]:
            if any(_may_remove_missing(part) for part in walk(step)):
                return True
        return all(accepts_missing(step) for step in steps)

    settings = learner.get_params(deep=False)
    member_settings = [settings.get(name) for name in ("estimator", "estimators", "learners")]
    if members := list(_estimators_in(member_settings)):
        return all(accepts_missing(member) for member in members)
    if is_booster(learner) or not is_sklearn_class(learner):
        # A super learner that names no members has a linear model among its default ones.
        return not is_super_learner(learner)
    return bool(get_tags(learner).input_tags.allow_nan)


def _may_remove_missing(transformer: Any) -> bool:
    """Whether it may impute, encode or drop missing values. A user's function or another library's class may."""
    return (
        "Imput" in type(transformer).__name__
        or isinstance(transformer, ColumnTransformer | OneHotEncoder | TargetEncoder)
        or hasattr(transformer, "func")
        or not is_sklearn_class(transformer)
    )


def is_auto(specification: Any) -> bool:
    return isinstance(specification, str) and specification.lower() == "auto"
