"""The spread of the influence function, which every optimal design needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, listing
from .._targets.target import Target


@dataclass(frozen=True)
class Spread:
    """For each effect, and each stratum or unit, the mean of (w r)^2: r is the part of the influence that g misses.

    Designs follow ``variances``, and standard errors are predicted from ``expected``. Without enrichment both are
    ``second_moments``. ``full_data`` is each effect's variance with everyone measured, if the outcome's scale is known.
    A regression has no ``target``, and its effects are coefficients.
    """

    target: Target | None
    effects: pd.Index
    variances: Array
    expected: Array
    second_moments: Array
    full_data: Array | None
    dof: float = np.inf

    @property
    def estimands(self) -> list[str]:
        return list(self.effects.unique(level=0))

    def of_estimand(self, estimand: Any) -> Array:
        """Which effects belong to it; all of them, for None."""
        names = self.estimands if estimand is None else [estimand]
        if estimand is not None and self.target is not None:
            names = [one.name for one in self.target.estimands([estimand])]
        if not set(names) <= set(self.estimands):
            raise ValueError(
                f"The plan is for {listing(self.estimands)}, not {listing(names)}. Make one for that estimand."
            )
        return np.asarray(self.effects.get_level_values(0).isin(names))

    def weights(self, importance: Any) -> Array:
        """For each effect, from one for each estimand or for each effect."""
        count = len(self.effects)
        weights = np.ones(count) if importance is None else np.asarray(importance, dtype=float)
        if weights.shape == (len(self.estimands),):
            weights = np.repeat(weights, count // len(weights))
        if weights.shape != (count,) or not (np.isfinite(weights).all() and weights.min() >= 0 and weights.sum() > 0):
            each = f", or {count}, one for each of their contrasts" if self.effects.nlevels > 1 else ""
            raise ValueError(
                f"importance must be {len(self.estimands)} non-negative numbers, one for each estimand{each}."
            )
        return weights

    def map(self, function: Callable[[Array], Array]) -> "Spread":
        return replace(
            self,
            variances=function(self.variances),
            expected=function(self.expected),
            second_moments=function(self.second_moments),
        )


def compromise(variances: Array, shares: Array, weights: Array) -> Array:
    """One sd from several effects' variances, each measured against the best that its own design reaches."""
    best = np.maximum((np.sqrt(variances) @ shares) ** 2, 1e-300)
    return np.asarray(np.sqrt((weights / best) @ variances))
