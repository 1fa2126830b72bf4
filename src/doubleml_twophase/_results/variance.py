"""Where an estimate's variance comes from."""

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


@dataclass(frozen=True)
class Influence:
    """One effect's influence function. ``enriched`` covers phase 1; the others cover the sampled units.

    ``residual`` is the part of ``full_data`` that the enrichment leaves unexplained.
    """

    enriched: Array
    full_data: Array
    residual: Array

    @classmethod
    def of(cls, sample: TwoPhaseSample, score: Score, estimand: Estimand) -> list["Influence"]:
        """One for each of the estimand's effects."""
        theta, influence, scale = score.ratios([estimand])
        contrasts, moment = score.target.contrasts(len(theta)), score.moment([estimand], theta)
        enriched = (contrasts @ influence)[:, score.enrichment.positions()]
        full_data = contrasts / scale @ (moment(score.units) + score.sandwich(moment))
        return cls.split(sample.design, enriched, full_data)

    @classmethod
    def split(cls, design: Design, enriched: Array, full_data: Array) -> list["Influence"]:
        # enriched - full = (1/q - 1)(full - g). That hides g where q = 1, so the stratum mean stands in.
        odds, centred = 1 / design.q - 1, full_data - design.stratum_means(full_data)[:, design.stratum]
        shows_g = (odds > 1e-6) & ~design.thin[design.stratum]
        residual = np.divide(enriched[:, design.rows] - full_data, odds, out=centred, where=shows_g)
        return [cls(*parts) for parts in zip(enriched, full_data, residual, strict=True)]

    def subsampling_share(self, design: Design) -> float:
        """The share of the variance that full measurement would remove.

        With x = w (full - g) / q, that is sum (1 - q) x^2, and (1 - q_c) x_i x_j for each pair that was drawn together.
        """
        excess = design.survey_weight(design.rows) * (self.enriched[design.rows] - self.full_data)
        x = np.divide(excess, 1 - design.q, out=np.zeros(design.m), where=design.q < 1 - 1e-6)
        added = x @ excess
        if design.clusters is not None and design.drew_whole_clusters:
            cluster = design.clusters[design.rows]
            added += (x * (1 - design.draw_probability)) @ (np.bincount(cluster, x)[cluster] - x)
        return float(added / design.n**2 / design.covariance(self.enriched[None]).item())


def by_effect(fit: AnyFit, estimands: Sequence[Any]) -> list[list[Influence]]:
    """By effect or coefficient, in the order of ``fit.effects``, and then by repetition."""
    if isinstance(fit, TableFit):
        full_data = fit.terms.to_coefficients[list(map(fit.terms.place, estimands))] @ fit.influence
        enriched = fit.enrichment.values(full_data)[:, fit.enrichment.positions()]
        return [[one] for one in Influence.split(fit.sample.design, enriched, full_data)]
    return [
        list(repetitions)
        for estimand in estimands
        for repetitions in zip(*(Influence.of(fit.sample, score, estimand) for score in fit.scores), strict=True)
    ]


def influences(fit: Fit, estimand: Estimand, effect: int = 0) -> list[Influence]:
    """One effect's, by repetition."""
    return by_effect(fit, [estimand])[effect]


def split(fit: AnyFit, estimands: Sequence[Any], found: list[list[Influence]] | None = None) -> Array:
    """Each effect's sampling variance, as its full-data part and its subsampling part. ``found`` are the influences."""
    shares = [[one.subsampling_share(fit.sample.design) for one in own] for own in found or by_effect(fit, estimands)]
    share = np.clip(np.mean(shares, axis=1), 0, 1)
    effects = fit.effects(estimands) if isinstance(fit, TableFit) else fit.quiet_effects(estimands)
    return np.asarray(effects.without_allowance().se ** 2 * [1 - share, share])


def components(fit: Fit, estimand: Estimand) -> Array:
    """phi_F as its weighted-residual part and its effect-heterogeneity part (effects x 2 x sampled units)."""
    design, contrasts, parts = fit.sample.design, fit.target.contrasts(fit.sample.n_arms), []
    for score, effects in zip(fit.scores, fit.quiet_effects([estimand]).values, strict=True):
        units = score.units
        h, d = denominator(units, estimand)
        # A known pi has no error for D to make up for.
        d = d if fit.sample.propensity is None else h + 0 * d
        pair = h * (contrasts @ units.weighted_residual), d * (contrasts @ units.mu - effects[:, None])
        parts.append(np.stack(pair, axis=1) / (design.stratum_means(d) @ design.stratum_totals / design.n))
    return np.asarray(np.mean(parts, axis=0))
