"""Groups, rules and features that the treatment has moved, such as take-up or a band of the outcome.

Selecting units by such a column compares unlike arms. So does selecting by a confounder that was not adjusted for.
"""

import numpy as np

from .._common import TINY, Array, group_sums
from .._intake.basis import Basis
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._warnings import TwoPhaseWarning, warn

_FEWEST_IN_A_BAND = 3  # Of fewer units, one value may hold the highest or the lowest outcomes by chance.
# A column biases the result only if it goes with both residuals. Chance gives both in under one column in a million.
_SURE_Z = 4.0
_PROBABLE_Z = 3.0
_ROUNDING = 1e-9  # What is left of a column is only rounding error if it is a smaller share of its size.


def warn_of_late_columns(fit: Fit, *bases: Basis) -> None:
    """Warn of a column that was made from the outcome, or goes with the treatment's and the outcome's residuals."""
    of_treatment, of_outcome = fit.residuals()
    for basis in bases:
        follow_outcome = np.array([_follows_outcome(column, fit.sample.y) for column in basis.sampled])
        if follow_outcome.any():
            warn(
                f"{basis.listed(follow_outcome)} rises or falls exactly with the outcome. If it was made from the "
                "outcome, these results mean nothing: make it from what is known before treatment.",
                TwoPhaseWarning,
                safe=True,
            )
        else:
            _warn_if_tied_to_residuals(fit, basis, of_treatment, of_outcome)


def _warn_if_tied_to_residuals(fit: Fit, basis: Basis, of_treatment: Array, of_outcome: Array) -> None:
    """The treatment's and the outcome's residuals are (n_residuals, m)."""
    sample = fit.sample
    centred = _centred(basis.sampled, fit)
    goes_with_treatment = np.abs(association(centred, of_treatment, sample)).max(axis=1) > _SURE_Z
    goes_with_outcome = np.abs(association(centred, of_outcome, sample)).max(axis=1) > _PROBABLE_Z
    are_tied = goes_with_treatment & goes_with_outcome
    if are_tied.any():
        warn(
            f"{basis.listed(are_tied)} goes with both the {sample.role} and the outcome, beyond what the fitted models "
            "explain, so these results are biased. If it was measured after treatment, as take-up is, do not use it. "
            "Otherwise add it to the covariates or, if it is among them, use a more flexible learner.",
            TwoPhaseWarning,
            safe=True,
        )


def _follows_outcome(column: Array, y: Array) -> bool:
    """Whether the column is a monotone function of the outcome, as a cut into high and low is. Both are (m,)."""
    order = np.argsort(y)
    steps = np.diff(column[order])
    is_function = not steps[np.diff(y[order]) == 0].any()
    is_monotone = steps.min() >= 0 or steps.max() <= 0
    n_apart = np.sum(column != np.median(column))
    return bool(is_function and is_monotone and n_apart >= _FEWEST_IN_A_BAND)


def _centred(columns: Array, fit: Fit) -> Array:
    """The columns (n_columns, m) less their means, within any fixed effects. One without variation there is zero."""
    centred = columns - np.average(columns, axis=1, weights=fit.sample.weight)[:, None]
    centred = fit.scores[0].units.unexplained(centred)
    varies = np.abs(centred).max(axis=1) > _ROUNDING * np.abs(columns).max(axis=1)
    return np.asarray(centred * varies[:, None])


def association(centred: Array, residuals: Array, sample: TwoPhaseSample) -> Array:
    """z = sum u / sqrt(sum u^2), with u = W x r for each unit or, with clusters, its total in each.

    The ``centred`` x is (n_columns, m), ``residuals`` r is (n_residuals, m), and z is (n_columns, n_residuals).
    With G clusters |z| is at most sqrt(G), so nothing stands out with 16 or fewer, and little with under 30.
    """
    clusters = sample.design.clusters
    z_scores = []
    for residual in residuals:
        terms = sample.weight * centred * residual
        if clusters is not None:
            terms = group_sums(terms, clusters[sample.rows], clusters.max() + 1)
        z_scores.append(terms.sum(axis=1) / np.maximum(np.linalg.norm(terms, axis=1), TINY))
    return np.transpose(z_scores)
