"""The curves, steps and pairwise products that a smooth model may add, and the score tests that choose them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from .._common import Array, chunks
from .scaling import Scaling

_QUANTILES = np.array([0.005, *np.linspace(0, 1, 11)[1:-1], 0.995])
_CURVE_COLUMNS = 4
_CURVE_P_VALUE = 0.03
_FALSE_CURVES_PER_ROUND = 0.3
_MOST_CURVES_PER_ROUND = 10
_MOST_PAIRED_COLUMNS = 40
_MOST_PAIRS_PER_ROUND = 4
_FALSE_PAIRS_PER_ROUND = 0.1
VALUES_AT_ONCE = 10_000
# Stand-ins for a factor's column. The arms' indicators count down from the second.
_CONSTANT, _TREATMENT = -1, -2


@dataclass(frozen=True, eq=False)
class Curve:
    """The smoothest nonlinear functions of one column: leading principal components of its hinges."""

    column: int
    quantiles: Array
    rotation: Array
    arm: int | None = None

    @property
    def by_arm(self) -> bool:
        return self.arm is not None

    def __call__(self, x: Array, a: Array | None) -> Array:
        curve: Array = (self.rotation @ hinges(x[None, :, self.column], self.quantiles[None])[0]).T
        return curve if self.arm is None or a is None else curve * a[:, [self.arm]]


def hinges(values: Array, quantiles: Array) -> Array:
    """1, x, and a hinge at each quantile but the last, where they level off (columns x functions x rows)."""
    basis = np.empty((len(values), 1 + quantiles.shape[1], values.shape[1]))
    basis[:, 0], basis[:, 1] = 1, values
    knots = np.where(np.diff(quantiles[:, :-1], prepend=-np.inf) > 0, quantiles[:, :-1], np.inf)
    np.subtract(np.minimum(values, quantiles[:, -1:])[:, None], knots[:, :, None], out=basis[:, 2:])
    np.maximum(basis[:, 2:], 0, out=basis[:, 2:])
    return basis


def curve_rotations(basis: Array, count: int) -> Array:
    """From `hinges` to their leading components beyond a line (columns x components x functions); 0 if too few."""
    gram = basis @ basis.swapaxes(1, 2) / basis.shape[2]
    linear_part = np.linalg.solve(gram[:, :2, :2], gram[:, :2, 2:])
    variances, directions = np.linalg.eigh(gram[:, 2:, 2:] - gram[:, 2:, :2] @ linear_part)
    lengths = (variances > 1e-9) / np.sqrt(np.maximum(variances.sum(axis=1, keepdims=True), 1e-9))
    directions = (directions * lengths[:, None])[:, :, : -count - 1 : -1]
    return np.concatenate([-linear_part @ directions, directions], axis=1).swapaxes(1, 2)


@dataclass(frozen=True)
class _Factor:
    """A column, or a centred step in it."""

    column: int
    cut: float | None = None
    share_above: float = 0.5

    def __call__(self, x: Array, a: Array | None) -> Array:
        if self.column < 0:
            return (
                2 * a[:, _TREATMENT - self.column] if self.column <= _TREATMENT and a is not None else np.ones(len(x))
            )
        if self.cut is None:
            return np.asarray(np.minimum(np.maximum(x[:, self.column], -3), 3))
        return np.asarray(2 * ((x[:, self.column] > self.cut) - self.share_above))


@dataclass(frozen=True)
class Pair:
    first: _Factor
    second: _Factor

    @property
    def by_arm(self) -> bool:
        return min(self.first.column, self.second.column) <= _TREATMENT

    def __call__(self, x: Array, a: Array | None) -> Array:
        return np.asarray((self.first(x, a) * self.second(x, a))[:, None])


Term = Curve | Pair


def width_of(term: Term) -> int:
    return len(term.rotation) if isinstance(term, Curve) else 1


class Candidates:
    """The scaled training rows and their possible terms. No target enters, so models of the same rows share them."""

    def __init__(self, matrix: Array, weights: Array) -> None:
        self.scaling = Scaling(matrix, weights)
        self.x = x = self.scaling(matrix)
        continuous = np.flatnonzero(self.scaling.continuous)
        values = np.ascontiguousarray(x[:, continuous].T)
        self._ordered = dict(zip(continuous.tolist(), ordered := np.sort(values), strict=True))
        quantiles = ordered[:, np.round(_QUANTILES * (len(x) - 1)).astype(int)]
        self.curves: list[Curve] = []
        self._curve_values = np.empty((len(continuous), _CURVE_COLUMNS, len(x)))
        for part in chunks(len(continuous), max(VALUES_AT_ONCE // len(x), 1)):
            basis = hinges(values[part], quantiles[part])
            rotations = curve_rotations(basis, _CURVE_COLUMNS)
            self._curve_values[part] = rotations @ basis
            for column, own, rotation in zip(continuous[part].tolist(), quantiles[part], rotations, strict=True):
                self.curves.append(Curve(column, own, rotation[rotation.any(axis=1)]))
        self._factors: dict[int, list[_Factor]] = {}

    def significant_curves(
        self, chosen: list[Term], a: Array | None, residual: Array, variances: Array
    ) -> dict[Curve, float]:
        """New curves with their p-values. A column that has a curve may gain a second, for the arms' difference."""
        counts = np.bincount([term.column for term in chosen if isinstance(term, Curve)], minlength=self.x.shape[1])
        taken = counts[[curve.column for curve in self.curves]]
        p_values, arms = _curve_p_values(self._curve_values, residual, variances), np.zeros(len(taken), dtype=int)
        if a is not None and len(again := np.flatnonzero(taken == 1)):
            tests = [_curve_p_values(self._curve_values[again], arm * residual, arm**2 * variances) for arm in a.T]
            p_values[again], arms[again] = len(tests) * np.min(tests, axis=0), np.argmin(tests, axis=0)
        p_values[taken > (a is not None)] = 1
        bar = min(_CURVE_P_VALUE, _FALSE_CURVES_PER_ROUND / max(len(self.curves), 1))
        return {
            replace(self.curves[j], arm=int(arms[j])) if taken[j] else self.curves[j]: p_values[j]
            for j in np.argsort(p_values)[:_MOST_CURVES_PER_ROUND]
            if p_values[j] < bar
        }

    def significant_pairs(
        self, importance: Array, a: Array | None, residual: Array, variances: Array
    ) -> dict[Pair, float]:
        """Products of two factors, one per pair of columns, whose Bonferroni-corrected p-value is small."""
        factors = [_Factor(_CONSTANT), *(_Factor(_TREATMENT - arm) for arm in range(0 if a is None else a.shape[1]))]
        for j in leading_columns(importance, _MOST_PAIRED_COLUMNS).tolist():
            if j not in self._factors:
                self._factors[j] = [_Factor(j), *(_steps(j, self._ordered[j]) if j in self._ordered else [])]
            factors += self._factors[j]
        values = np.array([factor(self.x, a) for factor in factors])
        # Single precision halves the cost, and a test's denominator needs no more.
        squares, roots = np.square(values, dtype=np.float32), np.sqrt(variances).astype(np.float32)
        spreads = np.array([(rooted := squares * root) @ rooted.T for root in roots], dtype=float)
        chi_square = _squared_scores((values * residual) @ values.T, spreads)
        column = np.array([factor.column for factor in factors])
        is_step = np.array([factor.cut is not None for factor in factors])
        eligible = np.triu(column[:, None] != column) & ((column >= 0)[:, None] | is_step)
        chi_square = np.where(eligible, chi_square, 0)
        pairs = {}
        for _ in range(_MOST_PAIRS_PER_ROUND):
            i, j = np.unravel_index(chi_square.argmax(), chi_square.shape)
            if (p_value := chdtrc(1, chi_square[i, j]) * max(eligible.sum(), 10)) > _FALSE_PAIRS_PER_ROUND:
                break
            pairs[Pair(factors[i], factors[j])] = p_value
            chi_square[np.ix_(column == column[i], column == column[j])] = 0
        return pairs


def leading_columns(importance: Array, count: int) -> Array:
    return np.sort(np.argsort(-importance, kind="stable")[:count])


def _steps(column: int, ordered: Array) -> list[_Factor]:
    """Steps at the quartiles."""
    n_rows = len(ordered)
    first_above = set(np.searchsorted(ordered, ordered[np.arange(1, 4) * n_rows // 4], "right").tolist()) - {n_rows}
    return [_Factor(column, (ordered[i - 1] + ordered[i]) / 2, 1 - i / n_rows) for i in sorted(first_above)]


def _squared_scores(scores: Array, variances: Array) -> Array:
    return np.asarray(scores**2 / np.maximum(variances.max(axis=0), 1e-30))


def _curve_p_values(values: Array, residual: Array, variances: Array) -> Array:
    chi_square = np.cumsum(_squared_scores(values @ residual, np.moveaxis(values**2 @ variances.T, -1, 0)), axis=1)
    return np.asarray(chdtrc(np.arange(1, _CURVE_COLUMNS + 1), chi_square).min(axis=1))
