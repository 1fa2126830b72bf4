"""Person-period rows, on which any classifier can learn a hazard."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._columns.endings import CENSORED, COMPETING, EVENT
from .._columns.follow_up import FollowUp
from .._common import Array
from .timeline import Timeline


@dataclass(frozen=True)
class Periods:
    """Whether it happened, and for what share of the period the unit was at risk of it: both periods x units.

    ``number`` counts the hazards of one sample, for their seeds.
    """

    happened: Array
    exposure: Array
    arm: Array
    number: int = 0

    @cached_property
    def active(self) -> Array:
        """The periods in which it happened at all. In the others the hazard is zero."""
        return np.flatnonzero(self.happened.any(axis=1))


def person_periods(timeline: Timeline, follow_up: FollowUp, a: Array) -> dict[str, Periods]:
    """The rows for each hazard that is not zero throughout: of the event, a competing event and censoring."""
    time, lost = follow_up.time, follow_up.status == CENSORED
    # The period in which follow-up ends, by the clock of events and by that of losses.
    last, period = np.searchsorted(timeline.edges, time), np.arange(len(timeline.edges))[:, None]
    last_for_loss = np.where(lost, np.searchsorted(timeline.edges, time, "right"), last)
    for_events, for_losses = 1.0 * (period <= last), 1.0 * (period <= last_for_loss)
    for j in range(len(timeline.edges)):
        rows = np.flatnonzero(last == j)
        progress = timeline.progress(j, time[rows], a[rows])
        for_events[j, rows] = np.where(lost[rows], progress.events, 1.0)
        for_losses[j, rows] = np.where(lost[rows], 1.0, progress.losses)
    event, competing = ((period == last) & (follow_up.status == kind) for kind in (EVENT, COMPETING))
    found = {
        "event": Periods(event, for_events, a),
        "competing": Periods(competing, for_events * ~event, a),
        "censoring": Periods((period == last_for_loss) & lost, for_losses, a),
    }
    names = [name for name, periods in found.items() if len(periods.active)]
    return {name: replace(found[name], number=number) for number, name in enumerate(names)}
