"""Subgroup effects and best linear predictors: for each arm a, solve E[b (N_a - D_a b'beta_a)] = 0.

The basis b has n_columns, and b (N_a - D_a b'beta_a) is called the moment. Groups may overlap, so each is solved by
itself: for group j, beta_aj takes the place of b'beta_a. A continuous exposure counts as one arm.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._checks.support import check_support_of_parts
from .._common import Array, group_sums
from .._intake.basis import Basis
from .._sample.design import Design
from .._sample.sample import TwoPhaseSample
from .._scores.arms import warn_if_out_of_range
from .._scores.enrichment import Enrichment
from .._scores.fit import Fit
from .._scores.infer import Solution, infer
from .._scores.inference import Estimates
from .._scores.information import Footing, footing_of_effects
from .._scores.score import Score
from .._targets.arm_means import ArmMeans
from .._targets.estimands import Estimand
from .._targets.target import Target
from .._targets.units import TermFunction, Units

_NEGLIGIBLE_SHARE = 1e-18  # A squared loading up to this share of the largest is taken as a zero with rounding error.


class _Root(NamedTuple):
    """The solution of one arm's equations."""

    beta: Array  # (n_columns,)
    gram: Array  # (n_columns, n_columns) G, the cohort's sum of w D b b'
    moment: Array  # (n_columns, n) at beta, enriched


class _Repetition(NamedTuple):
    """What one repetition gives. Its effects come by pair of arms, and then by column of the basis."""

    betas: Array  # (n_arms, n_columns)
    effects: Solution
    footing: Footing


@dataclass(frozen=True)
class _Linearisation:
    """Every arm's equations at their root, which turn the units' terms into their influence on the effects."""

    terms_of: TermFunction
    basis: Basis
    betas: Array  # (n_arms, n_columns)
    grams: Sequence[Array]  # each arm's G
    contrasts: Array  # (n_pairs, n_arms)

    def moments(self, terms: Array) -> list[Array]:
        """Each arm's moment (n_columns, m), from the sampled units' N and then D, as (2 n_arms, m)."""
        numerators, denominators = np.split(terms, 2)
        return [
            _moment(self.basis.sampled, numerator, denominator, beta, self.basis.is_groups)
            for numerator, denominator, beta in zip(numerators, denominators, self.betas, strict=True)
        ]

    def stacked_moments(self, units: Units) -> Array:
        """The sampled units' moments, one arm above the other, as (n_arms * n_columns, m)."""
        return np.concatenate(self.moments(self.terms_of(units)))

    def influence(self, moments: Sequence[Array]) -> Array:
        """The contrasts of G_a^-1 moment_a, from (n_columns, n_units) for each arm to (n_effects, n_units)."""
        by_arm = [np.linalg.solve(gram, moment) for gram, moment in zip(self.grams, moments, strict=True)]
        n_units = moments[0].shape[1]
        return np.tensordot(self.contrasts, by_arm, 1).reshape(-1, n_units)

    def full_data_influence(self, units: Units) -> Array:
        """The `influence` (n_effects, m) of the sampled units' moments before enrichment."""
        return self.influence(self.moments(self.terms_of(units)))


def projected_effects(fit: Fit, estimand: Estimand, basis: Basis) -> Estimates:
    """The contrasts of the arms' beta, by pair of arms and then by column of the basis, with any warnings."""
    sample = fit.sample
    repetitions = [_solve(sample, score, estimand, basis) for score in fit.scores]
    betas, effects, footings = zip(*repetitions, strict=True)
    if basis.is_groups and isinstance(fit.target, ArmMeans):
        means_by_group = np.median(betas, axis=0).T
        warn_if_out_of_range(sample, [repr(name) for name in basis.names], means_by_group.ravel())

    shares = _variance_shares(basis)
    n_pairs = len(effects[0].values) // len(shares)
    dof_by_column = [sample.design.dof_of(share > 0) for share in shares]
    estimates, support = infer(sample.design, effects, footings[0], np.tile(dof_by_column, n_pairs))
    remedy = "Merge it with another group." if basis.is_groups else "Use a simpler basis."
    has_enough_units = check_support_of_parts(sample, basis.names, shares, remedy)
    if has_enough_units:
        support.warn_if_few(list(basis.names) * n_pairs)
    return estimates


def _solve(sample: TwoPhaseSample, score: Score, estimand: Estimand, basis: Basis) -> _Repetition:
    """One repetition's effects, with their covariance and the bias to allow for."""
    design = sample.design
    if basis.everyone is None:
        roots = _roots_for_phase2_basis(score, estimand, basis)
    else:
        roots = _roots_for_phase1_basis(design, score, estimand, basis)
    betas = np.array([root.beta for root in roots])
    grams = [root.gram for root in roots]
    moments = [root.moment for root in roots]
    contrasts = score.target.contrasts(len(roots))
    linearisation = _Linearisation(score.terms([estimand]), basis, betas, grams, contrasts)

    if score.linearised:
        sandwich = score.nuisance_term(linearisation.stacked_moments)[:, score.enrichment.positions()]
        for moment, term in zip(moments, np.split(sandwich, len(roots)), strict=True):
            moment += term  # In place, since a moment has a column for every unit of the cohort.
    influence = linearisation.influence(moments) * score.widening(estimand)
    spread = design.independent_parts(influence).spread
    # G is a sum, so an effect's error is the sum of this influence. The spread is that of its mean.
    covariance = sample.n**2 * spread.covariance
    footing = footing_of_effects(sample, linearisation.full_data_influence, score.units, score.enrichment.leverage)

    bias_by_unit = linearisation.influence(linearisation.moments(score.bias_of_terms(estimand)))
    bias = (bias_by_unit @ sample.weight) * (sample.n / sample.weight.sum())
    effects = (contrasts @ betas).ravel()
    return _Repetition(betas, Solution(effects, spread, covariance, bias), footing)


def _roots_for_phase1_basis(design: Design, score: Score, estimand: Estimand, basis: Basis) -> list[_Root]:
    """Each arm's root where b is known for everyone, and so multiplies the enriched N and D."""
    assert basis.everyone is not None
    terms_of = score.terms([estimand])
    full_numerators, full_denominators = np.split(terms_of(score.units), 2)
    numerators, denominators = np.split(score.enriched(terms_of)[:, score.enrichment.positions()], 2)
    weight = design.survey_weight()
    roots = []
    for arm in range(len(numerators)):
        gram = _gram(basis.everyone, denominators[arm] * weight, basis.is_groups)
        _check_identified(gram, basis, score.target, estimand)
        beta = np.linalg.solve(gram, basis.everyone @ (numerators[arm] * weight))
        moment = _moment(basis.everyone, numerators[arm], denominators[arm], beta, basis.is_groups)
        if design.fixes_counts:
            full_data = _moment(basis.sampled, full_numerators[arm], full_denominators[arm], beta, basis.is_groups)
            moment = given_stratum_counts(design, moment, full_data)
        roots.append(_Root(beta, gram, moment))
    return roots


def _roots_for_phase2_basis(score: Score, estimand: Estimand, basis: Basis) -> list[_Root]:
    """Each arm's root where b is known for the sampled units only, so that its products with N and D are enriched."""
    enrichment = score.enrichment
    positions = enrichment.positions()
    terms_of = score.terms([estimand])
    numerators, denominators = np.split(terms_of(score.units), 2)
    roots = []
    for numerator, denominator in zip(numerators, denominators, strict=True):
        gram = _enriched_gram(enrichment, basis.sampled, denominator, basis.is_groups)
        _check_identified(gram, basis, score.target, estimand)
        beta = np.linalg.solve(gram, _enriched_sums(enrichment, basis.sampled * numerator))
        full_data = _moment(basis.sampled, numerator, denominator, beta, basis.is_groups)
        roots.append(_Root(beta, gram, enrichment.values(full_data)[:, positions]))
    return roots


def _moment(columns: Array, numerator: Array, denominator: Array, beta: Array, is_groups: bool) -> Array:
    """b (N - D b'beta) or, for groups, b_j (N - D beta_j).

    The ``columns`` b and the result are (n_columns, n_units), N and D are (n_units,), and beta is (n_columns,).
    """
    fitted = beta[:, None] if is_groups else beta @ columns
    return np.asarray(columns * (numerator - denominator * fitted))


def _gram(columns: Array, weight: Array, is_groups: bool) -> Array:
    """G = sum weight b b', from b (n_columns, n_units) and the weight (n_units,). For groups, its diagonal alone."""
    if is_groups:
        return np.diag(columns**2 @ weight)
    return np.asarray((columns * weight) @ columns.T)


def _enriched_gram(enrichment: Enrichment, columns: Array, denominator: Array, is_groups: bool) -> Array:
    """As `_gram`, with the enriched sums of D b b', from the sampled units' b (n_columns, m) and D (m,)."""
    weighted = columns * denominator
    if is_groups:
        return np.diag(_enriched_sums(enrichment, weighted))  # An indicator is its own square.
    return np.array([_enriched_sums(enrichment, weighted * column) for column in columns])


def _enriched_sums(enrichment: Enrichment, values: Array) -> Array:
    """The cohort's weighted sums (n_rows,) of the sampled units' values (n_rows, m), once these are enriched."""
    return np.asarray(enrichment.values(values) @ enrichment.counts)


def given_stratum_counts(design: Design, moment: Array, full_data: Array) -> Array:
    """The enriched moment (n_columns, n) under SRSWOR, from that and the full-data one (n_columns, m).

    SRSWOR fixes m_k, so what the stratum still explains of the residual adds no variance. In each stratum that is not
    thin, the sampled units' sum of w (moment - full_data) is taken from them, and spread over the unsampled units.
    """
    n_strata = design.strata.count
    weight = design.survey_weight(design.rows)
    sampled_weight = np.bincount(design.stratum, weight, n_strata)
    has_unsampled = design.stratum_sampled < design.stratum_sizes
    unsampled_weight = np.where(has_unsampled, design.stratum_totals - sampled_weight, 1)
    excess = group_sums(weight * (moment[:, design.rows] - full_data), design.stratum, n_strata)
    excess = np.where(design.thin, 0, excess)
    codes = design.strata.codes
    shift = np.where(design.sampled, -(excess / sampled_weight)[:, codes], (excess / unsampled_weight)[:, codes])
    return np.asarray(moment + shift)


def _variance_shares(basis: Basis) -> Array:
    """Each sampled unit's share of each coefficient's variance, up to a factor, as (n_columns, m).

    That is its squared loading in least squares, an entry of (B'B)^-1 B'. For groups it is the indicator.
    """
    if basis.is_groups:
        return basis.sampled
    unit_length_columns = basis.sampled.T / np.linalg.norm(basis.sampled, axis=1)
    shares = np.linalg.pinv(unit_length_columns) ** 2
    return np.where(shares > _NEGLIGIBLE_SHARE * shares.max(axis=1, keepdims=True), shares, 0)


def _check_identified(gram: Array, basis: Basis, target: Target, estimand: Estimand) -> None:
    names = [f"{estimand.name} for {name!r}" for name in basis.names]
    target.check_denominators(gram.diagonal(), names, "If it is a group, merge it with another.")
