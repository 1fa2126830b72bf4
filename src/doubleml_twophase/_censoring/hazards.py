"""From fitted hazards to the doubly robust stand-in for a censored outcome, and its regression in each arm."""

from dataclasses import dataclass, replace

import numpy as np

from .._columns.endings import CENSORED, EVENT
from .._columns.follow_up import FollowUp
from .._common import Array, chunks, effective_size
from .._sample.sample import TwoPhaseSample
from .._warnings import OverlapWarning, warn
from .periods import person_periods
from .timeline import LEAST_UNCENSORED, Timeline

_LOW_UNCENSORED = 0.05
_MANY_LOW = 0.05
_FEW_FOLLOWED = 10


@dataclass(frozen=True)
class Hazards:
    """By name, the chance of it in a period that is entered at risk, as arms x periods x units.

    "competing" is given that the event of interest does not come. A name that is absent has hazard zero.
    """

    timeline: Timeline
    chances: dict[str, Array]

    def _chance(self, name: str, period: int) -> Array:
        return self.chances[name][:, period] if name in self.chances else np.zeros((len(self.timeline.arms), 1))

    def phase1_outcome(self, sample: TwoPhaseSample, time: float, time_lost: bool = False) -> Array | None:
        """Y~ of every unit under the average hazards, for learned enrichment; None if follow-up is costly too."""
        if sample.phase1 is None or sample.phase1.follow_up is None:
            return None
        share = sample.weight[:, None] / sample.weight.sum()
        averaged = replace(self, chances={name: values @ share for name, values in self.chances.items()})
        if (a := sample.arm_of_everyone) is None:
            a = np.broadcast_to((sample.in_arm @ share).argmax(), sample.n)
        parts = (averaged.outcomes(sample.phase1.follow_up.take(p), a[p], time, time_lost)[0] for p in chunks(sample.n))
        return np.concatenate(list(parts))

    def outcomes(self, follow_up: FollowUp, a: Array, time: float, time_lost: bool = False) -> tuple[Array, Array]:
        """Y~ and mu (arms x units) for Y = 1{event by t} or, with ``time_lost``, (1 - T / t) times that.

        With l_j and d_j the hazards of the event and its competitor, and z_j the event's payoff, a unit that enters
        period j expects Q_j = l_j z_j + (1 - l_j)(1 - d_j) Q_j+1, and mu = Q_1. Then

            Y~ = Q_1 + sum over the periods entered of (V_j - Q_j) / G - integral of (Q(s) - Q_j) d(1 / G(s)).

        V_j is Y after an event and otherwise Q where the unit leaves the period, and G the chance of being uncensored
        until then. The integral is zero if losses fall on the periods' edges. Without censoring, Y~ = Y.
        """
        timeline, units = self.timeline, np.arange(len(a))
        count, payoffs = int(np.searchsorted(timeline.edges, time)) + 1, timeline.payoffs(time, time_lost)
        expected = [np.zeros((len(self.timeline.arms), 1))]
        for j in reversed(range(count)):
            event, competing = self._chance("event", j), self._chance("competing", j)
            expected.insert(0, event * payoffs[:, [j]] + (1 - event) * (1 - competing) * expected[0])

        def own(by_arm: Array) -> Array:
            return np.asarray(by_arm[a, units if by_arm.shape[1] > 1 else 0])

        payoff = (follow_up.status == EVENT) * (1 - follow_up.time / time * time_lost)
        y, uncensored = own(expected[0]), np.ones(len(a))
        for j in range(count):
            end, stay = min(timeline.edges[j], time), 1 - own(self._chance("censoring", j))
            entered, progress = follow_up.time > timeline.start(j), timeline.progress(j, follow_up.time, a, end)
            ended = (follow_up.status != CENSORED) & (follow_up.time <= end)
            first, last = (1 / np.maximum(uncensored * stay**share, LEAST_UNCENSORED) for share in (0, progress.losses))
            # Q moves by this much while the period is survived.
            drift = own(expected[j + 1]) - own(expected[j])
            change = np.where(
                ended, payoff - own(expected[j]), drift * np.where(follow_up.time >= end, 1, progress.events)
            )
            y = y + entered * (change * last - drift * progress.events_at_losses * (last - first))
            uncensored = uncensored * stay
        return y, expected[0]

    def counts(self, sample: TwoPhaseSample) -> dict[str, Array]:
        """For each hazard, how often it happened to each sampled unit and how often it was expected to."""
        assert sample.follow_up is not None
        found = {}
        for name, periods in person_periods(self.timeline, sample.follow_up, sample.arm).items():
            expected = periods.exposure * self.chances[name][sample.arm, :, np.arange(sample.m)].T
            found[name] = np.array([periods.happened.sum(axis=0), expected.sum(axis=0)])
        return found

    def warn_of_heavy_censoring(self, sample: TwoPhaseSample) -> None:
        assert sample.follow_up is not None
        if "censoring" not in self.chances:
            return
        follow_up = sample.follow_up
        uncensored = np.prod(1 - self.chances["censoring"], axis=1)[sample.arm, np.arange(sample.m)]
        for name, inside in sample.arms():
            followed = inside & (follow_up.time >= follow_up.horizon)
            low = np.average(uncensored[inside] < _LOW_UNCENSORED, weights=sample.weight[inside])
            few = follow_up.is_censored[inside].sum() > followed.sum() and (
                not followed.any() or effective_size(sample.weight[followed]) < _FEW_FOLLOWED
            )
            if few or low > _MANY_LOW or (uncensored[followed] < LEAST_UNCENSORED).any():
                warn(
                    f"Almost nobody is left uncensored in some part of the {name} arm: {followed.sum()} sampled units "
                    f"are followed to horizon={follow_up.horizon:g}, and {low:.0%} of the arm had a chance below "
                    f"{_LOW_UNCENSORED:.0%} of that (chances are raised to {LEAST_UNCENSORED:.0%}). The risk then "
                    "rests on extrapolation, and its interval is unreliable. Choose an earlier horizon.",
                    OverlapWarning,
                    safe=f"Almost nobody is left uncensored in some part of the {name} arm. The risk then rests on "
                    "extrapolation, and its interval is unreliable. Choose an earlier horizon.",
                )
