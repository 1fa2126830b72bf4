"""Weighted logistic and linear regression by Newton's method.

Ours rather than a library's because the sandwich needs the Hessian, the jackknife needs warm starts, the
penalties differ by block, and a rank-deficient or separated design must still give finite predictions.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit

from .._common import Array, effective_size
from .linear_algebra import information, solve
from .newton import newton, share_within

_MOST_STEPS = 30  # A logit that has a solution needs under ten. One that is still moving then is separated.
_MOST_FIRTH_STEPS = 100  # Firth's steps have only an approximate Hessian, so they converge more slowly.
_TOLERANCE = 1e-5  # Of the log odds. The step that falls below it leaves an error of about its square.
_SAFE_STEP = 2  # Up to this change of the log odds, the quadratic approximation holds well enough.
_LEAST_STEP_SHARE = 1e-6  # Halving a step stops here.
# Added to the Hessian but not the gradient: unidentified directions stay put, and the solution is unchanged.
_DAMPING = 1e-11
_LARGEST_INDEX = 30.0  # Of the log odds, so that no probability is exactly 0 or 1.
_CROWDED = 4  # Where p^2 / m reaches this, with p terms and m effective units, a ridge penalty is kept in full.


@dataclass(frozen=True)
class GLM:
    """A fitted logistic or linear regression. Its methods take a design (n_rows, n_terms)."""

    coef: Array  # (n_terms,)
    hessian: Array  # (n_terms, n_terms) of the penalised loss
    binary: bool
    penalty: Array  # (n_terms,)
    drift: Array | None = None  # (n_terms,) the last step of a fit that did not converge. It points along a separation.

    def predict(self, design: Array) -> Array:
        """The means, as (n_rows,)."""
        return inverse_link(design @ self.coef, self.binary)

    def scores(self, design: Array, y: Array) -> Array:
        """x (y - mean): each row's estimating function before its weight, as (n_rows, n_terms)."""
        return np.asarray(design * (y - self.predict(design))[:, None])

    def jacobian(self, design: Array) -> Array:
        """d mean / d coef = x V(mean), as (n_rows, n_terms)."""
        return np.asarray(design * variance_function(self.predict(design), self.binary)[:, None])


def inverse_link(index: Array, binary: bool) -> Array:
    """The mean at a linear predictor of any shape: expit(index) for a logit, and otherwise the index itself."""
    if not binary:
        return index
    return np.asarray(expit(np.clip(index, -_LARGEST_INDEX, _LARGEST_INDEX)))


def variance_function(mean: Array, binary: bool) -> Array:
    """V(mean), which is also d mean / d index: mean (1 - mean) for a logit, and otherwise 1."""
    return mean * (1 - mean) if binary else np.ones_like(mean)


def _penalised_loss(index: Array, y: Array, weights: Array, coef: Array, penalty: Array) -> float:
    """Minus a logit's weighted log likelihood, plus sum penalty coef^2 / 2."""
    return float(weights @ (np.logaddexp(0, index) - y * index) + penalty @ coef**2 / 2)


def step_length(
    index: Array, change: Array, y: Array, weights: Array, coef: Array, step: Array, penalty: Array
) -> float:
    """The share of a logistic Newton step to take: a long one is halved until it improves the fit.

    The whole ``step`` of the coefficients would move the ``index`` by ``change``. The first four arguments are
    (n_rows,), and the last three (n_terms,).
    """
    length = 1.0
    if np.abs(change).max() <= _SAFE_STEP:
        return length
    before = _penalised_loss(index, y, weights, coef, penalty)
    while length > _LEAST_STEP_SHARE:
        after = _penalised_loss(index + length * change, y, weights, coef + length * step, penalty)
        if not after > before:
            break
        length /= 2
    return length


@dataclass(frozen=True)
class _Logit:
    """A penalised logistic regression at ``coef``, as an `Iterate` of Newton's method.

    With the chances p, its gradient is X' w (y - p) - penalty * coef, and its information X' w p (1 - p) X + penalty.
    """

    design: Array  # (n_rows, n_terms) X
    y: Array  # (n_rows,)
    weights: Array  # (n_rows,) w
    penalty: Array  # (n_terms,)
    coef: Array  # (n_terms,)
    index: Array  # (n_rows,) X coef

    @cached_property
    def mean(self) -> Array:
        return inverse_link(self.index, binary=True)

    @property
    def curvature(self) -> Array:
        return np.asarray(self.weights * self.mean * (1 - self.mean))

    @cached_property
    def hessian(self) -> Array:
        return information(self.design, self.curvature, damped(self.penalty, self.weights))

    @property
    def information(self) -> Array:
        return self.hessian

    @property
    def residuals(self) -> Array:
        return np.asarray(self.weights * (self.y - self.mean))

    @property
    def gradient(self) -> Array:
        return np.asarray(self.residuals @ self.design - self.penalty * self.coef)

    def size_of(self, step: Array) -> float:
        return float(np.abs(self.design @ step).max())

    def _step_share(self, step: Array, change: Array, size: float) -> float:
        return step_length(self.index, change, self.y, self.weights, self.coef, step, self.penalty)

    def moved(self, step: Array, size: float) -> Self:
        change = self.design @ step
        length = self._step_share(step, change, size)
        return replace(self, coef=self.coef + length * step, index=self.index + length * change)


class _FirthLogit(_Logit):
    """Firth's (1993) correction adds h (1/2 - mean) to each row's residual, with h its leverage."""

    @cached_property
    def leverage(self) -> Array:
        """h = w p (1 - p) x' H^-1 x, as (n_rows,)."""
        inverse = solve(self.hessian, np.eye(len(self.coef)))
        return np.asarray(self.curvature * np.einsum("ij,ij->i", self.design @ inverse, self.design))

    @property
    def residuals(self) -> Array:
        return np.asarray(super().residuals + self.leverage * (0.5 - self.mean))

    @property
    def information(self) -> Array:
        """X' (w + h) p (1 - p) X + penalty: minus the gradient's derivative, with the leverages held fixed."""
        curvature = self.curvature + self.leverage * self.mean * (1 - self.mean)
        return information(self.design, curvature, damped(self.penalty, self.weights))

    def _step_share(self, step: Array, change: Array, size: float) -> float:
        """A long step is cut back, and not halved, since the plain likelihood is not what these steps improve."""
        return share_within(size, _SAFE_STEP)


def damped(penalty: Array, weights: Array) -> Array:
    """What to add to a Hessian's diagonal: the penalties, and `_DAMPING` times the total weight."""
    return np.asarray(penalty + _DAMPING * weights.sum())


def _least_squares(design: Array, y: Array, weights: Array, penalty: Array, coef: Array) -> GLM:
    """Solve (X' w X + penalty) coef = X' w y, by Newton's steps from ``coef``."""
    hessian = information(design, weights, damped(penalty, weights))
    for _ in range(2):  # The second pass removes what the damping left.
        gradient = (weights * (y - design @ coef)) @ design - penalty * coef
        coef = coef + solve(hessian, gradient)
    return GLM(coef, hessian, binary=False, penalty=penalty)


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
    """Solve sum_i w_i x_i (y_i - mean_i) = penalty * coef, for a design (n_rows, n_terms) of unit scale.

    ``y`` and ``weights`` are (n_rows,). ``penalty`` and the coefficients to ``start`` from are (n_terms,).
    """
    penalty = np.zeros(design.shape[1]) if penalty is None else penalty
    coef = np.zeros(design.shape[1]) if start is None else start
    if not binary:
        return _least_squares(design, y, weights, penalty, coef)
    logit = _FirthLogit if firth else _Logit
    most_steps = _MOST_FIRTH_STEPS if firth else _MOST_STEPS
    at_start = logit(design, y, weights, penalty, coef, design @ coef)
    result = newton(at_start, _TOLERANCE, most_steps)
    # Firth's estimate is finite even under separation.
    drift = None if result.has_converged or firth else result.last_step
    return GLM(result.solution.coef, result.previous.hessian, binary, penalty, drift)


def information_weights(weights: Array) -> Array:
    """Weights that sum to Kish's effective size, so that a likelihood counts as much as the data deserve."""
    return np.asarray(weights * (effective_size(weights) / weights.sum()))


def penalty_share(n_columns: int, weights: Array, is_propensity: bool) -> float:
    """How much to keep of the penalties that predict best: min(p^2 / (_CROWDED m), 1), or its root for a propensity.

    p is the number of columns, and m the effective size. The penalties that predict best shrink both nuisances alike,
    and the product of the two errors is a bias. Easing them is safe as p^2 / m goes to zero. It is done more slowly for
    the propensity score, which is inverted.
    """
    crowding = min(n_columns**2 / (_CROWDED * effective_size(weights)), 1.0)
    return float(np.sqrt(crowding)) if is_propensity else crowding
