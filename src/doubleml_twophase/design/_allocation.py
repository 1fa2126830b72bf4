"""Whole numbers of units for a budget."""

from typing import Any

import numpy as np

from .._common import Array, check_count
from ._inputs import per_stratum, stratum_mask, whole_numbers

# Enough halvings to narrow the search below a float's precision, so that only tied units are left undecided.
_BISECTIONS = 100
# As a share of the largest merit. It keeps the logarithm of a zero merit finite.
_SMALLEST_MERIT = 1e-100
# Where the search starts. With merits of at most 1, no stratum's second unit passes at this level.
_LOWEST_LOG_LEVEL = -10.0


def allocate(
    sizes: Any, sd: Any, total: int | float, minimum: Any = 2, *, measured: Any = 0, take_all: Any = None
) -> Array:
    """Neyman allocation in whole numbers: how many units to sample from each stratum.

    Large strata get more units, and so do those in which the units' contributions to the estimate vary most. With the
    stratum sizes n_k, the result is the whole numbers m_k that add up to ``total`` and minimise sum (n_k sd_k)^2 / m_k.
    The solution is exact, and not a rounded one. It assumes that all units cost the same. With unequal costs, use
    `neyman_probabilities`.

    Parameters
    ----------
    sizes : array-like of int, of shape (n_strata,)
        The phase-1 size of each stratum, as `stratum_sizes` gives it. An empty stratum gets nothing.
    sd : array-like of shape (n_strata,)
        In each stratum, the standard deviation of the full-data influence function, which is a fully measured unit's
        contribution to the estimate. Only ratios matter. A stratum with zero gets its minimum, and more only once every
        other stratum is full.
    total : int
        The phase-2 size, including the units already measured.
    minimum : int or array-like of shape (n_strata,), default=2
        The fewest units to take from a stratum. Two are the least from which a variance can be estimated. A smaller
        stratum is taken in full.
    measured : int or array-like of shape (n_strata,), default=0
        The number of units in each stratum that earlier waves have measured. No stratum gets fewer.
    take_all : array-like, optional
        The strata to measure in full, such as those of the cases. Give a boolean for each stratum, or a list of their
        positions (their labels, if ``sizes`` is a series).

    Returns
    -------
    numpy.ndarray of shape (n_strata,)
        The phase-2 size of each stratum, including the units already measured. Pass it to `draw_stratified`.

    Examples
    --------
    The cases are a tenth of the cohort but vary three times as much, so they get a quarter of the sample.

    >>> from doubleml_twophase import design
    >>> strata = ["case"] * 100 + ["control"] * 900
    >>> counts = design.allocate(design.stratum_sizes(strata), sd=[3, 1], total=200)
    >>> print(counts)
    [ 50 150]
    >>> print(design.draw_stratified(counts, strata, random_state=0)["sampled"].sum())
    200
    """
    available = whole_numbers(sizes, "sizes", sizes)
    n_measured = whole_numbers(measured, "measured", sizes)
    if isinstance(total, float) and total.is_integer():
        total = int(total)
    total = check_count(total, "total", 0)
    is_overfull = n_measured > available
    if is_overfull.any():
        raise ValueError(f"measured exceeds the size of stratum {is_overfull.argmax()}. Check their order.")

    fewest = np.minimum(whole_numbers(minimum, "minimum", sizes), available)
    fewest = np.maximum(fewest, n_measured)
    fewest = np.where(stratum_mask(take_all, sizes), available, fewest)
    _check_total(total, fewest, available)

    merit = available * per_stratum(sd, "sd", sizes)
    most_useful = np.where(merit > 0, available, fewest)
    if most_useful.sum() <= total:
        # Every stratum that has any variance is full. The others share the rest by their sizes.
        return _neyman_counts(available.astype(float), most_useful, available, total)
    return _neyman_counts(merit, fewest, most_useful, total)


def _check_total(total: int, fewest: Array, available: Array) -> None:
    if total > available.sum():
        raise ValueError(f"total={total} exceeds the {available.sum()} units of phase 1. Lower it.")
    if total < fewest.sum():
        raise ValueError(
            f"total={total} is below the {fewest.sum()} units that the minimums, the take-all strata and the "
            "units already measured need. Raise it, lower the minimum, or merge strata."
        )


def _neyman_counts(merit: Array, lower: Array, upper: Array, total: int) -> Array:
    """The whole numbers lower <= m <= upper that minimise sum merit^2 / m and add up to ``total``.

    The j-th unit of a stratum lowers that sum by merit^2 / (j (j - 1)), so the optimum takes the units that lower it
    most. Bisection finds the threshold that they pass. All arrays are (n_strata,).
    """
    if total == lower.sum():
        return lower
    merit = np.maximum(merit / merit.max(), _SMALLEST_MERIT)
    low = _LOWEST_LOG_LEVEL
    # At this level, even the stratum of least merit is full.
    high = float(np.log(upper.max() + 1.0) - np.log(merit.min()) + 1)

    one_each = _counts_at_level(low, merit, lower, upper)
    if one_each.sum() > total:
        # Too few units to reach every stratum once: the largest merits go first.
        waiting = np.flatnonzero(one_each > lower)
        by_merit = waiting[np.argsort(-merit[waiting], kind="stable")]
        return _topped_up(lower, by_merit, total)

    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        allocation = _counts_at_level(middle, merit, lower, upper)
        if allocation.sum() == total:
            return allocation
        if allocation.sum() < total:
            low = middle
        else:
            high = middle

    too_few = _counts_at_level(low, merit, lower, upper)
    too_many = _counts_at_level(high, merit, lower, upper)
    tied = np.flatnonzero(too_many > too_few)
    return _topped_up(too_few, tied, total)


def _counts_at_level(log_level: float, merit: Array, lower: Array, upper: Array) -> Array:
    """For each stratum, the largest j with j (j - 1) <= (t merit)^2 at t = exp(log_level), kept within its bounds.

    That is j = floor(1/2 + sqrt(1/4 + (t merit)^2)). All arrays are (n_strata,).
    """
    counts = np.floor(0.5 + np.hypot(0.5, merit * np.exp(log_level)))
    return np.asarray(np.clip(counts, lower, upper).astype(np.int64))


def _topped_up(counts: Array, queue: Array, total: int) -> Array:
    """With one more unit for each of the first strata in ``queue``, until the counts add up to ``total``."""
    shortfall = total - counts.sum()
    allocation = counts.copy()
    allocation[queue[:shortfall]] += 1
    return allocation
