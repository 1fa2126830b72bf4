"""Follow-up cut into a few periods, so that the cost of a fit does not depend on the number of distinct times.

Covariates act on the hazard of a whole period. Within it, events and losses are spread as each arm's
Kaplan-Meier curves say, so no time is rounded. Period j holds the events in (u_j-1, u_j] and the losses in
[u_j-1, u_j): at a tie the event comes first.

A loss is a censoring. An ending is an event of any cause: the one of interest or a competing one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._columns.endings import CENSORED, EVENT
from .._columns.follow_up import FollowUp
from .._common import TINY, Array

LEAST_UNCENSORED = 0.01  # The chance of being uncensored is raised to this, so no censoring weight exceeds 100.

# Each period adds a row for each unit to the hazards' models, so their number is bounded.
_MOST_EXACT_PERIODS = 12  # If no more are needed, every distinct time ends a period of its own.
_MOST_PERIODS = 10  # The bound where there are more distinct times than that.
_ENDINGS_PER_PERIOD = 15  # With few endings there are fewer periods, so that each has some to estimate its hazard from.
_FEWEST_PERIODS = 3  # So many are allowed however few the endings, so that early and late losses can be told apart.
_N_QUANTILES = 61  # The candidate edges, for each status. The search takes time in proportion to their square.
_COST_OF_LENGTH = 0.05  # Small, so that the bound on the bias decides wherever events and losses come together.
_COST_SCALE = 1e9  # Costs are rounded to nine decimals, far above the rounding error of their sums.

_LARGEST_HAZARD = 1 - 1e-9  # Keeps -log(1 - hazard) finite where everyone at risk leaves.
_NEGLIGIBLE = 1e-12  # A difference of running totals that is below this may be rounding error, and is no divisor.


@dataclass(frozen=True)
class _ArmCurves:
    """One arm's weighted step functions of time, which ignore the covariates.

    ``times`` (n_times,) are its distinct times. Each curve is (n_times + 1,): zero, then its value from each time on.
    """

    times: Array
    ending_hazard: Array  # H, the cumulative hazard of an ending: -log of the Kaplan-Meier curve
    loss_hazard: Array  # C, the same for censoring
    risk: Array  # F, the Aalen-Johansen risk of the event of interest
    time_integral: Array  # the integral of t dF
    ending_integral: Array  # the integral of H dC

    @classmethod
    def of(cls, follow_up: FollowUp, weight: Array) -> "_ArmCurves":
        times, time_number = np.unique(follow_up.time, return_inverse=True)
        leaving = np.bincount(time_number, weight)
        lost = np.bincount(time_number, weight * (follow_up.status == CENSORED))
        ended = np.bincount(time_number, weight * (follow_up.status != CENSORED))
        events = np.bincount(time_number, weight * (follow_up.status == EVENT))
        at_risk = np.cumsum(leaving[::-1])[::-1]
        at_risk_of_loss = np.maximum(at_risk - ended, TINY)

        ending_steps = _cumulative_hazard_steps(ended / at_risk)
        loss_steps = _cumulative_hazard_steps(lost / at_risk_of_loss)
        ending_hazard = np.cumsum(ending_steps)
        survival_just_before = np.exp(ending_steps - ending_hazard)
        risk_steps = survival_just_before * events / at_risk
        return cls(
            times=times,
            ending_hazard=_running_total(ending_steps),
            loss_hazard=_running_total(loss_steps),
            risk=_running_total(risk_steps),
            time_integral=_running_total(risk_steps * times),
            ending_integral=_running_total(ending_hazard * loss_steps),
        )

    def at(self, curve: Array, time: Array | float) -> Array:
        """The value of one of the curves, with any step at ``time`` itself."""
        return np.asarray(curve[np.searchsorted(self.times, time, "right")])

    def before(self, curve: Array, time: Array | float) -> Array:
        """The value of one of the curves, without any step at ``time`` itself."""
        return np.asarray(curve[np.searchsorted(self.times, time, "left")])


def _cumulative_hazard_steps(hazard: Array) -> Array:
    """-log(1 - hazard), (n_times,): the steps of -log of a Kaplan-Meier curve with these discrete hazards."""
    return np.asarray(-np.log1p(-np.minimum(hazard, _LARGEST_HAZARD)))


def _running_total(steps: Array) -> Array:
    """From (n_times,) to (n_times + 1,), starting at zero."""
    return np.append(0, np.cumsum(steps))


def _choose_edges(follow_up: FollowUp, arms: list[_ArmCurves]) -> Array:
    """The distinct times if they are few, and otherwise the edges among their quantiles that cost least in all."""
    horizon = follow_up.horizon
    distinct_times = np.unique(follow_up.time[follow_up.time < horizon])
    if len(distinct_times) < _MOST_EXACT_PERIODS:
        return np.append(distinct_times, horizon)
    candidates = _candidate_edges(follow_up)
    n_endings = np.count_nonzero((follow_up.status != CENSORED) & (follow_up.time <= horizon))
    most_periods = int(np.clip(n_endings // _ENDINGS_PER_PERIOD, _FEWEST_PERIODS, _MOST_PERIODS))
    chosen = _cheapest_path(_period_costs(candidates, arms), most_periods)
    return np.asarray(candidates[chosen])


def _candidate_edges(follow_up: FollowUp) -> Array:
    """In order: -inf for the start, the quantiles of each status's times before the horizon, and the horizon."""
    is_early = follow_up.time < follow_up.horizon
    levels = np.linspace(0, 1, _N_QUANTILES)
    quantiles = []
    for status in np.unique(follow_up.status[is_early]):
        times = follow_up.time[is_early & (follow_up.status == status)]
        quantiles.append(np.quantile(times, levels, method="lower"))
    return np.concatenate([[-np.inf], np.unique(quantiles), [follow_up.horizon]])


def _period_costs(candidates: Array, arms: list[_ArmCurves]) -> Array:
    """The cost of a period from each candidate edge (row) to each other one (column).

        cost = sum over the arms of e c + _COST_OF_LENGTH (e^2 + c^2),

    where e is the period's share of the events and c its cumulative hazard of loss. The share is the mean of two: of
    the events of interest, and of the endings.

    Within a period the models cannot tell who tends to leave before the events and who after them. The relative bias
    that this allows is at most about e c. The squares keep a period short where it has only events or only losses,
    for the sake of the risk curves.
    """
    risk = np.array([arm.at(arm.risk, candidates) for arm in arms])
    ending_hazard = np.array([arm.at(arm.ending_hazard, candidates) for arm in arms])
    risk_of_ending = -np.expm1(-ending_hazard)
    event_share = (_share_of_final_risk(risk) + _share_of_final_risk(risk_of_ending)) / 2
    loss_hazard = np.array([arm.before(arm.loss_hazard, candidates) for arm in arms])
    loss_hazard = np.minimum(loss_hazard, -np.log(LEAST_UNCENSORED))

    e = _increments(event_share)
    c = _increments(loss_hazard)
    costs = (e * c + _COST_OF_LENGTH * (e**2 + c**2)).sum(axis=0)
    # Whole numbers add up exactly, so that the order of the rows cannot decide between equal costs.
    return np.asarray(np.round(_COST_SCALE * costs))


def _share_of_final_risk(risk: Array) -> Array:
    """``risk`` (n_arms, n_candidates) over the arms' mean risk at the horizon, unless that is zero."""
    final_risk = risk[:, -1].mean()
    return risk if final_risk == 0 else np.asarray(risk / final_risk)


def _increments(curves: Array) -> Array:
    """result[arm, i, k] = curves[arm, k] - curves[arm, i], for ``curves`` (n_arms, n_candidates)."""
    return np.asarray(curves[:, None, :] - curves[:, :, None])


def _cheapest_path(costs: Array, most_steps: int) -> list[int]:
    """The stops after the first point on the cheapest way to the last, by dynamic programming.

    ``costs[i, k]`` is that of a step from point i to point k. A step may stay in place, but not go back.
    """
    is_backward = np.tri(len(costs), k=-1, dtype=bool)
    costs = np.where(is_backward, np.inf, costs)
    least_cost = costs[0]  # Of reaching each point with the steps so far.
    origins_by_step = []
    for _ in range(most_steps - 1):
        cost_by_origin = least_cost[:, None] + costs
        origins_by_step.append(cost_by_origin.argmin(axis=0))
        least_cost = cost_by_origin.min(axis=0)
    stops = [len(costs) - 1]
    for origins in reversed(origins_by_step):
        stops.append(int(origins[stops[-1]]))
    return sorted(set(stops) - {0})


class Progress(NamedTuple):
    """How much of a period's cumulative hazards has passed at each unit's time. Each field is a share, (n_units,)."""

    events: Array  # of the hazard of an event of any kind, up to that time
    losses: Array  # of the hazard of loss, before that time
    events_at_losses: Array  # the mean of the first share over those losses


def _progress_in_arm(curves: _ArmCurves, time: Array, start: float, end: float, edge: float) -> Progress:
    """At each ``time`` (n_units,), in a period from ``start`` to ``edge`` that is cut short at ``end``.

    With H and C the cumulative hazards of an ending and of loss, both counted from ``start``, and t kept within
    [start, end]:

        events = H(t) / H(end),   losses = C(t-) / C(edge-),   events_at_losses = int_{s < t} H dC / (C(t-) H(end)).
    """
    time = np.clip(time, start, end)
    ended_at_start = curves.at(curves.ending_hazard, start)
    ended = curves.at(curves.ending_hazard, time) - ended_at_start
    all_ended = curves.at(curves.ending_hazard, end) - ended_at_start

    lost_at_start = curves.before(curves.loss_hazard, start)
    lost = curves.before(curves.loss_hazard, time) - lost_at_start
    all_lost = curves.before(curves.loss_hazard, edge) - lost_at_start

    if all_ended > 0:
        integral = curves.before(curves.ending_integral, time) - curves.before(curves.ending_integral, start)
        events_at_losses = (integral - ended_at_start * lost) / np.maximum(lost * all_ended, _NEGLIGIBLE)
    else:
        events_at_losses = np.zeros(len(time))
    return Progress(_share(ended, all_ended), _share(lost, all_lost), np.clip(events_at_losses, 0, 1))


def _share(part: Array, whole: Array) -> Array:
    """``part`` (n_units,) over the number ``whole``. A hazard of zero counts as having passed in full."""
    return np.asarray(part / whole) if whole > 0 else np.ones(len(part))


def event_payoff(event_time: Array, time: float, time_lost: bool) -> Array:
    """Y for an event at each T in ``event_time`` that comes by t = ``time``: 1 or, for time lost, 1 - T / t."""
    return 1 - event_time / time if time_lost else np.ones(len(event_time))


@dataclass(frozen=True)
class Timeline:
    """``edges`` (n_periods,) are the ends u_j of the periods, the last being the horizon."""

    edges: Array
    arms: list[_ArmCurves]

    @classmethod
    def of(cls, follow_up: FollowUp, a: Array, weight: Array, edges: Array | None = None) -> "Timeline":
        """For units with the arms ``a`` and these weights. Without ``edges``, they are chosen from the data."""
        arms = []
        for arm in range(a.max() + 1):
            in_arm = a == arm
            arms.append(_ArmCurves.of(follow_up.take(in_arm), weight[in_arm]))
        if edges is None:
            edges = _choose_edges(follow_up, arms)
        return cls(edges, arms)

    def start(self, period: int) -> float:
        """u_j-1. The first period starts at -inf, so that it holds the events at time 0."""
        return -np.inf if period == 0 else float(self.edges[period - 1])

    def progress(self, period: int, time: Array, a: Array, until: float | None = None) -> Progress:
        """How far the period has run at each unit's ``time``, in its arm ``a``. ``until`` cuts the period short."""
        start = self.start(period)
        edge = float(self.edges[period])
        end = edge if until is None else until
        shares = np.zeros((len(Progress._fields), len(time)))
        for arm, curves in enumerate(self.arms):
            in_arm = a == arm
            shares[:, in_arm] = _progress_in_arm(curves, time[in_arm], start, end, edge)
        return Progress(*shares)

    def payoffs(self, time: float, time_lost: bool) -> Array:
        """z_j = E[Y | the event comes in period j] = int_j Y dF / int_j dF, as (n_arms, n_periods).

        Y is 1{T <= t} or, with ``time_lost``, (1 - T / t)+. F is the arm's risk, and t is ``time``.
        """
        starts = np.append(-np.inf, self.edges[:-1])
        ends = np.clip(time, starts, self.edges)
        # An arm without an event in the period has them at its end.
        payoff_at_edge = (self.edges <= time) * event_payoff(self.edges, time, time_lost)
        payoffs = np.tile(payoff_at_edge, (len(self.arms), 1))
        for arm, curves in enumerate(self.arms):
            payoff_curve = curves.risk - curves.time_integral / time if time_lost else curves.risk
            period_payoff = curves.at(payoff_curve, ends) - curves.at(payoff_curve, starts)
            period_risk = curves.at(curves.risk, self.edges) - curves.at(curves.risk, starts)
            has_events = period_risk > _NEGLIGIBLE
            payoffs[arm, has_events] = period_payoff[has_events] / period_risk[has_events]
        return payoffs
