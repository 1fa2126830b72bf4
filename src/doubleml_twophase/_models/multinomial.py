"""Multinomial logistic regression: the chances of three or more arms, from one model."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import helmert

from .._common import Array
from .expansion import width_of
from .glm import information_weights, solve
from .smooth import SmoothModel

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

    def leave_one_out(self, design: Array, a: Array, weights: Array) -> Array:
        """The training rows' chances as if each were left out, by one Newton step."""
        count, width = self.coef.shape
        inverse = solve(self.hessian, np.eye(count * width)).reshape(count, width, count, width)
        pull = weights[:, None, None] * np.einsum("ikls,is->ikl", np.tensordot(design, inverse, (1, 1)), design)
        moved = np.linalg.solve(
            np.eye(count) - pull @ self.curvatures(design), pull @ self.residuals(design, a)[..., None]
        )
        return chances_of(self.index(design) - self.contrasts @ moved[..., 0].T)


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


class JointSmooth:
    """Both stages of the arms' smooth models, fitted again as one on all the terms that any of them chose."""

    def __init__(self, models: Sequence[SmoothModel], matrix: Array, a: Array, weights: Array) -> None:
        terms = list(dict.fromkeys(term for model in models for term in model.terms))
        self._union = copy(models[0])
        self._union.terms = terms
        design, n_linear = self._union.design_of(matrix), len(models[0].linear.coef)
        ends = n_linear + np.cumsum([0, *map(width_of, terms)])
        penalties, coefs = np.full((len(models), ends[-1]), np.inf), np.zeros((len(models), ends[-1]))
        for k, model in enumerate(models):
            own = [np.arange(ends[j], ends[j + 1]) for j in map(terms.index, model.terms)]
            columns = np.concatenate([np.arange(n_linear), *own])
            penalties[k, columns], coefs[k, columns] = model.smooth.penalty, model.smooth.coef
        # An arm's coefficients against the rest are about J / (J - 1) times its own.
        start = helmert(len(models)) @ coefs * (1 - 1 / len(models))
        fit = partial(fit_multinomial, a=a, n_arms=len(models), weights=information_weights(weights), tolerance=0.05)
        self.linear = self.smooth = fit(design, penalty=shared_penalty(penalties), start=start)
        if terms:
            penalty = shared_penalty(np.array([model.linear.penalty for model in models]))
            self.linear = fit(design[:, :n_linear], penalty=penalty, start=self.smooth.coef[:, :n_linear])

    def indexes(self, matrix: Array, a: None = None) -> Array:
        """Stages x arms x rows."""
        design = self._union.design_of(matrix)
        return np.array([fit.index(design[:, : fit.coef.shape[1]]) for fit in (self.linear, self.smooth)])

    def leave_one_out(self, matrix: Array, values: Array, weights: Array, *_: None) -> Array:
        return self.smooth.leave_one_out(self._union.design_of(matrix), values, information_weights(weights))

    def jacobian(self, matrix: Array, a: None = None) -> Array:
        return self.smooth.jacobian(self._union.design_of(matrix))

    def scores(self, matrix: Array, values: Array, weights: Array, a: None = None) -> tuple[Array, None]:
        scale = information_weights(weights) / weights
        return np.asarray(self.smooth.scores(self._union.design_of(matrix), values) * scale[:, None]), None
