"""The columns of a fit, where some are given by their names in a data frame."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from .._columns.by_name import are_names, is_given, named_columns, read_argument
from .._columns.tables import Table, as_table, check_aligned
from .roles import Columns

_MOST_NAMES = 20  # A longer list of text is taken for a column of labels.


def with_named_columns(columns: Columns, data: Any) -> Columns:
    """The ``columns`` with each name replaced by its values in ``data``. Other arguments must match its rows."""
    given = {role: value for role, value in vars(columns).items() if value is not None}
    if data is None:
        _refuse_names(given)
        return columns
    table = named_columns(data)
    propensity = _propensity(table, given.pop("propensity", None))
    read = {role: read_argument(table, value, role) if is_given(value) else None for role, value in given.items()}
    # Phase 2 may have rows for the sampled units alone.
    full_length = {role: values for role, values in read.items() if isinstance(values, Table) and role != "phase2"}
    check_aligned({"data": table} | full_length)
    return replace(columns, **read, propensity=propensity)


def _propensity(table: Table, given: Any) -> Any:
    """A number, a column, a column for each arm, or a dict of numbers or columns by arm. Any column may be a name."""
    if isinstance(given, Mapping):
        return {arm: _propensity(table, chance) for arm, chance in given.items()}
    if not (is_given(given) and are_names(given)):
        return given
    frame = pd.concat(read_argument(table, given, "propensity").columns(), axis=1)
    if table.index is not None:
        frame = frame.set_axis(table.index)
    return frame.iloc[:, 0] if isinstance(given, str) else frame


def _refuse_names(given: dict[str, Any]) -> None:
    """Without data, a name would be taken for a column of labels that is too short."""
    for role, value in given.items():
        if not (is_given(value) and are_names(value)):
            continue
        is_short_list = not isinstance(value, str) and len(value) <= _MOST_NAMES
        if isinstance(value, str) or (is_short_list and len(value) != len(as_table(given.get("Y", value), "Y"))):
            raise TypeError(
                f"{role} must hold the values, not a column name: pass frame[{value!r}]. Or pass data=frame, and give "
                "the columns by name."
            )
