"""Estimate the chance of being measured where no design fixed it.

That is r = P(measured | invited, S), fitted on the invited alone, and q = r times the known probability of an
invitation. Where nobody designed the subsample, everyone counts as invited with probability 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._common import Array, Stream, chunked_rows, effective_size, generator, small_seed
from .._learners.inspection import is_auto
from .._learners.learners import Learner
from .._models.builtin import fit_one
from .._models.phase1 import design_covariates, with_treatment
from .._sample.design import Design, Invitation
from .._sample.folds import own_folds
from .._sample.sample import TwoPhaseSample
from .._warnings import OverlapWarning, SamplingWarning, warn

_MOST_UNSAMPLED = 100_000
_SMALLEST_EFFECTIVE_SHARE = 0.1
_CALIBRATION_STEPS = 100
_SMALLEST_CHANCE = 1e-12


@dataclass(frozen=True)
class SamplingModel:
    """``argument`` is the name under which the user passed it."""

    specification: Any = None
    argument: str = ""

    def apply(self, sample: TwoPhaseSample, seed: int) -> TwoPhaseSample:
        if not sample.design.is_estimated or sample.design.estimated_q is not None:
            return sample
        invitation = sample.design.invitation or Invitation(
            sample.design.survey_weight() > 0, np.broadcast_to(1.0, sample.n), False
        )
        if invitation.invited.sum() == sample.m:
            return sample.with_design(scheme="poisson")
        response = np.maximum(self._response(sample, invitation.invited, seed), _SMALLEST_CHANCE)
        q, unbounded = (invitation.q * own for own in _calibrated(response, sample.design, invitation))
        _check_weights(response[sample.rows], invitation.q[sample.rows] / q[sample.rows], invitation, self.argument)
        return sample.with_design(q=q[sample.rows], estimated_q=q, unbounded_q=unbounded, invitation=invitation)

    def _response(self, sample: TwoPhaseSample, invited: Array, seed: int) -> Array:
        rng, target = generator(seed, Stream.SAMPLING_MODEL), sample.design.sampled.astype(float)
        thinning = min(1.0, max(_MOST_UNSAMPLED, 5 * sample.m) / (invited.sum() - sample.m))
        eligible = sample.design.sampled | (invited & (rng.random(sample.n) < thinning))
        weights, known = np.where(sample.design.sampled, 1, 1 / thinning), design_covariates(sample)
        if self.specification is None or is_auto(self.specification):
            # Not cross-fitted: this model is too small to memorise, and a held-out outlier would get a wild weight.
            rows, a = np.flatnonzero(eligible), None if sample.is_continuous else sample.treatment
            return fit_one(known.take(rows), target[rows], weights[rows], True, a if a is None else a[rows]).predict(
                known, a
            )
        learner, known = (
            Learner(self.specification, self.argument),
            with_treatment(known, sample.treatment, sample.n_arms),
        )
        learner.check(known, binary=True, weighted=thinning < 1, needs_probabilities=True)
        folds, response = own_folds(sample, rng), np.empty(sample.n)
        for k in range(folds.count):
            rows, fold_seed = np.flatnonzero(eligible & (folds.labels != k)), small_seed(seed, Stream.SAMPLING_MODEL, k)
            fitted = learner.fit(known.take(rows), target[rows], weights[rows], fold_seed)
            for part in chunked_rows(folds.labels == k):
                response[part] = fitted.predict(known.take(part))
        if response[sample.rows].min() <= 0:
            raise ValueError(
                f"{self.argument} gives a sampled unit the probability 0, so its weight would be infinite. Use "
                "'auto' or a more strongly regularised classifier."
            )
        return response


def _calibrated(response: Array, design: Design, invitation: Invitation) -> tuple[Array, Array]:
    """r = 1 / (1 + min(c_k odds, bound_k)), with c_k such that stratum k's measured units add up to its invited.

    The bound is sqrt(m_k) times the mean odds (Ionides 2008), so that no unit moves its stratum's mean by much
    more than a standard error. It recedes as the sample grows. The second result is r without it.
    """
    codes, count, rows = design.strata.codes, design.strata.count, design.rows
    lost = np.flatnonzero(invitation.invited & ~design.sampled)
    base = design.survey_weight(rows) / invitation.q[rows]
    wanted = np.bincount(codes[lost], design.survey_weight(lost) / invitation.q[lost], count)
    mean_odds = wanted / np.bincount(design.stratum, base, count)
    bound, scale = (1 + mean_odds) * np.sqrt(design.stratum_sampled) - 1, np.ones(count)
    odds = np.maximum(1 / response - 1, _SMALLEST_CHANCE)
    for _ in range(_CALIBRATION_STEPS):
        reached = np.bincount(
            design.stratum, base * np.minimum(scale[design.stratum] * odds[rows], bound[design.stratum])
        )
        step = np.divide(wanted, reached, out=np.ones(count), where=reached > 0)
        scale *= step
        if np.abs(step - 1).max() < 1e-12:
            break
    odds *= scale[codes]
    return 1 / (1 + np.minimum(odds, bound[codes])), 1 / (1 + odds)


def _check_weights(response: Array, weights: Array, invitation: Invitation, argument: str) -> None:
    """Of the sampled units: the model's own chances, and the calibrated and bounded weights that are used."""
    asked, m = int(invitation.invited.sum()), len(weights)
    if effective_size(weights) < _SMALLEST_EFFECTIVE_SHARE * m:
        warn(
            f"A few estimated sampling weights dominate (the largest is {weights.max():,.0f}), leaving an effective "
            f"size of {effective_size(weights):,.0f} of {m:,}. Regularise {argument}, or restrict the cohort.",
            OverlapWarning,
        )
    weights = 1 / response
    if abs(weights.sum() - asked) > max(0.1 * asked, 3 * np.sqrt(weights @ (weights - 1))):
        warn(
            f"The sum of delta/q with the estimated probabilities is {weights.sum():,.0f}, far from the {asked:,} "
            f"units that it should stand for. Some units may have had almost no chance of being measured: restrict "
            f"the cohort to those who had one. If {argument} is a classifier of your own, it may be poorly calibrated: "
            "try 'auto'.",
            SamplingWarning,
        )
