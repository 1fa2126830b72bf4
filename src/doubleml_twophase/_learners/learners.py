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
_FALLBACK_VIEWS: dict[str, inspection.View] = {
    "could not convert string": "encoded",
    "not 'pandas._libs.interval.Interval'": "encoded",
    "setting an array element with a sequence": "encoded",
    "pandas dtypes must be": "categorical",
}
# A user who gives any setting of such a group has made that choice, and it is left alone.
_CATBOOST_PRINT_SETTINGS = {"verbose", "silent", "logging_level", "verbose_eval"}
_CATBOOST_FILE_SETTINGS = {"train_dir", "allow_writing_files"}
_LIGHTGBM_PRINT_SETTINGS = {"verbose", "verbosity"}
_SEED_LIMIT = 2**31 - 1  # Seeds stay below this, since some learners hold them in a signed 32-bit integer.


def seeded_clone(learner: Any, seed: int, threads: int | None = None, params: Any = None) -> Any:
    """A clone in which nothing draws from the global generator, or starts more threads than it may.

    ``params`` are set on the clone first. Each of its parts then gets a seed of its own, counting up from ``seed``.
    """
    copy = copy_of(learner)
    if params:
        copy.set_params(**map_estimators(params, copy_of))
    for position, (part, settings) in enumerate(inspection.walk_with_settings(copy)):
        _seed_part(part, settings, (seed + position) % _SEED_LIMIT)
        if inspection.is_catboost(part):
            _configure_catboost(part, settings, threads)
        if inspection.is_booster(part):
            _configure_booster(part, settings, threads)
    return copy


def _seed_part(part: Any, settings: dict[str, Any], seed: int) -> None:
    """Seed one part, and the splitter of its cross-validation, wherever the user has given no seed."""
    is_unseeded = "random_state" in settings and settings["random_state"] is None
    if is_unseeded and settings.get("seed") is None:
        part.set_params(random_state=seed)

    splitter: Any = settings.get("cv")
    has_unseeded_splitter = hasattr(splitter, "random_state") and splitter.random_state is None
    if has_unseeded_splitter and getattr(splitter, "shuffle", True):
        splitter.random_state = seed

    # Where scikit-learn has deprecated TargetEncoder's random_state, the seed must come with a splitter.
    needs_splitter = isinstance(part, TargetEncoder) and part.random_state == "deprecated"
    if needs_splitter and part.shuffle and isinstance(part.cv, int):
        part.set_params(cv=KFold(part.cv, shuffle=True, random_state=seed))


def _configure_catboost(part: Any, settings: dict[str, Any], threads: int | None) -> None:
    """Turn off CatBoost's defaults of printing every round, writing every log to one folder, and using every core."""
    changes: dict[str, Any] = {}
    if _CATBOOST_PRINT_SETTINGS.isdisjoint(settings):
        changes["verbose"] = False
    if _CATBOOST_FILE_SETTINGS.isdisjoint(settings):
        changes["allow_writing_files"] = False
    if threads is not None and settings.get("thread_count", -1) < 0:
        changes["thread_count"] = threads
    part.set_params(**changes)


def _configure_booster(part: Any, settings: dict[str, Any], threads: int | None) -> None:
    """Limit the threads of LightGBM or XGBoost and silence LightGBM, unless the user has chosen otherwise."""
    # Both libraries read n_jobs=None as every core, whatever joblib tells its workers.
    n_jobs = settings.get("n_jobs")
    if threads is not None and (not n_jobs or n_jobs < 0):
        part.set_params(n_jobs=threads)
    is_lightgbm = "num_leaves" in settings
    if is_lightgbm and _LIGHTGBM_PRINT_SETTINGS.isdisjoint(settings):
        part.set_params(verbose=-1)


def describe(learner: Any) -> str:
    """The learner's class and the one that it wraps, for a message: "Pipeline(LogisticRegression)"."""
    name = type(learner).__name__
    if hasattr(learner, "steps"):
        inner = _last_step(learner)
        is_wrapper = inspection.is_estimator(inner)
    else:
        inner = getattr(learner, "estimator", None)
        is_wrapper = inspection.is_estimator(inner) and "estimator" in learner.get_params(deep=False)
    return f"{name}({describe(inner)})" if is_wrapper else name


def _last_step(learner: Any) -> Any:
    """The last step of a pipeline. Any other learner is its own last step."""
    if not hasattr(learner, "steps"):
        return learner
    return learner.steps[-1][1]


@dataclass(frozen=True)
class FittedLearner:
    """``model`` is the fitted clone of ``learner``, and ``view`` the form in which it got the covariates."""

    learner: "Learner"
    model: Any
    view: inspection.View

    def predict(self, covariates: Covariates) -> Array:
        """Means or probabilities of class 1, (n_rows,). For more than two classes, (n_classes, n_rows)."""
        features, _ = self.learner.features(covariates, self.view)
        return self.predict_features(features)

    def predict_features(self, features: pd.DataFrame) -> Array:
        """As `predict`, from covariates that are in the model's view already."""
        with outlasting_threads():
            if self.learner.gives_probabilities and not isinstance(self.model, DummyRegressor):
                by_class = np.asarray(self.model.predict_proba(features), dtype=float).T
                predictions = by_class[1] if len(by_class) == 2 else by_class
            else:
                predictions = np.asarray(self.model.predict(features), dtype=float).ravel()
        if not np.isfinite(predictions).all():
            raise ValueError(f"{self.learner.label} predicted NaN or infinite values. Check its settings.")
        return predictions


@dataclass(frozen=True)
class Learner:
    """A user's ``estimator``, which is never changed, and the name of the ``argument`` in which it was passed."""

    estimator: Any
    argument: str
    # The sets of parameters, as text, with which it has passed the trial of weights.
    _passed_trial: set[str] = field(default_factory=set, init=False, repr=False, compare=False)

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
        """The data frame that the learner gets, and the new name of each column that had to be renamed."""
        return features_for(self.estimator, covariates, view, self._has_booster)

    def check(self, covariates: Covariates, *, binary: bool, weighted: bool, needs_probabilities: bool = False) -> None:
        """Refuse a learner that does not suit the target, the covariates or the weights, before it is fitted."""
        self._check_is_estimator()
        copy = completed(copy_of(self.estimator), self.label)
        self._check_suits_target(copy, binary, needs_probabilities)
        incomplete = covariates.incomplete()
        if incomplete and not inspection.accepts_missing(self.estimator):
            raise missing_covariates(incomplete, self.label)
        if weighted:
            check_takes_weights(copy, self.label)
        warn_of_rebalancing(self.estimator, self.label)

    def _check_is_estimator(self) -> None:
        if inspection.is_estimator(self.estimator):
            return
        hint = f"Pass an instance: {self.estimator.__name__}()." if isinstance(self.estimator, type) else ""
        raise TypeError(
            f"{self.argument} must be 'auto', a scikit-learn-compatible learner or a list of them, not "
            f"{self.estimator!r}. {hint}"
        )

    def _check_suits_target(self, copy: Any, binary: bool, needs_probabilities: bool) -> None:
        """A classifier needs predict_proba and a binary target. A regressor is refused if probabilities are needed."""
        is_classifier = self.gives_probabilities
        has_predict_proba = hasattr(copy, "predict_proba")
        if (needs_probabilities and not is_classifier) or (is_classifier and not has_predict_proba):
            raise TypeError(
                f"{self.label} has no predict_proba, but probabilities are needed. Pass a classifier that "
                "has it, or wrap this one in CalibratedClassifierCV."
            )
        if is_classifier and not binary:
            raise ValueError(
                f"{self.label} is a classifier, but what it must predict is not coded 0 and 1. Pass a "
                "regressor; or, for an uncensored outcome with two levels, name the event with event_level=..."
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
        """Fit a seeded clone, with ``params`` set on it. ``target`` and ``weights`` are (n_rows,).

        If the learner fails on the form of the categories, it is fitted once more in another view.
        """
        view = self._view
        if weights.min() < weights.max():
            # Not in check(), which must be able to refuse any input before something is fitted.
            self._run_trial_of_weights(covariates, target, seed, threads, params)
        try:
            return self._fit_in_view(view, covariates, target, weights, seed, threads, params)
        except Exception as error:
            fallback = _fallback_view(view, covariates, error)
            if fallback is not None:
                return self._fit_in_view(fallback, covariates, target, weights, seed, threads, params)
            incomplete = covariates.incomplete()
            if incomplete and "NaN" in str(error):
                raise missing_covariates(incomplete, self.label) from error
            error.add_note(f"Raised while fitting {self.label} on {len(target)} sampled rows.")
            raise

    def _run_trial_of_weights(
        self, covariates: Covariates, target: Array, seed: int, threads: int | None, params: Any
    ) -> None:
        """Refuse a learner that accepts weights and ignores them. Each set of ``params`` is tried once."""
        if repr(params) in self._passed_trial:
            return
        rows = np.linspace(0, len(target) - 1, TRIAL_ROWS).astype(int)
        model, features = self._clone_and_features(self._view, covariates.take(rows), seed, threads, params)
        check_uses_weights(model, features, target, self.label)
        self._passed_trial.add(repr(params))

    def _clone_and_features(
        self, view: inspection.View, covariates: Covariates, seed: int, threads: int | None, params: Any
    ) -> tuple[Any, pd.DataFrame]:
        """A seeded clone and its data frame, which agree on the names of the columns."""
        model = seeded_clone(self.estimator, seed, threads, params)
        features, renamed = self.features(covariates, view)
        rename_in_settings(model, renamed)
        return model, features

    def _fit_in_view(
        self,
        view: inspection.View,
        covariates: Covariates,
        target: Array,
        weights: Array,
        seed: int,
        threads: int | None,
        params: Any,
    ) -> FittedLearner:
        model, features = self._clone_and_features(view, covariates, seed, threads, params)
        last_step = _last_step(model)
        if inspection.is_super_learner(last_step):
            last_step._clusters = covariates.clusters
        if self.gives_probabilities:
            target = target.astype(int)
            if target.min() == target.max():
                # Many classifiers refuse a single class. The mean, 0 or 1, is then the probability.
                model = DummyRegressor()
        with outlasting_threads():
            fitted = fit_weighted(model, features, target, weights, self.label)
        return FittedLearner(self, fitted, view)


def _fallback_view(view: inspection.View, covariates: Covariates, error: Exception) -> inspection.View | None:
    """The view to try after a fit in ``view`` has raised ``error``. None if the categories are not its cause."""
    if view == "encoded" or not covariates.has_categories:
        return None
    for complaint, fallback in _FALLBACK_VIEWS.items():
        if fallback != view and complaint in str(error):
            return fallback
    return None


def missing_covariates(names: list[str], label: str) -> ValueError:
    """The error for a learner that cannot take the missing values of these covariates."""
    return ValueError(
        f"Covariate {listing(names)} has missing values (NaN) on sampled rows, which {label} cannot take. {REMEDY}"
    )
