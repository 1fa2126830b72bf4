"""Noticing edits to a data frame, without copying it."""

import weakref
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class _Origin(NamedTuple):
    """The caller's own frame, which must stay free to be deleted, and its values when the data class was built."""

    reference: weakref.ref[pd.DataFrame]
    first_read: pd.DataFrame


class Snapshot:
    """``live`` is the frame that the user may edit; ``frame`` has the columns ``keys`` as they were last read.

    ``callers`` is the frame that was passed to the data class, of which ``live`` is a shallow copy.
    """

    def __init__(self, live: pd.DataFrame, keys: list[Any], callers: pd.DataFrame | None = None) -> None:
        self.live = live
        self.keys = keys
        self.frame = _independent_copy(live, keys)
        self._origin = None if callers is None else _Origin(weakref.ref(callers), self.frame)

    def renewed(self) -> "Snapshot":
        """A snapshot of ``live`` as it is now."""
        snapshot = Snapshot(self.live, [key for key in self.keys if key in self.live.columns])
        snapshot._origin = self._origin
        return snapshot

    def edited(self) -> list[Any]:
        """The columns that differ in ``live``."""
        return _differing(self.live, self.frame, self.keys)

    def edited_by_caller(self) -> list[Any]:
        """The columns that were changed in the caller's own frame, and not here."""
        if self._origin is None:
            return []
        callers = self._origin.reference()
        if callers is None:
            return []
        # Freeing a column of the original is no attempt to change the analysis.
        present = [key for key in self.keys if key in callers.columns]
        changed_there = _differing(callers, self._origin.first_read, present)
        return _differing(callers, self.frame, changed_there)

    def __getstate__(self) -> dict[str, Any]:
        # The two frames share their memory, but a pickle would hold it twice.
        has_same_columns = self.live.columns.equals(self.frame.columns)
        is_unedited = has_same_columns and not _differing(self.live, self.frame, self.live.columns)
        return vars(self) | {"_origin": None, "live": None if is_unedited else self.live}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.live is None:
            self.live = _independent_copy(self.frame, self.keys)


def copies_on_write() -> bool:
    """Whether pandas copies a shared column before it is edited, as it always does from version 3."""
    major_version = int(pd.__version__.partition(".")[0])
    return major_version >= 3 or pd.options.mode.copy_on_write is True


def _independent_copy(frame: pd.DataFrame, keys: list[Any]) -> pd.DataFrame:
    """A copy whose columns ``keys`` do not change with the original. It shares their memory where pandas allows."""
    copy = frame.copy(deep=False)
    if not copies_on_write():
        for key in keys:
            copy[key] = frame[key].copy()
    return copy


def _differing(now: pd.DataFrame, before: pd.DataFrame, keys: Iterable[Any]) -> list[Any]:
    """Those of the columns that are gone, or have other values."""
    return [key for key in keys if key not in now.columns or not _same(now[key], before[key])]


def _same(now: pd.Series, before: pd.Series) -> bool:
    """Whether the values agree, row by row. Columns that still share their memory need no reading."""
    if not isinstance(now, pd.Series) or now.dtype != before.dtype:
        return False
    if isinstance(now.dtype, np.dtype) and now.to_numpy().__array_interface__ == before.to_numpy().__array_interface__:
        return True
    return bool(now.array.equals(before.array))
