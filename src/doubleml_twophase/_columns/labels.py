"""Labels as the readers of Stata, SAS, SPSS and Excel files leave them, and the one rule for finding one."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from pandas.io.stata import StataMissingValue

# Stata and SAS write ".", ".a" to ".z" and "._"; the rest come from R, databases and spreadsheets.
_MISSING_MARK = re.compile(r"\.[a-z_]?|na|n/a|nan|<na>|null|#(n/a|null!|div/0!|value!|num!|ref!)", re.IGNORECASE)
_INVISIBLE = "\0\ufeff\u200b"


def tidy(level: Any) -> Any:
    """Text decoded and stripped, and None for a blank or a missing-value object."""
    if isinstance(level, bytes):
        level = _decode(level)
    if isinstance(level, str):
        return level.strip().strip(_INVISIBLE).strip() or None
    return None if isinstance(level, StataMissingValue) else level


def _decode(level: bytes) -> str:
    try:
        return level.decode("utf-16" if level.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8")
    except UnicodeDecodeError:
        # A wrong guess at the code page garbles a label, but keeps different labels apart.
        return level.decode("cp1252", errors="backslashreplace")


def is_missing_mark(level: Any) -> bool:
    return isinstance(level, str) and _MISSING_MARK.fullmatch(level) is not None


def parse_number(level: Any) -> float | None:
    try:
        # Python reads "1_2" as twelve, but in data that is a label.
        return None if isinstance(level, str) and "_" in level else float(level)
    except (TypeError, ValueError):
        return None


def place_of(label: Any, labels: Sequence[Any]) -> int | None:
    """Where a label is among these, or None. 2, 2.0 and "2" are one label, and so are 0.1 and its single precision."""
    label, labels = tidy(label), [tidy(one) for one in labels]
    number, numbers = parse_number(label), [parse_number(one) for one in labels]
    for matches in (
        # Text comes first, since integers beyond 2^53 share their floats.
        [str(one) == str(label) for one in labels],
        [one == label if own is None else own == number for one, own in zip(labels, numbers, strict=True)],
        [_differ_in_precision(own, number) for own in numbers],
    ):
        if any(matches):
            return matches.index(True)
    return None


def _differ_in_precision(first: float | None, second: float | None) -> bool:
    if first is None or second is None or not (first % 1 > 0 and second % 1 > 0):
        return False
    return float(np.float32(first)) == second or float(np.float32(second)) == first
