"""Sampling strata, given as columns or derived from the probabilities."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, listing
from . import coding

THIN_STRATUM = 10  # With fewer sampled units, a training fold cannot estimate the stratum's mean.
LARGE_STRATUM = 50  # With so many, residuals around their own mean leave a standard error at most 1% short.
_MOST_PROBABILITY_LEVELS = 100  # Up to so many distinct probabilities each make a cell. More are cut into bins.
_SAMPLED_PER_BIN = 100  # There is a bin for every so many sampled units, from which its mean is estimated.
_MOST_BINS = 5  # Quintiles at the finest. More bins would follow q more closely, with noisier means.
_PROBABILITY_DECIMALS = 12  # Probabilities that agree to so many decimals differ only by rounding, and share a cell.


@dataclass(frozen=True)
class Strata:
    """Each unit's stratum, and the labels of the strata.

    ``codes`` (n_units,) numbers the strata in order of first appearance, so that no result depends on how they are
    labelled. For each stratifying column, ``levels`` has its value in each stratum (n_strata,), and ``ranks`` has the
    declared order of its values, if any.
    """

    codes: Array
    levels: dict[str, Array]
    ranks: dict[str, dict[Any, int]]

    @property
    def count(self) -> int:
        first_column = next(iter(self.levels.values()))
        return len(first_column)

    def labels(self) -> pd.Index:
        """A label for each stratum, with a level of the index for each stratifying column."""
        names = list(self.levels)
        columns = [values.tolist() for values in self.levels.values()]
        if len(names) == 1:
            return pd.Index(columns[0], name=names[0], tupleize_cols=False)
        return pd.MultiIndex.from_arrays(columns, names=names)

    def sorted_order(self) -> Array:
        """The codes of the strata in the order of their labels, as ``groupby`` lists them."""
        keys_by_column = [coding.sort_keys(values, self.ranks[name]) for name, values in self.levels.items()]
        keys = list(zip(*keys_by_column, strict=True))
        return np.array(sorted(range(self.count), key=lambda stratum: keys[stratum]))

    def table(self, columns: dict[str, Array]) -> pd.DataFrame:
        """Columns with a value for each stratum, as a frame that is indexed and sorted by label."""
        return pd.DataFrame(columns, self.labels()).iloc[self.sorted_order()]

    def describe(self, which: Array) -> str:
        """The strata with these codes, for a message. A column that is the same in all strata is left out."""
        if self.count == 1:
            return "the whole cohort"
        varying = {name: values for name, values in self.levels.items() if len(set(values)) > 1}
        descriptions = []
        for stratum in which:
            conditions = [f"{name}={values[stratum]}" for name, values in varying.items()]
            descriptions.append(", ".join(conditions))
        return listing(descriptions)


def from_columns(columns: Iterable[pd.Series]) -> Strata:
    """One stratum for each combination of values that occurs."""
    codes: Array | None = None
    levels: dict[str, Array] = {}
    ranks = {}
    for column in columns:
        column_codes, column_levels = coding.factorize(column)
        if column_codes.min() < 0:
            raise ValueError(
                f"Stratum column {column.name!r} is missing on {(column_codes < 0).sum()} rows. Strata must "
                "be known for every unit in phase 1, so they cannot be built on a phase-2 column. Fill it "
                "in, or give the missing values a label of their own if they were sampled as a stratum."
            )
        values = np.fromiter(column_levels, dtype=object)
        if codes is None:
            codes = column_codes
        else:
            codes, earlier_stratum, column_level = _cross(codes, column_codes, len(values))
            levels = {name: earlier_values[earlier_stratum] for name, earlier_values in levels.items()}
            values = values[column_level]
        levels[column.name] = values
        ranks[column.name] = coding.declared_ranks(column)
    if codes is None:
        raise ValueError("strata has no columns. Pass the phase-1 columns on which the sample was stratified.")
    return Strata(codes.astype(np.int32), levels, ranks)


def _cross(first: Array, second: Array, n_second: int) -> tuple[Array, Array, Array]:
    """Cross-classify the units by two (n_units,) arrays of codes, the second of which has ``n_second`` levels.

    Returns each unit's cell (n_units,), then the first code and the second code of each cell that occurs (n_cells,).
    """
    cell, pairs = pd.factorize(first * n_second + second, size_hint=coding.FEW_LEVELS)
    return cell, pairs // n_second, pairs % n_second


def derive(known: list[pd.Series], probability: Array | None, rows: Array) -> Strata:
    """Cells for enrichment, where the design names no strata.

    They cross the ``known`` binary columns with the levels, or bins, of the sampling probability q (n_units,).
    ``rows`` are the positions of the sampled units.
    """
    groups = from_columns(known)
    if probability is None:
        return groups
    q_level = _probability_levels(probability, rows, groups)
    cells = from_columns([*known, pd.Series(q_level, name="q")])
    n_sampled = np.bincount(cells.codes[rows], minlength=cells.count)
    if n_sampled.min() >= THIN_STRATUM:
        return cells
    # These cells are no part of the design, so thin ones may be merged.
    destination = _merge_thin_cells(cells.codes, groups.codes, n_sampled)
    merged_q_level = cells.levels["q"].astype(float)[destination]
    return from_columns([*known, pd.Series(merged_q_level[cells.codes], name="q")])


def _merge_thin_cells(cell: Array, group: Array, n_sampled: Array) -> Array:
    """The cell that each cell joins: itself or, if it is thin, the cell of its group with the most sampled units.

    ``cell`` and ``group`` are each unit's codes (n_units,), with cells nested in groups. ``n_sampled`` and the result
    are (n_cells,).
    """
    n_cells = len(n_sampled)
    group_of_cell = np.empty(n_cells, dtype=int)
    group_of_cell[cell] = group
    best_filled = pd.Series(n_sampled).groupby(group_of_cell).transform("idxmax").to_numpy()
    return np.where(n_sampled < THIN_STRATUM, best_filled, np.arange(n_cells))


def _probability_levels(probability: Array, rows: Array, groups: Strata) -> Array:
    """Each unit's level of q (n_units,): q itself if it takes few values, or else its bin within the unit's group."""
    # The sampled units come first, since they can show cheaply that there are too many values.
    if len(np.unique(probability[rows])) <= _MOST_PROBABILITY_LEVELS:
        codes, distinct = pd.factorize(probability)
        if len(distinct) <= _MOST_PROBABILITY_LEVELS:
            return np.asarray(distinct.round(_PROBABILITY_DECIMALS)[codes])
    q_level = np.zeros(len(probability))
    for group in range(groups.count):
        in_group = groups.codes == group
        sampled_q = probability[rows][in_group[rows]]
        if len(sampled_q) > 0:
            q_level[in_group] = _quantile_bins(probability[in_group], sampled_q)
    return q_level


def _quantile_bins(q: Array, sampled_q: Array) -> Array:
    """The lower edge of the bin of each q (n_units,). The edges are quantiles of ``sampled_q`` (n_sampled,).

    A q below all the sampled ones goes to the first bin.
    """
    n_bins = int(np.clip(len(sampled_q) // _SAMPLED_PER_BIN, 1, _MOST_BINS))
    lower_edges = np.quantile(sampled_q, np.arange(n_bins) / n_bins)
    # The first edge is not searched, since the first bin is open below.
    bins = np.searchsorted(lower_edges[1:], q, side="right")
    return np.asarray(lower_edges[bins])
