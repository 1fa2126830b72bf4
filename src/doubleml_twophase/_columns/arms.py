"""A treatment whose arms the caller has listed."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, listing
from .coding import factorize, parse_number, spread
from .labels import is_missing_mark, tidy


def check_categories(categories: Any, argument: str) -> tuple[Any, ...] | None:
    """The listed arms, or None for a binary treatment."""
    if categories is None or (isinstance(categories, str) and categories == "auto"):
        return None
    listed = [] if isinstance(categories, str | set) or not isinstance(categories, Iterable) else list(categories)
    listed = [one.item() if isinstance(one, np.generic) else one for one in listed]
    if len(listed) < 2 or any(np.ndim(one) for one in listed) or len(set(map(_identity, listed))) < len(listed):
        raise ValueError(f"{argument} must list two or more different arms, the reference first, not {categories!r}.")
    return tuple(listed)


def _identity(level: Any) -> Any:
    """2, 2.0 and "2" are one arm."""
    number = parse_number(level := tidy(level))
    return level if number is None or np.isnan(number) else number


def listed_codes(column: pd.Series, categories: Sequence[Any]) -> Array:
    """Each row's place in the list, and NaN where it is missing."""
    places = {_identity(one): place for place, one in enumerate(categories)}
    codes, levels = factorize(column)
    if unlisted := [
        j for j, level in enumerate(levels) if _identity(level) not in places and not is_missing_mark(level)
    ]:
        raise ValueError(
            f"The treatment {column.name!r} is {listing(levels[j] for j in unlisted)} on "
            f"{np.isin(codes, unlisted).sum()} "
            f"rows, which is not among the listed arms {listing(categories, 10)}. If it is an arm, list it too: the "
            "effects are then about all units. If it is a code for a missing value, replace it with NaN."
        )
    return spread([places.get(_identity(level), np.nan) for level in levels], codes)
