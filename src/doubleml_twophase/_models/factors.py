"""The functions of single columns from which the built-in model makes its terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import groupby

import numpy as np

from .._columns.covariates import Covariates
from .._common import Array
from .levels import Pooling

# A curve bends at these quantiles and is flat from two SDs beyond the outer ones, so no wild value is extrapolated.
_KNOTS = np.linspace(0.005, 0.995, 12)


class Shape(IntEnum):
    LINE = 0
    CURVE = 1
    STEP = 2


@dataclass(frozen=True, eq=False)
class Factor:
    """Piecewise linear in one encoded column. ``owner`` numbers the covariate that the column belongs to.

    ``order`` is 1 for a line or a step, 2 for the smoothest curve, and so on.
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


def evaluate(factors: Sequence[Factor], x: Array) -> Array:
    """A row of ones, then each factor's values. A column's curves share their knots, so one product gives them all."""
    found, end = np.empty((1 + len(factors), x.shape[1])), 1
    found[0] = 1
    for _, (first, *others) in groupby(factors, lambda one: (one.column, one.knots.tobytes())):
        start, end = end, end + 1 + len(others)
        if others:
            values = np.array([one.values for one in (first, *others)])
            np.matmul(np.diff(values) / np.diff(first.knots), _pieces(x[first.column], first.knots), found[start:end])
            found[start:end] += values[:, :1]
        else:
            found[start] = first(x)
    return found


def _pieces(values: Array, knots: Array) -> Array:
    """How far each value reaches into each interval between the knots, as intervals x values."""
    pieces: Array = np.clip(values, knots[:-1, None], knots[1:, None])
    pieces -= knots[:-1, None]
    return pieces


@dataclass(frozen=True)
class Encoder:
    """From covariates to columns x rows: an indicator for each level, and gaps filled by the mean and flagged."""

    pooling: Pooling
    means: Array
    flagged: Array
    owners: Array

    @classmethod
    def of(cls, covariates: Covariates) -> "Encoder":
        pooling = Pooling.of(covariates)
        pooled, matrix = pooling(covariates.take(slice(1))), pooling.matrix(covariates)
        widths = [pooled.select([name]).encode(drop_first=False)[0].shape[1] for name in pooled.names]
        owners, missing = np.repeat(np.arange(len(widths)), widths), np.isnan(matrix)
        flagged = np.flatnonzero(missing.any(axis=0) & (np.diff(owners, prepend=-1) > 0))
        means = np.where(missing, 0, matrix).sum(axis=0) / np.maximum((~missing).sum(axis=0), 1)
        return cls(pooling, means, flagged, np.append(owners, len(widths) + np.arange(len(flagged))))

    def __call__(self, covariates: Covariates) -> Array:
        x = self.pooling.matrix(covariates).T
        missing = np.isnan(x)
        return np.vstack([np.where(missing, self.means[:, None], x), missing[self.flagged]])

    def of_some(self, covariates: Covariates, all_names: Sequence[str]) -> tuple[Array, Array]:
        """From some of the covariates, in their order: the columns, which are 0 for the others; and which are known."""
        is_known = np.isin(self.owners, [all_names.index(name) for name in covariates.names])
        pooling = Pooling({name: own for name, own in self.pooling.common.items() if name in covariates.columns})
        known = pooling.matrix(covariates).T
        x = np.zeros((len(self.owners), covariates.n_rows))
        x[is_known] = np.where(np.isnan(known), self.means[is_known[: len(self.means)], None], known)
        return x, is_known


def lines_and_curves(x: Array, owners: Array) -> list[Factor]:
    """For each column that varies: a line, orthonormal curves from the smoothest on, and its two tails."""
    factors, ranks = [], np.round(_KNOTS * (x.shape[1] - 1)).astype(np.intp)
    for column, (values, owner) in enumerate(zip(map(np.sort, x), owners.tolist(), strict=True)):
        ends = values[[0, -1]]
        if ends[1] - ends[0] <= 1e-12 * np.abs(ends).max():
            continue
        if len(knots := np.unique(values[ranks])) < 3:
            # Scaled by its range, so that a rare level is not let off the penalty.
            knots = knots if len(knots) == 2 else ends
            factors.append(Factor(column, owner, Shape.LINE, 1, knots, np.array([0.0, 1.0])).scaled(x, 2))
            spread = np.ptp(knots)
        else:
            spread = np.clip(values, knots[0], knots[-1]).std()
            knots[[0, -1]] = np.clip(ends, knots[0] - 2 * spread, knots[-1] + 2 * spread)
            line, *curves = _components(values / spread, knots / spread)
            factors.append(Factor(column, owner, Shape.LINE, 1, knots[[0, -1]], line[[0, -1]]))
            factors += [Factor(column, owner, Shape.CURVE, order, knots, own) for order, own in enumerate(curves, 2)]
        if (ends != knots[[0, -1]]).any():
            low, high = np.arcsinh((ends - knots[[0, -1]]) / spread)
            points, first = np.unique([ends[0], knots[0], knots[-1], ends[1]], return_index=True)
            factors.append(Factor(column, owner, Shape.CURVE, 1, points, np.array([low, 0, 0, high])[first]))
    return factors


def _components(values: Array, knots: Array) -> Array:
    """At the knots: the standardised line, then the principal components of the hinges beyond it."""
    seen, at_knots = (np.maximum(np.minimum(own, knots[-1]), knots[:-1, None]) for own in (values, knots))
    mean = seen.mean(axis=1, keepdims=True)
    seen -= mean
    covariance, at_knots = seen @ seen.T / len(values), at_knots - mean
    slopes = covariance[1:, 0] / covariance[0, 0]
    variances, directions = np.linalg.eigh(covariance[1:, 1:] - np.outer(slopes, covariance[0, 1:]))
    kept = np.flatnonzero(variances > 1e-10)[::-1]
    curves = (directions[:, kept] / np.sqrt(variances[kept])).T @ (at_knots[1:] - np.outer(slopes, at_knots[0]))
    return np.vstack([at_knots[0] / np.sqrt(covariance[0, 0]), curves])


def best_step(x: Array, line: Factor, scores: Array, curvatures: Array) -> Factor | None:
    """A step in the line's column, averaged over its likely places; or None unless it clearly beats the line.

    ``scores`` and ``curvatures`` (responses x rows) are those of models that lack the column.
    """
    values = x[line.column]
    cuts = np.unique(np.quantile(values, np.arange(2, 99) / 100, method="lower"))
    if len(cuts := cuts[cuts < values.max()]) < 2:
        return None
    below, straight, gain = np.searchsorted(cuts, values), line(x), np.zeros(len(cuts))
    for score, curvature in zip(scores, curvatures, strict=True):
        total = curvature.sum()
        score, centred = score - curvature * score.sum() / total, straight - curvature @ straight / total
        sums, mass = (np.cumsum(np.bincount(below, own))[:-1] for own in (score, curvature))
        gain += sums**2 / np.maximum(mass * (1 - mass / total), 1e-300) - (score @ centred) ** 2 / (
            curvature @ centred**2
        )
    # The best of 100 useless places gains about this much.
    if not gain.max() > 2 * np.log(100):
        return None
    likelihood = np.exp((gain - gain.max()) / 2)
    heights = np.append(0, np.cumsum(likelihood / likelihood.sum()))
    knots = np.column_stack([cuts, np.nextafter(cuts, np.inf)]).ravel()
    step = replace(line, shape=Shape.STEP, knots=knots, values=np.column_stack([heights[:-1], heights[1:]]).ravel())
    return step.scaled(x, 2)
