"""Whole numbers of units for a budget."""

from typing import Any

import numpy as np

from .._common import Array, check_count
from ._inputs import counts, per_stratum, stratum_mask

_BISECTIONS = 100


def allocate(
    sizes: Any, sd: Any, total: int | float, minimum: Any = 2, *, measured: Any = 0, take_all: Any = None
) -> Array:
    """The whole numbers m_k that minimise sum (n_k sd_k)^2 / m_k and add up to ``total``, exactly.

    Parameters
    ----------
    sizes : array_like of int
        The phase-1 size of each stratum. An empty stratum gets nothing.
    sd : array_like
        The standard deviation of the full-data influence function in each stratum. A stratum with zero gets
        its minimum, and more only once every other stratum is full.
    total : int
        The phase-2 size, units already measured included.
    minimum : int or array_like
        The fewest units per stratum. A smaller stratum is taken in full.
    measured : int or array_like
        The units of each stratum that are already measured.
    take_all : array_like, optional
        Strata to measure in full: a boolean for each, or their positions (labels, if ``sizes`` is a series).

    Returns
    -------
    numpy.ndarray
        The phase-2 size of each stratum, units already measured included.
    """
    upper, done = counts(sizes, "sizes", sizes), counts(measured, "measured", sizes)
    total = check_count(int(total) if isinstance(total, float) and total.is_integer() else total, "total", 0)
    if np.any(done > upper):
        raise ValueError(f"measured exceeds the size of stratum {(done > upper).argmax()}. Check their order.")
    lower = np.maximum(np.minimum(counts(minimum, "minimum", sizes), upper), done)
    lower = np.where(stratum_mask(take_all, sizes), upper, lower)
    if total > upper.sum():
        raise ValueError(f"total={total} exceeds the {upper.sum()} units of phase 1. Lower it.")
    if total < lower.sum():
        raise ValueError(
            f"total={total} is below the {lower.sum()} units that the minimums, the take-all strata and the "
            "units already measured need. Raise it, lower the minimum, or merge strata."
        )
    merit = upper * per_stratum(sd, "sd", sizes)
    all_useful = np.where(merit > 0, upper, lower)
    if all_useful.sum() <= total:
        return _best(upper.astype(float), all_useful, upper, total)
    return _best(merit, lower, all_useful, total)


def _best(merit: Array, lower: Array, upper: Array, total: int) -> Array:
    """The j-th unit of a stratum lowers the variance by merit^2 / (j (j - 1)), so the best units win.

    Bisection finds the threshold that all but the tied units pass.
    """
    if total == lower.sum():
        return lower
    merit = np.maximum(merit / merit.max(), 1e-100)

    def passing(log_level: float) -> Array:
        units = np.floor(0.5 + np.hypot(0.5, merit * np.exp(log_level)))
        return np.asarray(np.clip(units, lower, upper).astype(np.int64))

    low, high = -10.0, float(np.log(upper.max() + 1.0) - np.log(merit.min()) + 1)
    if passing(low).sum() > total:
        # Too few units to reach every stratum once: the largest merits go first.
        waiting = np.flatnonzero(passing(low) > lower)
        chosen = waiting[np.argsort(-merit[waiting], kind="stable")[: total - lower.sum()]]
        return np.asarray(lower + np.isin(np.arange(len(lower)), chosen))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        spent = (allocation := passing(middle)).sum()
        if spent == total:
            return allocation
        low, high = (middle, high) if spent < total else (low, middle)
    allocation = passing(low)
    allocation[np.flatnonzero(passing(high) > allocation)[: total - allocation.sum()]] += 1
    return allocation
