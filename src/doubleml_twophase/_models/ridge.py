"""A weighted ridge regression, linear or logistic, and what leaving out a group of rows does to it.

A design is (n_terms, n_rows). H is the penalised Hessian X W X' + P, with W the rows' curvatures and P the penalties.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.special import logit

from .._common import Array, without_caches
from .glm import inverse_link, step_length, variance_function
from .linear_algebra import information, inverse_root

MOST_STEPS = 20  # Of Newton's method, which usually needs three.
SETTLED_CHANGE = 1e-4  # The mean squared change of the log odds at which it stops.
LEAST_SLOPE = 1e-6  # A row whose answer looks certain keeps some curvature, so that it can be divided by.
LEAST_SQUARED_ERROR = 1e-7  # A response that is fitted exactly keeps some noise, so that its precision is finite.
LEAST_KEPT = 1e-4  # Of the share 1 - (H^-1 P)_kk. A term that the prior all but shuts off keeps a finite shortfall.
MOST_LEVERAGE = 0.99  # A row that alone decides a term keeps a finite error.
LIGHT_ROW = 0.1  # The row at this quantile of the weights counts as one yes/no answer at most. The least is noisy.
_JITTER = 1e-12  # Of the Hessian's diagonal, for terms that repeat each other.
_GROUP_JITTER = 1e-6  # A group that alone decides a term keeps a finite say.


def overall_log_odds(y: Array, weights: Array) -> float:
    """The logit of the weighted mean of ``y`` (n_rows,), with half an event at least, and half a non-event."""
    half = 0.5 / len(y)
    return float(logit(np.clip(np.average(y, weights=weights), half, 1 - half)))


def group_shifts(whitened: Array, residuals: Array) -> Array:
    """Z'(I - Z Z')^-1 e for groups of one size, from Z (n_groups, size, n_terms) and e (n_groups, size, 1).

    That equals (I - Z'Z)^-1 Z'e, so the form with the smaller matrix is taken. The result is (n_groups, n_terms).
    """
    _, size, n_terms = whitened.shape
    transposed = whitened.swapaxes(1, 2)
    diagonal = 1 + _GROUP_JITTER
    if size == 1:
        shifts = transposed * (residuals / (diagonal - whitened @ transposed))
    elif size <= n_terms:
        shifts = transposed @ np.linalg.solve(diagonal * np.eye(size) - whitened @ transposed, residuals)
    else:
        shifts = np.linalg.solve(diagonal * np.eye(n_terms) - transposed @ whitened, transposed @ residuals)
    return np.asarray(shifts[..., 0])


@dataclass(frozen=True)
class Ridge:
    """A fit without its design, which is large and so is passed in."""

    y: Array  # (n_rows,)
    weights: Array  # (n_rows,) as they were given
    binary: bool
    index: Array  # (n_rows,) the linear predictor
    precision: Array  # (n_rows,) the weights as the likelihood takes them: see `calibrated`
    penalty: Array  # (n_terms,)
    coef: Array  # (n_terms,)
    root: Array  # (n_terms, n_terms) the lower triangle R with R'R = H^-1
    errors: Array  # (n_rows,) the residuals, were each row left out, or each cluster that `fitted` was told of
    design_effects: Array | float = 1.0  # (n_terms,) how many times the likelihood counts the evidence for each term

    __getstate__ = without_caches

    @classmethod
    def start(cls, y: Array, weights: Array, binary: bool) -> "Ridge":
        """The fit before any term. A continuous ``y`` must have the mean 0 and the variance 1."""
        index = np.full(len(y), overall_log_odds(y, weights) if binary else 0.0)
        errors = y - inverse_link(index, binary)
        uncalibrated = cls(
            y,
            weights,
            binary,
            index,
            precision=weights,
            penalty=np.empty(0),
            coef=np.empty(0),
            root=np.empty((0, 0)),
            errors=errors,
        )
        return uncalibrated.calibrated()

    @cached_property
    def _means(self) -> Array:
        return inverse_link(self.index, self.binary)

    @property
    def residuals(self) -> Array:
        return np.asarray(self.y - self._means)

    @property
    def slopes(self) -> Array:
        """d mean / d index, as (n_rows,)."""
        return np.asarray(np.maximum(variance_function(self._means, self.binary), LEAST_SLOPE))

    @property
    def scores(self) -> Array:
        """The derivative of each row's log likelihood with respect to its index."""
        return np.asarray(self.precision * self.residuals)

    @property
    def curvature(self) -> Array:
        """Minus the second derivative of each row's log likelihood with respect to its index."""
        return np.asarray(self.precision * self.slopes)

    @property
    def precision_per_weight(self) -> float:
        """The one factor that `calibrated` put on the weights."""
        return float(self.precision.sum() / self.weights.sum())

    @property
    def variances(self) -> Array:
        """The coefficients' posterior variances (n_terms,): the diagonal of H^-1."""
        return np.asarray(np.einsum("ij,ij->j", self.root, self.root))

    def solve(self, right: Array) -> Array:
        """H^-1 times a vector or a matrix."""
        return np.asarray(self.root.T @ (self.root @ right))

    def shortfall(self, coef: Array) -> Array:
        """H^-1 P b: what shrinkage would take off true coefficients b. ``coef`` is a vector, or has one in each column.

        b has the pattern of ``coef`` and the size that the prior expects: each entry over sqrt(1 - (H^-1 P)_kk).
        That is because a fitted coefficient's mean square is its prior variance times this share.
        """
        kept = np.maximum(1 - self.variances * self.penalty, LEAST_KEPT)
        return self.solve((coef.T * (self.penalty / np.sqrt(kept))).T)

    def whitened(self, design: Array) -> Array:
        """R X, as (n_terms, n_rows). The triangular product takes half the operations of a full one."""
        return np.asarray(dtrmm(1.0, self.root, design.T, side=1, lower=1, trans_a=1).T)

    def index_variance(self, design: Array) -> Array:
        """x' H^-1 x: the variance of each row's index, given the data."""
        whitened = self.whitened(design)
        return np.asarray(np.einsum("ij,ij->j", whitened, whitened))

    def moderated(self, index: Array, design: Array) -> Array:
        """Doubtful log odds (n_rows,) drawn toward the overall ones, as a posterior mean of the chance would be.

        Their distance is multiplied by MacKay's (1992) factor (1 + pi v / 8)^(-1/2), with v the index's variance.
        """
        overall = overall_log_odds(self.y, self.weights)
        if np.any(self.design_effects != 1):
            design = design * np.sqrt(self.design_effects)[:, None]
        return np.asarray(overall + (index - overall) / np.sqrt(1 + np.pi / 8 * self.index_variance(design)))

    def calibrated(self) -> "Ridge":
        """With the weights on the scale at which the score's variance is the information.

        They are multiplied by sum w slope / sum w^2 error^2. That one factor stands for the noise's variance and for
        what unequal weights cost.
        """
        score_variance = self.weights**2 @ np.maximum(self.errors**2, LEAST_SQUARED_ERROR)
        scale = self.weights @ self.slopes / score_variance
        if self.binary:
            # A yes/no answer that looks certain is still one answer.
            scale = min(scale, 1 / np.quantile(self.weights, LIGHT_ROW))
        return replace(self, precision=self.weights * scale)

    def solved(self, design: Array, added_score: Array | float = 0.0) -> "Ridge":
        """The fit with the same penalties, and a constant (n_terms,) added to the score. ``errors`` are not renewed."""
        fit, _ = self._newton(design, self.penalty, MOST_STEPS, added_score)
        return fit

    def fitted(self, design: Array, penalty: Array, steps: int = MOST_STEPS, clusters: Array | None = None) -> "Ridge":
        """The fit and its left-out errors, after Newton's steps from the present index, which may be another design's.

        Leaving out a row takes s x'H^-1 x / (1 - leverage) off its index, with s its score. For clusters see `shifts`.
        """
        fit, curvature = self._newton(design, penalty, steps)
        if clusters is None:
            index_variance = fit.index_variance(design)
            leverage = np.minimum(curvature * index_variance, MOST_LEVERAGE)
            index_shift = fit.scores * index_variance / (1 - leverage)
        else:
            coef_shifts = fit.shifts(design, clusters, curvature)
            index_shift = np.einsum("ij,ji->i", coef_shifts[clusters], design)
        left_out_mean = inverse_link(fit.index - index_shift, self.binary)
        return replace(fit, errors=self.y - left_out_mean)

    def _newton(
        self, design: Array, penalty: Array, steps: int, added_score: Array | float = 0.0
    ) -> "tuple[Ridge, Array]":
        """Iteratively reweighted least squares: coef = H^-1 (X (W index + scores) + added score), until it settles.

        A linear model needs one step. The result is the fit, and the curvatures that its last Hessian was made of.
        """
        fit = replace(self, penalty=penalty)
        most_steps = steps if self.binary else 1
        for step in range(most_steps):
            curvature = fit.curvature
            hessian = information(design.T, curvature, penalty)
            jitter = np.diag(_JITTER * hessian.diagonal())
            fit = replace(fit, root=inverse_root(hessian + jitter))
            coef = fit.solve(design @ (curvature * fit.index + fit.scores) + added_score)
            if self.binary:
                # The first index may be another design's, so the step starts from its nearest in this one.
                start = fit.coef if step > 0 else fit.solve(design @ (curvature * fit.index))
                coef = fit._safe_step(design, start, coef, added_score)
            index = coef @ design
            change = np.average((index - fit.index) ** 2, weights=curvature)
            fit = replace(fit, index=index, coef=coef)
            if change < SETTLED_CHANGE:
                break
        return fit, curvature

    def _safe_step(self, design: Array, start: Array, end: Array, added_score: Array | float) -> Array:
        """The coefficients as far toward ``end`` as improves a logit's fit."""
        step = end - start
        # Adding to the score moves the centre of the penalty.
        off_centre = start - added_score / self.penalty
        length = step_length(start @ design, step @ design, self.y, self.precision, off_centre, step, self.penalty)
        return np.asarray(start + length * step)

    def shifts(self, design: Array, groups: Array, curvature: Array | None = None) -> Array:
        """How much each group of rows adds to the coefficients, to one Newton step, as (n_groups, n_terms).

        For a group with the rows X and the scores s, that is H^-1 X (I - W X' H^-1 X)^-1 s. A fit that has not
        converged needs the ``curvature`` that H was made of.
        """
        root_curvature = np.sqrt(self.curvature if curvature is None else curvature)
        whitened = self.whitened(design).T
        whitened *= root_curvature[:, None]
        residuals = self.scores / root_curvature
        sizes = np.bincount(groups)
        by_group = np.argsort(groups, kind="stable")
        starts = np.cumsum(sizes) - sizes
        shifts = np.zeros((len(sizes), len(design)))
        # The groups of one size are solved together, so that there is no loop over many thousands of groups.
        for size in np.unique(sizes[sizes > 0]):
            has_size = sizes == size
            rows = by_group[starts[has_size, None] + np.arange(size)]  # (n_groups of this size, size)
            shifts[has_size] = group_shifts(whitened[rows], residuals[rows, None])
        # R' turns the whitened shifts into those of the coefficients. It works in place, to save memory.
        return np.asarray(dtrmm(1.0, self.root, shifts.T, lower=1, trans_a=1, overwrite_b=1).T)
