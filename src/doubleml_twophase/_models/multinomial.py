"""Multinomial logistic regression: the chances of three or more arms, from one model."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy.linalg import helmert

from .._common import TINY, Array
from .glm import damped
from .newton import newton, share_within

_MOST_STEPS = 30  # A fit that is still moving then is taken to be separated.
_TOLERANCE = 1e-5  # A step that moves no row's contrasts by this much ends the fit.
# A Newton step that would move a log odds farther than this is cut back, which keeps a separated fit finite.
_LONGEST_STEP = 3.0
_LEAST_LOG_ODDS = -30  # Of an arm against the likeliest one, so that no chance is exactly zero.


@dataclass(frozen=True)
class Multinomial:
    """The arms' chances are p = softmax(C coef x), where the columns of C are orthonormal contrasts of the arms.

    So no arm is a reference. There are n_contrasts = n_arms - 1 of them, and n_coefficients = n_contrasts * n_terms.
    The methods take a design (n_rows, n_terms), and each row's arm ``a`` (n_rows,).
    """

    coef: Array  # (n_contrasts, n_terms)
    hessian: Array  # (n_coefficients, n_coefficients)
    drift: Array | None = None  # (n_terms,) the size of the last step of a fit that did not converge

    @property
    def contrasts(self) -> Array:
        """C, as (n_arms, n_contrasts). Its row C_k belongs to arm k."""
        return np.asarray(helmert(len(self.coef) + 1).T)

    def index(self, design: Array) -> Array:
        """The log chances up to a constant, as (n_arms, n_rows)."""
        return np.asarray(self.contrasts @ self.coef @ design.T)

    def predict(self, design: Array) -> Array:
        """The chances, as (n_arms, n_rows)."""
        return chances_of(self.index(design))

    def jacobian(self, design: Array) -> Array:
        """d p_k / d coef = p_k (C_k - p'C) x', as (n_arms, n_rows, n_coefficients)."""
        chances = self.predict(design)
        centred_contrasts = self.contrasts[:, None] - chances.T @ self.contrasts
        slopes = chances[:, :, None] * centred_contrasts
        by_term = slopes[..., None] * design[:, None]
        return np.asarray(by_term).reshape(len(chances), len(design), -1)

    def residuals(self, design: Array, a: Array) -> Array:
        """C_a - p'C, as (n_rows, n_contrasts)."""
        return np.asarray(self.contrasts[a.astype(np.intp)] - self.predict(design).T @ self.contrasts)

    def scores(self, design: Array, a: Array) -> Array:
        """(C_a - p'C) x': each row's estimating function before its weight, as (n_rows, n_coefficients)."""
        by_term = self.residuals(design, a)[:, :, None] * design[:, None]
        return np.asarray(by_term).reshape(len(design), -1)

    def curvatures(self, design: Array) -> Array:
        """The covariance of C_a, when the arm a is drawn with the row's chances: (n_rows, n_contrasts, n_contrasts)."""
        chances = self.predict(design)
        contrasts = self.contrasts
        mean = chances.T @ contrasts
        second_moment = np.tensordot(chances.T, contrasts[:, :, None] * contrasts[:, None], 1)
        return np.asarray(second_moment - mean[:, :, None] * mean[:, None])


def chances_of(index: Array) -> Array:
    """The softmax over the arms of ``index`` (..., n_arms, n_rows). No chance is zero, so each can be inverted."""
    log_odds = index - index.max(axis=-2, keepdims=True)
    odds = np.exp(np.maximum(log_odds, _LEAST_LOG_ODDS))
    return np.asarray(odds / odds.sum(axis=-2, keepdims=True))


@dataclass(frozen=True)
class _Likelihood:
    """The penalised log likelihood at a model's coefficients, as an `Iterate` of Newton's method.

    Its gradient and its steps are flat, as (n_coefficients,).
    """

    design: Array  # (n_rows, n_terms)
    a: Array  # (n_rows,)
    weights: Array  # (n_rows,)
    penalty: Array  # (n_terms,)
    model: Multinomial

    @property
    def gradient(self) -> Array:
        scores = (self.model.residuals(self.design, self.a).T * self.weights) @ self.design
        return np.ravel(scores - self.penalty * self.model.coef)

    @cached_property
    def information(self) -> Array:
        """sum_i w_i kron(V_i, x_i x_i') plus the penalty, with V_i the covariance of row i's contrasts."""
        n_contrasts, n_terms = self.model.coef.shape
        curvatures = self.model.curvatures(self.design)
        hessian = np.diag(np.tile(damped(self.penalty, self.weights), n_contrasts))
        blocks = hessian.reshape(n_contrasts, n_terms, n_contrasts, n_terms)  # A view, so this fills the Hessian.
        for k, j in combinations_with_replacement(range(n_contrasts), 2):
            blocks[k, :, j] += (self.design.T * (self.weights * curvatures[:, k, j])) @ self.design
            blocks[j, :, k] = blocks[k, :, j].T
        return hessian

    def size_of(self, step: Array) -> float:
        return float(np.abs(step.reshape(self.model.coef.shape) @ self.design.T).max())

    def moved(self, step: Array, size: float) -> Self:
        coef = self.model.coef + step.reshape(self.model.coef.shape) * share_within(size, _LONGEST_STEP)
        return replace(self, model=Multinomial(coef, self.information))


def fit_multinomial(
    design: Array,
    a: Array,
    n_arms: int,
    weights: Array,
    penalty: Array,
    start: Array | None = None,
    tolerance: float = _TOLERANCE,
) -> Multinomial:
    """Maximise sum_i w_i log p_i(a_i) - sum penalty coef^2 / 2.

    ``design`` is (n_rows, n_terms), and the arms ``a`` and the weights are (n_rows,). All contrasts share the
    ``penalty`` (n_terms,). ``start`` has coefficients (n_contrasts, n_terms) to begin from.
    """
    coef = np.zeros((n_arms - 1, design.shape[1])) if start is None else start
    at_start = _Likelihood(design, a, weights, penalty, Multinomial(coef, hessian=np.empty(0)))
    result = newton(at_start, tolerance, _MOST_STEPS)
    if result.has_converged:
        return result.solution.model
    last_step = result.last_step.reshape(coef.shape)
    return replace(result.solution.model, drift=np.abs(last_step).max(axis=0))


def shared_penalty(penalties: Array) -> Array:
    """One penalty for each term, from those of each arm's model against the rest (n_arms, n_terms).

    It is their harmonic mean, which averages the prior variances.
    """
    prior_variances = 1 / np.maximum(penalties, TINY)
    return np.asarray(1 / np.mean(prior_variances, axis=0))
