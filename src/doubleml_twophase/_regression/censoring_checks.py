"""What a Cox table needs of its entries and exits, and what its risks need of their start and horizon.

``rows`` are always the fitted units, and ``names`` has the columns of the entry and the baseline strata, for messages.
"""

from typing import NamedTuple

import numpy as np

from .._columns.follow_up import SINGLE_PRECISION
from .._common import Array
from .._sample.design import Design
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, TwoPhaseWarning, warn
from .risk_sets import largest_by_stratum
from .solver import Rows
from .ties import Ties

# Entries in years, beside exits in months or days, all lie below this share of the first exit.
_EARLY_ENTRY = 0.25
_MOST_EVENTS_MISSED = 0.1  # The share of all events by the horizon that may precede a baseline stratum's first entry.
_MOST_TIME_MISSED = 0.1  # The share of the time from the start to the horizon that may precede the first entry.
_ON_THE_SCALE = "It is a time on the scale of the follow-up, such as an age, and no duration."
_MOST_TIED = 0.15  # Two cases in a set of six have the share 0.17.


class Window(NamedTuple):
    """The times after ``start``, up to and with ``horizon``. Without a start, it is minus infinity."""

    start: float
    horizon: float

    def holds(self, times: Array) -> Array:
        return np.asarray((self.start < times) & (times <= self.horizon))


def refuse_entries_after_exits(entry: Array, exit_: Array, sample: TwoPhaseSample, names: dict[str, str]) -> None:
    """Both times are (m,). A unit may leave at its entry, but cannot have its event then, since it is not at risk."""
    has_event_at_entry = (entry == exit_) & (sample.y == 1)
    is_late = (entry > exit_) | has_event_at_entry
    if is_late.any():
        raise ValueError(
            f"The entry {names['entry']} is not before the exit {sample.outcome_name!r} on {is_late.sum()} "
            f"sampled rows (first at position {sample.rows[is_late.argmax()]}). Give both on one time scale, such as "
            "age. For an event on the day of entry, add half a day to the exit."
        )


def warn_of_early_entries(entry: Array, exit_: Array, exit_name: str, names: dict[str, str]) -> None:
    """Warn of entries that seem to be in a larger unit than the exits. Both are (m,)."""
    are_positive_and_vary = 0 < entry.min() < entry.max()
    if are_positive_and_vary and entry.max() < _EARLY_ENTRY * exit_.min():
        warn(
            f"Every entry {names['entry']} lies long before the first exit {exit_name!r}, so the "
            "entries change nothing. If the two are in different units, put them on one time scale.",
            SamplingWarning,
            safe=True,
        )


def warn_of_heavy_ties(share_tied: float) -> None:
    """``share_tied`` is the mean share of those at risk at an event who have another event at that very time."""
    if share_tied > _MOST_TIED:
        warn(
            "Within the baseline strata, many of those at risk have their event at one time, as in matched sets with "
            "several cases. Efron's and Breslow's rules then give coefficients nearer 0 than conditional logistic "
            "regression does. For that, use TwoPhaseGLM('case ~ x | set', family='binomial').",
            SamplingWarning,
            safe=True,
        )


def refuse_horizon_past_follow_up(horizon: float, strata: Array, rows: Rows, ties: Ties, names: dict[str, str]) -> None:
    """Each of the baseline ``strata`` (n_units,) in which a risk is asked for must be followed up to the horizon."""
    assert rows.time is not None
    n_strata = rows.baseline_stratum.max() + 1
    last_exits = np.zeros(n_strata)
    np.maximum.at(last_exits, rows.baseline_stratum, rows.time)
    end = last_exits[strata].min()
    if ties.snapped(horizon) > ties.snapped(end):
        where = f" in a level of {names['baseline_strata']}" if n_strata > 1 else ""
        other_remedy = ", merge the small levels, or make them a term" if n_strata > 1 else ""
        raise ValueError(
            f"horizon={horizon:g} is past the follow-up of the sampled units, which ends at {end:g}{where}. Choose an "
            f"earlier one{other_remedy}."
        )


def refuse_window_without_events(window: Window, rows: Rows) -> None:
    assert rows.time is not None
    start, horizon = window
    with_rounding = Window(start, horizon * (1 + SINGLE_PRECISION))
    if not rows.y[with_rounding.holds(rows.time)].any():
        after = f" after start={start:g} and" if start > 0 else ""
        raise ValueError(f"No sampled unit has the event{after} by horizon={horizon:g}. Raise it. {_ON_THE_SCALE}")


def _latest_first_entry(strata: Array, rows: Rows) -> float:
    """The time from which each of the baseline ``strata`` (n_units,) has had someone at risk."""
    first_entries = -largest_by_stratum(-rows.extras["entry"], rows.baseline_stratum)
    return float(first_entries[strata].max())


def warn_of_early_start(start: float, horizon: float, rows: Rows) -> None:
    """Warn if a risk is asked for from a ``start`` that lies well before anyone was followed."""
    if "entry" not in rows.extras:
        return
    start = max(start, 0)
    first_entry = rows.extras["entry"].min()
    if first_entry - start > _MOST_TIME_MISSED * (horizon - start):
        warn(
            f"start={start:g} lies before the first entry, at {first_entry:g}. Events in between are unseen, so "
            "these are the risks from that entry on. Give the time that they should start from as start=...",
            SamplingWarning,
        )


def check_late_strata(window: Window, strata: Array, rows: Rows, weight: Array, names: dict[str, str]) -> None:
    """Refuse or warn if one of the baseline ``strata`` (n_units,) is entered only after others have had events.

    A baseline hazard counts as 0 until someone in its stratum is at risk. ``weight`` (m,) is the fitted units'.
    """
    if "entry" not in rows.extras:
        return
    assert rows.time is not None
    first_entry = _latest_first_entry(strata, rows)
    events_by_horizon = np.where(window.holds(rows.time), weight * rows.y, 0)
    events_missed = events_by_horizon @ (rows.time <= first_entry)
    if events_missed <= _MOST_EVENTS_MISSED * events_by_horizon.sum():
        return
    cause = f"In a level of {names['baseline_strata']} nobody is at risk before the entry at {first_entry:g}"
    if window.horizon <= first_entry:
        raise ValueError(f"{cause}, so its risk by horizon={window.horizon:g} is unknown. Choose a later one.")
    warn(
        f"{cause}, while others have events earlier. Its risk is that from then on, and so is too low beside "
        "theirs. Start everyone's follow-up at that time, or make that column a term.",
        SamplingWarning,
    )


def warn_of_split_follow_up(design: Design, rows: Rows) -> None:
    """For margins. A cluster whose rows follow one another in time, without overlap, is taken for one person."""
    if design.clusters is None or "entry" not in rows.extras or rows.time is None:
        return
    cluster = design.clusters[design.rows]
    order = np.lexsort((rows.extras["entry"], cluster))
    entry = rows.extras["entry"][order]
    exit_ = rows.time[order]
    is_same_cluster = np.diff(cluster[order]) == 0
    gaps = (entry[1:] - exit_[:-1])[is_same_cluster]
    rounding = SINGLE_PRECISION * np.abs(exit_).max()
    if len(gaps) > 0 and gaps.min() >= -rounding:
        warn(
            "Each cluster's rows follow one another in time, as when a person has several rows. Margins average over "
            "rows, so those who were followed longest count most, and risks are too low. Pass the person as id=... in "
            "place of clusters.",
            TwoPhaseWarning,
            safe=True,
        )
