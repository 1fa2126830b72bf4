"""Whatever holds the caller's columns, seen as pandas objects, without copying more than is needed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csc_array, issparse

from .._common import Array, listing, without_caches
from .._warnings import SamplingWarning, warn


def is_polars(data: Any) -> bool:
    return type(data).__module__.startswith("polars")


def _from_polars(column: Any) -> pd.Series:
    """A polars column as a series. It goes through NumPy, since polars needs pyarrow for its own conversion."""
    name = column.name if column.name else None
    series = pd.Series(column.to_numpy(), name=name, copy=False)
    polars_type = str(column.dtype)
    if polars_type.startswith("Enum"):
        return series.astype(pd.CategoricalDtype(column.dtype.categories.to_list()))
    if polars_type.startswith("Cat"):
        return series.astype("category")
    return series


def _is_awkward(dtype: Any) -> bool:
    """Whether a type is half precision or has the other byte order. pandas can hold those, but not group or index."""
    return isinstance(dtype, np.dtype) and (not dtype.isnative or dtype == np.float16)


def _in_native_type(values: Array) -> Array:
    """The values in a type that pandas can work with. They are copied only if their type is awkward."""
    if not _is_awkward(values.dtype):
        return values
    if values.dtype.kind == "f":
        return values.astype(float)
    return values.astype(values.dtype.newbyteorder("="))


def _is_numpy_number(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


@dataclass(frozen=True)
class Table:
    """Named columns that are converted one at a time, and only on the rows asked for.

    ``source`` is a pandas or polars object, a matrix or a sparse matrix. ``keys`` finds each column in it, and
    ``names`` is what messages and results call each column. ``index`` holds the row labels, if there are any.
    """

    source: Any
    names: list[str]
    keys: list[Any]
    index: pd.Index | None

    __getstate__ = without_caches

    @cached_property
    def _fetched(self) -> dict[Any, pd.Series]:
        """The pandas columns fetched so far. Several checks ask for each, and pandas is slow to hand one out."""
        return {}

    def __len__(self) -> int:
        return int(self.source.shape[0])

    def _pandas_column(self, key: Any) -> pd.Series:
        if key in self._fetched:
            return self._fetched[key]
        column = self.source if isinstance(self.source, pd.Series) else self.source[key]
        if isinstance(column, pd.DataFrame):
            raise ValueError(f"{key!r} heads several columns. Name each in full, as in {self.source.columns[0]!r}.")
        if isinstance(column.dtype, pd.SparseDtype) or _is_awkward(column.dtype):
            # Not kept, since it is a copy.
            return pd.Series(_in_native_type(np.asarray(column)), column.index, name=column.name)
        self._fetched[key] = column
        return column

    def _series(self, name: str, key: Any, rows: Array | slice) -> pd.Series:
        if isinstance(self.source, pd.DataFrame | pd.Series):
            column = self._pandas_column(key)
            is_every_row = isinstance(rows, slice) and rows == slice(None)
            if is_every_row and column.name == name:
                return column
            values = column.array[rows]
        elif isinstance(self.source, np.ndarray):
            values = _in_native_type(self.source[rows, key])
        elif issparse(self.source):
            values = self.source[:, [key]].toarray()[rows, 0]
        else:
            values = _from_polars(self.source[key][rows]).array
        return pd.Series(values, name=name, copy=False)

    def _array_or_series(self, name: str, key: Any, rows: Array | slice) -> Any:
        if isinstance(self.source, pd.DataFrame | pd.Series):
            column = self._pandas_column(key)
            if _is_numpy_number(column.dtype):
                return column.to_numpy()[rows]
            return pd.Series(column.array[rows], name=name, copy=False)
        if isinstance(self.source, np.ndarray) and _is_numpy_number(self.source.dtype):
            return self.source[rows, key]
        return self._series(name, key, rows)

    def columns(self, rows: Array | slice = slice(None)) -> Iterator[pd.Series]:
        """Each column on these rows, as a series under its name."""
        for name, key in zip(self.names, self.keys, strict=True):
            yield self._series(name, key, rows)

    def arrays(self, rows: Array | slice = slice(None)) -> Iterator[tuple[str, Any]]:
        """Each column's name and values. Plain numeric columns come as NumPy arrays, which is faster than `columns`."""
        for name, key in zip(self.names, self.keys, strict=True):
            yield name, self._array_or_series(name, key, rows)

    def take(self, rows: Array) -> "Table":
        """A table of the values in ``rows``, which keeps this table's index."""
        frame = pd.DataFrame({column.name: column for column in self.columns(rows)})
        return Table(frame, self.names, self.names, self.index)

    def select(self, names: list[str]) -> "Table":
        keys = dict(zip(self.names, self.keys, strict=True))
        return Table(self.source, names, [keys[name] for name in names], self.index)


def as_table(data: Any, role: str) -> Table:
    """A data frame, a series, a dict of columns or an array, as a table. Unnamed columns get the role's name."""
    if isinstance(data, Table):
        return data
    if isinstance(data, str):
        raise TypeError(f"{role} must hold the values, not a column name: pass frame[{data!r}].")
    if _is_list_of_series(data):
        check_aligned({f"{role}[{i}]": as_table(series, role) for i, series in enumerate(data)})
        data = pd.concat(data, axis=1)
    is_record_array = isinstance(data, np.ndarray) and bool(data.dtype.names)
    if isinstance(data, Mapping) or is_record_array:
        data = pd.DataFrame(data)
    if isinstance(data, pd.Series):
        name = role if data.name is None else str(data.name)
        return Table(data, [name], [None], data.index)
    if isinstance(data, pd.DataFrame):
        return _pandas_table(data, role)
    if is_polars(data):
        return _polars_table(data, role)
    if isinstance(data, pd.api.extensions.ExtensionArray | pd.Index | np.ma.MaskedArray) and data.ndim == 1:
        return Table(pd.DataFrame({role: data}), [role], [role], None)
    return _matrix_table(data, role)


def _is_list_of_series(data: Any) -> bool:
    return isinstance(data, list | tuple) and len(data) > 0 and all(isinstance(item, pd.Series) for item in data)


def _pandas_table(frame: pd.DataFrame, role: str) -> Table:
    """Columns keep their names. If they are only numbered, they are named after the role."""
    keys = frame.columns.tolist()
    names = [str(key) for key in keys]
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(f"{role} has more than one column named {listing(repeated)}. Rename or drop one.")
    if isinstance(frame.columns, pd.RangeIndex):
        names = [f"{role}_{key}" for key in keys]
    return Table(frame, names, keys, frame.index)


def _polars_table(data: Any, role: str) -> Table:
    if not hasattr(data, "__len__"):
        raise TypeError(f"{role} is a lazy polars frame: call .collect() on it first.")
    if hasattr(data, "columns"):
        frame = data
    else:
        name = data.name if data.name else role
        frame = data.to_frame(name)
    return Table(frame, list(frame.columns), list(frame.columns), None)


def _matrix_table(data: Any, role: str) -> Table:
    matrix = _as_matrix(data, role)
    width = matrix.shape[1]
    names = [role] if width == 1 else [f"{role}_{j}" for j in range(width)]
    return Table(matrix, names, list(range(width)), None)


def _as_matrix(data: Any, role: str) -> Any:
    """A list, an array or a sparse matrix, as (n_units, n_columns)."""
    if issparse(data):
        return csc_array(data.reshape(data.shape[0], -1))
    # NumPy alone would turn the numbers of a mixed list into text, and would drop a mask.
    if isinstance(data, list | tuple) and len(data) > 0:
        array = pd.DataFrame(list(data)).to_numpy()
    elif isinstance(data, np.ma.MaskedArray):
        array = pd.DataFrame(data).to_numpy()
    else:
        array = np.asarray(data)
    if array.ndim not in (1, 2):
        raise ValueError(f"{role} must be a column or a table with a row per unit, not {type(data).__name__}.")
    if array.dtype.kind == "S":
        array = array.astype(object)
    return array[:, None] if array.ndim == 1 else array


def single_column(table: Table, role: str) -> pd.Series:
    if len(table.names) != 1:
        raise ValueError(f"{role} must be one column, but has {len(table.names)}: {listing(table.names)}.")
    return next(table.columns())


def check_aligned(tables: Mapping[str, Table]) -> pd.Index | None:
    """The common index, if there is one. Rows are matched by position, so labels must not disagree."""
    first_role, first = next(iter(tables.items()))
    index = None
    labelled_role = ""
    for role, table in tables.items():
        if len(table) != len(first):
            raise ValueError(
                f"{role} has {len(table)} rows but {first_role} has {len(first)}. Give it a row for every "
                "phase-1 unit, with missing values where it was not measured."
            )
        if table.index is None:
            continue
        if index is None:
            index = table.index
            labelled_role = role
        elif not index.equals(table.index):
            raise mismatched_index(role, labelled_role)
    return index


def mismatched_index(role: str, other: str) -> ValueError:
    return ValueError(
        f"The index of {role} differs from that of {other}, so it is unclear which rows belong together. "
        "To match by label, reindex one on the other; to match by position, pass .to_numpy()."
    )


def sampled_rows_of(table: Table, role: str, n: int, rows: Array, index: pd.Index | None) -> Array | slice:
    """Where the sampled units are in a table that has a row for every unit, or for sampled units only.

    Phase 1 has ``n`` units, labelled by ``index`` if that is not None, and ``rows`` are the positions of those sampled.
    """
    if len(table) == n:
        if index is not None and table.index is not None and not index.equals(table.index):
            raise mismatched_index(role, "the phase-1 data")
        return rows
    if len(table) != len(rows):
        raise ValueError(
            f"{role} has {len(table)} rows. It needs one for every unit ({n}) or for each sampled unit ({len(rows)})."
        )
    return _match_sampled_units(table, role, rows, index)


def _match_sampled_units(table: Table, role: str, rows: Array, index: pd.Index | None) -> Array | slice:
    """The row of each sampled unit in a table of those units alone: by label if possible, and else by position."""
    if table.index is None:
        return _by_position(table, role, index)
    labels = pd.Index(rows) if index is None else index[rows]
    if labels.equals(table.index):
        return slice(None)
    if index is not None and labels.is_unique and table.index.is_unique:
        positions: Array = table.index.get_indexer(labels)
        if positions.min() >= 0:
            return positions
    has_default_index = table.index.equals(pd.RangeIndex(len(rows)))
    if has_default_index:
        return _by_position(table, role, index)
    # Without a phase-1 index there are no labels to match. But if the table's labels are the sampled positions in
    # another order, its rows have been shuffled, and matching by position would be wrong.
    if index is None and not table.index.sort_values().equals(labels):
        return _by_position(table, role, index)
    raise mismatched_index(role, "the sampled units")


def has_identifiers(index: pd.Index | None) -> bool:
    """Whether an index says more than the position of each row."""
    return index is not None and (index.name is not None or not index.equals(pd.RangeIndex(len(index))))


def _by_position(table: Table, role: str, index: pd.Index | None) -> slice:
    """Take the table's rows in their order, with a warning if identifiers go unused.

    A bare array asks to be matched by position, so it gets no warning. A data frame may just have lost its identifiers.
    """
    is_frame = table.index is not None or is_polars(table.source)
    if is_frame and (has_identifiers(index) or has_identifiers(table.index)):
        if has_identifiers(index):
            labelled = "the phase-1 data"
            bare = role
        else:
            labelled = role
            bare = "the phase-1 data"
        warn(
            f"The index of {labelled} holds identifiers that {bare} lacks, so the rows of {role} are matched to the "
            "sampled units by position. In any other order the result is wrong. Give both the identifiers as their "
            f"index; or, to confirm the order, pass {role} as an array with .to_numpy().",
            SamplingWarning,
            safe=True,
        )
    return slice(None)
