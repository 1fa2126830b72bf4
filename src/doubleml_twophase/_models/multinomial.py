"""Multinomial logistic regression: the chances of three or more arms, from one model."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy.linalg import helmert

from .._common import Array
from .newton import newton, share_within

_MOST_STEPS = 30
_DAMPING = 1e-11
# A Newton step that would move a log odds farther than this is cut back, which keeps a separated fit finite.
_LONGEST_STEP = 3.0


@dataclass(frozen=True)
class Multinomial:
    """``coef`` has a row for each of J - 1 orthonormal contrasts of the arms, so no arm is a reference.

    ``drift`` is, by column, the size of the last step of a fit that did not converge.
    """

    coef: Array
    hessian: Array
    drift: Array | None = None

    @property
    def contrasts(self) -> Array:
        return np.asarray(helmert(len(self.coef) + 1).T)

    def index(self, design: Array) -> Array:
        return np.asarray(self.contrasts @ self.coef @ design.T)

    def predict(self, design: Array) -> Array:
        """Arms x rows."""
        return chances_of(self.index(design))

    def jacobian(self, design: Array) -> Array:
        """Arms x rows x coefficients."""
        chances = self.predict(design)
        slopes = chances[:, :, None] * (self.contrasts[:, None] - chances.T @ self.contrasts)
        return np.asarray(slopes[..., None] * design[:, None]).reshape(len(chances), len(design), -1)

    def residuals(self, design: Array, a: Array) -> Array:
        """Rows x contrasts."""
        return np.asarray(self.contrasts[a.astype(np.intp)] - self.predict(design).T @ self.contrasts)

    def scores(self, design: Array, a: Array) -> Array:
        """Each row's estimating function, before its weight."""
        return np.asarray(self.residuals(design, a)[:, :, None] * design[:, None]).reshape(len(design), -1)

    def curvatures(self, design: Array) -> Array:
        """Rows x contrasts x contrasts."""
        chances, contrasts = self.predict(design), self.contrasts
        mean = chances.T @ contrasts
        second = np.tensordot(chances.T, contrasts[:, :, None] * contrasts[:, None], 1)
        return np.asarray(second - mean[:, :, None] * mean[:, None])


def chances_of(index: Array) -> Array:
    """From log chances up to a constant (... x arms x rows). None is exactly zero, so each can be inverted."""
    odds = np.exp(np.maximum(index - index.max(axis=-2, keepdims=True), -30))
    return np.asarray(odds / odds.sum(axis=-2, keepdims=True))


@dataclass(frozen=True)
class _Likelihood:
    """The penalised log likelihood at a model's coefficients. Its gradient and steps have those in one row."""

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
        """sum_i w_i C_i (x) x_i x_i' plus the penalty, with C_i the covariance of row i's contrasts."""
        n_contrasts, n_terms = self.model.coef.shape
        curvatures = self.model.curvatures(self.design)
        hessian = np.diag(np.tile(self.penalty + _DAMPING * self.weights.sum(), n_contrasts))
        blocks = hessian.reshape(n_contrasts, n_terms, n_contrasts, n_terms)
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
    tolerance: float = 1e-5,
) -> Multinomial:
    """``penalty`` has an entry for each column, which all arms share. ``start`` is a ``coef``."""
    coef = np.zeros((n_arms - 1, design.shape[1])) if start is None else start
    at_start = _Likelihood(design, a, weights, penalty, Multinomial(coef, hessian=np.empty(0)))
    result = newton(at_start, tolerance, _MOST_STEPS)
    if result.has_converged:
        return result.solution.model
    return replace(result.solution.model, drift=np.abs(result.last_step.reshape(coef.shape)).max(axis=0))


def shared_penalty(penalties: Array) -> Array:
    """From each arm's penalties against the rest (arms x columns), by averaging the prior variances."""
    return np.asarray(1 / np.mean(1 / np.maximum(penalties, 1e-300), axis=0))
