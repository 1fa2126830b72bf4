"""Hyperparameter searches on the sampled rows, with weighted fits and weighted scores."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import optuna
from doubleml.utils._tune_optuna import DMLOptunaResult, _create_study, _get_optuna_settings
from sklearn.model_selection import GridSearchCV, KFold, PredefinedSplit, RandomizedSearchCV, StratifiedKFold

from ..._common import Array, Stream, generator
from ..._learners.learners import Learner
from ..._learners.rebalancing import warn_of_rebalancing
from ..._parallel import outlasting_threads
from ..._sample.folds import inner_folds
from ..._sample.sample import TwoPhaseSample
from .slots import Response

# Those of DoubleML's settings for Optuna that go to Study.optimize under the same name.
_OPTIMIZE_SETTINGS = ("n_trials", "timeout", "callbacks", "catch", "show_progress_bar", "gc_after_trial")


@dataclass(frozen=True)
class Tuner:
    """The searches for one nuisance. In its methods, ``rows`` are positions among the sampled units."""

    sample: TwoPhaseSample
    params_name: str
    response: Response
    learner: Learner
    scoring: Any
    seed: int

    @property
    def _scoring(self) -> Any:
        if self.scoring:
            return self.scoring
        # Not accuracy, DoubleML's default in tune: it ignores how good the probabilities are.
        return "neg_log_loss" if self.learner.gives_probabilities else "neg_root_mean_squared_error"

    def _splitter(self, cv: Any, rows: Array) -> Any:
        """``cv`` itself or, with clusters, as many folds of whole clusters. A classifier's are balanced by class."""
        clusters = self.sample.covariates.clusters
        if clusters is None:
            return cv
        target = self.response.target[rows]
        classes = target if self.learner.gives_probabilities else np.zeros_like(target)
        rng = generator(self.seed, Stream.TUNING)
        return PredefinedSplit(inner_folds(classes, clusters[rows], cv.get_n_splits(), rng))

    def _fit(self, estimator: Any, rows: Array, params: Any = None) -> Any:
        """A search, or the learner with ``params``, fitted to these rows with their sampling weights."""
        sample = self.sample
        target = self.response.target[rows]
        if target.min() == target.max():
            raise ValueError(f"{self.params_name} cannot be tuned: its target is constant on the sampled rows.")
        self.learner.check(sample.covariates, binary=self.response.binary, weighted=np.ptp(sample.weight) > 0)
        learner = Learner(estimator, self.learner.argument)
        model = learner.fit(sample.covariates.take(rows), target, sample.weight[rows], self.seed, params=params).model
        # The chosen settings go into the next fit, which checks the learner without them.
        if params is not None or hasattr(model, "best_estimator_"):
            warn_of_rebalancing(getattr(model, "best_estimator_", model), f"The tuned {self.learner.label}")
        return model

    def search(self, grid: Any, training: Array, n_folds: int, n_jobs: int | None, n_random: int | None) -> Any:
        """A fitted grid search, or a randomised one with ``n_random`` candidates. ``training`` (m,) marks its units."""
        rows = np.flatnonzero(self.response.applies & training)
        splitter_class = StratifiedKFold if self.learner.gives_probabilities else KFold
        cv = self._splitter(splitter_class(n_folds, shuffle=True), rows)
        options = {"scoring": self._scoring, "cv": cv, "n_jobs": n_jobs, "error_score": "raise"}
        if n_random is None:
            search = GridSearchCV(self.learner.estimator, grid, **options)
        else:
            search = RandomizedSearchCV(self.learner.estimator, grid, n_iter=n_random, **options)
        return self._fit(search, rows)

    def optimize(self, space: Any, cv: Any, optuna_settings: Any) -> Any:
        """Optuna's search, as DoubleML's result. ``space`` gives the learner's parameters for a trial."""
        if not hasattr(cv, "split"):
            raise ValueError("Tuning splits the sampled rows of each arm, so cv must be a number or a splitter.")
        rows = np.flatnonzero(self.response.applies)

        def objective(trial: Any) -> float:
            return self._cross_validated_score(space(trial), cv, rows)

        study = _run_study(objective, optuna_settings, self.params_name, self.seed)
        best_params = space(optuna.trial.FixedTrial(study.best_params))
        return DMLOptunaResult(
            learner_name=self.learner.argument,
            params_name=self.params_name,
            best_estimator=self._fit(self.learner.estimator, rows, best_params),
            best_params=best_params,
            best_score=study.best_value,
            scoring_method=self._scoring,
            study=study,
            tuned=True,
        )

    def _cross_validated_score(self, params: dict[str, Any], cv: Any, rows: Array) -> float:
        """The learner's weighted score with these parameters, from a search whose grid has that one point."""
        grid = {name: [value] for name, value in params.items()}
        splitter = self._splitter(cv, rows)
        search = GridSearchCV(
            self.learner.estimator, grid, scoring=self._scoring, cv=splitter, refit=False, error_score="raise"
        )
        return float(self._fit(search, rows).best_score_)


def _run_study(objective: Callable[[Any], float], optuna_settings: Any, params_name: str, seed: int) -> Any:
    """A finished study, under DoubleML's settings for this nuisance. Unless they name a sampler, it is seeded."""
    settings = _get_optuna_settings(optuna_settings, params_name)
    if settings["verbosity"] is not None:
        optuna.logging.set_verbosity(settings["verbosity"])
    if settings["sampler"] is None and "sampler" not in settings["study_kwargs"]:
        settings["sampler"] = optuna.samplers.TPESampler(seed=seed)
    study = _create_study(settings, params_name)

    options = {name: settings[name] for name in _OPTIMIZE_SETTINGS}
    options["n_jobs"] = settings["n_jobs_optuna"] or 1
    options |= settings["optimize_kwargs"]
    with outlasting_threads():
        study.optimize(objective, **options)
    return study
