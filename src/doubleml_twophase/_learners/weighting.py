"""Get sampling weights to every part of a learner that is fitted to, or scored on, the target."""

from functools import cache
from inspect import signature
from typing import Any, Self

import numpy as np
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    AdaBoostClassifier,
    AdaBoostRegressor,
    BaggingClassifier,
    BaggingRegressor,
    StackingClassifier,
    StackingRegressor,
)
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeCV
from sklearn.metrics import get_scorer
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from sklearn.utils.metadata_routing import MetadataRouter

from .._common import Array
from .inspection import GRIDS, children, is_predictor, kind_of, walk
from .wrappers import Transformer, Wrapper, change_children, copy_of, map_estimators, unwrapped

BAGGING = (BaggingClassifier, BaggingRegressor)
_ADABOOST = (AdaBoostClassifier, AdaBoostRegressor)
_DEFAULT_PARTS = (
    (StackingClassifier, "final_estimator", LogisticRegression),
    (StackingRegressor, "final_estimator", RidgeCV),
    (TransformedTargetRegressor, "regressor", LinearRegression),
)


class _Direct(Wrapper):
    """Takes the weights from metadata routing for a part that cannot: bagging, AdaBoost, or another library's."""

    keyword = "sample_weight"

    def __init__(self, part: Any, label: str) -> None:
        self.part, self.label = part, label

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **_: Any) -> Self:
        _deliver(self.part, X, y, sample_weight, self.label)
        self.fitted_ = True
        return self


class _BagMember(Wrapper):
    """Gets the weights of its bag's rows under another name, so that the bagging itself leaves them alone."""

    keyword = "row_weight"

    def __init__(self, part: Any, label: str, resamples: bool) -> None:
        self.part, self.label, self.resamples, self.draw_seed = part, label, resamples, 0

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        # Bagging gives each member its own value of every parameter that ends like this.
        return {**self.part.get_params(deep=deep), "draw__random_state": self.draw_seed}

    def set_params(self, **params: Any) -> Self:
        self.draw_seed = params.pop("draw__random_state", self.draw_seed)
        return super().set_params(**params)

    def fit(self, X: Any, y: Any = None, row_weight: Any = None, **_: Any) -> Self:
        if self.resamples:
            rows = np.random.default_rng(self.draw_seed).choice(len(y), len(y), p=row_weight / row_weight.sum())
            X, y, row_weight = X[rows], y[rows], None
        _deliver(self.part, X, y, row_weight, self.label)
        self.fitted_ = True
        return self


def names_weights(learner: Any) -> bool:
    part = learner.part if isinstance(learner, Wrapper) else learner
    return "sample_weight" in signature(part.fit).parameters


def is_router(learner: Any) -> bool:
    """Whether it hands the weights on to its parts. Bagging and AdaBoost use them up themselves."""
    if isinstance(learner, BAGGING) or not hasattr(learner, "get_metadata_routing"):
        return False
    try:
        return isinstance(learner.get_metadata_routing(), MetadataRouter)
    except NotImplementedError:
        # AdaBoost raises this for itself and for every router around it.
        return not isinstance(learner, _ADABOOST) and any(isinstance(part, _ADABOOST) for part in walk(learner))


@cache
def _bootstrap_draws_by_weight() -> bool:
    """Older versions of scikit-learn multiply the weights into the members', and fail if those take none."""
    bag = BaggingRegressor(KNeighborsRegressor(1), n_estimators=1, random_state=0)
    try:
        with config_context(enable_metadata_routing=False):
            bag.fit(np.eye(4), np.zeros(4), sample_weight=np.ones(4))
    except ValueError:
        return False
    return True


def _bagging_needs_help(learner: Any) -> bool:
    if not isinstance(learner, BAGGING):
        return False
    if _bootstrap_draws_by_weight():
        # Without replacement, a weight only decides whether a row is in the bag, and it cannot count twice.
        return not learner.bootstrap
    return learner.estimator is not None and not names_weights(learner.estimator)


def _bag_member(bagging: Any, label: str) -> _BagMember:
    member = bagging.estimator
    if member is None:
        member = DecisionTreeClassifier() if kind_of(bagging) == "classifier" else DecisionTreeRegressor()
    if not bagging.bootstrap:
        check_takes_weights(copy_of(member), f"{label} with bootstrap=False")
    return _BagMember(member, label, resamples=bagging.bootstrap)


def _direct_keyword(learner: Any) -> str | None:
    """The keyword that reaches the only predictor without metadata routing, if there is one."""
    if isinstance(learner, Pipeline):
        name, last = learner.steps[-1]
        inner = _direct_keyword(last)
        return inner and f"{name}__{inner}"
    if names_weights(learner) and not (children(learner) and is_router(learner)) and not _bagging_needs_help(learner):
        return "sample_weight"
    return None


def weighted_scorer(scoring: Any, learner: Any) -> Any:
    """A scorer that asks for the weights. Call it with metadata routing on."""
    if scoring is None:
        scoring = "accuracy" if kind_of(learner) == "classifier" else "r2"
    if isinstance(scoring, list | tuple | set | dict):
        named = scoring if isinstance(scoring, dict) else {name: name for name in scoring}
        return {name: weighted_scorer(one, learner) for name, one in named.items()}
    scorer = get_scorer(scoring)
    metric = getattr(scorer, "_score_func", None)
    if metric is None or "sample_weight" not in signature(metric).parameters:
        raise ValueError(
            f"The scoring {scoring!r} cannot take sampling weights, so it would favour the wrong model. Use "
            "a name such as 'neg_log_loss', or make_scorer on a metric with a sample_weight argument."
        )
    return scorer.set_score_request(sample_weight=True)


def _requesting_weights(learner: Any, label: str) -> Any:
    """A clone with its routing requests set, or wrapped where it takes no part in routing. Routing must be on."""
    if isinstance(learner, _Direct):
        return learner
    router = is_router(learner)
    if not names_weights(learner) and not (router and any(map(is_predictor, children(learner)))):
        name = type(unwrapped(learner)).__name__
        raise ValueError(
            f"{label}: {name} takes no sample_weight, and a fit without the sampling weights would be biased. "
            f"Choose a learner that does, or let resampling apply them: Bagging"
            f"{'Classifier' if kind_of(learner) == 'classifier' else 'Regressor'}({name}(), n_estimators=50)."
        )
    if not router:
        if _bagging_needs_help(learner):
            _bag_member(learner, label)
        is_plain = type(learner).__module__.startswith("sklearn") and not hasattr(learner, "estimator")
        if not (is_plain and hasattr(learner, "set_fit_request")):
            return _Direct(learner, label)
    if names_weights(learner) and hasattr(learner, "set_fit_request"):
        learner.set_fit_request(sample_weight=True)
    if router:
        _request_for_parts(learner, label)
    return learner


def _request_for_parts(router: Any, label: str) -> None:
    def requesting(part: Any) -> Any:
        return _requesting_weights(part, label)

    def by_role(part: Any) -> Any:
        return requesting(part) if is_predictor(part) else _declining_weights(part)

    if isinstance(router, Pipeline):
        *transformers, last = router.steps
        router.steps = [*map_estimators(transformers, _declining_weights), map_estimators(last, requesting)]
        return
    params = router.get_params(deep=False)
    if "scoring" in params:
        # "warn" stands for a default that scikit-learn is about to change.
        router.set_params(scoring=weighted_scorer(None if params["scoring"] == "warn" else params["scoring"], router))
    for name in sorted(params, key=lambda name: name in GRIDS):
        value = params[name]
        if name in GRIDS:
            grids = [value] if isinstance(value, dict) else value
            new = [
                {key: v if _is_in_wrapper(router, key) else map_estimators(v, by_role) for key, v in grid.items()}
                for grid in grids
            ]
            router.set_params(**{name: new[0] if isinstance(value, dict) else new})
        elif (changed := map_estimators(value, by_role)) is not value:
            router.set_params(**{name: changed})


def _is_in_wrapper(search: Any, key: str) -> bool:
    """Whether a grid's key sets something inside a wrapped part, which then sees to its weights."""
    params, path = search.get_params(deep=True), ["estimator", *key.split("__")]
    return any(isinstance(params.get("__".join(path[:end])), Wrapper) for end in range(1, len(path)))


def _declining_weights(transformer: Any) -> Any:
    # Features need no weights to be valid, and routing refuses to guess.
    if children(transformer) or is_router(transformer):
        return Transformer(transformer)
    if names_weights(transformer) and hasattr(transformer, "set_fit_request"):
        transformer.set_fit_request(sample_weight=False)
    return transformer


def completed(copy: Any, label: str) -> Any:
    """With its default parts written out, and those wrapped that the estimator around them could not clone."""

    def complete(part: Any) -> Any:
        completed(part, label)
        if not type(part).__module__.startswith("sklearn"):
            try:
                clone(part)
            except RuntimeError:
                return _Direct(part, label) if is_predictor(part) and names_weights(part) else Wrapper(part)
        return part

    change_children(copy, complete)
    for owner, name, default in _DEFAULT_PARTS:
        if isinstance(copy, owner) and getattr(copy, name) is None:
            copy.set_params(**{name: _Direct(default(), label)})
    return copy


def check_takes_weights(copy: Any, label: str) -> None:
    if _direct_keyword(copy) is None:
        with config_context(enable_metadata_routing=True):
            _requesting_weights(copy, label)


def _deliver(copy: Any, features: Any, target: Array, weights: Array | None, label: str) -> None:
    keyword = None if weights is None else _direct_keyword(copy)
    with config_context(enable_metadata_routing=weights is not None and keyword is None):
        if weights is None:
            copy.fit(features, target)
        elif keyword is not None:
            copy.fit(features, target, **{keyword: weights})
        elif _bagging_needs_help(copy):
            copy.set_params(estimator=_bag_member(copy, label)).fit(features, target, row_weight=weights)
        else:
            _requesting_weights(copy, label).fit(features, target, sample_weight=weights)


def fit_weighted(copy: Any, features: Any, target: Array, weights: Array, label: str) -> Any:
    """Fit with weights of mean 1, since their scale would otherwise act as a penalty."""
    # Even constant weights change a forest's random draws.
    relative = None if weights.min() == weights.max() else weights / weights.mean()
    _deliver(completed(copy, label), features, target, relative, label)
    return unwrapped(copy) if children(copy) else copy
