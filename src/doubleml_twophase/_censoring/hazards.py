"""From fitted hazards to the doubly robust stand-in for a censored outcome, and its regression in each arm."""

from dataclasses import dataclass, replace

import numpy as np

from .._columns.endings import CENSORED, EVENT
from .._columns.follow_up import FollowUp
from .._common import Array, chunks, effective_size
from .._sample.sample import TwoPhaseSample
from .._warnings import OverlapWarning, warn
from .periods import person_periods
from .timeline import LEAST_UNCENSORED, Progress, Timeline, event_payoff

_LOW_UNCENSORED = 0.05  # Below this chance, a unit that stays to the horizon stands for more than 20.
_MOST_SHARE_LOW = 0.05  # Of an arm. A smaller share with so low a chance has little part in its risk.
_FEW_FOLLOWED = 10  # An effective size. With fewer followed to the horizon, a handful stand for all who were lost.


@dataclass(frozen=True)
class Hazards:
    """The discrete hazards: each is the chance that it happens in a period that is entered at risk.

    ``chances`` has them as (n_arms, n_periods, n_units), under the names "event", "competing" and "censoring".
    "competing" is given that the event of interest does not come. A name that is absent has hazard zero.
    """

    timeline: Timeline
    chances: dict[str, Array]

    def _hazard(self, name: str) -> Array:
        """(n_arms, n_periods, n_units), or with one column if it is the same for all units."""
        if name in self.chances:
            return self.chances[name]
        return np.zeros((len(self.timeline.arms), len(self.timeline.edges), 1))

    def phase1_outcome(self, sample: TwoPhaseSample, time: float, time_lost: bool = False) -> Array | None:
        """Y~ (n,) of every unit under the average hazards, for learned enrichment; None if follow-up is costly too.

        If the treatment is costly, every unit gets the hazards of the commonest arm.
        """
        if sample.phase1 is None or sample.phase1.follow_up is None:
            return None
        share = sample.weight[:, None] / sample.weight.sum()
        averaged = replace(self, chances={name: hazard @ share for name, hazard in self.chances.items()})
        a = sample.arm_of_everyone
        if a is None:
            commonest_arm = (sample.in_arm @ share).argmax()
            a = np.broadcast_to(commonest_arm, sample.n)
        parts = []
        for rows in chunks(sample.n):
            y, _ = averaged.outcomes(sample.phase1.follow_up.take(rows), a[rows], time, time_lost)
            parts.append(y)
        return np.concatenate(parts)

    def outcomes(self, follow_up: FollowUp, a: Array, time: float, time_lost: bool = False) -> tuple[Array, Array]:
        """Y~ (n_units,) and mu (n_arms, n_units) for Y = 1{event by t} or, with ``time_lost``, (1 - T / t) times that.

        A unit that enters period j expects Q_j (`_expected_outcomes`), and mu = Q_1. Then

            Y~ = Q_1 + sum over the periods entered of (V_j - Q_j) / G - integral of (Q(s) - Q_j) d(1 / G(s)).

        V_j is Y after an event and otherwise Q where the unit leaves the period, and G the chance of being uncensored
        until then. The integral is zero if losses fall on the periods' edges. Without censoring, Y~ = Y.
        """
        timeline = self.timeline
        n_periods = int(np.searchsorted(timeline.edges, time)) + 1
        payoffs = timeline.payoffs(time, time_lost)
        expected = _expected_outcomes(self._hazard("event"), self._hazard("competing"), payoffs, n_periods)
        censoring_hazard = self._hazard("censoring")
        y_if_ended = (follow_up.status == EVENT) * event_payoff(follow_up.time, time, time_lost)

        y = _in_own_arm(expected[0], a)
        uncensored = np.ones(len(a))  # G at the start of period j
        for j in range(n_periods):
            end = min(timeline.edges[j], time)
            progress = timeline.progress(j, follow_up.time, a, end)
            expected_at_start = _in_own_arm(expected[j], a)
            # Q moves by this much while the whole period is survived.
            drift = _in_own_arm(expected[j + 1], a) - expected_at_start
            share_survived = np.where(follow_up.time >= end, 1, progress.events)
            has_ended = (follow_up.status != CENSORED) & (follow_up.time <= end)
            change = np.where(has_ended, y_if_ended - expected_at_start, drift * share_survived)

            not_lost = 1 - _in_own_arm(censoring_hazard[:, j], a)
            has_entered = follow_up.time > timeline.start(j)
            y = y + has_entered * _period_correction(change, drift, uncensored, not_lost, progress)
            uncensored = uncensored * not_lost
        return y, expected[0]

    def counts(self, sample: TwoPhaseSample) -> dict[str, Array]:
        """For each hazard, as (2, m): how often it happened to each sampled unit, and how often it was expected to."""
        assert sample.follow_up is not None
        counts = {}
        for name, periods in person_periods(self.timeline, sample.follow_up, sample.arm).items():
            hazard_in_own_arm = self.chances[name][sample.arm, :, np.arange(sample.m)].T
            observed = periods.happened.sum(axis=0)
            expected = (periods.exposure * hazard_in_own_arm).sum(axis=0)
            counts[name] = np.array([observed, expected])
        return counts

    def warn_of_heavy_censoring(self, sample: TwoPhaseSample) -> None:
        """Warn of each arm in which positivity fails: some units had almost no chance of staying to the horizon."""
        assert sample.follow_up is not None
        if "censoring" not in self.chances:
            return
        follow_up = sample.follow_up
        uncensored = _in_own_arm(np.prod(1 - self.chances["censoring"], axis=1), sample.arm)
        for name, in_arm in sample.arms():
            followed = in_arm & (follow_up.time >= follow_up.horizon)
            share_low = np.average(uncensored[in_arm] < _LOW_UNCENSORED, weights=sample.weight[in_arm])
            more_lost_than_followed = follow_up.is_censored[in_arm].sum() > followed.sum()
            few_followed = not followed.any() or effective_size(sample.weight[followed]) < _FEW_FOLLOWED
            has_bounded_weight = (uncensored[followed] < LEAST_UNCENSORED).any()
            if (more_lost_than_followed and few_followed) or share_low > _MOST_SHARE_LOW or has_bounded_weight:
                warn(
                    f"Almost nobody is left uncensored in some part of the {name} arm: {followed.sum()} sampled units "
                    f"are followed to horizon={follow_up.horizon:g}, and {share_low:.0%} of the arm had a chance below "
                    f"{_LOW_UNCENSORED:.0%} of that (chances are raised to {LEAST_UNCENSORED:.0%}). The risk then "
                    "rests on extrapolation, and its interval is unreliable. Choose an earlier horizon.",
                    OverlapWarning,
                    safe=f"Almost nobody is left uncensored in some part of the {name} arm. The risk then rests on "
                    "extrapolation, and its interval is unreliable. Choose an earlier horizon.",
                )


def _in_own_arm(by_arm: Array, a: Array) -> Array:
    """Each unit's value in its arm ``a`` (n_units,). ``by_arm`` is (n_arms, n_units), or (n_arms, 1) if all agree."""
    if by_arm.shape[1] == 1:
        return np.asarray(by_arm[a, 0])
    return np.asarray(by_arm[a, np.arange(len(a))])


def _expected_outcomes(event_hazard: Array, competing_hazard: Array, payoffs: Array, n_periods: int) -> list[Array]:
    """Q_j = l_j z_j + (1 - l_j)(1 - d_j) Q_j+1 for each of the first ``n_periods``, followed by the Q = 0 after them.

    The hazards l of the event and d of its competitor are (n_arms, all periods, n_units), and the event's payoffs z
    (n_arms, all periods). Each Q is (n_arms, n_units). What is the same for all units has one column.
    """
    expected = [np.zeros((len(payoffs), 1))]
    for j in reversed(range(n_periods)):
        survival = (1 - event_hazard[:, j]) * (1 - competing_hazard[:, j])
        expected.insert(0, event_hazard[:, j] * payoffs[:, [j]] + survival * expected[0])
    return expected


def _period_correction(change: Array, drift: Array, uncensored: Array, not_lost: Array, progress: Progress) -> Array:
    """One period's term of Y~: (V_j - Q_j) / G - integral of (Q(s) - Q_j) d(1 / G(s)). All arrays are (n_units,).

    ``change`` is V_j - Q_j, and ``drift`` is Q_j+1 - Q_j. ``uncensored`` is G at the period's start, and ``not_lost``
    the factor by which G falls over the whole period. In the integral, Q(s) - Q_j is taken at its mean over the losses.
    """
    weight_at_start = 1 / np.maximum(uncensored, LEAST_UNCENSORED)
    weight_at_exit = 1 / np.maximum(uncensored * not_lost**progress.losses, LEAST_UNCENSORED)
    integral = drift * progress.events_at_losses * (weight_at_exit - weight_at_start)
    return np.asarray(change * weight_at_exit - integral)
