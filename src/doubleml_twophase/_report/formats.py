"""How the report writes numbers, and the rows and columns of a table of estimates."""

from typing import Any

import pandas as pd

from .._results.printing import amount
from .markup import Format

_SMALLEST_P_VALUE = 0.001  # The least that three decimals can show.
_POPULATIONS = {
    "ATE": "everyone",
    "ATT": "the treated",
    "ATU": "the untreated",
    "ATO": "the overlap",
}


def number(value: float) -> str:
    """Four significant digits, trailing zeros included."""
    return amount(value, "{:#.4g}")


def count(value: float) -> str:
    return f"{value:,.0f}"


def two_decimals(value: float) -> str:
    return f"{value:z.2f}"


def percent(share: float) -> str:
    return f"{share:z.1%}"


def _p_value(p: float) -> str:
    return f"<{_SMALLEST_P_VALUE}" if p < _SMALLEST_P_VALUE else f"{p:.3f}"


def ratio_columns(heading: str) -> dict[str, Format]:
    """The columns for ratios, under this ``heading``. Their standard errors are of logarithms, and are left out."""
    return {"estimate": (heading, number), "interval": ("95% interval", str), "p_value": ("p", _p_value)}


def difference_columns(heading: str) -> dict[str, Format]:
    """The columns for differences or slopes, under this ``heading``."""
    return {
        "estimate": (heading, number),
        "std_error": ("Std. error", number),
        "interval": ("95% interval", str),
        "p_value": ("p", _p_value),
    }


def population(name: str) -> str:
    """An estimand's name, with whom it describes if it is a standard one, as in "ATT: the treated"."""
    return f"{name}: {_POPULATIONS[name]}" if name in _POPULATIONS else name


def _row_label(key: Any) -> str:
    """The label of a row of estimates. Among several arms its key is a pair, of an estimand and a contrast."""
    return ": ".join(key) if isinstance(key, tuple) else population(key)


def with_intervals(table: pd.DataFrame) -> pd.DataFrame:
    """A table of estimates, with its rows' labels as text and with a column that has its intervals as text."""
    labels = [_row_label(key) for key in table.index]
    limits = table[["ci_lower", "ci_upper"]].to_numpy()
    intervals = [f"{number(lower)} to {number(upper)}" for lower, upper in limits]
    return table.set_axis(labels).assign(interval=intervals)
