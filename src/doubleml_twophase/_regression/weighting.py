"""The weights of the estimating function, each with the enrichment that its variance calls for."""

from dataclasses import replace

import numpy as np

from .._common import Array
from .._models.glm import information, solve, standardize, with_intercept
from .._models.phase1 import left_out_together
from .._sample.folds import no_folds
from .._sample.sample import TwoPhaseSample
from .._sample.survey import Survey
from .._scores.enrichment import Enrichment, StratumMeans
from .._weights.raking import rake, slack

# In standard deviations, so that one outlier cannot be handed an enormous weight.
_BOUND = 12.0


def by_design(sample: TwoPhaseSample, uses_strata: bool) -> tuple[Array, Enrichment]:
    """w / q, as in R's survey. Where coins were tossed within strata, it is scaled to their sizes."""
    design = sample.design
    if design.fixes_counts and isinstance(design, Survey):
        return sample.weight, _FixedNumbers(sample, design)
    if design.fixes_counts or uses_strata:
        return design.scaled_to_strata(sample.weight), StratumMeans(sample, no_folds(sample))
    return sample.weight, Enrichment(design)


class _ByRow(Enrichment):
    """Arrays cover every phase-1 row."""

    def __init__(self, sample: TwoPhaseSample, averaged: TwoPhaseSample) -> None:
        self.design, self.counts = sample.design, np.array(sample.design.survey_weight())
        self._means = StratumMeans(averaged, no_folds(sample))

    def _by_stratum(self, values: Array) -> Array:
        return self._means.values(values).take(self._means.positions(), axis=1)

    def positions(self) -> Array:
        return np.arange(self.design.n)


class _FixedNumbers(_ByRow):
    """A draw of fixed numbers balances the units and not their weights, so w f is what it averages."""

    def __init__(self, sample: TwoPhaseSample, design: Survey) -> None:
        super().__init__(sample, replace(sample, design=replace(design, weights=1.0 * (design.weights > 0))))

    def values(self, values: Array) -> Array:
        weighted = self._by_stratum(values * self.counts[self.design.rows])
        return np.asarray(np.divide(weighted, self.counts, out=np.zeros(weighted.shape), where=self.counts > 0))


class Raked(_ByRow):
    """Weights that reproduce the cohort's totals of some features (rows x features), with g linear in those.

    Only the part of a weight that stands for unsampled units is raked, so a unit that was sure to be drawn keeps its.
    """

    def __init__(self, sample: TwoPhaseSample, features: Array) -> None:
        super().__init__(sample, sample)
        design, scaled = sample.design, sample.design.scaled_to_strata(sample.weight)
        centre, scale = standardize(features, self.counts * ~design.sampled)
        features = np.clip((features - centre) / scale, -_BOUND, _BOUND)
        self._features = features - design.stratum_means(features[design.rows].T).T[design.strata.codes]
        self._seen, self._excess = with_intercept(self._features[design.rows]), scaled * (1 - design.q)
        total, self._groups = self._excess.sum(), left_out_together(sample)[design.rows]
        target = np.append(1, (self.counts @ self._features + self._excess @ self._seen[:, 1:]) / total)
        self.weight = scaled - self._excess + total * rake(self._seen, self._excess, target)

    def values(self, values: Array) -> Array:
        """Each unit's residual is that of a regression without it or its cluster, or it would look too small."""
        design, seen, share = self.design, self._seen, self._excess / self._excess.sum()
        centred = values - design.stratum_means(values)[:, design.stratum]
        hessian = information(seen, share, slack(seen))
        coef = solve(hessian, seen.T @ (share * centred).T)
        left = centred - (seen @ coef).T
        held_out = left / (1 - share * np.einsum("ij,ji->i", seen, solve(hessian, seen.T)))
        order, sizes = np.argsort(self._groups, kind="stable"), np.bincount(self._groups)
        for end, size in zip(np.cumsum(sizes)[sizes > 1], sizes[sizes > 1], strict=True):
            x, own = seen[rows := order[end - size : end]], share[rows]
            held_out[:, rows] = (
                left[:, rows] + (x @ solve(hessian - information(x, own), x.T @ (own * left[:, rows]).T)).T
            )
        added = (held_out - left) * (1 - design.q)
        rest = values - coef[1:].T @ seen[:, 1:].T + added - design.stratum_means(added)[:, design.stratum]
        return np.asarray(self._by_stratum(rest) + coef[1:].T @ self._features.T)
