"""Cox's partial likelihood with weights, in time and memory that grow with the units and not with their pairs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks.follow_up import check_times
from .._columns.endings import COMPETING
from .._columns.follow_up import FollowUp, time_point
from .._common import Array, Stream, generator, group_sums, listing
from .._models.linear_algebra import information, with_intercept
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, warn
from .solver import Family, Rows, State
from .ties import Ties

# Entries in years, beside exits in months or days, all lie below this share of the first exit.
_EARLY_ENTRY = 0.25
_MOST_EVENTS_MISSED = 0.1  # The share of all events by the horizon that may precede a baseline stratum's first entry.
# Stands for the expected events of a unit that is in no risk set, to keep a division finite.
_TINY = 1e-12
_MOST_TIED = 0.15  # Two cases in a set of six have the share 0.17.
_SIGN_SETS = 4  # Each costs two passes over the risk sets, and the bias that they tell only decides a warning.


@dataclass(frozen=True)
class CoxFamily(Family):
    """``names`` has the columns of the entry and of the baseline strata, for messages."""

    is_efron: bool
    follow_up: FollowUp
    names: dict[str, str]
    ties: Ties
    link, measure = "logit", "Hazard ratio"
    absorbs_constant = True

    @classmethod
    def of(cls, sample: TwoPhaseSample, extras: dict[str, list[str]], is_efron: bool) -> "CoxFamily":
        assert sample.follow_up is not None
        entries = [np.nan_to_num(sample.covariates.columns[name].values) for name in extras.get("entry", ())]
        names = {role: listing(own) for role, own in extras.items()}
        return cls(is_efron, sample.follow_up, names, Ties.of([sample.follow_up.time, *entries]))

    def check(self, sample: TwoPhaseSample, rows: Rows) -> tuple[int, str]:
        check_times(replace(self.follow_up, horizon=self.follow_up.time.max()), sample.outcome_name)
        entry, leaving = self.keys(rows)
        if (late := (entry.imag > leaving.imag) | ((entry == leaving) & (rows.y == 1))).any():
            raise ValueError(
                f"The entry {self.names['entry']} is not before the exit {sample.outcome_name!r} on {late.sum()} "
                f"sampled rows (first at position {sample.rows[late.argmax()]}). Give both on one time scale, such as "
                "age. For an event on the day of entry, add half a day to the exit."
            )
        if np.ptp(entry.imag) > 0 and 0 < entry.imag.min() <= entry.imag.max() < _EARLY_ENTRY * leaving.imag.min():
            warn(
                f"Every entry {self.names['entry']} lies long before the first exit {sample.outcome_name!r}, so the "
                "entries change nothing. If the two are in different units, put them on one time scale.",
                SamplingWarning,
                safe=True,
            )
        if "baseline_strata" in rows.extras and rows.y.any():
            _warn_of_heavy_ties(_CoxState(self, rows, sample.weight, np.zeros(rows.x.shape[1])))
        return int(rows.y.sum()), "events"

    def keys(self, rows: Rows) -> tuple[Array, Array]:
        """Of entry and exit. Complex numbers sort by their real part first, which here is the baseline stratum."""
        assert rows.time is not None
        stratum = _stratum(rows)
        entry = self.ties.snapped(rows.extras["entry"]) if "entry" in rows.extras else -1.0
        return stratum + 1j * entry, stratum + 1j * self.ties.snapped(rows.time)

    def at(self, rows: Rows, weight: Array, coef: Array) -> State:
        return _CoxState(self, rows, weight, coef)


def _warn_of_heavy_ties(state: "_CoxState") -> None:
    if state.share_tied() > _MOST_TIED:
        warn(
            "Within the baseline strata, many of those at risk have their event at one time, as in matched sets with "
            "several cases. Efron's and Breslow's rules then give coefficients nearer 0 than conditional logistic "
            "regression does. For odds ratios, split the sets so that each has one case.",
            SamplingWarning,
            safe=True,
        )


def _stratum(rows: Rows) -> Array:
    """Each row's baseline stratum, or -1 if phase 2 lacks it."""
    return np.asarray(rows.extras.get("baseline_strata", np.zeros(len(rows.x), dtype=np.intp)))


def _largest_by_stratum(index: Array, stratum: Array) -> Array:
    """A stratum without rows gets the largest of all. So does the last entry, which serves the stratum -1."""
    largest = np.full(stratum.max() + 2, -np.inf)
    np.maximum.at(largest, stratum, index)
    return np.where(np.isfinite(largest), largest, index.max())


class _CoxState(State):
    """A step of the baseline hazard for each event. Of d tied ones, Efron's k-th has lost k / d of the tied."""

    def __init__(self, family: CoxFamily, rows: Rows, weight: Array, coef: Array) -> None:
        self.family, self.rows, self.coef, self.weight = family, rows, coef, weight
        happened, index = rows.y == 1, rows.x @ coef
        self.times, counts = np.unique(family.keys(rows)[1][happened], return_counts=True)
        self.place = np.repeat(np.arange(len(counts)), counts)
        rank = np.arange(len(self.place)) - (np.cumsum(counts) - counts)[self.place]
        self.lost, self.counts = family.is_efron * rank / counts[self.place], counts
        # Each stratum's risks are relative to its own largest, so that none is lost in the rounding of another's.
        self.shifts = _largest_by_stratum(index, _stratum(rows))
        first, last, _ = self._spans(rows)
        parts, size = np.vstack([np.ones(len(index)), rows.x.T]) * (weight * self._risk(rows)), len(counts) + 1
        changes = group_sums(parts, last, size) - group_sums(parts, first, size)
        at_risk = np.cumsum(changes[:, :0:-1], axis=1)[:, ::-1]
        tied = group_sums(np.vstack([weight, parts])[:, happened], last[happened] - 1, size - 1)
        sums = at_risk[:, self.place] - self.lost * tied[1:, self.place]
        self.total, self.means, mass = sums[0], (sums[1:] / sums[0]).T, (tied[0] / counts)[self.place]
        self.steps = mass / self.total
        self.objective = float(weight * happened @ self._log_risk(rows) - mass @ np.log(self.total))
        expected = happened - self.residuals(rows)
        self.information = information(rows.x, weight * np.maximum(expected, 0)) - information(self.means, mass)

    def among(self, is_kept: Array) -> State:
        """With the risk sets and the baseline hazard of these units, unless they have no event."""
        if not self.rows.y[is_kept].any():
            return self
        return _CoxState(self.family, self.rows.take(is_kept), self.weight[is_kept], self.coef)

    def score_bias(self, sample: TwoPhaseSample) -> Array:
        """A risk set's mean is a ratio of weighted sums, which is biased where few sampled units are at risk.

        Weights of W (1 +- sqrt(1 - q)) add as much noise again as the draw did. Over a set of signs and its opposite,
        the score's first-order change cancels, and what is left is about its bias. The signs are a fixed rule.
        """
        design, drawn = sample.drawn_design, np.arange(sample.m)
        if design.clusters is not None and design.drew_whole_clusters:
            drawn = np.unique(design.clusters[sample.rows], return_inverse=True)[1]
        signs = generator(0, Stream.CHECK).choice([-1, 1], (_SIGN_SETS, drawn.max() + 1))[:, drawn]
        changes = signs * np.sqrt(1 - sample.as_drawn.q)
        scores = []
        for weight in self.weight * (1 + np.vstack([changes, -changes])):
            scores.append(weight @ _CoxState(self.family, self.rows, weight, self.coef).scores(self.rows))
        return np.asarray(np.mean(scores, axis=0) - self.weight @ self.scores(self.rows))

    def usual_number_at_risk(self) -> float:
        return float(np.median(self._at_risk(np.ones(len(self.weight)))[self.place]))

    def share_tied(self) -> float:
        """Of those at risk at an event, the mean share who have another event at that very time."""
        share_of_events = np.bincount(self.place, self.steps * self.total) / self._at_risk(self.weight)
        return float(np.mean((share_of_events * (1 - 1 / self.counts))[self.place]))

    def _at_risk(self, weight: Array) -> Array:
        """The total weight at risk at each event time."""
        (first, last, _), size = self._spans(self.rows), len(self.times) + 1
        return np.asarray(np.cumsum(np.bincount(first, weight, size) - np.bincount(last, weight, size))[:-1])

    def _log_risk(self, rows: Rows) -> Array:
        return np.asarray(rows.x @ self.coef - self.shifts[np.minimum(_stratum(rows), len(self.shifts) - 1)])

    def _risk(self, rows: Rows) -> Array:
        return np.asarray(np.exp(self._log_risk(rows)))

    def _spans(self, rows: Rows) -> tuple[Array, Array, Array]:
        """The event times from ``first`` to before ``last`` find each unit at risk. Who has the event at the last?"""
        entry, leaving = self.family.keys(rows)
        first, last = (np.searchsorted(self.times, own, "right") for own in (entry, leaving))
        return first, np.maximum(first, last), (rows.y == 1) & (self.times[last - 1] == leaving)

    def _integral(self, values: Array, rows: Rows) -> Array:
        """Of values (events x quantities) against each unit's martingale. An unseen event takes the one before's."""
        (first, last, is_tied), count = self._spans(rows), len(self.times)
        sizes = self.steps, self.steps * self.lost, 1 / self.counts[self.place]
        whole, spared, mean = (group_sums(values.T * own, self.place, count).T for own in sizes)
        cumulative = np.vstack([np.zeros(values.shape[1]), np.cumsum(whole, axis=0)])
        own = np.minimum(np.maximum(last - 1, first), count - 1)
        expected = cumulative[last] - cumulative[first] - is_tied[:, None] * spared[own]
        return np.asarray(rows.y[:, None] * mean[own] - self._risk(rows)[:, None] * expected)

    def residuals(self, rows: Rows) -> Array:
        return self._integral(np.ones((len(self.place), 1)), rows)[:, 0]

    def scores(self, rows: Rows) -> Array:
        return np.asarray(super().scores(rows) - self._integral(self.means, rows))

    def information_roots(self, rows: Rows) -> Array:
        """The root of the unit's expected events, times its distance from the means of the risk sets that it is in."""
        if rows.time is None:
            return np.zeros(rows.x.shape)
        integrals = -self._integral(with_intercept(self.means), replace(rows, y=np.zeros(len(rows.x))))
        expected_events, expected_means = np.maximum(integrals[:, :1], 0), integrals[:, 1:]
        return np.asarray((expected_events * rows.x - expected_means) / np.sqrt(np.maximum(expected_events, _TINY)))

    def predictions(self, rows: Rows, share: Array, horizon: Any) -> tuple[Array, Array, Array]:
        """The risk by the horizon. Each unit also moves the baseline hazard."""
        stratum, of_event = self.family.keys(rows)[1].real.astype(np.intp), self.times.real.astype(np.intp)[self.place]
        counted = self.times.imag[self.place] <= self._checked(horizon, stratum)
        count, risk = max(stratum.max(), of_event.max()) + 1, self._risk(rows)
        hazard = risk * np.bincount(of_event, self.steps * counted, count)[stratum]
        slopes = counted * np.bincount(stratum, share * np.exp(-hazard) * risk, count)[of_event]
        gradient = share * np.exp(-hazard) * hazard @ rows.x - slopes * self.steps @ self.means
        return -np.expm1(-hazard), gradient, self._integral((slopes / self.total)[:, None], self.rows)[:, 0]

    def _checked(self, horizon: Any, strata: Array) -> Array:
        follow_up, leaving = self.family.follow_up, self.family.keys(self.rows)[1]
        if horizon is None:
            raise ValueError("The margins of a Cox model are risks by some time. Give that as horizon=...")
        time = time_point(horizon, "horizon", follow_up.in_days)
        if (competing := (follow_up.status == COMPETING) & (follow_up.time <= time)).any():
            raise ValueError(
                f"{competing.sum()} sampled units have a competing event by the horizon, so one model's hazard gives "
                "no risk. TwoPhaseWATE(horizon=...) gives the cumulative incidence. For the risk if competing events "
                "could not happen, list them in censored_level."
            )
        ends = np.zeros(int(leaving.real.max()) + 1)
        np.maximum.at(ends, leaving.real.astype(np.intp), follow_up.time)
        if self.family.ties.snapped(time) > self.family.ties.snapped(end := ends[strata].min()):
            where = f" in a level of {self.family.names['baseline_strata']}" if len(ends) > 1 else ""
            raise ValueError(
                f"horizon={time:g} is past the follow-up, which ends at {end:g}{where}. Choose an earlier one."
            )
        if not (self.rows.y * (follow_up.time <= time)).any():
            raise ValueError(f"No sampled unit has the event by horizon={time:g}. Raise it.")
        if "entry" in self.rows.extras:
            self._check_entries(time, strata)
        return self.family.ties.snapped(time)

    def _check_entries(self, horizon: float, strata: Array) -> None:
        """A baseline hazard counts as 0 until someone in its stratum is at risk."""
        first_entries = -_largest_by_stratum(-self.rows.extras["entry"], _stratum(self.rows))
        start, time = first_entries[strata].max(), self.family.follow_up.time
        events = self.weight * self.rows.y * (time <= horizon)
        if events @ (time <= start) <= _MOST_EVENTS_MISSED * events.sum():
            return
        cause = f"In a level of {self.family.names['baseline_strata']} nobody is at risk before the entry at {start:g}"
        if horizon <= start:
            raise ValueError(f"{cause}, so its risk by horizon={horizon:g} is unknown. Choose a later one.")
        warn(
            f"{cause}, while others have events earlier. Its risk is that from then on, and so is too low beside "
            "theirs. Start everyone's follow-up at that time, or make that column a term.",
            SamplingWarning,
        )
