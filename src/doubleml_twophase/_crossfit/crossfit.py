"""The cross-fitting loop, for any list of regressions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from .._columns.covariates import Covariates
from .._common import Array, Stream, generator, small_seed
from .._learners.learners import Learner
from .._models.fitted import Fitted
from .._models.selection import QUICK, Budget
from .._parallel import Execution, run_jobs, threads_per_job
from .._sample.folds import Training
from .._sample.regression import Regression
from .held_out import HeldOut, hold_out, plain_predictions
from .library import Library
from .losses import stacking_weights

# A learner's parameters, by (regression, part), repetition and fold.
Params = Mapping[tuple[int, int], Sequence[Sequence[Any] | None]]


@dataclass(frozen=True)
class _Job:
    """One fit of a user's learner. It holds sampled rows only, so nothing else of phase 1 travels to a worker."""

    covariates: Covariates
    regression: Regression
    weights: Array
    training: Array
    wanted: Array
    learner: Learner
    seed: int
    threads: int | None
    params: Any
    keep_model: bool

    def __call__(self) -> tuple[Array, Any]:
        """The predictions (rows x wanted units) and the model."""
        rows = np.flatnonzero(self.training)
        wanted = self.covariates if self.wanted.all() else self.covariates.take(np.flatnonzero(self.wanted))
        seen = self.covariates.take(rows), self.regression.values[rows], self.weights[rows]
        fitted = self.learner.fit(*seen, self.seed, self.threads, self.params)
        return self.regression.as_rows(fitted.predict(wanted)), fitted if self.keep_model else None


@dataclass(frozen=True)
class _Members:
    """Of one regression: its learners' predictions (folds x learners x rows x m), and their models by fold and part."""

    training: Training
    predictions: Array
    models: list[list[list[Any]]]


@dataclass(frozen=True)
class CrossFitter:
    """``libraries`` has one for each regression. ``split`` draws folds for stacking where there is no cross-fitting.

    Each fold's learners predict for their test rows, and for the ``compared`` ones. Any other row keeps its held-out
    prediction in every fold.
    ``budget`` is for the built-in model.
    """

    covariates: Covariates
    regressions: Sequence[Regression]
    libraries: Sequence[Library]
    split: Callable[[np.random.Generator], Array]
    compared: Array
    seed: int
    execution: Execution
    params: Params = field(default_factory=dict)
    budget: Budget = QUICK

    def run(self, trainings: Sequence[Training]) -> list[list[Fitted]]:
        """By repetition and regression."""
        built_in = [self._built_in(trainings[0])]
        # Unless it must keep to the folds, the built-in model is the same in every repetition.
        built_in += [self._built_in(one) if one.whole is None else built_in[0] for one in trainings[1:]]
        slopes, regressions = self._without_the_exposure(built_in[0])
        members, fits = self._members(regressions, trainings), list[list[Fitted]]()
        for r, (training, models) in enumerate(zip(trainings, built_in, strict=True)):
            fits.append([])
            for j, regression in enumerate(self.regressions):
                if regression.is_given:
                    fits[r].append(Fitted.given(regression, r, training.count))
                    continue
                exposure = None if regression.exposure is None else training.held_out(fits[r][0].by_fold)[0]
                own = members[r, 0, j], members.get((r, 1, j), members[r, 0, j])
                held_out = models[j].refitted_on(training) if j in models else None
                fitted = self._stack(r, j, *own, held_out, exposure, slopes[j])
                if training.serves_enrichment:
                    exposures = None if exposure is None else fits[r][0].outside
                    fitted = replace(fitted, outside=self._outside(fitted, own[0], held_out, exposures))
                fits[r].append(fitted)
        return fits

    def _outside(self, fitted: Fitted, members: _Members, built_in: HeldOut | None, exposures: Array | None) -> Array:
        """The stack's predictions for all units by each fold's own models, as (n_folds, n_rows, m).

        ``exposures`` are the same of the treatment, for models that hold the exposure fixed.
        """
        by_fold = []
        for fold, predictions in enumerate(members.predictions):
            exposure = None if exposures is None else exposures[fold, 0]
            if exposure is not None:
                predictions = predictions + fitted.slope * exposure
            if built_in is not None:
                of_built_in = plain_predictions(built_in.of_fold(fold), self.covariates, exposure)
                predictions = np.concatenate([predictions, of_built_in[None]])
            by_fold.append(np.tensordot(list(fitted.shares.values()), predictions, 1))
        return np.array(by_fold)

    def _built_in(self, training: Training) -> dict[int, HeldOut]:
        """A treatment whose chances are given is not learnt, but one with a learner still shows what is relevant."""
        learnt = [j for j, one in enumerate(self.regressions) if not one.is_given]
        if not any(self.libraries[j].has_built_in for j in learnt):
            return {}
        found = hold_out(self.covariates, [self.regressions[j] for j in learnt], training, self.budget)
        return {j: own for j, own in zip(learnt, found, strict=True) if self.libraries[j].has_built_in}

    def _without_the_exposure(self, built_in: dict[int, HeldOut]) -> tuple[list[float], list[Regression]]:
        """Beside the built-in model, learners get a continuous outcome less that model's slope times the exposure.

        They would otherwise shrink the exposure's part of the outcome differently from the exposure itself.
        """
        slopes, regressions = [0.0] * len(self.regressions), list(self.regressions)
        for j, models in built_in.items():
            if (one := regressions[j]).exposure is not None and not one.binary:
                first, at = self.covariates.take(np.zeros(2, dtype=np.intp)), np.array([0, np.ptp(one.exposure)])
                slopes[j] = float(np.diff(models.of_fold(0).predict(first, at))[0] / at[1])
                regressions[j] = replace(one, values=one.values - slopes[j] * one.exposure)
        return slopes, regressions

    def _members(
        self, regressions: Sequence[Regression], trainings: Sequence[Training]
    ) -> dict[tuple[int, int, int], _Members]:
        """By repetition, level and regression. Level 0 is the cross-fitting, and 1 the folds of stacking."""
        needed = [j for j, regression in enumerate(regressions) if not regression.is_given]
        levels = {(r, 0, j): training for (r, training), j in product(enumerate(trainings), needed)}
        for r, training in enumerate(trainings):
            if training.count == 1 and (stacks := [j for j in needed if len(self.libraries[j].names) > 1]):
                labels = self.split(generator(self.seed, Stream.INNER_FOLDS, r))
                rows = (labels != np.arange(int(labels.max()) + 1)[:, None]) & training.rows
                inner = Training(labels, rows, training.weights[[0] * len(rows)], training.weight)
                levels |= {(r, 1, j): inner for j in stacks}
        found, plan, threads = {}, [], threads_per_job(self.execution.n_jobs)
        for (r, level, j), training in levels.items():
            regression, library, m = regressions[j], self.libraries[j], len(training.labels)
            shape = training.count, len(library.learners), regression.n_rows, m
            models: list[list[list[Any]]] = [[[] for _ in regression.parts] for _ in range(training.count)]
            found[r, level, j] = own = _Members(training, np.zeros(shape), models)
            parts = [one for one in enumerate(regression.parts) if library.is_stack or one[0] not in regression.given]
            for k, (part, rows), (i, learner) in product(range(training.count), parts, enumerate(library.learners)):
                wanted = (training.labels == k) | (self.compared & (level == 0))
                seed = small_seed(self.seed, Stream.LEARNERS, r, level, k, regression.is_outcome + part, i)
                by_fold = self.params[j, part][r] if (j, part) in self.params else None
                settings = threads, by_fold and by_fold[k % len(by_fold)], self.execution.keep_models and not level
                data = self.covariates, regression, training.weights[k], training.rows[k] & rows, wanted
                plan.append((own, k, part, i, _Job(*data, learner, seed, *settings)))
        results = run_jobs([entry[-1] for entry in plan], self.execution, "Fitting learners") if plan else []
        for (own, k, part, i, job), (block, model) in zip(plan, results, strict=True):
            own.predictions[k, i][part : part + len(block), job.wanted] = block
            own.models[k][part].append(model)
        return found

    def _stack(
        self,
        r: int,
        j: int,
        members: _Members,
        judged: _Members,
        built_in: HeldOut | None,
        exposure: Array | None,
        slope: float,
    ) -> Fitted:
        """Mix the members by their loss on held-out units."""
        regression, library, training, mix = self.regressions[j], self.libraries[j], members.training, np.ones(1)
        added = 0.0 if exposure is None else slope * exposure
        predictions, held_out = members.predictions + added, judged.training.held_out(judged.predictions) + added
        if built_in is not None:
            built_in = built_in.at(exposure)
            own = built_in.predictions()
            left_out = own if judged is members else built_in.changed(leaves_out=True).predictions()
            by_fold = np.broadcast_to(own, (training.count, *own.shape))
            if training.whole is None and self.compared.any():
                everyone = built_in.changed(test=np.arange(own.shape[1]), covariates=self.covariates, exposure=exposure)
                by_fold = np.array([part.predictions() for part in everyone])
            predictions = np.concatenate([predictions, by_fold[:, None]], axis=1)
            held_out = np.concatenate([held_out, left_out[None]])
        if len(held_out) > 1:
            mix = stacking_weights(*regression.observed(held_out), training.weight, regression.binary)
        by_fold = np.tensordot(mix, predictions, (0, 1))
        by_fold = np.where(self.compared, by_fold, training.held_out(by_fold))
        for row, values in regression.given.items():
            by_fold[:, row] = values[r]
        models = [
            [[*learners, *([] if built_in is None else [built_in.of_fold(k)])] for learners in parts]
            for k, parts in enumerate(members.models if self.execution.keep_models else [])
        ]
        # Given the treatment's model the estimate is linear in the outcomes, so only their noise has to be followed.
        is_followed = built_in is not None and regression.is_outcome and not regression.given
        linearised = built_in.changed(share=float(mix[-1]), refits=()) if built_in is not None and is_followed else ()
        return Fitted(by_fold, linearised, dict(zip(library.names, mix.tolist(), strict=True)), models, slope)
