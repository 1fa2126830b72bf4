"""The ridge of the working models, whose penalties are set by marginal likelihood."""

import numpy as np

from .._common import Array
from .glm import GLM, inverse_link, step_length, variance_function
from .linear_algebra import information, inverse_root

_ROUNDS = 15
_PENALTY_RANGE = (1e-6, 1e8)
_DAMPING = 1e-10
# The information matrix is the costly part, so it is kept until the linear predictor has moved this far.
_STALE_CHANGE = 0.15
# A step this small, in squared standard errors of the coefficients, ends the search.
_SETTLED = 0.02


def fit_shrunk(design: Array, y: Array, weights: Array, binary: bool, blocks: Array) -> GLM:
    """One penalty per block of columns. Block 0 is all but unpenalised.

    The update is MacKay's: penalty = effective degrees of freedom / squared length of the block's coefficients.
    """
    coef, penalty = np.zeros(len(blocks)), np.where(blocks == 0, 1e-2 if binary else 0.0, 10.0)
    index, gram_index, share = design @ coef, None, weights / weights.sum()
    for round_ in range(_ROUNDS):
        mean = inverse_link(index, binary)
        if gram_index is None or (binary and share @ (index - gram_index) ** 2 > _STALE_CHANGE**2):
            gram, gram_index = information(design, weights * variance_function(mean, binary)), index
        hessian = gram + np.diag(penalty + _DAMPING * weights.sum())
        root = inverse_root(hessian)
        step = root.T @ (root @ ((weights * (y - mean)) @ design - penalty * coef))
        change = design @ step
        length = step_length(index, change, y, weights, coef, step, penalty) if binary else 1.0
        coef, index = coef + length * step, index + length * change

        variance = np.einsum("ij,ij->j", root, root)
        freedom = np.maximum(1 - penalty * variance, 1e-9)
        dispersion = 1.0
        if not binary:
            dispersion = max(float(weights @ (y - index) ** 2) / max(weights.sum() - freedom.sum(), 1.0), 1e-300)
        if round_ == _ROUNDS - 1 or (round_ and weights @ change**2 < _SETTLED * dispersion):
            break
        # The slight prior keeps a block from being shut off for good by noise.
        size = np.bincount(blocks, coef**2) / dispersion + 1e-4
        updated = np.clip((np.bincount(blocks, freedom) + 0.1) / size, *_PENALTY_RANGE)
        penalty = np.where(blocks == 0, penalty, updated[blocks])
    return GLM(coef, hessian, binary, penalty)
