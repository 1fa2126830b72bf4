"""Numbers and yes/no codes from columns as people store them."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, listing
from .._warnings import TwoPhaseWarning, warn
from .labels import is_missing_mark, parse_number, place_of, tidy

_BINARY_WORDS = {"0": 0.0, "no": 0.0, "false": 0.0, "n": 0.0, "1": 1.0, "yes": 1.0, "true": 1.0, "y": 1.0}
_COMMA_NUMBER = re.compile(r"[+-]?[\d.]*\d,[\d,.]*\d")
# pandas reads the zeros of a SAS transport file as 16 ** -65.
_SAS_ZERO_ABOVE, SAS_ZERO_BELOW = 5.39e-79, 5.4e-79
# Unless told otherwise, pandas makes room for a level on every row, which is slow in a large cohort.
FEW_LEVELS = 64


class UnclearTreatment(ValueError):
    """The treatment is not plainly binary. DoubleML's data leave the verdict to the model."""


def is_numeric(column: pd.Series) -> bool:
    return bool(column.dtype.kind in "biuf")


def to_float(column: pd.Series) -> Array:
    """A numeric column of any backend as floats, with NaN where it is missing."""
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column.to_numpy(), dtype=float)
    return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))


def with_true_zeros(values: Array) -> Array:
    """The same array, with the zeros of a SAS transport file set to 0."""
    values[(values > _SAS_ZERO_ABOVE) & (values < SAS_ZERO_BELOW)] = 0
    return values


def factorize(column: pd.Series) -> tuple[Array, list[Any]]:
    """Codes (-1 where missing or blank) and levels, in order of first appearance. Text is decoded and stripped."""
    if isinstance(column.dtype, np.dtype) and is_numeric(column):
        codes, uniques = pd.factorize(column.to_numpy(), size_hint=FEW_LEVELS)
        return codes, (with_true_zeros(uniques) if uniques.dtype == float else uniques).tolist()
    try:
        codes, uniques = pd.factorize(column)
    except TypeError:
        # Stata's missing-value objects cannot be hashed.
        codes, uniques = pd.factorize(column.map(tidy))
    levels = list(uniques)
    return (codes, levels) if is_numeric(column) else _relabel(codes, levels, [tidy(level) for level in levels])


def _relabel(codes: Array, old: list[Any], new: list[Any]) -> tuple[Array, list[Any]]:
    if all(
        before is after or (type(before) is type(after) and before == after)
        for before, after in zip(old, new, strict=True)
    ):
        return codes, old
    merged, uniques = pd.factorize(pd.Series(new, dtype=object))
    return np.append(merged, -1)[codes], list(uniques)


def without_marks(codes: Array, levels: list[Any]) -> tuple[Array, list[Any]]:
    """With "." and the like as missing. Among labels they may be a category, so ``factorize`` keeps them."""
    return _relabel(codes, levels, [None if is_missing_mark(level) else level for level in levels])


def is_measured(column: pd.Series) -> Array:
    if is_numeric(column):
        return np.asarray(pd.notna(column.values))
    codes, levels = factorize(column)
    return (codes if np.any(codes < 0) else without_marks(codes, levels)[0]) >= 0


def declared_ranks(column: pd.Series) -> dict[Any, int]:
    """The order of a categorical column's levels."""
    categories = column.dtype.categories if isinstance(column.dtype, pd.CategoricalDtype) else []
    levels = dict.fromkeys(tidy(level) for level in categories)
    return {level: rank for rank, level in enumerate(levels) if level is not None}


def sort_keys(levels: Iterable[Any], ranks: dict[Any, int]) -> list[tuple[int, bool, Any]]:
    """Declared order first, then numbers before text, then by value."""
    return [(ranks.get(level, 0), isinstance(level, str), level) for level in levels]


def refuse_decimal_commas(levels: list[Any], label: str) -> None:
    with_commas = [level for level in levels if isinstance(level, str) and _COMMA_NUMBER.fullmatch(level)]
    if with_commas:
        raise ValueError(
            f"{label} holds numbers as text with commas ({listing(with_commas, 3)}), and a comma may mark "
            "decimals or thousands. Read the file with decimal=',' or thousands=',', or convert the column."
        )


def spread(level_values: list[Any], codes: Array) -> Array:
    """One float per row from one per level, with NaN for the code -1."""
    return np.asarray(np.array([*level_values, np.nan], dtype=float)[codes])


def numbers(column: pd.Series, label: str) -> Array:
    """A column that must be numeric, whether stored as numbers or as text."""
    if is_numeric(column):
        return to_float(column)
    codes, levels = without_marks(*factorize(column))
    refuse_decimal_commas(levels, label)
    parsed = [parse_number(level) for level in levels]
    if None in parsed:
        words = [level for level, number in zip(levels, parsed, strict=True) if number is None]
        raise ValueError(f"{label} must be numeric but holds {listing(words)}. Convert or correct these values.")
    return spread(parsed, codes)


def numbers_or_none(column: pd.Series) -> Array | None:
    """The column as numbers, or None if it holds labels."""
    try:
        return numbers(column, "")
    except ValueError:
        return None


def binary_code(level: Any) -> float | None:
    number = parse_number(level)
    if number is not None:
        return 0.0 if _SAS_ZERO_ABOVE < number < SAS_ZERO_BELOW else number if number in (0, 1) else None
    return _BINARY_WORDS.get(str(level).lower())


def binary(column: pd.Series, label: str, remedy: str, positive: Any = None) -> Array:
    """0, 1 or NaN for each row. ``positive`` names the level that counts as 1."""
    if positive is None and is_numeric(column):
        values = to_float(column)
        if not np.any((values != 0) & (values != 1) & ~np.isnan(values)):
            return values
    codes, levels = factorize(column)
    positive = tidy(positive)
    if positive is None or len(levels) != 2:
        codes, levels = without_marks(codes, levels)
    elif marks := [level for level in levels if is_missing_mark(level) and level != positive]:
        warn(
            f"{label} is {marks[0]!r} on some rows, which counts as 0. If it means missing, correct it.",
            TwoPhaseWarning,
        )
    known = [binary_code(level) for level in levels]
    if positive is None and None not in known:
        return spread(known, codes)
    identities = known if None not in known else levels
    if len(set(identities)) > 2:
        raise ValueError(
            f"{label} must have two levels but has {len(levels)}: {listing(levels)}. Recode it to 0 and 1."
        )
    if positive is None:
        raise ValueError(f"{label} has the levels {listing(levels)}, so it is unclear which is 1. {remedy}")
    wanted = binary_code(positive) if None not in known else positive
    if (place := place_of(wanted, identities)) is None:
        raise ValueError(f"{label} has no level {positive!r}. Name one of {listing(levels)}.")
    return spread([identity == identities[place] for identity in identities], codes)


def complete_binary(column: pd.Series, label: str, remedy: str, positive: Any = None) -> Array:
    """A yes/no column that must be known for every phase-1 unit, as booleans."""
    values = binary(column, label, remedy, positive)
    missing = np.isnan(values)
    if missing.any():
        raise ValueError(
            f"{label} is missing on {missing.sum()} rows (first at position {missing.argmax()}), but must be "
            "known for every phase-1 unit. Fill it in."
        )
    return np.asarray(values == 1)


def treatment_codes(column: pd.Series, treated_level: Any) -> Array:
    remedy = "Name the treated level with treated_level=..., or recode it to 0 and 1."
    try:
        return binary(column, f"The treatment {column.name!r}", remedy, treated_level)
    except ValueError as error:
        if "must have two levels" not in str(error):
            raise (UnclearTreatment if treated_level is None else ValueError)(str(error)) from None
        raise UnclearTreatment(
            f"{error} If each level is an arm, list them all: categories=[...], or treatment_levels of "
            "DoubleMLTwoPhaseAPOS. For a dose or a measurement, use TwoPhasePLR or DoubleMLTwoPhasePLR."
        ) from None


def outcome(column: pd.Series, label: str, event_level: Any, rows: Array | slice = slice(None)) -> Array:
    """A binary or continuous outcome as floats. What the other rows hold does not matter."""
    if event_level is None and isinstance(column.dtype, np.dtype) and is_numeric(column):
        return with_true_zeros(np.array(column.to_numpy()[rows], dtype=float))
    column = column.iloc[rows]
    remedy = "Name the level that is the event with event_level=..., or recode it to 0 and 1."
    if isinstance(event_level, list | tuple | set | frozenset | np.ndarray):
        return _any_of(column, label, list(event_level))
    if event_level is not None:
        return binary(column, label, remedy, event_level)
    if is_numeric(column):
        return with_true_zeros(to_float(column).copy())
    _, levels = without_marks(*factorize(column))
    refuse_decimal_commas(levels, label)
    if len(levels) <= 2 or all(binary_code(level) is not None for level in levels):
        return binary(column, label, remedy)
    return numbers(column, label)


def _any_of(column: pd.Series, label: str, wanted: list[Any]) -> Array:
    """1 for the listed levels and 0 for the one other. With more others, a code for "unknown" could pass as 0."""
    codes, levels = without_marks(*factorize(column))

    def identity(level: Any) -> Any:
        return next((own for own in (binary_code(level), parse_number(level)) if own is not None), level)

    keys, events = [identity(level) for level in levels], {identity(tidy(level)) for level in wanted}
    if not events <= set(keys) or len(set(keys) - events) != 1:
        raise ValueError(
            f"{label} has the levels {listing(levels)}, and event_level must list all of them but one. Otherwise "
            "recode it to 0 and 1."
        )
    return spread([key in events for key in keys], codes)


def refuse_infinite(values: Array, label: str) -> None:
    infinite = np.isinf(values)
    if infinite.any():
        raise ValueError(
            f"{label} has {infinite.sum()} infinite values, as a division by zero or log(0) leaves. "
            "Replace them with finite ones."
        )


def probabilities(column: pd.Series, label: str) -> Array:
    values = numbers(column, label)
    low, high = values.min(), values.max()
    if low > 0 and high <= 1:
        return values
    if np.isnan(low):
        raise ValueError(
            f"{label} is missing (NaN) on {np.isnan(values).sum()} rows. Give every phase-1 unit, sampled "
            "or not, its probability of entering phase 2; or pass the strata alone."
        )
    refuse_infinite(values, label)
    if low <= 0:
        raise ValueError(
            f"{label} is zero or negative on {(values <= 0).sum()} rows. Every unit, sampled or not, needs "
            "a positive probability of entering phase 2. Give each the probability that it had before the draw; "
            "or pass the strata alone. If those units truly could not be drawn, nothing can be said of them: leave "
            "them out of the data, and report the result for the units that were eligible."
        )
    if high < 1 + 1e-9:
        return np.minimum(values, 1.0)
    raise ValueError(
        f"{label} must hold probabilities in (0, 1] but runs from {low:.4g} to {high:.4g}. If these are "
        "sampling weights, pass 1 / weight; if they are percentages, divide by 100."
    )


def first_value(column: pd.Series) -> Any:
    """The first that is not missing, or None."""
    is_known = column.notna().to_numpy()
    return column.iloc[is_known.argmax()] if is_known.any() else None


def holds_dates(column: pd.Series) -> bool:
    """As pandas stores them, or as Python's own objects."""
    return column.dtype.kind == "M" or (column.dtype.kind == "O" and hasattr(first_value(column), "toordinal"))
