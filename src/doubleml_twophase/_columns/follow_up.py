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

FEW_EVENTS = 5
SINGLE_PRECISION = 2e-7
# A day in a year.
_CALENDAR_ROUNDING = 1 / 365
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class FollowUp:
    """``status`` is CENSORED, EVENT or COMPETING at ``time``. With ``in_days``, the times were timedeltas."""

    time: Array
    status: Array
    horizon: float
    in_days: bool
    endings: Endings

    def take(self, rows: Array | slice) -> "FollowUp":
        return replace(self, time=self.time[rows], status=self.status[rows], endings=self.endings.take(rows))

    def facts(self, safe: bool) -> list[str]:
        """The horizon, and how the levels of the event indicator were read. ``safe`` is the form for a report."""
        counts = int(self.event_seen.sum()), int(self.is_censored.sum())
        events, censored = (safe_count(count) if safe and count else f"{count:,}" for count in counts)
        by_horizon = (
            f"Effects are differences in the risk by {'day' if self.in_days else 'time'} {self.horizon:g}; "
            f"phase 2 has {events} events, and {censored} censored before"
        )
        endings = f"Endings in phase 2 at any time, read as {self.endings.describe(safe)}"
        return [endings] if np.isinf(self.horizon) else [by_horizon, endings]

    @property
    def event_seen(self) -> Array:
        return np.asarray((self.status == EVENT) & (self.time <= self.horizon), dtype=float)

    @property
    def has_competing_events(self) -> bool:
        return bool(((self.status == COMPETING) & (self.time <= self.horizon)).any())

    @property
    def is_censored(self) -> Array:
        """Who was lost before the horizon. At a tie the event comes first, so the horizon itself counts as seen."""
        return np.asarray((self.status == CENSORED) & (self.time < self.horizon))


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
    """Floats, NaN where missing, and whether they are the days of timedeltas. An entry ``is_signed``."""
    label = f"The follow-up time {column.name!r}"
    if coding.holds_dates(column):
        raise ValueError(f"{label} holds dates. Subtract each unit's date of entry, so that it is the time followed.")
    in_days = column.dtype.kind == "m" or isinstance(coding.first_value(column), timedelta | np.timedelta64)
    if in_days:
        column = pd.to_timedelta(column.astype("timedelta64[us]") if column.dtype.kind == "m" else column) / _DAY
    times = coding.numbers(column, label)
    coding.refuse_infinite(times, label)
    if not is_signed and (negative := times < 0).any():
        raise ValueError(
            f"{label} is negative on {negative.sum()} rows (such as {times[negative][0]:g}). It must run from each "
            "unit's entry: correct those dates, or the codes that stand for a missing time."
        )
    return times, in_days


def read_follow_up(time: pd.Series, event: pd.Series, horizon: Any, event_level: Any, censored_level: Any) -> FollowUp:
    """Without a horizon yet, everything that happens counts."""
    times, in_days = read_times(time)
    limit = np.inf if horizon is None else time_point(horizon, "horizon", in_days)
    endings = read_endings(event, event_level, censored_level)
    status = endings.status
    return FollowUp(_unrounded(times, status, limit), status, limit, in_days, endings)


def _unrounded(times: Array, status: Array, horizon: float) -> Array:
    """Times that miss the horizon only by rounding, as in single precision or at 1826 / 365.25 years, are set to it.

    The wider margin is only for losses after the last event, whose exact time makes no difference to a risk.
    """
    times = np.where(np.abs(times / horizon - 1) <= SINGLE_PRECISION, horizon, times)
    last_event = times[(status != CENSORED) & (times < horizon)].max(initial=0)
    is_close = (times >= max(last_event, horizon * (1 - _CALENDAR_ROUNDING))) & (times < horizon)
    return np.where(is_close & (status == CENSORED), horizon, times)
