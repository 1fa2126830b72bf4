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

# The least from which a stratum's variance can be estimated.
_FEWEST_PER_STRATUM = 2
# For a plan by unit. Below this many units a predicted standard error means little.
_FEWEST_UNITS = 30


def standard_errors(cells: Cells, spread: Spread, q: Array, enriched: bool) -> pd.Series:
    """se^2 = V + sum_k n_k (1 / (q_k r_k) - 1) v_k / n^2 for each effect, under the probabilities ``q`` (n_cells,).

    V is the full-data variance. Cell k has n_k units and the response rate r_k. v_k is its variance or, without
    enrichment, its second moment.
    """
    if spread.full_data is None:
        raise ValueError("A standard error needs the outcome's scale. Pass outcome_sd to from_phase1, or use a pilot.")
    is_wrong = (q <= 0) | (q > 1)
    if is_wrong.any():
        raise ValueError(
            f"The strata {listing(cells.sizes.index[is_wrong])} get no units or more than they have. "
            "Probabilities must be in (0, 1]; pass numbers of units as counts=."
        )
    moments = spread.variances_for_se if enriched else spread.second_moments
    total_odds = cells.sizes.to_numpy() * (1 / (q * cells.response_rate) - 1)
    subsampling = moments @ total_odds / cells.n**2
    return pd.Series(np.sqrt(spread.full_data + subsampling), spread.effects, name="se")


def least_budget(cells: Cells, floor: Any, costs: Any, take_all: Any) -> float:
    """The cost of the smallest design worth a prediction: the floor, the take-all strata, and a few units at least."""
    sizes = cells.sizes
    unit_costs = per_stratum(costs, "costs", sizes)
    floors = per_stratum(0.0 if floor is None else floor, "floor", sizes)
    n_required = sizes * np.where(stratum_mask(take_all, sizes), 1.0, floors)
    if cells.are_units:
        return float(unit_costs @ n_required + _FEWEST_UNITS * unit_costs.mean())
    fewest = np.minimum(sizes, _FEWEST_PER_STRATUM)
    return float(unit_costs @ np.maximum(n_required, fewest))


def target_se(se: float | None, effect: float | None, power: float, alpha: float, dof: float) -> float:
    """``se`` itself, or |effect| / (t_{1 - alpha/2} + t_power), at which a two-sided test has that power."""
    if se is not None and effect is None and se > 0:
        return se
    if se is None and effect and check_fraction(power, "power") > check_fraction(alpha, "alpha"):
        critical_value = quantile(1 - alpha / 2, dof)
        return float(abs(effect) / (critical_value + quantile(power, dof)))
    raise ValueError("Give either a positive se, or a non-zero effect with a power above alpha.")


def smallest_budget(se_at: Callable[[float], float], target: float, least: float, most: float) -> float:
    """The smallest budget from ``least`` to ``most`` with se_at(budget) <= target. It must hold at ``most``."""
    if se_at(least) <= target:
        return least
    return float(brentq(lambda budget: se_at(budget) - target, least, most))
