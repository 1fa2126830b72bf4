"""Sampling probabilities for a budget."""

from bisect import bisect_left
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from .._common import Array
from ._inputs import per_stratum, stratum_mask

# A stratum without variance or floor gets this share of the spare budget as its probability, so that it can still be
# estimated at little cost to the others.
_ZERO_VARIANCE_SHARE = 0.01
# Probabilities and shares of the full cost that differ by less than this differ only by rounding error.
ROUNDING = 1e-12


def neyman_probabilities(
    shares: Any, sd: Any, fraction: float, *, floor: Any = 0.0, costs: Any = 1.0, take_all: Any = None
) -> Array:
    """The probabilities that minimise an enriched estimator's variance: q proportional to sd / sqrt(cost).

    A stratum that would exceed 1 is capped, and the rest of the budget is spread again.

    Parameters
    ----------
    shares : array_like
        Each stratum's share of phase 1, or its size. An empty stratum costs nothing.
    sd : array_like
        The standard deviation of the full-data influence function in each stratum. Only ratios matter.
        A stratum with zero gets the floor or, without one, 1% of the budget that the floors leave, so that
        it can still be estimated. If all are zero the allocation is proportional.
    fraction : float
        The budget, as a share of what it would cost to measure everyone.
    floor : float or array_like
        The lowest probability allowed.
    costs : float or array_like
        The cost of measuring one unit of each stratum.
    take_all : array_like, optional
        Strata to measure in full: a boolean for each, or their positions (labels, if ``shares`` is a series).

    Returns
    -------
    numpy.ndarray
        One probability in (0, 1] for each stratum.
    """
    if not isinstance(fraction, Real) or not 0 < fraction <= 1:
        raise ValueError(f"fraction must be in (0, 1], not {fraction!r}. Divide the phase-2 size by that of phase 1.")
    unit_costs = per_stratum(costs, "costs", shares)
    if unit_costs.min() == 0:
        raise ValueError("costs must be positive. List a stratum that is free to measure in take_all.")
    cost_shares = _cost_shares(shares, unit_costs)
    lower = _lowest_probabilities(shares, floor, take_all)
    merit = per_stratum(sd, "sd", shares) / np.sqrt(unit_costs)

    spare = _spare_budget(cost_shares, lower, fraction)
    lower = np.where((merit == 0) & (lower == 0), _ZERO_VARIANCE_SHARE * spare, lower)
    most_useful = np.where(merit > 0, 1.0, lower)
    if cost_shares @ most_useful < fraction:
        # Every stratum that has any variance is full. The others share the rest at one probability.
        return _water_filling(cost_shares, np.ones_like(merit), most_useful, fraction)
    return _water_filling(cost_shares, merit, lower, fraction)


def _cost_shares(shares: Any, unit_costs: Array) -> Array:
    """p_k c_k / sum p c: each stratum's share of the cost of measuring everyone, as (n_strata,)."""
    stratum_costs = per_stratum(shares, "shares", shares) * unit_costs
    if stratum_costs.sum() == 0:
        raise ValueError("shares are all zero. Give each stratum's size, or its share of phase 1.")
    return np.asarray(stratum_costs / stratum_costs.sum())


def _lowest_probabilities(shares: Any, floor: Any, take_all: Any) -> Array:
    """1 for a take-all stratum and the floor for the others, as (n_strata,)."""
    lower = np.where(stratum_mask(take_all, shares), 1.0, per_stratum(floor, "floor", shares))
    if lower.max() > 1:
        raise ValueError(f"floor must be a probability, not {lower.max():g}.")
    return lower


def _spare_budget(cost_shares: Array, lower: Array, fraction: float) -> float:
    """What the lowest probabilities leave of the budget. Some must be left if any of them is zero."""
    committed = cost_shares @ lower
    spare = float(fraction - committed)
    is_overspent = spare < -ROUNDING
    leaves_a_stratum_out = spare < ROUNDING and lower.min() == 0
    if is_overspent or leaves_a_stratum_out:
        raise ValueError(
            f"The floor and the take-all strata use {committed:.4g} of the full cost, and the budget is "
            f"{fraction:.4g}. Raise the budget, lower the floor, or take fewer strata in full."
        )
    return spare


def _water_filling(cost_shares: Array, merit: Array, lower: Array, fraction: float) -> Array:
    """q = clip(t merit, lower, 1), at the level t where cost_shares @ q = fraction. All arrays are (n_strata,).

    The cost is piecewise linear in t, with a kink wherever a stratum leaves its floor or reaches 1. So t is
    interpolated between the two kinks on either side of the budget.
    """
    cost_at = partial(_cost_at_level, cost_shares=cost_shares, merit=merit, lower=lower)
    has_merit = merit > 0
    kinks = np.unique(np.concatenate([[0], lower[has_merit] / merit[has_merit], 1 / merit[has_merit]]))
    above = bisect_left(kinks.tolist(), fraction, key=cost_at)
    below = max(above - 1, 0)
    segment = kinks[below : above + 1]
    level = np.interp(fraction, [cost_at(kink) for kink in segment], segment)
    q = np.clip(level * merit, lower, 1)
    return np.where(q > 1 - ROUNDING, 1.0, q)


def _cost_at_level(level: float, cost_shares: Array, merit: Array, lower: Array) -> float:
    """sum_k cost_shares_k clip(level merit_k, lower_k, 1)."""
    return float(cost_shares @ np.clip(level * merit, lower, 1))


def ipsw_probabilities(shares: Any, sd: Any, means: Any, fraction: float, **constraints: Any) -> Array:
    """The optimal probabilities for SIW and SDR under Poisson sampling: q proportional to sqrt(sd^2 + mean^2).

    ``means`` are the stratum means of the full-data influence function, on the scale of ``sd``. The other
    arguments are those of `neyman_probabilities`.
    """
    root_mean_square = np.hypot(per_stratum(sd, "sd", shares), per_stratum(means, "means", shares, signed=True))
    return neyman_probabilities(shares, root_mean_square, fraction, **constraints)


def equal_probabilities(shares: Any, fraction: float, **constraints: Any) -> Array:
    """The same expected number of units from every stratum, as far as the cap at 1 allows."""
    sizes = per_stratum(shares, "shares", shares)
    inverse_sizes = 1 / np.where(sizes > 0, sizes, np.inf)
    return _in_proportion(shares, inverse_sizes, fraction, constraints)


def proportional_probabilities(shares: Any, fraction: float, **constraints: Any) -> Array:
    """The same probability in every stratum that no floor or take-all rule binds."""
    return _in_proportion(shares, 1.0, fraction, constraints)


def _in_proportion(shares: Any, merit: Array | float, fraction: float, constraints: dict[str, Any]) -> Array:
    """q proportional to ``merit`` whatever the costs: Neyman's rule with sd = merit sqrt(cost)."""
    costs = per_stratum(constraints.get("costs", 1.0), "costs", shares)
    return neyman_probabilities(shares, merit * np.sqrt(costs), fraction, **constraints)
