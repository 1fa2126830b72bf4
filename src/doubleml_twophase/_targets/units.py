"""Fully measured units, with the predictions of a target's nuisances."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._common import COMPLEX_STEP, Array
from .._sample.groupings import WithinLevels
from .._sample.regression import OUTCOME, TREATMENT


@dataclass(frozen=True)
class Units:
    """Some units' outcome ``y`` and treatment ``a``, and each nuisance's predictions by name, as (n_rows, n_units).

    A nuisance has a row for each arm, or a single one. With ``within``, residuals are compared within the levels of
    some covariates.
    """

    y: Array
    a: Array
    predictions: Mapping[str, Array]
    within: WithinLevels | None = None
    uptake: Array | None = None  # The treatment, where ``a`` is an instrument.

    @property
    def pi(self) -> Array:
        """Each arm's chance given the covariates, or the mean of a continuous exposure."""
        return self.predictions[TREATMENT]

    @property
    def mu(self) -> Array:
        """The outcome's mean given the covariates and, if it has several rows, the arm."""
        return self.predictions[OUTCOME]

    @cached_property
    def in_arm(self) -> Array:
        """1{A = k} for each arm."""
        return np.asarray(self.a == np.arange(len(self.pi))[:, None])

    @cached_property
    def treatment_residual(self) -> Array:
        """1{A = k} - pi_k for each arm."""
        return np.asarray(self.in_arm - self.pi)

    @cached_property
    def inverse_propensity(self) -> Array:
        """1{A = k} / pi_k for each arm."""
        return np.asarray(self.in_arm / self.pi)

    @cached_property
    def weighted_residual(self) -> Array:
        """1{A = k} (Y - mu_k) / pi_k for each arm."""
        return np.asarray(self.inverse_propensity * (self.y - self.mu))

    @property
    def mu_observed(self) -> Array:
        """Each unit's predicted outcome in its own arm, as (n_units,)."""
        if len(self.mu) == 1:
            return np.asarray(self.mu[0])
        return np.asarray((self.in_arm * self.mu).sum(axis=0))

    def predicting(self, nuisance: str, predictions: Array) -> "Units":
        """The same units with other predictions of one nuisance."""
        return replace(self, predictions={**self.predictions, nuisance: predictions})

    def with_outcome(self, y: Array, mu: Array) -> "Units":
        """The same units with another outcome (n_units,) and its predictions (n_rows, n_units)."""
        return replace(self.predicting(OUTCOME, mu), y=y)

    def without_levels(self) -> "Units":
        """The same units without fixed effects, so that each unit's terms depend on that unit alone."""
        return replace(self, within=None)

    def take(self, rows: Array | slice) -> "Units":
        """Some of the units, without fixed effects."""
        predictions = {name: values[:, rows] for name, values in self.predictions.items()}
        uptake = None if self.uptake is None else self.uptake[rows]
        return Units(self.y[rows], self.a[rows], predictions, uptake=uptake)

    def unexplained(self, residuals: Array) -> Array:
        """What any fixed effects leave of the residuals (..., n_units), in the same shape."""
        return residuals if self.within is None else self.within(residuals)

    def are_chances(self, nuisance: str) -> bool:
        """Whether the rows of its predictions sum to 1."""
        return nuisance == TREATMENT and len(self.pi) > 1

    def slopes(self, function: "TermFunction", nuisance: str, keeps_sum: bool = False) -> Array:
        """The derivatives of each unit's terms with respect to its predictions, as (n_rows, n_terms, n_units).

        Each is the complex-step derivative Im f(p + i e d) / e, for the predictions p and a row's direction d.
        With ``keeps_sum``, the first row falls as another rises, and has no derivative of its own.
        Fixed effects are left out of f, and are taken off the derivatives.
        """
        predictions = self.predictions[nuisance]
        directions = np.eye(len(predictions))
        if keeps_sum:
            directions = directions[1:] - directions[0]
        slopes = []
        for direction in directions:
            step = 1j * COMPLEX_STEP * direction[:, None]
            moved = self.without_levels().predicting(nuisance, predictions + step)
            slopes.append(function(moved).imag / COMPLEX_STEP)
        return self.unexplained(np.array(slopes))


# From some units to their terms, as (n_terms, n_units).
TermFunction = Callable[[Units], Array]


def combined_terms(matrix: Array, function: TermFunction, units: Units) -> Array:
    """The linear combinations of the terms in the rows of ``matrix`` (n_new, n_terms), as (n_new, n_units)."""
    return np.asarray(matrix @ function(units))
