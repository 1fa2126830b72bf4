"""Multinomial logistic regression: the chances of three or more arms, from one model."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import helmert

from .._common import Array
from .glm import solve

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
    count, width = n_arms - 1, design.shape[1]
    model = Multinomial(np.zeros((count, width)) if start is None else start, np.empty(0))
    for _ in range(_MOST_STEPS):
        curvatures, hessian = model.curvatures(design), np.diag(np.tile(penalty + _DAMPING * weights.sum(), count))
        blocks = hessian.reshape(count, width, count, width)
        for k, j in combinations_with_replacement(range(count), 2):
            blocks[k, :, j] += (design.T * (weights * curvatures[:, k, j])) @ design
            blocks[j, :, k] = blocks[k, :, j].T
        gradient = (model.residuals(design, a).T * weights) @ design - penalty * model.coef
        step = solve(hessian, gradient.ravel()).reshape(count, width)
        size = np.abs(step @ design.T).max()
        model = Multinomial(model.coef + step * min(_LONGEST_STEP / max(size, 1e-300), 1), hessian)
        if size < tolerance:
            return model
    return replace(model, drift=np.abs(step).max(axis=0))


def shared_penalty(penalties: Array) -> Array:
    """From each arm's penalties against the rest (arms x columns), by averaging the prior variances."""
    return np.asarray(1 / np.mean(1 / np.maximum(penalties, 1e-300), axis=0))
