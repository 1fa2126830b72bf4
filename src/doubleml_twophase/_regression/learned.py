"""A table under learned enrichment: the solution of sum W U + sum (w - delta W) g = 0, with g from phase 1."""

from typing import NamedTuple

import numpy as np

from .._columns.covariates import with_number
from .._common import Array
from .._models.linear_algebra import inverse_root, solve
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


class RakedOnScores(Raked):
    """Weights that are raked on a table's scores, as imputed at the ``pilot`` estimate.

    ``information_gap`` is the cohort's imputed information less that of the sampled units with these weights.
    """

    def __init__(self, imputer: ScoreImputer, rows: Rows, columns: Array, pilot: State) -> None:
        imputed = imputer.imputed(pilot)
        super().__init__(imputer.sample, imputer.folds, pilot.scores(rows).T, imputed.scores, columns)
        self.pilot = pilot
        self.share = self.weight / self.design.n
        self.information_gap = imputed.information - (imputed.sampled_roots * self.share) @ imputed.sampled_roots.T


class RakedSolution(NamedTuple):
    """``state`` is at the estimate, under the raked weights. ``information`` is the cohort's.

    ``correction`` is how far the coefficients were moved for the error of the pilot.
    """

    state: State
    information: Array
    correction: Array


def raked_on_scores(sample: TwoPhaseSample, terms: Terms, solver: Solver, pilot: State) -> RakedOnScores:
    """Impute the scores at the ``pilot`` estimate, and rake on them.

    The pilot has phase 2's error, which a small sample passes on to the result. So the result becomes the next pilot,
    until it has settled or the passes are used up. Any pilot gives a consistent estimate.
    """
    sample = _with_clusters_split_if_needed(sample, terms)
    imputer = ScoreImputer(sample, terms, solver.rows, table_folds(sample, solver.rows), pilot)
    columns = np.empty((sample.n, 0))
    if sample.design.is_estimated:
        # Raking on the phase-1 columns too protects against errors of estimated probabilities.
        columns = Scaler.of(known_covariates(sample))(slice(None))
    for _ in range(_MOST_PASSES - 1):
        raked = RakedOnScores(imputer, solver.rows, columns, pilot)
        solution = _solve(solver, raked)
        if _has_settled(solution, raked, solver.rows):
            return raked
        pilot = solution.state
        del raked  # Or its scores of the whole cohort would be held beside the next ones.
    return RakedOnScores(imputer, solver.rows, columns, pilot)


def solve_raked(solver: Solver, raked: RakedOnScores) -> RakedSolution:
    """The solution under these weights, less its `leverage_bias`."""
    solution = _solve(solver, raked)
    state, information = solution.state, solution.information
    residuals = raked.residuals(solve(information, state.scores(solver.rows).T))
    bias = leverage_bias(state.information_roots(solver.rows), residuals, raked.share, raked.design.q, information)
    return solution._replace(state=solver.at(raked.share, state.coef - bias))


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


def _solve(solver: Solver, raked: RakedOnScores) -> RakedSolution:
    """Raking holds g at the pilot, so its step has the sample's information. As g moves too, the cohort's applies."""
    pilot = raked.pilot.coef
    weighted = solver.solve(raked.share, pilot)
    information = cohort_information(weighted.information, raked.information_gap)
    coef = pilot + solve(information, weighted.information @ (weighted.coef - pilot))
    return RakedSolution(solver.at(raked.share, coef), information, correction=coef - weighted.coef)


def _has_settled(solution: RakedSolution, raked: Raked, rows: Rows) -> bool:
    """Whether allowing for the pilot's error has hardly moved the result."""
    influence = solve(solution.information, solution.state.scores(rows).T)
    standard_errors = np.sqrt(raked.spread(influence).covariance.diagonal())
    return bool(np.all(np.abs(solution.correction) <= _SETTLED * standard_errors))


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
