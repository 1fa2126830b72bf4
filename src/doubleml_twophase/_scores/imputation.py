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

from .._common import TINY, Array
from .._models.out_of_fold import OutOfFold
from .._sample.folds import Folds
from .._sample.regression import OUTCOME, TREATMENT, Regression
from .._sample.sample import TwoPhaseSample
from .._targets.units import TermFunction, Units


class Layout(NamedTuple):
    """The numbers that are imputed for a unit, called its indexes.

    They are each nuisance's predictions, on a scale without bounds, and then the outcome itself, an instrument's
    uptake and a continuous exposure, where those are imputed.
    """

    regressions: Mapping[str, Regression]
    has_outcome: bool
    has_uptake: bool
    has_exposure: bool

    @property
    def nuisance_sizes(self) -> list[int]:
        """How many indexes each nuisance has. The arms' chances sum to 1, so they need one fewer."""
        return [
            regression.n_rows - 1 if regression.kind == "arms" else regression.n_rows
            for regression in self.regressions.values()
        ]

    def indexes(self, units: Units) -> Array:
        """The indexes of measured units, as (n_indexes, n_units)."""
        indexes = [regression.to_indexes(units.predictions[name]) for name, regression in self.regressions.items()]
        if self.has_outcome:
            indexes.append(units.y)
        if self.has_uptake:
            assert units.uptake is not None
            indexes.append(units.uptake)
        if self.has_exposure:
            indexes.append(units.a)
        return np.vstack(indexes)

    def units(self, indexes: Array, arm: Array) -> Units:
        """The inverse of `indexes`, from (n_indexes, n_units) and each unit's ``arm`` (n_units,).

        An outcome that is not imputed stands at its predicted mean.
        """
        *by_nuisance, variables = np.split(indexes, np.cumsum(self.nuisance_sizes))
        predictions = {
            name: regression.from_indexes(of_nuisance)
            for (name, regression), of_nuisance in zip(self.regressions.items(), by_nuisance, strict=True)
        }
        a = variables[-1] if self.has_exposure else arm
        uptake = variables[int(self.has_outcome)] if self.has_uptake else None
        without_outcome = Units(np.empty(0), a, predictions)
        y = variables[0] if self.has_outcome else without_outcome.mu_observed
        return Units(y, a, predictions, uptake=uptake)


def error_points(errors: Array, weight: Array) -> Array:
    """2 d equally likely points with the mean 0 and the weighted second moments of ``errors`` (d, n_units).

    They are plus and minus sqrt(d) times the columns of a root of those moments, as (d, 2 d). These are the sigma
    points of the unscented transform: the mean over them is exact for a quadratic function of the errors.
    """
    covariance = (errors * weight) @ errors.T / weight.sum()
    # A root of the correlation matrix, so that the outcome's unit does not rotate the points.
    sd = np.sqrt(np.maximum(np.diag(covariance), TINY))
    correlation = covariance / np.outer(sd, sd)
    variances, directions = np.linalg.eigh(correlation)
    points = sd[:, None] * directions * np.sqrt(len(errors) * np.maximum(variances, 0))
    return np.hstack([points, -points])


class _ImputedUnits(NamedTuple):
    """What phase 1 says of some units. Each array has the units on its last axis, or a 1 there if they share a fold."""

    indexes: Array  # (n_arms or 1, n_indexes, n_units)
    chances: Array | None  # (n_arms, n_units), or None if the arm is known
    treatment: Array | None  # (n_units,)
    outcome: Array | None  # (n_units,)
    uptake: Array | None  # (n_units,)
    errors: Array  # (n_indexes, n_points, n_units)
    pi_range: Array  # (2, n_arms, n_units)


@dataclass(frozen=True)
class Imputation:
    """Every unit's indexes, and how far they may be off, from the models outside its fold.

    If phase 1 knows the arm, ``indexes`` are for that arm alone and there are no ``chances``.
    """

    layout: Layout
    folds: Folds
    sampled_rows: Array  # (m,)
    indexes: OutOfFold  # (n_arms or 1, n_indexes, ...)
    chances: OutOfFold | None  # (n_arms, ...) P(A = k | S)
    treatment: Array | None  # (n,) if phase 1 has it
    outcome: Array | None  # (n,) if phase 1 has it
    uptake: Array | None  # (n,) if there is an instrument, and phase 1 has the treatment
    errors: Array  # (n_indexes, n_points, n_folds) each fold's `error_points`
    pi_range: Array  # (2, n_arms, n_folds) the least and the greatest pi among each fold's training units
    is_exact: bool  # whether phase 1 has every covariate of the cross-fitted nuisances
    scale: float = 1.0  # multiplies all that is imputed of the outcome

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
        # Where phase 1 knows the arm, the indexes have a single row of arms.
        observed_arm = np.zeros_like(sample.arm) if chances is None else sample.arm
        errors = []
        pi_range = []
        for units, imputed, training in zip(units_by_fold, indexes.by_fold, folds.training, strict=True):
            imputed_in_observed_arm = imputed[observed_arm, :, np.arange(sample.m)].T
            residuals = layout.indexes(units) - imputed_in_observed_arm
            errors.append(error_points(residuals[:, training], sample.weight[training]))
            training_pi = units.pi[:, training]
            pi_range.append([training_pi.min(axis=1), training_pi.max(axis=1)])
        return cls(
            layout=layout,
            folds=folds,
            sampled_rows=sample.rows,
            indexes=indexes,
            chances=chances,
            treatment=sample.treatment,
            outcome=outcome,
            uptake=None if sample.uptake is None else sample.uptake.of_everyone,
            errors=np.stack(errors, axis=-1),
            pi_range=np.stack(pi_range, axis=-1),
            is_exact=is_exact,
        )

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
            uptake=None if self.uptake is None else self.uptake[rows],
        )

    def expected(self, function: TermFunction, rows: Array | slice) -> Array:
        """E[f | S] for some phase-1 rows, each by the models of its own fold, as (n_terms, n_rows)."""
        chances = None if self.chances is None else self.chances.cohort[:, rows]
        imputed = self._imputed_units(self.indexes.cohort[..., rows], chances, rows, self.folds.labels[rows])
        return self._mean_over_arms(function, imputed)

    def expected_in_fold(self, function: TermFunction, fold: int) -> Array:
        """E[f | S] for all sampled units by the models of one fold, as (n_terms, m)."""
        chances = None if self.chances is None else self.chances.by_fold[fold]
        imputed = self._imputed_units(self.indexes.by_fold[fold], chances, self.sampled_rows, np.array([fold]))
        return self._mean_over_arms(function, imputed)

    @cached_property
    def _outcome_range(self) -> Array:
        return self._training_range(self.outcome)

    @cached_property
    def _uptake_range(self) -> Array:
        return self._training_range(self.uptake)

    def _training_range(self, of_everyone: Array | None) -> Array:
        """The least and the greatest of these values (n,) among each fold's training units, as (2, n_folds)."""
        assert of_everyone is not None
        values = of_everyone[self.sampled_rows]
        return np.transpose([(values[training].min(), values[training].max()) for training in self.folds.training])

    def _imputed_units(self, indexes: Array, chances: Array | None, rows: Array | slice, folds: Array) -> _ImputedUnits:
        """Some phase-1 rows with their indexes and chances. ``folds`` has each row's fold, or a single one for all."""
        treatment = None if self.treatment is None else self.treatment[rows]
        outcome = None if self.outcome is None else self.outcome[rows]
        uptake = None if self.uptake is None else self.uptake[rows]
        if self.layout.has_exposure:
            # The imputed exposure is flat beyond the responses that it was learnt from. Were a response to go on, the
            # two would make a large residual that no sampled unit shows.
            if outcome is not None:
                outcome = np.clip(outcome, *self._outcome_range.take(folds, axis=-1))
            if uptake is not None:
                uptake = np.clip(uptake, *self._uptake_range.take(folds, axis=-1))
        errors = self.errors.take(folds, axis=-1)
        pi_range = self.pi_range.take(folds, axis=-1)
        return _ImputedUnits(indexes, chances, treatment, outcome, uptake, errors, pi_range)

    def _mean_over_arms(self, function: TermFunction, imputed: _ImputedUnits) -> Array:
        """E[f | S] = sum_k P(A = k | S) E[f | S, A = k], as (n_terms, n_units)."""
        n_units = imputed.indexes.shape[-1]
        if imputed.chances is None:
            # A costly exposure is among the indexes, and `Layout.units` puts it in the place of these zeros.
            treatment = np.zeros(n_units) if imputed.treatment is None else imputed.treatment
            return self._mean_over_errors(function, imputed, imputed.indexes[0], treatment)
        total: Array | float = 0.0
        for arm, (chance, indexes) in enumerate(zip(imputed.chances, imputed.indexes, strict=True)):
            total = total + chance * self._mean_over_errors(function, imputed, indexes, np.full(n_units, arm))
        return np.asarray(total)

    def _mean_over_errors(
        self, function: TermFunction, imputed: _ImputedUnits, indexes: Array, treatment: Array
    ) -> Array:
        """E[f | S, A] as (n_terms, n_units): the mean of f over the error points around the indexes.

        ``indexes`` is (n_indexes, n_units), and ``treatment`` is (n_units,). pi is held within the training units'
        range, so that no imputed unit has a more extreme weight than a measured one.
        """
        n_points = imputed.errors.shape[1]
        lowest_pi, highest_pi = imputed.pi_range
        total: Array | float = 0.0
        for point in range(n_points):
            units = self.layout.units(indexes + imputed.errors[:, point], treatment)
            y = self.scale * units.y if imputed.outcome is None else imputed.outcome
            pi = np.clip(units.pi, lowest_pi, highest_pi)
            mu = self.scale * units.mu
            uptake = units.uptake if imputed.uptake is None else imputed.uptake
            predictions = {**units.predictions, TREATMENT: pi, OUTCOME: mu}
            total = total + function(Units(y, units.a, predictions, uptake=uptake))
        return np.asarray(total / n_points)
