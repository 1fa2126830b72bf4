"""The delete-d jackknife."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._common import Array
from .._crossfit.folds import deal_by_phase
from .._sample.sample import TwoPhaseSample
from .estimands import Estimand
from .score import Score


def draw_groups(sample: TwoPhaseSample, count: int, rng: np.random.Generator) -> Array:
    """Groups stratified by phase.

    Balancing them by stratum as well would hide the variation of the strata's sizes from the variance.
    Only thin strata are spread out, so that no replicate loses one.
    """
    if count > sample.m:
        raise ValueError(f"jackknife_groups={count} exceeds the {sample.m} sampled units. Use fewer groups.")
    single = np.flatnonzero((sample.stratum_sampled < 2) & (sample.stratum_sizes > 1))
    if len(single):
        raise ValueError(
            f"The jackknife needs two sampled units in every stratum, but {sample.strata.describe(single)} "
            "has one. Merge it with a similar stratum."
        )
    keys = np.where(sample.thin[sample.stratum], sample.stratum + 1, 0)
    return deal_by_phase(sample, keys, np.zeros(sample.n - sample.m), count, rng)


@dataclass(frozen=True)
class Jackknife:
    replicates: Sequence[Score]
    corrects_bias: bool
    gives_variance: bool

    def apply(
        self, estimands: Sequence[Estimand], theta: Array, covariance: Array, between_phases: Array
    ) -> tuple[Array, Array]:
        """D theta - (D - 1) mean(theta_d), and (D - 1) / D sum (theta_d - mean)^2."""
        count = len(self.replicates)
        values = np.array([replicate.point_estimates(estimands) for replicate in self.replicates])
        centre = values.mean(axis=0)
        if self.gives_variance:
            covariance = (count - 1) / count * (values - centre).T @ (values - centre) + between_phases
        return (count * theta - (count - 1) * centre if self.corrects_bias else theta), covariance


def between_phases(sample: TwoPhaseSample, score: Score, influence: Array) -> Array:
    """The covariance that groups with a fixed share of sampled units cannot see."""
    total = influence[:, score.enrichment.positions()[sample.rows]].sum(axis=1)
    rest = influence @ score.enrichment.counts - total
    within_rest = np.outer(rest, rest) / max(sample.n - sample.m, 1)
    return np.asarray((np.outer(total, total) / sample.m + within_rest) / sample.n**2)
