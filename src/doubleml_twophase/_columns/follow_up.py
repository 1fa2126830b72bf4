"""A censored outcome: how long each unit was followed, and how that ended."""

from dataclasses import dataclass, replace
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, listing
from .._warnings import SamplingWarning, warn
from . import coding

CENSORED, EVENT, COMPETING = 0, 1, 2
FEW_EVENTS = 5
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class FollowUp:
    """``status`` is CENSORED, EVENT or COMPETING at ``time``. With ``in_days``, the times were timedeltas."""

    time: Array
    status: Array
    horizon: float
    in_days: bool = False

    def take(self, rows: Array | slice) -> "FollowUp":
        return replace(self, time=self.time[rows], status=self.status[rows])

    @property
    def event_seen(self) -> Array:
        return np.asarray((self.status == EVENT) & (self.time <= self.horizon), dtype=float)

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


def read_times(column: pd.Series) -> tuple[Array, bool]:
    """Floats, NaN where missing, and whether they are the days of timedeltas."""
    label, first = f"The follow-up time {column.name!r}", next(iter(column.iloc[:1000].dropna()), None)
    if column.dtype.kind == "M" or hasattr(first, "toordinal"):
        raise ValueError(f"{label} holds dates. Subtract each unit's date of entry, so that it is the time followed.")
    in_days = column.dtype.kind == "m" or isinstance(first, timedelta | np.timedelta64)
    if in_days:
        column = pd.to_timedelta(column.astype("timedelta64[us]") if column.dtype.kind == "m" else column) / _DAY
    times = coding.numbers(column, label)
    coding.refuse_infinite(times, label)
    if (negative := times < 0).any():
        raise ValueError(
            f"{label} is negative on {negative.sum()} rows (such as {times[negative][0]:g}). It must run from each "
            "unit's entry: correct those dates, or the codes that stand for a missing time."
        )
    return times, in_days


def read_status(column: pd.Series, event_level: Any, censored_level: Any) -> Array:
    """CENSORED, EVENT or COMPETING for each row, and NaN where missing."""
    label = f"The event indicator {column.name!r}"
    codes, levels = coding.factorize(column)
    keys = [_identity(level) for level in levels]
    if event_level is None:
        if set(keys) == {1, 2}:
            raise ValueError(
                f"{label} is coded 1/2, so it is unclear which is the event. If 1 is censored and 2 the event, as in "
                "R's Surv, set event_level=2."
            )
        if not set(keys) <= {0, 1}:
            raise ValueError(
                f"{label} has the levels {listing(levels)}. Name the event of interest with event_level=... Levels "
                "other than that and the censored one count as competing events."
            )
    event = 1 if event_level is None else _identity(event_level)
    if event not in keys:
        raise ValueError(f"{label} holds no event: its levels are {listing(levels)}. Check it, and event_level.")
    others = [key for key in dict.fromkeys(keys) if key != event]
    censored = _censored_key(others, event, censored_level, label)
    return coding.spread([EVENT if key == event else CENSORED if key == censored else COMPETING for key in keys], codes)


def _identity(level: Any) -> Any:
    """1, 1.0, "1", True and "yes" are one level."""
    for number in (coding.binary_code(level), coding.parse_number(level)):
        if number is not None:
            return number
    return level.strip() if isinstance(level, str) else level


def _censored_key(others: list[Any], event: Any, censored_level: Any, label: str) -> Any:
    if censored_level is not None:
        censored = _identity(censored_level)
        # 0 may be absent, which is how to say that nobody was censored.
        if censored == event or (censored not in others and censored != 0):
            raise ValueError(f"censored_level={censored_level!r} is not one of {listing(others)} in {label}.")
        return censored
    if (event, others) == (1, [2]):
        warn(
            f"{label} is read as 1 for the event and 2 for censored. Confirm that with censored_level=2 or, if 2 is "
            "a competing event and nobody was censored, set censored_level=0.",
            SamplingWarning,
        )
    named = [key for key in others if key == 0 or str(key).lower().startswith("censor")]
    if len(others) > 1 and len(named) != 1:
        raise ValueError(
            f"{label} has the levels {listing(others)} beside the event, and it is unclear which means censored. "
            "Name it with censored_level=...; the rest then count as competing events."
        )
    return named[0] if named else others[0] if others else 0


def read_follow_up(time: pd.Series, event: pd.Series, horizon: Any, event_level: Any, censored_level: Any) -> FollowUp:
    """Without a horizon yet, everything that happens counts."""
    times, in_days = read_times(time)
    limit = np.inf if horizon is None else time_point(horizon, "horizon", in_days)
    return FollowUp(times, read_status(event, event_level, censored_level), limit, in_days)
