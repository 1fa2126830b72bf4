"""A table under learned enrichment: the solution of sum W U + sum (w - delta W) g = 0, with g from phase 1.

U is a unit's score, w its survey weight, delta whether it was sampled, and W its weight in phase 2. g is linear in the
imputed score E[U | S], so that raking the weights W on that adds the second sum to the first.
"""

from typing import NamedTuple

import numpy as np

from .._columns.covariates import with_number
from .._common import Array
from .._models.linear_algebra import inverse_root, solve
from .._models.phase1 import Scaler, distance_from_centre, folds_without_seed, known_covariates
from .._sample.folds import Folds
from .._sample.groupings import Grouping, find_groupings
from .._sample.sample import TwoPhaseSample
from .._scores.raked import Raked
from .imputed import ScoreImputer
from .solver import Rows, Solver, State
from .terms import Terms

# Where the imputation would change the information by more, a few sampled units decide it, and it may turn negative.
_MOST_INFORMATION_FACTOR = 2.0
# A pass is the last if the correction for its pilot's error moves no coefficient by more standard errors than this.
_SETTLED = 0.3
# Each pass costs an imputation of the cohort, and leaves a small share of the one before's error.
_MOST_PASSES = 3


class RakedOnScores(Raked):
    """Weights that are raked on a table's scores, as imputed at the ``pilot`` estimate, and on further ``columns``.

    ``share`` (m,) is W / n. ``information_gap`` (n_terms, n_terms) is sum (w - delta W) c c' / n: the cohort's imputed
    information, less that of the sampled units with these weights.
    """

    def __init__(self, imputer: ScoreImputer, rows: Rows, columns: Array, pilot: State) -> None:
        imputed = imputer.imputed(pilot)
        super().__init__(imputer.sample, imputer.folds, pilot.raking_scores(rows).T, imputed.scores, columns)
        self.pilot = pilot
        self.share = self.weight / self.design.n
        information_of_sampled = (imputed.sampled_roots * self.share) @ imputed.sampled_roots.T
        self.information_gap = imputed.information - information_of_sampled


class RakedSolution(NamedTuple):
    """A table's estimate under raked weights."""

    state: State  # At the estimate, under those weights.
    information: Array  # (n_terms, n_terms) the cohort's
    correction: Array  # (n_terms,) how far the coefficients were moved for the error of the pilot


def raked_on_scores(sample: TwoPhaseSample, terms: Terms, solver: Solver, pilot: State) -> RakedOnScores:
    """Impute the scores at the ``pilot`` estimate, and rake on them.

    The pilot has phase 2's error, which a small sample passes on to the result. So the result becomes the next pilot,
    until it has settled or the passes are used up. Any pilot gives a consistent estimate.
    """
    sample = _with_clusters_split_if_needed(sample, terms)
    imputer = ScoreImputer(sample, terms, solver.rows, table_folds(sample, solver.rows), pilot)
    columns = _further_columns(sample)
    for _ in range(_MOST_PASSES - 1):
        raked = RakedOnScores(imputer, solver.rows, columns, pilot)
        solution = _corrected_for_pilot(solver, raked)
        if _has_settled(solution, raked, solver.rows):
            return raked
        pilot = solution.state
        del raked  # Or its scores of the whole cohort would be held beside the next ones.
    return RakedOnScores(imputer, solver.rows, columns, pilot)


def solve_raked(solver: Solver, raked: RakedOnScores) -> RakedSolution:
    """The solution under these weights, less its `leverage_bias`."""
    solution = _corrected_for_pilot(solver, raked)
    residuals = raked.residuals(_influence(solution, solver.rows))
    roots = solution.state.information_roots(solver.rows)
    bias = leverage_bias(roots, residuals, raked.share, raked.design.q, solution.information)
    return solution._replace(state=solver.at(raked.share, solution.state.coef - bias))


def _with_clusters_split_if_needed(sample: TwoPhaseSample, terms: Terms) -> TwoPhaseSample:
    """The sample with its clusters split over the folds, if the formula has levels inside clusters.

    A level inside one cluster has no units outside that cluster's fold, so they could not make up for its imbalance.
    Raking would shift that onto the other terms instead.
    """
    if sample.fold_clusters is None:
        return sample
    covariates = sample.covariates.select(terms.variables)
    groupings = find_groupings(covariates)
    for name in terms.formula.as_levels:
        _, codes = np.unique(covariates.columns[name].values, return_inverse=True)
        groupings.append(Grouping([name], codes))
    if terms.groupings is not None:
        for names, levels in zip(terms.groupings.columns, terms.groupings.levels[sample.rows].T, strict=True):
            groupings.append(Grouping(names, np.unique(levels, return_inverse=True)[1]))
    return sample.with_clusters_split_for(groupings, compared=None)


def _further_columns(sample: TwoPhaseSample) -> Array:
    """What is raked on beside the scores, as (n, n_columns).

    If the probabilities are estimated, the standardised phase-1 columns protect against their errors.
    """
    if not sample.design.is_estimated:
        return np.empty((sample.n, 0))
    standardised = Scaler.of(known_covariates(sample))
    return standardised(slice(None))


def _corrected_for_pilot(solver: Solver, raked: RakedOnScores) -> RakedSolution:
    """coef = pilot + J_cohort^-1 J (root - pilot), where the root solves sum W U = 0 under the raked weights.

    Raking holds g at the pilot, so the step to the root has the sample's information J. In truth g moves with the
    coefficients too, so the cohort's information applies.
    """
    pilot = raked.pilot.coef
    root = solver.solve(raked.share, pilot)
    information = cohort_information(root.information, raked.information_gap)
    coef = pilot + solve(information, root.information @ (root.coef - pilot))
    return RakedSolution(solver.at(raked.share, coef), information, correction=coef - root.coef)


def _influence(solution: RakedSolution, rows: Rows) -> Array:
    """J_cohort^-1 U of the sampled ``rows``, as (n_terms, m)."""
    return solve(solution.information, solution.state.scores(rows).T)


def _has_settled(solution: RakedSolution, raked: Raked, rows: Rows) -> bool:
    """Whether allowing for the pilot's error has hardly moved any of the solver's orthonormal coefficients."""
    covariance = raked.spread(_influence(solution, rows)).covariance
    standard_errors = np.sqrt(covariance.diagonal())
    return bool(np.all(np.abs(solution.correction) <= _SETTLED * standard_errors))


def table_folds(sample: TwoPhaseSample, rows: Rows) -> Folds:
    """Folds that the data set, since a table has no seed. Ties among sampled units are broken by their measurements."""
    outcome = sample.y if rows.time is None else rows.time
    measurements = with_number(sample.covariates, "outcome", outcome)
    return folds_without_seed(sample, distance_from_centre(measurements))


def cohort_information(sampled: Array, gap: Array) -> Array:
    """J + gap: the ``sampled`` information J, less the chance error that phase 1 shows in it.

    All three are (n_terms, n_terms). In no direction may the result differ from J by more than a set factor. The
    factors are 1 + the eigenvalues of the gap, on the axes where J is the identity.
    """
    whitening = inverse_root(sampled)
    relative_changes, whitened_directions = np.linalg.eigh(whitening @ gap @ whitening.T)
    factors = np.clip(1 + relative_changes, 1 / _MOST_INFORMATION_FACTOR, _MOST_INFORMATION_FACTOR)
    directions = np.linalg.solve(whitening, whitened_directions)
    return np.asarray((directions * factors) @ directions.T)


def leverage_bias(roots: Array, residuals: Array, share: Array, q: Array, information: Array) -> Array:
    """-J^-1 sum (1 - q) s^2 c c' r, the bias (n_terms,) from each sampled unit's being in both J and the score.

    c are the ``roots`` (m, n_terms) of the ``information`` J, and r the ``residuals`` (n_terms, m) of the influence
    around g. s is each unit's ``share`` of the weight and q its chance of being sampled, both (m,). The bias grows with
    the number of terms for each sampled unit.
    """
    root_times_residual = np.einsum("it,ti->i", roots, residuals)
    return -solve(information, ((1 - q) * share**2 * root_times_residual) @ roots)
