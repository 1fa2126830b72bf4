"""Where an estimate's variance comes from.

A sampled unit with the full-data influence phi_F has the enriched influence phi = g + (phi_F - g) / q.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._common import Array
from .._regression.fit import TableFit
from .._sample.design import Design
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._scores.score import Score
from .._targets.arm_means import denominator
from .._targets.estimands import Estimand
from .fitted import AnyFit

_NEAR_CERTAINTY = 1e-6  # Where 1 - q is below this, it is too small to divide by, and q counts as 1.


@dataclass(frozen=True)
class Influence:
    """One effect's influence function."""

    enriched: Array  # (n,) phi
    full_data: Array  # (m,) phi_F
    residual: Array  # (m,) phi_F - g, the part that the enrichment leaves unexplained

    @classmethod
    def of(cls, sample: TwoPhaseSample, score: Score, estimand: Estimand) -> list["Influence"]:
        """One for each of the estimand's effects, in one repetition."""
        theta, influence, scale = score.solved_and_widened([estimand])
        contrasts = score.target.contrasts(len(theta))
        moment = score.moment([estimand], theta)
        enriched = (contrasts @ influence)[:, score.enrichment.positions()]
        full_data = (contrasts / scale) @ (moment(score.units) + score.sandwich(moment))
        return cls.split(sample.design, enriched, full_data)

    @classmethod
    def split(cls, design: Design, enriched: Array, full_data: Array) -> list["Influence"]:
        """One for each row of ``enriched`` (n_effects, n) and ``full_data`` (n_effects, m)."""
        residual = _enrichment_residual(design, enriched, full_data)
        return [cls(*rows) for rows in zip(enriched, full_data, residual, strict=True)]

    def subsampling_share(self, design: Design) -> float:
        """The share of the variance that full measurement would remove.

        With x = w (phi_F - g) / q, subsampling adds sum (1 - q) x^2 / n^2. Where whole clusters were drawn with the
        chances q_c, it also adds (1 - q_c) x_i x_j / n^2 for each unit i and each other unit j of its cluster.
        """
        excess = design.survey_weight(design.rows) * (self.enriched[design.rows] - self.full_data)  # (1 - q) x
        x = np.divide(excess, 1 - design.q, out=np.zeros(design.m), where=design.q < 1 - _NEAR_CERTAINTY)
        added = x @ excess
        if design.clusters is not None and design.drew_whole_clusters:
            cluster = design.clusters[design.rows]
            rest_of_cluster = np.bincount(cluster, x)[cluster] - x
            added += (x * (1 - design.draw_probability)) @ rest_of_cluster
        variance = design.covariance(self.enriched[None]).item()
        return float(added / design.n**2 / variance)


def _enrichment_residual(design: Design, enriched: Array, full_data: Array) -> Array:
    """phi_F - g = (phi - phi_F) / (1 / q - 1), as (n_effects, m), from phi (n_effects, n) and phi_F (n_effects, m).

    Where q = 1 that is 0 / 0, and a thin stratum's residuals are inflated. There the stratum's mean stands in for g.
    """
    centred = full_data - design.stratum_means(full_data)[:, design.stratum]
    odds_against = 1 / design.q - 1
    reveals_g = (odds_against > _NEAR_CERTAINTY) & ~design.thin[design.stratum]
    excess = enriched[:, design.rows] - full_data
    return np.asarray(np.divide(excess, odds_against, out=centred, where=reveals_g))


def by_effect(fit: AnyFit, estimands: Sequence[Any]) -> list[list[Influence]]:
    """The influences by effect or coefficient, in the order of ``fit.effects``, and then by repetition."""
    if isinstance(fit, TableFit):
        return [[influence] for influence in _of_coefficients(fit, estimands)]
    influences: list[list[Influence]] = []
    for estimand in estimands:
        by_repetition = [Influence.of(fit.sample, score, estimand) for score in fit.scores]
        influences.extend(list(of_effect) for of_effect in zip(*by_repetition, strict=True))
    return influences


def _of_coefficients(fit: TableFit, names: Sequence[Any]) -> list[Influence]:
    """The influence of each named coefficient of a table."""
    places = [fit.terms.place(name) for name in names]
    full_data = fit.terms.to_coefficients[places] @ fit.influence
    enriched = fit.enrichment.values(full_data)[:, fit.enrichment.positions()]
    return Influence.split(fit.sample.design, enriched, full_data)


def split(fit: AnyFit, estimands: Sequence[Any], influences: list[list[Influence]] | None = None) -> Array:
    """Each effect's sampling variance V as its full-data part (1 - s) V and its subsampling part s V: (2, n_effects).

    s is the `subsampling_share`, averaged over repetitions. ``influences`` are those of `by_effect`, if at hand.
    """
    influences = influences or by_effect(fit, estimands)
    design = fit.sample.design
    shares = [[influence.subsampling_share(design) for influence in repetitions] for repetitions in influences]
    share = np.clip(np.mean(shares, axis=1), 0, 1)
    effects = fit.effects(estimands) if isinstance(fit, TableFit) else fit.quiet_effects(estimands)
    variance = effects.without_allowance().se ** 2
    return np.array([variance * (1 - share), variance * share])


def components(fit: Fit, estimand: Estimand) -> Array:
    """The two parts of each effect's phi_F, as (n_effects, 2, m), averaged over repetitions.

    For the effect tau of arm 1 against arm 0, with the weighted residuals R_k = 1{A = k} (Y - mu_k) / pi_k, they are
    the outcome's noise h (R_1 - R_0) / E[D], and the effect's heterogeneity D (mu_1 - mu_0 - tau) / E[D].
    """
    design = fit.sample.design
    contrasts = fit.target.contrasts(fit.sample.n_arms)
    by_repetition = []
    for score, effects in zip(fit.scores, fit.quiet_effects([estimand]).values, strict=True):
        units = score.units
        h, d = denominator(units, estimand)
        if fit.sample.propensity is not None:
            d = np.broadcast_to(h, d.shape)  # A known pi has no error for D to make up for.
        noise = h * (contrasts @ units.weighted_residual)
        heterogeneity = d * (contrasts @ units.mu - effects[:, None])
        mean_denominator = design.stratum_means(d) @ design.stratum_totals / design.n
        by_repetition.append(np.stack([noise, heterogeneity], axis=1) / mean_denominator)
    return np.asarray(np.mean(by_repetition, axis=0))
