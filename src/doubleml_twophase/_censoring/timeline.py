"""Follow-up cut into a few periods, so that the cost of a fit does not depend on the number of distinct times.

Covariates act on the hazard of a whole period. Within it, events and losses are spread as each arm's
Kaplan-Meier curves say, so no time is rounded. Period j holds the events in (u_j-1, u_j] and the losses in
[u_j-1, u_j): at a tie the event comes first.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._columns.follow_up import CENSORED, EVENT, FollowUp
from .._common import Array

_MOST_EXACT_PERIODS = 12
_MOST_PERIODS = 10
_EVENTS_PER_PERIOD = 15
_LARGEST_STEP = 1 - 1e-9


@dataclass(frozen=True)
class _Marginal:
    """One arm's running totals at its distinct times, after a leading zero.

    ``ending`` and ``loss`` are -log of the Kaplan-Meier curves of any event and of censoring. ``incidence`` is
    the Aalen-Johansen risk F, and ``timed`` the integral of t dF. ``crossed`` is that of ending d(loss).
    """

    times: Array
    ending: Array
    loss: Array
    incidence: Array
    timed: Array
    crossed: Array

    @classmethod
    def of(cls, follow_up: FollowUp, weight: Array) -> "_Marginal":
        times, position = np.unique(follow_up.time, return_inverse=True)
        lost, events, everyone = (
            np.bincount(position, weight * which, len(times))
            for which in (follow_up.status == CENSORED, follow_up.status == EVENT, 1.0)
        )
        at_risk, ended = np.cumsum(everyone[::-1])[::-1], np.bincount(position, weight * (follow_up.status != CENSORED))
        ending = -np.log1p(-np.minimum(ended / at_risk, _LARGEST_STEP))
        loss = -np.log1p(-np.minimum(lost / np.maximum(at_risk - ended, 1e-300), _LARGEST_STEP))
        risk = np.exp(ending - np.cumsum(ending)) * events / at_risk
        steps = ending, loss, risk, risk * times, np.cumsum(ending) * loss
        return cls(times, *(np.append(0, np.cumsum(own)) for own in steps))

    def by(self, total: Array, time: Array | float, inclusive: bool = True) -> Array:
        return np.asarray(total[np.searchsorted(self.times, time, "right" if inclusive else "left")])


class Progress(NamedTuple):
    """The shares of a period's hazards that have passed: of events up to some time, and of losses before it.

    ``events_at_losses`` is the mean of the first share over those losses.
    """

    events: Array
    losses: Array
    events_at_losses: Array


def _share(part: Array, whole: Array) -> Array:
    return np.asarray(part / whole) if whole > 0 else np.ones(len(part))


@dataclass(frozen=True)
class Timeline:
    """``edges`` are the ends u_j of the periods, the last being the horizon."""

    edges: Array
    arms: list[_Marginal]

    @classmethod
    def of(cls, follow_up: FollowUp, a: Array, weight: Array) -> "Timeline":
        early = follow_up.time < follow_up.horizon
        edges = np.unique(follow_up.time[early])
        if len(edges) >= _MOST_EXACT_PERIODS:
            ends = follow_up.time[(follow_up.status != CENSORED) & (follow_up.time <= follow_up.horizon)]
            count = int(np.clip(len(ends) // _EVENTS_PER_PERIOD, 3, _MOST_PERIODS))
            edges = np.quantile(ends, np.arange(1, count) / count, method="inverted_cdf")
        arms = [_Marginal.of(follow_up.take(a == arm), weight[a == arm]) for arm in range(a.max() + 1)]
        return cls(np.unique(np.append(edges, follow_up.horizon)), arms)

    def start(self, period: int) -> float:
        return float(self.edges[period - 1]) if period else -np.inf

    def progress(self, period: int, time: Array, a: Array, until: float | None = None) -> Progress:
        """How far the period has run at each unit's time. ``until`` cuts it short."""
        start, edge = self.start(period), float(self.edges[period])
        end, shares = edge if until is None else until, np.zeros((3, len(time)))
        for arm, curves in enumerate(self.arms):
            own = np.clip(time[a == arm], start, end)
            first = curves.by(curves.ending, start)
            ended, all_ended = curves.by(curves.ending, own) - first, curves.by(curves.ending, end) - first
            lost, all_lost, crossed = (
                curves.by(total, point, inclusive=False) - curves.by(total, start, inclusive=False)
                for total, point in ((curves.loss, own), (curves.loss, edge), (curves.crossed, own))
            )
            at_losses = (crossed - first * lost) / np.maximum(lost * all_ended, 1e-12) if all_ended > 0 else 0 * own
            shares[:, a == arm] = _share(ended, all_ended), _share(lost, all_lost), np.clip(at_losses, 0, 1)
        return Progress(*shares)

    def payoffs(self, time: float, time_lost: bool) -> Array:
        """For an event in each period, as arms x periods: its mean of 1{T <= t} or, for time lost, of (1 - T / t)+."""
        payoffs = np.empty((len(self.arms), len(self.edges)))
        starts = np.append(-np.inf, self.edges[:-1])
        ends = np.clip(time, starts, self.edges)
        for arm, curves in enumerate(self.arms):
            gained = curves.incidence - curves.timed / time * time_lost
            mass = curves.by(curves.incidence, self.edges) - curves.by(curves.incidence, starts)
            # An arm without an event in the period has them at its end.
            at_end = (self.edges <= time) * (1 - self.edges / time * time_lost)
            payoffs[arm] = np.divide(
                curves.by(gained, ends) - curves.by(gained, starts), mass, at_end, where=mass > 1e-12
            )
        return payoffs
