"""Copies of a learner, and wrappers that stand in for one of its parts while it is fitted."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, Self

import numpy as np
from sklearn import config_context
from sklearn.base import clone
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import MetadataRequest

from .inspection import is_estimator


def map_estimators(value: Any, change: Callable[[Any], Any]) -> Any:
    """``value`` with each estimator in it changed. A container in which nothing changes is not copied."""
    if is_estimator(value):
        return change(value)
    is_array = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    if not (is_array or isinstance(value, dict) or type(value) in (list, tuple)):
        return value
    keys = list(value) if isinstance(value, dict) else range(len(value))
    changed = {key: new for key in keys if (new := map_estimators(value[key], change)) is not value[key]}
    if not changed:
        return value
    copy = list(value) if isinstance(value, tuple) else type(value)(**value) if _is_bunch(value) else value.copy()
    for key, new in changed.items():
        copy[key] = new
    return tuple(copy) if isinstance(value, tuple) else copy


def _is_bunch(value: Any) -> bool:
    return type(value).__name__ == "Bunch"


def change_children(learner: Any, change: Callable[[Any], Any]) -> None:
    for name, value in learner.get_params(deep=False).items():
        if (new := map_estimators(value, change)) is not value:
            learner.set_params(**{name: new})


def copy_of(learner: Any) -> Any:
    """An unfitted copy, even where ``clone`` objects that a constructor copies its lists, as CatBoost's does."""
    try:
        return clone(learner)
    except RuntimeError:
        params = learner.get_params(deep=False)
        return type(learner)(**{name: map_estimators(deepcopy(value), copy_of) for name, value in params.items()})


class Wrapper:
    """To the estimator around it, the wrapped part itself: it has the same parameters, tags and methods."""

    keyword: str | None = None  # Under which it asks metadata routing for the weights.

    def __init__(self, part: Any) -> None:
        self.part = part

    def __getattr__(self, name: str) -> Any:
        if name == "part" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.part, name)

    def __repr__(self) -> str:
        return repr(self.part)

    def __sklearn_clone__(self) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), part=copy_of(self.part))
        return copy

    def __sklearn_tags__(self) -> Any:
        return get_tags(self.part) if hasattr(self.part, "__sklearn_tags__") else _tags_by_duck_typing(self.part)

    def __sklearn_is_fitted__(self) -> bool:
        return "fitted_" in vars(self)

    def set_params(self, **params: Any) -> Self:
        self.part.set_params(**params)
        return self

    def get_metadata_routing(self) -> Any:
        request = MetadataRequest(owner=type(self.part).__name__)
        if self.keyword is not None:
            request.fit.add_request(param=self.keyword, alias=True)
        return request

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        with config_context(enable_metadata_routing=False):
            self.part.fit(X, y, **params)
        self.fitted_ = True
        return self


class Transformer(Wrapper):
    """Fitted with metadata routing off, which it has no use for and on which TargetEncoder fails."""

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        self.fitted_ = True
        with config_context(enable_metadata_routing=False):
            if hasattr(self.part, "fit_transform"):
                return self.part.fit_transform(X, y)
            return self.part.fit(X, y).transform(X)


def _tags_by_duck_typing(part: Any) -> Any:
    from sklearn.dummy import DummyClassifier, DummyRegressor
    from sklearn.preprocessing import FunctionTransformer

    if hasattr(part, "predict"):
        return get_tags(DummyClassifier() if hasattr(part, "predict_proba") else DummyRegressor())
    return get_tags(FunctionTransformer())


def unwrapped(model: Any, seen: set[int] | None = None) -> Any:
    """The fitted model with the user's own classes in every place, as if no wrapper had been there."""
    seen = set() if seen is None else seen
    while isinstance(model, Wrapper):
        model = model.part
    if id(model) not in seen:
        seen.add(id(model))
        for name, value in list(getattr(model, "__dict__", {}).items()):
            if (new := map_estimators(value, lambda part: unwrapped(part, seen))) is not value:
                vars(model)[name] = new
    return model
