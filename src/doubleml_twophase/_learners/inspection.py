"""What a scikit-learn-compatible learner is made of, and what it can take."""

from collections.abc import Iterator
from typing import Any, Literal

from sklearn.base import is_classifier, is_regressor
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, TargetEncoder
from sklearn.utils import get_tags

View = Literal["given", "categorical", "encoded"]


def is_estimator(candidate: Any) -> bool:
    return hasattr(candidate, "fit") and hasattr(candidate, "get_params") and not isinstance(candidate, type)


def _estimators_in(value: Any) -> Iterator[Any]:
    if is_estimator(value):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _estimators_in(item)


def children(learner: Any) -> list[Any]:
    """The estimators among its parameters, those of a search grid included."""
    return list(_estimators_in(learner.get_params(deep=False)))


def walk(learner: Any) -> Iterator[Any]:
    yield learner
    for child in children(learner):
        yield from walk(child)


def is_predictor(learner: Any) -> bool:
    return hasattr(learner, "predict") and (not hasattr(learner, "transform") or kind_of(learner) is not None)


def kind_of(learner: Any) -> Literal["classifier", "regressor"] | None:
    if not hasattr(learner, "__sklearn_tags__"):
        return None
    return "classifier" if is_classifier(learner) else "regressor" if is_regressor(learner) else None


def _comes_from(learner: Any, *packages: str) -> bool:
    return any(base.__module__.split(".")[0] in packages for base in type(learner).__mro__)


def is_booster(learner: Any) -> bool:
    return _comes_from(learner, "lightgbm", "xgboost")


def view_for(learner: Any) -> View:
    """Columns as given if it picks or encodes them itself, categories if it takes them natively, else indicators."""
    if hasattr(learner, "_prepares_covariates"):
        return "given"
    encoders = (ColumnTransformer, OneHotEncoder, OrdinalEncoder, TargetEncoder)
    if isinstance(learner, encoders) or _comes_from(learner, "category_encoders", "skrub", "feature_engine"):
        return "given"
    params = learner.get_params(deep=False)
    if _comes_from(learner, "lightgbm") or params.get("enable_categorical") or params.get("categorical_features"):
        return "categorical"
    views = {view_for(child) for child in children(learner)}
    return "given" if "given" in views else "categorical" if views == {"categorical"} else "encoded"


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


def rebalancing(learner: Any) -> str | None:
    """The setting, if any, that makes a classifier's probabilities wrong on purpose."""
    for part in walk(learner):
        if hasattr(part, "fit_resample") or (_comes_from(part, "imblearn") and not hasattr(part, "steps")):
            return type(part).__name__
        params = part.get_params(deep=False)
        settings: list[tuple[str, Any]] = [(name, [value]) for name, value in params.items()]
        for grids in (params.get("param_grid"), params.get("param_distributions")):
            for grid in grids if isinstance(grids, list) else [grids or {}]:
                settings += [
                    (name.split("__")[-1], v if isinstance(v, list | tuple) else [v]) for name, v in grid.items()
                ]
        for name, values in settings:
            for value in values:
                if _rebalances(name, value):
                    return f"{name}={value!r}"
    return None


def _rebalances(name: str, value: Any) -> bool:
    if name == "class_weight":
        return value is not None and not (isinstance(value, dict) and len(value) > 1 and len(set(value.values())) == 1)
    if name in ("is_unbalance", "unbalance", "unbalanced_sets", "auto_class_weights", "class_weights"):
        return bool(value)
    return name == "scale_pos_weight" and value not in (None, 1)
