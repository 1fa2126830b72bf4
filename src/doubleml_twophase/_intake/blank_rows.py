"""Rows that are blank in every column, as a spreadsheet leaves at the end of a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real

import numpy as np

from .._columns import coding
from .._columns.tables import Table
from .._common import Array
from .._warnings import SamplingWarning, warn
from .roles import Columns

_REMEDY = "If they are no units, as at the end of a spreadsheet, remove them with frame.dropna(how='all')."


def _find(tables: list[Table]) -> Array:
    """Empty unless some column lacks these rows alone, since unsampled units may have nothing at all."""
    n = len(tables[0])
    tables = [table for table in tables if len(table) == n]
    rows: Array | slice = slice(None)
    for table in tables:
        for name in table.names:
            blank = np.flatnonzero(~coding.is_measured(next(table.select([name]).columns(rows))))
            rows = blank if isinstance(rows, slice) else rows[blank]
            if not len(rows):
                return rows
    counts = (coding.is_measured(column).sum() for table in tables for column in table.columns())
    return rows if not isinstance(rows, slice) and n - len(rows) in counts else np.empty(0, dtype=int)


@contextmanager
def naming_blank_rows(columns: Columns, tables: dict[str, Table]) -> Iterator[None]:
    """Otherwise the first column to be read would be blamed for them."""
    given = [table for role, table in tables.items() if not isinstance(getattr(columns, role), Real)]
    if not len(rows := _find(given)):
        yield
        return
    found = f"{len(rows)} rows are blank in every column (first at position {rows[0]})."
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{found} {_REMEDY} As it stands: {error}") from None
    if "sampled" in tables or "phase1" in tables:
        warn(f"{found} They count as unsampled units of the cohort. {_REMEDY}", SamplingWarning)
