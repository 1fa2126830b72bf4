"""From the arguments of the data class to a table for each role: by naming a frame's columns, or as arrays."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._columns.tables import Table, as_table, is_polars
from ..._common import listing, suggestion
from ..._intake.propensity import is_constant
from ..._intake.roles import ROLES, Columns
from .snapshot import copies_on_write


def column_keys(frame: pd.DataFrame, names: Columns) -> Columns:
    """For each role a list of the frame's columns, from None, one name or several. Each must be in the frame."""
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()]
        raise ValueError(f"data has more than one column named {listing(repeated)}. Rename or drop one.")
    keys_by_role = {}
    for argument, role in ROLES.items():
        keys = _as_list(getattr(names, role), frame)
        _check_are_columns(keys, frame, argument)
        keys_by_role[role] = keys
    return Columns(**keys_by_role)


def _as_list(names: Any, frame: pd.DataFrame) -> list[Any]:
    if names is None:
        return []
    # Under a header with several levels, a tuple is the name of one column.
    if isinstance(names, tuple) and pd.api.types.is_hashable(names) and names in list(frame.columns):
        return [names]
    if isinstance(names, list | tuple | pd.Index | np.ndarray):
        return list(names)
    return [names]


def _check_are_columns(keys: list[Any], frame: pd.DataFrame, argument: str) -> None:
    for key in keys:
        if not pd.api.types.is_hashable(key):
            raise TypeError(f"{argument} must name columns of the data, not hold their values.")
        if key not in frame.columns:
            remedy = suggestion(key, frame.columns)
            raise ValueError(f"{argument} names {key!r}, which is not a column of the data. {remedy}")


def used_keys(keys: Columns) -> list[Any]:
    """Every column that has a role, once."""
    used = []
    for role in ROLES.values():
        used += getattr(keys, role)
    return list(dict.fromkeys(used))


def tables_in_frame(frame: pd.DataFrame, keys: Columns) -> Columns:
    """For each role the table of its columns, or None if it has none. Nothing is copied."""
    tables = {}
    for role in ROLES.values():
        role_keys = getattr(keys, role)
        names = [str(key) for key in role_keys]
        tables[role] = Table(frame, names, role_keys, frame.index) if role_keys else None
    return Columns(**tables)


def detached_columns(arrays: Columns) -> Columns:
    """The values as tables that edits to the caller's containers do not reach. A constant stays as it is.

    They are kept, since a model builds the sample again if it brings a horizon or its own reading of the treatment.
    """
    detached: dict[str, Any] = {}
    for role in ROLES.values():
        values = getattr(arrays, role)
        if role == "propensity" and isinstance(values, Mapping):
            detached[role] = deepcopy(values)
        elif values is None or is_constant(values):
            detached[role] = values
        else:
            detached[role] = _detached_table(as_table(values, role))
    return Columns(**detached)


def _detached_table(table: Table) -> Table:
    """To save memory, a numeric NumPy array is not copied. `Reading` notices a change in it by a checksum."""
    source = table.source
    if isinstance(source, pd.DataFrame | pd.Series):
        return replace(table, source=source.copy(deep=not copies_on_write()))
    if isinstance(source, np.ndarray) and source.dtype.kind not in "biuf":
        return replace(table, source=source.copy())
    if is_polars(source):
        return replace(table, source=source.clone())
    return table


def outcome_and_treatment(columns: Columns) -> pd.DataFrame:
    """The frame that ``data`` shows for a sample that was given as arrays."""
    shown = {}
    for table in (columns.Y, columns.T):
        if table.names:
            shown[table.names[0]] = next(table.columns()).reset_index(drop=True)
    return pd.DataFrame(shown)
