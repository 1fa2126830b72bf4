"""Labels as the readers of Stata, SAS, SPSS and Excel files leave them, and the one rule for finding one."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from pandas.io.stata import StataMissingValue

# Stata and SAS write ".", ".a" to ".z" and "._"; the rest come from R, databases and spreadsheets.
_MISSING_MARK = re.compile(r"\.[a-z_]?|na|n/a|nan|<na>|null|#(n/a|null!|div/0!|value!|num!|ref!)", re.IGNORECASE)
_INVISIBLE = "\0\ufeff\u200b"  # Null padding, the byte-order mark and the zero-width space, which strip() leaves.
UTF16_BYTE_ORDER_MARKS = (b"\xff\xfe", b"\xfe\xff")


def tidy(level: Any) -> Any:
    """Text decoded and stripped, and None for a blank or a missing-value object."""
    if isinstance(level, bytes):
        level = _decode(level)
    if isinstance(level, str):
        text = level.strip().strip(_INVISIBLE).strip()
        return text if text else None
    return None if isinstance(level, StataMissingValue) else level


def _decode(level: bytes) -> str:
    encoding = "utf-16" if level.startswith(UTF16_BYTE_ORDER_MARKS) else "utf-8"
    try:
        return level.decode(encoding)
    except UnicodeDecodeError:
        # A wrong guess at the code page garbles a label, but keeps different labels apart.
        return level.decode("cp1252", errors="backslashreplace")


def is_missing_mark(level: Any) -> bool:
    """Whether a level is text that some program writes for a missing value, such as "." or "NA"."""
    return isinstance(level, str) and _MISSING_MARK.fullmatch(level) is not None


def parse_number(level: Any) -> float | None:
    """The level as a number, or None if it is a label."""
    # Python reads "1_2" as twelve, but in data that is a label.
    if isinstance(level, str) and "_" in level:
        return None
    try:
        return float(level)
    except (TypeError, ValueError):
        return None


def place_of(label: Any, labels: Sequence[Any]) -> int | None:
    """The position of ``label`` in ``labels``, or None if it is not there.

    2, 2.0 and "2" are one label, and so are 0.1 and its value in single precision.
    """
    label = tidy(label)
    candidates = [tidy(candidate) for candidate in labels]
    number = parse_number(label)
    candidate_numbers = [parse_number(candidate) for candidate in candidates]
    same_text = [str(candidate) == str(label) for candidate in candidates]
    same_value = [
        candidate == label if candidate_number is None else candidate_number == number
        for candidate, candidate_number in zip(candidates, candidate_numbers, strict=True)
    ]
    same_but_for_precision = [_differ_in_precision(candidate_number, number) for candidate_number in candidate_numbers]
    # Text comes first, since integers beyond 2^53 share their floats.
    for matches in (same_text, same_value, same_but_for_precision):
        if any(matches):
            return matches.index(True)
    return None


def _differ_in_precision(first: float | None, second: float | None) -> bool:
    """Whether both are fractional numbers, and either is the other rounded to single precision."""
    if first is None or second is None:
        return False
    # Whole numbers are left out, since different large codes round to the same number in single precision.
    are_fractional = first % 1 > 0 and second % 1 > 0
    if not are_fractional:
        return False
    return float(np.float32(first)) == second or float(np.float32(second)) == first
