"""Two-stage least squares. A unit's score is x^ (y - x' coef), with x^ the fit of its terms x on instruments z."""

from dataclasses import dataclass

import numpy as np

from .._common import Array
from .._models.linear_algebra import information, solve
from .._sample.sample import TwoPhaseSample
from .basis import LEFT_OVER
from .glm import FAMILIES
from .solver import Family, Predictions, Rows, State

LINEAR = FAMILIES["gaussian"]


@dataclass(frozen=True)
class TwoStage(Family):
    """The rows' instruments include the terms that are their own."""

    link = LINEAR.link
    measure = LINEAR.measure

    def check(self, sample: TwoPhaseSample, rows: Rows) -> tuple[int, str]:
        return LINEAR.check(sample, rows)

    def at(self, rows: Rows, weight: Array, coef: Array) -> State:
        """The objective and the information are those of least squares on x^, whose gradient is the scores' sum."""
        z = rows.instruments
        assert z is not None
        first_stage = first_stage_coefficients(z, rows.x, weight)
        fitted = z @ first_stage
        second_stage = LINEAR.at(Rows(fitted, rows.y, None, rows.extras), weight, coef)

        variances, axes = np.linalg.eigh(information(rows.x - fitted, weight / weight.sum()))
        endogenous_axes = axes[:, variances > LEFT_OVER**2]
        return _TwoStageState(coef, second_stage.objective, second_stage.information, first_stage, endogenous_axes)


def first_stage_coefficients(z: Array, x: Array, weight: Array) -> Array:
    """(Z'WZ)^-1 Z'WX as (n_instruments, n_terms), from z (n_units, n_instruments) and x (n_units, n_terms)."""
    return solve(information(z, weight), z.T @ (weight[:, None] * x))


@dataclass(frozen=True)
class _TwoStageState(State):
    coef: Array
    objective: float
    information: Array
    first_stage: Array  # (n_instruments, n_terms)
    endogenous_axes: Array  # (n_terms, n_endogenous) the combinations of x that z does not fit exactly

    def expected(self, rows: Rows) -> Array:
        return np.asarray(rows.x @ self.coef + rows.offset)

    def residuals(self, rows: Rows) -> Array:
        return np.asarray(rows.y - self.expected(rows))

    def information_roots(self, rows: Rows) -> Array:
        """x^."""
        return np.asarray(rows.instruments @ self.first_stage)

    def scores(self, rows: Rows) -> Array:
        return np.asarray(self.information_roots(rows) * self.residuals(rows)[:, None])

    def raking_scores(self, rows: Rows, residuals: Array | None = None) -> Array:
        """z times the residual of each stage, so that the raked weights give the cohort's first stage too."""
        z = rows.instruments
        assert z is not None
        of_second_stage = self.residuals(rows) if residuals is None else residuals
        of_first_stage = (rows.x - self.information_roots(rows)) @ self.endogenous_axes
        return np.hstack([z * of_stage[:, None] for of_stage in (of_second_stage, *of_first_stage.T)])

    def predictions(self, rows: Rows, share: Array) -> Predictions:
        return LINEAR.at(rows, share, self.coef).predictions(rows, share)
