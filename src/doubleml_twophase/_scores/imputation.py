"""What phase 1 says of each unit's score.

A unit's score depends on its costly covariates only through a few numbers, its nuisance predictions. Those are
imputed from phase 1, with a costly outcome or exposure, and the score is averaged over the imputation's errors and,
if that is costly too, over the arm. One imputation thus serves every estimand.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._common import Array
from .._models.out_of_fold import OutOfFold
from .._sample.folds import Folds
from .._sample.regression import OUTCOME, TREATMENT, Regression
from .._sample.sample import TwoPhaseSample
from .._targets.units import TermFunction, Units


class Layout(NamedTuple):
    """The numbers that are imputed for a unit, called its indexes.

    They are each nuisance's predictions, on a scale without bounds, and then the outcome itself and a continuous
    exposure, where those are imputed.
    """

    regressions: Mapping[str, Regression]
    has_outcome: bool
    has_exposure: bool

    @property
    def nuisance_sizes(self) -> list[int]:
        """How many indexes each nuisance has. The arms' chances sum to 1, so they need one fewer."""
        return [regression.n_rows - (regression.kind == "arms") for regression in self.regressions.values()]

    def indexes(self, units: Units) -> Array:
        """Of measured units, as (n_indexes, n_units)."""
        indexes = [regression.to_indexes(units.predictions[name]) for name, regression in self.regressions.items()]
        if self.has_outcome:
            indexes.append(units.y)
        if self.has_exposure:
            indexes.append(units.a)
        return np.vstack(indexes)

    def units(self, indexes: Array, arm: Array) -> Units:
        """The inverse of `indexes`. An outcome that is not imputed stands at its predicted mean."""
        *by_nuisance, variables = np.split(indexes, np.cumsum(self.nuisance_sizes))
        predictions = {
            name: regression.from_indexes(of_nuisance)
            for (name, regression), of_nuisance in zip(self.regressions.items(), by_nuisance, strict=True)
        }
        a = variables[-1] if self.has_exposure else arm
        without_outcome = Units(np.empty(0), a, predictions)
        return Units(variables[0] if self.has_outcome else without_outcome.mu_observed, a, predictions)


def error_points(errors: Array, weight: Array) -> Array:
    """2 d equally likely points with the mean 0 and the weighted second moments of ``errors`` (d, n_units).

    They are plus and minus sqrt(d) times the columns of a root of those moments, as (d, 2 d).
    """
    covariance = (errors * weight) @ errors.T / weight.sum()
    # A root of the correlation matrix, so that the outcome's unit does not rotate the points.
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    variances, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = scale[:, None] * directions * np.sqrt(len(errors) * np.maximum(variances, 0))
    return np.hstack([root, -root])


class _Given(NamedTuple):
    """What phase 1 says of some units. Each array has the units on its last axis, or a 1 there if they share a fold."""

    indexes: Array  # (n_arms or 1, n_indexes, n_units)
    chances: Array | None  # (n_arms, n_units), or None if the arm is known
    treatment: Array | None  # (n_units,)
    outcome: Array | None  # (n_units,)
    errors: Array  # (n_indexes, n_points, n_units)
    pi_range: Array  # (2, n_arms, n_units)


@dataclass(frozen=True)
class Imputation:
    """Every unit's indexes, and how far they may be off, from the models outside its fold.

    ``indexes`` are (n_arms, n_indexes, ...) with the arms' ``chances``, or (1, n_indexes, ...) if phase 1 knows the
    arm. ``treatment`` and ``outcome`` cover the cohort, where phase 1 has them. ``errors`` (n_indexes, n_points,
    n_folds) are each fold's `error_points`, and ``pi_range`` (2, n_arms, n_folds) the least and the greatest
    prediction of the treatment among its training units. ``scale`` multiplies all that is imputed of the outcome.
    With ``is_exact``, phase 1 has every covariate of the cross-fitted nuisances.
    """

    layout: Layout
    folds: Folds
    sampled_rows: Array
    indexes: OutOfFold
    chances: OutOfFold | None
    treatment: Array | None
    outcome: Array | None
    errors: Array
    pi_range: Array
    is_exact: bool
    scale: float = 1.0

    @classmethod
    def of(
        cls,
        sample: TwoPhaseSample,
        layout: Layout,
        folds: Folds,
        units_by_fold: Sequence[Units],
        indexes: OutOfFold,
        chances: OutOfFold | None,
        outcome: Array | None,
        is_exact: bool,
    ) -> "Imputation":
        """``units_by_fold`` are the sampled units with the predictions of each fold's nuisance models."""
        own_arm = np.zeros_like(sample.arm) if chances is None else sample.arm
        errors, pi_range = [], []
        for units, imputed, training in zip(units_by_fold, indexes.by_fold, folds.training, strict=True):
            missed = layout.indexes(units) - imputed[own_arm, :, np.arange(sample.m)].T
            errors.append(error_points(missed[:, training], sample.weight[training]))
            pi_range.append([units.pi[:, training].min(axis=1), units.pi[:, training].max(axis=1)])
        by_fold = np.stack(errors, axis=-1), np.stack(pi_range, axis=-1)
        return cls(layout, folds, sample.rows, indexes, chances, sample.treatment, outcome, *by_fold, is_exact)

    def take(self, rows: Array, sample: TwoPhaseSample) -> "Imputation":
        """For the ``sample`` that these phase-1 rows make."""
        sampled_units = np.searchsorted(self.sampled_rows, rows[sample.rows])
        return replace(
            self,
            folds=Folds.from_labels(self.folds.labels[rows], sample.rows, self.folds.count),
            sampled_rows=sample.rows,
            indexes=self.indexes.take(rows, sampled_units),
            chances=None if self.chances is None else self.chances.take(rows, sampled_units),
            treatment=sample.treatment,
            outcome=None if self.outcome is None else self.outcome[rows],
        )

    def expected(self, function: TermFunction, rows: Array | slice) -> Array:
        """E[f | S] for some phase-1 rows, each by the models of its own fold, as (n_terms, n_rows)."""
        chances = None if self.chances is None else self.chances.cohort[:, rows]
        given = self._given(self.indexes.cohort[..., rows], chances, rows, self.folds.labels[rows])
        return self._over_arms(function, given)

    def expected_in_fold(self, function: TermFunction, fold: int) -> Array:
        """E[f | S] for all sampled units by the models of one fold, as (n_terms, m)."""
        chances = None if self.chances is None else self.chances.by_fold[fold]
        given = self._given(self.indexes.by_fold[fold], chances, self.sampled_rows, np.array([fold]))
        return self._over_arms(function, given)

    @cached_property
    def _outcome_range(self) -> Array:
        """The least and the greatest among each fold's training units, as (2, n_folds)."""
        assert self.outcome is not None
        sampled = self.outcome[self.sampled_rows]
        return np.transpose([(sampled[training].min(), sampled[training].max()) for training in self.folds.training])

    def _given(self, indexes: Array, chances: Array | None, rows: Array | slice, folds: Array) -> _Given:
        treatment = None if self.treatment is None else self.treatment[rows]
        outcome = None if self.outcome is None else self.outcome[rows]
        if outcome is not None and self.layout.has_exposure:
            # The imputed exposure is flat beyond the outcomes that it was learnt from. Were the outcome to go on, the
            # two would make a large residual that no sampled unit shows.
            outcome = np.clip(outcome, *self._outcome_range.take(folds, axis=-1))
        errors, pi_range = self.errors.take(folds, axis=-1), self.pi_range.take(folds, axis=-1)
        return _Given(indexes, chances, treatment, outcome, errors, pi_range)

    def _over_arms(self, function: TermFunction, given: _Given) -> Array:
        """E[f | S] = sum_k P(A = k | S) E[f | S, A = k]."""
        n_units = given.indexes.shape[-1]
        if given.chances is None:
            treatment = np.zeros(n_units) if given.treatment is None else given.treatment
            return self._over_errors(function, given, given.indexes[0], treatment)
        total: Array | float = 0.0
        for arm, (chance, indexes) in enumerate(zip(given.chances, given.indexes, strict=True)):
            total = total + chance * self._over_errors(function, given, indexes, np.full(n_units, arm))
        return np.asarray(total)

    def _over_errors(self, function: TermFunction, given: _Given, indexes: Array, treatment: Array) -> Array:
        """E[f | S, A]: the mean of f over the error points around the indexes."""
        n_points = given.errors.shape[1]
        total: Array | float = 0.0
        for point in range(n_points):
            units = self.layout.units(indexes + given.errors[:, point], treatment)
            y = self.scale * units.y if given.outcome is None else given.outcome
            adjusted = {TREATMENT: np.clip(units.pi, *given.pi_range), OUTCOME: self.scale * units.mu}
            total = total + function(Units(y, units.a, {**units.predictions, **adjusted}))
        return np.asarray(total / n_points)
