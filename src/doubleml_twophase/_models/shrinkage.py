"""The ridge of the working models, whose penalties are set by marginal likelihood."""

import numpy as np

from .._common import TINY, Array
from .glm import GLM, inverse_link, step_length, variance_function
from .linear_algebra import information, inverse_root

_MOST_ROUNDS = 15  # Each takes one Newton step, and then updates the penalties.
_FIRST_PENALTY = 10.0  # Where the search starts.
_FREE_LOGIT_PENALTY = 1e-2  # Of block 0 in a logit. It keeps an intercept finite where all answers are the same.
_PENALTY_RANGE = (1e-6, 1e8)  # A learnt penalty is held within this, so that it is neither zero nor infinite.
_DAMPING = 1e-10  # Times the total weight, on the Hessian's diagonal, so that it can be inverted.
_LEAST_FREEDOM = 1e-9  # Keeps a coefficient's degrees of freedom positive despite rounding.
# A slight prior, which keeps a block from being shut off for good by noise: see `mackay_penalties`.
_PRIOR_FREEDOM = 0.1
_PRIOR_SQUARED_LENGTH = 1e-4
# The information matrix is the costly part, so it is kept until the linear predictor has moved this far.
_STALE_CHANGE = 0.15
# A step this small, in squared standard errors of the coefficients, ends the search.
_SETTLED = 0.02


def effective_freedom(penalty: Array, root: Array) -> Array:
    """1 - P_k (H^-1)_kk: the degrees of freedom that each coefficient takes, as (n_terms,).

    ``penalty`` is P (n_terms,), and ``root`` is R (n_terms, n_terms), with R'R = H^-1.
    """
    variance = np.einsum("ij,ij->j", root, root)
    return np.asarray(np.maximum(1 - penalty * variance, _LEAST_FREEDOM))


def residual_variance(residuals: Array, weights: Array, freedom: Array) -> float:
    """sum w e^2 / (sum w - the fit's degrees of freedom), with a divisor of at least 1. e and w are (n_rows,)."""
    sum_of_squares = float(weights @ residuals**2)
    residual_freedom = max(weights.sum() - freedom.sum(), 1.0)
    return float(max(sum_of_squares / residual_freedom, TINY))


def mackay_penalties(coef: Array, freedom: Array, dispersion: float, blocks: Array) -> Array:
    """MacKay's update of each block's penalty: its degrees of freedom over |coef|^2 / dispersion.

    The slight prior adds a constant to each of the two. The arrays are (n_terms,), and the result is (n_blocks,).
    """
    block_freedom = np.bincount(blocks, freedom) + _PRIOR_FREEDOM
    squared_length = np.bincount(blocks, coef**2) / dispersion + _PRIOR_SQUARED_LENGTH
    return np.asarray(np.clip(block_freedom / squared_length, *_PENALTY_RANGE))


def fit_shrunk(design: Array, y: Array, weights: Array, binary: bool, blocks: Array) -> GLM:
    """A ridge regression that learns one penalty for each block of columns. Block 0 is all but unpenalised.

    ``design`` is (n_rows, n_terms), ``y`` and ``weights`` are (n_rows,), and ``blocks`` (n_terms,) numbers the blocks.
    """
    is_free = blocks == 0
    free_penalty = _FREE_LOGIT_PENALTY if binary else 0.0
    penalty = np.where(is_free, free_penalty, _FIRST_PENALTY)
    coef = np.zeros(len(blocks))
    index = design @ coef
    weight_share = weights / weights.sum()
    index_of_information = None
    for round_ in range(_MOST_ROUNDS):
        mean = inverse_link(index, binary)
        if index_of_information is None or (binary and _has_moved(index, index_of_information, weight_share)):
            unpenalised_information = information(design, weights * variance_function(mean, binary))
            index_of_information = index
        hessian = unpenalised_information + np.diag(penalty + _DAMPING * weights.sum())
        root = inverse_root(hessian)
        gradient = (weights * (y - mean)) @ design - penalty * coef
        step = root.T @ (root @ gradient)
        change = design @ step
        length = step_length(index, change, y, weights, coef, step, penalty) if binary else 1.0
        coef = coef + length * step
        index = index + length * change

        freedom = effective_freedom(penalty, root)
        dispersion = 1.0 if binary else residual_variance(y - index, weights, freedom)
        has_settled = round_ > 0 and weights @ change**2 < _SETTLED * dispersion
        if has_settled or round_ == _MOST_ROUNDS - 1:
            break  # Before the update, so that the penalties are those of the coefficients.
        by_block = mackay_penalties(coef, freedom, dispersion, blocks)
        penalty = np.where(is_free, penalty, by_block[blocks])
    return GLM(coef, hessian, binary, penalty)


def _has_moved(index: Array, earlier_index: Array, weight_share: Array) -> bool:
    """Whether the linear predictor's root mean square change exceeds `_STALE_CHANGE`. All are (n_rows,)."""
    return bool(weight_share @ (index - earlier_index) ** 2 > _STALE_CHANGE**2)
