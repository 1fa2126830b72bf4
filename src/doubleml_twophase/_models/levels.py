"""Categories with too many levels for an indicator each."""

from dataclasses import dataclass

import numpy as np

from .._columns.covariates import Column, Covariates
from .._common import Array
from .glm import information_weights, inverse_link, variance_function

MOST_LEVELS = 100
_FEWEST_ROWS = 10
_NEWTON_STEPS = 4
_WORTH_FITTING_Z = 1.0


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


@dataclass(frozen=True)
class LevelEffects:
    """A random intercept for each level of a pooled category."""

    name: str
    effects: Array

    @classmethod
    def fit(
        cls, name: str, covariates: Covariates, target: Array, index: Array, weights: Array, binary: bool
    ) -> "LevelEffects":
        """On top of the linear predictor ``index``. The variance comes from pairs of residuals within a level."""
        column, weights = covariates.columns[name], information_weights(weights)
        assert column.levels is not None
        # The last entry stands for a missing value, whose code is -1.
        count = len(column.levels) + 1
        codes, effects = column.values % count, np.zeros(count)

        def score_and_curvature() -> tuple[Array, Array]:
            mean = inverse_link(index + effects[codes], binary)
            return weights * (target - mean), weights * variance_function(mean, binary)

        def over_pairs(values: Array) -> float:
            return float(np.sum(np.bincount(codes, values) ** 2) - values @ values)

        score, curvature = score_and_curvature()
        z = over_pairs(score) / np.sqrt(max(2 * over_pairs(score**2), 1e-300))
        if z < _WORTH_FITTING_Z or not over_pairs(curvature) > 0:
            return cls(name, effects)
        dispersion = 1.0 if binary else float(np.average((target - index) ** 2, weights=weights))
        variance = over_pairs(score) / over_pairs(curvature)
        # Weights that sum to the effective size understate how much a level of a few rows knows.
        penalty = weights.mean() * (dispersion if binary else max(dispersion - variance, 0.01 * dispersion)) / variance
        for _ in range(_NEWTON_STEPS if binary else 1):
            step = (np.bincount(codes, score, count) - penalty * effects) / (
                np.bincount(codes, curvature, count) + penalty
            )
            effects += np.clip(step, -1, 1) if binary else step
            score, curvature = score_and_curvature()
        return cls(name, effects)

    def __call__(self, covariates: Covariates) -> Array:
        return np.asarray(self.effects[covariates.columns[self.name].values])
