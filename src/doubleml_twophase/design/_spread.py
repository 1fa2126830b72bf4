"""The spread of the influence function, which every optimal design needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._common import TINY, Array, listing
from .._targets.target import Target
from .._warnings import SamplingWarning, warn
from ._arms import importance_wanted

# Added to the residuals' sizes, as a share of their mean, so that those near zero do not dominate the logarithm.
_SIZE_OFFSET = 0.25


@dataclass(frozen=True)
class Spread:
    """Moments of each effect's full-data influence function phi in each cell, which is a stratum or a unit.

    w is the survey weight, and r the part of phi that the enrichment leaves unexplained. The two kinds of variance
    differ only in a plan by unit from a pilot, where ``variances`` are smoothed by a regression.
    """

    target: Target | None  # None for a regression, whose effects are coefficients
    effects: pd.Index
    variances: Array  # (n_effects, n_cells) E[(w r)^2], which designs follow
    variances_for_se: Array  # (n_effects, n_cells) E[(w r)^2], from which standard errors are predicted
    second_moments: Array  # (n_effects, n_cells) E[(w phi)^2], which serves for both without enrichment
    full_data: Array | None  # (n_effects,) the variance with everyone measured, if the outcome's scale is known
    dof: float = np.inf
    doubt_about_se: str | None = None  # What to warn of when standard errors are predicted

    @property
    def estimands(self) -> list[str]:
        return list(self.effects.unique(level=0))

    def warn_of_doubt_about_se(self) -> None:
        if self.doubt_about_se is not None:
            warn(self.doubt_about_se, SamplingWarning)

    def of_estimand(self, estimand: Any) -> Array:
        """A mask of the effects that belong to the estimand. For None, all do."""
        if estimand is None:
            names = self.estimands
        elif self.target is None:
            names = [estimand]
        else:
            names = [resolved.name for resolved in self.target.estimands([estimand])]
        if not set(names) <= set(self.estimands):
            raise ValueError(
                f"The plan is for {listing(self.estimands)}, not {listing(names)}. Make one for that estimand."
            )
        return np.asarray(self.effects.get_level_values(0).isin(names))

    def importance_by_effect(self, importance: Any) -> Array:
        """A weight for each effect, from the user's for each estimand or for each effect. By default all are 1."""
        n_effects = len(self.effects)
        n_estimands = len(self.estimands)
        weights = np.ones(n_effects) if importance is None else np.asarray(importance, dtype=float)
        if weights.shape == (n_estimands,):
            weights = np.repeat(weights, n_effects // n_estimands)
        is_complete = weights.shape == (n_effects,) and np.isfinite(weights).all()
        if not is_complete or weights.min() < 0 or weights.sum() == 0:
            raise ValueError(f"importance must be {importance_wanted(self.effects)}.")
        return weights

    def map(self, function: Callable[[Array], Array]) -> "Spread":
        """With ``function`` applied to each of the arrays by effect and cell."""
        return replace(
            self,
            variances=function(self.variances),
            variances_for_se=function(self.variances_for_se),
            second_moments=function(self.second_moments),
        )


def compromise_sd(variances: Array, shares: Array, importance: Array) -> Array:
    """sd_k = sqrt(sum_j importance_j v_jk / V_j): one standard deviation for each cell k, from several effects j.

    V_j = (sum_k p_k sqrt(v_jk))^2 is in proportion to the variance that effect j's own Neyman allocation reaches.
    ``variances`` holds v, as (n_effects, n_cells). ``shares`` holds the cells' shares p of phase 1, and ``importance``
    is (n_effects,).
    """
    optimum = np.maximum((np.sqrt(variances) @ shares) ** 2, TINY)
    return np.asarray(np.sqrt((importance / optimum) @ variances))


def log_size(size: Array, mean_size: float) -> Array:
    """log(size + _SIZE_OFFSET mean_size), for the absolute values of some residuals, in their shape."""
    return np.asarray(np.log(size + _SIZE_OFFSET * mean_size + TINY))
