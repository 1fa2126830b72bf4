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
    """Neyman allocation as sampling probabilities: those that minimise the variance for a budget.

    A stratum's probability is proportional to sd / sqrt(cost). A stratum that would exceed 1 is capped, and the rest of
    the budget is spread again. This is optimal for the enriched estimators, which use phase 1 to correct the weighted
    subsample and are the default. `Plan` works out ``sd`` from a pilot or from phase 1.

    Parameters
    ----------
    shares : array-like of shape (n_strata,)
        Each stratum's share of the phase-1 cohort, or its size, as `stratum_sizes` gives it. An empty stratum costs
        nothing.
    sd : array-like of shape (n_strata,)
        In each stratum, the standard deviation of the full-data influence function, which is a fully measured unit's
        contribution to the estimate. Only ratios matter. A stratum with zero gets the floor. Without a floor its
        probability is 1% of the budget that the floors leave, so that it can still be estimated. If all are zero, the
        allocation is proportional.
    fraction : float
        The budget, as a share in (0, 1] of what it would cost to measure everyone. With equal costs it is the expected
        phase-2 size over the phase-1 size.
    floor : float or array-like of shape (n_strata,), default=0.0
        The lowest sampling probability allowed, which limits the design weights.
    costs : float or array-like of shape (n_strata,), default=1.0
        The cost of measuring one unit, overall or in each stratum. It must be positive.
    take_all : array-like, optional
        The strata to measure in full, such as those of the cases. Give a boolean for each stratum, or a list of their
        positions (their labels, if ``shares`` is a series).

    Returns
    -------
    numpy.ndarray of shape (n_strata,)
        Each stratum's sampling probability, in (0, 1]. Pass them to `draw_poisson`.

    Examples
    --------
    >>> from doubleml_twophase import design
    >>> print(design.neyman_probabilities([100, 900], sd=[3, 1], fraction=0.2).round(3))
    [0.5   0.167]

    With the first stratum measured in full:

    >>> print(design.neyman_probabilities([100, 900], sd=[3, 1], fraction=0.2, take_all=[0]).round(3))
    [1.    0.111]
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
    """The optimal sampling probabilities for inverse probability of sampling weighting (IPSW) without enrichment.

    They are for the methods "siw" and "sdr", under Poisson sampling, in which each unit is drawn independently. Those
    methods do not correct the weighted subsample by phase 1, so a stratum's mean adds to their variance. Its
    probability is therefore proportional to sqrt(sd^2 + mean^2). For the default estimators, use
    `neyman_probabilities`.

    Parameters
    ----------
    shares : array-like of shape (n_strata,)
        Each stratum's share of the phase-1 cohort, or its size, as `stratum_sizes` gives it. An empty stratum costs
        nothing.
    sd : array-like of shape (n_strata,)
        In each stratum, the standard deviation of the full-data influence function, which is a fully measured unit's
        contribution to the estimate.
    means : array-like of shape (n_strata,)
        In each stratum, the mean of that influence function, on the scale of ``sd``.
    fraction : float
        The budget, as a share in (0, 1] of what it would cost to measure everyone. With equal costs it is the expected
        phase-2 size over the phase-1 size.
    **constraints
        Any of the keywords of `neyman_probabilities`: ``floor``, the lowest probability allowed; ``costs``, the cost of
        measuring one unit of each stratum; and ``take_all``, the strata to measure in full.

    Returns
    -------
    numpy.ndarray of shape (n_strata,)
        Each stratum's sampling probability, in (0, 1]. Pass them to `draw_poisson`.

    Examples
    --------
    >>> from doubleml_twophase import design
    >>> print(design.ipsw_probabilities([100, 900], sd=[3, 1], means=[4.5, -0.5], fraction=0.2).round(3))
    [0.699 0.145]
    """
    root_mean_square = np.hypot(per_stratum(sd, "sd", shares), per_stratum(means, "means", shares, signed=True))
    return neyman_probabilities(shares, root_mean_square, fraction, **constraints)


def equal_probabilities(shares: Any, fraction: float, **constraints: Any) -> Array:
    """Equal allocation, or a balanced design: the same expected number of units from every stratum.

    A stratum that is too small for its share is taken in full, and the others share the rest of the budget.

    Parameters
    ----------
    shares : array-like of shape (n_strata,)
        Each stratum's share of the phase-1 cohort, or its size, as `stratum_sizes` gives it. An empty stratum costs
        nothing.
    fraction : float
        The budget, as a share in (0, 1] of what it would cost to measure everyone. With equal costs it is the expected
        phase-2 size over the phase-1 size.
    **constraints
        Any of the keywords of `neyman_probabilities`: ``floor``, the lowest probability allowed; ``costs``, the cost of
        measuring one unit of each stratum; and ``take_all``, the strata to measure in full.

    Returns
    -------
    numpy.ndarray of shape (n_strata,)
        Each stratum's sampling probability, in (0, 1]. Pass them to `draw_poisson`.

    Examples
    --------
    Each stratum is expected to give 50 units.

    >>> from doubleml_twophase import design
    >>> print(design.equal_probabilities([100, 900], fraction=0.1).round(3))
    [0.5   0.056]
    """
    sizes = per_stratum(shares, "shares", shares)
    inverse_sizes = 1 / np.where(sizes > 0, sizes, np.inf)
    return _in_proportion(shares, inverse_sizes, fraction, constraints)


def proportional_probabilities(shares: Any, fraction: float, **constraints: Any) -> Array:
    """Proportional allocation: the same sampling probability in every stratum.

    Only a stratum with a higher floor, or one that is taken in full, gets more.

    Parameters
    ----------
    shares : array-like of shape (n_strata,)
        Each stratum's share of the phase-1 cohort, or its size, as `stratum_sizes` gives it. An empty stratum costs
        nothing.
    fraction : float
        The budget, as a share in (0, 1] of what it would cost to measure everyone. With equal costs it is the expected
        phase-2 size over the phase-1 size.
    **constraints
        Any of the keywords of `neyman_probabilities`: ``floor``, the lowest probability allowed; ``costs``, the cost of
        measuring one unit of each stratum; and ``take_all``, the strata to measure in full.

    Returns
    -------
    numpy.ndarray of shape (n_strata,)
        Each stratum's sampling probability, in (0, 1]. Pass them to `draw_poisson`.

    Examples
    --------
    The first stratum is measured in full, and the other two share what is left.

    >>> from doubleml_twophase import design
    >>> print(design.proportional_probabilities([100, 300, 600], fraction=0.28, take_all=[0]).round(3))
    [1.  0.2 0.2]
    """
    return _in_proportion(shares, 1.0, fraction, constraints)


def _in_proportion(shares: Any, merit: Array | float, fraction: float, constraints: dict[str, Any]) -> Array:
    """q proportional to ``merit`` whatever the costs: Neyman's rule with sd = merit sqrt(cost)."""
    costs = per_stratum(constraints.get("costs", 1.0), "costs", shares)
    return neyman_probabilities(shares, merit * np.sqrt(costs), fraction, **constraints)
