"""Categories with too many levels for an indicator each."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._columns.covariates import Column, Covariates
from .._common import TINY, Array

# A category with more levels is pooled. A level then needs 1 / MOST_LEVELS of the rows to keep its indicator, so no
# more than this many do.
MOST_LEVELS = 100
_FEWEST_ROWS = 10  # It also needs so many rows, since 1% of a small sample is too few to estimate a coefficient.


@dataclass(frozen=True)
class Pooling:
    """Merges the rare levels of each category that has over `MOST_LEVELS`.

    For each such category, ``common`` has the codes of the levels that keep an indicator.
    """

    common: dict[str, Array]

    @classmethod
    def of(cls, covariates: Covariates) -> "Pooling":
        """The pooling that keeps the levels with at least 1% of these rows, and at least ten rows."""
        fewest_rows = max(covariates.n_rows / MOST_LEVELS, _FEWEST_ROWS)
        common = {}
        for name, column in covariates.columns.items():
            if column.levels is not None and len(column.levels) > MOST_LEVELS:
                level_sizes = np.bincount(column.values[column.values >= 0])
                common[name] = np.flatnonzero(level_sizes >= fewest_rows)
        return cls(common)

    def __call__(self, covariates: Covariates) -> Covariates:
        """The same covariates, with each category's rare levels merged into one."""
        if not self.common:
            return covariates
        columns = dict(covariates.columns)
        for name, common in self.common.items():
            columns[name] = _pooled(columns[name], common)
        return Covariates(columns, covariates.n_rows)

    def matrix(self, covariates: Covariates) -> Array:
        """The pooled covariates as (n_rows, n_columns), with an indicator for each level (one for two levels)."""
        matrix, _ = self(covariates).encode(drop_first=False)
        return matrix


def _pooled(column: Column, common: Array) -> Column:
    """A category whose first level is "(rare)", and whose others are the levels with the codes ``common``."""
    assert column.levels is not None
    new_codes = np.zeros(len(column.levels) + 1, dtype=np.int32)
    new_codes[common] = 1 + np.arange(len(common))
    new_codes[-1] = -1  # A missing value has the code -1, which picks this last entry and so stays missing.
    common_levels = [column.levels[code] for code in common]
    return Column(new_codes[column.values], ["(rare)", *common_levels], column.dtype)


def level_shifts(codes: Array, groups: Array, score: Array, curvature: Array) -> Array:
    """For each unit, the random intercept of its level in a logistic model, as the units of other groups show it.

    It is one Newton step from zero, b_i = v U_i / (1 + v H_i). U_i and H_i are the sums of the score u = w (y - p) and
    the curvature h = w p (1 - p) over the units that have the level of unit i and are not in its group.
    The intercepts' variance is the moment estimate from pairs of units within a level, which is cut off at zero:
    v = sum_i u_i U_i / sum_i h_i H_i. All arrays are (n_units,). A missing level, with the code -1, is one more level.
    """
    level = codes + 1
    n_levels = np.int64(codes.max() + 2)
    cell = pd.factorize(groups * n_levels + level)[0]
    others_score = _sum_over_other_groups(score, level, cell)
    others_curvature = _sum_over_other_groups(curvature, level, cell)
    score_products = float(score @ others_score)
    curvature_products = float(curvature @ others_curvature)
    variance = max(score_products, 0.0) / max(curvature_products, TINY)
    return np.asarray(variance * others_score / (1 + variance * others_curvature))


def _sum_over_other_groups(values: Array, level: Array, cell: Array) -> Array:
    """For each unit, the sum of ``values`` over its level, less the sum over its cell of level and group.

    All arrays are (n_units,). Levels and cells are numbered from 0.
    """
    return np.asarray(np.bincount(level, values)[level] - np.bincount(cell, values)[cell])
