"""Rows that come in runs, one for each unit, as the intervals of a person's follow-up do."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._common import Array


@dataclass(frozen=True)
class Runs:
    """The first ``counts[0]`` rows are unit 0's, the next ``counts[1]`` unit 1's, and so on. No run is empty."""

    counts: Array  # (n_units,)

    @cached_property
    def last(self) -> Array:
        """Each unit's last row, as (n_units,)."""
        return np.asarray(np.cumsum(self.counts) - 1)

    @cached_property
    def first(self) -> Array:
        """Each unit's first row, as (n_units,)."""
        return np.asarray(self.last - self.counts + 1)

    @cached_property
    def unit(self) -> Array:
        """Each row's unit, as (n_rows,)."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def totals(self, values: Array) -> Array:
        """The sums over each unit's rows, from (n_rows, ...) to (n_units, ...)."""
        return np.add.reduceat(values, self.first, axis=0)

    def any(self, marks: Array) -> Array:
        """Whether each unit has a marked row, from (n_rows,) to (n_units,)."""
        return np.asarray(np.logical_or.reduceat(marks, self.first))

    def differs_from_previous(self, values: Array) -> Array:
        """Whether each row's value differs from that of its unit's row before. Both are (n_rows,)."""
        differs = np.append(False, values[1:] != values[:-1])
        differs[self.first] = False
        return differs

    def take(self, units: Array | slice) -> tuple["Runs", Array]:
        """The runs of these units, and the positions here of their rows."""
        taken = Runs(self.counts[units])
        shift = self.first[units] - taken.first
        return taken, np.arange(len(taken.unit)) + shift[taken.unit]
