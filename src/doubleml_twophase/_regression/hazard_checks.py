"""The checks of a Cox model: its residuals, its baseline hazard, and whether its hazards are proportional.

Hazards are proportional if no coefficient changes with time. Time is measured by its rank g, the share of the cohort's
events that come before it, so that neither its unit nor a few late events matter.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from .._common import Array, check_choice
from .._models.linear_algebra import information, solve
from .cox import CoxState, cox_state_of
from .fit import TableFit
from .quantities import Quantities
from .risk_sets import cumulative_sums

_DEGREE = 3  # Of the curve of a coefficient over time. R's plot has four degrees of freedom too.
_N_POINTS = 40  # At which that curve is drawn.
_FEWEST_TIMES = 2  # With events at fewer times, nothing can change with time.


def residuals(fit: TableFit, kind: Any) -> pd.Series | pd.DataFrame:
    """The result of a model's ``residuals`` method, which describes the kinds."""
    kind = check_choice(kind, "kind", ("martingale", "schoenfeld", "dfbeta"))
    state = cox_state_of(fit.state)
    if kind == "schoenfeld":
        times, values = schoenfeld_residuals(state)
        return pd.DataFrame(fit.terms.in_formulas_columns(values), pd.Index(times, name="time"), fit.terms.names)
    sample = fit.sample
    index = pd.Index(sample.rows) if sample.index is None else sample.index[sample.rows]
    if kind == "martingale":
        return pd.Series(state.residuals(fit.rows), index, name="martingale")
    changes = fit.terms.to_coefficients @ fit.influence * fit.share
    return pd.DataFrame(changes.T, index, fit.terms.names)


def schoenfeld_residuals(state: CoxState) -> tuple[Array, Array]:
    """Each event's time (n_events,), and x less its risk set's mean (n_events, n_terms), in order of time."""
    events = state.baseline.events
    intervals = state.rows.intervals
    cases = np.flatnonzero(intervals.y == 1)
    time_of_case = state.spans.stop[cases] - 1
    mean_by_time = pd.DataFrame(state.x_bar).groupby(events.time_of_event).mean().to_numpy()
    times = events.times.imag[time_of_case]
    order = np.argsort(times, kind="stable")
    return times[order], (intervals.x[cases] - mean_by_time[time_of_case])[order]


def baseline_hazard(fit: TableFit) -> pd.DataFrame:
    """The cumulative hazard at each event time, for a unit whose terms are all 0."""
    state = cox_state_of(fit.state)
    events = state.baseline.events
    steps = np.bincount(events.time_of_event, state.baseline.steps)
    cumulative = cumulative_sums(steps[:, None], events.stratum)[:, 0]
    (at_zero,) = fit.terms.basis.orthonormal(np.zeros((1, fit.terms.values.shape[1])))
    with np.errstate(over="ignore"):
        hazard = cumulative * np.exp(at_zero @ state.coef - state.largest_eta[events.stratum])
    if not np.all(np.isfinite(hazard) & (hazard > 0)):
        raise ValueError(
            "The baseline is the hazard where every term is 0, which is too far from the data for a number to hold it. "
            "Centre terms such as the year, as in I(year - 2000), or use predict."
        )
    index = fit.terms.baseline_labels(events.stratum).assign(time=events.times.imag)
    return index.assign(estimate=hazard).set_index(list(index.columns)).sort_index()


def time_ranks(state: CoxState) -> Array:
    """g at each event (n_events,): the weighted share of all strata's events before it, and half of those with it."""
    times, time_of_event = np.unique(state.event_times.imag, return_inverse=True)
    if len(times) < _FEWEST_TIMES:
        raise ValueError("All events are at one time, so no hazard ratio can change with time.")
    share = np.bincount(time_of_event, state.event_weight) / state.event_weight.sum()
    return np.asarray((np.cumsum(share) - share / 2)[time_of_event])


def efficient_scores(state: CoxState, g: Array) -> Array:
    """U_g - U J^-1 J_g, as (m, n_terms): the scores of the terms times g, less what fitting the coefficients takes up.

    ``g`` (n_events,) is a function of time. U_g and J_g are the score and the information with each event's part
    multiplied by it. It must not be negative, since the information takes the roots of its weights.
    """
    scores = state.scores(state.rows)
    return np.asarray(state.scores_times(g) - scores @ solve(state.information, state.information_times(g)))


def proportional_hazards_test(fit: TableFit) -> pd.DataFrame:
    """The score test of each term times g, and of all at once, with the design's variance of the weighted score."""
    state = cox_state_of(fit.state)
    terms = fit.terms
    scores = terms.in_formulas_columns(efficient_scores(state, time_ranks(state))).T
    no_gradients = np.zeros((len(scores), len(scores)))
    labels = [f"the test of {term}" for term in terms.terms]
    mean_scores = fit.estimates(Quantities(scores @ fit.share, no_gradients, labels, direct_influence=scores))

    term_of_score = np.array(terms.terms)
    tested = [(term, np.flatnonzero(term_of_score == term)) for term in dict.fromkeys(terms.terms)]
    tested.append(("all", np.arange(len(scores))))
    results = [mean_scores.take(places).wald_test(len(places)) for _, places in tested]
    return pd.DataFrame(results, [label for label, _ in tested], ["statistic", "df", "p_value"])


def coefficient_over_time(fit: TableFit, name: Any, alpha: float) -> pd.DataFrame:
    """beta(t) = beta + b(g)' M^-1 J^-1 sum W U_b for one coefficient, by time and with its pointwise interval.

    b are Bernstein's polynomials, M is the mean of b b' over the events, and U_b are their `efficient_scores`. That is
    Grambsch and Therneau's smooth of the `scaled_schoenfeld_residuals`.
    """
    state = cox_state_of(fit.state)
    ranks = time_ranks(state)
    degree = min(_DEGREE, len(np.unique(ranks)) - 1)
    basis = _bernstein(ranks, degree)
    to_coefficient = fit.terms.to_coefficients[fit.terms.place(name)]
    from_scores = solve(state.information, to_coefficient)
    influence_of_basis = np.array([efficient_scores(state, g) @ from_scores for g in basis.T])

    grid = np.linspace(ranks.min(), ranks.max(), _N_POINTS)
    gram = information(basis, state.event_weight / state.event_weight.sum())
    influence = _bernstein(grid, degree) @ solve(gram, influence_of_basis)
    values = to_coefficient @ state.coef + influence @ fit.share
    curve = Quantities(values, np.tile(to_coefficient, (_N_POINTS, 1)), [str(name)] * _N_POINTS, influence)
    times = np.interp(grid, np.sort(ranks), np.sort(state.event_times.imag))
    return fit.estimates(curve).table(pd.Index(times, name="time"), alpha)


def scaled_schoenfeld_residuals(fit: TableFit, name: Any) -> pd.Series:
    """beta + D J^-1 s for one coefficient, by time, with D the events' weight. Its mean at a time is about beta(t)."""
    state = cox_state_of(fit.state)
    times, unscaled = schoenfeld_residuals(state)
    to_coefficient = fit.terms.to_coefficients[fit.terms.place(name)]
    changes = state.event_weight.sum() * unscaled @ solve(state.information, to_coefficient)
    return pd.Series(to_coefficient @ state.coef + changes, times)


def _bernstein(points: Array, degree: int) -> Array:
    """The polynomials of this degree at ``points`` (n_points,) in [0, 1], as (n_points, degree + 1)."""
    return np.asarray(binom.pmf(np.arange(degree + 1), degree, points[:, None]))
