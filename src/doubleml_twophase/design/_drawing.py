"""Draw the units to measure."""

import numpy as np

from .._common import Array


def choose_within_strata(codes: Array, wanted: Array, eligible: Array, rng: np.random.Generator) -> Array:
    """A simple random sample of ``wanted[k]`` eligible units from each stratum k, as a mask."""
    order = rng.permutation(np.flatnonzero(eligible))
    order = order[np.argsort(codes[order].astype(np.min_scalar_type(len(wanted))), kind="stable")]
    available = np.bincount(codes[order], minlength=len(wanted))
    last = np.cumsum(available) - available + wanted
    chosen = np.zeros(len(codes), dtype=bool)
    chosen[order[np.arange(len(order)) < last[codes[order]]]] = True
    return chosen
