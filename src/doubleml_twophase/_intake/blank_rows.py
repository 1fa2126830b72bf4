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


@contextmanager
def naming_blank_rows(columns: Columns, tables: dict[str, Table]) -> Iterator[None]:
    """Name such rows in any refusal, which would otherwise blame the first column to be read, or else in a warning."""
    # One number for all units, such as sampling_prob=1, fills the blank rows too.
    given = [table for role, table in tables.items() if not isinstance(getattr(columns, role), Real)]
    rows = _stray_rows(given)
    if not len(rows):
        yield
        return
    finding = f"{len(rows)} rows are blank in every column (first at position {rows[0]})."
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{finding} {_REMEDY} As it stands: {error}") from None
    if "sampled" in tables or "phase1" in tables:
        warn(f"{finding} They count as unsampled units of the cohort. {_REMEDY}", SamplingWarning)


def _stray_rows(tables: list[Table]) -> Array:
    """The positions of the blank rows, if some column is filled on all other rows.

    Without such a column they may be unsampled units, of which nothing at all need be known.
    """
    n = len(tables[0])
    tables = [table for table in tables if len(table) == n]
    rows = _blank_in_every_column(tables)
    if not len(rows):
        return rows
    for table in tables:
        if any(coding.is_measured(column).sum() == n - len(rows) for column in table.columns()):
            return rows
    return np.empty(0, dtype=int)


def _blank_in_every_column(tables: list[Table]) -> Array:
    """Their positions. Each column is read only on the rows that were blank in all before it."""
    rows: Array | None = None
    for table in tables:
        for name in table.names:
            single = table.select([name])
            if rows is None:
                rows = np.flatnonzero(~coding.is_measured(next(single.columns())))
            else:
                rows = rows[~coding.is_measured(next(single.columns(rows)))]
            if not len(rows):
                return rows
    return np.empty(0, dtype=int) if rows is None else rows
