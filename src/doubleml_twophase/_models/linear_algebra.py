"""Design matrices, and the symmetric systems that their regressions solve."""

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dtrtri

from .._common import Array


def solve(hessian: Array, right: Array) -> Array:
    _, solution, failed = dposv(hessian, right)
    return np.asarray(np.linalg.lstsq(hessian, right)[0] if failed else solution)


def inverse_root(hessian: Array) -> Array:
    """A lower triangle R with R'R = H^-1."""
    factor, failed = dpotrf(hessian, lower=True)
    if not failed:
        return np.asarray(dtrtri(factor, lower=True, overwrite_c=True)[0])
    values, vectors = np.linalg.eigh(hessian)
    root = (vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1]))).T
    return np.flip(np.linalg.qr(root[:, ::-1], mode="r"))


def standardize(matrix: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """Centre and scale of each column. A constant column gets an infinite scale, so it becomes zero."""
    share = np.full(len(matrix), 1 / len(matrix)) if weights is None else weights / weights.sum()
    centre = share @ matrix
    scale = np.sqrt(share @ (matrix - centre) ** 2)
    return centre, np.where(scale > 1e-12 * np.abs(centre), scale, np.inf)


def with_intercept(*blocks: Array) -> Array:
    return np.column_stack([np.ones(len(blocks[0])), *blocks])


def information(design: Array, curvature: Array, penalty: Array | float = 0.0) -> Array:
    rooted = design * np.sqrt(curvature)[:, None]
    hessian: Array = rooted.T @ rooted
    hessian.ravel()[:: len(hessian) + 1] += penalty
    return hessian
