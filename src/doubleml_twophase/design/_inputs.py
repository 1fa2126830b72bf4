"""Per-stratum inputs of the design functions."""

from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, listing


def per_stratum(values: Any, name: str, like: Any, *, signed: bool = False) -> Array:
    """Finite floats, one for each entry of ``like``. Two series are matched by label."""
    if isinstance(values, dict):
        values = pd.Series(values)
    if isinstance(values, pd.Series) and isinstance(like, pd.Series) and not values.index.equals(like.index):
        if absent := [label for label in like.index if label not in values.index]:
            raise ValueError(f"{name} has no entry for the strata {listing(absent)}. Give one for each stratum.")
        values = values.loc[list(like.index)]
    array = np.asarray(values, dtype=float)
    if array.ndim > 1 or np.ndim(like) != 1 or (array.ndim == 1 and len(array) != len(like)) or not len(like):
        raise ValueError(f"{name} must have one entry per stratum ({np.size(like)}), not shape {array.shape}.")
    array = np.array(np.broadcast_to(array, len(like)))
    bad = ~np.isfinite(array) | (array < 0) & (not signed)
    if bad.any():
        kind = "finite" if signed else "finite and not negative"
        raise ValueError(f"{name} must be {kind}, but is {array[bad][0]} for stratum {bad.argmax()}. Correct it.")
    return array


def counts(values: Any, name: str, like: Any) -> Array:
    array = per_stratum(values, name, like)
    if np.any(array != np.round(array)):
        raise ValueError(f"{name} must be whole numbers of units, not {array[array != np.round(array)][0]}.")
    return array.astype(np.int64)


def stratum_mask(take_all: Any, like: Any) -> Array:
    """From a boolean per stratum, or from positions (labels, if the strata are a series)."""
    mask = np.zeros(len(like), dtype=bool)
    if take_all is None:
        return mask
    if all(isinstance(item, bool | np.bool_) for item in take_all) and len(take_all):
        return np.asarray(per_stratum(take_all, "take_all", like) == 1)
    labels = list(like.index) if isinstance(like, pd.Series) else list(range(len(like)))
    if unknown := [item for item in take_all if item not in labels]:
        raise ValueError(f"take_all names {listing(unknown)}, which is not among the strata {listing(labels)}.")
    mask[[labels.index(item) for item in take_all]] = True
    return mask
