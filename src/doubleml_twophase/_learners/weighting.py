"""Get sampling weights to every part of a learner that is fitted to, or scored on, the target."""

from inspect import signature
from typing import Any

from sklearn import config_context
from sklearn.ensemble import AdaBoostClassifier, AdaBoostRegressor, BaggingClassifier, BaggingRegressor
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRouter

from .._common import Array
from .inspection import children, is_predictor, kind_of, walk

_WEIGHT_THEIR_MEMBERS = (AdaBoostClassifier, AdaBoostRegressor, BaggingClassifier, BaggingRegressor)


def _names_weights(learner: Any, method: str = "fit") -> bool:
    return hasattr(learner, method) and "sample_weight" in signature(getattr(learner, method)).parameters


def _is_router(learner: Any) -> bool:
    if isinstance(learner, _WEIGHT_THEIR_MEMBERS) or not hasattr(learner, "get_metadata_routing"):
        return False
    try:
        return isinstance(learner.get_metadata_routing(), MetadataRouter)
    except NotImplementedError:
        return False


def _direct_keyword(learner: Any) -> str | None:
    """The keyword that reaches the only predictor without metadata routing, if there is one."""
    if isinstance(learner, Pipeline):
        name, last = learner.steps[-1]
        inner = _direct_keyword(last)
        return inner and f"{name}__{inner}"
    if _names_weights(learner) and not (children(learner) and _is_router(learner)):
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


def request_weights(learner: Any, label: str) -> None:
    """Set the routing requests of a clone. Call it with metadata routing on."""
    parts = children(learner)
    if isinstance(learner, Pipeline):
        last = learner.steps[-1][1]
        predictors = [last]
    else:
        predictors = [part for part in parts if is_predictor(part)]
    for part in parts:
        if not any(part is predictor for predictor in predictors):
            _decline_weights(part)
    router = _is_router(learner)
    if not _names_weights(learner) and not (router and predictors):
        name = type(learner).__name__
        raise ValueError(
            f"{label}: {name} takes no sample_weight, and a fit without the sampling weights would be biased. "
            f"Choose a learner that does, or let resampling apply them: Bagging"
            f"{'Classifier' if kind_of(learner) == 'classifier' else 'Regressor'}({name}(), n_estimators=50)."
        )
    if _names_weights(learner) and hasattr(learner, "set_fit_request"):
        learner.set_fit_request(sample_weight=True)
    if router:
        params = learner.get_params(deep=False)
        if "scoring" in params:
            # "warn" stands for a default that scikit-learn is about to change.
            learner.set_params(
                scoring=weighted_scorer(None if params["scoring"] == "warn" else params["scoring"], learner)
            )
        for predictor in predictors:
            request_weights(predictor, label)


def _decline_weights(transformer: Any) -> None:
    # Features need no weights to be valid, and routing refuses to guess.
    for part in walk(transformer):
        if _names_weights(part) and hasattr(part, "set_fit_request"):
            part.set_fit_request(sample_weight=False)


def check_takes_weights(clone: Any, label: str) -> None:
    if _direct_keyword(clone) is None:
        with config_context(enable_metadata_routing=True):
            request_weights(clone, label)


def fit_weighted(clone: Any, features: Any, target: Array, weights: Array, label: str) -> Any:
    """Fit with weights of mean 1, since their scale would otherwise act as a penalty."""
    if weights.min() == weights.max():
        # Even constant weights change a forest's random draws.
        clone.fit(features, target)
        return clone
    keyword = _direct_keyword(clone)
    with config_context(enable_metadata_routing=keyword is None):
        if keyword is None:
            request_weights(clone, label)
        clone.fit(features, target, **{keyword or "sample_weight": weights / weights.mean()})
    return clone
