"""From several rows for each person to a reading with one, since the person is what is sampled and weighted."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._columns import coding
from .._columns.covariates import unused_name
from .._columns.endings import COMPETING, EVENT, read_endings
from .._columns.follow_up import SINGLE_PRECISION, read_times
from .._columns.tables import Table, as_table, single_column
from .._common import Array, listing
from .._intake.options import Options
from .._intake.roles import Coding, Columns
from .._intake.sampling_design import check_design_is_given
from .._intake.subset import counted_and_sampled
from .._warnings import SamplingWarning, warn
from .columns import Reading
from .histories import CARRY_FORWARD, Histories
from .runs import Runs

_DESIGN_ROLES = (
    "sampled",
    "sampling_prob",
    "strata",
    "invited",
    "clusters",
    "survey_strata",
    "survey_weight",
    "subset",
)
# A column that changes this many times as often for the sampled as for their like was updated in phase 2.
_MOST_EXCESS_CHANGES = 1.5
_IMPLAUSIBLE_Z = 3.0


@dataclass(frozen=True)
class _People:
    """``positions`` (n_rows,) sorts the data's rows by person and then by time. ``ids`` has each person's label."""

    ids: pd.Index
    runs: Runs
    positions: Array

    @classmethod
    def read(cls, column: pd.Series, entry: Array, exit_: Array) -> "_People":
        """People are numbered in order of appearance. The times are (n_rows,), in the data's order."""
        person, labels = coding.factorize(column)
        if person.min() < 0:
            raise ValueError(
                f"The id {column.name!r} is missing on {np.sum(person < 0)} rows (first at position "
                f"{person.argmin()}). Every row needs its person: fill it in."
            )
        return cls(pd.Index(labels, name=column.name), Runs(np.bincount(person)), np.lexsort((exit_, entry, person)))

    def changes(self, column: pd.Series) -> Array:
        """Whether a column of the data takes several values on each person's rows, as (n,)."""
        return self.n_changes(column) > 0

    def n_changes(self, column: pd.Series) -> Array:
        """How often it changes from one of each person's rows to the next, as (n,)."""
        codes, _ = coding.factorize(column)
        return self.runs.totals(1 * self.runs.differs_from_previous(codes[self.positions]))

    def at(self, table: Table, rows: Array) -> Table:
        """The table with one of the sorted ``rows`` (n,) for each person."""
        return replace(table.take(self.positions[rows]), index=self.ids)

    def some(self, is_meant: Array) -> str:
        """For a message, from a mask (n,)."""
        return f"{is_meant.sum():,} people ({self.ids.name} {listing(self.ids[is_meant], 3)})"


def by_person(reading: Reading, codes: Coding, options: Options) -> Reading:
    """The reading of the people's last rows, which has all their rows as its ``histories``."""
    assert reading.ids is not None
    tables = reading.columns.tables(required=("Y",))
    covariates = _joined([tables[role] for role in ("phase1", "phase2") if role in tables])
    entry_name = _entry_name(reading)
    entry, _ = read_times(next(covariates.select([entry_name]).columns()), is_signed=True)
    exit_, _ = read_times(next(tables["Y"].columns()))
    people = _People.read(single_column(reading.ids, "id"), entry, exit_)
    runs = people.runs

    # Who was sampled.
    _refuse_disagreement(people, tables)
    _refuse_partly_measured(people, tables, covariates.select([entry_name]))
    of_people = {role: people.at(table, runs.last) for role, table in tables.items()}
    check_design_is_given(of_people, options.unknown_probabilities)
    is_counted, is_sampled = counted_and_sampled(of_people, options)

    # The follow-up. An outcome that was declared costly may hold anything for the unsampled.
    is_read = (is_sampled if codes.outcome_phase == 2 else is_counted)[runs.unit]
    entry, exit_ = np.where(is_read, [entry[people.positions], exit_[people.positions]], np.nan)
    endings = single_column(tables["event"].take(people.positions), "event").where(is_read)
    status = read_endings(endings, codes.event_level, codes.censored_level).status
    _check_times(people, entry, exit_, status, entry_name)
    _refuse_repeated_status(people, status, str(endings.name))
    of_people["event"] = people.at(tables["event"], _last_event_or_row(runs, status))

    # What phase 1 knows of the columns that change.
    knows_times = bool(np.isfinite(entry + exit_ + status)[is_counted[runs.unit]].all())
    cells = _cells(of_people, is_case=runs.any(status == EVENT))
    known, unknown = _changing_cheap_columns(people, tables, cells, is_sampled, is_counted & ~is_sampled)
    if not knows_times:
        known, unknown = [], known + unknown
    first_row_columns = {*unknown, entry_name}
    if not options.estimates_probabilities(tables):
        # An unsampled person's one row may hold any of their values. Only a model of response cannot do without it.
        costly = [name for name in unknown if name in covariates.names and name != entry_name]
        of_people = _as_costly(of_people, costly, is_sampled)
        first_row_columns -= set(costly)
    for role in {"phase1", "phase2", "auxiliary"} & set(tables) & set(of_people):
        of_people[role] = _with_first_values(people, tables[role], of_people[role], first_row_columns)
    if options.keep_phase1 or options.estimates_probabilities(tables):
        _warn_of_first_values(sorted(first_row_columns - {entry_name}))
        of_people |= _auxiliary_with_first_values(people, tables, of_people, set(known) - first_row_columns)

    modelled = {*reading.variables, *reading.extras.get("baseline_strata", ())}
    known_paths = [name for name in known if name in modelled] if knows_times else None
    histories = Histories(runs, people.positions, entry, exit_, status, covariates, first_row_columns, known_paths)
    return _reading_of_people(reading, people, Columns(**of_people), histories)


def _reading_of_people(reading: Reading, people: _People, columns: Columns, histories: Histories) -> Reading:
    last_rows = people.positions[people.runs.last]
    left = reading.left
    left = replace(
        left,
        table=people.at(left.table.select(left.sources), people.runs.last),
        counted=left.counted[last_rows],
        outside=left.outside[last_rows],
    )
    constant = [column.name for column in reading.unused.columns() if _is_constant_by_person(people, column)]
    unused = people.at(reading.unused.select(constant), people.runs.first)
    is_member = reading.is_member[last_rows]
    return replace(reading, columns=columns, left=left, unused=unused, is_member=is_member, histories=histories)


def _is_constant_by_person(people: _People, column: pd.Series) -> bool:
    try:
        return not people.changes(column).any()
    except (TypeError, ValueError):
        return False  # No model reads it, so it may hold anything.


def _entry_name(reading: Reading) -> str:
    if "entry" not in reading.extras:
        raise ValueError(
            "With id, each row is an interval of one person's time, which ends at the formula's left side. Name the "
            "column with its start as entry=... For several separate times of one person, pass clusters in place of id."
        )
    return reading.extras["entry"][0]


def _joined(tables: list[Table]) -> Table:
    columns = {column.name: column.array for table in tables for column in table.columns()}
    return as_table(pd.DataFrame(columns, copy=False), "covariates")


def _refuse_disagreement(people: _People, tables: dict[str, Table]) -> None:
    """A person is drawn once, so each column of the design must have one value for them."""
    for role in (role for role in _DESIGN_ROLES if role in tables):
        for column in tables[role].columns():
            disagrees = people.changes(column)
            if disagrees.any():
                ever = f"data.groupby({people.ids.name!r})[{column.name!r}].transform('max')"
                further_advice = {
                    "strata": f" For whether they ever had an event, use {ever}.",
                    "subset": " To leave out some of the time, such as a lag, drop those rows.",
                }
                raise ValueError(
                    f"{column.name!r}, which is given as {role}, differs between the rows of {people.some(disagrees)}. "
                    f"The design is that of people, so give each person one value.{further_advice.get(role, '')}"
                )


def _refuse_partly_measured(people: _People, tables: dict[str, Table], entry: Table) -> None:
    """Times and endings must be on all of a person's rows or on none. So must the columns that show who was sampled."""
    checked = [entry, tables["Y"], tables["event"]]
    if "phase2" in tables and "sampled" not in tables:
        checked.append(tables["phase2"])
    for column in (column for table in checked for column in table.columns()):
        is_partial = people.changes(pd.Series(coding.is_measured(column)))
        if is_partial.any():
            raise ValueError(
                f"{column.name!r} is missing on some but not all rows of {people.some(is_partial)}. Fill it in. A row "
                f"that ends without an event is censored. {CARRY_FORWARD}"
            )


def _check_times(people: _People, entry: Array, exit_: Array, status: Array, entry_name: str) -> None:
    """Refuse rows that end before they start, or that overlap. The arrays are (n_rows,), and sorted."""
    runs = people.runs
    rounding = SINGLE_PRECISION * np.abs(exit_)
    is_empty_with_event = (np.abs(entry - exit_) <= rounding) & (status == EVENT)
    is_reversed = runs.any((entry > exit_ + rounding) | is_empty_with_event)
    if is_reversed.any():
        raise ValueError(
            f"The entry {entry_name!r} is not before the exit on a row of {people.some(is_reversed)}. Give both on "
            "one time scale. Times that differ only by rounding are tied. For an event on the day that a row starts, "
            "add half a day to its exit."
        )
    starts_early = np.append(False, entry[1:] < (exit_ - rounding)[:-1])
    starts_early[runs.first] = False
    overlaps = runs.any(starts_early)
    if overlaps.any():
        raise ValueError(
            f"The rows of {people.some(overlaps)} overlap in time, so they would be at risk twice. Each row's "
            f"{entry_name!r} must be at or after the exit of the row before. Drop repeated rows, or correct the times."
        )


def _refuse_repeated_status(people: _People, status: Array, name: str) -> None:
    """A join puts a person's final status on all of their rows, which would count as so many events."""
    for ending, label in ((EVENT, "the event"), (COMPETING, "a competing event")):
        n_endings = people.runs.totals(1 * (status == ending))
        is_split_case = (n_endings > 0) & (people.runs.counts > 1)
        if is_split_case.any() and np.all((n_endings == people.runs.counts)[is_split_case]):
            raise ValueError(
                f"{name!r} shows {label} on every row of {people.some(is_split_case)}, as if it were their final "
                "status. It must say how each row ends: mark it on the last row, and the others as censored."
            )


def _last_event_or_row(runs: Runs, status: Array) -> Array:
    """For each person (n,), the last row that ends with the event or, if there is none, the last row."""
    last_event = np.maximum.reduceat(np.where(status == EVENT, np.arange(len(status)), -1), runs.first)
    return np.where(last_event < 0, runs.last, last_event)


def _cells(of_people: dict[str, Table], is_case: Array) -> Array:
    """A number (n,) for each combination of the strata and of being a case."""
    strata = of_people["strata"].columns() if "strata" in of_people else []
    keys = [is_case, *(coding.factorize(column)[0] for column in strata)]
    return np.asarray(pd.Series(is_case).groupby(keys).ngroup())


def _changing_cheap_columns(
    people: _People, tables: dict[str, Table], cells: Array, is_sampled: Array, is_unsampled: Array
) -> tuple[list[str], list[str]]:
    """The complete columns that change over time: those whose changes phase 1 knows, and those that phase 2 updated.

    Using the later values of the second kind would let what is predicted from phase 1 depend on who was sampled. They
    change far more often for the sampled than for the unsampled of the same ``cells``. The arrays are (n,).
    """
    n_unsampled = np.bincount(cells, is_unsampled)
    is_compared = is_sampled & (n_unsampled[cells] > 0)
    known: list[str] = []
    updated: list[str] = []
    for role in (role for role in ("phase1", "auxiliary") if role in tables):
        for column in tables[role].columns():
            n_changes = people.n_changes(column)
            if not n_changes.any():
                continue
            mean_if_unsampled = np.bincount(cells, n_changes * is_unsampled) / np.maximum(n_unsampled, 1)
            expected = mean_if_unsampled[cells[is_compared]].sum()
            is_only_of_sampled = is_unsampled.any() and not mean_if_unsampled.any()
            most_by_chance = expected + _IMPLAUSIBLE_Z * np.sqrt(expected)  # As for a Poisson count.
            is_in_excess = n_changes[is_compared].sum() > max(_MOST_EXCESS_CHANGES * expected, most_by_chance)
            is_updated = is_only_of_sampled or is_in_excess
            (updated if is_updated else known).append(column.name)
    return known, updated


def _warn_of_first_values(names: list[str]) -> None:
    """Nothing in the data says which of an unsampled person's values their one row holds."""
    if names:
        warn(
            f"{listing(names)} changes over time for the sampled, but hardly for the others, so each person's first "
            "value is used. If an unsampled person's row holds a later one, the results are biased. Split everyone's "
            "rows alike, or use a column that is the same on all of a person's rows.",
            SamplingWarning,
            safe=True,
        )


def _as_costly(of_people: dict[str, Table], names: list[str], is_sampled: Array) -> dict[str, Table]:
    """The people's tables with these columns of phase 1 moved to phase 2. ``is_sampled`` is (n,)."""
    if not names:
        return of_people
    tables = dict(of_people)
    cheap = tables.pop("phase1")
    costly = [tables["phase2"]] if "phase2" in tables else []
    tables["phase2"] = replace(_joined([*costly, cheap.select(names)]), index=cheap.index)
    tables.setdefault("sampled", as_table(is_sampled, "sampled"))
    still_cheap = [name for name in cheap.names if name not in names]
    return tables | ({"phase1": cheap.select(still_cheap)} if still_cheap else {})


def _with_first_values(people: _People, table: Table, at_last: Table, names: set[str]) -> Table:
    """The people's table ``at_last``, but with their first row of ``table`` for the columns in ``names``."""
    at_first = people.at(table.select([name for name in table.names if name in names]), people.runs.first)
    return replace(_joined([at_last, at_first]), index=people.ids)


def _auxiliary_with_first_values(
    people: _People, tables: dict[str, Table], of_people: dict[str, Table], changing: set[str]
) -> dict[str, Table]:
    """The auxiliary columns, with the first values of the ``changing`` cheap ones. Response may depend on those."""
    cheap = _joined([tables[role] for role in ("phase1", "auxiliary") if role in tables])
    at_first = people.at(cheap.select([name for name in cheap.names if name in changing]), people.runs.first)
    added = {
        unused_name(f"{column.name} at entry", cheap.names): column
        for column in at_first.columns()
        if column.nunique() > 1
    }
    if not added:
        return {}
    given = [of_people["auxiliary"]] if "auxiliary" in of_people else []
    return {"auxiliary": replace(_joined([*given, as_table(added, "auxiliary")]), index=people.ids)}
