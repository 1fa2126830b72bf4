"""The groupings whose fixed effects a table absorbs: each row's levels, and how fixest would count them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._checks.consistency import is_placeholder
from .._columns import coding
from .._columns.tables import Table
from .._common import Array, is_constant_within
from .._sample.sample import TwoPhaseSample

UNKNOWN = -1  # The level of a row that has a blank.


@dataclass(frozen=True)
class Groupings:
    """``levels`` (n, n_groupings) numbers the cohort's levels from 0 on, one grouping after the other."""

    columns: list[list[str]]
    levels: Array

    @classmethod
    def read(cls, table: Table, columns: list[list[str]]) -> "Groupings":
        """Each grouping has a level for each combination of its ``columns``."""
        by_grouping = []
        n_levels = 0
        for names in columns:
            codes = _crossed_codes(table.select(names))
            by_grouping.append(np.where(codes < 0, UNKNOWN, codes + n_levels))
            n_levels += codes.max() + 1
        return cls(columns, np.column_stack(by_grouping).astype(np.int32))

    @property
    def names(self) -> list[str]:
        return ["^".join(names) for names in self.columns]

    @property
    def n_levels(self) -> int:
        return int(self.levels.max()) + 1

    def refuse_blanks(self, sample: TwoPhaseSample) -> None:
        n_blank = (self.levels[sample.rows] == UNKNOWN).sum(axis=0)
        if n_blank.any():
            raise ValueError(
                f"The fixed effect {self.names[n_blank.argmax()]!r} is missing on {n_blank.max()} sampled rows. Fill "
                "it in, or give those rows a level of their own."
            )

    def as_phase1_knows(self, sample: TwoPhaseSample) -> Array:
        """``levels`` or, if some grouping is costly, UNKNOWN for the sampled and the unsampled rows alike."""
        has_blanks = np.any(self.levels[sample.design.counted] == UNKNOWN)
        if has_blanks or any(is_placeholder(levels, sample) for levels in self.levels.T):
            return np.full_like(self.levels, UNKNOWN)
        return self.levels

    def as_sites(self, sample: TwoPhaseSample) -> tuple[Array, ...]:
        """The levels (n,) of each grouping that has no filler, numbered from 0. The blanks are one more level."""
        real = [levels for levels in self.levels.T if not is_placeholder(levels, sample)]
        return tuple(pd.factorize(levels)[0] for levels in real)


def _crossed_codes(table: Table) -> Array:
    """A number (n,) from 0 on for each combination of these columns' values, and -1 where any is blank."""
    crossed = np.zeros(len(table), dtype=np.int64)
    is_blank = np.zeros(len(table), dtype=bool)
    for column in table.columns():
        codes, levels = coding.without_marks(*coding.factorize(column))
        is_blank |= codes < 0
        crossed = pd.factorize(crossed * (len(levels) + 1) + codes + 1)[0]
    return np.where(is_blank, -1, crossed)


class Counts(NamedTuple):
    """What absorbing takes from phase 2. The lists have an entry for each grouping."""

    n_units: int  # The sampled units that say something of the coefficients.
    n_singletons: int
    n_uninformative: int
    n_levels: list[int]  # Of those units.
    n_missed: list[int]  # The cohort's levels without a sampled unit.
    is_nested: list[bool]  # Whether each level lies within one cluster.

    @classmethod
    def of(cls, groupings: Groupings, sample: TwoPhaseSample, is_informative: Array) -> "Counts":
        """``is_informative`` (m,) is False in the levels whose outcomes say nothing, as all 0 do in a Poisson model."""
        levels = groupings.levels[sample.rows]
        is_used = _without_singletons(levels, is_informative)
        clusters = None if sample.design.clusters is None else sample.design.clusters[sample.rows][is_used]
        of_cohort = groupings.levels[sample.drawn_design.counted]
        return cls(
            n_units=int(is_used.sum()),
            n_singletons=int(np.sum(is_informative & ~is_used)),
            n_uninformative=int(np.sum(~is_informative)),
            n_levels=[_n_distinct(of_grouping) for of_grouping in levels[is_used].T],
            n_missed=[
                _n_distinct(everyone) - _n_distinct(drawn)
                for everyone, drawn in zip(of_cohort.T, groupings.levels[sample.drawn_design.rows].T, strict=True)
            ],
            is_nested=[_is_nested(of_grouping, clusters) for of_grouping in levels[is_used].T],
        )

    @property
    def n_parameters(self) -> int:
        """A constant, and all levels but one of each grouping. As in fixest, those within clusters do not count."""
        n_free = [
            n_levels - 1 for n_levels, is_nested in zip(self.n_levels, self.is_nested, strict=True) if not is_nested
        ]
        return 1 + sum(n_free)

    @property
    def n_comparisons(self) -> int:
        """The units that are left for the coefficients, once each level has used one up."""
        return self.n_units - max(*self.n_levels, self.n_parameters)


def in_levels_with_events(levels: Array, events: Array) -> Array:
    """Whether each unit's ``levels`` (n_units, n_groupings) all have a positive sum of ``events`` (n_units,)."""
    return np.asarray(np.all([np.bincount(codes, events)[codes] > 0 for codes in levels.T], axis=0))


def _without_singletons(levels: Array, is_kept: Array) -> Array:
    """The mask ``is_kept`` (n_units,) without the units that are alone in a level, or come to be so in turn."""
    while True:
        has_company = np.all([np.bincount(codes, is_kept)[codes] > 1 for codes in levels.T], axis=0)
        if has_company[is_kept].all():
            return is_kept
        is_kept = is_kept & has_company


def _n_distinct(codes: Array) -> int:
    return int(np.count_nonzero(np.bincount(codes[codes != UNKNOWN])))


def _is_nested(codes: Array, clusters: Array | None) -> bool:
    return clusters is not None and is_constant_within(clusters, codes)
