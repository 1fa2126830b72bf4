"""Anderson and Rubin's (1949) confidence set for a ratio, which holds however weak the instruments are."""

from itertools import pairwise

import numpy as np
from scipy.linalg import eigvals

from .._common import TINY, Array
from .._warnings import TwoPhaseWarning, warn

WEAK_F = (
    10  # Staiger and Stock's (1997) rule: with a lower first-stage F, the usual interval can be far from its level.
)

Intervals = list[tuple[float, float]]


def anderson_rubin_set(means: Array, covariance: Array, critical_value: float) -> Intervals:
    """Each theta with g' V^-1 g <= ``critical_value``, for g = a - theta b and its covariance V, as intervals.

    ``means`` (2, k) has k instruments' effects a on the outcome above their effects b on the treatment. Their
    ``covariance`` is (2 k, 2 k). The test accepts where M = critical_value V - g g' is positive semidefinite, and M is
    quadratic in theta. So the intervals end where its determinant is zero.
    """
    stacked = means.ravel()
    # In units of the size of each mean, so that the result does not depend on those of the data.
    size = np.sqrt(covariance.diagonal() + stacked**2 + TINY).reshape(means.shape)
    unit_of_theta = np.mean(size[0] / size[1])
    scale = np.concatenate([size[0], size[0] / unit_of_theta])
    form = (critical_value * covariance - np.outer(stacked, stacked)) / np.outer(scale, scale)

    k = means.shape[1]
    coefficients = form[:k, :k], -(form[:k, k:] + form[k:, :k]), form[k:, k:]
    ends = [-np.inf, *_singular_points(*coefficients), np.inf]
    intervals = [
        (float(lower * unit_of_theta), float(upper * unit_of_theta))
        for lower, upper in pairwise(ends)
        if _is_semidefinite_at(_point_between(lower, upper), *coefficients)
    ]
    if not intervals:
        warn(
            "The robust set is empty: no one effect agrees with all the instruments. One may move the outcome by "
            "another way, or the effect differs between the units that each moves. Try them one at a time.",
            TwoPhaseWarning,
            safe=True,
        )
    return intervals


def _singular_points(constant: Array, linear: Array, square: Array) -> Array:
    """The real x with det(constant + linear x + square x^2) = 0, in order. The matrices are (k, k).

    They are the generalised eigenvalues of the companion pencil.
    """
    identity = np.eye(len(constant))
    zeros = np.zeros_like(identity)
    roots = eigvals(np.block([[zeros, identity], [-constant, -linear]]), np.block([[identity, zeros], [zeros, square]]))
    return np.unique(roots[np.isfinite(roots) & (roots.imag == 0)].real)


def _point_between(lower: float, upper: float) -> float:
    """A finite point strictly between two ends, which may be infinite."""
    return float(np.tan((np.arctan(lower) + np.arctan(upper)) / 2))


def _is_semidefinite_at(x: float, constant: Array, linear: Array, square: Array) -> bool:
    return bool(np.linalg.eigvalsh(constant + linear * x + square * x**2).min() >= 0)
