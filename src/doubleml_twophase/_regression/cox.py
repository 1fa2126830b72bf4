"""Cox's model with weights: its partial likelihood and its score residuals.

A unit has the weight w, the linear predictor eta = x' coef and the relative risk r = exp(eta). At each event, S0 and S1
are the risk set's sums of w r and of w r x, so that x_bar = S1 / S0 is its mean of x. w_bar is the mean weight of the
events at one time, and the baseline hazard steps by w_bar / S0.

A unit with a history is in the risk sets by its intervals, and its residuals are the sums of theirs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._checks.follow_up import check_times
from .._columns.follow_up import FollowUp
from .._common import TINY, Array, Stream, generator, listing
from .._models.linear_algebra import information, with_intercept
from .._sample.sample import TwoPhaseSample
from . import censoring_checks
from .columns import Reading
from .risk_sets import (
    BaselineHazard,
    EventTimes,
    Spans,
    largest_by_stratum,
    martingale_integral,
    martingale_residuals,
    mean_event_weight,
    risk_set_sums,
    total_at_risk,
)
from .solver import Family, Rows, State
from .ties import Ties

_BEFORE_ANY_TIME = -1.0  # The entry in a model without late entry. An event at time 0 then has everyone at risk.
# Stands for the expected events of a unit that is in no risk set, to keep a division finite.
_FEWEST_EXPECTED_EVENTS = 1e-12
_LARGEST_LOG_RISK = 200.0  # Keeps the relative risk of a unit far outside the fitted ones finite.
_PADDING_UNITS = 3  # They steady a risk set of a few sampled units, and hardly change one of hundreds.
# Each set of signs costs two passes over the risk sets, and the bias that they tell only decides a warning. That is a
# close call only where few sampled units are at risk.
_SIGN_SETS = 4
_SIGN_SETS_IF_FEW_AT_RISK = 16
_FEW_AT_RISK = 200


@dataclass(frozen=True)
class CoxFamily(Family):
    """``follow_up`` is the sampled units'. ``names`` has the columns of the entry and baseline strata, for messages."""

    is_efron: bool
    follow_up: FollowUp
    names: dict[str, str]
    ties: Ties
    link = "logit"  # Its margins are risks.
    measure = "Hazard ratio"
    absorbs_constant = True

    @classmethod
    def of(cls, sample: TwoPhaseSample, reading: Reading, is_efron: bool) -> "CoxFamily":
        assert sample.follow_up is not None
        if reading.histories is None:
            entries = [sample.covariates.columns[name].values for name in reading.extras.get("entry", ())]
            times = [sample.follow_up.time, *entries]
        else:
            intervals = reading.histories.of(sample.rows)
            times = [intervals.exit, intervals.entry]
        names = {role: listing(column_names) for role, column_names in reading.extras.items()}
        return cls(is_efron, sample.follow_up, names, Ties.of([np.nan_to_num(column) for column in times]))

    def check(self, sample: TwoPhaseSample, rows: Rows) -> tuple[int, str]:
        check_times(replace(self.follow_up, horizon=self.follow_up.time.max()), sample.outcome_name)
        entry, exit_ = self.entry_and_exit(rows)
        censoring_checks.refuse_entries_after_exits(entry.imag, exit_.imag, sample, self.names)
        censoring_checks.warn_of_early_entries(entry.imag, exit_.imag, sample.outcome_name, self.names)
        if "baseline_strata" in rows.extras and rows.y.any():
            without_effects = self.at(rows, sample.weight, np.zeros(rows.x.shape[1]))
            censoring_checks.warn_of_heavy_ties(without_effects.share_tied())
        return int(rows.intervals.y.sum()), "events"

    def entry_and_exit(self, rows: Rows) -> tuple[Array, Array]:
        """Each is (n_units,), as stratum + i time. Times that differ only by rounding are made equal."""
        assert rows.time is not None
        stratum = rows.baseline_stratum
        entry = self.ties.snapped(rows.extras["entry"]) if "entry" in rows.extras else _BEFORE_ANY_TIME
        exit_ = self.ties.snapped(rows.time)
        return stratum + 1j * entry, stratum + 1j * exit_

    def at(self, rows: Rows, weight: Array, coef: Array) -> "CoxState":
        return self.for_units(rows)(weight, coef)

    def for_units(self, rows: Rows) -> Callable[[Array, Array], "CoxState"]:
        """Who is at risk at each event depends on neither the weights nor the coefficients."""
        has_event = rows.intervals.y == 1
        entry, exit_ = self.entry_and_exit(rows.intervals)
        events = EventTimes.of(exit_[has_event], self.is_efron)
        spans = Spans.of(entry, exit_, has_event, events)
        return partial(self._state, rows, events, spans)

    def _state(self, rows: Rows, events: EventTimes, spans: Spans, weight: Array, coef: Array) -> "CoxState":
        intervals = rows.intervals
        interval_weight = rows.by_interval(weight)
        # Each stratum's risks are relative to its own largest, so that none is lost in the rounding of another's.
        # That shift cancels in the likelihood.
        eta = intervals.x @ coef
        largest_eta = largest_by_stratum(eta, intervals.baseline_stratum)
        log_risk = eta - largest_eta[intervals.baseline_stratum]
        risk = np.exp(log_risk)

        s0, x_bar = risk_set_moments(intervals.x, interval_weight * risk, spans, events)
        w_bar = mean_event_weight(interval_weight, spans, events)
        baseline = BaselineHazard(events, steps=w_bar / s0)
        expected_events = intervals.y - martingale_residuals(intervals.y, risk, spans, baseline)
        return CoxState(
            family=self,
            rows=rows,
            spans=spans,
            weight=weight,
            coef=coef,
            objective=log_partial_likelihood(intervals.y, log_risk, interval_weight, s0, w_bar),
            information=partial_information(intervals.x, expected_events, interval_weight, x_bar, w_bar),
            largest_eta=largest_eta,
            s0=s0,
            x_bar=x_bar,
            baseline=baseline,
        )


def risk_set_moments(x: Array, weighted_risk: Array, spans: Spans, events: EventTimes) -> tuple[Array, Array]:
    """S0 as (n_events,) and x_bar = S1 / S0 as (n_events, n_terms), from x (n_units, n_terms) and w r (n_units,)."""
    (s0,) = risk_set_sums(weighted_risk[None], spans, events)
    s1 = risk_set_sums(weighted_risk * x.T, spans, events)
    return s0, (s1 / s0).T


def log_partial_likelihood(y: Array, log_risk: Array, weight: Array, s0: Array, w_bar: Array) -> float:
    """l = sum_units w y log r - sum_events w_bar log S0. S0 and w_bar are (n_events,), and the rest (n_units,)."""
    return float((weight * y) @ log_risk - w_bar @ np.log(s0))


def partial_information(x: Array, expected_events: Array, weight: Array, x_bar: Array, w_bar: Array) -> Array:
    """J = sum_units w E x x' - sum_events w_bar x_bar x_bar', as (n_terms, n_terms), with E the ``expected_events``.

    That is the textbook's sum_events w_bar (S2 / S0 - x_bar x_bar'), with the first part summed by unit so that no
    event needs a matrix S2. ``x`` is (n_units, n_terms), and ``x_bar`` is (n_events, n_terms).
    """
    expected_events = np.maximum(expected_events, 0)  # Rounding may leave it just below.
    return np.asarray(information(x, weight * expected_events) - information(x_bar, w_bar))


@dataclass(frozen=True)
class CoxState(State):
    """``rows``, ``spans`` and ``weight`` are the fitted units'. The methods set any units against their risk sets."""

    family: CoxFamily
    rows: Rows
    spans: Spans  # Of the rows' intervals.
    weight: Array  # (m,)
    coef: Array
    objective: float
    information: Array
    largest_eta: Array  # (n_strata + 1,) what the risks in each baseline stratum are relative to
    s0: Array  # (n_events,)
    x_bar: Array  # (n_events, n_terms)
    baseline: BaselineHazard

    @property
    def event_times(self) -> Array:
        """(n_events,) as stratum + i time."""
        events = self.baseline.events
        return np.asarray(events.times[events.time_of_event])

    @property
    def event_weight(self) -> Array:
        """w_bar, as (n_events,)."""
        return np.asarray(self.baseline.steps * self.s0)

    def relative_hazard(self, rows: Rows) -> Array:
        """r = exp(eta - the stratum's largest eta), as (n_rows,)."""
        # The last entry serves any stratum that the fitted units lack.
        stratum = np.minimum(rows.baseline_stratum, len(self.largest_eta) - 1)
        return np.asarray(np.exp(np.minimum(rows.x @ self.coef - self.largest_eta[stratum], _LARGEST_LOG_RISK)))

    def _spans(self, intervals: Rows) -> Spans:
        if intervals is self.rows.intervals:
            return self.spans
        entry, exit_ = self.family.entry_and_exit(intervals)
        return Spans.of(entry, exit_, intervals.y == 1, self.baseline.events)

    def _integral(self, values: Array, intervals: Rows) -> Array:
        """The `martingale_integral` of ``values`` (n_events, n_columns), as (n_intervals, n_columns)."""
        risk = self.relative_hazard(intervals)
        return martingale_integral(values, intervals.y, risk, self._spans(intervals), self.baseline)

    def _expected(self, values: Array, intervals: Rows) -> Array:
        """The same integral against the expected events E alone. Without its event, a martingale is -E."""
        return -self._integral(values, intervals.with_outcome(np.zeros(len(intervals.y))))

    def residuals(self, rows: Rows) -> Array:
        ones = np.ones((len(self.s0), 1))
        return rows.by_unit(self._integral(ones, rows.intervals)[:, 0])

    def scores(self, rows: Rows) -> Array:
        """The score residuals U = integral of (x - x_bar) dM, with M the unit's martingale, as (n_units, n_terms)."""
        return self._weighted_scores(np.ones(len(self.s0)), rows)

    def scores_times(self, g: Array) -> Array:
        """The fitted units' integral of g (x - x_bar) dM, as (m, n_terms), for a function g (n_events,) of time."""
        return self._weighted_scores(g, self.rows)

    def _weighted_scores(self, g: Array, rows: Rows) -> Array:
        integrals = self._integral(g[:, None] * with_intercept(self.x_bar), rows.intervals)
        return rows.by_unit(rows.intervals.x * integrals[:, :1] - integrals[:, 1:])

    def information_times(self, g: Array) -> Array:
        """The information with each event's part multiplied by g (n_events,), which must not be negative."""
        intervals = self.rows.intervals
        expected = self._expected(g[:, None], intervals)[:, 0]
        weight = self.rows.by_interval(self.weight)
        return partial_information(intervals.x, expected, weight, self.x_bar, g * self.event_weight)

    def information_roots(self, rows: Rows) -> Array:
        """c = (E x - sum x_bar dE) / sqrt(E), with E a unit's expected events, summed over the risk sets that it is in.

        That is the root of E, times the unit's distance from the means of those risk sets. It is 0 for units whose
        follow-up is not known, as in phase 1 if the outcome is costly.
        """
        if rows.time is None:
            return np.zeros(rows.x.shape)
        intervals = rows.intervals
        integrals = self._expected(with_intercept(self.x_bar), intervals)
        expected_events = np.maximum(integrals[:, :1], 0)
        distance_times_expected = rows.by_unit(expected_events * intervals.x - integrals[:, 1:])
        root_of_expected = np.sqrt(np.maximum(rows.by_unit(expected_events), _FEWEST_EXPECTED_EVENTS))
        return np.asarray(distance_times_expected / root_of_expected)

    def among(self, is_kept: Array) -> State:
        """With the padded risk sets and the baseline hazard of these units. If they have no event, with everyone's."""
        if not self.rows.y[is_kept].any():
            return self
        return self.family.at(self.rows.take(is_kept), self.weight[is_kept], self.coef)._with_padded_risk_sets()

    def _with_padded_risk_sets(self) -> "CoxState":
        """With a few more units in each S0, each of the typical size sum w^2 r / sum w over its stratum's risk sets.

        A risk set may hold its case alone. Other units that are set against it would then each expect a whole event.
        The sums count a unit once for each risk set that it is in. Only the baseline's steps change with S0.
        """
        intervals = self.rows.intervals
        weight = self.rows.by_interval(self.weight)
        n_risk_sets = self.spans.stop - self.spans.start
        sizes = np.bincount(intervals.baseline_stratum, n_risk_sets * weight**2 * self.relative_hazard(intervals))
        totals = np.bincount(intervals.baseline_stratum, n_risk_sets * weight)
        stratum_of_event = self.event_times.real.astype(np.intp)
        s0 = self.s0 + _PADDING_UNITS * sizes[stratum_of_event] / totals[stratum_of_event]
        return replace(self, s0=s0, baseline=self.baseline._replace(steps=self.event_weight / s0))

    def score_bias(self, sample: TwoPhaseSample) -> Array:
        """A risk set's mean is a ratio of weighted sums, which is biased where few sampled units are at risk.

        Weights of W (1 +- sqrt(1 - q)) add as much noise again as the draw did. Over a set of signs and its opposite,
        the score's first-order change cancels, and what is left is about its bias.
        """
        n_sets = _SIGN_SETS_IF_FEW_AT_RISK if self.effective_number_at_risk() < _FEW_AT_RISK else _SIGN_SETS
        changes = _fixed_signs(sample, n_sets) * np.sqrt(1 - sample.as_drawn.q)
        noisy_weights = self.weight * (1 + np.vstack([changes, -changes]))
        state_at = self.family.for_units(self.rows)
        noisy_scores = []
        for weight in noisy_weights:
            state = state_at(weight, self.coef)
            noisy_scores.append(weight @ state.scores(self.rows))
        return np.asarray(np.mean(noisy_scores, axis=0) - self.weight @ self.scores(self.rows))

    def effective_number_at_risk(self) -> float:
        """The median over the events of Kish's effective number at risk, (sum w)^2 / sum w^2."""
        events = self.baseline.events
        weight = self.rows.by_interval(self.weight)
        total = total_at_risk(weight, self.spans, events)[events.time_of_event]
        total_of_squares = total_at_risk(weight**2, self.spans, events)[events.time_of_event]
        return float(np.median(total**2 / np.maximum(total_of_squares, TINY)))

    def share_tied(self) -> float:
        """Of those at risk at an event, the mean share by weight who have another event at that very time."""
        events = self.baseline.events
        weight_of_events = np.bincount(events.time_of_event, self.event_weight)
        share_with_event = weight_of_events / total_at_risk(self.rows.by_interval(self.weight), self.spans, events)
        share_with_another = share_with_event * (1 - 1 / events.n_tied)
        return float(np.mean(share_with_another[events.time_of_event]))

    def through_fit(self, rows: Rows, in_log_hazard: Array, in_step: Array) -> tuple[Array, Array]:
        """A quantity's gradient (n_terms,) in the coefficients, and the fitted units' influence (m,) by the baseline.

        The quantity has the slopes ``in_log_hazard`` (n_rows,) in the log r of these rows, and a = ``in_step``
        (n_events,) in the baseline's steps. So its gradient is sum_rows slope x - sum_events a step x_bar. A fitted
        unit moves it by the integral of a / S0 against its martingale.
        """
        gradient = in_log_hazard @ rows.x - (in_step * self.baseline.steps) @ self.x_bar
        influence = self._integral((in_step / self.s0)[:, None], self.rows.intervals)[:, 0]
        return gradient, self.rows.by_unit(influence)


def cox_state_of(state: State) -> CoxState:
    if not isinstance(state, CoxState):
        raise TypeError("This is for a fitted TwoPhaseCox. Other regressions have no hazards.")
    return state


def _fixed_signs(sample: TwoPhaseSample, n_sets: int) -> Array:
    """Random signs (n_sets, m), which are the same in every fit. A cluster that was drawn whole shares its sign."""
    design = sample.drawn_design
    if design.clusters is not None and design.drew_whole_clusters:
        _, draw_of_unit = np.unique(design.clusters[sample.rows], return_inverse=True)
    else:
        draw_of_unit = np.arange(sample.m)
    n_draws = draw_of_unit.max() + 1
    signs = generator(0, Stream.CHECK).choice([-1, 1], (n_sets, n_draws))
    return np.asarray(signs[:, draw_of_unit])
