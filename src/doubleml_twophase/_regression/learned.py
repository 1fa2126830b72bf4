"""A table under learned enrichment: the solution of sum W U + sum (w - delta W) g = 0, with g from phase 1."""

from typing import NamedTuple

import numpy as np

from .._columns.covariates import with_number
from .._common import Array
from .._models.glm import inverse_root, solve
from .._models.phase1 import Scaler, distance_from_centre, folds_without_seed, known_covariates
from .._sample.folds import Folds
from .._sample.groupings import Grouping, find_groupings
from .._sample.sample import TwoPhaseSample
from .._scores.weighting import Raked
from .imputed import ScoreImputer
from .solver import Rows, Solver, State
from .terms import Terms

# Where the imputation would change the information by more, a few sampled units decide it, and it may turn negative.
_MOST_INFORMATION_FACTOR = 2.0
# In standard errors. A pass whose result hangs less on its pilot is the last.
_SETTLED = 0.3
# Each pass costs an imputation of the cohort, and leaves a small share of the one before's error.
_MOST_PASSES = 3


class LearnedSolution(NamedTuple):
    """``state`` is at the estimate, under the raked weights. ``information`` is the cohort's."""

    state: State
    raked: Raked
    information: Array
    has_settled: bool


def learned_solution(sample: TwoPhaseSample, terms: Terms, solver: Solver, pilot: State) -> LearnedSolution:
    """Impute the scores at the ``pilot`` estimate, rake on them, and solve.

    The pilot has phase 2's error, which a small sample passes on to the result. So the result becomes the next pilot,
    until it has settled or the passes are used up. Any pilot gives a consistent estimate.
    """
    sample = _with_clusters_split_if_needed(sample, terms)
    design, rows = sample.design, solver.rows
    imputer = ScoreImputer(sample, terms, rows, table_folds(sample, rows), pilot)
    # Raking on the phase-1 columns too protects against errors of estimated probabilities.
    columns = Scaler.of(known_covariates(sample))(slice(None)) if design.is_estimated else np.empty((sample.n, 0))
    solution = _one_pass(imputer, solver, columns, pilot)
    for _ in range(_MOST_PASSES - 1):
        if solution.has_settled:
            break
        pilot = solution.state
        del solution  # Or its scores of the whole cohort would be held beside the next ones.
        solution = _one_pass(imputer, solver, columns, pilot)
    state, raked, information, _ = solution
    share = raked.weight / sample.n
    residuals = raked.residuals(solve(information, state.scores(rows).T))
    bias = leverage_bias(state.information_roots(rows), residuals, share, design.q, information)
    return solution._replace(state=solver.at(share, state.coef - bias))


def _with_clusters_split_if_needed(sample: TwoPhaseSample, terms: Terms) -> TwoPhaseSample:
    """A level inside one cluster has no units outside that cluster's fold, so they could not make up for its imbalance.

    Raking would shift that onto the other terms instead.
    """
    if sample.fold_clusters is None:
        return sample
    covariates = sample.covariates.select(terms.variables)
    groupings = find_groupings(covariates)
    for name in terms.formula.as_levels:
        groupings.append(Grouping([name], np.unique(covariates.columns[name].values, return_inverse=True)[1]))
    return sample.with_clusters_split_for(groupings, compared=None)


def _one_pass(imputer: ScoreImputer, solver: Solver, columns: Array, pilot: State) -> LearnedSolution:
    """Impute at the pilot, rake and solve. It has settled if allowing for the pilot's error hardly moves the result."""
    sample, rows = imputer.sample, solver.rows
    imputed = imputer.imputed(pilot)
    raked = Raked(sample, imputer.folds, pilot.scores(rows).T, imputed.scores, columns)
    share = raked.weight / sample.n
    solution = solver.solve(share, pilot.coef)
    gap = imputed.information - (imputed.sampled_roots * share) @ imputed.sampled_roots.T
    information = cohort_information(solution.information, gap)
    # Raking holds g at the pilot, so its step has the sample's information. As g moves too, the cohort's applies.
    coef = pilot.coef + solve(information, solution.information @ (solution.coef - pilot.coef))
    state = solver.at(share, coef)
    influence = solve(information, state.scores(rows).T)
    standard_errors = np.sqrt(raked.spread(influence).covariance.diagonal())
    has_settled = bool(np.all(np.abs(coef - solution.coef) <= _SETTLED * standard_errors))
    return LearnedSolution(state, raked, information, has_settled)


def table_folds(sample: TwoPhaseSample, rows: Rows) -> Folds:
    """A table has no seed. Ties among the sampled units are broken by their measurements."""
    measured = with_number(sample.covariates, "outcome", sample.y if rows.time is None else rows.time)
    return folds_without_seed(sample, distance_from_centre(measured))


def cohort_information(sampled: Array, gap: Array) -> Array:
    """J + gap: the ``sampled`` information J, less the chance error that phase 1 shows in it.

    ``gap`` is sum (w - delta W) c c' / n: the cohort's imputed information, less that of the sampled units with their
    raked weights W. In no direction may the result differ from J by more than a set factor.
    """
    whitening = inverse_root(sampled)
    change = whitening @ gap @ whitening.T
    changes, directions = np.linalg.eigh(change)
    factors = np.clip(1 + changes, 1 / _MOST_INFORMATION_FACTOR, _MOST_INFORMATION_FACTOR)
    directions = np.linalg.solve(whitening, directions)
    return np.asarray((directions * factors) @ directions.T)


def leverage_bias(roots: Array, residuals: Array, share: Array, q: Array, information: Array) -> Array:
    """-J^-1 sum (1 - q) s^2 c c' r, the bias from each sampled unit's being in both the information and the score.

    c are the ``roots`` of the information (m, n_terms), r the ``residuals`` of the influence around g (n_terms, m),
    and s each unit's ``share`` of the weight. The bias grows with the number of terms for each sampled unit.
    """
    own_effect = np.einsum("it,ti->i", roots, residuals)
    return -solve(information, ((1 - q) * share**2 * own_effect) @ roots)
