"""The standard errors that a design would give, and the budget that a target needs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from .._common import Array, check_fraction, listing, quantile
from ._cells import Cells
from ._inputs import per_stratum, stratum_mask
from ._spread import Spread

_FEWEST_PER_STRATUM = 2
# Below this many units a predicted standard error means little.
_FEWEST_UNITS = 30


def standard_errors(cells: Cells, spread: Spread, q: Array, enriched: bool) -> pd.Series:
    if spread.full_data is None:
        raise ValueError("A standard error needs the outcome's scale. Pass outcome_sd to from_phase1, or use a pilot.")
    if (wrong := (q <= 0) | (q > 1)).any():
        raise ValueError(
            f"The strata {listing(cells.sizes.index[wrong])} get no units or more than they have. "
            "Probabilities must be in (0, 1]; pass numbers of units as counts=."
        )
    unmeasured = cells.sizes.to_numpy() * (1 / (q * cells.response) - 1)
    added = (spread.expected if enriched else spread.second_moments) @ unmeasured / cells.n**2
    return pd.Series(np.sqrt(spread.full_data + added), spread.effects, name="se")


def least_budget(cells: Cells, floor: Any, costs: Any, take_all: Any) -> float:
    sizes, unit_costs = cells.sizes, per_stratum(costs, "costs", cells.sizes)
    lowest = per_stratum(0.0 if floor is None else floor, "floor", sizes)
    fixed = sizes * np.where(stratum_mask(take_all, sizes), 1.0, lowest)
    if cells.are_units:
        return float(unit_costs @ fixed + _FEWEST_UNITS * unit_costs.mean())
    return float(unit_costs @ np.maximum(fixed, np.minimum(sizes, _FEWEST_PER_STRATUM)))


def target_se(se: float | None, effect: float | None, power: float, alpha: float, dof: float) -> float:
    if se is not None and effect is None and se > 0:
        return se
    if se is None and effect and check_fraction(power, "power") > check_fraction(alpha, "alpha"):
        return float(abs(effect) / (quantile(1 - alpha / 2, dof) + quantile(power, dof)))
    raise ValueError("Give either a positive se, or a non-zero effect with a power above alpha.")


def smallest(reached: Callable[[float], float], target: float, least: float, most: float) -> float:
    return least if reached(least) <= target else float(brentq(lambda budget: reached(budget) - target, least, most))
