"""Weighted logistic and linear regression by Newton's method.

Ours rather than a library's because the sandwich needs the Hessian, the jackknife needs warm starts, the
penalties differ by block, and a rank-deficient or separated design must still give finite predictions.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dtrtri
from scipy.special import expit

from .._common import Array, effective_size

_MOST_STEPS = 30
_MOST_FIRTH_STEPS = 100
_TOLERANCE = 1e-5
# Added to the Hessian but not the gradient: unidentified directions stay put, and the solution is unchanged.
_DAMPING = 1e-11
_LARGEST_INDEX = 30.0


@dataclass(frozen=True)
class GLM:
    """``drift`` is the last Newton step of a fit that did not converge, which points along a separation."""

    coef: Array
    hessian: Array
    binary: bool
    penalty: Array
    drift: Array | None = None

    def predict(self, design: Array) -> Array:
        return inverse_link(design @ self.coef, self.binary)

    def scores(self, design: Array, y: Array) -> Array:
        """Each row's estimating function, before its weight."""
        return np.asarray(design * (y - self.predict(design))[:, None])

    def jacobian(self, design: Array) -> Array:
        """The derivatives of the predictions with respect to the coefficients."""
        return np.asarray(design * variance_function(self.predict(design), self.binary)[:, None])


def inverse_link(index: Array, binary: bool) -> Array:
    if not binary:
        return index
    return np.asarray(expit(np.minimum(np.maximum(index, -_LARGEST_INDEX), _LARGEST_INDEX)))


def variance_function(mean: Array, binary: bool) -> Array:
    return mean * (1 - mean) if binary else np.ones_like(mean)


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


def _objective(index: Array, y: Array, weights: Array, coef: Array, penalty: Array) -> float:
    return float(weights @ (np.logaddexp(0, index) - y * index) + penalty @ coef**2 / 2)


def step_length(
    index: Array, change: Array, y: Array, weights: Array, coef: Array, step: Array, penalty: Array
) -> float:
    """The share of a logistic Newton step to take: a long one is halved until it improves the fit."""
    length = 1.0
    if np.abs(change).max() > 2:
        before = _objective(index, y, weights, coef, penalty)
        while length > 1e-6 and _objective(index + length * change, y, weights, coef + length * step, penalty) > before:
            length /= 2
    return length


def fit_glm(
    design: Array,
    y: Array,
    weights: Array,
    binary: bool,
    *,
    penalty: Array | None = None,
    firth: bool = False,
    start: Array | None = None,
) -> GLM:
    """Solve sum_i w_i x_i (y_i - mean_i) = penalty * coef, for a design with columns of unit scale."""
    penalty = np.zeros(design.shape[1]) if penalty is None else penalty
    coef = np.zeros(design.shape[1]) if start is None else start
    ridge = penalty + _DAMPING * weights.sum()
    index = design @ coef
    if not binary:
        hessian = information(design, weights, ridge)
        for _ in range(2):  # The second pass removes what the damping left.
            coef = coef + solve(hessian, (weights * (y - design @ coef)) @ design - penalty * coef)
        return GLM(coef, hessian, binary, penalty)
    for _ in range(_MOST_FIRTH_STEPS if firth else _MOST_STEPS):
        mean = inverse_link(index, binary)
        curvature = weights * mean * (1 - mean)
        hessian = information(design, curvature, ridge)
        residual = weights * (y - mean)
        if firth:
            leverage = curvature * np.einsum("ij,ij->i", design @ solve(hessian, np.eye(len(hessian))), design)
            residual += leverage * (0.5 - mean)
            step_matrix = information(design, curvature + leverage * mean * (1 - mean), ridge)
        step = solve(step_matrix if firth else hessian, residual @ design - penalty * coef)
        change = design @ step
        size = np.abs(change).max()
        length = 2 / max(size, 2) if firth else step_length(index, change, y, weights, coef, step, penalty)
        coef, index = coef + length * step, index + length * change
        if size < _TOLERANCE:
            return GLM(coef, hessian, binary, penalty)
    return GLM(coef, hessian, binary, penalty, None if firth else step)


def information_weights(weights: Array) -> Array:
    """Weights that sum to Kish's effective size, so that a likelihood counts as much as the data deserve."""
    return np.asarray(weights * (effective_size(weights) / weights.sum()))


def penalty_share(n_columns: int, weights: Array, is_propensity: bool) -> float:
    """How much to keep of the penalties that predict best.

    Those shrink both nuisances alike, and the product of the two errors is a bias. Easing them is safe as
    p^2 / m goes to zero. It is done more slowly for the propensity score, which is inverted.
    """
    crowding = min(n_columns**2 / (4 * effective_size(weights)), 1.0)
    return float(np.sqrt(crowding)) if is_propensity else crowding
