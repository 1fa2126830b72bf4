"""The functions of single columns from which the built-in model makes its terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import groupby

import numpy as np
from scipy.special import softmax

from .._columns.covariates import Covariates
from .._columns.wild import count_wild
from .._common import Array
from .levels import Pooling

KNOT_QUANTILES = np.linspace(0.005, 0.995, 12)  # Where a curve bends: enough for smooth shapes.
REACH = 2  # Lines and curves are flat from so many SDs beyond the outer knots, so that no wild value is extrapolated.
JUMP = 2  # Of a step or a yes/no column. An even split then has the variance 1, as a line has.
CUT_QUANTILES = np.arange(2, 99) / 100  # Where a step may stand.
LEAST_STEP_GAIN = 2 * np.log(100)  # The best of 100 useless places gains about this much chi-square.
_ROUNDING = 1e-12  # A column whose range is a smaller share of its size is constant.
_LEAST_VARIANCE = 1e-10  # Of a curve that is more than rounding.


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
    knots: Array
    values: Array

    def __call__(self, x: Array) -> Array:
        return np.asarray(np.interp(x[self.column], self.knots, self.values))

    def scaled(self, x: Array, scale: float) -> "Factor":
        """Centred on these rows."""
        return replace(self, values=scale * (self.values - self(x).mean()))


def flat_step(line: Factor) -> Factor:
    """What stands for the step of a line's column while none is found."""
    return replace(line, shape=Shape.STEP, knots=np.zeros(1), values=np.zeros(1))


def evaluate(factors: Sequence[Factor], x: Array) -> Array:
    """A row of ones, then each factor's values, as (1 + n_factors, n_rows)."""
    result = np.ones((1 + len(factors), x.shape[1]))
    start = 1
    # A column's curves share their knots, so one product gives them all.
    for _, group in groupby(factors, lambda factor: (factor.column, factor.knots.tobytes())):
        first, *others = group
        rows = result[start : start + 1 + len(others)]
        start += len(rows)
        if others:
            at_knots = np.array([factor.values for factor in (first, *others)])
            slopes = np.diff(at_knots) / np.diff(first.knots)
            np.matmul(slopes, _pieces(x[first.column], first.knots), out=rows)
            rows += at_knots[:, :1]
        else:
            rows[0] = first(x)
    return result


def _pieces(values: Array, knots: Array) -> Array:
    """How far each value reaches into each interval between the knots, as intervals x values."""
    pieces: Array = np.clip(values, knots[:-1, None], knots[1:, None])
    pieces -= knots[:-1, None]
    return pieces


def usual_range(values: Array) -> tuple[float, float]:
    """Of a column, without any wild values that would set its line's whole scale. A limit lies in their gap.

    Fewer than lie beyond the outer knot do no harm, and enough for knots of their own are left as they are.
    """
    values = np.sort(values[~np.isnan(values)])
    if len(values) < 2:
        return -np.inf, np.inf
    fewest, most = KNOT_QUANTILES[:2] * len(values)
    below, above = count_wild(values)
    low = values[below - 1 : below + 1].mean() if fewest < below < most else -np.inf
    high = values[-above - 1 :][:2].mean() if fewest < above < most else np.inf
    return float(low), float(high)


def _without_wild(matrix: Array, ranges: Array) -> Array:
    """NaN wherever a value of ``matrix`` (n_rows, n_columns) lies outside its column's range (n_columns, 2)."""
    return np.where((matrix < ranges[:, 0]) | (matrix > ranges[:, 1]), np.nan, matrix)


@dataclass(frozen=True)
class Encoder:
    """From covariates to (n_columns, n_rows): an indicator for each level, then a flag for each covariate with gaps.

    Missing and wild values are both gaps, and are filled by the mean.
    """

    pooling: Pooling
    ranges: Array  # (n_filled, 2) see `usual_range`
    means: Array  # (n_filled,)
    flagged: Array  # the columns whose gaps get a flag
    owners: Array  # (n_columns,) the covariate of each column. Each flag counts as one of its own.

    @classmethod
    def of(cls, covariates: Covariates) -> "Encoder":
        pooling = Pooling.of(covariates)
        first_row = pooling(covariates.take(slice(1)))
        widths = [first_row.select([name]).encode(drop_first=False)[0].shape[1] for name in first_row.names]
        owners = np.repeat(np.arange(len(widths)), widths)
        matrix = pooling.matrix(covariates)
        ranges = np.reshape([usual_range(column) for column in matrix.T], (-1, 2))
        matrix = _without_wild(matrix, ranges)
        missing = np.isnan(matrix)
        means = np.where(missing, 0, matrix).sum(axis=0) / np.maximum((~missing).sum(axis=0), 1)
        is_first_of_covariate = np.diff(owners, prepend=-1) > 0
        flagged = np.flatnonzero(missing.any(axis=0) & is_first_of_covariate)
        return cls(pooling, ranges, means, flagged, np.append(owners, len(widths) + np.arange(len(flagged))))

    def __call__(self, covariates: Covariates) -> Array:
        x = _without_wild(self.pooling.matrix(covariates), self.ranges).T
        missing = np.isnan(x)
        return np.vstack([np.where(missing, self.means[:, None], x), missing[self.flagged]])

    def of_some(self, covariates: Covariates, all_names: Sequence[str]) -> tuple[Array, Array]:
        """From some of the covariates, in their order: the columns, which are 0 for the others; and which are known."""
        is_known = np.isin(self.owners, [all_names.index(name) for name in covariates.names])
        columns = np.flatnonzero(is_known)
        pooling = Pooling({name: kept for name, kept in self.pooling.common.items() if name in covariates.columns})
        known = _without_wild(pooling.matrix(covariates), self.ranges[columns]).T
        x = np.zeros((len(self.owners), covariates.n_rows))
        x[columns] = np.where(np.isnan(known), self.means[columns, None], known)
        return x, is_known


def lines_and_curves(x: Array, owners: Array) -> list[Factor]:
    """The factors of every column of ``x`` (n_columns, n_rows) that varies, but for steps."""
    factors = []
    for column, owner in enumerate(owners.tolist()):
        values = np.sort(x[column])
        if values[-1] - values[0] > _ROUNDING * np.abs(values[[0, -1]]).max():
            factors += _factors_of_column(column, owner, values, x)
    return factors


def _factors_of_column(column: int, owner: int, values: Array, x: Array) -> list[Factor]:
    """A line, orthonormal curves from the smoothest on, and one factor for both tails. ``values`` are sorted."""
    ends = values[[0, -1]]
    knots = np.unique(values[np.round(KNOT_QUANTILES * (len(values) - 1)).astype(np.intp)])
    if len(knots) < 3:
        # Scaled by its range, so that a rare level is not let off the penalty.
        knots = knots if len(knots) == 2 else ends
        spread = np.ptp(knots)
        factors = [Factor(column, owner, Shape.LINE, 1, knots, np.array([0.0, 1.0])).scaled(x, JUMP)]
    else:
        spread = np.clip(values, knots[0], knots[-1]).std()
        knots[[0, -1]] = np.clip(ends, knots[0] - REACH * spread, knots[-1] + REACH * spread)
        line, *curves = _components(values / spread, knots / spread)
        factors = [Factor(column, owner, Shape.LINE, 1, knots[[0, -1]], line[[0, -1]])]
        factors += [Factor(column, owner, Shape.CURVE, order, knots, curve) for order, curve in enumerate(curves, 2)]
    if (ends != knots[[0, -1]]).any():
        # The distance counts by about its logarithm, so that a far value does not escape the penalty.
        low, high = np.arcsinh((ends - knots[[0, -1]]) / spread)
        points, first = np.unique([ends[0], knots[0], knots[-1], ends[1]], return_index=True)
        factors.append(Factor(column, owner, Shape.CURVE, 1, points, np.array([low, 0, 0, high])[first]))
    return factors


def _hinges(values: Array, knots: Array) -> Array:
    """max(x, knot) for each knot but the last, at which x is cut: (n_knots - 1, n_values). The first is the line."""
    return np.asarray(np.maximum(np.minimum(values, knots[-1]), knots[:-1, None]))


def _components(values: Array, knots: Array) -> Array:
    """At the knots: the standardised line, then the principal components of what it leaves of the other hinges."""
    hinges = _hinges(values, knots)
    mean = hinges.mean(axis=1, keepdims=True)
    hinges -= mean
    covariance = hinges @ hinges.T / len(values)
    slopes = covariance[1:, 0] / covariance[0, 0]
    variances, directions = np.linalg.eigh(covariance[1:, 1:] - np.outer(slopes, covariance[0, 1:]))
    kept = np.flatnonzero(variances > _LEAST_VARIANCE)[::-1]
    at_knots = _hinges(knots, knots) - mean
    beyond_the_line = at_knots[1:] - np.outer(slopes, at_knots[0])
    curves = (directions[:, kept] / np.sqrt(variances[kept])).T @ beyond_the_line
    return np.vstack([at_knots[0] / np.sqrt(covariance[0, 0]), curves])


def step_gains(bins: Array, line: Array, score: Array, curvature: Array) -> Array:
    """The chi-square of a step above each bin but the last, less that of the line. The arguments are (n_rows,)."""
    total = curvature.sum()
    score = score - curvature * score.sum() / total
    line = line - curvature @ line / total
    score_below = np.cumsum(np.bincount(bins, score))[:-1]
    curvature_below = np.cumsum(np.bincount(bins, curvature))[:-1]
    of_steps = score_below**2 / np.maximum(curvature_below * (1 - curvature_below / total), 1e-300)
    return np.asarray(of_steps - (score @ line) ** 2 / (curvature @ line**2))


def best_step(x: Array, line: Factor, scores: Array, curvatures: Array) -> Factor | None:
    """A step in the line's column, averaged over its likely places; or None unless it clearly beats the line.

    ``scores`` and ``curvatures`` (n_responses, n_rows) are those of models that lack the column.
    """
    values = x[line.column]
    cuts = np.unique(np.quantile(values, CUT_QUANTILES, method="lower"))
    cuts = cuts[cuts < values.max()]
    if len(cuts) < 2:
        return None
    bins = np.searchsorted(cuts, values)
    gain = np.sum([step_gains(bins, line(x), *response) for response in zip(scores, curvatures, strict=True)], axis=0)
    if not gain.max() > LEAST_STEP_GAIN:
        return None
    heights = np.append(0, np.cumsum(softmax(gain / 2)))
    knots = np.column_stack([cuts, np.nextafter(cuts, np.inf)]).ravel()
    at_knots = np.column_stack([heights[:-1], heights[1:]]).ravel()
    return replace(line, shape=Shape.STEP, knots=knots, values=at_knots).scaled(x, JUMP)
