"""A censored outcome: how long each unit was followed, and how that ended."""

from dataclasses import dataclass, replace
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array
from .._warnings import safe_count
from . import coding
from .endings import CENSORED, COMPETING, EVENT, Endings, read_endings

FEW_EVENTS = 5  # A risk that rests on fewer sampled events than this is too uncertain for a normal interval.
SINGLE_PRECISION = 2e-7  # Times that differ by this share are equal. Single precision has steps of up to 1.2e-7.
# A day in a year. Follow-up that falls short of the horizon by this share may only reflect the calendar, as when five
# years are 1826 / 365.25.
_CALENDAR_ROUNDING = 1 / 365
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class FollowUp:
    """Each unit's follow-up ``time``, and its ``status`` at that time: CENSORED, EVENT or COMPETING.

    ``in_days`` says that the times were given as timedeltas, and are now days.
    """

    time: Array
    status: Array
    horizon: float
    in_days: bool
    endings: Endings

    def take(self, rows: Array | slice) -> "FollowUp":
        return replace(self, time=self.time[rows], status=self.status[rows], endings=self.endings.take(rows))

    def facts(self, safe: bool) -> list[str]:
        """The horizon, and how the levels of the event indicator were read. ``safe`` is the form for a report."""
        endings = f"Endings in phase 2 at any time, read as {self.endings.describe(safe)}"
        if np.isinf(self.horizon):
            return [endings]
        n_events = _count_in_words(int(self.event_seen.sum()), safe)
        n_censored = _count_in_words(int(self.is_censored.sum()), safe)
        unit = "day" if self.in_days else "time"
        by_horizon = (
            f"Effects are differences in the risk by {unit} {self.horizon:g}; "
            f"phase 2 has {n_events} events, and {n_censored} censored before"
        )
        return [by_horizon, endings]

    @property
    def event_seen(self) -> Array:
        """1 for a unit that was seen to have the event by the horizon, and otherwise 0."""
        return np.asarray((self.status == EVENT) & (self.time <= self.horizon), dtype=float)

    @property
    def has_competing_events(self) -> bool:
        return bool(((self.status == COMPETING) & (self.time <= self.horizon)).any())

    @property
    def is_censored(self) -> Array:
        """Who was lost before the horizon. At a tie the event comes first, so the horizon itself counts as seen."""
        return np.asarray((self.status == CENSORED) & (self.time < self.horizon))


def _count_in_words(count: int, safe: bool) -> str:
    """With ``safe``, a small count is withheld. A count of zero identifies nobody, and is always given."""
    if safe and count > 0:
        return safe_count(count)
    return f"{count:,}"


def time_point(value: Any, name: str, in_days: bool) -> float:
    """A horizon, or another time, in the unit of the follow-up times."""
    is_duration = isinstance(value, timedelta | np.timedelta64)
    if in_days and not is_duration:
        raise TypeError(
            f"The follow-up times are timedeltas, so the unit of {name}={value!r} is unclear. Pass a timedelta, "
            "such as pd.Timedelta(days=365)."
        )
    if is_duration and not in_days:
        raise TypeError(f"{name} is a timedelta, but the follow-up times are numbers. Give it in their unit.")
    number = pd.Timedelta(value) / _DAY if is_duration else value
    if isinstance(number, bool) or not isinstance(number, Real) or not 0 < float(number) < np.inf:
        raise ValueError(f"{name} must be a positive time, not {value!r}.")
    return float(number)


def read_times(column: pd.Series, is_signed: bool = False) -> tuple[Array, bool]:
    """The times as floats, with NaN where missing, and whether they were timedeltas and are now days.

    Only with ``is_signed``, as for times of entry, may a time be negative.
    """
    label = f"The follow-up time {column.name!r}"
    if coding.holds_dates(column):
        raise ValueError(f"{label} holds dates. Subtract each unit's date of entry, so that it is the time followed.")
    in_days = column.dtype.kind == "m" or isinstance(coding.first_value(column), timedelta | np.timedelta64)
    if in_days:
        column = as_days(column)
    times = coding.numbers(column, label)
    coding.refuse_infinite(times, label)
    if not is_signed:
        _refuse_negative_times(times, label)
    return times, in_days


def as_days(durations: pd.Series) -> pd.Series:
    if durations.dtype.kind == "m":
        durations = durations.astype("timedelta64[us]")
    return pd.to_timedelta(durations) / _DAY


def _refuse_negative_times(times: Array, label: str) -> None:
    is_negative = times < 0
    if is_negative.any():
        raise ValueError(
            f"{label} is negative on {is_negative.sum()} rows (such as {times[is_negative][0]:g}). It must run from "
            "each unit's entry: correct those dates, or the codes that stand for a missing time."
        )


def read_follow_up(time: pd.Series, event: pd.Series, horizon: Any, event_level: Any, censored_level: Any) -> FollowUp:
    """Read the follow-up times and the event indicator. A horizon of None is infinite, so that every event counts."""
    times, in_days = read_times(time)
    horizon_time = np.inf if horizon is None else time_point(horizon, "horizon", in_days)
    endings = read_endings(event, event_level, censored_level)
    status = endings.status
    times = _snap_to_horizon(times, status, horizon_time)
    return FollowUp(times, status, horizon_time, in_days, endings)


def _snap_to_horizon(times: Array, status: Array, horizon: float) -> Array:
    """The (n_units,) times, with those that miss the horizon only by rounding set to it.

    Any time moves if |time / horizon - 1| <= SINGLE_PRECISION. A censoring time also moves if it falls short by no more
    than the share _CALENDAR_ROUNDING and no event lies between it and the horizon. Its exact value then makes no
    difference to a risk.
    """
    times = np.where(np.abs(times / horizon - 1) <= SINGLE_PRECISION, horizon, times)
    is_before_horizon = times < horizon
    last_event_time = times[(status != CENSORED) & is_before_horizon].max(initial=0)
    earliest_moved = max(last_event_time, horizon * (1 - _CALENDAR_ROUNDING))
    is_late_loss = (status == CENSORED) & (times >= earliest_moved) & is_before_horizon
    return np.where(is_late_loss, horizon, times)
