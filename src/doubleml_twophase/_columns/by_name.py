"""Arguments that name columns of a data frame, or else hold their own values."""

from dataclasses import replace
from numbers import Real
from typing import Any

from .._common import suggestion
from .tables import Table, as_table


def named_columns(data: Any) -> Table:
    """A data frame as a table, in which a column that is labelled by a number has that as its name."""
    if not hasattr(data, "columns"):
        raise TypeError(f"data must be a pandas or polars data frame, not {type(data).__name__}.")
    table = as_table(data, "data")
    return replace(table, names=[str(key) for key in table.keys])


def is_given(value: Any) -> bool:
    """An empty list of columns says as much as None."""
    is_empty_list = isinstance(value, list | tuple) and len(value) == 0
    return value is not None and not is_empty_list


def are_names(value: Any) -> bool:
    """Whether an argument is a string, or a list or tuple of strings."""
    if isinstance(value, list | tuple):
        return all(isinstance(entry, str) for entry in value)
    return isinstance(value, str)


def read_argument(table: Table, value: Any, role: str) -> Any:
    """The columns of ``table`` that an argument names, or else its own values as a table.

    One sampling probability for everyone stays a number.
    """
    if isinstance(value, Real) and role == "sampling_prob":
        return value
    if not are_names(value):
        return as_table(value, role)
    names = [value] if isinstance(value, str) else value
    unknown = [name for name in names if name not in table.names]
    if unknown and len(names) == len(table):
        return as_table(value, role)  # These are labels, one for each row.
    if unknown:
        name = unknown[0]
        if role == "subset" and not name.isidentifier():
            remedy = f"For a condition, pass its values: subset=data.eval({name!r})."
        else:
            remedy = suggestion(name, table.names)
        raise ValueError(f"{role} names {name!r}, which is no column of the data. {remedy}")
    return table.select(list(dict.fromkeys(names)))
