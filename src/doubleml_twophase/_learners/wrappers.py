"""Copies of a learner, and wrappers that stand in for one of its parts while it is fitted."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, Self

import numpy as np
from sklearn import config_context
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import MetadataRequest

from .inspection import is_estimator


def map_estimators(value: Any, change: Callable[[Any], Any]) -> Any:
    """``value`` with each estimator in it changed. A container in which nothing changes is not copied."""
    if is_estimator(value):
        return change(value)
    if not _is_container(value):
        return value
    keys = list(value) if isinstance(value, dict) else range(len(value))
    changed = {}
    for key in keys:
        new_item = map_estimators(value[key], change)
        if new_item is not value[key]:
            changed[key] = new_item
    if not changed:
        return value
    return _with_items(value, changed)


def _is_container(value: Any) -> bool:
    """Whether it is a dict, a plain list or tuple, or a vector of objects, any of which may hold estimators."""
    if isinstance(value, np.ndarray):
        return bool(value.dtype == object and value.ndim == 1)
    return isinstance(value, dict) or type(value) in (list, tuple)


def _with_items(container: Any, items: dict[Any, Any]) -> Any:
    """A copy of the container, of the same type, with these items under their keys or at their positions."""
    if isinstance(container, tuple):
        return tuple(_with_items(list(container), items))
    # The copy() of scikit-learn's Bunch is a plain dict.
    is_bunch = type(container).__name__ == "Bunch"
    copy = type(container)(**container) if is_bunch else container.copy()
    for key, item in items.items():
        copy[key] = item
    return copy


def change_children(learner: Any, change: Callable[[Any], Any]) -> None:
    """Replace each estimator among the learner's parameters, in place, with what ``change`` makes of it."""
    for name, value in learner.get_params(deep=False).items():
        new_value = map_estimators(value, change)
        if new_value is not value:
            learner.set_params(**{name: new_value})


def copy_of(learner: Any) -> Any:
    """An unfitted copy, even where ``clone`` objects that a constructor copies its lists, as CatBoost's does."""
    try:
        return clone(learner)
    except RuntimeError:
        params = learner.get_params(deep=False)
        copied_params = {name: map_estimators(deepcopy(value), copy_of) for name, value in params.items()}
        return type(learner)(**copied_params)


class Wrapper:
    """Stands in for a part of a learner, and shows the estimator around it that part's parameters, tags and methods."""

    # The argument of fit() under which it asks metadata routing for the weights. None if it asks for none.
    keyword: str | None = None

    def __init__(self, part: Any) -> None:
        self.part = part

    def __getattr__(self, name: str) -> Any:
        # While a wrapper is copied or unpickled it has no part yet, and asking for one would recurse without end.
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
        if hasattr(self.part, "__sklearn_tags__"):
            return get_tags(self.part)
        return _tags_by_duck_typing(self.part)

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
    """Fits a transformer with metadata routing off. It needs no weights, and TargetEncoder fails under routing."""

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        self.fitted_ = True
        with config_context(enable_metadata_routing=False):
            if hasattr(self.part, "fit_transform"):
                return self.part.fit_transform(X, y)
            return self.part.fit(X, y).transform(X)


def _tags_by_duck_typing(part: Any) -> Any:
    """For a part without tags: those of a transformer, a classifier or a regressor, according to its methods."""
    if not hasattr(part, "predict"):
        return get_tags(FunctionTransformer())
    if hasattr(part, "predict_proba"):
        return get_tags(DummyClassifier())
    return get_tags(DummyRegressor())


def unwrapped(model: Any, seen: set[int] | None = None) -> Any:
    """The fitted model with the user's own classes in every place, as if no wrapper had been there.

    The model is changed in place. ``seen`` has the ids of the parts that are done, since parts may refer to each other.
    """
    if seen is None:
        seen = set()
    while isinstance(model, Wrapper):
        model = model.part
    if id(model) in seen:
        return model
    seen.add(id(model))
    attributes = getattr(model, "__dict__", {})
    for name, value in list(attributes.items()):
        new_value = map_estimators(value, lambda part: unwrapped(part, seen))
        if new_value is not value:
            attributes[name] = new_value
    return model
