"""Labels as the readers of Stata, SAS, SPSS and Excel files leave them."""

import re
from typing import Any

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
