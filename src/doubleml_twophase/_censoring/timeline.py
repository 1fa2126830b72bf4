"""Follow-up cut into a few periods, so that the cost of a fit does not depend on the number of distinct times.

Covariates act on the hazard of a whole period. Within it, events and losses are spread as each arm's
Kaplan-Meier curves say, so no time is rounded. Period j holds the events in (u_j-1, u_j] and the losses in
[u_j-1, u_j): at a tie the event comes first.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._columns.endings import CENSORED, EVENT
from .._columns.follow_up import FollowUp
from .._common import Array

LEAST_UNCENSORED = 0.01
_MOST_EXACT_PERIODS = 12
_FEWEST_PERIODS, _MOST_PERIODS = 3, 10
_QUANTILES = 61
_COST_OF_LENGTH = 0.05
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


def _cut(follow_up: FollowUp, arms: list[_Marginal]) -> Array:
    """The distinct times if they are few, and otherwise the edges among their quantiles that cost least in all."""
    horizon, early = follow_up.horizon, follow_up.time < follow_up.horizon
    if len(distinct := np.unique(follow_up.time[early])) < _MOST_EXACT_PERIODS:
        return np.append(distinct, horizon)
    levels, kinds = np.linspace(0, 1, _QUANTILES), np.unique(follow_up.status[early])
    by_kind = [np.quantile(follow_up.time[early & (follow_up.status == k)], levels, method="lower") for k in kinds]
    points = np.concatenate([[-np.inf], np.unique(by_kind), [horizon]])
    n_ends = np.count_nonzero((follow_up.status != CENSORED) & (follow_up.time <= horizon))
    count = int(np.clip(n_ends // _EVENTS_PER_PERIOD, _FEWEST_PERIODS, _MOST_PERIODS))
    return np.asarray(points[_cheapest_path(_period_costs(points, arms), count)])


def _period_costs(points: Array, arms: list[_Marginal]) -> Array:
    """Of a period from each point to each other one.

    Within a period the models cannot tell who tends to leave before the events and who after them. The relative bias
    that this allows is at most about its share of the events times its hazard of loss. The squares keep it short
    where there is only one of the two, for the sake of the curves.
    """
    own = np.array([arm.by(arm.incidence, points) for arm in arms])
    of_any_cause = np.array([-np.expm1(-arm.by(arm.ending, points)) for arm in arms])
    events = sum(risk / (risk[:, -1].mean() or 1) for risk in (own, of_any_cause)) / 2
    losses = np.minimum([arm.by(arm.loss, points, inclusive=False) for arm in arms], -np.log(LEAST_UNCENSORED))
    e, c = (total[:, None] - total[:, :, None] for total in np.array([events, losses]))
    # Whole numbers add up exactly, so that the order of the rows cannot decide between equal costs.
    return np.asarray(np.round(1e9 * (e * c + _COST_OF_LENGTH * (e**2 + c**2)).sum(axis=0)))


def _cheapest_path(costs: Array, most_steps: int) -> list[int]:
    """The stops after the first point on the way to the last, by dynamic programming. A step may stay in place."""
    costs = np.where(np.tri(len(costs), k=-1, dtype=bool), np.inf, costs)
    total, origins = costs[0], []
    for _ in range(most_steps - 1):
        onward = total[:, None] + costs
        origins.append(onward.argmin(axis=0))
        total = onward.min(axis=0)
    stops = [len(costs) - 1]
    for origin in reversed(origins):
        stops.append(int(origin[stops[-1]]))
    return sorted(set(stops) - {0})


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
    def of(cls, follow_up: FollowUp, a: Array, weight: Array, edges: Array | None = None) -> "Timeline":
        arms = [_Marginal.of(follow_up.take(a == arm), weight[a == arm]) for arm in range(a.max() + 1)]
        return cls(_cut(follow_up, arms) if edges is None else edges, arms)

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
