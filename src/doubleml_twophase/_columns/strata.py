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
_MOST_PROBABILITY_LEVELS = 100
_SAMPLED_PER_BIN = 100
_MOST_BINS = 5


@dataclass(frozen=True)
class Strata:
    """Codes in order of first appearance, so that no result depends on how the strata are labelled."""

    codes: Array
    levels: dict[str, Array]
    ranks: dict[str, dict[Any, int]]

    @property
    def count(self) -> int:
        return len(next(iter(self.levels.values())))

    def labels(self) -> pd.Index:
        if len(self.levels) == 1:
            ((name, values),) = self.levels.items()
            return pd.Index(values.tolist(), name=name, tupleize_cols=False)
        return pd.MultiIndex.from_arrays([v.tolist() for v in self.levels.values()], names=list(self.levels))

    def sorted_order(self) -> Array:
        """The strata by label, as ``groupby`` lists them."""
        columns = [coding.sort_keys(values, self.ranks[name]) for name, values in self.levels.items()]
        keys = list(zip(*columns, strict=True))
        return np.array(sorted(range(self.count), key=keys.__getitem__))

    def table(self, columns: dict[str, Array]) -> pd.DataFrame:
        return pd.DataFrame(columns, self.labels()).iloc[self.sorted_order()]

    def describe(self, which: Array) -> str:
        if self.count == 1:
            return "the whole cohort"
        varying = {name: values for name, values in self.levels.items() if len(set(values)) > 1}
        return listing(", ".join(f"{name}={values[k]}" for name, values in varying.items()) for k in which)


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
            codes, pairs = pd.factorize(codes * len(values) + column_codes, size_hint=coding.FEW_LEVELS)
            levels = {name: earlier[pairs // len(values)] for name, earlier in levels.items()}
            values = values[pairs % len(values)]
        levels[column.name], ranks[column.name] = values, coding.declared_ranks(column)
    if codes is None:
        raise ValueError("strata has no columns. Pass the phase-1 columns on which the sample was stratified.")
    return Strata(codes.astype(np.int32), levels, ranks)


def derive(known: list[pd.Series], probability: Array | None, rows: Array) -> Strata:
    """Enrichment cells: the ``known`` binary columns crossed with the levels, or bins, of q."""
    coarse = from_columns(known)
    if probability is None:
        return coarse
    level = _probability_levels(probability, rows, coarse)
    fine = from_columns([*known, pd.Series(level, name="q")])
    sampled = np.bincount(fine.codes[rows], minlength=fine.count)
    if sampled.min() >= THIN_STRATUM:
        return fine
    # These cells are ours, not the design's, so a thin one joins the best-filled cell of its group.
    parent = np.empty(fine.count, dtype=int)
    parent[fine.codes] = coarse.codes
    best_filled = pd.Series(sampled).groupby(parent).transform("idxmax").to_numpy()
    target = np.where(sampled < THIN_STRATUM, best_filled, np.arange(fine.count))
    return from_columns([*known, pd.Series(fine.levels["q"].astype(float)[target][fine.codes], name="q")])


def _probability_levels(probability: Array, rows: Array, coarse: Strata) -> Array:
    if len(np.unique(probability[rows])) <= _MOST_PROBABILITY_LEVELS:
        codes, distinct = pd.factorize(probability)
        if len(distinct) <= _MOST_PROBABILITY_LEVELS:
            return np.asarray(distinct.round(12)[codes])
    level = np.zeros(len(probability))
    for cell in range(coarse.count):
        inside = coarse.codes == cell
        sampled = probability[rows][inside[rows]]
        if len(sampled):
            n_bins = int(np.clip(len(sampled) // _SAMPLED_PER_BIN, 1, _MOST_BINS))
            edges = np.quantile(sampled, np.arange(n_bins) / n_bins)
            level[inside] = edges[np.maximum(np.searchsorted(edges, probability[inside], "right") - 1, 0)]
    return level
