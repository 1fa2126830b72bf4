"""Ridge regression whose penalties are set by marginal likelihood, and which lets strong columns out of the crowd."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.special import chdtri

from .._common import Array
from .glm import GLM, gram_matrix, inverse_link, step_length, variance_function

_ROUNDS = 15
_PENALTY_RANGE = (1e-6, 1e8)
_DAMPING = 1e-10
# The information matrix is the costly part, so it is kept until the linear predictor has moved this far.
_STALE_CHANGE = 0.15
# A step this small, in squared standard errors of the coefficients, ends the search.
_SETTLED = 0.02
_FALSE_COLUMNS = 0.1


@dataclass(frozen=True)
class Shrunk:
    glm: GLM
    blocks: Array


def _strong_evidence(n_columns: int) -> float:
    """The chi-square that any of so many useless columns reaches in one sample out of ten."""
    return float(chdtri(1, _FALSE_COLUMNS / max(n_columns, 10)))


def fit_shrunk(
    design: Array,
    y: Array,
    weights: Array,
    binary: bool,
    blocks: Array,
    *,
    start: GLM | None = None,
    crowds: tuple[int, ...] = (),
) -> Shrunk:
    """One penalty per block of columns. Block 0 is all but unpenalised; a ``start`` may cover the first columns only.

    The update is MacKay's: penalty = effective degrees of freedom / squared length of the block's coefficients.
    A column of one of the blocks in ``crowds`` moves to a block of its own once it stands out from the rest. It is
    then hardly shrunk, and the columns that it leaves behind are shrunk as hard as they deserve.
    """
    blocks, bar = blocks.copy(), _strong_evidence(int(np.sum(blocks == 1)))
    coef, penalty = np.zeros(len(blocks)), np.where(blocks == 0, 1e-2 if binary else 0.0, 10.0)
    if start is not None:
        coef[: len(start.coef)], penalty[: len(start.coef)] = start.coef, start.penalty
    index, gram_index, share = design @ coef, None, weights / weights.sum()
    for round_ in range(_ROUNDS):
        mean = inverse_link(index, binary)
        if gram_index is None or (binary and share @ (index - gram_index) ** 2 > _STALE_CHANGE**2):
            gram, gram_index = gram_matrix(design, weights * variance_function(mean, binary)), index
        hessian = gram + np.diag(penalty + _DAMPING * weights.sum())
        root = _inverse_root(hessian)
        step = root.T @ (root @ ((weights * (y - mean)) @ design - penalty * coef))
        change = design @ step
        length = step_length(index, change, y, weights, coef, step, penalty) if binary else 1.0
        coef, index = coef + length * step, index + length * change

        variance = np.einsum("ij,ij->j", root, root)
        freedom = np.maximum(1 - penalty * variance, 1e-9)
        dispersion = 1.0
        if not binary:
            dispersion = max(float(weights @ (y - index) ** 2) / max(weights.sum() - freedom.sum(), 1.0), 1e-300)
        # Each column's chi-square against zero, were it unpenalised and the others as they are.
        evidence = coef**2 / np.maximum(dispersion * variance * freedom, 1e-300)
        in_crowd = (blocks[:, None] == np.array(crowds)).any(axis=1)
        # evidence x (1 - freedom) is the squared estimate over its variance under the block's prior.
        leaving = np.flatnonzero(in_crowd & (evidence * (1 - freedom) > bar))
        if round_ == _ROUNDS - 1 or (round_ and not len(leaving) and weights @ change**2 < _SETTLED * dispersion):
            break
        blocks[leaving] = blocks.max() + 1 + np.arange(len(leaving))
        # The slight prior keeps a block from being shut off for good by noise.
        size = np.bincount(blocks, coef**2) / dispersion + 1e-4
        updated = np.clip((np.bincount(blocks, freedom) + 0.1) / size, *_PENALTY_RANGE)
        penalty = np.where(blocks == 0, penalty, updated[blocks])
    return Shrunk(GLM(coef, hessian, binary, penalty), blocks)


def _inverse_root(hessian: Array) -> Array:
    """R with R'R = H^-1."""
    factor, failed = dpotrf(hessian, lower=True)
    if not failed:
        return np.asarray(dtrtri(factor, lower=True, overwrite_c=True)[0])
    values, vectors = np.linalg.eigh(hessian)
    return np.asarray((vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1]))).T)
