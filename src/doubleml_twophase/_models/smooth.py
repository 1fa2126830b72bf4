"""A penalised GLM that grows curves and pairwise interactions where the data ask for them."""

from dataclasses import dataclass, field

import numpy as np

from .._common import Array
from .expansion import Candidates, Term, leading_columns
from .glm import GLM, fit_glm, information_weights, inverse_link, solve, variance_function
from .shrinkage import fit_shrunk

_ROUNDS = 3
_MOST_ROUNDS = 12
_WILD = 5.0
_MOST_COLUMNS_BY_ARM = 100
_BEYOND_DOUBT = 1e-3
_FREE, _MAIN, _BY_ARM = 0, 1, 2
_CROWDS = (_MAIN, _BY_ARM)


@dataclass
class SmoothModel:
    """Both stages of the fit: ``linear`` is a ridge GLM, and ``smooth`` adds the selected terms to it.

    Given each unit's arm ``a``, one model covers them all, with the differences between them shrunk toward zero.
    ``sure_terms`` are the terms that are beyond doubt.
    """

    binary: bool
    is_outcome: bool = False
    terms: list[Term] = field(default_factory=list)
    sure_terms: list[Term] = field(default_factory=list)

    def fit(
        self, matrix: Array, y: Array, weights: Array, a: Array | None = None, candidates: Candidates | None = None
    ) -> "SmoothModel":
        """``candidates``, made from the same rows, saves time and lets several models exchange their terms."""
        candidates = candidates or Candidates(matrix, weights)
        weights, self._scaling = fitting_weights(weights, a), candidates.scaling
        x = self._bounded(candidates.x)
        y, a = self._learn_scales(x, y, weights, a)
        design = self._design(x, a)
        blocks = np.repeat([_FREE, _MAIN, _BY_ARM], [self._main.start, x.shape[1], design.shape[1] - self._main.stop])
        fit = fit_shrunk(design, y, weights, self.binary, blocks, crowds=_CROWDS)
        self.linear = fit.glm
        self.importance = np.abs(self.linear.coef[self._main][: self._scaling.n_main])
        for round_ in range(_MOST_ROUNDS):
            if round_ >= _ROUNDS and not self.is_curved_outcome:
                break
            if not (new_terms := self._new_terms(candidates, y, fit.glm.predict(design), weights, a)):
                break
            columns = [term(x, a) for term in new_terms]
            design = np.column_stack([design, *columns])
            new_blocks = max(fit.blocks.max(), _BY_ARM) + 1 + np.arange(len(columns))
            blocks = np.append(fit.blocks, np.repeat(new_blocks, [part.shape[1] for part in columns]))
            self.terms += new_terms
            fit = fit_shrunk(design, y, weights, self.binary, blocks, start=fit.glm, crowds=_CROWDS)
        self.smooth = fit.glm
        return self

    @property
    def is_curved_outcome(self) -> bool:
        """A continuous outcome that is surely not linear is searched for longer, and never extrapolated.

        What its terms explain is no longer noise, so each round lets the tests find more.
        """
        return self.is_outcome and not self.binary and bool(self.sure_terms)

    def _new_terms(self, candidates: Candidates, y: Array, mean: Array, weights: Array, a: Array | None) -> list[Term]:
        residual = weights * (y - mean)
        null_variance = weights**2 * variance_function(mean, self.binary)
        if not self.binary:
            null_variance *= np.average((y - mean) ** 2, weights=weights)
        # The larger of the model's and the empirical variance guards against rare events and outliers.
        variances = np.array([null_variance, residual**2])
        curves = candidates.significant_curves(self.terms, a, residual, variances)
        self.importance[[curve.column for curve in curves]] = np.inf
        pairs = candidates.significant_pairs(self.importance, a, residual, variances)
        found: list[tuple[Term, float]] = [
            *curves.items(),
            *(item for item in pairs.items() if item[0] not in self.terms),
        ]
        self.sure_terms += [term for term, p_value in found if p_value < _BEYOND_DOUBT]
        return [term for term, _ in found]

    def undersmooth(self, share: float, matrix: Array, y: Array, weights: Array, a: Array | None = None) -> None:
        """Fit both stages again with this share of the penalties that predict best."""
        design, y, weights = self.design_of(matrix, a), (y - self.y_centre) / self.y_scale, fitting_weights(weights, a)

        def refit(fit: GLM) -> GLM:
            own, penalty = design[:, : len(fit.coef)], share * fit.penalty
            return fit_glm(own, y, weights, self.binary, penalty=penalty, start=fit.coef, tolerance=1e-2)

        self.linear = refit(self.linear)
        self.smooth = refit(self.smooth) if self.terms else self.linear

    def indexes(self, matrix: Array, a: Array | None = None) -> Array:
        """Linear predictors of the two stages (2 x rows), on the outcome's scale if it is continuous."""
        design = self.design_of(matrix, a)
        stages = [design[:, : len(fit.coef)] @ fit.coef for fit in (self.linear, self.smooth)]
        indexes = self.y_centre + self.y_scale * np.array(stages)
        return np.asarray(np.clip(indexes, *self._y_range) if self.is_curved_outcome else indexes)

    def predict(self, matrix: Array, a: Array | None = None) -> Array:
        return inverse_link(self.indexes(matrix, a)[1], self.binary)

    def leave_one_out(
        self, matrix: Array, y: Array, weights: Array, a: Array | None = None, at: Array | None = None
    ) -> Array:
        """Predictions for the training rows as if each were left out, by one Newton step; optionally in other arms."""
        design, weights = self.design_of(matrix, a), fitting_weights(weights, a)
        mean, pull = self.smooth.predict(design), weights[:, None] * (design @ self._inverse_hessian())
        leverage = np.minimum(np.einsum("ij,ij->i", pull, design) * variance_function(mean, self.binary), 0.99)
        residual = ((y - self.y_centre) / self.y_scale - mean) / (1 - leverage)
        wanted = design if at is None else self.design_of(matrix, at)
        index = wanted @ self.smooth.coef - np.einsum("ij,ij->i", pull, wanted) * residual
        return inverse_link(self.y_centre + self.y_scale * index, self.binary)

    def jacobian(self, matrix: Array, a: Array | None = None) -> Array:
        return np.asarray(self.y_scale * self.smooth.jacobian(self.design_of(matrix, a)))

    def scores(self, matrix: Array, y: Array, weights: Array, a: Array | None) -> tuple[Array, Array]:
        """The training rows' estimating functions for each unit of their weight, and their `jacobian`."""
        design = self.design_of(matrix, a)
        residual = (y - self.y_centre) / self.y_scale - self.smooth.predict(design)
        scores = design * (residual * fitting_weights(weights, a) / weights)[:, None]
        return scores, self.y_scale * self.smooth.jacobian(design)

    def scaled(self, matrix: Array) -> Array:
        return self._bounded(self._scaling(matrix))

    def _bounded(self, x: Array) -> Array:
        # One wild value, such as a typing error, must not be extrapolated to a probability of 0 or 1.
        return np.asarray(np.clip(x, -_WILD, _WILD) if self.binary else x)

    def _inverse_hessian(self) -> Array:
        return solve(self.smooth.hessian, np.eye(len(self.smooth.coef)))

    def _centred(self, a: Array | None) -> Array | None:
        """The arms' indicators (rows x arms) less their means. Of two arms, one says all."""
        if a is None:
            return None
        centred = (a[:, None] == np.arange(len(self._arm_shares))) - self._arm_shares
        return np.asarray(centred[:, 1:] if centred.shape[1] == 2 else centred)

    def _learn_scales(self, x: Array, y: Array, weights: Array, a: Array | None) -> tuple[Array, Array | None]:
        self._arm_shares = np.ones(1) if a is None else np.bincount(a.astype(np.intp), weights, 2) / weights.sum()
        a = self._centred(a)
        centre = float(np.average(y, weights=weights))
        self.y_centre, self.y_scale = 0.0, 1.0
        if not self.binary:
            self.y_centre, self._y_range = centre, (y.min(), y.max())
            self.y_scale = float(np.sqrt(np.average((y - centre) ** 2, weights=weights))) or 1.0
        n_free = len(self._arm_shares)
        self._main = slice(n_free, n_free + x.shape[1])
        self._by_arm = leading_columns(
            np.abs((weights * (y - centre)) @ x), 0 if a is None else _MOST_COLUMNS_BY_ARM // a.shape[1]
        )
        return (y - self.y_centre) / self.y_scale, a

    def design_of(self, matrix: Array, a: Array | None = None) -> Array:
        return self._design(self.scaled(matrix), self._centred(a))

    def _design(self, x: Array, a: Array | None) -> Array:
        linear = (
            [x]
            if a is None
            else [a[:, 1 - len(self._arm_shares) :], x, *(x[:, self._by_arm] * arm[:, None] for arm in a.T)]
        )
        return np.column_stack([np.ones(len(x)), *linear, *(term(x, a) for term in self.terms)])

    linear: GLM = field(init=False, repr=False)
    smooth: GLM = field(init=False, repr=False)


def fitting_weights(weights: Array, a: Array | None) -> Array:
    """Each arm counts as much as its own effective size, which is valid since the model conditions on the arm."""
    scaled = information_weights(weights)
    for arm in [] if a is None else np.unique(a):
        scaled[a == arm] = information_weights(weights[a == arm])
    return scaled
