"""Warn of codes that would be analysed as measurements, and of measurements that would be analysed as labels."""

import numpy as np
import pandas as pd

from .._columns.covariates import VALUE_LABEL_REMEDY, Column, Covariates
from .._columns.wild import count_wild
from .._common import Array, listing, some_rows
from .._warnings import WITHHELD, TwoPhaseWarning, safe_count, warn
from .missing_codes import find_missing_codes

_MOST_NUMBERED_LEVELS = 20
_MOST_NUMBERED_SITES = 100
_RARE_SHARE = 0.1
_FEWEST_IN_OTHER_UNITS = 5
_MOST_ROWS_SORTED = 50_000


def check_outcome(y: Array, name: str) -> None:
    label, low, high = f"The outcome {name!r}", y.min(), y.max()
    if np.all((y == low) | (y == high)):
        if (low, high) != (0, 1):
            warn(
                f"{label} takes only the values {low:g} and {high:g}, which are analysed as measurements. If they "
                "are codes for yes and no, the effect may have the wrong sign or size, and ratios are wrong. Name "
                "the value that is the event with event_level=..., or recode it to 0 and 1.",
                TwoPhaseWarning,
            )
        return
    is_binary_but_for_minus_one = np.isin(y, (-1, 0, 1)).all() and np.mean(y == -1) < _RARE_SHARE
    if codes := [-1.0] if is_binary_but_for_minus_one else find_missing_codes(y):
        remedy = (
            "fill in the true outcomes; or make them NaN, and mark those units as not sampled but as invited (invited, "
            "or invited_col)"
        )
        _warn_of_codes(label, y, codes, remedy)
    else:
        _check_units(label, y)


def check_source(values: Array, label: str) -> None:
    """Of a column that an outcome is computed from."""
    if codes := find_missing_codes(values):
        _warn_of_codes(label, values, codes, "make it NaN, and mark those units as not sampled but as invited")


def check_exposure(values: Array, label: str) -> None:
    if values.min() == values.max():
        raise ValueError(f"{label} is {values[0]:g} for every sampled unit, so it shows no effect. Check its coding.")
    if codes := find_missing_codes(values):
        _warn_of_codes(label, values, codes, "fill in the true values, or mark those units as invited but not sampled")
    else:
        _check_units(label, values)


def warn_if_unordered(column: pd.Series, values: Array, label: str, remedy: str) -> None:
    is_unordered = isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered
    if is_unordered and 2 < len(np.unique(values)) <= _MOST_NUMBERED_LEVELS:
        warn(
            f"{label} is categorical with no order, but its codes are analysed as amounts. {remedy} If they are "
            "amounts, confirm it with .astype(float).",
            TwoPhaseWarning,
            safe=True,
        )


def check_covariates(covariates: Covariates) -> None:
    for name, column in covariates.columns.items():
        label = f"Covariate {name!r}"
        if column.levels is not None:
            _check_numbered_levels(label, column, covariates.clusters)
        elif codes := find_missing_codes(column.values):
            _warn_of_codes(label, column.values, codes, "replace it with NaN or an imputed value")
        else:
            _check_units(label, column.values)


def _check_units(label: str, values: Array) -> None:
    seen = values[~np.isnan(values)]
    ordered = np.sort(seen[some_rows(len(seen), _MOST_ROWS_SORTED)])
    if len(ordered) < 2:
        return
    below, above = count_wild(ordered)
    if max(below, above) < _FEWEST_IN_OTHER_UNITS:
        return
    low, high = ordered[below], ordered[-1 - above]
    start = f"{label} has {(below + above) / len(ordered):.1%} of its values far beyond the rest"
    end = (
        "They may be in other units. They are analysed as they stand, which can hide what the rest of the column says. "
        "Convert them; or, if they are right, use the column's logarithm or ranks."
    )
    warn(f"{start}, which lie between {low:.4g} and {high:.4g}. {end}", TwoPhaseWarning, safe=f"{start}. {end}")


def _numbers_clusters(column: Column, clusters: Array | None) -> bool:
    """Whether each level is one cluster. Its numbers are then labels, beyond doubt."""
    if clusters is None:
        return False
    n_pairs = len(np.unique(np.array([column.values, clusters]), axis=1).T)
    return n_pairs == len(np.unique(column.values)) == len(np.unique(clusters))


def _warn_of_codes(label: str, values: Array, codes: list[float], remedy: str) -> None:
    shown = ", ".join(f"{code:.10g}" for code in codes)
    count = int(np.isin(values, codes).sum())
    end = (
        "rows, which stands apart from its other values and looks like a code for a missing value. It is analysed as "
        f"a measurement. If it is a code, {remedy}."
    )
    # If it is no code, it is the column's extreme.
    safe = f"{label} is {WITHHELD} on {safe_count(count)} {end}"
    warn(f"{label} is {shown} on {count} {end}", TwoPhaseWarning, safe=safe)


def _check_numbered_levels(label: str, column: Column, clusters: Array | None) -> None:
    levels = column.levels or []
    numbers = [level for level in levels if isinstance(level, int | float | np.number)]
    # What .astype("category") makes of site numbers. Stata's reader gives ordered levels, and SPSS's floats.
    like_sites = column.order is None and all(isinstance(level, int | np.integer) for level in levels)
    most = _MOST_NUMBERED_SITES if like_sites else _MOST_NUMBERED_LEVELS
    if len(numbers) > most and not _numbers_clusters(column, clusters):
        warn(
            f"{label} is categorical with {len(numbers)} numbers among its levels ({listing(numbers, 3)}), so each "
            f"is analysed as a group of its own. {VALUE_LABEL_REMEDY} If they are labels, confirm it with "
            ".cat.rename_categories(str).",
            TwoPhaseWarning,
        )
