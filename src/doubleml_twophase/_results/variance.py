"""Where an estimate's variance comes from."""

from dataclasses import dataclass

import numpy as np

from .._common import Array
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._scores.score import Score
from .._targets.arm_means import denominator
from .._targets.estimands import Estimand


@dataclass(frozen=True)
class Influence:
    """One effect's influence function. ``enriched`` covers phase 1; the others cover the sampled units.

    ``residual`` is the part of ``full_data`` that the enrichment leaves unexplained.
    """

    enriched: Array
    full_data: Array
    residual: Array

    @classmethod
    def of(cls, sample: TwoPhaseSample, score: Score, estimand: Estimand, effect: int = 0) -> "Influence":
        theta, influence, _ = score.solved([estimand])
        contrast, moment = score.target.contrasts(len(theta))[effect], score.moment([estimand], theta)
        enriched = (contrast @ influence)[score.enrichment.positions()]
        scale = score.mean(score.enriched(score.terms([estimand])))[len(theta) :]
        full_data = contrast / scale @ (moment(score.units) + score.sandwich(moment))
        # enriched - full = (1/q - 1)(full - g). That hides g where q = 1, so the stratum mean stands in.
        design = sample.design
        odds, centred = 1 / design.q - 1, full_data - design.stratum_means(full_data)[design.stratum]
        shows_g = (odds > 1e-6) & ~sample.design.thin[sample.design.stratum]
        return cls(enriched, full_data, np.divide(enriched[sample.rows] - full_data, odds, out=centred, where=shows_g))

    def subsampling(self, sample: TwoPhaseSample) -> Array:
        """Each sampled unit's part of the variance that full measurement would remove, times n^2."""
        excess = self.enriched[sample.rows] - self.full_data
        return np.asarray(
            np.divide(excess**2, 1 - sample.design.q, out=np.zeros(sample.m), where=sample.design.q < 1 - 1e-6)
        )


def influences(fit: Fit, estimand: Estimand) -> list[Influence]:
    return [Influence.of(fit.sample, score, estimand) for score in fit.scores]


def split(fit: Fit, estimand: Estimand) -> tuple[float, float]:
    """The reported variance, as its full-data part and its subsampling part."""
    shares = [one.subsampling(fit.sample).sum() / (one.enriched @ one.enriched) for one in influences(fit, estimand)]
    total, share = float(fit.effects([estimand]).se[0] ** 2), min(float(np.mean(shares)), 1.0)
    return total * (1 - share), total * share


def mean_components(fit: Fit, estimand: Estimand) -> Array:
    """E[phi_F | S] as its weighted-residual part and its effect-heterogeneity part (2 x strata)."""
    sample, parts = fit.sample, []
    for score, (effect,) in zip(fit.scores, fit.effects([estimand]).values, strict=True):
        units = score.units
        h, d = denominator(units, estimand)
        pair = (h * (units.weighted_residual[1] - units.weighted_residual[0]), d * (units.mu[1] - units.mu[0] - effect))
        scale = sample.design.stratum_means(d) @ sample.design.stratum_sizes / sample.n
        parts.append([sample.design.stratum_means(values) / scale for values in pair])
    return np.asarray(np.mean(parts, axis=0))
