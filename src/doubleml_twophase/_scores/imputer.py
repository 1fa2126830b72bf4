"""The regressions on phase 1 that impute each unit's indexes, fold by fold."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._columns.covariates import Covariates
from .._common import Array
from .._crossfit.stack import Stack
from .._learners.learners import Learner
from .._models.out_of_fold import OutOfFold, Phase1Regressions, Predictor
from .._models.phase1 import with_treatment
from .._sample.folds import Folds, inner_folds
from .._sample.regression import Kind, Regression
from .._sample.sample import TwoPhaseSample
from .._targets.units import Units
from .imputation import Layout

# From the phase-1 columns and the arms of some units to their predictions, as (n_responses, n_units).
Regressed = Callable[[Covariates, Array], Array]


@dataclass(frozen=True)
class Imputer:
    """Regresses the indexes on the ``known`` columns and the arm, with the user's regressor or the built-in model.

    ``units_by_fold`` are the sampled units with the predictions of each fold's nuisance models. ``stacks`` has those
    models by fold and nuisance, if phase 1 has all their covariates. They then predict for everyone themselves.
    """

    sample: TwoPhaseSample
    layout: Layout
    known: Covariates
    folds: Folds
    units_by_fold: Sequence[Units]
    stacks: Sequence[Mapping[str, Stack]]
    regressor: Learner | None
    seed: Callable[[int], int]

    def indexes(self) -> OutOfFold:
        """As (n_arms, n_indexes, ...), or (1, n_indexes, ...) for the unit's own arm if phase 1 knows that."""
        indexes = OutOfFold.of(self._predictor, self.folds, self.sample.rows)
        if self.regressor is not None:
            for fold, training in enumerate(self.folds.training):
                self._hold_out_training_units(indexes.by_fold[fold], fold, training)
        return indexes

    @cached_property
    def _parts(self) -> Array:
        """What each index belongs to, as a number: each nuisance in turn, then the outcome, then the exposure."""
        sizes = [*self.layout.nuisance_sizes, int(self.layout.has_outcome), int(self.layout.has_exposure)]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def _is_regressed(self) -> Array:
        """For each index, whether it needs a regression: all do but those of a nuisance with a stack."""
        stacked = self.stacks[0] if self.stacks else {}
        return ~np.isin(self._parts, [part for part, name in enumerate(self.layout.regressions) if name in stacked])

    @cached_property
    def _known_of_sampled(self) -> Covariates:
        """One object for every fold, so that the built-in model evaluates its terms on these units only once."""
        return self.known.take(self.sample.rows)

    def _responses(self, fold: int) -> Array:
        return np.asarray(self.layout.indexes(self.units_by_fold[fold])[self._is_regressed])

    @cached_property
    def _built_in(self) -> dict[int, Phase1Regressions]:
        """By part, since regressions that are fitted together share what they learn of each column's relevance.

        A part that is constant, or exact in a few columns, would shrink away the columns that the other parts need.
        """
        sample, parts = self.sample, self._parts[self._is_regressed]
        responses = np.mean([self._responses(fold) for fold in range(self.folds.count)], axis=0)
        arm = sample.discrete_arm
        part_of_outcome = len(self.layout.regressions)
        by_part = {}
        for part in np.unique(parts).tolist():
            kind: Kind = "binary" if part == part_of_outcome and sample.has_yes_no_outcome else "continuous"
            regressions = [Regression("", response, kind, arm, sample.n_arms) for response in responses[parts == part]]
            by_part[part] = Phase1Regressions(self._known_of_sampled, regressions, sample.weight, self.folds.is_given)
        return by_part

    def _regressed(self, fold: int, training: Array) -> Regressed:
        sample, responses = self.sample, self._responses(fold)
        if self.regressor is None:
            parts, models = self._parts[self._is_regressed], []
            for part, regressions in self._built_in.items():
                models += regressions.fitted(training, list(responses[parts == part]))
            return lambda known, arm: np.array([model.predict(known, arm) for model in models])
        columns = with_treatment(self.known.take(sample.rows[training]), sample.arm[training], sample.n_arms)
        weight, seed = sample.weight[training], self.seed(fold)
        fitted: list[Any] = [self.regressor.fit(columns, response[training], weight, seed) for response in responses]
        return lambda known, arm: np.array(
            [model.predict(with_treatment(known, arm, sample.n_arms)) for model in fitted]
        )

    def _for_each_arm(self, regressed: Regressed, rows: Array) -> Array:
        """(n_arms or 1, n_responses, n_rows)."""
        known = self._known_of_sampled if rows is self.sample.rows else self.known.take(rows)
        own_arm = self.sample.arm_of_everyone
        if own_arm is None:
            arms = [np.full(len(rows), arm) for arm in range(self.sample.n_arms)]
        else:
            arms = [own_arm[rows].astype(np.intp)]
        return np.array([regressed(known, arm).reshape(-1, len(rows)) for arm in arms])

    def _predictor(self, fold: int, training: Array) -> Predictor:
        regressed = self._regressed(fold, training)
        stacks = list(self.stacks[fold].values()) if self.stacks else []

        def predict(rows: Array) -> Array:
            from_regressions = self._for_each_arm(regressed, rows)
            indexes = np.empty((len(from_regressions), len(self._is_regressed), len(rows)))
            indexes[:, self._is_regressed] = from_regressions
            if stacks:
                assert self.sample.covariates_of_everyone is not None
                covariates = self.sample.covariates_of_everyone.take(rows)
                from_stacks = [stack.regression.to_indexes(stack(covariates)) for stack in stacks]
                indexes[:, ~self._is_regressed] = np.concatenate(from_stacks)
            return indexes

        return predict

    def _hold_out_training_units(self, indexes: Array, fold: int, training: Array) -> None:
        """Impute each half of a fold's training units from the other half, in place.

        These units tell how good the imputation is, and the user's regressor may have memorised them.
        """
        units, clusters = np.flatnonzero(training), self.sample.covariates.clusters
        rng = np.random.default_rng(self.seed(fold))
        halves = np.full(self.sample.m, -1)
        halves[units] = inner_folds(self.sample.arm[units], None if clusters is None else clusters[units], 2, rng)
        for half in (0, 1) if halves.max() == 1 else ():
            tested = np.flatnonzero(halves == half)
            imputed = self._for_each_arm(self._regressed(fold, halves == 1 - half), self.sample.rows[tested])
            indexes[np.ix_(np.arange(len(indexes)), np.flatnonzero(self._is_regressed), tested)] = imputed
