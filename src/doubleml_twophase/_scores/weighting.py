"""Post-stratified weights of the estimating function, with the enrichment that their variance calls for."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._common import Array
from .._sample.folds import no_folds
from .._sample.sample import TwoPhaseSample
from .._sample.survey import Survey
from .enrichment import Enrichment, StratumMeans


def post_stratified(sample: TwoPhaseSample) -> Enrichment:
    """Stratum means for terms that are weighted, as in R's survey."""
    design = sample.design
    if design.fixes_counts and isinstance(design, Survey):
        return _FixedNumbers(sample, design)
    return _ScaledToStrata(sample, no_folds(sample))


class _ScaledToStrata(StratumMeans):
    """Post-stratification, whose weights give the same totals as enriching by the strata's means."""

    @cached_property
    def weight(self) -> Array:
        """w / q, scaled to the strata's sizes."""
        return self.design.scaled_to_strata(self.design.weight)


class ByRow(Enrichment):
    """Enriched arrays have an entry for every phase-1 row. Stratum means are taken with the weights of ``averaged``."""

    def __init__(self, sample: TwoPhaseSample, averaged: TwoPhaseSample) -> None:
        self.design = sample.design
        self.counts = np.array(sample.design.survey_weight())
        self._means = StratumMeans(averaged, no_folds(sample))
        self.leverage = self._means.leverage

    def positions(self) -> Array:
        return np.arange(self.design.n)


class _FixedNumbers(ByRow):
    """g = (the stratum's unweighted mean of w f) / w, in a survey with fixed numbers per stratum.

    Such a draw balances the units and not their weights, so w f is what it averages.
    """

    def __init__(self, sample: TwoPhaseSample, design: Survey) -> None:
        unweighted = replace(design, weights=np.where(design.weights > 0, 1.0, 0.0))
        super().__init__(sample, replace(sample, design=unweighted))

    def values(self, values: Array) -> Array:
        survey_weight = self.counts
        weighted = values * survey_weight[self.design.rows]
        enriched = self._means.values(weighted)[:, self._means.positions()]
        return np.asarray(np.divide(enriched, survey_weight, out=np.zeros(enriched.shape), where=survey_weight > 0))
