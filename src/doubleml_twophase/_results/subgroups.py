"""Subgroup effects and best linear predictors: for each arm, solve E[b (N_a - D_a b'beta_a)] = 0."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks.support import check_support_of_parts
from .._columns.tables import as_table
from .._common import Array, block_diagonal, check_count, check_fraction, group_sums, listing
from .._intake.basis import Basis, read_basis
from .._sample.design import Design
from .._sample.sample import TwoPhaseSample
from .._scores.arms import warn_if_out_of_range
from .._scores.fit import Fit
from .._scores.infer import Solution, infer
from .._scores.inference import JOINT_DRAWS, Estimates
from .._scores.information import Footing, footing_of_effects
from .._scores.score import Score
from .._targets.arm_means import ArmMeans
from .._targets.estimands import Estimand
from .._targets.units import Units
from .._warnings import TwoPhaseWarning
from .pairs import TREATED, UNTREATED, pair_weights
from .printing import notes_as_html, notes_as_text

_SAMPLED_ROWS_ONLY = "The columns were read on the sampled rows only. If no part of them is costly, set phase=1."


class SubgroupEffects:
    """The result of ``gate`` or ``cate``, under the names of DoubleML's ``DoubleMLBLP``."""

    def __init__(self, estimates: Estimates, basis: Basis, index: pd.Index, sample: TwoPhaseSample) -> None:
        self._labels, self._contrasts = sample.listed_labels, sample.contrast_names
        self._estimates, self._names, self._basis, self._index = estimates, basis.names, basis, index
        self._warnings: tuple[TwoPhaseWarning, ...] = ()
        self._note = _SAMPLED_ROWS_ONLY if basis.everyone is None and not sample.design.is_census else ""

    @property
    def warnings(self) -> tuple[TwoPhaseWarning, ...]:
        """The model's warnings, then those about these groups or this basis."""
        return self._warnings

    @property
    def coef(self) -> Array:
        """The effect in each group, or the coefficient of each basis column."""
        return self._estimates.point

    @property
    def se(self) -> Array:
        """Their standard errors."""
        return self._estimates.se

    @property
    def all_coef(self) -> Array:
        """``coef`` in each repetition, as coefficients x repetitions."""
        return self._estimates.values.T.copy()

    @property
    def all_se(self) -> Array:
        """``se`` in each repetition, likewise."""
        return self._estimates.all_se.T

    @property
    def basis(self) -> pd.DataFrame:
        """The basis or the groups' indicators, on the rows that were used: all, or the sampled ones."""
        values = self._basis.sampled if self._basis.everyone is None else self._basis.everyone
        return pd.DataFrame(values.T, self._index, self._names, bool if self._basis.is_groups else float, copy=True)

    def effect(self, X: Any = None, *, T0: Any = UNTREATED, T1: Any = TREATED) -> Array:
        """The predicted effect at each row of ``X``, which has the basis's columns. Its intercept may be left out.

        ``T0`` and ``T1`` are read as in the model's ``wate``.
        """
        return np.asarray(np.median(self._estimates.values @ self._rows(X, T0, T1).T, axis=0))

    def effect_interval(
        self, X: Any = None, *, T0: Any = UNTREATED, T1: Any = TREATED, alpha: float = 0.05
    ) -> tuple[Array, Array]:
        """The lower and the upper 1 - ``alpha`` limit at each row, pointwise. ``confint`` also gives joint ones."""
        return self._estimates.interval(alpha, basis=self._rows(X, T0, T1))

    def _rows(self, X: Any, T0: Any, T1: Any) -> Array:
        return np.kron(pair_weights(self._labels, T0, T1), effect_rows(self._basis, X))

    def _by_contrast(self, index: Any) -> pd.Index:
        """Beyond two arms, the rows come once for each pair of them."""
        if len(self._contrasts) <= 1:
            return index if isinstance(index, pd.Index) else pd.Index(index)
        return pd.MultiIndex.from_product([self._contrasts, list(index)], names=["contrast", None])

    @property
    def summary(self) -> pd.DataFrame:
        """Estimates, tests and 95% intervals."""
        columns = ["coef", "std err", "t", "P>|t|", "[0.025", "0.975]"]
        return self._estimates.table(self._by_contrast(self._names)).set_axis(columns, axis=1)

    def confint(
        self, basis: object = None, joint: bool = False, level: float = 0.95, n_rep_boot: int = JOINT_DRAWS
    ) -> pd.DataFrame:
        """Intervals for the coefficients, or for the predicted effect at each row of ``basis``.

        With ``joint``, they hold for all rows at once; the critical value rests on ``n_rep_boot`` draws.
        """
        alpha, draws = 1 - check_fraction(level, "level"), check_count(n_rep_boot, "n_rep_boot", 1)
        matrix: Array = np.eye(len(self._names))
        index = pd.Index(self._names)
        if basis is not None:
            matrix, index = read_basis(basis, self._names)
        index = self._by_contrast(pd.RangeIndex(len(matrix)) if index is None else index)
        matrix = block_diagonal(matrix, max(len(self._contrasts), 1))
        lower, upper = self._estimates.interval(alpha, joint, matrix, draws)
        effect = np.median(self._estimates.values @ matrix.T, axis=0)
        columns = {f"{50 * alpha:.1f} %": lower, "effect": effect, f"{100 - 50 * alpha:.1f} %": upper}
        return pd.DataFrame(columns, index=index)

    def __repr__(self) -> str:
        return str(self.summary) + (self._note and f"\n{self._note}") + notes_as_text(self._warnings)

    def _repr_html_(self) -> str:
        return str(self.summary.to_html()) + (self._note and f"<p>{self._note}</p>") + notes_as_html(self._warnings)


class _Solution(NamedTuple):
    """Of one repetition. All but the first describe the contrasts, by pair of arms and then column of the basis."""

    by_arm: Array  # (n_arms, n_columns) beta_a
    of_contrasts: Solution
    footing: Footing


def subgroup_effects(fit: Fit, estimand: Estimand, basis: Basis) -> SubgroupEffects:
    solutions = [_solve(fit.sample, score, estimand, basis) for score in fit.scores]
    by_arm, of_contrasts, footings = zip(*solutions, strict=True)
    if basis.is_groups and isinstance(fit.target, ArmMeans):
        warn_if_out_of_range(fit.sample, [repr(name) for name in basis.names], np.median(by_arm, axis=0).T.ravel())
    index = pd.RangeIndex(fit.sample.n) if fit.sample.index is None else fit.sample.index
    used = index[fit.sample.rows] if basis.everyone is None else index
    shares = _shares(basis)
    remedy = "Merge it with another group." if basis.is_groups else "Use a simpler basis."
    n_pairs = len(of_contrasts[0].values) // len(shares)
    dof = np.tile([fit.sample.design.dof_of(share > 0) for share in shares], n_pairs)
    estimates, support = infer(fit.sample.design, of_contrasts, footings[0], dof)
    if check_support_of_parts(fit.sample, basis.names, shares, remedy):
        support.warn_if_few(list(basis.names) * n_pairs)
    return SubgroupEffects(estimates, basis, used, fit.sample)


def _shares(basis: Basis) -> Array:
    """Each sampled unit's squared loading on each coefficient, which is its share of that one's variance."""
    if basis.is_groups:
        return basis.sampled
    loadings = np.linalg.pinv(basis.sampled.T / np.linalg.norm(basis.sampled, axis=1)) ** 2
    return np.where(loadings > 1e-18 * loadings.max(axis=1, keepdims=True), loadings, 0)


def _solve(sample: TwoPhaseSample, score: Score, estimand: Estimand, basis: Basis) -> _Solution:
    function, positions, b = score.terms([estimand]), score.enrichment.positions(), basis.sampled
    full_data = function(score.units)
    count = len(full_data) // 2
    enriched = None if basis.everyone is None else score.enriched(function)[:, positions]

    def total(terms: Array, columns: Array) -> Array:
        """Columns x columns sums of b b' D, or of b_j^2 D alone where each group stands by itself."""
        return np.diag(columns**2 @ terms) if basis.is_groups else np.asarray((columns * terms) @ columns.T)

    def residuals(terms: Array, columns: Array, arm: int, beta: Array) -> Array:
        fitted = beta[:, None] if basis.is_groups else beta @ columns
        return np.asarray(columns * (terms[arm] - terms[count + arm] * fitted))

    def enriched_sums(values: Array) -> Array:
        return np.asarray(score.enrichment.values(values) @ score.enrichment.counts)

    betas, grams, moments = [], [], []
    for arm in range(count):
        if enriched is not None and basis.everyone is not None:
            numerator, denominator = enriched[arm::count] * sample.design.survey_weight()
            gram, right = total(denominator, basis.everyone), basis.everyone @ numerator
        else:
            right, weighted = enriched_sums(b * full_data[arm]), b * full_data[count + arm]
            gram = np.array([enriched_sums(weighted * row) for row in ([1] if basis.is_groups else b)])
            gram = np.diag(gram[0]) if basis.is_groups else gram
        _check_identified(gram, basis, estimand)
        beta = np.linalg.solve(gram, right)
        own = residuals(full_data, b, arm, beta)
        if enriched is not None and basis.everyone is not None:
            moment = _given_stratum_counts(sample.design, residuals(enriched, basis.everyone, arm, beta), own)
        else:
            moment = score.enrichment.values(own)[:, positions]
        betas.append(beta)
        grams.append(gram)
        moments.append(moment)

    def all_moments(units: Units) -> Array:
        terms = function(units)
        return np.concatenate([residuals(terms, b, arm, beta) for arm, beta in enumerate(betas)])

    if score.linearised:
        terms = np.split(score.nuisance_term(all_moments)[:, positions], count)
        moments = [moment + term for moment, term in zip(moments, terms, strict=True)]

    def of_contrasts(by_arm: list[Array]) -> Array:
        solved = [np.linalg.solve(gram, moment) for gram, moment in zip(grams, by_arm, strict=True)]
        return np.tensordot(score.target.contrasts(count), solved, 1).reshape(-1, by_arm[0].shape[1])

    parts = sample.design.independent_parts(of_contrasts(moments) * score.widening(estimand))
    footing = footing_of_effects(
        sample,
        lambda units: of_contrasts(np.split(all_moments(units), count)),
        score.units,
        score.enrichment.leverage,
    )
    of_terms = score.bias_of_terms(estimand)
    bias = of_contrasts([residuals(of_terms, b, arm, beta) for arm, beta in enumerate(betas)]) @ sample.weight
    bias *= sample.n / sample.weight.sum()
    values = (score.target.contrasts(count) @ np.array(betas)).ravel()
    spread = parts.spread
    return _Solution(np.array(betas), Solution(values, spread, sample.n**2 * spread.covariance, bias), footing)


def _given_stratum_counts(design: Design, moment: Array, full_data: Array) -> Array:
    """SRSWOR fixes m_k, so what the stratum still explains of the residual adds no variance."""
    if not design.fixes_counts:
        return moment
    weight, count = design.survey_weight(design.rows), design.strata.count
    sampled = np.bincount(design.stratum, weight, count)
    unsampled = np.where(design.stratum_sampled < design.stratum_sizes, design.stratum_totals - sampled, 1)
    excess = group_sums(weight * (moment[:, design.rows] - full_data), design.stratum, count) * ~design.thin
    codes = design.strata.codes
    shift = np.where(design.sampled, -(excess / sampled)[:, codes], (excess / unsampled)[:, codes])
    return np.asarray(moment + shift)


def _check_identified(gram: Array, basis: Basis, estimand: Estimand) -> None:
    weakest = int(np.argmin(gram.diagonal()))
    if gram[weakest, weakest] <= 0:
        raise ValueError(
            f"The weights of {estimand.name} do not sum to a positive number for {basis.names[weakest]!r}, so "
            "its effect cannot be estimated. Merge it with another group."
        )


def effect_rows(basis: Basis, X: Any) -> Array:
    """Rows x basis columns, whose product with one contrast's coefficients is its effect."""
    rows = _with_intercept(basis, X)
    if not np.isfinite(rows).all():
        raise ValueError("X has missing or infinite values. Pass only the rows for which the basis is known.")
    if basis.is_groups and not (np.isin(rows, (0, 1)).all() and np.all(rows.sum(axis=1) == 1)):
        raise ValueError("Each row of X must be in exactly one group, since the effects of groups do not add up.")
    return rows


def _with_intercept(basis: Basis, X: Any) -> Array:
    """EconML adds the intercept itself, so its users leave that column out."""
    varies = np.ptp(basis.sampled, axis=1) > 0
    varying = [name for name, own in zip(basis.names, varies, strict=True) if own]
    if X is None:
        if varying:
            raise ValueError(f"X is needed: pass the values of {listing(varying)} at which to predict the effect.")
        return basis.sampled[:, :1].T
    table = as_table(X, "X")
    if varies.all() or len(table.names) != len(varying):
        return read_basis(table, basis.names)[0]
    rows = np.tile(basis.sampled[:, 0], (len(table), 1))
    rows[:, varies] = read_basis(table, varying)[0]
    return rows
