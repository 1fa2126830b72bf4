"""Sampling probabilities for a budget."""

from bisect import bisect_left
from numbers import Real
from typing import Any

import numpy as np

from .._common import Array
from ._inputs import per_stratum, stratum_mask

_ZERO_VARIANCE_SHARE = 0.01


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
        A stratum with zero gets the floor or, without one, 1% of the average probability, so that it can
        still be estimated. If all are zero the allocation is proportional.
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
    mass = per_stratum(shares, "shares", shares) * unit_costs
    if mass.sum() == 0:
        raise ValueError("shares are all zero. Give each stratum's size, or its share of phase 1.")
    mass /= mass.sum()
    lower = np.where(stratum_mask(take_all, shares), 1.0, per_stratum(floor, "floor", shares))
    if lower.max() > 1:
        raise ValueError(f"floor must be a probability, not {lower.max():g}.")
    merit = per_stratum(sd, "sd", shares) / np.sqrt(unit_costs)
    spare = fraction - mass @ lower
    if spare < -1e-12 or (spare < 1e-12 and lower.min() == 0):
        raise ValueError(
            f"The floor and the take-all strata use {mass @ lower:.4g} of the full cost, and the budget is "
            f"{fraction:.4g}. Raise the budget, lower the floor, or take fewer strata in full."
        )
    lower = np.where((merit == 0) & (lower == 0), _ZERO_VARIANCE_SHARE * spare, lower)
    all_useful = np.where(merit > 0, 1.0, lower)
    if mass @ all_useful < fraction:
        return _fill(mass, np.ones_like(merit), all_useful, fraction)
    return _fill(mass, merit, lower, fraction)


def _fill(mass: Array, merit: Array, lower: Array, budget: float) -> Array:
    """clip(t merit, lower, 1) at the level t that spends the budget. Spending is piecewise linear in t."""

    def spent(level: float) -> float:
        return float(mass @ np.clip(level * merit, lower, 1))

    useful = merit > 0
    kinks = np.unique(np.concatenate([[0], lower[useful] / merit[useful], 1 / merit[useful]]))
    above = bisect_left(kinks.tolist(), budget, key=spent)
    segment = kinks[max(above - 1, 0) : above + 1]
    level = np.interp(budget, [spent(kink) for kink in segment], segment)
    q = np.clip(level * merit, lower, 1)
    return np.where(q > 1 - 1e-12, 1.0, q)


def ipsw_probabilities(shares: Any, sd: Any, means: Any, fraction: float, **constraints: Any) -> Array:
    """The optimal probabilities for SIW and SDR under Poisson sampling: q proportional to sqrt(sd^2 + mean^2).

    ``means`` are the stratum means of the full-data influence function, on the scale of ``sd``. The other
    arguments are those of `neyman_probabilities`.
    """
    spread = np.hypot(per_stratum(sd, "sd", shares), per_stratum(means, "means", shares, signed=True))
    return neyman_probabilities(shares, spread, fraction, **constraints)


def equal_probabilities(shares: Any, fraction: float, **constraints: Any) -> Array:
    """The same expected number of units from every stratum, as far as the cap at 1 allows."""
    sizes = per_stratum(shares, "shares", shares)
    return _in_proportion(shares, 1 / np.where(sizes > 0, sizes, np.inf), fraction, constraints)


def proportional_probabilities(shares: Any, fraction: float, **constraints: Any) -> Array:
    """The same probability in every stratum that no floor or take-all rule binds."""
    return _in_proportion(shares, 1.0, fraction, constraints)


def _in_proportion(shares: Any, merit: Array | float, fraction: float, constraints: dict[str, Any]) -> Array:
    costs = per_stratum(constraints.get("costs", 1.0), "costs", shares)
    return neyman_probabilities(shares, merit * np.sqrt(costs), fraction, **constraints)
