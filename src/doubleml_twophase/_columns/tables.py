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
    # Through NumPy, since polars needs pyarrow for its own conversion.
    series = pd.Series(column.to_numpy(), name=column.name or None, copy=False)
    if str(column.dtype).startswith("Enum"):
        return series.astype(pd.CategoricalDtype(column.dtype.categories.to_list()))
    return series.astype("category") if str(column.dtype).startswith("Cat") else series


def _is_awkward(dtype: Any) -> bool:
    """pandas holds half precision and the other byte order, but cannot group or index them."""
    return isinstance(dtype, np.dtype) and (not dtype.isnative or dtype == np.float16)


def _plain(values: Array) -> Array:
    if not _is_awkward(values.dtype):
        return values
    return values.astype(float if values.dtype.kind == "f" else values.dtype.newbyteorder("="))


@dataclass(frozen=True)
class Table:
    """Named columns that are converted one at a time, and only on the rows asked for."""

    source: Any
    names: list[str]
    keys: list[Any]
    index: pd.Index | None

    __getstate__ = without_caches

    @cached_property
    def _fetched(self) -> dict[Any, pd.Series]:
        """Several checks ask for each column, and pandas is slow to hand one out."""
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
            return pd.Series(_plain(np.asarray(column)), column.index, name=column.name)
        return self._fetched.setdefault(key, column)

    def columns(self, rows: Array | slice = slice(None)) -> Iterator[pd.Series]:
        for name, key in zip(self.names, self.keys, strict=True):
            if isinstance(self.source, pd.DataFrame | pd.Series):
                column = self._pandas_column(key)
                if isinstance(rows, slice) and rows == slice(None) and column.name == name:
                    yield column
                    continue
                values = column.array[rows]
            elif isinstance(self.source, np.ndarray):
                values = _plain(self.source[rows, key])
            elif issparse(self.source):
                values = self.source[:, [key]].toarray()[rows, 0]
            else:
                values = _from_polars(self.source[key][rows]).array
            yield pd.Series(values, name=name, copy=False)

    def arrays(self, rows: Array | slice = slice(None)) -> Iterator[tuple[str, Any]]:
        """Like ``columns``, but plain numeric columns come as NumPy arrays, which is much faster."""
        if isinstance(self.source, pd.DataFrame | pd.Series):
            for name, key in zip(self.names, self.keys, strict=True):
                column = self._pandas_column(key)
                if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
                    yield name, column.to_numpy()[rows]
                else:
                    yield name, pd.Series(column.array[rows], name=name, copy=False)
        elif isinstance(self.source, np.ndarray) and self.source.dtype.kind in "biuf":
            yield from ((name, self.source[rows, key]) for name, key in zip(self.names, self.keys, strict=True))
        else:
            yield from ((column.name, column) for column in self.columns(rows))

    def take(self, rows: Array) -> "Table":
        """Other rows under the same index."""
        return Table(
            pd.DataFrame({column.name: column for column in self.columns(rows)}), self.names, self.names, self.index
        )

    def select(self, names: list[str]) -> "Table":
        keys = dict(zip(self.names, self.keys, strict=True))
        return Table(self.source, names, [keys[name] for name in names], self.index)


def as_table(data: Any, role: str) -> Table:
    """A data frame, a series, a dict of columns or an array, as a table. Unnamed columns get the role's name."""
    if isinstance(data, Table):
        return data
    if isinstance(data, str):
        raise TypeError(f"{role} must hold the values, not a column name: pass frame[{data!r}].")
    if isinstance(data, list | tuple) and data and all(isinstance(item, pd.Series) for item in data):
        check_aligned({f"{role}[{i}]": as_table(item, role) for i, item in enumerate(data)})
        data = pd.concat(data, axis=1)
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        data = pd.DataFrame(data)
    if isinstance(data, pd.Series):
        return Table(data, [role if data.name is None else str(data.name)], [None], data.index)
    if isinstance(data, pd.DataFrame):
        keys = data.columns.tolist()
        return _named(Table(data, [str(key) for key in keys], keys, data.index), role)
    if is_polars(data):
        if not hasattr(data, "__len__"):
            raise TypeError(f"{role} is a lazy polars frame: call .collect() on it first.")
        frame = data if hasattr(data, "columns") else data.to_frame(data.name or role)
        return Table(frame, list(frame.columns), list(frame.columns), None)
    if isinstance(data, pd.api.extensions.ExtensionArray | pd.Index | np.ma.MaskedArray) and data.ndim == 1:
        return Table(pd.DataFrame({role: data}), [role], [role], None)
    if isinstance(data, list | tuple) and data:
        data = pd.DataFrame(list(data)).to_numpy()
    array = _as_matrix(data, role)
    width = array.shape[1]
    names = [role] if width == 1 else [f"{role}_{j}" for j in range(width)]
    return Table(array, names, list(range(width)), None)


def _as_matrix(data: Any, role: str) -> Any:
    if issparse(data):
        return csc_array(data.reshape(data.shape[0], -1))
    array = pd.DataFrame(data).to_numpy() if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    if array.ndim not in (1, 2):
        raise ValueError(f"{role} must be a column or a table with a row per unit, not {type(data).__name__}.")
    array = array.astype(object) if array.dtype.kind == "S" else array
    return array[:, None] if array.ndim == 1 else array


def _named(table: Table, role: str) -> Table:
    if len(set(table.names)) < len(table.names):
        repeated = sorted({name for name in table.names if table.names.count(name) > 1})
        raise ValueError(f"{role} has more than one column named {listing(repeated)}. Rename or drop one.")
    if isinstance(table.source.columns, pd.RangeIndex):
        return Table(table.source, [f"{role}_{key}" for key in table.keys], table.keys, table.index)
    return table


def single_column(table: Table, role: str) -> pd.Series:
    if len(table.names) != 1:
        raise ValueError(f"{role} must be one column, but has {len(table.names)}: {listing(table.names)}.")
    return next(table.columns())


def check_aligned(tables: Mapping[str, Table]) -> pd.Index | None:
    """The common index, if there is one. Rows are matched by position, so labels must not disagree."""
    first_role, first = next(iter(tables.items()))
    labelled_role, index = "", None
    for role, table in tables.items():
        if len(table) != len(first):
            raise ValueError(
                f"{role} has {len(table)} rows but {first_role} has {len(first)}. Give it a row for every "
                "phase-1 unit, with missing values where it was not measured."
            )
        if table.index is None:
            continue
        if index is None:
            labelled_role, index = role, table.index
        elif not index.equals(table.index):
            raise mismatched_index(role, labelled_role)
    return index


def mismatched_index(role: str, other: str) -> ValueError:
    return ValueError(
        f"The index of {role} differs from that of {other}, so it is unclear which rows belong together. "
        "To match by label, reindex one on the other; to match by position, pass .to_numpy()."
    )


def sampled_rows_of(table: Table, role: str, n: int, rows: Array, index: pd.Index | None) -> Array | slice:
    """Where the sampled units are in a table that has a row for every unit, or for sampled units only."""
    if len(table) == n:
        if index is not None and table.index is not None and not index.equals(table.index):
            raise mismatched_index(role, "the phase-1 data")
        return rows
    if len(table) != len(rows):
        raise ValueError(
            f"{role} has {len(table)} rows. It needs one for every unit ({n}) or for each sampled unit ({len(rows)})."
        )
    if table.index is None:
        return _by_position(table, role, index)
    labels = pd.Index(rows) if index is None else index[rows]
    if labels.equals(table.index):
        return slice(None)
    if index is not None and labels.is_unique and table.index.is_unique:
        positions: Array = table.index.get_indexer(labels)
        if positions.min() >= 0:
            return positions
    if table.index.equals(pd.RangeIndex(len(rows))):
        return _by_position(table, role, index)
    if index is None and not table.index.sort_values().equals(labels):
        return _by_position(table, role, index)
    raise mismatched_index(role, "the sampled units")


def has_identifiers(index: pd.Index | None) -> bool:
    """Whether an index says more than the position of each row."""
    return index is not None and (index.name is not None or not index.equals(pd.RangeIndex(len(index))))


def _by_position(table: Table, role: str, index: pd.Index | None) -> slice:
    """A bare array asks to be matched by position. A data frame may just have lost its identifiers."""
    is_frame = table.index is not None or is_polars(table.source)
    if is_frame and (has_identifiers(index) or has_identifiers(table.index)):
        labelled, bare = ("the phase-1 data", role) if has_identifiers(index) else (role, "the phase-1 data")
        warn(
            f"The index of {labelled} holds identifiers that {bare} lacks, so the rows of {role} are matched to the "
            "sampled units by position. In any other order the result is wrong. Give both the identifiers as their "
            f"index; or, to confirm the order, pass {role} as an array with .to_numpy().",
            SamplingWarning,
            safe=True,
        )
    return slice(None)
