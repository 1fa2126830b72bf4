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
_PROBED_SHARE = 0.3  # Of the values at either end. Taken alone, they have another mean, rank and quantile.
_LEAST_DISTINCT_SHARE = 0.5  # Of its outputs, for a function to count as smooth.


def stand_in(covariates: Covariates, weights: Array, size: int) -> Covariates:
    """``size`` rows, with each of these repeated in proportion to its weight. The extremes stand at least once.

    Counts are rounded along the sorted rows, so the first column's distribution function is off by about 1 / size.
    """
    if np.ptp(weights) == 0 and size == len(weights):
        return covariates
    columns = [column.values for column in covariates.columns.values()]
    order = np.lexsort(columns[::-1])
    ends = np.round(np.cumsum(weights[order]) * size / weights.sum())
    counts = np.diff(ends, prepend=0).astype(np.intp)
    extremes = [extreme(values[order]) for values in columns for extreme in (np.argmin, np.argmax)]
    counts[extremes] = np.maximum(counts[extremes], 1)
    return covariates.take(np.repeat(order, counts))


@dataclass(frozen=True)
class Lookup:
    """A function of one number, known at the sorted ``inputs``."""

    inputs: Array
    outputs: pd.Series

    def __call__(self, column: Any) -> pd.Series:
        """A smooth one is interpolated, and is NaN beyond the inputs. Any other has the next higher input's value."""
        x, index = np.asarray(column, dtype=float), getattr(column, "index", None)
        if self.outputs.dtype.kind == "f" and self.outputs.nunique() > _LEAST_DISTINCT_SHARE * len(self.inputs):
            return pd.Series(np.interp(x, self.inputs, self.outputs, left=np.nan, right=np.nan), index)
        places = np.minimum(np.searchsorted(self.inputs, x), len(self.inputs) - 1)
        return pd.Series(self.outputs.array[places], index)


@dataclass
class Remembered:
    """What the calls that read all rows gave in the cohort. ``state`` has the same of formulaic's own transforms.

    While ``n_rows`` is set, calls are being learnt on so many rows.
    """

    state: dict[str, Any] = field(default_factory=dict)
    summaries: dict[int, Any] = field(default_factory=dict)
    lookups: dict[int, Lookup] = field(default_factory=dict)
    n_rows: int | None = None

    @property
    def is_empty(self) -> bool:
        return not (any(self.state.values()) or self.summaries or self.lookups)

    def covers(self, other: "Remembered") -> bool:
        """Whether every call that the other has learnt is known here too. A stand-in's ties defeat some."""
        states = all(self.state.get(call) for call, state in other.state.items() if state)
        return (
            states and other.summaries.keys() <= self.summaries.keys() and other.lookups.keys() <= self.lookups.keys()
        )

    def call(self, key: int, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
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
        columns = call.columns
        # A part of a column, as in w[sex == 1], is still a Series.
        if not any(isinstance(one, pd.Series) or len(one) == self.n_rows for one in columns):
            return
        is_array = operators.is_column(result)
        if np.isscalar(result) or (is_array and len(result) not in (len(columns[0]), self.n_rows)):
            self.summaries[key] = result
        elif is_array and list(map(len, columns)) == [self.n_rows] and (lookup := call.lookup(pd.Series(result))):
            self.lookups[key] = lookup


@dataclass(frozen=True)
class _Call:
    function: Any
    arguments: tuple[Any, ...]
    keywords: Mapping[str, Any]

    @property
    def columns(self) -> list[Any]:
        """The longest arrays that it reads, be it as a method or as arguments."""
        given = getattr(self.function, "__self__", None), *self.arguments, *self.keywords.values()
        arrays: list[Any] = list(filter(operators.is_column, given))
        return [one for one in arrays if len(one) == max(map(len, arrays))]

    def lookup(self, result: pd.Series) -> Lookup | None:
        """If the result reads the other rows of its one numeric column, and equal values get equal results."""
        (column,) = self.columns
        if column.dtype.kind not in "biuf":
            return None
        inputs, first, place = np.unique(np.asarray(column, dtype=float), return_index=True, return_inverse=True)
        ends = place <= _PROBED_SHARE * place.max(), place >= (1 - _PROBED_SHARE) * place.max()
        is_by_row = all(_gives(partial(self._on, column, rows), result.to_numpy()[rows]) for rows in ends)
        if is_by_row or not _agree(result.iloc[first[place]], result):
            return None
        return Lookup(inputs, result.iloc[first].reset_index(drop=True))

    def _on(self, column: Any, rows: Array) -> Any:
        """The same call for some rows of the column."""

        def cut(given: Any) -> Any:
            return given[rows] if given is column else given

        is_method = getattr(self.function, "__self__", None) is column
        function = getattr(column[rows], self.function.__name__) if is_method else self.function
        return function(*map(cut, self.arguments), **{name: cut(one) for name, one in self.keywords.items()})


def _as_matrix(values: Any) -> Array:
    """formulaic wraps a factor's values, and holds a spline's columns in a dict."""
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, Mapping):
        return np.column_stack([column for key, column in values.items() if not str(key).startswith("__")])
    return np.asarray(values)


def _agree(first: Any, second: Any) -> bool:
    first, second = _as_matrix(first), _as_matrix(second)
    if first.shape != second.shape:
        return False
    if first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
        return bool(np.allclose(first, second, rtol=1e-9, atol=1e-12, equal_nan=True))
    return bool(np.all((first == second) | pd.isna(first) & pd.isna(second)))


def _gives(code: Callable[[], Any], wanted: Any, if_it_fails: bool = False) -> bool:
    """The user's code may fail on a part of the rows, in any way."""
    try:
        return _agree(code(), wanted)
    except Exception:
        return if_it_fails


def through_memory(tree: ast.AST, stateful: Collection[str]) -> ast.AST:
    """With each call passed to `Remembered.call`, but for the operators' and the ``stateful`` functions'."""
    whole = ast.dump(tree)

    class Wrapper(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            if isinstance(node, operators.OWN_SCOPES):
                return node
            key = zlib.crc32((whole + ast.dump(node)).encode())
            match node := self.generic_visit(node):
                case ast.Call(ast.Attribute(ast.Name(operators.NAME))):
                    return node
                case ast.Call(function, arguments, keywords) if getattr(function, "id", None) not in stateful:
                    call = ast.Attribute(ast.Name(NAME, ast.Load()), "call", ast.Load())
                    return ast.Call(call, [ast.Constant(key), function, *arguments], keywords)
            return node

    return Wrapper().visit(tree)  # type: ignore[no-any-return]


# From a factor's code, some rows and what is remembered, to the factor's values.
Evaluator = Callable[[str, pd.DataFrame, Remembered], Any]


def learnt(code: str, evaluate: Evaluator, frame: pd.DataFrame, earlier: Remembered) -> Remembered:
    """What was remembered ``earlier``, with what this code takes from these rows."""
    remembered = Remembered(deepcopy(earlier.state), dict(earlier.summaries), dict(earlier.lookups), len(frame))
    evaluate(code, frame, remembered)
    remembered.n_rows = None
    return remembered


def is_by_row(code: str, evaluate: Evaluator, frame: pd.DataFrame, remembered: Remembered) -> bool:
    """Whether rows keep their values when taken without the others: every second row, the lowest, and the highest.

    With ties, every second row may have the same median as all. Code may fail on the ends alone, for want of a level.
    """
    of_all = _as_matrix(evaluate(code, frame, remembered))
    if of_all.ndim == 0:
        return True

    def of_some(rows: Array) -> Any:
        return evaluate(code, frame.iloc[rows].reset_index(drop=True), remembered)

    half = np.arange(0, len(frame), 2)
    order = np.argsort(pd.factorize(of_all.reshape(len(of_all), -1)[:, 0], sort=True)[0], kind="stable")
    count = int(np.ceil(_PROBED_SHARE * len(order)))
    ends_agree = (_gives(partial(of_some, rows), of_all[rows], True) for rows in (order[:count], order[-count:]))
    return _gives(partial(of_some, half), of_all[half]) and all(ends_agree)
