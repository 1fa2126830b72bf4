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
    return listed_arms(categories, argument)


def listed_arms(categories: Any, argument: str) -> tuple[Any, ...]:
    """The labels of two or more different arms, in the user's order."""
    # A set has no order, so it cannot say which arm is the reference.
    is_ordered_collection = isinstance(categories, Iterable) and not isinstance(categories, str | set)
    arms = list(categories) if is_ordered_collection else []
    arms = [arm.item() if isinstance(arm, np.generic) else arm for arm in arms]
    if len(arms) < 2 or any(np.ndim(arm) > 0 for arm in arms) or _has_repeated_label(arms):
        raise ValueError(f"{argument} must list two or more different arms, the reference first, not {categories!r}.")
    return tuple(arms)


def _has_repeated_label(labels: list[Any]) -> bool:
    return any(place_of(label, labels[:j]) is not None for j, label in enumerate(labels))


def listed_codes(column: pd.Series, categories: Sequence[Any]) -> Array:
    """The position of each row's arm in ``categories``, and NaN where the treatment is missing."""
    codes, levels = factorize(column)
    places = [place_of(level, categories) for level in levels]
    unlisted_codes = [code for code, level in enumerate(levels) if places[code] is None and not is_missing_mark(level)]
    if unlisted_codes:
        unlisted_levels = [levels[code] for code in unlisted_codes]
        n_rows = np.isin(codes, unlisted_codes).sum()
        raise ValueError(
            f"The treatment {column.name!r} is {listing(unlisted_levels)} on {n_rows} "
            f"rows, which is not among the listed arms {listing(categories, 10)}. If it is an arm, list it too: the "
            "effects are then about all units. If it is a code for a missing value, replace it with NaN."
        )
    return spread([np.nan if place is None else place for place in places], codes)


def refuse_absent_arms(column: pd.Series, codes: Array, categories: Sequence[Any]) -> None:
    """Refuse a listed arm that nobody is in. ``codes`` are the `listed_codes` of the rows that should have an arm."""
    absent = [label for place, label in enumerate(categories) if not np.any(codes == place)]
    if absent:
        remedy = _remedy_for_absent_arms(column, codes, absent)
        raise ValueError(
            f"The treatment {column.name!r} is never {listing(absent)}, which is listed as an arm. {remedy}"
        )


def _remedy_for_absent_arms(column: pd.Series, codes: Array, absent: list[Any]) -> str:
    """An arm is absent because it is misspelled, or because its rows were read as missing."""
    blanked_labels = [label for label in absent if label in _BLANKED_BY_READERS]
    n_blank = int(column.isna().sum())
    n_without_arm = int(np.isnan(codes).sum())
    # Such blanks may have been taken for the unsampled rows of a costly treatment, which ``codes`` leaves out.
    may_be_blanked = len(blanked_labels) > 0 and n_blank > 0
    if n_without_arm == 0 and not may_be_blanked:
        return "Check the spelling, or take it off the list."
    remedy = f"It is missing on {max(n_without_arm, n_blank)} rows. If those are in that arm, give them its label."
    if blanked_labels:
        remedy += f" pandas reads {blanked_labels[0]!r} as missing unless you pass keep_default_na=False, na_values=''."
    return remedy
