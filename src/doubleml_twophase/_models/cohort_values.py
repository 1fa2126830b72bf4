"""Terms that read the other rows, such as scale(w) or w > w.median(), frozen at what they are in the cohort.

``w.median()`` is rewritten as ``_cohort_.call(key, w.median)``, with a key for that call in that factor. The factor is
run once on a stand-in for the cohort, and `Remembered` keeps what each call gave. From then on the call returns that,
so the factor is a function of each unit's own values.
"""

import ast
import zlib
from collections.abc import Callable, Collection, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._columns.covariates import Covariates
from .._common import Array
from . import operators

# What rewritten code calls its `Remembered`.
NAME = "_cohort_"
# To see whether code reads the other rows, it is run on this share of the values at either end. Taken alone, those
# have another mean, other ranks and other quantiles.
_PROBED_SHARE = 0.3
# A function counts as smooth, and is interpolated, if it has more distinct outputs than this share of its inputs.
# Ranks have as many, and quantile groups have few.
_LEAST_DISTINCT_SHARE = 0.5
# Two runs of the same code agree if they differ by no more than these, which allow for rounding.
_RELATIVE_TOLERANCE = 1e-9
_ABSOLUTE_TOLERANCE = 1e-12


def stand_in(covariates: Covariates, weights: Array, size: int) -> Covariates:
    """An unweighted stand-in for a cohort of ``size`` rows: each given row, repeated in proportion to its weight.

    ``weights`` is (n_rows,). With the rows sorted, the first i of them fill round(size * W_i / W_n) rows, where W is
    the cumulative weight. So the first column's distribution function is off by about 1 / size.
    The rows with a column's least and greatest value stand at least once, which may add a few rows.
    """
    if np.ptp(weights) == 0 and size == len(weights):
        return covariates
    columns = [column.values for column in covariates.columns.values()]
    order = np.lexsort(columns[::-1])  # lexsort takes its last key first.
    cumulative_counts = np.round(np.cumsum(weights[order]) * size / weights.sum())
    counts = np.diff(cumulative_counts, prepend=0).astype(np.intp)
    for values in columns:
        extremes = [np.argmin(values[order]), np.argmax(values[order])]
        counts[extremes] = np.maximum(counts[extremes], 1)
    return covariates.take(np.repeat(order, counts))


@dataclass(frozen=True)
class Lookup:
    """A function of one number, which has the ``outputs`` at the sorted ``inputs``. Both are (n_inputs,)."""

    inputs: Array
    outputs: pd.Series

    @property
    def _is_smooth(self) -> bool:
        if self.outputs.dtype.kind != "f":
            return False
        return bool(self.outputs.nunique() > _LEAST_DISTINCT_SHARE * len(self.inputs))

    def __call__(self, column: Any) -> pd.Series:
        """The function at each value of the column.

        A smooth function is interpolated, and is NaN beyond the inputs. Any other is a step function, with the output
        of the next higher input, or of the highest.
        """
        x = np.asarray(column, dtype=float)
        index = getattr(column, "index", None)
        if self._is_smooth:
            return pd.Series(np.interp(x, self.inputs, self.outputs, left=np.nan, right=np.nan), index)
        next_higher = np.minimum(np.searchsorted(self.inputs, x), len(self.inputs) - 1)
        return pd.Series(self.outputs.array[next_higher], index)


@dataclass
class Remembered:
    """What the calls that read all rows gave in the cohort."""

    # What formulaic's own stateful transforms keep, such as the mean in scale() or a spline's knots.
    state: dict[str, Any] = field(default_factory=dict)
    # By the call's key: results that sum a column up, such as a median or some quantiles.
    summaries: dict[int, Any] = field(default_factory=dict)
    # By the call's key: results with a value for each row, such as ranks, as functions of the row's own value.
    lookups: dict[int, Lookup] = field(default_factory=dict)
    # While this is set, calls are being learnt on so many rows.
    n_rows: int | None = None

    @property
    def is_empty(self) -> bool:
        return not (any(self.state.values()) or self.summaries or self.lookups)

    def covers(self, other: "Remembered") -> bool:
        """Whether every call that the other has learnt is known here too.

        A stand-in repeats rows, and a call that breaks ties cannot be learnt on it.
        """
        has_states = all(self.state.get(call) for call, state in other.state.items() if state)
        has_summaries = other.summaries.keys() <= self.summaries.keys()
        has_lookups = other.lookups.keys() <= self.lookups.keys()
        return has_states and has_summaries and has_lookups

    def call(self, key: int, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        """What the call with this key gave in the cohort or, if that is not remembered, the function's result."""
        if key in self.summaries:
            return self.summaries[key]
        call = _Call(function, arguments, keywords)
        if key in self.lookups:
            return self.lookups[key](call.columns[0])
        result = function(*arguments, **keywords)
        if self.n_rows is not None:
            self._learn(key, call, result)
        return result

    def _learn(self, key: int, call: "_Call", result: Any) -> None:
        """Keep the result if it sums up a column, or gives each of its rows a value that depends on the others."""
        columns = call.columns
        # A part of a column, as in w[sex == 1], is still a Series.
        reads_data = any(isinstance(column, pd.Series) or len(column) == self.n_rows for column in columns)
        if not reads_data:
            return
        if np.isscalar(result):
            self.summaries[key] = result
            return
        if not operators.is_column(result):
            return

        has_value_per_row = len(result) in (len(columns[0]), self.n_rows)
        reads_one_whole_column = len(columns) == 1 and len(columns[0]) == self.n_rows
        if not has_value_per_row:
            self.summaries[key] = result
        elif reads_one_whole_column:
            lookup = call.lookup(pd.Series(result))
            if lookup is not None:
                self.lookups[key] = lookup


@dataclass(frozen=True)
class _Call:
    """One call in a factor's code, with the values of its arguments."""

    function: Any
    arguments: tuple[Any, ...]
    keywords: Mapping[str, Any]

    @property
    def _owner(self) -> Any:
        """The object whose method is called, such as w in w.rank(), or None."""
        return getattr(self.function, "__self__", None)

    @property
    def columns(self) -> list[Any]:
        """The longest arrays that the call reads, be it as a method or as arguments."""
        inputs = [self._owner, *self.arguments, *self.keywords.values()]
        arrays = [value for value in inputs if operators.is_column(value)]
        longest = max((len(array) for array in arrays), default=0)
        return [array for array in arrays if len(array) == longest]

    def lookup(self, result: pd.Series) -> Lookup | None:
        """The call's ``result``, (n_rows,), as a function of its one column.

        None if the column is not numeric, if the call does not read the other rows, or if equal values get unequal
        results.
        """
        (column,) = self.columns
        if column.dtype.kind not in "biuf":
            return None
        values = np.asarray(column, dtype=float)
        inputs, first_rows, dense_rank = np.unique(values, return_index=True, return_inverse=True)
        if not self._reads_other_rows(column, dense_rank, result):
            return None
        result_of_first_tie = result.iloc[first_rows[dense_rank]]
        if not _agree(result_of_first_tie, result):
            return None
        return Lookup(inputs, result.iloc[first_rows].reset_index(drop=True))

    def _reads_other_rows(self, column: Any, dense_rank: Array, result: pd.Series) -> bool:
        """Whether the lowest or the highest values get another result, or an error, when they are taken alone.

        All are (n_rows,). ``dense_rank`` is each value's position among the column's sorted distinct values.
        """
        is_low = dense_rank <= _PROBED_SHARE * dense_rank.max()
        is_high = dense_rank >= (1 - _PROBED_SHARE) * dense_rank.max()
        for rows in (is_low, is_high):
            if not _gives(partial(self._on_rows, column, rows), result.to_numpy()[rows]):
                return True
        return False

    def _on_rows(self, column: Any, rows: Array) -> Any:
        """The result of the same call for some rows of the column."""
        function = self.function
        if self._owner is column:
            function = getattr(column[rows], function.__name__)
        arguments = [column[rows] if value is column else value for value in self.arguments]
        keywords = {name: column[rows] if value is column else value for name, value in self.keywords.items()}
        return function(*arguments, **keywords)


def without_wrapper(values: Any) -> Any:
    """A factor's values without the proxy that formulaic may have put around them."""
    return getattr(values, "__wrapped__", values)


def _as_matrix(values: Any) -> Array:
    """A factor's values as an array: (n_rows,), or (n_rows, n_columns) for a factor such as a spline."""
    values = without_wrapper(values)
    if isinstance(values, Mapping):
        # formulaic holds a spline's columns in a dict, where keys that begin with __ are its own notes.
        return np.column_stack([column for key, column in values.items() if not str(key).startswith("__")])
    return np.asarray(values)


def _agree(first: Any, second: Any) -> bool:
    """Whether two sets of a factor's values are the same but for rounding. Missing values agree with each other."""
    first = _as_matrix(first)
    second = _as_matrix(second)
    if first.shape != second.shape:
        return False
    if first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
        return bool(np.allclose(first, second, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE, equal_nan=True))
    is_equal = first == second
    are_both_missing = pd.isna(first) & pd.isna(second)
    return bool(np.all(is_equal | are_both_missing))


def _gives(code: Callable[[], Any], expected: Any, if_it_fails: bool = False) -> bool:
    """Whether the code gives the ``expected`` values. A user's code may fail on a part of the rows, in any way."""
    try:
        return _agree(code(), expected)
    except Exception:
        return if_it_fails


def through_memory(tree: ast.AST, stateful: Collection[str]) -> ast.AST:
    """The syntax tree with each call passed to `Remembered.call`, but for the operators' and the ``stateful`` ones.

    ``stateful`` names the transforms that formulaic remembers itself.
    """
    new_tree: ast.AST = _CallRewriter(ast.dump(tree), stateful).visit(tree)
    return new_tree


class _CallRewriter(ast.NodeTransformer):
    """Turns f(x) into ``_cohort_.call(key, f, x)``. The key is a checksum of the whole factor and that call."""

    def __init__(self, factor_dump: str, stateful: Collection[str]) -> None:
        self._factor_dump = factor_dump
        self._stateful = stateful

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, operators.OWN_SCOPES):
            return node
        key = zlib.crc32((self._factor_dump + ast.dump(node)).encode())
        node = self.generic_visit(node)
        match node:
            case ast.Call(ast.Attribute(ast.Name(operators.NAME))):
                return node
            case ast.Call(function, arguments, keywords) if getattr(function, "id", None) not in self._stateful:
                call = ast.Attribute(ast.Name(NAME, ast.Load()), "call", ast.Load())
                return ast.Call(call, [ast.Constant(key), function, *arguments], keywords)
        return node


# From a factor's code, some rows and what is remembered, to the factor's values.
Evaluator = Callable[[str, pd.DataFrame, Remembered], Any]


def learnt(code: str, evaluate: Evaluator, frame: pd.DataFrame, earlier: Remembered) -> Remembered:
    """A copy of what was remembered ``earlier``, with what this code takes from these rows added to it."""
    remembered = Remembered(
        state=deepcopy(earlier.state),
        summaries=dict(earlier.summaries),
        lookups=dict(earlier.lookups),
        n_rows=len(frame),
    )
    evaluate(code, frame, remembered)
    remembered.n_rows = None
    return remembered


def is_by_row(code: str, evaluate: Evaluator, frame: pd.DataFrame, remembered: Remembered) -> bool:
    """Whether the code, with what is remembered, is a function of each row's own values.

    It is if rows keep their values when taken without the others: every second row, the lowest, and the highest.
    """
    values = _as_matrix(evaluate(code, frame, remembered))
    if values.ndim == 0:
        return True

    def evaluate_alone(rows: Array) -> Any:
        return evaluate(code, frame.iloc[rows].reset_index(drop=True), remembered)

    # With ties, every second row may have the same median as all rows, so the two ends are tried as well.
    ends = _lowest_and_highest(values)
    every_second = np.arange(0, len(frame), 2)
    if not _gives(partial(evaluate_alone, every_second), values[every_second]):
        return False
    # Sound code may fail on one end alone, for want of a level.
    return all(_gives(partial(evaluate_alone, rows), values[rows], if_it_fails=True) for rows in ends)


def _lowest_and_highest(values: Array) -> tuple[Array, Array]:
    """The positions of the `_PROBED_SHARE` of the rows at either end, by the first column of a factor's values."""
    first_column = values.reshape(len(values), -1)[:, 0]
    dense_rank = pd.factorize(first_column, sort=True)[0]
    order = np.argsort(dense_rank, kind="stable")
    count = int(np.ceil(_PROBED_SHARE * len(order)))
    return order[:count], order[-count:]
