"""Design matrices, and the symmetric systems that their regressions solve."""

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dtrtri

from .._common import Array

_LEAST_EIGENVALUE = 1e-12  # As a share of the largest. Smaller ones are raised to it, so that the inverse is finite.
ROUNDING = 1e-12  # A column whose spread is a smaller share of its size is constant.


def solve(hessian: Array, right: Array) -> Array:
    """H^-1 right, by Cholesky's method, or by least squares if H is not positive definite.

    The symmetric H is (n_terms, n_terms), and ``right`` is (n_terms,) or (n_terms, n_columns).
    """
    _, solution, failed = dposv(hessian, right)
    if failed:
        solution = np.linalg.lstsq(hessian, right)[0]
    return np.asarray(solution)


def inverse_root(hessian: Array) -> Array:
    """A lower triangle R with R'R = H^-1: the inverse of H's Cholesky factor. Both are (n_terms, n_terms)."""
    factor, failed = dpotrf(hessian, lower=True)
    if not failed:
        return np.asarray(dtrtri(factor, lower=True, overwrite_c=True)[0])
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    eigenvalues = np.maximum(eigenvalues, _LEAST_EIGENVALUE * eigenvalues[-1])
    root = (eigenvectors / np.sqrt(eigenvalues)).T
    # QR makes a root triangular. Reversing the columns before, and both axes after, makes the triangle a lower one.
    return np.flip(np.linalg.qr(root[:, ::-1], mode="r"))


def standardize(matrix: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """The weighted mean and SD of each column of ``matrix`` (n_rows, n_columns).

    A constant column gets an infinite SD, so that it becomes zero when it is standardised.
    """
    share = np.full(len(matrix), 1 / len(matrix)) if weights is None else weights / weights.sum()
    centre = share @ matrix
    scale = np.sqrt(share @ (matrix - centre) ** 2)
    return centre, infinite_if_constant(scale, centre)


def infinite_if_constant(scale: Array, centre: Array) -> Array:
    """The columns' SDs, with infinity wherever one is no more than the rounding error of the column's mean."""
    return np.where(scale > ROUNDING * np.abs(centre), scale, np.inf)


def with_intercept(*blocks: Array) -> Array:
    """A column of ones, then the blocks side by side. Each is (n_rows,) or (n_rows, n_columns)."""
    return np.column_stack([np.ones(len(blocks[0])), *blocks])


def information(design: Array, curvature: Array, penalty: Array | float = 0.0) -> Array:
    """X' diag(curvature) X + diag(penalty), for a design X (n_rows, n_terms) and curvatures (n_rows,) of at least 0."""
    weighted = design * np.sqrt(curvature)[:, None]
    hessian: Array = weighted.T @ weighted
    hessian[np.diag_indices(len(hessian))] += penalty
    return hessian
