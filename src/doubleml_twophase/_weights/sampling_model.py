"""Estimate the sampling probabilities where nobody designed the subsample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._common import Array, Stream, effective_size, generator, small_seed
from .._crossfit.folds import draw_folds
from .._crossfit.library import is_auto
from .._learners.learners import Learner
from .._models.builtin import BuiltIn
from .._sample.covariates import Column, Covariates
from .._sample.phase1 import chunked_rows, known_covariates, stratum_indicators, unused_name
from .._sample.sample import TwoPhaseSample
from .._warnings import OverlapWarning, SamplingWarning, warn

_FOLDS = 5
_MOST_UNSAMPLED = 100_000
_TINY_SHARE_OF_RATE = 0.05
_MANY_TINY = 0.01
_SMALLEST_EFFECTIVE_SHARE = 0.1


@dataclass(frozen=True)
class SamplingModel:
    """``argument`` is the name under which the user passed it."""

    specification: Any = None
    argument: str = ""

    def apply(self, sample: TwoPhaseSample, seed: int) -> TwoPhaseSample:
        if sample.scheme != "estimated" or sample.estimated_q is not None:
            return sample
        return _estimate_probabilities(sample, self.specification, self.argument, seed)


def _estimate_probabilities(sample: TwoPhaseSample, specification: Any, argument: str, seed: int) -> TwoPhaseSample:
    """The sample with cross-fitted probabilities of being sampled, given phase 1."""
    if sample.m == sample.n:
        return replace(sample, scheme="poisson")
    covariates, target = (_features(sample, with_treatment=not is_auto(specification)), sample.sampled.astype(float))
    learner = None if is_auto(specification) else Learner(specification, argument)
    thinning = min(1.0, max(_MOST_UNSAMPLED, 5 * sample.m) / (sample.n - sample.m))
    if learner is not None:
        learner.check(covariates, binary=True, weighted=thinning < 1, needs_probabilities=True)
    rng = generator(seed, Stream.SAMPLING_MODEL)
    folds, a = draw_folds(sample, min(_FOLDS, sample.m), rng), sample.treated.astype(float)
    eligible = sample.sampled | (rng.random(sample.n) < thinning)
    q = np.empty(sample.n)
    for k in range(folds.count):
        rows = np.flatnonzero(eligible & (folds.labels != k))
        data = covariates.take(rows), target[rows], np.where(sample.sampled[rows], 1, 1 / thinning)
        fold_seed, parts = small_seed(seed, Stream.SAMPLING_MODEL, k), chunked_rows(folds.labels == k)
        if learner is None:
            smooth = BuiltIn(with_trees=False).fit(*data, True, fold_seed, a[rows])
            predictions = [smooth.predict(covariates.take(part), a[part])[-1] for part in parts]
        else:
            fitted = learner.fit(*data, fold_seed)
            predictions = [fitted.predict(covariates.take(part)) for part in parts]
        q[folds.labels == k] = np.concatenate(predictions)
    _check_overlap(q, sample, argument)
    return replace(sample, q=q[sample.rows], estimated_q=q)


def _features(sample: TwoPhaseSample, with_treatment: bool) -> Covariates:
    columns = dict(known_covariates(sample).columns)
    if with_treatment:
        columns[unused_name("treatment", columns)] = Column(sample.treated.astype(float), None, np.dtype(float))
    if n_strata := stratum_indicators(sample, slice(0)).shape[1]:
        levels = list(range(n_strata))
        columns[unused_name("stratum", columns)] = Column(sample.strata.codes, levels, "category")
    return Covariates(columns, sample.n)


def _check_overlap(q: Array, sample: TwoPhaseSample, argument: str) -> None:
    if q[sample.rows].min() <= 0:
        raise ValueError(
            f"{argument} gives a sampled unit the probability 0, so its weight would be infinite. Use 'auto' or "
            "a more strongly regularised classifier."
        )
    weights, rate = 1 / q[sample.rows], sample.m / sample.n
    if (tiny := np.mean(q < _TINY_SHARE_OF_RATE * rate)) > _MANY_TINY:
        warn(
            f"{tiny:.1%} of the cohort had almost no estimated chance of being sampled (below "
            f"{_TINY_SHARE_OF_RATE * rate:.2g}), so the estimate extrapolates to them. Restrict the cohort to "
            "units that could have been sampled, and check that no phase-1 column reveals who was.",
            OverlapWarning,
        )
    elif effective_size(weights) < _SMALLEST_EFFECTIVE_SHARE * sample.m:
        warn(
            f"A few estimated sampling weights dominate (the largest is {weights.max():,.0f}), leaving an effective "
            f"size of {effective_size(weights):,.0f} of {sample.m:,}. Regularise {argument}, or restrict the cohort.",
            OverlapWarning,
        )
    if abs(weights.sum() - sample.n) > max(0.1 * sample.n, 3 * np.sqrt(weights @ (weights - 1))):
        warn(
            f"The sum of delta/q with the estimated probabilities is {weights.sum():,.0f}, far from the {sample.n:,} "
            f"phase-1 units. {argument} is poorly calibrated or the overlap is poor: try 'auto'.",
            SamplingWarning,
        )
