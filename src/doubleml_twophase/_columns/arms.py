"""A treatment whose arms the caller has listed."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, listing
from .coding import factorize, spread
from .labels import is_missing_mark, place_of

# pandas reads these as missing, unless it is told not to.
_BLANKED_BY_READERS = ("None", "NA", "N/A", "n/a", "NULL", "null", "NaN", "nan", "")


def check_categories(categories: Any, argument: str) -> tuple[Any, ...] | None:
    """The listed arms, or None for a binary treatment."""
    if categories is None or (isinstance(categories, str) and categories == "auto"):
        return None
    listed = [] if isinstance(categories, str | set) or not isinstance(categories, Iterable) else list(categories)
    listed = [one.item() if isinstance(one, np.generic) else one for one in listed]
    if (
        len(listed) < 2
        or any(np.ndim(one) for one in listed)
        or any(place_of(one, listed[:j]) is not None for j, one in enumerate(listed))
    ):
        raise ValueError(f"{argument} must list two or more different arms, the reference first, not {categories!r}.")
    return tuple(listed)


def listed_codes(column: pd.Series, categories: Sequence[Any]) -> Array:
    """Each row's place in the list, and NaN where it is missing."""
    codes, levels = factorize(column)
    places = [place_of(level, categories) for level in levels]
    if unlisted := [j for j, level in enumerate(levels) if places[j] is None and not is_missing_mark(level)]:
        raise ValueError(
            f"The treatment {column.name!r} is {listing(levels[j] for j in unlisted)} on "
            f"{np.isin(codes, unlisted).sum()} "
            f"rows, which is not among the listed arms {listing(categories, 10)}. If it is an arm, list it too: the "
            "effects are then about all units. If it is a code for a missing value, replace it with NaN."
        )
    return spread([np.nan if place is None else place for place in places], codes)


def refuse_absent_arms(column: pd.Series, codes: Array, categories: Sequence[Any]) -> None:
    """``codes`` are the `listed_codes` of the rows that should have an arm."""
    if not (absent := [label for place, label in enumerate(categories) if not np.any(codes == place)]):
        return
    remedy = "Check the spelling, or take it off the list."
    blanked, n_blank = [label for label in absent if label in _BLANKED_BY_READERS], int(column.isna().sum())
    # Such blanks may have been taken for the unsampled rows of a costly treatment.
    if np.isnan(codes).any() or (blanked and n_blank):
        count = max(np.isnan(codes).sum(), n_blank)
        remedy = f"It is missing on {count} rows. If those are in that arm, give them its label."
        if blanked:
            remedy += f" pandas reads {blanked[0]!r} as missing unless you pass keep_default_na=False, na_values=''."
    raise ValueError(f"The treatment {column.name!r} is never {listing(absent)}, which is listed as an arm. {remedy}")
