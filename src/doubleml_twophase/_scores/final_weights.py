"""The step from a validated sample to its final weights, for every estimator."""

from dataclasses import dataclass, replace

import numpy as np

from .._models.builtin import refuse_too_many_columns
from .._models.out_of_fold import OutOfFold
from .._models.phase1 import MOST_PHASE1_COLUMNS, Scaler, folds_without_seed, known_covariates, with_treatment
from .._sample.design import Design
from .._sample.domain import Domain
from .._sample.sample import TwoPhaseSample
from .._weights.sampling_model import SamplingModel
from .enrichment import Enrichment, enrich
from .raked import Raked
from .weighting import post_stratified


@dataclass(frozen=True)
class Weighting:
    """How the user wants phase 1 to be used.

    ``model`` estimates unknown probabilities. Without ``uses_strata``, a Poisson sample is weighted and not enriched.
    """

    model: SamplingModel
    seed: int
    uses_strata: bool = True
    wants_learned: bool = False

    def learns(self, design: Design) -> bool:
        """Estimated probabilities need learned enrichment: that is what protects against their errors."""
        return (self.wants_learned or design.is_estimated) and not design.is_census


def with_final_weights(sample: TwoPhaseSample, weighting: Weighting) -> TwoPhaseSample:
    """Probabilities that no design fixed are estimated. A domain takes its weights from the whole sample."""
    domain = sample.design
    if sample.whole is None or not isinstance(domain, Domain):
        return weighting.model.apply(sample, weighting.seed)
    has_final_weights = domain.enrichment is not None
    if has_final_weights:
        return sample
    whole, enrichment = _weighted_whole(sample.whole, weighting)
    member_weights = whole.design.on_all_rows(enrichment.weight, 0.0) * domain.sampled
    # A design's survey weights have the mean 1 over phase 1.
    scale = 1 / member_weights.mean()
    domain = replace(domain, weights=scale * member_weights, enrichment=enrichment, scale=scale)
    return replace(sample, whole=whole, design=domain)


def _weighted_whole(whole: TwoPhaseSample, weighting: Weighting) -> tuple[TwoPhaseSample, Enrichment]:
    """The sample that a domain is part of, with its final probabilities, and the enrichment that sets its weights.

    The weights are raked if there are phase-1 columns.
    """
    if whole.phase1 is not None:
        refuse_too_many_columns(known_covariates(whole), "Learned enrichment", MOST_PHASE1_COLUMNS)
    whole = weighting.model.apply(whole, weighting.seed)
    return whole, enrich(_WeightsAlone(whole), whole.phase1 is not None, weighting.uses_strata)


def enrichment_of_weights(sample: TwoPhaseSample, uses_strata: bool) -> Enrichment:
    """One set of weights for any means, in a sample with its final weights. They are raked if phase 1 was kept."""
    if sample.whole is not None:
        return Enrichment(sample.design)  # The weights of a subset have had phase 1's help already.
    learns = sample.phase1 is not None and not sample.design.is_census
    return enrich(_WeightsAlone(sample), learns, uses_strata)


@dataclass(frozen=True)
class _WeightsAlone:
    """A sample without any terms to impute."""

    sample: TwoPhaseSample

    def stratum_means(self) -> Enrichment:
        return post_stratified(self.sample)

    def learned_enrichment(self) -> Enrichment:
        """Weights that reproduce the cohort's totals of the phase-1 columns."""
        sample = self.sample
        folds = folds_without_seed(sample, tie_break=np.zeros(sample.m))
        covariates = with_treatment(known_covariates(sample), sample.treatment, sample.n_arms)
        columns = Scaler.of(covariates)(slice(None))
        # Scores without any spread have no say in the raking.
        no_scores = OutOfFold(np.zeros((1, sample.n)), np.zeros((folds.count, 1, sample.m)))
        return Raked(sample, folds, no_scores.by_fold[0], no_scores, columns)
