"""The arguments of the design functions: columns, and values by stratum."""

from typing import Any

import numpy as np
import pandas as pd

from .._columns.tables import Table, as_table
from .._common import Array, listing


def read_tables(**columns: Any) -> dict[str, Table]:
    """The arguments that were given, each as a table under its name."""
    return {role: as_table(data, role) for role, data in columns.items() if data is not None}


def per_stratum(values: Any, name: str, like: Any, *, signed: bool = False) -> Array:
    """Finite floats, one for each entry of ``like``. Only ``signed`` ones may be negative.

    A single number serves every stratum, and two series are matched by label.
    """
    array = np.asarray(_matched_by_label(values, name, like), dtype=float)
    has_strata = np.ndim(like) == 1 and len(like) > 0
    if not has_strata or array.shape not in ((), (len(like),)):
        raise ValueError(f"{name} must have one entry per stratum ({np.size(like)}), not shape {array.shape}.")
    array = np.broadcast_to(array, len(like)).copy()
    is_bad = ~np.isfinite(array)
    if not signed:
        is_bad |= array < 0
    if is_bad.any():
        kind = "finite" if signed else "finite and not negative"
        first = is_bad.argmax()
        raise ValueError(f"{name} must be {kind}, but is {array[first]} for stratum {first}. Correct it.")
    return array


def _matched_by_label(values: Any, name: str, like: Any) -> Any:
    """``values`` in the order of ``like`` if both have labels, and otherwise in their own order."""
    if isinstance(values, dict):
        values = pd.Series(values)
    both_have_labels = isinstance(values, pd.Series) and isinstance(like, pd.Series)
    if not both_have_labels or values.index.equals(like.index):
        return values
    if absent := [label for label in like.index if label not in values.index]:
        raise ValueError(f"{name} has no entry for the strata {listing(absent)}. Give one for each stratum.")
    return values.loc[list(like.index)]


def whole_numbers(values: Any, name: str, like: Any) -> Array:
    """As `per_stratum`, for numbers of units."""
    array = per_stratum(values, name, like)
    is_fractional = array != np.round(array)
    if is_fractional.any():
        raise ValueError(f"{name} must be whole numbers of units, not {array[is_fractional][0]}.")
    return array.astype(np.int64)


def stratum_mask(take_all: Any, like: Any) -> Array:
    """Which strata are taken in full: from a boolean for each, or from positions (labels, if ``like`` is a series)."""
    mask = np.zeros(len(like), dtype=bool)
    if take_all is None:
        return mask
    holds_booleans = all(isinstance(item, bool | np.bool_) for item in take_all)
    if holds_booleans and len(take_all) > 0:
        return np.asarray(per_stratum(take_all, "take_all", like) == 1)
    labels = list(like.index) if isinstance(like, pd.Series) else list(range(len(like)))
    if unknown := [item for item in take_all if item not in labels]:
        raise ValueError(f"take_all names {listing(unknown)}, which is not among the strata {listing(labels)}.")
    positions = [labels.index(item) for item in take_all]
    mask[positions] = True
    return mask
