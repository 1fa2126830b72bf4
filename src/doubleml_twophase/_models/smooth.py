"""A penalised GLM that grows curves and pairwise interactions where the data ask for them."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from scipy.special import chdtrc

from .._common import Array
from .glm import (
    GLM,
    fit_glm,
    fit_shrunk,
    information_weights,
    inverse_link,
    quadratic_forms,
    solve,
    standardize,
    variance_function,
)

_KNOTS = np.linspace(0, 1, 11)[1:-1]
_CURVE_COLUMNS = 4
_CURVE_P_VALUE = 0.03
_MOST_CURVES_PER_ROUND = 10
_MOST_PAIRED_COLUMNS = 40
_MOST_PAIRS_PER_ROUND = 4
_FALSE_PAIRS_PER_ROUND = 0.1
_ROUNDS = 3
_WILD = 5.0


class _Term(Protocol):
    def __call__(self, x: Array, a: Array | None) -> Array: ...


@dataclass(frozen=True)
class _Curve:
    """The smoothest nonlinear functions of one column: leading principal components of its hinges."""

    column: int
    knots: Array
    top: float
    rotation: Array
    by_arm: bool = False

    @classmethod
    def of(cls, x: Array, column: int) -> "_Curve":
        bottom, top, *knots = np.quantile(x[:, column], [0.005, 0.995, *_KNOTS])
        raw = cls(column, np.unique([bottom, *knots]), top, np.empty(0))
        basis = raw._basis(x)
        gram = basis.T @ basis / len(x)
        linear_part = np.linalg.solve(gram[:2, :2], gram[:2, 2:])
        variances, directions = np.linalg.eigh(gram[2:, 2:] - gram[2:, :2] @ linear_part)
        leading = np.flatnonzero(variances > 1e-9)[::-1][:_CURVE_COLUMNS]
        directions = directions[:, leading] / np.sqrt(max(variances.sum(), 1e-9))
        return replace(raw, rotation=np.vstack([-linear_part @ directions, directions]))

    def _basis(self, x: Array) -> Array:
        values = x[:, self.column]
        hinges = np.maximum(np.minimum(values, self.top)[:, None] - self.knots, 0)
        return np.column_stack([np.ones(len(x)), values, hinges])

    def __call__(self, x: Array, a: Array | None) -> Array:
        curve: Array = self._basis(x) @ self.rotation
        return curve * a[:, None] if self.by_arm and a is not None else curve


_CONSTANT, _TREATMENT = -1, -2


@dataclass(frozen=True)
class _Factor:
    """A column, or a centred step in it."""

    column: int
    cut: float | None = None
    share_above: float = 0.5

    def __call__(self, x: Array, a: Array | None) -> Array:
        if self.column < 0:
            return 2 * a if self.column == _TREATMENT and a is not None else np.ones(len(x))
        if self.cut is None:
            return np.asarray(np.clip(x[:, self.column], -3, 3))
        return np.asarray(2 * ((x[:, self.column] > self.cut) - self.share_above))


@dataclass(frozen=True)
class _Pair:
    first: _Factor
    second: _Factor

    def __call__(self, x: Array, a: Array | None) -> Array:
        return np.asarray((self.first(x, a) * self.second(x, a))[:, None])


@dataclass
class SmoothModel:
    """Both stages of the fit: ``linear`` is a ridge GLM, and ``smooth`` adds the selected terms to it.

    Given a treatment, one model covers both arms, with the differences between them shrunk toward zero.
    Missing values are replaced by the mean and flagged by an indicator.
    """

    binary: bool
    terms: list[_Term] = field(default_factory=list)

    def fit(self, matrix: Array, y: Array, weights: Array, a: Array | None = None) -> "SmoothModel":
        weights = _fitting_weights(weights, a)
        x, a = self._learn_scales(matrix, y, weights, a)
        y = (y - self.y_centre) / self.y_scale
        design = self._design(x, a)
        n_free = 1 if a is None else 2
        blocks = np.repeat([0, 1, 2], [n_free, x.shape[1], (n_free - 1) * x.shape[1]])
        self.linear = self.smooth = fit_shrunk(design, y, weights, self.binary, blocks)

        continuous = np.flatnonzero(self._n_values > 2)
        curves = [curve for j in continuous if (curve := _Curve.of(x, int(j))).rotation.size]
        importance = np.abs(self.linear.coef[n_free : n_free + x.shape[1]])
        for _ in range(_ROUNDS):
            mean = self.smooth.predict(design)
            residual = weights * (y - mean)
            null_variance = weights**2 * variance_function(mean, self.binary)
            if not self.binary:
                null_variance *= np.average((y - mean) ** 2, weights=weights)
            # The larger of the model's and the empirical variance guards against rare events and outliers.
            variances = np.array([null_variance, residual**2]) + 1e-300
            new_curves = _significant_curves(curves, x, a, residual, variances)
            for curve in new_curves:
                importance[curve.column] = np.inf
                curves = [other for other in curves if other is not curve]
                if a is not None and not curve.by_arm:
                    curves.append(replace(curve, by_arm=True))
            pairs = _significant_pairs(self._factors(x, a, importance), x, a, residual, variances)
            new_terms: list[_Term] = [*new_curves, *(pair for pair in pairs if not self._has(pair))]
            if not new_terms:
                break
            for term in new_terms:
                columns = term(x, a)
                design = np.column_stack([design, columns])
                blocks = np.append(blocks, np.full(columns.shape[1], blocks.max() + 1))
            self.terms += new_terms
            self.smooth = fit_shrunk(design, y, weights, self.binary, blocks, start=self.smooth)
        return self

    def undersmooth(self, share: float, matrix: Array, y: Array, weights: Array, a: Array | None = None) -> None:
        """Fit both stages again with this share of the penalties that predict best."""
        design, weights = self._design(self.scaled(matrix), self._centred(a)), _fitting_weights(weights, a)
        y = (y - self.y_centre) / self.y_scale

        def refit(fit: GLM) -> GLM:
            return fit_glm(
                design[:, : len(fit.coef)], y, weights, self.binary, penalty=share * fit.penalty, start=fit.coef
            )

        self.linear = refit(self.linear)
        self.smooth = refit(self.smooth) if self.terms else self.linear

    def indexes(self, matrix: Array, a: Array | None = None) -> Array:
        """Linear predictors of the two stages (2 x rows), on the outcome's scale if it is continuous."""
        design = self._design(self.scaled(matrix), self._centred(a))
        stages = [design[:, : len(fit.coef)] @ fit.coef for fit in (self.linear, self.smooth)]
        return np.asarray(self.y_centre + self.y_scale * np.array(stages))

    def predict(self, matrix: Array, a: Array | None = None) -> Array:
        return inverse_link(self.indexes(matrix, a)[1], self.binary)

    def leave_one_out(self, matrix: Array, y: Array, weights: Array, a: Array | None = None) -> Array:
        """For the training rows, predictions as if each were left out, by one Newton step."""
        design, weights = self._design(self.scaled(matrix), self._centred(a)), _fitting_weights(weights, a)
        mean = self.smooth.predict(design)
        reach = weights * quadratic_forms(design, self.smooth.hessian)
        leverage = np.minimum(reach * variance_function(mean, self.binary), 0.99)
        index = design @ self.smooth.coef - reach * ((y - self.y_centre) / self.y_scale - mean) / (1 - leverage)
        return inverse_link(self.y_centre + self.y_scale * index, self.binary)

    def gradient(self, matrix: Array, a: Array, slopes: Array) -> Array:
        """The derivative of ``slopes @ predictions`` with respect to the coefficients."""
        design = self._design(self.scaled(matrix), self._centred(a))
        return np.asarray(
            self.y_scale * (slopes * variance_function(self.smooth.predict(design), self.binary)) @ design
        )

    def influence(self, gradient: Array, matrix: Array, y: Array, weights: Array, a: Array) -> Array:
        """For each training row, how much it moves a quantity with this gradient."""
        design = self._design(self.scaled(matrix), self._centred(a))
        residual = _fitting_weights(weights, a) * ((y - self.y_centre) / self.y_scale - self.smooth.predict(design))
        return np.asarray((design @ solve(self.smooth.hessian, gradient.T)).T * residual)

    def scaled(self, matrix: Array) -> Array:
        x = (self._filled(matrix)[:, self._varying] - self._centre) / self._scale
        # One wild value, such as a typing error, must not be extrapolated to a probability of 0 or 1.
        return np.asarray(np.clip(x, -_WILD, _WILD) if self.binary else x)

    def _filled(self, matrix: Array) -> Array:
        missing = np.isnan(matrix)
        if not (len(self._flagged) or missing.any()):
            return matrix
        return np.column_stack([np.where(missing, self._fill, matrix), missing[:, self._flagged]])

    def _centred(self, a: Array | None) -> Array | None:
        return None if a is None else a - self._treated_share

    def _learn_scales(self, matrix: Array, y: Array, weights: Array, a: Array | None) -> tuple[Array, Array | None]:
        missing = np.isnan(matrix)
        self._flagged = np.flatnonzero(missing.any(axis=0))
        self._fill = np.where(missing, 0, matrix).sum(axis=0) / np.maximum((~missing).sum(axis=0), 1)
        filled = self._filled(matrix)
        centre, scale = standardize(filled, weights)
        low, high = filled.min(axis=0), filled.max(axis=0)
        two_valued = ((filled == low) | (filled == high)).all(axis=0)
        self._varying = np.flatnonzero((high > low) & np.isfinite(scale))
        self._n_values = np.where(two_valued, 2, 3)[self._varying]
        # An indicator is scaled by its range, so that a rare category is not let off the penalty.
        self._centre = centre[self._varying]
        self._scale = np.where(two_valued, (high - low) / 2, scale)[self._varying]
        self._treated_share = 0.0 if a is None else float(np.average(a, weights=weights))
        self.y_centre, self.y_scale = 0.0, 1.0
        if not self.binary:
            self.y_centre = float(np.average(y, weights=weights))
            self.y_scale = float(np.sqrt(np.average((y - self.y_centre) ** 2, weights=weights))) or 1.0
        return self.scaled(matrix), self._centred(a)

    def _design(self, x: Array, a: Array | None) -> Array:
        linear = [x] if a is None else [a, x, x * a[:, None]]
        return np.column_stack([np.ones(len(x)), *linear, *(term(x, a) for term in self.terms)])

    def _factors(self, x: Array, a: Array | None, importance: Array) -> list[_Factor]:
        factors = [_Factor(_CONSTANT)] + ([] if a is None else [_Factor(_TREATMENT)])
        for j in np.sort(np.argsort(-importance, kind="stable")[:_MOST_PAIRED_COLUMNS]):
            factors.append(_Factor(int(j)))
            if self._n_values[j] > 2:
                ordered = np.sort(x[:, j])
                for above in np.unique(np.searchsorted(ordered, ordered[np.arange(1, 4) * len(x) // 4], "right")):
                    if above < len(x):
                        cut = (ordered[above - 1] + ordered[above]) / 2
                        factors.append(_Factor(int(j), cut, 1 - above / len(x)))
        return factors

    def _has(self, pair: _Pair) -> bool:
        return any(isinstance(term, _Pair) and term == pair for term in self.terms)

    linear: GLM = field(init=False, repr=False)
    smooth: GLM = field(init=False, repr=False)


def _fitting_weights(weights: Array, a: Array | None) -> Array:
    """Each arm counts as much as its own effective size, which is valid since the model conditions on the arm."""
    scaled = information_weights(weights)
    for arm in [] if a is None else np.unique(a):
        scaled[a == arm] = information_weights(weights[a == arm])
    return scaled


def _squared_scores(scores: Array, variances: Array) -> Array:
    return np.asarray(scores**2 / np.maximum(variances.max(axis=0), 1e-300))


def _significant_curves(
    curves: list[_Curve], x: Array, a: Array | None, residual: Array, variances: Array
) -> list[_Curve]:
    p_values = []
    for curve in curves:
        columns = curve(x, a)
        chi_square = np.cumsum(_squared_scores(residual @ columns, variances @ columns**2))
        p_values.append(chdtrc(np.arange(1, len(chi_square) + 1), chi_square).min())
    return [curves[j] for j in np.argsort(p_values)[:_MOST_CURVES_PER_ROUND] if p_values[j] < _CURVE_P_VALUE]


def _significant_pairs(
    factors: list[_Factor], x: Array, a: Array | None, residual: Array, variances: Array
) -> list[_Pair]:
    """Products of two factors whose score test survives a Bonferroni correction; one per pair of columns."""
    values = np.array([factor(x, a) for factor in factors])
    squares = values**2
    chi_square = _squared_scores(
        (values * residual) @ values.T, np.array([(squares * v) @ squares.T for v in variances])
    )
    column = np.array([factor.column for factor in factors])
    is_step = np.array([factor.cut is not None for factor in factors])
    eligible = np.triu(column[:, None] != column) & ((column >= 0)[:, None] | is_step)
    chi_square = np.where(eligible, chi_square, 0)
    pairs = []
    for _ in range(_MOST_PAIRS_PER_ROUND):
        i, j = np.unravel_index(chi_square.argmax(), chi_square.shape)
        if chdtrc(1, chi_square[i, j]) * max(eligible.sum(), 10) > _FALSE_PAIRS_PER_ROUND:
            break
        pairs.append(_Pair(factors[i], factors[j]))
        chi_square[np.ix_(column == column[i], column == column[j])] = 0
    return pairs
