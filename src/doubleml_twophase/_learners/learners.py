"""A user's learner: checked up front, then cloned, seeded and fitted with weights."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.dummy import DummyRegressor
from sklearn.model_selection import KFold
from sklearn.preprocessing import TargetEncoder

from .._columns.covariates import Covariates
from .._common import Array, listing
from .._parallel import outlasting_threads
from .._sample.gaps import REMEDY
from . import inspection
from .features import features_for, rename_in_settings
from .probe import TRIAL_ROWS, check_uses_weights
from .rebalancing import warn_of_rebalancing
from .weighting import check_takes_weights, completed, fit_weighted
from .wrappers import copy_of, map_estimators

# What a learner says when categories reach a part that cannot take them, and the view that it then gets instead.
_SECOND_VIEWS: dict[str, inspection.View] = {
    "could not convert string": "encoded",
    "not 'pandas._libs.interval.Interval'": "encoded",
    "setting an array element with a sequence": "encoded",
    "pandas dtypes must be": "categorical",
}
_CATBOOST_OUTPUT = {"verbose", "silent", "logging_level", "verbose_eval"}


def seeded_clone(learner: Any, seed: int, threads: int | None = None, params: Any = None) -> Any:
    """A clone in which nothing draws from the global generator, or starts more threads than it may."""
    copy = copy_of(learner)
    if params:
        copy.set_params(**map_estimators(params, copy_of))
    for offset, (part, settings) in enumerate(inspection.walk_with_settings(copy)):
        own_seed = (seed + offset) % (2**31 - 1)
        if settings.get("random_state", 0) is None and settings.get("seed") is None:
            part.set_params(random_state=own_seed)
        splitter: Any = settings.get("cv")
        if getattr(splitter, "random_state", 0) is None and getattr(splitter, "shuffle", True):
            splitter.random_state = own_seed
        seeds_by_splitter = isinstance(part, TargetEncoder) and part.random_state == "deprecated"
        if seeds_by_splitter and part.shuffle and isinstance(part.cv, int):
            part.set_params(cv=KFold(part.cv, shuffle=True, random_state=own_seed))
        if inspection.is_catboost(part):
            # By default it prints every round, and each fit writes its log to the same folder.
            quiet = {} if _CATBOOST_OUTPUT & set(settings) else {"verbose": False}
            tidy = {} if {"train_dir", "allow_writing_files"} & set(settings) else {"allow_writing_files": False}
            shared = {"thread_count": threads} if threads is not None and settings.get("thread_count", -1) < 0 else {}
            part.set_params(**quiet, **tidy, **shared)
        if inspection.is_booster(part):
            # Both libraries read n_jobs=None as every core, whatever joblib tells its workers.
            if threads is not None and (settings.get("n_jobs") or -1) < 0:
                part.set_params(n_jobs=threads)
            if "num_leaves" in settings and not {"verbose", "verbosity"} & set(settings):
                part.set_params(verbose=-1)
    return copy


def describe(learner: Any) -> str:
    name = type(learner).__name__
    inner = learner.steps[-1][1] if hasattr(learner, "steps") else getattr(learner, "estimator", None)
    wraps = inspection.is_estimator(inner) and (
        hasattr(learner, "steps") or "estimator" in learner.get_params(deep=False)
    )
    return f"{name}({describe(inner)})" if wraps else name


@dataclass(frozen=True)
class FittedLearner:
    learner: "Learner"
    model: Any
    view: inspection.View

    def predict(self, covariates: Covariates) -> Array:
        return self.predict_features(self.learner.features(covariates, self.view)[0])

    def predict_features(self, features: pd.DataFrame) -> Array:
        with outlasting_threads():
            if self.learner.gives_probabilities and not isinstance(self.model, DummyRegressor):
                predictions = np.asarray(self.model.predict_proba(features), dtype=float).T
                predictions = predictions[1] if len(predictions) == 2 else predictions
            else:
                predictions = np.asarray(self.model.predict(features), dtype=float).ravel()
        if not np.isfinite(predictions).all():
            raise ValueError(f"{self.learner.label} predicted NaN or infinite values. Check its settings.")
        return predictions


@dataclass(frozen=True)
class Learner:
    """``argument`` is the name under which the user passed it."""

    estimator: Any
    argument: str
    _tried: set[str] = field(default_factory=set, init=False, repr=False, compare=False)

    @property
    def label(self) -> str:
        return f"{self.argument}={describe(self.estimator)}"

    @property
    def gives_probabilities(self) -> bool:
        return hasattr(self.estimator, "predict_proba") or inspection.kind_of(self.estimator) == "classifier"

    @cached_property
    def _view(self) -> inspection.View:
        return inspection.view_for(self.estimator)

    @cached_property
    def _has_booster(self) -> bool:
        return any(map(inspection.is_booster, inspection.walk(self.estimator)))

    def features(self, covariates: Covariates, view: inspection.View) -> tuple[pd.DataFrame, dict[str, str]]:
        return features_for(self.estimator, covariates, view, self._has_booster)

    def check(self, covariates: Covariates, *, binary: bool, weighted: bool, needs_probabilities: bool = False) -> None:
        learner = self.estimator
        if not inspection.is_estimator(learner):
            hint = f"Pass an instance: {learner.__name__}()." if isinstance(learner, type) else ""
            raise TypeError(
                f"{self.argument} must be 'auto', a scikit-learn-compatible learner or a list of them, not "
                f"{learner!r}. {hint}"
            )
        copy = completed(copy_of(learner), self.label)
        lacks_proba = not hasattr(copy, "predict_proba")
        if (needs_probabilities and not self.gives_probabilities) or (self.gives_probabilities and lacks_proba):
            raise TypeError(
                f"{self.label} has no predict_proba, but probabilities are needed. Pass a classifier that "
                "has it, or wrap this one in CalibratedClassifierCV."
            )
        if self.gives_probabilities and not binary:
            raise ValueError(
                f"{self.label} is a classifier, but what it must predict is not coded 0 and 1. Pass a "
                "regressor; or, for an uncensored outcome with two levels, name the event with event_level=..."
            )
        if (incomplete := covariates.incomplete()) and not inspection.accepts_missing(learner):
            raise missing_covariates(incomplete, self.label)
        if weighted:
            check_takes_weights(copy, self.label)
        warn_of_rebalancing(learner, self.label)

    def fit(
        self,
        covariates: Covariates,
        target: Array,
        weights: Array,
        seed: int,
        threads: int | None = None,
        params: Any = None,
    ) -> FittedLearner:
        view = self._view
        if weights.min() < weights.max() and repr(params) not in self._tried:
            # Not in check(), which must be able to refuse any input before something is fitted.
            some = covariates.take(np.linspace(0, len(target) - 1, TRIAL_ROWS).astype(int))
            check_uses_weights(*self._prepared(view, some, seed, threads, params), target, self.label)
            self._tried.add(repr(params))
        try:
            return self._fit(view, covariates, target, weights, seed, threads, params)
        except Exception as error:
            for complaint, other in _SECOND_VIEWS.items():
                if view not in (other, "encoded") and covariates.has_categories and complaint in str(error):
                    return self._fit(other, covariates, target, weights, seed, threads, params)
            if (incomplete := covariates.incomplete()) and "NaN" in str(error):
                raise missing_covariates(incomplete, self.label) from error
            error.add_note(f"Raised while fitting {self.label} on {len(target)} sampled rows.")
            raise

    def _prepared(self, view: inspection.View, covariates: Covariates, *settings: Any) -> tuple[Any, pd.DataFrame]:
        model = seeded_clone(self.estimator, *settings)
        features, renamed = self.features(covariates, view)
        rename_in_settings(model, renamed)
        return model, features

    def _fit(
        self, view: inspection.View, covariates: Covariates, target: Array, weights: Array, *settings: Any
    ) -> FittedLearner:
        model, features = self._prepared(view, covariates, *settings)
        last = model.steps[-1][1] if hasattr(model, "steps") else model
        if hasattr(last, "_prepares_covariates"):
            last._clusters = covariates.clusters
        if self.gives_probabilities:
            target = target.astype(int)
            if target.min() == target.max():
                model = DummyRegressor()
        with outlasting_threads():
            return FittedLearner(self, fit_weighted(model, features, target, weights, self.label), view)


def missing_covariates(names: list[str], label: str) -> ValueError:
    return ValueError(
        f"Covariate {listing(names)} has missing values (NaN) on sampled rows, which {label} cannot take. {REMEDY}"
    )
