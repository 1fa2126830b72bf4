"""Noticing edits to a data frame, without copying it."""

import weakref
import zlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._columns.tables import Table, is_polars
from ..._common import chunks


class Snapshot:
    """``live`` is the frame that the user may edit; ``frame`` has the columns ``keys`` as they were last read."""

    def __init__(self, live: pd.DataFrame, keys: list[Any], callers: pd.DataFrame | None = None) -> None:
        self.live, self.keys, self.frame = live, keys, live.copy(deep=False)
        if not _copies_on_write():
            # Without copy-on-write, a shallow copy would change with the original.
            for key in keys:
                self.frame[key] = live[key].copy()
        self._callers = None if callers is None else (weakref.ref(callers), self.frame)

    def renewed(self) -> "Snapshot":
        snapshot = Snapshot(self.live, [key for key in self.keys if key in self.live.columns])
        snapshot._callers = self._callers
        return snapshot

    def edited(self) -> list[Any]:
        """The columns that differ in ``live``."""
        return _differing(self.live, self.frame, self.keys)

    def edited_by_caller(self) -> list[Any]:
        """The columns that were changed in the caller's own frame, and not here."""
        if self._callers is None or (callers := self._callers[0]()) is None:
            return []
        # Freeing a column of the original is no attempt to change the analysis.
        present = [key for key in self.keys if key in callers.columns]
        return _differing(callers, self.frame, _differing(callers, self._callers[1], present))

    def __getstate__(self) -> dict[str, Any]:
        # The two frames share their memory, but a pickle would hold it twice.
        same = self.live.columns.equals(self.frame.columns) and not _differing(self.live, self.frame, self.live.columns)
        return vars(self) | {"_callers": None, "live": None if same else self.live}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.live is None:
            self.live = Snapshot(self.frame, self.keys).frame


def _differing(now: pd.DataFrame, before: pd.DataFrame, keys: Iterable[Any]) -> list[Any]:
    return [key for key in keys if key not in now.columns or not _same(now[key], before[key])]


def _same(now: pd.Series, before: pd.Series) -> bool:
    """Whether the values agree, row by row. Columns that still share their memory need no reading."""
    if not isinstance(now, pd.Series) or now.dtype != before.dtype:
        return False
    if isinstance(now.dtype, np.dtype) and now.to_numpy().__array_interface__ == before.to_numpy().__array_interface__:
        return True
    return bool(now.array.equals(before.array))


def checksum(tables: Iterable[Table | None]) -> int:
    """Of the plain numeric columns, which a NumPy array of the caller's may share and change behind pandas' back."""
    total = 0
    for table in filter(None, tables):
        for _, column in table.arrays():
            if isinstance(column, np.ndarray):
                for part in chunks(len(column)):
                    total = zlib.crc32(column[part].tobytes(), total)
    return total


def detached_table(table: Table) -> Table:
    """A table that edits to the caller's container do not reach. Numeric arrays are left to `checksum`."""
    source = table.source
    if isinstance(source, pd.DataFrame | pd.Series):
        return replace(table, source=source.copy(deep=not _copies_on_write()))
    if isinstance(source, np.ndarray):
        return table if source.dtype.kind in "biuf" else replace(table, source=source.copy())
    return replace(table, source=source.clone()) if is_polars(source) else table


def _copies_on_write() -> bool:
    return int(pd.__version__.partition(".")[0]) >= 3 or pd.options.mode.copy_on_write is True
