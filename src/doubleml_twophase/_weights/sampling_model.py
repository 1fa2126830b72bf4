"""Estimate the chance of being measured where no design fixed it.

That is r = P(measured | invited, S), fitted on the invited alone, and q = r times the known probability of an
invitation. Where nobody designed the subsample, everyone counts as invited with probability 1.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from .._columns.covariates import Covariates
from .._common import Array, Stream, chunked_rows, effective_size, generator, small_seed
from .._learners.inspection import is_auto
from .._learners.learners import Learner
from .._models.builtin import fit_one
from .._models.levels import Pooling, level_shifts
from .._models.phase1 import design_covariates, known_covariates, with_treatment
from .._sample.design import Design, Invitation
from .._sample.folds import own_folds
from .._sample.groupings import find_groupings, needs_split_clusters
from .._sample.sample import TwoPhaseSample
from .._warnings import OverlapWarning, SamplingWarning, warn
from .site_response import calibrated_to_sites

# To save time and memory, the model sees a random part of the invited who were not measured. It is about this many,
# or this many for each measured unit if that is more.
_MOST_UNSAMPLED = 100_000
_UNSAMPLED_PER_SAMPLED = 5
_SMALLEST_CHANCE = 1e-12  # A floor under r and under the odds (1 - r) / r, so that both can be divided by.
_CALIBRATION_STEPS = 100  # Should they run out, the last factors serve.
_CALIBRATION_TOLERANCE = 1e-12  # Calibration stops once no stratum's factor changes by this share.
_SMALLEST_EFFECTIVE_SHARE = 0.1  # Weights are warned of if their effective size is below this share of their number.
# The sum of the model's own weights is warned of if it misses the number invited by this share, and by so many SDs.
_TOLERATED_GAP = 0.1
_SURE_Z = 3


@dataclass(frozen=True)
class SamplingModel:
    """``specification`` is a classifier, or "auto" or None for the built-in model.

    ``argument`` is the name under which the user passed it. ``absorbed`` has the rows' levels (n,) of each of a
    table's fixed effects, which may be sites.
    """

    specification: Any = None
    argument: str = ""
    absorbed: tuple[Array, ...] = ()

    def apply(self, sample: TwoPhaseSample, seed: int) -> TwoPhaseSample:
        """The sample with estimated probabilities q, if it still needs them."""
        design = sample.design
        if not design.is_estimated or design.estimated_q is not None:
            return sample
        invitation = design.invitation or _everyone_invited(design)
        n_invited = int(invitation.invited.sum())
        if n_invited == sample.m:
            return sample.with_design(scheme="poisson")  # Everyone responded, so the known probabilities hold.

        response = np.maximum(self._response(sample, invitation.invited, seed), _SMALLEST_CHANCE)
        by_site = calibrated_to_sites(response, sample, invitation.invited, self.absorbed)
        bounded_response, unbounded_response = _calibrated(by_site, design, invitation)
        q = invitation.q * bounded_response
        unbounded_q = invitation.q * unbounded_response

        _warn_of_dominant_weights(invitation.q[sample.rows] / q[sample.rows], self.argument)
        _warn_of_wrong_total(1 / response[sample.rows], n_invited, self.argument)
        return sample.with_design(q=q[sample.rows], estimated_q=q, unbounded_q=unbounded_q, invitation=invitation)

    def _response(self, sample: TwoPhaseSample, invited: Array, seed: int) -> Array:
        """The model's r for every phase-1 row, as (n,). ``invited`` is a mask (n,)."""
        rng = generator(seed, Stream.SAMPLING_MODEL)
        thinned = _thin_out_unmeasured(sample.design.sampled, invited, rng)
        sample = _with_clusters_split_if_needed(sample, np.flatnonzero(thinned.is_training))
        if self.specification is None or is_auto(self.specification):
            return _response_by_built_in(sample, thinned)
        response = _response_by_learner(Learner(self.specification, self.argument), sample, thinned, rng, seed)
        if response[sample.rows].min() <= 0:
            raise ValueError(
                f"{self.argument} gives a sampled unit the probability 0, so its weight would be infinite. Use "
                "'auto' or a more strongly regularised classifier."
            )
        return response


def _everyone_invited(design: Design) -> Invitation:
    """Every unit of positive weight, with probability 1."""
    return Invitation(invited=design.survey_weight() > 0, q=np.broadcast_to(1.0, design.n), is_designed=False)


class _Thinned(NamedTuple):
    """The rows that train the model of r: all who were measured, and a random share of the other invited units."""

    is_training: Array  # (n,)
    weights: Array  # (n,) 1 for the measured, and 1 / share_kept for the others
    share_kept: float


def _thin_out_unmeasured(is_measured: Array, is_invited: Array, rng: np.random.Generator) -> _Thinned:
    """Both masks are (n,)."""
    n_measured = is_measured.sum()
    n_wanted = max(_MOST_UNSAMPLED, _UNSAMPLED_PER_SAMPLED * n_measured)
    share_kept = min(1.0, n_wanted / (is_invited.sum() - n_measured))
    is_kept = rng.random(len(is_measured)) < share_kept
    weights = np.where(is_measured, 1, 1 / share_kept)
    return _Thinned(is_measured | (is_invited & is_kept), weights, share_kept)


def _with_clusters_split_if_needed(sample: TwoPhaseSample, rows: Array) -> TwoPhaseSample:
    """The sample with its units as independent, if response varies within phase-1 levels that lie inside clusters.

    A site's own rate of response would otherwise be taken for its cluster's noise, or be hidden from its fold.
    ``rows`` are the phase-1 rows that train the model.
    """
    if sample.fold_clusters is None:
        return sample
    groupings = find_groupings(known_covariates(sample).take(rows))
    is_measured = sample.design.sampled[rows]
    if not needs_split_clusters(groupings, sample.fold_clusters[rows], is_measured, np.ones(len(rows))):
        return sample
    return sample.with_clusters_split()


def _response_by_built_in(sample: TwoPhaseSample, thinned: _Thinned) -> Array:
    """r (n,) by the built-in model, conditioned on the arm if phase 1 knows that.

    It is not cross-fitted: this model is too small to memorise, and a held-out outlier would get a wild weight.
    """
    known = design_covariates(sample)
    rows = np.flatnonzero(thinned.is_training)
    measured = sample.design.sampled[rows].astype(float)
    arms = sample.discrete_arm_of_everyone  # An exposure is among the known columns.
    training_arms = None if arms is None else arms[rows]
    model = fit_one(known.take(rows), measured, thinned.weights[rows], binary=True, arms=training_arms)
    return _with_rare_levels(model.predict(known, arms), model.encoder.pooling, known, sample.design.sampled, thinned)


def _with_rare_levels(
    response: Array, pooling: Pooling, known: Covariates, is_measured: Array, thinned: _Thinned
) -> Array:
    """r (n,) with a random intercept for each level of a category whose rare levels the model has pooled."""
    weight = thinned.weights * thinned.is_training
    independent = np.arange(len(response)) if known.clusters is None else known.clusters
    for name in pooling.common:
        score = weight * (is_measured - response)
        curvature = weight * response * (1 - response)
        response = expit(logit(response) + level_shifts(known.columns[name].values, independent, score, curvature))
    return response


def _response_by_learner(
    learner: Learner, sample: TwoPhaseSample, thinned: _Thinned, rng: np.random.Generator, seed: int
) -> Array:
    """r (n,) by the user's classifier, cross-fitted. ``rng`` draws the folds, and ``seed`` seeds the classifier."""
    known = with_treatment(design_covariates(sample), sample.treatment, sample.n_arms)
    learner.check(known, binary=True, weighted=thinned.share_kept < 1, needs_probabilities=True)
    folds = own_folds(sample, rng)
    response = np.empty(sample.n)
    for fold in range(folds.count):
        is_tested = folds.labels == fold
        rows = np.flatnonzero(thinned.is_training & ~is_tested)
        measured = sample.design.sampled[rows].astype(float)
        fold_seed = small_seed(seed, Stream.SAMPLING_MODEL, fold)
        model = learner.fit(known.take(rows), measured, thinned.weights[rows], fold_seed)
        for chunk in chunked_rows(is_tested):
            response[chunk] = model.predict(known.take(chunk))
    return response


def _calibrated(response: Array, design: Design, invitation: Invitation) -> tuple[Array, Array]:
    """r = 1 / (1 + min(c_k odds, bound_k)), with c_k such that stratum k's measured units add up to its invited.

    The odds are (1 - r) / r by the model. The bound holds a weight 1 / r to sqrt(m_k) times the mean weight (Ionides
    2008), so that no unit moves its stratum's mean by much more than a standard error. It recedes as the sample grows.
    The second result is r without it. ``response`` and both results are (n,).
    """
    codes = design.strata.codes
    n_strata = design.strata.count
    measured = design.rows
    lost = np.flatnonzero(invitation.invited & ~design.sampled)
    measured_weight = design.survey_weight(measured) / invitation.q[measured]
    lost_weight = design.survey_weight(lost) / invitation.q[lost]
    lost_totals = np.bincount(codes[lost], lost_weight, n_strata)
    mean_odds = lost_totals / np.bincount(design.stratum, measured_weight, n_strata)
    bound = (1 + mean_odds) * np.sqrt(design.stratum_sampled) - 1

    odds = np.maximum(1 / response - 1, _SMALLEST_CHANCE)
    factors = _calibration_factors(odds[measured], measured_weight, design.stratum, bound, lost_totals)
    odds *= factors[codes]
    return 1 / (1 + np.minimum(odds, bound[codes])), 1 / (1 + odds)


def _calibration_factors(odds: Array, weight: Array, stratum: Array, bound: Array, lost_totals: Array) -> Array:
    """The c_k with sum_{i in stratum k} weight_i min(c_k odds_i, bound_k) = lost_totals_k, by iterative scaling.

    ``odds``, ``weight`` and ``stratum`` are (m,). ``bound``, ``lost_totals`` and the result are (n_strata,).
    """
    factors = np.ones(len(bound))
    for _ in range(_CALIBRATION_STEPS):
        bounded_odds = np.minimum(factors[stratum] * odds, bound[stratum])
        reached_totals = np.bincount(stratum, weight * bounded_odds)
        step = np.divide(lost_totals, reached_totals, out=np.ones(len(bound)), where=reached_totals > 0)
        factors *= step
        if np.abs(step - 1).max() < _CALIBRATION_TOLERANCE:
            break
    return factors


def _warn_of_dominant_weights(weights: Array, argument: str) -> None:
    """``weights`` (m,) are the sampled units' 1 / r as they are used: calibrated and bounded."""
    m = len(weights)
    if effective_size(weights) < _SMALLEST_EFFECTIVE_SHARE * m:
        warn(
            f"A few estimated sampling weights dominate (the largest is {weights.max():,.0f}), leaving an effective "
            f"size of {effective_size(weights):,.0f} of {m:,}. Regularise {argument}, or restrict the cohort.",
            OverlapWarning,
        )


def _warn_of_wrong_total(weights: Array, n_invited: int, argument: str) -> None:
    """``weights`` (m,) are the sampled units' w = 1 / r by the model, before calibration.

    If the model is right, their sum has the mean ``n_invited``, and a variance of about sum w (w - 1).
    """
    gap = abs(weights.sum() - n_invited)
    standard_error = np.sqrt(weights @ (weights - 1))
    if gap > max(_TOLERATED_GAP * n_invited, _SURE_Z * standard_error):
        warn(
            f"The inverses of the estimated chances of being measured add up to {weights.sum():,.0f}, far from the "
            f"{n_invited:,} units that it should stand for. Some units may have had almost no chance of being "
            f"measured: restrict the cohort to those who had one. If {argument} is a classifier of your own, it may "
            "be poorly calibrated: try 'auto'.",
            SamplingWarning,
        )
