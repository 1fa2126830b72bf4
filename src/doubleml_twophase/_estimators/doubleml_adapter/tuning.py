"""Hyperparameter searches on the sampled rows, with weighted fits and weighted scores."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import optuna
from doubleml.utils._tune_optuna import DMLOptunaResult, _create_study, _get_optuna_settings
from sklearn.model_selection import GridSearchCV, KFold, PredefinedSplit, RandomizedSearchCV, StratifiedKFold

from ..._common import Array, Stream, generator
from ..._learners.learners import Learner
from ..._learners.rebalancing import warn_of_rebalancing
from ..._parallel import outlasting_threads
from ..._sample.folds import inner_folds
from ..._sample.regression import Regression
from ..._sample.sample import TwoPhaseSample

_OPTIMIZE_SETTINGS = ("n_trials", "timeout", "callbacks", "catch", "show_progress_bar", "gc_after_trial")


class Seen(NamedTuple):
    """Which sampled units one of DoubleML's nuisances is about, and what it should predict."""

    rows: Array
    target: Array
    binary: bool

    @classmethod
    def of(cls, regression: Regression, row: int) -> "Seen":
        target = 1.0 * (regression.values == row) if regression.kind == "arms" else regression.values
        return cls(regression.parts[0 if regression.arm is None else row], target, regression.binary)


@dataclass(frozen=True)
class Tuner:
    sample: TwoPhaseSample
    params_name: str
    seen: Seen
    learner: Learner
    scoring: Any
    seed: int

    @property
    def _scoring(self) -> Any:
        # Not accuracy, DoubleML's default in tune: it ignores how good the probabilities are.
        return self.scoring or ("neg_log_loss" if self.learner.gives_probabilities else "neg_root_mean_squared_error")

    def _rows(self, training: Array | bool = True) -> Array:
        return np.flatnonzero(self.seen.rows & training)

    def _splitter(self, given: Any, training: Array | bool = True) -> Any:
        """With clusters, as many folds as ``given`` has, each of whole clusters."""
        if (clusters := self.sample.covariates.clusters) is None:
            return given
        rows, rng = self._rows(training), generator(self.seed, Stream.TUNING)
        classes = self.seen.target[rows] * self.learner.gives_probabilities
        return PredefinedSplit(inner_folds(classes, clusters[rows], given.get_n_splits(), rng))

    def _fit(self, estimator: Any, training: Array | bool = True, params: Any = None) -> Any:
        sample = self.sample
        rows = self._rows(training)
        target = self.seen.target[rows]
        if target.min() == target.max():
            raise ValueError(f"{self.params_name} cannot be tuned: its target is constant on the sampled rows.")
        binary = self.seen.binary
        self.learner.check(sample.covariates, binary=binary, weighted=np.ptp(sample.weight) > 0)
        learner = Learner(estimator, self.learner.argument)
        model = learner.fit(sample.covariates.take(rows), target, sample.weight[rows], self.seed, params=params).model
        # The chosen settings go into the next fit, which checks the learner without them.
        if params is not None or hasattr(model, "best_estimator_"):
            warn_of_rebalancing(getattr(model, "best_estimator_", model), f"The tuned {self.learner.label}")
        return model

    def search(self, grid: Any, training: Array, n_folds: int, n_jobs: int | None, n_random: int | None) -> Any:
        """A fitted grid search, or a randomised one with ``n_random`` candidates."""
        splitter = (StratifiedKFold if self.learner.gives_probabilities else KFold)(n_folds, shuffle=True)
        options = {
            "scoring": self._scoring,
            "cv": self._splitter(splitter, training),
            "n_jobs": n_jobs,
            "error_score": "raise",
        }
        if n_random is None:
            return self._fit(GridSearchCV(self.learner.estimator, grid, **options), training)
        return self._fit(RandomizedSearchCV(self.learner.estimator, grid, n_iter=n_random, **options), training)

    def optimize(self, space: Any, cv: Any, all_settings: Any) -> Any:
        if not hasattr(cv, "split"):
            raise ValueError("Tuning splits the sampled rows of each arm, so cv must be a number or a splitter.")

        def objective(trial: Any) -> float:
            grid = {name: [value] for name, value in space(trial).items()}
            options = {"scoring": self._scoring, "cv": self._splitter(cv), "refit": False, "error_score": "raise"}
            search = GridSearchCV(self.learner.estimator, grid, **options)
            return float(self._fit(search).best_score_)

        settings = _get_optuna_settings(all_settings, self.params_name)
        if settings["verbosity"] is not None:
            optuna.logging.set_verbosity(settings["verbosity"])
        if settings["sampler"] is None and "sampler" not in settings["study_kwargs"]:
            settings["sampler"] = optuna.samplers.TPESampler(seed=self.seed)
        study = _create_study(settings, self.params_name)
        options = {name: settings[name] for name in _OPTIMIZE_SETTINGS} | {"n_jobs": settings["n_jobs_optuna"] or 1}
        with outlasting_threads():
            study.optimize(objective, **(options | settings["optimize_kwargs"]))
        params = space(optuna.trial.FixedTrial(study.best_params))
        return DMLOptunaResult(
            learner_name=self.learner.argument,
            params_name=self.params_name,
            best_estimator=self._fit(self.learner.estimator, params=params),
            best_params=params,
            best_score=study.best_value,
            scoring_method=self._scoring,
            study=study,
            tuned=True,
        )
