"""Follow-up in which a person has several rows, each for an interval of time with covariates of its own."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._columns import coding
from .._columns.covariates import Covariates
from .._columns.endings import CENSORED, EVENT
from .._columns.tables import Table
from .._common import TINY, Array
from .._sample.sample import TwoPhaseSample
from .runs import Runs

CARRY_FORWARD = "For a measurement that holds until the next one, use ffill() within each person."


class Intervals(NamedTuple):
    """Some people's rows, by person and then by time. Each array is (n_rows,)."""

    runs: Runs
    entry: Array
    exit: Array
    status: Array  # How each row ends: CENSORED, EVENT or COMPETING.
    covariates: Covariates

    @property
    def y(self) -> Array:
        return np.asarray(self.status == EVENT, dtype=float)

    @property
    def share_of_follow_up(self) -> Array:
        """Each row's share of its person's time at risk."""
        duration = self.exit - self.entry + TINY
        return np.asarray(duration / self.runs.totals(duration)[self.runs.unit])

    @property
    def is_followed_after_event(self) -> bool:
        """Whether someone is still followed after an event of any kind."""
        return bool(np.any(np.delete(self.status, self.runs.last) != CENSORED))

    def changing(self) -> list[str]:
        """The covariates that change over someone's rows."""
        columns = self.covariates.columns
        return [name for name in columns if self.runs.differs_from_previous(columns[name].values).any()]

    def take(self, people: Array) -> "Intervals":
        runs, rows = self.runs.take(people)
        return Intervals(runs, self.entry[rows], self.exit[rows], self.status[rows], self.covariates.take(rows))


@dataclass(frozen=True)
class Histories:
    """The whole cohort's rows. The arrays are (n_rows,), by person and then by time, and NaN where not measured.

    The sample has one row for each person. Its covariates are those of the last row, or of the first for the names
    ``first_row_columns``. A covariate's path is its values over a person's rows. ``known_paths`` names the changing
    covariates whose paths phase 1 knows. It is None, and not just empty, if phase 1 does not even know the times.
    """

    runs: Runs
    positions: Array  # Of each row in the data.
    entry: Array
    exit: Array
    status: Array
    covariates: Table  # In the data's order.
    first_row_columns: set[str]
    known_paths: list[str] | None

    def of(self, people: Array) -> Intervals:
        """These people's rows, with all covariates."""
        runs, rows = self.runs.take(people)
        covariates = Covariates.clean(self.covariates.arrays(self.positions[rows]), len(rows))
        return Intervals(runs, self.entry[rows], self.exit[rows], self.status[rows], covariates)

    def rows_of(self, people: Array | slice) -> Array:
        """The positions in the data of these people's rows."""
        _, rows = self.runs.take(people)
        return np.asarray(self.positions[rows])

    def with_levels_of_all_rows(self, sample: TwoPhaseSample) -> TwoPhaseSample:
        """The sample with its categories coded as in `of`, since some levels may be on nobody's last row."""
        intervals = self.of(sample.rows)
        columns = {}
        for name in sample.covariates.names:
            rows = intervals.runs.first if name in self.first_row_columns else intervals.runs.last
            columns[name] = intervals.covariates.columns[name].take(rows)
        return replace(sample, covariates=replace(sample.covariates, columns=columns))

    def as_phase1_knows(self, measured: Covariates) -> Intervals | None:
        """Everyone's rows with the `known_paths` alone, or None if that leaves one row for each person.

        Rows are joined where none of those changes. So it makes no difference that the sampled are split more finely
        for their costly covariates. The paths are coded as the ``measured`` rows are, and held within their range.
        """
        if self.known_paths is None:
            return None
        paths = self.covariates.select(self.known_paths)
        first = np.flatnonzero(self._starts_anew(paths))
        if len(first) == len(self.runs.counts):
            return None
        last = np.append(first[1:], len(self.positions)) - 1

        recoded = measured.select(paths.names).recode(paths.arrays(self.positions[first]), len(first))
        columns = {}
        for name, column in recoded.columns.items():
            seen = measured.columns[name].values
            columns[name] = replace(column, values=np.clip(column.values, seen.min(), seen.max()))
        # Only people without any weight can have blanks here.
        entry, exit_ = np.nan_to_num([self.entry[first], self.exit[last]])
        runs = Runs(np.bincount(self.runs.unit[first]))
        return Intervals(runs, entry, exit_, self.status[last], Covariates(columns, len(first)))

    def _starts_anew(self, paths: Table) -> Array:
        """Whether each row (n_rows,) is a person's first, or follows a gap, an event or a change in the ``paths``."""
        follows_on = np.isclose(self.entry[1:], self.exit[:-1]) & (self.status[:-1] != EVENT)
        starts_anew = np.append(True, ~follows_on)
        starts_anew[self.runs.first] = True
        for column in paths.columns(self.positions):
            codes, _ = coding.factorize(column)
            starts_anew |= self.runs.differs_from_previous(codes)
        return starts_anew
