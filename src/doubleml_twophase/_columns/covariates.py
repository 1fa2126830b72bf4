"""Covariates: cleaned once, then shown to each model in the form it can take."""

import re
from collections.abc import Container, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, listing
from . import coding
from .labels import is_missing_mark, parse_number

_LEADING_ZERO = re.compile(r"0\d+")
_MOST_LEVELS_WITHOUT_DOUBT = 20
# These may mean missing, zero or negative.
_UNCLEAR_MARKS = {"-", "?", "none"}
VALUE_LABEL_REMEDY = (
    "One value label in a Stata or SPSS file does that to a measurement: read the file with "
    "convert_categoricals=False, or convert the column with pd.to_numeric."
)


@dataclass(frozen=True)
class Column:
    """Floats, or level codes (-1 where missing) with their sorted levels.

    ``order`` holds the declared levels of an ordered categorical, lowest first.
    """

    values: Array
    levels: list[Any] | None
    dtype: Any
    order: list[Any] | None = None

    @property
    def missing(self) -> Array:
        return np.asarray(np.isnan(self.values) if self.levels is None else self.values < 0)

    def take(self, rows: Array | slice) -> "Column":
        return Column(self.values[rows], self.levels, self.dtype, self.order)

    def as_category(self, keep_order: bool = True) -> Any:
        if self.levels is None:
            return self.values
        category = pd.Categorical.from_codes(self.values, pd.Index(self.levels, tupleize_cols=False))
        if self.order is None or not keep_order:
            return category
        return category.set_categories(pd.Index(self.order, tupleize_cols=False), ordered=True)

    def as_given(self) -> Any:
        """In the caller's type, so that selectors by dtype pick the columns the caller meant."""
        if self.levels is None:
            return self.values.astype(self.dtype)
        return pd.Series(self.as_category()).astype(self.dtype).array


def clean_column(name: str, column: Any) -> Column:
    label = f"Covariate {name!r}"
    if column.dtype.kind in "biuf":
        values = column.astype(float) if isinstance(column, np.ndarray) else coding.to_float(column).copy()
        if column.dtype.kind == "f":
            coding.refuse_infinite(values, label)
        return Column(values, None, column.dtype if isinstance(column.dtype, np.dtype) else np.dtype(float))
    codes, levels = coding.factorize(column)
    if column.dtype.kind in "mc" or coding.holds_dates(column):
        raise ValueError(f"{label} has type {column.dtype}. Convert it to a real number, such as days elapsed.")
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if not declared and (parsed := _numbers_in_text(levels, label)) is not None:
        return clean_column(name, coding.spread(parsed, codes))
    if len(levels) > max(_MOST_LEVELS_WITHOUT_DOUBT, len(codes) / 2):
        if declared and sum(isinstance(level, int | float | np.number) for level in levels) > len(levels) / 2:
            raise ValueError(
                f"{label} is categorical with {len(levels)} levels on {len(codes)} rows ({listing(levels, 3)}). "
                f"{VALUE_LABEL_REMEDY} If it is an identifier, it is no covariate."
            )
        raise ValueError(
            f"{label} has {len(levels)} different labels on {len(codes)} rows ({listing(levels, 3)}), so it "
            "looks like an identifier. Leave it out, or group it into fewer categories."
        )
    order = sorted(range(len(levels)), key=coding.sort_keys(levels, {}).__getitem__)
    rank = np.append(np.argsort(order), -1).astype(np.int32)
    is_plain_text = column.dtype == object or isinstance(column.dtype, pd.StringDtype)
    dtype = "category" if declared else column.dtype if is_plain_text else object
    declared_order = list(coding.declared_ranks(column)) if declared and column.dtype.ordered else None
    return Column(rank[codes], [levels[j] for j in order], dtype, declared_order)


def _numbers_in_text(levels: list[Any], label: str) -> list[float | None] | None:
    """The levels as numbers, or None if they are labels."""
    coding.refuse_decimal_commas(levels, label)
    if any(isinstance(level, str) and _LEADING_ZERO.fullmatch(level) for level in levels):
        return None
    parsed = [parse_number(level) for level in levels]
    words = [level for level, number in zip(levels, parsed, strict=True) if number is None]
    if not words:
        return parsed
    n_numbers = len(levels) - len(words)
    if n_numbers != 1 and all(is_missing_mark(word) for word in words):
        return parsed if n_numbers else None
    only_marks = all(is_missing_mark(word) or str(word).lower() in _UNCLEAR_MARKS for word in words)
    if n_numbers > max(10, len(words)) or (n_numbers > 1 and only_marks):
        raise ValueError(
            f"{label} mixes numbers with the text {listing(words)}. Replace the text with numbers or missing "
            "values; or, if these are all labels, use .astype('category')."
        )
    return None


@dataclass(frozen=True)
class Covariates:
    """``clusters`` labels rows that a learner's inner folds should keep together."""

    columns: dict[str, Column]
    n_rows: int
    clusters: Array | None = None

    @classmethod
    def clean(cls, columns: Iterable[tuple[str, Any]], n_rows: int) -> "Covariates":
        return cls({name: clean_column(name, column) for name, column in columns}, n_rows)

    def recode(self, columns: Iterable[tuple[str, Any]], n_rows: int) -> "Covariates":
        """New rows of the same columns, with these levels. A level not seen before counts as the commonest."""
        given, recoded = dict(columns), {}
        if list(given) != self.names:
            raise ValueError(f"The columns must be {listing(self.names)}, as in the fit, not {listing(given)}.")
        for name, known in self.columns.items():
            if known.levels is None:
                recoded[name] = replace(known, values=coding.numbers(pd.Series(given[name]), f"Covariate {name!r}"))
                continue
            codes, levels = coding.factorize(pd.Series(given[name]))
            commonest = np.bincount(known.values[known.values >= 0], minlength=1).argmax()
            lookup = [known.levels.index(level) if level in known.levels else commonest for level in levels]
            recoded[name] = replace(known, values=np.array([*lookup, -1])[codes])
        return Covariates(recoded, n_rows)

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    @property
    def has_categories(self) -> bool:
        return any(column.levels is not None for column in self.columns.values())

    def incomplete(self) -> list[str]:
        return [name for name, column in self.columns.items() if column.missing.any()]

    def select(self, names: Iterable[str]) -> "Covariates":
        return Covariates({name: self.columns[name] for name in names}, self.n_rows, self.clusters)

    def take(self, rows: Array | slice) -> "Covariates":
        n_rows = len(range(self.n_rows)[rows]) if isinstance(rows, slice) else len(rows)
        clusters = None if self.clusters is None else self.clusters[rows]
        return Covariates({name: column.take(rows) for name, column in self.columns.items()}, n_rows, clusters)

    def as_given(self) -> pd.DataFrame:
        return pd.DataFrame({name: column.as_given() for name, column in self.columns.items()})

    def as_categorical(self, keep_order: bool = True) -> pd.DataFrame:
        """Without ``keep_order`` every category is unordered, which LightGBM needs to treat it as one."""
        return pd.DataFrame({name: column.as_category(keep_order) for name, column in self.columns.items()})

    def as_encoded(self) -> pd.DataFrame:
        """A fresh one, since a learner may change it."""
        matrix, names = self.encode(drop_first=True)
        # Names held as Arrow's strings would slow every fit and prediction of a cheap learner.
        return pd.DataFrame(matrix, columns=pd.Index(names, dtype=object), copy=False)

    @cached_property
    def encoded(self) -> tuple[Array, list[str]]:
        return self.encode(drop_first=True)

    def encode(self, drop_first: bool) -> tuple[Array, list[str]]:
        """A float matrix with an indicator per level, and its column names. Missing values stay NaN."""
        parts, names = [], []
        for name, column in self.columns.items():
            if column.levels is None:
                parts.append(column.values)
                names.append(name)
                continue
            first = int(len(column.levels) > 1 and (drop_first or len(column.levels) == 2))
            for code, level in list(enumerate(column.levels))[first:]:
                parts.append(np.where(column.values < 0, np.nan, column.values == code))
                names.append(f"{name}={level}")
        return np.array(parts).reshape(len(parts), self.n_rows).T, names


def unused_name(name: str, taken: Container[str]) -> str:
    return unused_name(name + "_", taken) if name in taken else name


def with_number(covariates: Covariates, name: str, values: Array) -> Covariates:
    column = Column(np.asarray(values, dtype=float), None, np.dtype(float))
    return replace(covariates, columns=covariates.columns | {unused_name(name, covariates.columns): column})
