"""Where an estimate's variance comes from."""

from dataclasses import dataclass

import numpy as np

from .._common import Array, group_sums
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._scores.score import Score
from .._targets.estimands import Estimand
from .._targets.terms import denominator


@dataclass(frozen=True)
class Influence:
    """One effect's influence function. ``enriched`` covers phase 1; the others cover the sampled units.

    ``residual`` is the part of ``full_data`` that the enrichment leaves unexplained.
    """

    enriched: Array
    full_data: Array
    residual: Array

    @classmethod
    def of(cls, sample: TwoPhaseSample, score: Score, estimand: Estimand) -> "Influence":
        theta, arms = score.arm_means([estimand])
        enriched = (arms[1] - arms[0])[score.enrichment.positions()]
        function = score.arm_terms([estimand])
        terms, scale = function(score.units), score.mean(score.enriched(function))[2:]
        moment = terms[:2] - theta[:, None] * terms[2:]
        if score.sandwich is not None:
            moment += score.sandwich.correction(*score.slopes(estimand, theta[:, None]))
        full_data = moment[1] / scale[1] - moment[0] / scale[0]
        # enriched - full = (1/q - 1)(full - g). That hides g where q = 1, so the stratum mean stands in.
        odds, centred = 1 / sample.q - 1, full_data - stratum_means(sample, full_data)[sample.stratum]
        shows_g = (odds > 1e-6) & ~sample.thin[sample.stratum]
        return cls(enriched, full_data, np.divide(enriched[sample.rows] - full_data, odds, out=centred, where=shows_g))

    def variance_parts(self, sample: TwoPhaseSample) -> Array:
        """Each phase-1 unit's part of the variance, times n^2. With clusters a part can be negative."""
        return self.enriched**2 if sample.survey is None else sample.survey.variance_parts(self.enriched)

    def subsampling(self, sample: TwoPhaseSample) -> Array:
        """Each sampled unit's part of the variance that full measurement would remove, times n^2."""
        excess = self.enriched[sample.rows] - self.full_data
        return np.asarray(np.divide(excess**2, 1 - sample.q, out=np.zeros(sample.m), where=sample.q < 1 - 1e-6))


def stratum_means(sample: TwoPhaseSample, values: Array) -> Array:
    sums = group_sums(np.array([values * sample.weight, sample.weight]), sample.stratum, sample.strata.count)
    return np.asarray(sums[0] / sums[1])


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
        scale = stratum_means(sample, d) @ sample.stratum_sizes / sample.n
        parts.append([stratum_means(sample, values) / scale for values in pair])
    return np.asarray(np.mean(parts, axis=0))
