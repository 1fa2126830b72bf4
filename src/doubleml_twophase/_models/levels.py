"""Categories with too many levels for an indicator each."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._columns.covariates import Column, Covariates
from .._common import Array

MOST_LEVELS = 100
_FEWEST_ROWS = 10


@dataclass(frozen=True)
class Pooling:
    """For each category of over 100 levels, the levels that keep an indicator: those with 1% of the rows."""

    common: dict[str, Array]

    @classmethod
    def of(cls, covariates: Covariates) -> "Pooling":
        bar = max(covariates.n_rows / MOST_LEVELS, _FEWEST_ROWS)
        return cls(
            {
                name: np.flatnonzero(np.bincount(column.values[column.values >= 0]) >= bar)
                for name, column in covariates.columns.items()
                if column.levels is not None and len(column.levels) > MOST_LEVELS
            }
        )

    def __call__(self, covariates: Covariates) -> Covariates:
        """The same covariates, with the other levels merged into one."""
        columns = dict(covariates.columns)
        for name, common in self.common.items():
            column = columns[name]
            assert column.levels is not None
            codes = np.zeros(len(column.levels) + 1, dtype=np.int32)
            codes[common], codes[-1] = 1 + np.arange(len(common)), -1
            columns[name] = Column(codes[column.values], ["(rare)", *(column.levels[j] for j in common)], column.dtype)
        return Covariates(columns, covariates.n_rows) if self.common else covariates

    def matrix(self, covariates: Covariates) -> Array:
        return self(covariates).encode(drop_first=False)[0]


def level_shifts(codes: Array, groups: Array, score: Array, curvature: Array) -> Array:
    """For each unit, the random intercept of its level in a logistic model, as the units of other groups show it.

    This is one Newton step. The intercepts' variance comes from pairs of residuals within a level.
    """
    cells = pd.factorize(groups * np.int64(codes.max() + 2) + codes + 1)[0]
    others = [np.bincount(codes + 1, own)[codes + 1] - np.bincount(cells, own)[cells] for own in (score, curvature)]
    variance = max(score @ others[0], 0) / max(curvature @ others[1], 1e-300)
    return np.asarray(variance * others[0] / (1 + variance * others[1]))
