"""The functions of single columns from which the built-in model makes its terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import groupby

import numpy as np

from .._common import Array
from .linear_algebra import ROUNDING

KNOT_QUANTILES = np.linspace(0.005, 0.995, 12)  # Where a curve bends: enough for smooth shapes.
REACH = 2  # Lines and curves are flat from so many SDs beyond the outer knots, so that no wild value is extrapolated.
JUMP = 2  # Of a step or a yes/no column. An even split then has the variance 1, as a line has.
_LEAST_VARIANCE = 1e-10  # A curve with less variance, in a column of unit scale, is only rounding and is left out.


class Shape(IntEnum):
    LINE = 0
    CURVE = 1
    STEP = 2


@dataclass(frozen=True, eq=False)
class Factor:
    """Piecewise linear in one encoded column. ``owner`` numbers the covariate that the column belongs to.

    ``order`` is 1 for a line or a step, 2 for the smoothest curve, and so on. The tails are a curve of order 1.
    """

    column: int
    owner: int
    shape: Shape
    order: int
    knots: Array  # (n_knots,) Beyond the outer ones the factor is flat.
    values: Array  # (n_knots,) at the knots

    def __call__(self, x: Array) -> Array:
        """Its values (n_rows,), from all encoded columns (n_columns, n_rows)."""
        return np.asarray(np.interp(x[self.column], self.knots, self.values))

    def scaled(self, x: Array, scale: float) -> "Factor":
        """Centred on the rows of ``x``, and multiplied by ``scale``."""
        return replace(self, values=scale * (self.values - self(x).mean()))


def flat_step(line: Factor) -> Factor:
    """What stands for the step of a line's column while none is found."""
    return replace(line, shape=Shape.STEP, knots=np.zeros(1), values=np.zeros(1))


def evaluate(factors: Sequence[Factor], x: Array) -> Array:
    """A row of ones, then each factor's values, as (1 + n_factors, n_rows)."""
    result = np.ones((1 + len(factors), x.shape[1]))
    start = 1
    # A column's curves share their knots, so one matrix product gives them all. It writes straight into the result,
    # which saves time and memory for a whole cohort.
    for _, neighbours in groupby(factors, _column_and_knots):
        group = list(neighbours)
        first = group[0]
        rows = result[start : start + len(group)]
        start += len(group)
        if len(group) == 1:
            rows[0] = first(x)
        else:
            at_knots = np.array([factor.values for factor in group])
            slopes = np.diff(at_knots) / np.diff(first.knots)
            np.matmul(slopes, _pieces(x[first.column], first.knots), out=rows)
            rows += at_knots[:, :1]
    return result


def _column_and_knots(factor: Factor) -> tuple[int, bytes]:
    return factor.column, factor.knots.tobytes()


def _pieces(values: Array, knots: Array) -> Array:
    """How far each value reaches into each interval between the knots, as (n_knots - 1, n_values)."""
    pieces: Array = np.clip(values, knots[:-1, None], knots[1:, None])
    pieces -= knots[:-1, None]
    return pieces


def lines_and_curves(x: Array, owners: Array) -> list[Factor]:
    """The factors of every column of ``x`` (n_columns, n_rows) that varies, but for steps."""
    factors = []
    for column, owner in enumerate(owners.tolist()):
        values = np.sort(x[column])
        ends = values[[0, -1]]
        if np.ptp(ends) > ROUNDING * np.abs(ends).max():
            factors += _factors_of_column(column, owner, values, x)
    return factors


def _factors_of_column(column: int, owner: int, values: Array, x: Array) -> list[Factor]:
    """A line, orthonormal curves from the smoothest on, and one factor for both tails. ``values`` are sorted."""
    ends = values[[0, -1]]
    knot_positions = np.round(KNOT_QUANTILES * (len(values) - 1)).astype(np.intp)
    knots = np.unique(values[knot_positions])
    if len(knots) == 1:
        knots = ends
    if len(knots) == 2:
        # The line is scaled by its range, so that a rare level is not let off the penalty.
        spread = np.ptp(knots)
        factors = [Factor(column, owner, Shape.LINE, 1, knots, np.array([0.0, 1.0])).scaled(x, JUMP)]
    else:
        spread = np.clip(values, knots[0], knots[-1]).std()
        knots[[0, -1]] = np.clip(ends, knots[0] - REACH * spread, knots[-1] + REACH * spread)
        line, *curves = _orthonormal_spline_basis(values / spread, knots / spread)
        factors = [Factor(column, owner, Shape.LINE, 1, knots[[0, -1]], line[[0, -1]])]
        factors += [Factor(column, owner, Shape.CURVE, order, knots, curve) for order, curve in enumerate(curves, 2)]
    outer_knots = knots[[0, -1]]
    if (ends != outer_knots).any():
        factors.append(_tails(column, owner, ends, outer_knots, spread))
    return factors


def _tails(column: int, owner: int, ends: Array, outer_knots: Array, spread: float) -> Factor:
    """0 between the two outer knots, and linear from each to arcsinh((end - knot) / spread) at the column's end.

    So the distance counts by about its logarithm, and a far value does not escape the penalty.
    """
    low, high = np.arcsinh((ends - outer_knots) / spread)
    points = np.array([ends[0], outer_knots[0], outer_knots[1], ends[1]])
    heights = np.array([low, 0, 0, high])
    knots, distinct = np.unique(points, return_index=True)
    return Factor(column, owner, Shape.CURVE, 1, knots, heights[distinct])


def _hinges(values: Array, knots: Array) -> Array:
    """max(x, knot) for each knot but the last, at which x is cut: (n_knots - 1, n_values). The first is the line."""
    return np.asarray(np.maximum(np.minimum(values, knots[-1]), knots[:-1, None]))


def _orthonormal_spline_basis(values: Array, knots: Array) -> Array:
    """The standardised line, then the principal components of what it leaves of the other hinges, the largest first.

    Over the ``values`` (n_values,) each has the mean 0 and the variance 1, and they are uncorrelated. The result has
    their heights at the knots, as (1 + n_curves, n_knots).
    """
    hinges = _hinges(values, knots)
    mean = hinges.mean(axis=1, keepdims=True)
    hinges -= mean
    covariance = hinges @ hinges.T / len(values)
    line_variance = covariance[0, 0]
    slopes_on_line = covariance[1:, 0] / line_variance
    residual_covariance = covariance[1:, 1:] - np.outer(slopes_on_line, covariance[0, 1:])
    variances, directions = np.linalg.eigh(residual_covariance)
    kept = np.flatnonzero(variances > _LEAST_VARIANCE)[::-1]

    at_knots = _hinges(knots, knots) - mean
    beyond_the_line = at_knots[1:] - np.outer(slopes_on_line, at_knots[0])
    line = at_knots[0] / np.sqrt(line_variance)
    curves = (directions[:, kept] / np.sqrt(variances[kept])).T @ beyond_the_line
    return np.vstack([line, curves])
