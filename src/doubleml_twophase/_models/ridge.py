"""A weighted ridge regression, linear or logistic, and what leaving out a group of rows does to it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.special import logit

from .._common import Array, without_caches
from .glm import information, inverse_link, inverse_root, step_length, variance_function

_MOST_STEPS = 20


def _overall_log_odds(y: Array, weights: Array) -> float:
    return float(logit(np.clip(np.average(y, weights=weights), 0.5 / len(y), 1 - 0.5 / len(y))))


@dataclass(frozen=True)
class Ridge:
    """``precision`` is the weight that each row has in the likelihood, and ``root`` is R with R'R = H^-1.

    ``errors`` are the residuals, were each row left out. The design (terms x rows) is large, so it is passed in.
    """

    y: Array
    weights: Array
    binary: bool
    index: Array
    precision: Array
    penalty: Array
    coef: Array
    root: Array
    errors: Array

    __getstate__ = without_caches

    @classmethod
    def start(cls, y: Array, weights: Array, binary: bool) -> "Ridge":
        """Before any term. A continuous ``y`` has the mean 0 and the variance 1."""
        index = np.full(len(y), _overall_log_odds(y, weights) if binary else 0.0)
        none, errors = np.empty(0), y - inverse_link(index, binary)
        return cls(y, weights, binary, index, weights, none, none, np.empty((0, 0)), errors).calibrated()

    @cached_property
    def _means(self) -> Array:
        return inverse_link(self.index, self.binary)

    @property
    def residuals(self) -> Array:
        return np.asarray(self.y - self._means)

    @property
    def slopes(self) -> Array:
        """Of the mean, with respect to the index."""
        return np.asarray(np.maximum(variance_function(self._means, self.binary), 1e-6))

    @property
    def variances(self) -> Array:
        """Of the coefficients, given the data."""
        return np.asarray(np.einsum("ij,ij->j", self.root, self.root))

    @property
    def shortfall(self) -> Array:
        """What shrinkage would take off coefficients with the fitted pattern and the size that the prior expects."""
        kept = np.maximum(1 - self.variances * self.penalty, 1e-4)
        return np.asarray(self.root.T @ (self.root @ (self.penalty * self.coef / np.sqrt(kept))))

    def whitened(self, design: Array) -> Array:
        return np.asarray(dtrmm(1.0, self.root, design.T, side=1, lower=1, trans_a=1).T)

    def doubts(self, design: Array) -> Array:
        """The variance of each row's index, given the data."""
        whitened = self.whitened(design)
        return np.asarray(np.einsum("ij,ij->j", whitened, whitened))

    def moderated(self, index: Array, design: Array) -> Array:
        """Doubtful log odds drawn toward the overall ones by MacKay's (1992) factor, as a posterior mean would be."""
        overall = _overall_log_odds(self.y, self.weights)
        return np.asarray(overall + (index - overall) / np.sqrt(1 + np.pi / 8 * self.doubts(design)))

    def calibrated(self) -> "Ridge":
        """With the weights on the scale at which the score's variance is the information.

        That one factor stands for the noise's variance and for what unequal weights cost.
        """
        weights = self.weights
        noise = weights**2 @ np.maximum(self.errors**2, 1e-7)
        # A yes/no answer that looks certain is still one answer.
        most = 1 / np.quantile(weights, 0.1) if self.binary else np.inf
        return replace(self, precision=weights * min(weights @ self.slopes / noise, most))

    def solved(self, design: Array, added_score: Array | float = 0.0) -> "Ridge":
        """With the same penalties, and a constant added to the score. ``errors`` stay as they are."""
        return self._newton(design, self.penalty, _MOST_STEPS, added_score)[0]

    def fitted(self, design: Array, penalty: Array, steps: int = _MOST_STEPS) -> "Ridge":
        """Newton's steps from the present index, which another design may have given."""
        fit, curvature = self._newton(design, penalty, steps)
        reach = self.precision * fit.doubts(design)
        left_out = fit.index - reach * fit.residuals / np.maximum(1 - reach * curvature / self.precision, 0.01)
        return replace(fit, errors=self.y - inverse_link(left_out, self.binary))

    def _newton(
        self, design: Array, penalty: Array, steps: int, added_score: Array | float = 0.0
    ) -> "tuple[Ridge, Array]":
        """The fit, and each row's weight in its last Hessian."""
        fit = self
        for step in range(steps if self.binary else 1):
            curvature = self.precision * fit.slopes
            hessian = information(design.T, curvature, penalty)
            root = inverse_root(hessian + np.diag(1e-12 * hessian.diagonal()))
            target = design @ (curvature * fit.index + self.precision * fit.residuals) + added_score
            coef = root.T @ (root @ target)
            if self.binary:
                start = fit.coef if step else root.T @ (root @ (design @ (curvature * fit.index)))
                index, move = start @ design, coef - start
                # Adding to the score moves the centre of the penalty.
                off_centre = start - added_score / penalty
                length = step_length(index, move @ design, self.y, self.precision, off_centre, move, penalty)
                coef = start + move * length
            before, fit = fit.index, replace(fit, index=coef @ design, penalty=penalty, coef=coef, root=root)
            if np.average((fit.index - before) ** 2, weights=curvature) < 1e-4:
                break
        return fit, curvature

    def shifts(self, design: Array, groups: Array) -> Array:
        """How much each group of rows adds to the coefficients (groups x terms), to one Newton step.

        For a group with the rows X, that is H^-1 X' (I - W X H^-1 X')^-1 times their weighted residuals.
        """
        sizes, spread = np.bincount(groups), np.sqrt(self.precision * self.slopes)
        whitened, scores = self.whitened(design).T, self.precision * self.residuals / spread
        whitened *= spread[:, None]
        order, first = np.argsort(groups, kind="stable"), np.cumsum(sizes) - sizes
        shifts = np.zeros((len(sizes), len(design)))
        for size in np.unique(sizes[sizes > 0]):
            rows = order[first[sizes == size, None] + np.arange(size)]
            x, score = whitened[rows], scores[rows, None]
            across = x.swapaxes(1, 2)
            # Of two equal forms, the one with the smaller matrix. A group that alone decides a term keeps a finite say.
            if size == 1:
                found = across * (score / (1 + 1e-6 - x @ across))
            elif size <= len(design):
                found = across @ np.linalg.solve((1 + 1e-6) * np.eye(size) - x @ across, score)
            else:
                found = np.linalg.solve((1 + 1e-6) * np.eye(len(design)) - across @ x, across @ score)
            shifts[sizes == size] = found[..., 0]
        return np.asarray(dtrmm(1.0, self.root, shifts.T, lower=1, trans_a=1, overwrite_b=1).T)
