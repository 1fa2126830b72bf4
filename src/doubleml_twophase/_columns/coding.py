"""Numbers and yes/no codes from columns as people store them.

A column's *levels* are its distinct values. Its *codes* give each row's position among them, and are -1 where the
row is missing. ``label`` is how a message names the column.
"""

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
# pandas reads the zeros of a SAS transport file as 16 ** -65, which lies between these two bounds.
_SAS_ZERO_ABOVE = 5.39e-79
SAS_ZERO_BELOW = 5.4e-79
# Unless told otherwise, pandas makes room for a level on every row, which is slow in a large cohort.
FEW_LEVELS = 64
_PROBABILITY_ROUNDING = 1e-9  # A probability that exceeds 1 by less than this is taken for a rounded 1.
_TOO_MANY_LEVELS = "must have two levels"  # `treatment_codes` knows that refusal of `binary` by these words.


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
    """Set the zeros of a SAS transport file to 0 in place, and return the same array."""
    values[(values > _SAS_ZERO_ABOVE) & (values < SAS_ZERO_BELOW)] = 0
    return values


def factorize(column: pd.Series) -> tuple[Array, list[Any]]:
    """Codes (-1 where missing or blank) and levels, in order of first appearance. Text is decoded and stripped."""
    if isinstance(column.dtype, np.dtype) and is_numeric(column):
        codes, uniques = pd.factorize(column.to_numpy(), size_hint=FEW_LEVELS)
        if uniques.dtype == float:
            uniques = with_true_zeros(uniques)
        return codes, uniques.tolist()
    try:
        codes, uniques = pd.factorize(column)
    except TypeError:
        # Stata's missing-value objects cannot be hashed.
        codes, uniques = pd.factorize(column.map(tidy))
    levels = list(uniques)
    if is_numeric(column):
        return codes, levels
    return _relabel(codes, levels, [tidy(level) for level in levels])


def _relabel(codes: Array, old: list[Any], new: list[Any]) -> tuple[Array, list[Any]]:
    """Codes and levels once old[j] is renamed new[j]. Levels with the same new name merge, and None is missing."""
    if all(_is_unchanged(before, after) for before, after in zip(old, new, strict=True)):
        return codes, old
    new_codes, uniques = pd.factorize(pd.Series(new, dtype=object))
    # The code -1 picks the last entry, so missing rows stay missing.
    return np.append(new_codes, -1)[codes], list(uniques)


def _is_unchanged(before: Any, after: Any) -> bool:
    return before is after or (type(before) is type(after) and before == after)


def without_marks(codes: Array, levels: list[Any]) -> tuple[Array, list[Any]]:
    """Codes and levels with ".", "NA" and the like as missing. `factorize` keeps them, since they may be a category."""
    return _relabel(codes, levels, [None if is_missing_mark(level) else level for level in levels])


def is_measured(column: pd.Series) -> Array:
    """Which rows hold a value. Marks such as "NA" count as missing only in a column that has no blanks."""
    if is_numeric(column):
        return np.asarray(pd.notna(column.values))
    codes, levels = factorize(column)
    if not np.any(codes < 0):
        codes, _ = without_marks(codes, levels)
    return codes >= 0


def declared_ranks(column: pd.Series) -> dict[Any, int]:
    """The rank of each level in a categorical column's declared order. Any other column has none."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return {}
    distinct_levels = dict.fromkeys(tidy(level) for level in column.dtype.categories)
    return {level: rank for rank, level in enumerate(distinct_levels) if level is not None}


def sort_keys(levels: Iterable[Any], ranks: dict[Any, int]) -> list[tuple[int, bool, Any]]:
    """A key for each level that sorts by the declared ``ranks``, then numbers before text, then by value."""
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


def _levels_without_marks(column: pd.Series) -> tuple[Array, list[Any]]:
    """`factorize` for a column in which "NA" and the like can only mean missing."""
    codes, levels = factorize(column)
    return without_marks(codes, levels)


def numbers(column: pd.Series, label: str) -> Array:
    """A column that must be numeric, whether stored as numbers or as text."""
    if is_numeric(column):
        return to_float(column)
    codes, levels = _levels_without_marks(column)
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
    """0 or 1 for a level that plainly means one of them, such as 1, "0", True or "no". Otherwise None."""
    number = parse_number(level)
    if number is None:
        return _BINARY_WORDS.get(str(level).lower())
    if _SAS_ZERO_ABOVE < number < SAS_ZERO_BELOW:
        return 0.0
    return number if number in (0, 1) else None


def number_of(level: Any) -> float | None:
    """The number that a level stands for, with "yes", "no" and the like as 1 and 0. None for any other label."""
    code = binary_code(level)
    return parse_number(level) if code is None else code


def binary(column: pd.Series, label: str, remedy: str, positive: Any = None) -> Array:
    """0, 1 or NaN for each row.

    ``positive`` names the level that counts as 1. ``remedy`` is the advice for when it is needed but not given.
    """
    if positive is None and is_numeric(column):
        values = to_float(column)
        if not np.any((values != 0) & (values != 1) & ~np.isnan(values)):
            return values
    positive = tidy(positive)
    codes, levels = _binary_levels(column, label, positive)
    return spread(_level_indicators(levels, label, remedy, positive), codes)


def _binary_levels(column: pd.Series, label: str, positive: Any) -> tuple[Array, list[Any]]:
    """Codes and levels. A mark such as "NA" is missing, unless there are two levels and the positive one is named."""
    codes, levels = factorize(column)
    if positive is None or len(levels) != 2:
        return without_marks(codes, levels)
    marks = [level for level in levels if is_missing_mark(level) and level != positive]
    if marks:
        warn(
            f"{label} is {marks[0]!r} on some rows, which counts as 0. If it means missing, correct it.",
            TwoPhaseWarning,
        )
    return codes, levels


def _level_indicators(levels: list[Any], label: str, remedy: str, positive: Any) -> list[Any]:
    """1 or 0 for each level of a binary column."""
    binary_codes = [binary_code(level) for level in levels]
    is_plainly_binary = None not in binary_codes
    if positive is None and is_plainly_binary:
        return binary_codes
    # Spellings of one code, such as "yes" and "Y", are one level.
    meanings = binary_codes if is_plainly_binary else levels
    if len(set(meanings)) > 2:
        raise ValueError(f"{label} {_TOO_MANY_LEVELS} but has {len(levels)}: {listing(levels)}. Recode it to 0 and 1.")
    if positive is None:
        raise ValueError(f"{label} has the levels {listing(levels)}, so it is unclear which is 1. {remedy}")
    positive_meaning = binary_code(positive) if is_plainly_binary else positive
    place = place_of(positive_meaning, meanings)
    if place is None:
        raise ValueError(f"{label} has no level {positive!r}. Name one of {listing(levels)}.")
    return [meaning == meanings[place] for meaning in meanings]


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
    """1 for the treated, 0 for the untreated, and NaN where the treatment is missing."""
    remedy = "Name the treated level with treated_level=..., or recode it to 0 and 1."
    try:
        return binary(column, f"The treatment {column.name!r}", remedy, treated_level)
    except ValueError as error:
        if _TOO_MANY_LEVELS in str(error):
            raise UnclearTreatment(
                f"{error} If each level is an arm, list them all: categories=[...], or treatment_levels of "
                "DoubleMLTwoPhaseAPOS. For a dose or a measurement, use TwoPhasePLR or DoubleMLTwoPhasePLR."
            ) from None
        if treated_level is None:
            raise UnclearTreatment(str(error)) from None
        raise ValueError(str(error)) from None


def codes_beside_instrument(column: pd.Series, role: str, treated_level: Any) -> Array:
    """As `treatment_codes`, for the instrument or the treatment of a study that has both."""
    if role == "instrument":
        remedy = "Recode it to 0 and 1, with 1 for the level that encourages the treatment."
    else:
        remedy = "Name the treated level with treated_level=..., or recode it to 0 and 1."
    try:
        return binary(column, f"The {role} {column.name!r}", remedy, treated_level)
    except ValueError as error:
        if _TOO_MANY_LEVELS in str(error):
            raise ValueError(
                f"{error} For a dose or a measurement, use TwoPhasePLIV or DoubleMLTwoPhasePLIV."
            ) from None
        raise


def outcome(column: pd.Series, label: str, event_level: Any, rows: Array | slice = slice(None)) -> Array:
    """A binary or continuous outcome on ``rows``, as floats. What the other rows hold does not matter."""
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
    _, levels = _levels_without_marks(column)
    refuse_decimal_commas(levels, label)
    if len(levels) <= 2 or all(binary_code(level) is not None for level in levels):
        return binary(column, label, remedy)
    return numbers(column, label)


def _meaning(level: Any) -> Any:
    """The number that a level stands for, or else the level itself."""
    number = number_of(level)
    return level if number is None else number


def _any_of(column: pd.Series, label: str, event_levels: list[Any]) -> Array:
    """1 for the listed levels, 0 for the single level that is left, and NaN where missing.

    If more levels could be left, a code for "unknown" could pass as 0.
    """
    codes, levels = _levels_without_marks(column)
    meanings = [_meaning(level) for level in levels]
    events = {_meaning(tidy(level)) for level in event_levels}
    non_events = set(meanings) - events
    if not events <= set(meanings) or len(non_events) != 1:
        raise ValueError(
            f"{label} has the levels {listing(levels)}, and event_level must list all of them but one. Otherwise "
            "recode it to 0 and 1."
        )
    return spread([meaning in events for meaning in meanings], codes)


def refuse_infinite(values: Array, label: str) -> None:
    infinite = np.isinf(values)
    if infinite.any():
        raise ValueError(
            f"{label} has {infinite.sum()} infinite values, as a division by zero or log(0) leaves. "
            "Replace them with finite ones."
        )


def probabilities(column: pd.Series, label: str) -> Array:
    """Each unit's probability of entering phase 2, which must lie in (0, 1]."""
    values = numbers(column, label)
    low = values.min()
    high = values.max()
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
    if high < 1 + _PROBABILITY_ROUNDING:
        return np.minimum(values, 1.0)
    raise ValueError(
        f"{label} must hold probabilities in (0, 1] but runs from {low:.4g} to {high:.4g}. If these are "
        "sampling weights, pass 1 / weight; if they are percentages, divide by 100."
    )


def first_value(column: pd.Series) -> Any:
    """The first value that is not missing, or None if all are."""
    is_known = column.notna().to_numpy()
    return column.iloc[is_known.argmax()] if is_known.any() else None


def holds_dates(column: pd.Series) -> bool:
    """Whether a column holds dates, as pandas stores them or as Python's own objects."""
    if column.dtype.kind == "O":
        return hasattr(first_value(column), "toordinal")
    return bool(column.dtype.kind == "M")
