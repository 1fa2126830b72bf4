"""Person-period rows, on which any classifier can learn a hazard."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._columns.endings import CENSORED, COMPETING, EVENT
from .._columns.follow_up import FollowUp
from .._common import Array
from .timeline import Timeline


@dataclass(frozen=True)
class Periods:
    """The person-periods for one hazard: of the event, of a competing event or of censoring."""

    happened: Array  # (n_periods, n_units) whether it happened to the unit in that period
    exposure: Array  # (n_periods, n_units) the share of the period for which the unit was at risk of it
    arm: Array  # (n_units,)
    number: int = 0  # Its place among the hazards of one sample, which gives it a seed of its own.

    @cached_property
    def active(self) -> Array:
        """The periods in which it happened at all. In the others the hazard is zero."""
        return np.flatnonzero(self.happened.any(axis=1))


def person_periods(timeline: Timeline, follow_up: FollowUp, a: Array) -> dict[str, Periods]:
    """The rows for each hazard that is not zero throughout: of the event, a competing event and censoring."""
    time = follow_up.time
    is_lost = follow_up.status == CENSORED
    period = np.arange(len(timeline.edges))[:, None]
    # The period in which follow-up ends. An event on an edge closes a period, but a loss there opens the next.
    last_period = np.searchsorted(timeline.edges, time)
    last_period_for_loss = np.where(is_lost, np.searchsorted(timeline.edges, time, "right"), last_period)

    # Those who leave a period in one way were at risk of the other way for only a part of it.
    event_exposure = (period <= last_period).astype(float)
    loss_exposure = (period <= last_period_for_loss).astype(float)
    for j in range(len(timeline.edges)):
        leavers = np.flatnonzero(last_period == j)
        progress = timeline.progress(j, time[leavers], a[leavers])
        event_exposure[j, leavers] = np.where(is_lost[leavers], progress.events, 1.0)
        loss_exposure[j, leavers] = np.where(is_lost[leavers], 1.0, progress.losses)

    has_event = (period == last_period) & (follow_up.status == EVENT)
    has_competing_event = (period == last_period) & (follow_up.status == COMPETING)
    has_loss = (period == last_period_for_loss) & is_lost
    by_name: dict[str, Periods] = {}
    for name, happened, exposure in (
        ("event", has_event, event_exposure),
        ("competing", has_competing_event, event_exposure * ~has_event),
        ("censoring", has_loss, loss_exposure),
    ):
        if happened.any():
            by_name[name] = Periods(happened, exposure, a, number=len(by_name))
    return by_name
