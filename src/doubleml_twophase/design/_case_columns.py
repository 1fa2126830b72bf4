"""Read the columns of a case-cohort or nested case-control design."""

from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._columns import coding, endings, follow_up
from .._columns.tables import Table, as_table, check_aligned, sampled_rows_of, single_column
from .._common import Array, check_count
from ._inputs import read_tables
from ._risk_sets import Caliper, RiskSets, ranked_spans
from ._strata import read_strata

_DAY = pd.Timedelta(days=1)
_DURATION = timedelta | np.timedelta64


def read_cases(event: Table, event_level: Any, censored_level: Any) -> Array:
    """Whether each unit's follow-up ended in the event of interest."""
    is_case = endings.read_cases(single_column(event, "event"), event_level, censored_level)
    _refuse_missing(is_case, "event")
    return np.asarray(is_case == 1)


def read_risk_sets(
    time: Any,
    event: Any,
    controls: Any,
    entry: Any,
    matching: Any,
    calipers: Any,
    event_level: Any,
    censored_level: Any,
) -> RiskSets:
    """From the arguments of `nested_case_control_probabilities`."""
    caliper_columns, widths = _name_calipers(calipers)
    tables = read_tables(time=time, event=event, entry=entry, matching=matching, **caliper_columns)
    index = check_aligned(tables)
    checked_calipers = [_read_caliper(tables[name], width, name) for name, width in widths.items()]
    spans = _read_spans(tables["time"], tables.get("entry"))
    group = np.zeros(spans.shape[1], dtype=np.intp) if matching is None else read_strata(matching)[0]
    start, stop = ranked_spans(spans, group)
    is_case = read_cases(tables["event"], event_level, censored_level)
    n_controls = _read_controls(controls, is_case, index)
    return RiskSets(is_case, start, stop, group, checked_calipers, n_controls, index)


def _name_calipers(calipers: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The columns and the widths, both under the names that messages give them."""
    columns = {}
    widths = {}
    for position, pair in enumerate(calipers or []):
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise TypeError("calipers must be a list of (column, width) pairs, such as [(frame['age'], 5)].")
        name = f"calipers[{position}]"
        columns[name], widths[name] = pair
    return columns, widths


def _read_caliper(table: Table, width: Any, name: str) -> Caliper:
    """A column and its width on one scale, which is days for dates and timedeltas."""
    values, kind = _read_numbers_or_days(table, name)
    if kind == "numbers":
        # NumPy's timedeltas count as real numbers.
        if not isinstance(width, Real) or isinstance(width, _DURATION):
            raise TypeError(f"{name} holds {kind}, so its width must be a number, not {width!r}.")
        distance = float(width)
    else:
        if not isinstance(width, _DURATION):
            raise TypeError(
                f"{name} holds {kind}, so its width must be a timedelta, such as pd.Timedelta(days=90), not {width!r}."
            )
        distance = pd.Timedelta(width) / _DAY
    if np.isnan(distance) or distance < 0:
        raise ValueError(f"The width of {name} is the largest distance allowed, and cannot be {width!r}.")
    return Caliper(values, distance)


def _read_spans(time: Table, entry: Table | None) -> Array:
    """Each unit's times of entry and exit, as (2, n_units). Without ``entry``, everyone has always been followed."""
    if entry is None:
        stop = follow_up.read_times(single_column(time, "time"))[0]
        _refuse_missing(stop, "time")
        return np.array([np.full(len(stop), -np.inf), stop])
    start, entry_kind = _read_numbers_or_days(entry, "entry")
    stop, time_kind = _read_numbers_or_days(time, "time")
    if entry_kind != time_kind:
        raise TypeError(f"entry holds {entry_kind} but time holds {time_kind}. Give both on one scale.")
    late = start > stop
    if late.any():
        raise ValueError(
            f"entry is after time on {late.sum()} rows (first at position {late.argmax()}). With entry, time is when "
            "follow-up ended on the same scale, such as the age at exit, and not its length."
        )
    return np.array([start, stop])


def _read_numbers_or_days(table: Table, name: str) -> tuple[Array, str]:
    """Numbers as they are, and dates and timedeltas in days; and which of the three kinds they were."""
    column = single_column(table, name)
    if coding.holds_dates(column):
        kind = "dates"
        column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
    elif isinstance(coding.first_value(column), _DURATION):
        kind = "timedeltas"
    else:
        kind = "numbers"
    if kind != "numbers":
        column = pd.to_timedelta(column) / _DAY
    values = coding.numbers(column, name)
    _refuse_missing(values, name)
    coding.refuse_infinite(values, name)
    return values, kind


def _read_controls(controls: Any, is_case: Array, index: pd.Index | None) -> Array:
    """The number of controls to draw, as (n_units,). Only the cases' entries are used."""
    n_units = len(is_case)
    if np.ndim(controls) == 0:
        return np.full(n_units, check_count(controls, "controls", minimum=1))
    table = as_table(controls, "controls")
    if len(table) not in (n_units, is_case.sum()):
        raise ValueError(
            f"controls has {len(table)} rows. Give one number, or one for each of the {n_units} units or of the "
            f"{is_case.sum()} cases."
        )
    rows = sampled_rows_of(table, "controls", n_units, np.flatnonzero(is_case), index)
    of_cases = coding.numbers(single_column(table, "controls"), "controls")[rows]
    is_count = np.isfinite(of_cases) & (of_cases >= 0) & (of_cases == np.round(of_cases))
    if not is_count.all():
        raise ValueError("controls must be a whole number, 0 or more, for every case. Correct it, or fill it in.")
    n_controls = np.zeros(n_units, dtype=int)
    n_controls[is_case] = of_cases
    return n_controls


def _refuse_missing(values: Array, name: str) -> None:
    missing = np.isnan(values)
    if missing.any():
        raise ValueError(
            f"{name} is missing on {missing.sum()} rows, but the design needs it for everyone. Fill it in."
        )
