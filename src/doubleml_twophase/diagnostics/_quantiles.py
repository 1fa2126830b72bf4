"""The quantiles that a table of overlap shows."""

import numpy as np

from .._common import Array

QUANTILE_LEVELS = {"min": 0, "5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95, "max": 1}


def weighted_quantiles(values: Array, weight: Array) -> Array:
    """For each p of QUANTILE_LEVELS, the least value at which the weighted distribution function reaches p.

    Both arguments are (n_units,), and the result is (n_levels,).
    """
    return np.asarray(np.quantile(values, list(QUANTILE_LEVELS.values()), method="inverted_cdf", weights=weight))
