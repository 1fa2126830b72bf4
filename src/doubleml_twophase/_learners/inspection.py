"""What a scikit-learn-compatible learner is made of, and what it can take."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from sklearn.base import is_classifier, is_regressor
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, TargetEncoder
from sklearn.utils import get_tags

View = Literal["given", "listed", "categorical", "encoded"]
GRIDS = ("param_grid", "param_distributions")


def is_estimator(candidate: Any) -> bool:
    return hasattr(candidate, "fit") and hasattr(candidate, "get_params") and not isinstance(candidate, type)


def _estimators_in(value: Any) -> Iterator[Any]:
    if is_estimator(value):
        yield value
    elif isinstance(value, list | tuple | dict) or (isinstance(value, np.ndarray) and value.dtype == object):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _estimators_in(item)


def children(learner: Any) -> list[Any]:
    """The estimators among its parameters, those of a search grid included."""
    return list(_estimators_in(learner.get_params(deep=False)))


def walk(learner: Any) -> Iterator[Any]:
    return (part for part, _ in walk_with_settings(learner))


def walk_with_settings(learner: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each part with its own parameters, which are slow to ask for."""
    settings = learner.get_params(deep=False)
    yield learner, settings
    for child in _estimators_in(settings):
        yield from walk_with_settings(child)


def is_predictor(learner: Any) -> bool:
    return hasattr(learner, "predict") and (not hasattr(learner, "transform") or kind_of(learner) is not None)


def kind_of(learner: Any) -> Literal["classifier", "regressor"] | None:
    if not hasattr(learner, "__sklearn_tags__"):
        return None
    return "classifier" if is_classifier(learner) else "regressor" if is_regressor(learner) else None


def comes_from(learner: Any, *packages: str) -> bool:
    return any(base.__module__.split(".")[0] in packages for base in type(learner).__mro__)


def is_booster(learner: Any) -> bool:
    return comes_from(learner, "lightgbm", "xgboost")


def is_catboost(learner: Any) -> bool:
    return comes_from(learner, "catboost")


def listed_categories(learner: Any) -> list[Any]:
    """The columns, by name or position, of a learner that must be told which hold categories, as CatBoost must."""
    listed = learner.get_params(deep=False).get("cat_features")
    return [] if listed is None else list(listed)


def view_for(learner: Any) -> View:
    """Columns as given if it picks or encodes them itself, categories if it takes them natively, else indicators."""
    if hasattr(learner, "_prepares_covariates"):
        return "given"
    encoders = (ColumnTransformer, OneHotEncoder, OrdinalEncoder, TargetEncoder)
    if isinstance(learner, encoders) or comes_from(learner, "category_encoders", "skrub", "feature_engine"):
        return "given"
    params = learner.get_params(deep=False)
    if listed_categories(learner):
        return "listed"
    marked = params.get("categorical_features")
    if comes_from(learner, "lightgbm") or params.get("enable_categorical") or (marked is not None and np.size(marked)):
        return "categorical"
    views = {view_for(child) for child in children(learner)}
    if "given" in views:
        return "given"
    return "listed" if "listed" in views else "categorical" if views == {"categorical"} else "encoded"


def accepts_missing(learner: Any) -> bool:
    """False only where it surely does not: a pipeline may impute or drop what its last step cannot take."""
    if isinstance(learner, Pipeline):
        steps = list(_estimators_in(learner.steps))
        may_fill = any(
            "Imput" in type(part).__name__
            or isinstance(part, ColumnTransformer | OneHotEncoder | TargetEncoder)
            or hasattr(part, "func")
            or not type(part).__module__.startswith("sklearn")
            for step in steps[:-1]
            for part in walk(step)
        )
        return may_fill or all(accepts_missing(step) for step in steps)
    params = learner.get_params(deep=False)
    if inner := list(_estimators_in([params.get(name) for name in ("estimator", "estimators", "learners")])):
        return all(accepts_missing(child) for child in inner)
    if is_booster(learner) or not type(learner).__module__.startswith("sklearn"):
        return not hasattr(learner, "_prepares_covariates")
    return bool(get_tags(learner).input_tags.allow_nan)


def is_auto(specification: Any) -> bool:
    return isinstance(specification, str) and specification.lower() == "auto"
