"""Cox's model with weights: its partial likelihood, its score residuals, and the risks that it predicts.

A unit has the weight w, the linear predictor eta = x' coef and the relative risk r = exp(eta). At each event, S0 and S1
are the risk set's sums of w r and of w r x, so that x_bar = S1 / S0 is its mean of x. w_bar is the mean weight of the
events at one time, and the baseline hazard steps by w_bar / S0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._checks.follow_up import check_times
from .._columns.follow_up import FollowUp
from .._common import Array, Stream, generator, listing
from .._models.linear_algebra import information, with_intercept
from .._sample.sample import TwoPhaseSample
from . import censoring_checks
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
from .solver import Family, Predictions, Rows, State
from .ties import Ties

_BEFORE_ANY_TIME = -1.0  # The entry in a model without late entry. An event at time 0 then has everyone at risk.
# Stands for the expected events of a unit that is in no risk set, to keep a division finite.
_FEWEST_EXPECTED_EVENTS = 1e-12
_SIGN_SETS = 4  # Each costs two passes over the risk sets, and the bias that they tell only decides a warning.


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
    def of(cls, sample: TwoPhaseSample, extras: dict[str, list[str]], is_efron: bool) -> "CoxFamily":
        """``extras`` has the names of the columns by role, as in `Reading`."""
        assert sample.follow_up is not None
        entries = [np.nan_to_num(sample.covariates.columns[name].values) for name in extras.get("entry", ())]
        names = {role: listing(column_names) for role, column_names in extras.items()}
        return cls(is_efron, sample.follow_up, names, Ties.of([sample.follow_up.time, *entries]))

    def check(self, sample: TwoPhaseSample, rows: Rows) -> tuple[int, str]:
        check_times(replace(self.follow_up, horizon=self.follow_up.time.max()), sample.outcome_name)
        entry, exit_ = self.entry_and_exit(rows)
        censoring_checks.refuse_entries_after_exits(entry.imag, exit_.imag, sample, self.names)
        censoring_checks.warn_of_early_entries(entry.imag, exit_.imag, sample.outcome_name, self.names)
        if "baseline_strata" in rows.extras and rows.y.any():
            without_effects = self.at(rows, sample.weight, np.zeros(rows.x.shape[1]))
            censoring_checks.warn_of_heavy_ties(without_effects.share_tied())
        return int(rows.y.sum()), "events"

    def entry_and_exit(self, rows: Rows) -> tuple[Array, Array]:
        """Each is (n_units,), as stratum + i time. Times that differ only by rounding are made equal."""
        assert rows.time is not None
        stratum = rows.baseline_stratum
        entry = self.ties.snapped(rows.extras["entry"]) if "entry" in rows.extras else _BEFORE_ANY_TIME
        exit_ = self.ties.snapped(rows.time)
        return stratum + 1j * entry, stratum + 1j * exit_

    def at(self, rows: Rows, weight: Array, coef: Array) -> "_CoxState":
        return self.for_units(rows)(weight, coef)

    def for_units(self, rows: Rows) -> Callable[[Array, Array], "_CoxState"]:
        """Who is at risk at each event depends on neither the weights nor the coefficients."""
        has_event = rows.y == 1
        entry, exit_ = self.entry_and_exit(rows)
        events = EventTimes.of(exit_[has_event], self.is_efron)
        spans = Spans.of(entry, exit_, has_event, events)
        return partial(self._state, rows, events, spans)

    def _state(self, rows: Rows, events: EventTimes, spans: Spans, weight: Array, coef: Array) -> "_CoxState":
        # Each stratum's risks are relative to its own largest, so that none is lost in the rounding of another's.
        # That shift cancels in the likelihood.
        eta = rows.x @ coef
        largest_eta = largest_by_stratum(eta, rows.baseline_stratum)
        log_risk = eta - largest_eta[rows.baseline_stratum]
        risk = np.exp(log_risk)

        s0, x_bar = risk_set_moments(rows.x, weight * risk, spans, events)
        w_bar = mean_event_weight(weight, spans, events)
        baseline = BaselineHazard(events, steps=w_bar / s0)
        expected_events = rows.y - martingale_residuals(rows.y, risk, spans, baseline)
        return _CoxState(
            family=self,
            rows=rows,
            spans=spans,
            weight=weight,
            coef=coef,
            objective=log_partial_likelihood(rows.y, log_risk, weight, s0, w_bar),
            information=partial_information(rows.x, expected_events, weight, x_bar, w_bar),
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
class _CoxState(State):
    """``rows``, ``spans`` and ``weight`` are the fitted units'. The methods set any units against their risk sets."""

    family: CoxFamily
    rows: Rows
    spans: Spans
    weight: Array  # (m,)
    coef: Array
    objective: float
    information: Array
    largest_eta: Array  # (n_strata + 1,) what the risks in each baseline stratum are relative to
    s0: Array  # (n_events,)
    x_bar: Array  # (n_events, n_terms)
    baseline: BaselineHazard

    def _relative_hazard(self, rows: Rows) -> Array:
        """r = exp(eta - the stratum's largest eta), as (n_units,)."""
        # The last entry serves any stratum that the fitted units lack.
        stratum = np.minimum(rows.baseline_stratum, len(self.largest_eta) - 1)
        return np.asarray(np.exp(rows.x @ self.coef - self.largest_eta[stratum]))

    def _spans(self, rows: Rows) -> Spans:
        if rows is self.rows:
            return self.spans
        entry, exit_ = self.family.entry_and_exit(rows)
        return Spans.of(entry, exit_, rows.y == 1, self.baseline.events)

    def _integral(self, values: Array, rows: Rows) -> Array:
        """The `martingale_integral` of ``values`` (n_events, n_columns) for these units, as (n_units, n_columns)."""
        return martingale_integral(values, rows.y, self._relative_hazard(rows), self._spans(rows), self.baseline)

    def residuals(self, rows: Rows) -> Array:
        return martingale_residuals(rows.y, self._relative_hazard(rows), self._spans(rows), self.baseline)

    def scores(self, rows: Rows) -> Array:
        """The score residuals U = integral of (x - x_bar) dM, with M the unit's martingale, as (n_units, n_terms)."""
        return np.asarray(rows.x * self.residuals(rows)[:, None] - self._integral(self.x_bar, rows))

    def information_roots(self, rows: Rows) -> Array:
        """c = (E x - sum x_bar dE) / sqrt(E), with E a unit's expected events, summed over the risk sets that it is in.

        That is the root of E, times the unit's distance from the means of those risk sets. It is 0 for units whose
        follow-up is not known, as in phase 1 if the outcome is costly.
        """
        if rows.time is None:
            return np.zeros(rows.x.shape)
        # Without its event, a unit's martingale is -E.
        without_events = replace(rows, y=np.zeros(len(rows.x)))
        integrals = -self._integral(with_intercept(self.x_bar), without_events)
        expected_events = np.maximum(integrals[:, :1], 0)
        expected_x_bar = integrals[:, 1:]
        root_of_expected = np.sqrt(np.maximum(expected_events, _FEWEST_EXPECTED_EVENTS))
        return np.asarray((expected_events * rows.x - expected_x_bar) / root_of_expected)

    def among(self, is_kept: Array) -> State:
        """With the risk sets and the baseline hazard of these units, unless they have no event."""
        if not self.rows.y[is_kept].any():
            return self
        return self.family.at(self.rows.take(is_kept), self.weight[is_kept], self.coef)

    def score_bias(self, sample: TwoPhaseSample) -> Array:
        """A risk set's mean is a ratio of weighted sums, which is biased where few sampled units are at risk.

        Weights of W (1 +- sqrt(1 - q)) add as much noise again as the draw did. Over a set of signs and its opposite,
        the score's first-order change cancels, and what is left is about its bias.
        """
        changes = _fixed_signs(sample) * np.sqrt(1 - sample.as_drawn.q)
        noisy_weights = self.weight * (1 + np.vstack([changes, -changes]))
        state_at = self.family.for_units(self.rows)
        noisy_scores = []
        for weight in noisy_weights:
            state = state_at(weight, self.coef)
            noisy_scores.append(weight @ state.scores(self.rows))
        return np.asarray(np.mean(noisy_scores, axis=0) - self.weight @ self.scores(self.rows))

    def median_number_at_risk(self) -> float:
        events = self.baseline.events
        n_at_risk = total_at_risk(np.ones(len(self.weight)), self.spans, events)
        return float(np.median(n_at_risk[events.time_of_event]))

    def share_tied(self) -> float:
        """Of those at risk at an event, the mean share by weight who have another event at that very time."""
        events = self.baseline.events
        w_bar = self.baseline.steps * self.s0
        weight_of_events = np.bincount(events.time_of_event, w_bar)
        share_with_event = weight_of_events / total_at_risk(self.weight, self.spans, events)
        share_with_another = share_with_event * (1 - 1 / events.n_tied)
        return float(np.mean(share_with_another[events.time_of_event]))

    def predictions(self, rows: Rows, share: Array, horizon: Any) -> Predictions:
        """Each unit's risk 1 - exp(-H), with H = r times the sum of its stratum's baseline steps up to the horizon.

        The mean risk has the slope a = sum share exp(-H) r in each of those steps, summed over the step's stratum. So
        its gradient is sum_units share exp(-H) H x - sum_events a step x_bar. A fitted unit moves it through the
        baseline hazard too, by the integral of a / S0 against its martingale.
        """
        stratum = rows.baseline_stratum
        events = self.baseline.events
        event_times = events.times[events.time_of_event]
        stratum_of_event = event_times.real.astype(np.intp)
        is_by_horizon = event_times.imag <= self._checked_horizon(horizon, stratum)
        n_strata = max(stratum.max(), stratum_of_event.max()) + 1

        steps = np.where(is_by_horizon, self.baseline.steps, 0)
        cumulative_baseline = np.bincount(stratum_of_event, steps, n_strata)
        risk = self._relative_hazard(rows)
        cumulative_hazard = risk * cumulative_baseline[stratum]
        surviving_share = share * np.exp(-cumulative_hazard)

        slope_by_stratum = np.bincount(stratum, surviving_share * risk, n_strata)
        slope_in_step = np.where(is_by_horizon, slope_by_stratum[stratum_of_event], 0)
        gradient = (surviving_share * cumulative_hazard) @ rows.x - (slope_in_step * steps) @ self.x_bar
        baseline_influence = self._integral((slope_in_step / self.s0)[:, None], self.rows)[:, 0]
        return Predictions(-np.expm1(-cumulative_hazard), gradient, baseline_influence)

    def _checked_horizon(self, horizon: Any, strata: Array) -> Array:
        """The horizon as a time, if the fitted units tell the risk by then for units in these baseline ``strata``."""
        family = self.family
        time = censoring_checks.read_horizon(horizon, family.follow_up)
        censoring_checks.refuse_competing_events(time, family.follow_up)
        censoring_checks.refuse_horizon_past_follow_up(time, strata, self.rows, family.ties, family.names)
        censoring_checks.refuse_horizon_before_events(time, self.rows)
        censoring_checks.check_late_strata(time, strata, self.rows, self.weight, family.names)
        return family.ties.snapped(time)


def _fixed_signs(sample: TwoPhaseSample) -> Array:
    """Random signs (_SIGN_SETS, m), which are the same in every fit. A cluster that was drawn whole shares its sign."""
    design = sample.drawn_design
    if design.clusters is not None and design.drew_whole_clusters:
        _, draw_of_unit = np.unique(design.clusters[sample.rows], return_inverse=True)
    else:
        draw_of_unit = np.arange(sample.m)
    n_draws = draw_of_unit.max() + 1
    signs = generator(0, Stream.CHECK).choice([-1, 1], (_SIGN_SETS, n_draws))
    return np.asarray(signs[:, draw_of_unit])
