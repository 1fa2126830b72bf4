"""The fits of the user's learners, as jobs that any worker can run."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .._columns.covariates import Covariates
from .._common import Array, Stream, small_seed
from .._learners.learners import Learner
from .._parallel import Execution, run_jobs, threads_per_job
from .._sample.folds import Training
from .._sample.regression import Regression
from .library import Library

# A learner's parameters, by (nuisance, part), repetition and fold.
Params = Mapping[tuple[str, int], Sequence[Sequence[Any] | None]]


class Round(NamedTuple):
    """One nuisance's fits over one set of folds: those of cross-fitting or, with ``is_inner``, those of stacking."""

    repetition: int
    nuisance: str
    is_inner: bool = False


@dataclass(frozen=True)
class Members:
    """One round's learners: their predictions, and their models by fold, part and learner."""

    training: Training
    predictions: Array  # (n_folds, n_learners, n_rows, m)
    models: list[list[list[Any]]]


class _Place(NamedTuple):
    """Where a fit belongs among a round's `Members`."""

    round: Round
    fold: int
    part: int
    learner: int


@dataclass(frozen=True)
class _Job:
    """One fit of a user's learner. It holds sampled rows only, so nothing else of phase 1 travels to a worker."""

    covariates: Covariates
    regression: Regression
    weights: Array
    is_training: Array
    is_wanted: Array
    learner: Learner
    seed: int
    threads: int | None
    params: Any
    keep_model: bool

    def __call__(self) -> tuple[Array, Any]:
        """The predictions (n_rows, n_wanted) and the model."""
        rows = np.flatnonzero(self.is_training)
        wanted = self.covariates if self.is_wanted.all() else self.covariates.take(np.flatnonzero(self.is_wanted))
        target = self.regression.values[rows]
        model = self.learner.fit(
            self.covariates.take(rows), target, self.weights[rows], self.seed, self.threads, self.params
        )
        predictions = self.regression.as_rows(model.predict(wanted))
        return predictions, (model if self.keep_model else None)


@dataclass(frozen=True)
class MemberFitter:
    """Each fold's learners predict for its own units and, in cross-fitting, for the ``compared`` ones (a mask)."""

    covariates: Covariates
    regressions: Mapping[str, Regression]
    libraries: Mapping[str, Library]
    compared: Array
    seed: int
    execution: Execution
    params: Params

    def fit(self, rounds: Mapping[Round, Training]) -> dict[Round, Members]:
        """All jobs run as one batch, so that the workers stay busy."""
        members = {round_: self._unfitted(round_, training) for round_, training in rounds.items()}
        threads = threads_per_job(self.execution.n_jobs)
        jobs = {
            place: self._job(place, training, threads)
            for round_, training in rounds.items()
            for place in self._places(round_, training)
        }
        results = run_jobs(list(jobs.values()), self.execution, "Fitting learners") if jobs else []
        for (place, job), (predictions, model) in zip(jobs.items(), results, strict=True):
            of_round = members[place.round]
            rows = slice(place.part, place.part + len(predictions))
            of_round.predictions[place.fold, place.learner][rows, job.is_wanted] = predictions
            of_round.models[place.fold][place.part].append(model)
        return members

    def _unfitted(self, round_: Round, training: Training) -> Members:
        regression = self.regressions[round_.nuisance]
        n_learners = len(self.libraries[round_.nuisance].learners)
        predictions = np.zeros((training.count, n_learners, regression.n_rows, len(training.labels)))
        return Members(training, predictions, [[[] for _ in regression.parts] for _ in range(training.count)])

    def _places(self, round_: Round, training: Training) -> Iterator[_Place]:
        """An arm whose predictions are given needs no fit, unless the weights of a stack depend on it."""
        regression = self.regressions[round_.nuisance]
        library = self.libraries[round_.nuisance]
        to_fit = [part for part in range(len(regression.parts)) if library.is_stack or part not in regression.given]
        for fold, part, learner in product(range(training.count), to_fit, range(len(library.learners))):
            yield _Place(round_, fold, part, learner)

    def _job(self, place: _Place, training: Training, threads: int | None) -> _Job:
        (repetition, nuisance, is_inner), fold, part, learner = place
        regression = self.regressions[nuisance]
        is_tested = training.labels == fold
        # The treatment's model has the number 0, and each arm's model of a response one of the next.
        model_number = part + 1 if regression.is_outcome else part
        return _Job(
            self.covariates,
            regression,
            weights=training.weights[fold],
            is_training=training.rows[fold] & regression.parts[part],
            is_wanted=is_tested if is_inner else is_tested | self.compared,
            learner=self.libraries[nuisance].learners[learner],
            seed=small_seed(self.seed, Stream.LEARNERS, repetition, int(is_inner), fold, model_number, learner),
            threads=threads,
            params=self._params(place),
            keep_model=self.execution.keep_models and not is_inner,
        )

    def _params(self, place: _Place) -> Any:
        by_repetition = self.params.get((place.round.nuisance, place.part))
        by_fold = None if by_repetition is None else by_repetition[place.round.repetition]
        return by_fold[place.fold % len(by_fold)] if by_fold else None
