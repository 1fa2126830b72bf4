"""Sums over Cox's risk sets, in time and memory that grow with the units and not with their pairs.

A time is held with its baseline stratum, as the complex number stratum + i time. NumPy sorts complex numbers by their
real part first, so the strata follow one another on a single axis. Each unit is then at risk at a run of consecutive
event times, all of its own stratum. Cumulative sums start afresh in each stratum, since one stratum's rounding error
could swamp another's small risk sets.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._common import Array, group_sums


class EventTimes(NamedTuple):
    """The distinct times at which the fitted units have events, and those events in order of time."""

    times: Array  # (n_times,) stratum + i time, sorted
    n_tied: Array  # (n_times,) the number of events at each
    time_of_event: Array  # (n_events,) the position of each event's time in ``times``
    tie_fraction: Array  # (n_events,) k / d for event k = 0, ..., d - 1 of d tied ones (Efron), or 0 (Breslow)

    @classmethod
    def of(cls, exits_with_event: Array, is_efron: bool) -> "EventTimes":
        """``exits_with_event`` is (n_events,), as stratum + i time and in any order."""
        times, n_tied = np.unique(exits_with_event, return_counts=True)
        time_of_event = np.repeat(np.arange(len(times)), n_tied)
        n_events = len(time_of_event)
        if not is_efron:
            return cls(times, n_tied, time_of_event, np.zeros(n_events))
        n_earlier = np.cumsum(n_tied) - n_tied
        rank_among_tied = np.arange(n_events) - n_earlier[time_of_event]
        return cls(times, n_tied, time_of_event, rank_among_tied / n_tied[time_of_event])

    @property
    def stratum(self) -> Array:
        """(n_times,) the baseline stratum of each time."""
        return self.times.real.astype(np.intp)

    @property
    def n_times(self) -> int:
        return len(self.times)

    @property
    def n_events(self) -> int:
        return len(self.time_of_event)


class Spans(NamedTuple):
    """Unit i is at risk at the event times numbered start[i] <= j < stop[i]. Every array is (n_units,).

    ``is_tied`` marks the units that have their event at one of those times, which is then the last. A unit that was not
    fitted may have its event at another time.

    ``last`` is stop - 1, and ``before`` is start - 1: the ends between which a cumulative sum is taken. Either is
    n_times for "none", if the unit's stratum has no such time or the unit is never at risk.
    """

    start: Array
    stop: Array
    is_tied: Array
    last: Array
    before: Array

    @classmethod
    def of(cls, entry: Array, exit_: Array, has_event: Array, events: EventTimes) -> "Spans":
        """A unit is at risk at t if entry < t <= exit. The arrays are (n_units,), with times as stratum + i time."""
        start = np.searchsorted(events.times, entry, "right")
        stop = np.searchsorted(events.times, exit_, "right")
        is_tied = has_event & (events.times[stop - 1] == exit_)
        is_ever_at_risk = stop > start
        enters_late = is_ever_at_risk & (start > 0) & (events.times[start - 1].real == entry.real)
        last = np.where(is_ever_at_risk, stop - 1, events.n_times)
        before = np.where(enters_late, start - 1, events.n_times)
        return cls(start, np.maximum(start, stop), is_tied, last, before)


def cumulative_sums(values: Array, stratum: Array) -> Array:
    """The running sums of ``values`` (n_times, n_columns) within each ``stratum`` (n_times,), whose rows adjoin."""
    if stratum[0] == stratum[-1]:
        return np.cumsum(values, axis=0)
    return np.asarray(pd.DataFrame(values).groupby(stratum, sort=False).cumsum(skipna=False))


def total_at_risk(weight: Array, spans: Spans, events: EventTimes) -> Array:
    """The sum of ``weight`` (n_units,) over the units at risk at each event time, as (n_times,)."""
    entering = np.bincount(spans.start, weight, events.n_times + 1)
    leaving = np.bincount(spans.stop, weight, events.n_times + 1)
    return np.asarray(np.cumsum(entering - leaving)[:-1])


def tied_sums(values: Array, spans: Spans, events: EventTimes) -> Array:
    """The sums over the units with an event at each time, from (n_rows, n_units) to (n_rows, n_times)."""
    return group_sums(values[:, spans.is_tied], spans.stop[spans.is_tied] - 1, events.n_times)


def risk_set_sums(values: Array, spans: Spans, events: EventTimes) -> Array:
    """sum_{at risk} values - tie_fraction * sum_{tied} values, from (n_rows, n_units) to (n_rows, n_events)."""
    exits = group_sums(values, spans.last, events.n_times + 1)
    late_entries = group_sums(values, spans.before, events.n_times + 1)
    net_exits = (exits - late_entries)[:, :-1].T
    # Time j adds up the net exits from j on.
    at_risk = cumulative_sums(net_exits[::-1], events.stratum[::-1])[::-1].T
    tied = tied_sums(values, spans, events)
    return np.asarray(at_risk[:, events.time_of_event] - events.tie_fraction * tied[:, events.time_of_event])


def mean_event_weight(weight: Array, spans: Spans, events: EventTimes) -> Array:
    """For each event, the mean ``weight`` (n_units,) of the events at its time, as (n_events,)."""
    (tied_weight,) = tied_sums(weight[None], spans, events)
    return np.asarray((tied_weight / events.n_tied)[events.time_of_event])


class BaselineHazard(NamedTuple):
    """Breslow's estimator, or Efron's. It takes a step at each of the ``events``."""

    events: EventTimes
    steps: Array  # (n_events,)


def martingale_integral(values: Array, y: Array, risk: Array, spans: Spans, baseline: BaselineHazard) -> Array:
    """The integral of v against each unit's martingale, y v(exit) - risk sum_{events while at risk} v step.

    v are the ``values`` (n_events, n_columns). The event indicator ``y`` and the relative ``risk`` are (n_units,), and
    the result is (n_units, n_columns). v(exit) is the mean of v over the events at that time. A unit that was not
    fitted may leave at a time without any, and then takes the last event time at which it was at risk.

    Under Efron's rule, a unit among the tied events is at risk for only 1 - tie_fraction of each of their steps.
    """
    events = baseline.events
    increments = _sums_by_time(values, baseline.steps, events)
    cumulative = np.vstack([cumulative_sums(increments, events.stratum), np.zeros(values.shape[1])])
    compensator = cumulative[spans.last] - cumulative[spans.before]

    # A unit that was never at risk takes the next event time, or the very last if there is no next.
    last_time = np.minimum(np.maximum(spans.stop - 1, spans.start), events.n_times - 1)
    not_at_risk_for = _sums_by_time(values, baseline.steps * events.tie_fraction, events)
    compensator[spans.is_tied] -= not_at_risk_for[last_time[spans.is_tied]]

    mean_by_time = _sums_by_time(values, 1 / events.n_tied[events.time_of_event], events)
    return np.asarray(y[:, None] * mean_by_time[last_time] - risk[:, None] * compensator)


def _sums_by_time(values: Array, factor: Array, events: EventTimes) -> Array:
    """sum factor * values over each time's events, as (n_times, n_columns). The arguments have a row for each event."""
    return group_sums(values.T * factor, events.time_of_event, events.n_times).T


def martingale_residuals(y: Array, risk: Array, spans: Spans, baseline: BaselineHazard) -> Array:
    """M = y - risk sum_{events while at risk} step: the events seen less those expected. All are (n_units,)."""
    ones = np.ones((baseline.events.n_events, 1))
    return martingale_integral(ones, y, risk, spans, baseline)[:, 0]


def largest_by_stratum(values: Array, stratum: Array) -> Array:
    """The largest of the ``values`` (n_units,) in each baseline stratum, as (n_strata + 1,).

    A stratum without units gets the largest of all. So does the added last entry, which serves the stratum -1.
    """
    largest = np.full(stratum.max() + 2, -np.inf)
    np.maximum.at(largest, stratum, values)
    return np.where(np.isfinite(largest), largest, values.max())
