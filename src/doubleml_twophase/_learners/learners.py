"""A user's learner: checked up front, then cloned, seeded and fitted with weights."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.dummy import DummyRegressor

from .._common import Array, listing
from .._sample.covariates import Covariates
from .._warnings import LearnerWarning, warn
from . import inspection
from .weighting import check_takes_weights, fit_weighted

_REFUSED_BY_BOOSTERS = re.compile(r'[\[\]<>{}":,\s]')


def seeded_clone(learner: Any, seed: int, threads: int | None = None, params: Any = None) -> Any:
    """A clone in which nothing draws from the global generator, or starts more threads than it may."""
    copy = clone(learner)
    if params:
        copy.set_params(**params)
    for offset, part in enumerate(inspection.walk(copy)):
        settings = part.get_params(deep=False)
        own_seed = (seed + offset) % (2**31 - 1)
        if settings.get("random_state", 0) is None and settings.get("seed") is None:
            part.set_params(random_state=own_seed)
        splitter = settings.get("cv")
        if getattr(splitter, "random_state", 0) is None and getattr(splitter, "shuffle", True):
            splitter.random_state = own_seed
        if inspection.is_booster(part):
            # Both libraries read n_jobs=None as every core, whatever joblib tells its workers.
            if threads is not None and (settings.get("n_jobs") or -1) < 0:
                part.set_params(n_jobs=threads)
            if "num_leaves" in settings and not {"verbose", "verbosity"} & set(settings):
                part.set_params(verbose=-1)
    return copy


def features_for(learner: Any, covariates: Covariates, view: inspection.View) -> pd.DataFrame:
    if view == "given":
        return covariates.as_given()
    frame = (
        covariates.as_categorical() if view == "categorical" and covariates.has_categories else covariates.as_encoded()
    )
    names = list(frame.columns)
    if any(inspection.is_booster(part) for part in inspection.walk(learner)):
        names = [_REFUSED_BY_BOOSTERS.sub("_", name) for name in names]
    frame.columns = names if len(set(names)) == len(names) else [f"{name}_{j}" for j, name in enumerate(names)]
    return frame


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
        return self.predict_features(features_for(self.learner.estimator, covariates, self.view))

    def predict_features(self, features: pd.DataFrame) -> Array:
        if self.learner.gives_probabilities and not isinstance(self.model, DummyRegressor):
            predictions = np.asarray(self.model.predict_proba(features), dtype=float)[:, 1]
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

    @property
    def label(self) -> str:
        return f"{self.argument}={describe(self.estimator)}"

    @property
    def gives_probabilities(self) -> bool:
        return hasattr(self.estimator, "predict_proba") or inspection.kind_of(self.estimator) == "classifier"

    def check(self, covariates: Covariates, *, binary: bool, weighted: bool, needs_probabilities: bool = False) -> None:
        learner = self.estimator
        if not inspection.is_estimator(learner):
            hint = f"Pass an instance: {learner.__name__}()." if isinstance(learner, type) else ""
            raise TypeError(
                f"{self.argument} must be 'auto', a scikit-learn-compatible learner or a list of them, not "
                f"{learner!r}. {hint}"
            )
        lacks_proba = not hasattr(learner, "predict_proba") and not hasattr(learner, "final_estimator")
        if (needs_probabilities and not self.gives_probabilities) or (self.gives_probabilities and lacks_proba):
            raise TypeError(
                f"{self.label} has no predict_proba, but probabilities are needed. Pass a classifier that "
                "has it, or wrap this one in CalibratedClassifierCV."
            )
        if self.gives_probabilities and not binary:
            raise ValueError(
                f"{self.label} is a classifier, but the outcome it must predict is not coded 0 and 1. Pass a "
                "regressor; or, for an outcome with two levels, name the event with event_level=..."
            )
        if (incomplete := covariates.incomplete()) and not inspection.accepts_missing(learner):
            raise missing_covariates(incomplete, self.label)
        if weighted:
            check_takes_weights(clone(learner), self.label)
        if setting := inspection.rebalancing(learner):
            warn(
                f"{self.label} rebalances the classes ({setting}), which distorts its probabilities and so "
                "biases the estimate. Remove that setting: the sampling weights are all that is needed.",
                LearnerWarning,
            )

    def fit(
        self,
        covariates: Covariates,
        target: Array,
        weights: Array,
        seed: int,
        threads: int | None = None,
        params: Any = None,
    ) -> FittedLearner:
        view = inspection.view_for(self.estimator)
        try:
            return self._fit(view, covariates, target, weights, seeded_clone(self.estimator, seed, threads, params))
        except Exception as error:
            if view == "given" and covariates.has_categories and "could not convert string" in str(error):
                # It picks columns by name but passes some text through, so it gets indicators after all.
                return self._fit(
                    "encoded", covariates, target, weights, seeded_clone(self.estimator, seed, threads, params)
                )
            if (incomplete := covariates.incomplete()) and "NaN" in str(error):
                raise missing_covariates(incomplete, self.label) from error
            error.add_note(f"Raised while fitting {self.label} on {len(target)} sampled rows.")
            raise

    def _fit(
        self, view: inspection.View, covariates: Covariates, target: Array, weights: Array, model: Any
    ) -> FittedLearner:
        if self.gives_probabilities:
            target = target.astype(int)
            if target.min() == target.max():
                model = DummyRegressor()
        features = features_for(self.estimator, covariates, view)
        return FittedLearner(self, fit_weighted(model, features, target, weights, self.label), view)


def missing_covariates(names: list[str], label: str) -> ValueError:
    return ValueError(
        f"Covariate {listing(names)} has missing values (NaN) on sampled rows, which {label} cannot take. Impute "
        "them, put a SimpleImputer in a pipeline, or use a learner that accepts them, such as LightGBM."
    )
