"""Case-cohort and nested case-control samples."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._columns import coding, endings, follow_up
from .._columns.tables import Table, as_table, check_aligned, sampled_rows_of, single_column
from .._common import Array, RandomState, Stream, check_count, generator, root_seed
from .._warnings import SamplingWarning, warn
from ._drawing import choose_within_strata
from ._inputs import counts, per_stratum
from ._strata import read_strata

_MANY_NEVER_DRAWN = 0.01
_DAY = pd.Timedelta(days=1)
_DURATION = timedelta | np.timedelta64


def draw_case_cohort(
    event: Any,
    size: Any = None,
    *,
    fraction: Any = None,
    strata: Any = None,
    event_level: Any = None,
    censored_level: Any = None,
    random_state: RandomState = None,
) -> pd.DataFrame:
    """Every case, and a random subcohort of everyone.

    Parameters
    ----------
    event : column
        How each unit's follow-up ended, coded as for the estimators.
    size, fraction : number or array_like
        Give one: the subcohort's number of units, or its share of the cohort. With ``strata``, either may have an
        entry for each stratum, and a single size is spread in proportion.
    strata : column or columns, optional
        Draws the subcohort within these.
    event_level, censored_level : optional
        As for the estimators, so each may be a list. Units with a competing event are not cases.
    random_state : int, optional
        The seed.

    Returns
    -------
    pandas.DataFrame
        For each unit: ``sampled``, its probability ``q``, and whether it is a ``case`` and in the ``subcohort``.
    """
    if (size is None) == (fraction is None):
        raise ValueError("Give the subcohort either as size, a number of units, or as fraction, a share of the cohort.")
    tables, index = _aligned(event=event, strata=strata)
    case = _cases(tables["event"], event_level, censored_level)
    codes, sizes, _ = read_strata(np.zeros(len(case)) if strata is None else strata)
    available = sizes.to_numpy()
    if isinstance(size, Real):
        wanted = _in_proportion(check_count(size, "size", minimum=1), available)
    elif size is not None:
        wanted = counts(size, "size", sizes)
    else:
        wanted = np.ceil(per_stratum(fraction, "fraction", sizes) * available - 1e-9).astype(int)
    if wanted.min() < 1 or (wanted > available).any():
        raise ValueError(
            f"The subcohort would have {wanted.tolist()} of {available.tolist()} units. Every stratum needs at least "
            "one, and no more than it has: correct size, or give a fraction in (0, 1]."
        )
    rng = generator(root_seed(random_state), Stream.DRAW)
    subcohort = choose_within_strata(codes, wanted, np.ones(len(case), dtype=bool), rng)
    q = np.where(case, 1.0, (wanted / available)[codes])
    return pd.DataFrame({"sampled": case | subcohort, "q": q, "case": case, "subcohort": subcohort}, index=index)


def _in_proportion(total: int, sizes: Array) -> Array:
    return np.asarray(np.diff(np.round(np.append(0, np.cumsum(sizes)) * total / sizes.sum())), dtype=int)


def nested_case_control_probabilities(
    time: Any,
    event: Any,
    controls: Any = 1,
    *,
    entry: Any = None,
    matching: Any = None,
    calipers: Any = None,
    event_level: Any = None,
    censored_level: Any = None,
) -> pd.Series:
    """Each unit's probability of ever entering a nested case-control sample (Samuelsen 1997).

    It is 1 for a case, and otherwise 1 - prod_j (1 - c_j / r_j) over the cases j for whom the unit was one of
    the r_j eligible controls, of whom c_j are drawn. Eligible are all others who match the case and are followed at
    its time.

    Parameters
    ----------
    time, event : column
        The follow-up of every unit in the cohort, coded as for the estimators.
    controls : int or column
        The controls drawn for each case. A column has a row for every unit, of which only the cases' are read, or
        for the cases only.
    entry : column, optional
        When each unit came under observation, on the scale of ``time``, which may then be age or hold dates. A unit
        is eligible for the cases after its entry.
    matching : column or columns, optional
        What a control must share with its case.
    calipers : list of (column, width), optional
        Columns in which a control may differ from its case by at most the width: a number, or a timedelta for dates.
    event_level, censored_level : optional
        As for the estimators.
    """
    sets = _RiskSets.of(time, event, controls, entry, matching, calipers, (event_level, censored_level))
    return pd.Series(sets.probabilities(), sets.index, name="q")


def draw_nested_case_control(
    time: Any,
    event: Any,
    controls: Any = 1,
    *,
    entry: Any = None,
    matching: Any = None,
    calipers: Any = None,
    event_level: Any = None,
    censored_level: Any = None,
    random_state: RandomState = None,
) -> pd.DataFrame:
    """Every case, and for each some controls who are still followed at its time.

    The arguments are those of `nested_case_control_probabilities`. The result has, for each unit, ``sampled``, its
    probability ``q``, whether it is a ``case``, and the ``times_control`` that it was drawn.
    """
    sets = _RiskSets.of(time, event, controls, entry, matching, calipers, (event_level, censored_level))
    rng, drawn = generator(root_seed(random_state), Stream.DRAW), np.zeros(len(sets.case), dtype=int)
    for case, candidates in sets.candidates():
        # One more than needed, in random order, in case the case itself is among them.
        wanted = sets.controls[case]
        chosen = candidates[rng.choice(len(candidates), min(wanted + 1, len(candidates)), replace=False)]
        drawn[chosen[chosen != case][:wanted]] += 1
    columns = {"sampled": sets.case | (drawn > 0), "q": sets.probabilities(), "case": sets.case, "times_control": drawn}
    return pd.DataFrame(columns, index=sets.index)


@dataclass(frozen=True)
class _RiskSets:
    """``start`` and ``stop`` rank each unit's entry and exit by matching group, then time.

    So a case's risk set holds the units with start < its stop <= stop.
    """

    case: Array
    start: Array
    stop: Array
    group: Array
    calipers: list[tuple[Array, float]]
    controls: Array
    index: pd.Index | None

    @classmethod
    def of(
        cls, time: Any, event: Any, controls: Any, entry: Any, matching: Any, calipers: Any, levels: tuple[Any, Any]
    ) -> "_RiskSets":
        pairs = list(calipers or [])
        if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
            raise TypeError("calipers must be a list of (column, width) pairs, such as [(frame['age'], 5)].")
        named = {f"calipers[{j}]": column for j, (column, _) in enumerate(pairs)}
        tables, index = _aligned(time=time, event=event, entry=entry, matching=matching, **named)
        widths = [_caliper(tables[name], width, name) for name, (_, width) in zip(named, pairs, strict=True)]
        spans = _spans(tables["time"], tables.get("entry"))
        group = np.zeros(spans.shape[1], dtype=np.intp) if matching is None else read_strata(matching)[0]
        ranks = np.unique(spans.ravel(), return_inverse=True)[1].reshape(spans.shape)
        start, stop = group.astype(np.int64) * spans.size + ranks
        case = _cases(tables["event"], *levels)
        return cls(case, start, stop, group, widths, _controls(controls, case, index), index)

    def candidates(self) -> Iterator[tuple[int, Array]]:
        """Each case with its matched risk set, which as a rule holds the case itself."""
        order, cases = np.argsort(self.stop, kind="stable"), np.flatnonzero(self.case)
        start, ends = self.start[order], np.cumsum(np.bincount(self.group))[self.group[cases]]
        firsts = np.searchsorted(self.stop[order], self.stop[cases])
        for case, first, end, count in zip(cases, firsts, ends, self._count_at_risk(), strict=True):
            rows = order[first:end]
            if count < len(rows):
                rows = rows[start[first:end] < self.stop[case]]
            for values, width in self.calipers:
                rows = rows[np.abs(values[rows] - values[case]) <= width * (1 + 1e-12)]
            yield int(case), rows

    def _count_at_risk(self) -> Array:
        """For each case, without regard to calipers."""
        entered, left = (np.searchsorted(np.sort(own), self.stop[self.case]) for own in (self.start, self.stop))
        return np.asarray(entered - left)

    def _log_passed_over(self, case: Array | int, set_size: Array | int) -> Array:
        """log(1 - controls / r), and a stand-in for minus infinity where everyone eligible is taken."""
        others = set_size - 1 * (self.start[case] < self.stop[case])
        return np.asarray(np.log(np.maximum(1 - self.controls[case] / np.maximum(others, 1), 1e-30)))

    def probabilities(self) -> Array:
        if self.calipers:
            passed_over = np.zeros(len(self.case))
            for case, rows in self.candidates():
                passed_over[rows] += self._log_passed_over(case, len(rows))
        else:
            times, logs = self.stop[self.case], self._log_passed_over(self.case, self._count_at_risk())
            order = np.argsort(times, kind="stable")
            running = np.append(0, np.cumsum(logs[order]))
            before, until = running[np.searchsorted(times[order], [self.start, self.stop], "right")]
            passed_over = until - before
        q = np.where(self.case, 1.0, np.abs(np.expm1(passed_over)))
        if (never := q <= 0).mean() > _MANY_NEVER_DRAWN:
            warn(
                f"{never.sum()} units ({never.mean():.1%}) could never be drawn: no case that they match came while "
                "they were followed. Their q is 0. The analysis can only assume that their costly variables are like "
                "those of other units; without them, the effect would be that among the rest. Looser matching leaves "
                "fewer.",
                SamplingWarning,
            )
        return q


def _on_a_line(table: Table, name: str) -> tuple[Array, str]:
    """Numbers as they are, and dates and timedeltas in days; and which of the three they were."""
    column = single_column(table, name)
    first = coding.first_value(column)
    kind = "dates" if coding.holds_dates(column) else "timedeltas" if isinstance(first, _DURATION) else "numbers"
    if kind == "dates":
        column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
    if kind != "numbers":
        column = pd.to_timedelta(column) / _DAY
    values = _complete(coding.numbers(column, name), name)
    coding.refuse_infinite(values, name)
    return values, kind


def _caliper(table: Table, width: Any, name: str) -> tuple[Array, float]:
    values, kind = _on_a_line(table, name)
    if isinstance(width, _DURATION) == (kind == "numbers") or not isinstance(width, Real | _DURATION):
        wanted = "a number" if kind == "numbers" else "a timedelta, such as pd.Timedelta(days=90)"
        raise TypeError(f"{name} holds {kind}, so its width must be {wanted}, not {width!r}.")
    number = pd.Timedelta(width) / _DAY if isinstance(width, _DURATION) else float(width)
    if not number >= 0:
        raise ValueError(f"The width of {name} is the largest distance allowed, and cannot be {width!r}.")
    return values, number


def _spans(time: Table, entry: Table | None) -> Array:
    """Each unit's entry and exit."""
    if entry is None:
        stop = _complete(follow_up.read_times(single_column(time, "time"))[0], "time")
        return np.array([np.full(len(stop), -np.inf), stop])
    (start, entry_kind), (stop, time_kind) = _on_a_line(entry, "entry"), _on_a_line(time, "time")
    if entry_kind != time_kind:
        raise TypeError(f"entry holds {entry_kind} but time holds {time_kind}. Give both on one scale.")
    if (late := start > stop).any():
        raise ValueError(
            f"entry is after time on {late.sum()} rows (first at position {late.argmax()}). With entry, time is when "
            "follow-up ended on the same scale, such as the age at exit, and not its length."
        )
    return np.array([start, stop])


def _controls(controls: Any, case: Array, index: pd.Index | None) -> Array:
    """A number for every unit, which only counts for a case."""
    if np.ndim(controls) == 0:
        return np.full(len(case), check_count(controls, "controls", minimum=1))
    table, wanted = as_table(controls, "controls"), np.zeros(len(case), dtype=int)
    if len(table) not in (len(case), case.sum()):
        raise ValueError(
            f"controls has {len(table)} rows. Give one number, or one for each of the {len(case)} units or of the "
            f"{case.sum()} cases."
        )
    rows = sampled_rows_of(table, "controls", len(case), np.flatnonzero(case), index)
    given = coding.numbers(single_column(table, "controls"), "controls")[rows]
    if not np.all(np.isfinite(given) & (given >= 0) & (given == np.round(given))):
        raise ValueError("controls must be a whole number, 0 or more, for every case. Correct it, or fill it in.")
    wanted[case] = given
    return wanted


def _aligned(**given: Any) -> tuple[dict[str, Table], pd.Index | None]:
    tables = {role: as_table(data, role) for role, data in given.items() if data is not None}
    return tables, check_aligned(tables)


def _complete(values: Array, name: str) -> Array:
    if (missing := np.isnan(values)).any():
        raise ValueError(
            f"{name} is missing on {missing.sum()} rows, but the design needs it for everyone. Fill it in."
        )
    return values


def _cases(table: Table, event_level: Any, censored_level: Any) -> Array:
    is_case = endings.read_cases(single_column(table, "event"), event_level, censored_level)
    return np.asarray(_complete(is_case, "event") == 1)
