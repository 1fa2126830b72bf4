"""Covariates as the numeric columns from which the built-in model makes its factors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._columns.covariates import Covariates
from .._columns.wild import count_wild
from .._common import Array
from .factors import KNOT_QUANTILES
from .levels import Pooling

# The wild values on one side of a column are set aside if their share of the rows lies between these.
_FEWEST_WILD = KNOT_QUANTILES[0]  # Fewer lie beyond the outer knot, where they do no harm.
_MOST_WILD = KNOT_QUANTILES[1]  # More get knots of their own.


def usual_range(values: Array) -> tuple[float, float]:
    """The limits of a column (n_rows,), without any wild values that would set its line's whole scale.

    A limit lies in the middle of the gap between the wild values and the rest. Without wild values it is infinite.
    """
    values = np.sort(values[~np.isnan(values)])
    n_values = len(values)
    if n_values < 2:
        return -np.inf, np.inf
    fewest = _FEWEST_WILD * n_values
    most = _MOST_WILD * n_values
    n_below, n_above = count_wild(values)
    low = _midpoint_before(values, n_below) if fewest < n_below < most else -np.inf
    high = _midpoint_before(values, n_values - n_above) if fewest < n_above < most else np.inf
    return low, high


def _midpoint_before(values: Array, position: int) -> float:
    """Halfway between values[position - 1] and values[position]."""
    return float(values[position - 1 : position + 1].mean())


def _without_wild(matrix: Array, ranges: Array) -> Array:
    """NaN wherever a value of ``matrix`` (n_rows, n_columns) lies outside its column's range (n_columns, 2)."""
    return np.where((matrix < ranges[:, 0]) | (matrix > ranges[:, 1]), np.nan, matrix)


@dataclass(frozen=True)
class Encoder:
    """From covariates to (n_columns, n_rows): numbers and indicators of levels, then flags for covariates with gaps.

    Missing and wild values are both gaps, and are filled by the mean. n_filled counts the columns before the flags.
    """

    pooling: Pooling
    ranges: Array  # (n_filled, 2) see `usual_range`
    means: Array  # (n_filled,)
    flagged: Array  # the columns whose gaps get a flag
    owners: Array  # (n_columns,) the covariate of each column. Each flag counts as a further covariate.

    @classmethod
    def of(cls, covariates: Covariates) -> "Encoder":
        """The encoder with the levels, ranges and means of these training rows."""
        pooling = Pooling.of(covariates)
        first_row = pooling(covariates.take(slice(1)))
        widths = [first_row.select([name]).encode(drop_first=False)[0].shape[1] for name in first_row.names]
        n_covariates = len(widths)
        owners = np.repeat(np.arange(n_covariates), widths)

        matrix = pooling.matrix(covariates)
        ranges = np.reshape([usual_range(column) for column in matrix.T], (-1, 2))
        matrix = _without_wild(matrix, ranges)
        is_gap = np.isnan(matrix)
        n_seen = (~is_gap).sum(axis=0)
        means = np.where(is_gap, 0, matrix).sum(axis=0) / np.maximum(n_seen, 1)

        is_first_of_covariate = np.diff(owners, prepend=-1) > 0
        flagged = np.flatnonzero(is_gap.any(axis=0) & is_first_of_covariate)
        owners_of_flags = n_covariates + np.arange(len(flagged))
        return cls(pooling, ranges, means, flagged, np.append(owners, owners_of_flags))

    def __call__(self, covariates: Covariates) -> Array:
        x = _without_wild(self.pooling.matrix(covariates), self.ranges).T
        is_gap = np.isnan(x)
        return np.vstack([np.where(is_gap, self.means[:, None], x), is_gap[self.flagged]])

    def of_some(self, covariates: Covariates, all_names: Sequence[str]) -> tuple[Array, Array]:
        """The columns (n_columns, n_rows) from only some of the covariates, and which are known (n_columns,).

        ``covariates`` must keep the order of ``all_names``. The other columns, and all flags, are 0 and not known.
        """
        is_known = np.isin(self.owners, [all_names.index(name) for name in covariates.names])
        columns = np.flatnonzero(is_known)
        pooling = Pooling({name: kept for name, kept in self.pooling.common.items() if name in covariates.columns})
        known = _without_wild(pooling.matrix(covariates), self.ranges[columns]).T
        x = np.zeros((len(self.owners), covariates.n_rows))
        x[columns] = np.where(np.isnan(known), self.means[columns, None], known)
        return x, is_known
