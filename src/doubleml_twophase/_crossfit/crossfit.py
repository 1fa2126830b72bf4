"""The cross-fitting loop, for any list of regressions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from .._columns.covariates import Covariates
from .._common import Array, Stream, generator, small_seed
from .._learners.learners import Learner
from .._models.builtin import LinearisedFolds, fit_together
from .._models.fitted import Fitted
from .._parallel import Execution, run_jobs, threads_per_job
from .._sample.folds import Training
from .._sample.regression import Regression
from .library import Library
from .losses import stacking_weights

# A learner's parameters, by (regression, part), repetition and fold.
Params = Mapping[tuple[int, int], Sequence[Sequence[Any] | None]]


@dataclass(frozen=True)
class _Job:
    """One fit, of a user's learner to one regression or of the built-in models to several together.

    It holds sampled rows only, so nothing of the rest of phase 1 travels to a worker.
    """

    covariates: Covariates
    regressions: dict[int, Regression]
    weights: Array
    training: Array
    wanted: Array
    seed: int
    with_trees: Sequence[bool] = ()
    learner: Learner | None = None
    part: int = 0
    threads: int | None = None
    params: Any = None
    keep_model: bool = False

    def __call__(self) -> list[tuple[Array, Any]]:
        """For each regression, the predictions (names x rows x wanted units) and the model."""
        rows, wanted = np.flatnonzero(self.training), self.covariates.take(np.flatnonzero(self.wanted))
        covariates, own = self.covariates.take(rows), [one.take(rows) for one in self.regressions.values()]
        if self.learner is not None:
            fitted = self.learner.fit(
                covariates, own[0].values, self.weights[rows], self.seed, self.threads, self.params
            )
            return [(own[0].as_rows(fitted.predict(wanted))[None], fitted if self.keep_model else None)]
        models = fit_together(covariates, own, self.weights[rows], self.seed, self.with_trees)
        return [
            (one.in_every_arm(partial(model.predict, wanted), wanted.n_rows), model)
            for one, model in zip(own, models, strict=True)
        ]


@dataclass(frozen=True)
class CrossFitter:
    """``libraries`` has one for each regression. ``split`` draws folds for stacking where there is no cross-fitting.

    Without ``test_only``, each fold's models also predict for their own training rows, for stratum means and
    debiasing.
    """

    covariates: Covariates
    regressions: Sequence[Regression]
    libraries: Sequence[Library]
    split: Callable[[np.random.Generator], Array]
    test_only: bool
    seed: int
    execution: Execution
    params: Params = field(default_factory=dict)

    def run(self, trainings: Sequence[Training]) -> list[list[Fitted]]:
        """By repetition and regression."""
        needed = [j for j, regression in enumerate(self.regressions) if not regression.is_given]
        stacks, levels = [j for j in needed if self.libraries[j].is_stack], {}
        for r, training in enumerate(trainings):
            levels[r, 0] = training, self._plan(r, 0, training, needed)
            if training.count == 1 and stacks:
                labels = self.split(generator(self.seed, Stream.INNER_FOLDS, r))
                rows = labels != np.arange(int(labels.max()) + 1)[:, None]
                inner = Training(labels, rows, training.weights[[0] * len(rows)], training.weight)
                levels[r, 1] = inner, self._plan(r, 1, inner, stacks)
        jobs = [job for _, plan in levels.values() for _, job in plan]
        results = iter(run_jobs(jobs, self.execution, "Fitting learners"))
        found = {key: self._gather(training, plan, results) for key, (training, plan) in levels.items()}
        fits = []
        for r, training in enumerate(trainings):
            last = (r, 1) if (r, 1) in levels else (r, 0)
            held_out = [levels[last][0].held_out(predictions) for predictions, _ in found[last]]
            fits.append([self._stack(r, j, training, *own, held_out[j]) for j, own in enumerate(found[r, 0])])
        return fits

    def _plan(self, r: int, level: int, training: Training, needed: list[int]) -> list[tuple[int, _Job]]:
        """One (fold, job) for every fit. ``level`` is 0 for the cross-fitting, and 1 for the folds of stacking."""
        built_in = {j: member.with_trees for j in needed if (member := self.libraries[j].built_in) is not None}
        apart = any(regression.given for regression in self.regressions)
        plan, threads = [], threads_per_job(self.execution.n_jobs)
        for k in range(training.count):
            wanted = training.labels == k if level or self.test_only else np.ones(len(training.labels), dtype=bool)
            job = partial(_Job, self.covariates, weights=training.weights[k], wanted=wanted)
            seed = partial(small_seed, self.seed, Stream.LEARNERS, r, level, k)
            for j in needed:
                regression, library = self.regressions[j], self.libraries[j]
                for (part, rows), (i, learner) in product(enumerate(regression.parts), enumerate(library.learners)):
                    if library.is_stack or part not in regression.given:
                        by_fold = self.params[j, part][r] if (j, part) in self.params else None
                        own: dict[str, Any] = {
                            "training": training.rows[k] & rows,
                            "seed": seed(regression.is_outcome + part, i),
                        }
                        params, keep = by_fold and by_fold[k % len(by_fold)], self.execution.keep_models and not level
                        own |= {"part": part, "threads": threads, "params": params, "keep_model": keep}
                        plan.append((k, job({j: regression}, learner=learner, **own)))
            for group in [[j] for j in built_in] if apart or not built_in else [list(built_in)]:
                last = self.regressions[group[-1]]
                key = (1 + last.n_rows, 0) if last.is_outcome else (0, len(self.libraries[group[-1]].learners))
                one = job({j: self.regressions[j] for j in group}, training=training.rows[k], seed=seed(*key))
                plan.append((k, replace(one, with_trees=[built_in[j] for j in group])))
        return plan

    def _gather(
        self, training: Training, plan: list[tuple[int, _Job]], results: Iterator[list[tuple[Array, Any]]]
    ) -> list[tuple[Array, list[list[Any]]]]:
        """For each regression: predictions (folds x names x rows x m), and the members' models by fold and part."""
        found: list[tuple[Array, list[list[Any]]]] = [
            (
                np.zeros((training.count, len(library.names), one.n_rows, len(training.labels))),
                [[[] for _ in one.parts] for _ in range(training.count)],
            )
            for one, library in zip(self.regressions, self.libraries, strict=True)
        ]
        for k, job in plan:
            for j, (block, model) in zip(job.regressions, next(results), strict=True):
                predictions, members = found[j][0][k], found[j][1][k]
                first = len(members[job.part])
                predictions[first : first + len(block), job.part : job.part + block.shape[1], job.wanted] = block
                for own in members if job.learner is None else [members[job.part]]:
                    own.append(model)
        return found

    def _stack(
        self, r: int, j: int, training: Training, predictions: Array, models: list[list[Any]], held_out: Array
    ) -> Fitted:
        """Mix the members by their loss on held-out units."""
        regression, library, mix = self.regressions[j], self.libraries[j], np.ones(1)
        if regression.is_given:
            return Fitted.given(regression, r, training.count)
        if library.is_stack:
            mix = stacking_weights(*regression.observed(held_out), training.weight, regression.binary)
        by_fold = np.tensordot(mix, predictions, (0, 1))
        for row, values in regression.given.items():
            by_fold[:, row] = values[r]
        shares = dict(zip(library.names, mix.tolist(), strict=True))
        fitted = Fitted(by_fold, (), shares, models if self.execution.keep_models else [])
        if (count := len(library.learners)) and not (self.test_only or regression.given):
            memory = np.tensordot(mix[:count], predictions[:, :count] - held_out[:count], (0, 1))
            fitted = replace(fitted, unmemorised=by_fold - memory)
        if library.built_in is None or regression.given:
            return fitted
        built_in, share = [parts[0][-1] for parts in models], float(mix[len(library.learners) :].sum())
        linearised = LinearisedFolds(self.covariates, regression, training, built_in, share)
        straight = held_out[count].copy()
        return replace(fitted, linearised=linearised, straight=straight)
