"""The step from a validated sample to its final weights, for every estimator."""

from dataclasses import replace

import numpy as np

from .._common import Array
from .._models.builtin import refuse_too_many_columns
from .._models.out_of_fold import OutOfFold
from .._models.phase1 import MOST_PHASE1_COLUMNS, Scaler, folds_without_seed, known_covariates, with_treatment
from .._sample.domain import Domain
from .._sample.sample import TwoPhaseSample
from .._weights.sampling_model import SamplingModel
from .enrichment import Enrichment
from .weighting import Raked, by_design


def with_final_weights(sample: TwoPhaseSample, model: SamplingModel, seed: int, uses_strata: bool) -> TwoPhaseSample:
    """Probabilities that no design fixed are estimated. A domain takes its weights from the whole sample.

    ``uses_strata`` is as in `by_design`.
    """
    domain = sample.design
    if sample.whole is None or not isinstance(domain, Domain):
        return model.apply(sample, seed)
    if domain.enrichment is not None:
        return sample
    if sample.whole.phase1 is not None:
        refuse_too_many_columns(known_covariates(sample.whole), "Learned enrichment", MOST_PHASE1_COLUMNS)
    whole = model.apply(sample.whole, seed)
    weight, enrichment = by_design(whole, uses_strata) if whole.phase1 is None else _calibrated(whole)
    weights = whole.design.on_all_rows(weight, 0.0) * domain.sampled
    scale = 1 / weights.mean()
    return replace(
        sample, whole=whole, design=replace(domain, weights=scale * weights, enrichment=enrichment, scale=scale)
    )


def _calibrated(sample: TwoPhaseSample) -> tuple[Array, Enrichment]:
    """Weights that reproduce the cohort's totals of the phase-1 columns. No scores are imputed."""
    folds = folds_without_seed(sample, tie_break=np.zeros(sample.m))
    columns = Scaler.of(with_treatment(known_covariates(sample), sample.treatment, sample.n_arms))(slice(None))
    # Scores without any spread have no say in the raking.
    no_scores = OutOfFold(np.zeros((1, sample.n)), np.zeros((folds.count, 1, sample.m)))
    raked = Raked(sample, folds, no_scores.by_fold[0], no_scores, columns)
    return raked.weight, raked
