"""Get sampling weights to every part of a learner that is fitted to, or scored on, the target.

They go by one of three ways, which `_deliver` chooses among:

- by a keyword of fit(), if the learner is one predictor or a pipeline that ends in one;
- through a wrapper around each member, for bagging that would not apply them rightly itself;
- by scikit-learn's metadata routing, for a router: an estimator, such as a search, a vote or a stack, that hands the
  weights on to those of its parts that request them.
"""

from functools import cache, partial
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
from .inspection import GRIDS, as_grids, children, is_predictor, is_sklearn_class, kind_of, walk
from .wrappers import Transformer, Wrapper, change_children, copy_of, map_estimators, unwrapped

BAGGING = (BaggingClassifier, BaggingRegressor)
_ADABOOST = (AdaBoostClassifier, AdaBoostRegressor)
# The parts that scikit-learn makes only during the fit, too late to request weights: (owner, parameter, default).
_DEFAULT_PARTS = (
    (StackingClassifier, "final_estimator", LogisticRegression),
    (StackingRegressor, "final_estimator", RidgeCV),
    (TransformedTargetRegressor, "regressor", LinearRegression),
)


class _Direct(Wrapper):
    """Takes the weights from metadata routing for a part that cannot: bagging, AdaBoost, or another library's."""

    keyword = "sample_weight"

    def __init__(self, part: Any, label: str) -> None:
        self.part = part
        self.label = label

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **_: Any) -> Self:
        _deliver(self.part, X, y, sample_weight, self.label)
        self.fitted_ = True
        return self


class _BagMember(Wrapper):
    """Gets the weights of its bag's rows under another name, so that the bagging itself leaves them alone.

    If it ``resamples``, its part is fitted without weights, to rows that are drawn in proportion to them.
    """

    keyword = "row_weight"

    def __init__(self, part: Any, label: str, resamples: bool) -> None:
        self.part = part
        self.label = label
        self.resamples = resamples
        self.draw_seed = 0

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        # Bagging gives each member its own value of every parameter whose name ends in __random_state.
        return {**self.part.get_params(deep=deep), "draw__random_state": self.draw_seed}

    def set_params(self, **params: Any) -> Self:
        self.draw_seed = params.pop("draw__random_state", self.draw_seed)
        return super().set_params(**params)

    def fit(self, X: Any, y: Any = None, row_weight: Any = None, **_: Any) -> Self:
        if self.resamples:
            rng = np.random.default_rng(self.draw_seed)
            rows = rng.choice(len(y), len(y), p=row_weight / row_weight.sum())
            _deliver(self.part, X[rows], y[rows], None, self.label)
        else:
            _deliver(self.part, X, y, row_weight, self.label)
        self.fitted_ = True
        return self


def names_weights(learner: Any) -> bool:
    """Whether the learner's fit() has an argument called sample_weight. A wrapper answers for its part."""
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
    """Whether the installed scikit-learn's bagging draws its rows in proportion to the weights.

    Older versions multiply the weights into the members' own, and so fail on members that take none.
    """
    bag = BaggingRegressor(KNeighborsRegressor(1), n_estimators=1, random_state=0)
    try:
        with config_context(enable_metadata_routing=False):
            bag.fit(np.eye(4), np.zeros(4), sample_weight=np.ones(4))
    except ValueError:
        return False
    return True


def _bagging_needs_help(learner: Any) -> bool:
    """Whether it is bagging that cannot apply the weights itself, so that each member must be a `_BagMember`."""
    if not isinstance(learner, BAGGING):
        return False
    if _bootstrap_draws_by_weight():
        # Without replacement, a weight only decides whether a row is in the bag, and it cannot count twice.
        return not learner.bootstrap
    return learner.estimator is not None and not names_weights(learner.estimator)


def _bag_member(bagging: Any, label: str) -> _BagMember:
    """The bagging's member, wrapped. Without the bootstrap it is refused unless it takes weights."""
    member = bagging.estimator
    if member is None:
        member = DecisionTreeClassifier() if kind_of(bagging) == "classifier" else DecisionTreeRegressor()
    if not bagging.bootstrap:
        check_takes_weights(copy_of(member), f"{label} with bootstrap=False")
    return _BagMember(member, label, resamples=bagging.bootstrap)


def _direct_keyword(learner: Any) -> str | None:
    """The keyword of fit() that takes the weights to the only predictor, without metadata routing. Else None."""
    if isinstance(learner, Pipeline):
        step_name, last_step = learner.steps[-1]
        step_keyword = _direct_keyword(last_step)
        if step_keyword is None:
            return None
        return f"{step_name}__{step_keyword}"
    if not names_weights(learner):
        return None
    routes_to_parts = bool(children(learner)) and is_router(learner)
    if routes_to_parts or _bagging_needs_help(learner):
        return None
    return "sample_weight"


def weighted_scorer(scoring: Any, learner: Any) -> Any:
    """A scorer that requests the weights, or a dict of them for several metrics. Call it with metadata routing on."""
    if scoring is None:
        # These are what the learner's own score() computes.
        scoring = "accuracy" if kind_of(learner) == "classifier" else "r2"
    if isinstance(scoring, list | tuple | set):
        scoring = {name: name for name in scoring}
    if isinstance(scoring, dict):
        return {name: weighted_scorer(metric, learner) for name, metric in scoring.items()}
    scorer = get_scorer(scoring)
    metric = getattr(scorer, "_score_func", None)
    if metric is None or "sample_weight" not in signature(metric).parameters:
        raise ValueError(
            f"The scoring {scoring!r} cannot take sampling weights, so it would favour the wrong model. Use "
            "a name such as 'neg_log_loss', or make_scorer on a metric with a sample_weight argument."
        )
    return scorer.set_score_request(sample_weight=True)


def _requesting_weights(learner: Any, label: str) -> Any:
    """The learner, changed in place to request the weights, or wrapped if it takes no part in metadata routing.

    Routing must be on. A learner that can neither take weights nor hand them on to a predictor is refused.
    """
    if isinstance(learner, _Direct):
        return learner
    routes = is_router(learner)
    takes_weights = names_weights(learner)
    if not takes_weights and not (routes and _holds_predictor(learner)):
        raise _takes_no_weights(learner, label)

    if routes:
        if takes_weights and hasattr(learner, "set_fit_request"):
            learner.set_fit_request(sample_weight=True)
        _request_for_parts(learner, label)
        return learner

    if _bagging_needs_help(learner):
        _bag_member(learner, label)  # Only to refuse an unfit member now. It is wrapped when the bagging is fitted.
    is_plain_sklearn = is_sklearn_class(learner) and not hasattr(learner, "estimator")
    if is_plain_sklearn and hasattr(learner, "set_fit_request"):
        learner.set_fit_request(sample_weight=True)
        return learner
    return _Direct(learner, label)


def _holds_predictor(learner: Any) -> bool:
    return any(is_predictor(child) for child in children(learner))


def _takes_no_weights(learner: Any, label: str) -> ValueError:
    """The error for a learner that the weights cannot reach."""
    name = type(unwrapped(learner)).__name__
    bagging = "BaggingClassifier" if kind_of(learner) == "classifier" else "BaggingRegressor"
    return ValueError(
        f"{label}: {name} takes no sample_weight, and a fit without the sampling weights would be biased. "
        f"Choose a learner that does, or let resampling apply them: {bagging}({name}(), n_estimators=50)."
    )


def _request_for_parts(router: Any, label: str) -> None:
    """Change a router in place, so that its predictors and scorers request the weights and its transformers decline."""
    if isinstance(router, Pipeline):
        *earlier_steps, last_step = router.steps
        earlier_steps = map_estimators(earlier_steps, _declining_weights)
        last_step = map_estimators(last_step, partial(_requesting_weights, label=label))
        router.steps = [*earlier_steps, last_step]
        return

    settings = router.get_params(deep=False)
    if "scoring" in settings:
        # "warn" stands for a default that scikit-learn is about to change.
        scoring = None if settings["scoring"] == "warn" else settings["scoring"]
        router.set_params(scoring=weighted_scorer(scoring, router))
    for name, value in settings.items():
        if name not in GRIDS:
            new_value = _with_requests(value, label)
            if new_value is not value:
                router.set_params(**{name: new_value})
    # The grids come last, since what they need depends on which of the other parts have been wrapped.
    for name, value in settings.items():
        if name in GRIDS:
            grids = [_grid_with_requests(router, grid, label) for grid in as_grids(value)]
            router.set_params(**{name: grids[0] if isinstance(value, dict) else grids})


def _with_requests(value: Any, label: str) -> Any:
    """A setting in which each predictor requests the weights, and every other estimator declines them."""

    def with_request(part: Any) -> Any:
        if is_predictor(part):
            return _requesting_weights(part, label)
        return _declining_weights(part)

    return map_estimators(value, with_request)


def _grid_with_requests(search: Any, grid: dict[str, Any], label: str) -> dict[str, Any]:
    """A copy of a search's grid, in which the estimators among the candidates request or decline the weights."""
    new_grid = dict(grid)
    for key, candidates in grid.items():
        if not _is_in_wrapper(search, key):
            new_grid[key] = _with_requests(candidates, label)
    return new_grid


def _is_in_wrapper(search: Any, key: str) -> bool:
    """Whether a grid's key sets something inside a wrapped part, which then sees to its weights."""
    settings = search.get_params(deep=True)
    path = ["estimator", *key.split("__")]
    enclosing_keys = ["__".join(path[:length]) for length in range(1, len(path))]
    return any(isinstance(settings.get(enclosing), Wrapper) for enclosing in enclosing_keys)


def _declining_weights(transformer: Any) -> Any:
    """The transformer, changed in place to decline the weights, or wrapped if it has parts or routes them.

    Features need no weights to be valid, but metadata routing must be told so, and refuses to guess.
    """
    if children(transformer) or is_router(transformer):
        return Transformer(transformer)
    if names_weights(transformer) and hasattr(transformer, "set_fit_request"):
        transformer.set_fit_request(sample_weight=False)
    return transformer


def completed(copy: Any, label: str) -> Any:
    """The same learner, changed in place: its default parts are written out, and parts that defy `clone` wrapped."""

    def complete(part: Any) -> Any:
        return _clonable(completed(part, label), label)

    change_children(copy, complete)
    for owner, name, default in _DEFAULT_PARTS:
        if isinstance(copy, owner) and getattr(copy, name) is None:
            copy.set_params(**{name: _Direct(default(), label)})
    return copy


def _clonable(part: Any, label: str) -> Any:
    """The part itself, or a wrapper around it if the estimator that holds it could not clone it."""
    if is_sklearn_class(part):
        return part
    try:
        clone(part)
    except RuntimeError:
        if is_predictor(part) and names_weights(part):
            return _Direct(part, label)
        return Wrapper(part)
    return part


def check_takes_weights(copy: Any, label: str) -> None:
    """Refuse a learner if the weights cannot reach all its predictors and scorers. This may change ``copy``."""
    if _direct_keyword(copy) is None:
        with config_context(enable_metadata_routing=True):
            _requesting_weights(copy, label)


def _deliver(copy: Any, features: Any, target: Array, weights: Array | None, label: str) -> None:
    """Fit ``copy`` in place. Metadata routing is on only if the weights need it, whatever the user has set."""
    if weights is None:
        with config_context(enable_metadata_routing=False):
            copy.fit(features, target)
        return

    keyword = _direct_keyword(copy)
    if keyword is not None:
        with config_context(enable_metadata_routing=False):
            copy.fit(features, target, **{keyword: weights})
        return

    with config_context(enable_metadata_routing=True):
        if _bagging_needs_help(copy):
            copy.set_params(estimator=_bag_member(copy, label))
            copy.fit(features, target, row_weight=weights)
        else:
            _requesting_weights(copy, label).fit(features, target, sample_weight=weights)


def fit_weighted(copy: Any, features: Any, target: Array, weights: Array, label: str) -> Any:
    """Fit ``copy`` in place, and return it without wrappers. ``target`` and ``weights`` are (n_rows,).

    The weights are scaled to a mean of 1, since their size would otherwise alter the strength of a penalty.
    """
    # Equal weights are not passed, since even they change a forest's random draws.
    relative_weights = None if weights.min() == weights.max() else weights / weights.mean()
    _deliver(completed(copy, label), features, target, relative_weights, label)
    return unwrapped(copy) if children(copy) else copy
