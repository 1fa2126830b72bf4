"""The spread of the influence function, which every optimal design needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array


@dataclass(frozen=True)
class Spread:
    """For each effect, and each stratum or unit, the mean of (w r)^2: r is the part of the influence that g misses.

    Designs follow ``variances``, and standard errors are predicted from ``expected``. Without enrichment both are
    ``second_moments``. ``full_data`` is each effect's variance with everyone measured, if the outcome's scale is known.
    """

    effects: pd.Index
    variances: Array
    expected: Array
    second_moments: Array
    full_data: Array | None
    dof: float = np.inf

    def map(self, function: Callable[[Array], Array]) -> "Spread":
        return replace(
            self,
            variances=function(self.variances),
            expected=function(self.expected),
            second_moments=function(self.second_moments),
        )


def compromise(variances: Array, shares: Array, importance: Any) -> Array:
    """One sd from several effects' variances, each measured against the best that its own design reaches."""
    weights = np.ones(len(variances)) if importance is None else np.asarray(importance, dtype=float)
    if weights.shape != (len(variances),) or not (
        np.isfinite(weights).all() and weights.min() >= 0 and weights.sum() > 0
    ):
        raise ValueError(f"importance must be {len(variances)} non-negative numbers, one for each estimand.")
    best = np.maximum((np.sqrt(variances) @ shares) ** 2, 1e-300)
    return np.asarray(np.sqrt((weights / best) @ variances))
