"""Columns as the built-in models see them: filled in, standardised, with long tails drawn in."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from .._common import Array
from .glm import standardize

_SKEWED = 1.0
_HEAVY_TAILED = 6.0
_NORMAL_POINTS = np.linspace(-2.5, 2.5, 21)
# Where the logarithmic part of the transformation may begin, in units of the column's spread around its median.
_SHIFTS, _WIDTHS = (grid.reshape(-1, 1) for grid in np.meshgrid(np.linspace(-4, 4, 33), 2.0 ** np.arange(-4, 3)))
_MARGIN = 0.25


@dataclass(frozen=True)
class _Taming:
    """asinh((x - shift) / width), Johnson's family, which runs from a straight line to a logarithm."""

    shift: float
    width: float
    bounds: tuple[float, float]

    @classmethod
    def of(cls, values: Array) -> "_Taming | None":
        """The member that makes the quantiles most nearly normal, or None if nearly all values are the same."""
        quantiles = np.quantile(values, ndtr(_NORMAL_POINTS))
        if not quantiles[-1] > quantiles[0]:
            return None
        median, spread = quantiles[10], (quantiles[14] - quantiles[6]) / 2 or (quantiles[-1] - quantiles[0]) / 5
        tamed = np.arcsinh(((quantiles - median) / spread - _SHIFTS) / _WIDTHS)
        # Rounded, so that the column's unit cannot decide a tie.
        best = np.argmax(np.round(tamed @ _NORMAL_POINTS / tamed.std(axis=1), 8))
        low, high = tamed[best, [0, -1]]
        margin = _MARGIN * (high - low)
        return cls(median + spread * _SHIFTS[best, 0], spread * _WIDTHS[best, 0], (low - margin, high + margin))

    def __call__(self, values: Array) -> Array:
        return np.asarray(np.clip(np.arcsinh((values - self.shift) / self.width), *self.bounds))


class Scaling:
    """Learnt from the training rows. Missing values are replaced by the mean and flagged by an indicator.

    A skewed or heavy-tailed column is replaced by a tamed one. What that takes away follows the ``n_main`` columns as
    an extra one, so an effect that really is linear can still be fitted. Nothing is extrapolated far beyond the
    training rows' range.
    """

    def __init__(self, matrix: Array, weights: Array) -> None:
        missing = np.isnan(matrix)
        self._flagged = np.flatnonzero(missing.any(axis=0))
        self._fill = np.where(missing, 0, matrix).sum(axis=0) / np.maximum((~missing).sum(axis=0), 1)
        filled = self._filled(matrix)
        centre, scale = standardize(filled, weights)
        low, high = filled.min(axis=0), filled.max(axis=0)
        two_valued = ((filled == low) | (filled == high)).all(axis=0)
        self._varying = kept = np.flatnonzero((high > low) & np.isfinite(scale))
        self.n_main, self.continuous = len(kept), ~two_valued[kept]
        # An indicator is scaled by its range, so that a rare category is not let off the penalty.
        self._centre, self._scale = centre[kept], np.where(two_valued, (high - low) / 2, scale)[kept]
        self._bounds = (low - _MARGIN * (high - low))[kept], (high + _MARGIN * (high - low))[kept]

        x, share = self._standardised(filled), weights / weights.sum()
        squares = x**2
        long_tailed = (np.abs(share @ (squares * x)) > _SKEWED) | (share @ squares**2 > _HEAVY_TAILED)
        tamings = {int(j): _Taming.of(x[:, j]) for j in np.flatnonzero(long_tailed & self.continuous)}
        self._tamings = {j: taming for j, taming in tamings.items() if taming is not None}
        if self._tamings:
            tamed = self._tamed(x)
            self._tamed_centre, self._tamed_scale = standardize(tamed, weights)
            self._slopes = share @ (x[:, list(self._tamings)] * (tamed - self._tamed_centre) / self._tamed_scale)

    def __call__(self, matrix: Array) -> Array:
        x = self._standardised(self._filled(matrix))
        if not self._tamings:
            return x
        columns, tamed = list(self._tamings), (self._tamed(x) - self._tamed_centre) / self._tamed_scale
        rest = x[:, columns] - self._slopes * tamed
        x[:, columns] = tamed
        return np.column_stack([x, rest])

    @property
    def sources(self) -> list[int]:
        """For each scaled column, the one that it was made from."""
        main = np.append(np.arange(len(self._fill)), self._flagged)[self._varying].tolist()
        return [*main, *(main[j] for j in self._tamings)]

    def _tamed(self, x: Array) -> Array:
        return np.column_stack([taming(x[:, j]) for j, taming in self._tamings.items()])

    def _standardised(self, filled: Array) -> Array:
        return np.asarray((np.clip(filled[:, self._varying], *self._bounds) - self._centre) / self._scale)

    def _filled(self, matrix: Array) -> Array:
        missing = np.isnan(matrix)
        if not (len(self._flagged) or missing.any()):
            return matrix
        return np.column_stack([np.where(missing, self._fill, matrix), missing[:, self._flagged]])
