"""The groups of ``gate`` and the basis of ``cate``, and the phase in which they are known."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from .._checks.cheap_rules import follows_cheap_covariates
from .._checks.consistency import is_copy
from .._columns import coding
from .._columns.labels import is_missing_mark
from .._columns.tables import Table, as_table, sampled_rows_of
from .._common import Array, listing
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, warn

_IMPLAUSIBLE_Z = 4.0
_MOST_VALUES_OF_A_RULE = 5  # A score that counts conditions has a few.


@dataclass(frozen=True)
class Basis:
    """Columns x units, for the sampled units and, if phase 1 knows them, for everyone."""

    names: list[str]
    sampled: Array
    everyone: Array | None
    is_groups: bool


def build_basis(sample: TwoPhaseSample, data: Any, is_groups: bool, phase: int | None) -> Basis:
    role = "groups" if is_groups else "basis"
    if phase not in (None, 1, 2):
        raise ValueError(f"phase must be 1, 2 or None, not {phase!r}.")
    table = as_table(data, role)
    if not table.names:
        raise ValueError(f"{role} has no columns. Pass at least one.")
    rows = sampled_rows_of(table, role, sample.n, sample.rows, sample.index)
    costly = set(sample.covariates.names) - set(sample.phase1_names)
    in_phase2 = phase == 2 or (phase is None and bool(costly & set(table.names))) or len(table) != sample.n
    read = rows if in_phase2 else slice(None)
    names, matrix = _indicators(table, read, np.ndim(data) == 2) if is_groups else (table.names, _numbers(table, read))
    sampled, everyone = (matrix, None) if in_phase2 else (matrix[:, sample.rows], matrix)
    if not np.isfinite(sampled).all():
        raise ValueError(f"{role} {listing(table.names)} is missing or infinite for some sampled units. Fill it in.")
    if phase == 1 and (everyone is None or not np.isfinite(everyone).all()):
        raise ValueError(f"With phase=1, {role} must be known for every unit. Fill it in, or set phase=2.")
    if phase == 1 and everyone is not None and not _agrees_with_phase2(sample, everyone):
        warn(
            f"{role} {listing(table.names)} differs between phase 1 and the weighted phase 2. If it was computed from "
            "a costly column, it is wrong on the unsampled rows, and so is this result. Set phase=2.",
            SamplingWarning,
        )
    if phase is None and everyone is not None and not _holds_for_everyone(sample, everyone):
        everyone = None
    if everyone is None and is_groups and len(table.names) == 1:
        used = np.flatnonzero(sampled.any(axis=1) | ~sampled.any())
        names, sampled = [names[j] for j in used], sampled[used]
        _warn_of_unsampled_groups(sample, table, rows, in_phase2)
    basis = Basis(names, sampled, everyone, is_groups)
    _check(sample, basis, table.names)
    return basis


def read_basis(data: Any, names: list[str]) -> tuple[Array, pd.Index | None]:
    """New rows of a fitted basis, as rows x columns, with their index."""
    table = as_table(data, "basis")
    if (isinstance(table.source, np.ndarray) or issparse(table.source)) and len(table.names) == len(names):
        return _numbers(table, slice(None)).T, None
    if sorted(table.names) != sorted(names):
        raise ValueError(f"basis must have the columns {listing(names, 10)}, not {listing(table.names, 10)}.")
    return _numbers(table.select(names), slice(None)).T, table.index


def _numbers(table: Table, rows: Array | slice) -> Array:
    return np.array([coding.numbers(column, f"Column {column.name!r}") for column in table.columns(rows)])


def _indicators(table: Table, rows: Array | slice, is_table: bool) -> tuple[list[str], Array]:
    columns = list(table.columns(rows))
    first = columns[0]
    if len(columns) > 1 or (is_table and first.dtype.kind in "biu" and first.dropna().isin([0, 1]).all()):
        remedy = "Pass one column of labels, such as a + ' ' + b for crossed cells; or one 0/1 column for each group."
        return table.names, np.array([coding.binary(column, f"Group {column.name!r}", remedy) for column in columns])
    codes, levels = coding.factorize(first)
    if len(levels) > max(20, len(codes) / 10):
        raise ValueError(f"groups has {len(levels)} different values. Bin {first.name!r}, or use cate for a trend.")
    order = sorted(range(len(levels)), key=coding.sort_keys(levels, coding.declared_ranks(first)).__getitem__)
    matrix = np.where(codes < 0, np.nan, codes == np.array(order, dtype=int)[:, None])
    return [f"Group_{levels[j]}" for j in order], matrix


def _warn_of_unsampled_groups(sample: TwoPhaseSample, table: Table, rows: Array | slice, in_phase2: bool) -> None:
    column = next(table.columns())
    codes, levels = coding.without_marks(*coding.factorize(column))
    seen = {levels[code] for code in np.unique(codes[rows]) if code >= 0}
    rest = (
        {levels[code] for code in np.unique(codes[~sample.design.sampled]) if code >= 0}
        if len(table) == sample.n
        else set()
    )
    # One label on all unsampled rows is a placeholder. Then only declared levels tell which groups there are.
    is_known = len(rest) > 1 and not in_phase2
    expected = levels if is_known else [level for level in coding.declared_ranks(column) if {level} != rest]
    if absent := [level for level in expected if level not in seen and not is_missing_mark(level)]:
        warn(
            f"No sampled unit is in the group {listing(absent, 20)} of {column.name!r}, so its effect cannot be "
            "estimated and the table has no row for it. Merge it with another group, or sample from it.",
            SamplingWarning,
        )


def _holds_for_everyone(sample: TwoPhaseSample, matrix: Array) -> bool:
    """False at any doubt, since ``w > 0`` is False, not missing, where w was not measured.

    Using the sampled rows alone is always valid, only less precise.
    """
    if not np.isfinite(matrix).all():
        return False
    if sample.design.is_census:
        return True
    varying = matrix[np.ptp(matrix, axis=1) > 0]
    if np.any(np.ptp(varying[:, ~sample.design.sampled], axis=1) == 0):
        return False
    return _agrees_with_phase2(sample, varying) and not _may_read_costly_covariates(sample, varying[:, sample.rows])


def _agrees_with_phase2(sample: TwoPhaseSample, matrix: Array) -> bool:
    """Whether each column's mean in the cohort is that of the weighted sampled rows, up to chance."""
    if sample.design.is_census:
        return True
    varying = matrix[np.ptp(matrix, axis=1) > 0]
    centred = varying[:, sample.rows] - (varying @ sample.design.survey_weight() / sample.n)[:, None]
    spread = np.sqrt(centred**2 @ (sample.weight**2 * (1 - sample.design.q)))
    return bool(np.all(np.abs(centred @ sample.weight) <= _IMPLAUSIBLE_Z * spread))


def _may_read_costly_covariates(sample: TwoPhaseSample, columns: Array) -> bool:
    """A comparison hides a missing value, and it gives a column of few values. Arithmetic leaves one missing."""
    if len(sample.covariates.names) == len(sample.phase1_names):
        return False
    levels = ((column, np.unique(column)) for column in columns)
    indicators = (column == level for column, own in levels if len(own) <= _MOST_VALUES_OF_A_RULE for level in own[1:])
    return not all(follows_cheap_covariates(sample, indicator) for indicator in indicators)


def _check(sample: TwoPhaseSample, basis: Basis, columns: list[str]) -> None:
    for name, column in zip(basis.names, basis.sampled, strict=True):
        if is_copy(column, sample.y) or is_copy(column, sample.a):
            raise ValueError(
                f"{listing(columns if len(columns) == 1 else [name])} is the outcome or the treatment. "
                "Effects can vary by covariates only. For the effect among the treated or the untreated, ask for the "
                "ATT or the ATU."
            )
    if not basis.is_groups:
        length = np.maximum(np.linalg.norm(basis.sampled, axis=1, keepdims=True), 1e-300)
        if np.linalg.matrix_rank(basis.sampled / length, tol=1e-7) < len(basis.names):
            raise ValueError(f"The basis {listing(basis.names)} is collinear on the sampled units. Drop a column.")
        return
    fewest = (basis.sampled @ sample.in_arm.T).min(axis=1)
    names = np.array(basis.names)
    if fewest.min() < 2:
        raise ValueError(
            f"{listing(names[fewest < 2])} has fewer than two sampled units in an arm, so the data say nothing "
            "of its effect. Merge it with another group."
        )
