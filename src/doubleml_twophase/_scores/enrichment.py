"""Enrichment gives every phase-1 unit the value g(S) + (delta / q)(f - g(S)), with g a guess of f from phase 1.

f is known for the m sampled units, which delta marks. Here g is zero or a stratum mean. Unsampled units of one stratum
and fold then share a value. To save memory in a large cohort, they are stored as one entry with a count (in a survey,
their sum of weights). So an enriched array is (n_terms, n_entries): the m sampled units, and then the shared entries.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from .._common import TINY, Array, group_sums
from .._sample.design import Design, Spread
from .._sample.folds import Folds
from .._sample.sample import TwoPhaseSample
from .._targets.target import Target
from .._targets.units import TermFunction, Units


@dataclass(frozen=True)
class Predictions:
    """The sampled units with their held-out predictions and, if known, with each fold's own predictions.

    ``outside`` has the latter as learned enrichment needs them (see `Fitted`), unless nothing is cross-fitted.
    """

    held_out: Units
    by_fold: Sequence[Units] | None = None
    outside: Sequence[Units] | None = None


class Enrichment:
    """g = 0: inverse probability of sampling weighting. The subclasses have better guesses.

    ``counts`` (n_entries,) are the entries' weights. ``lowered`` (m,) is the share of its weight 1 / q that each
    sampled unit's f - g keeps under a bound. ``leverage`` (m,) is each unit's leverage on its own g, as far as its
    residual is inflated for that. Either of the last two may be one number for all.
    """

    lowered: Array | float = 1.0
    leverage: Array | float = 0.0

    def __init__(self, design: Design) -> None:
        self.design = design
        weight_of_sampled = design.survey_weight(design.rows)
        weight_of_unsampled = design.n - weight_of_sampled.sum()
        self.counts = np.append(weight_of_sampled, weight_of_unsampled)

    @cached_property
    def weight(self) -> Array:
        """The sampled units' weights (m,) in an estimating function that has no g added, as a table's has not."""
        return self.design.weight

    def terms(self, function: TermFunction, predictions: Predictions) -> Array:
        """Enrich a function of the outcome, the treatment and the nuisance predictions, to (n_terms, n_entries)."""
        return self.values(function(predictions.held_out))

    def values(self, values: Array) -> Array:
        """Enrich values that exist for the sampled units only, from (n_terms, m) to (n_terms, n_entries)."""
        return self._weighted_only(values)

    def _weighted_only(self, values: Array) -> Array:
        """delta f / q, from (n_terms, m) to (n_terms, n_entries)."""
        n_shared_entries = len(self.counts) - self.design.m
        return np.hstack([values / self.design.q, np.zeros((len(values), n_shared_entries))])

    def of_sampled(self, values: Array) -> Array:
        """The sampled units' entries of the enriched `values`, as (n_terms, m)."""
        return self.values(values)[:, self.positions()[self.design.rows]]

    def spread(self, values: Array) -> Spread:
        """The `Spread` of the cohort's means of the enriched `values`."""
        return self.design.independent_parts(self.values(values), self).spread

    def correction(self, values: Array) -> Array:
        """How the working models' estimating functions (n_terms, m) enter the influence, as (n_terms, n_entries).

        Those models are fitted with weights and without g. But with fixed numbers per stratum, weighting is the same
        as enriching by stratum.
        """
        if self.design.fixes_counts:
            return self.values(values)
        return self._weighted_only(values)

    def unseen_variance(self, function: TermFunction, units: Units) -> Array:
        """How far the sample understates the variance of each term's enriched mean, as far as phase 1 can tell."""
        return np.zeros(1)

    def imbalance_left(self, target: Target, units: Units, nuisance: str) -> float:
        """The share of phase 2's chance imbalance in the slopes on this nuisance that enrichment leaves."""
        return 1.0

    def positions(self) -> Array:
        """Each phase-1 row's entry in an enriched array, as (n,)."""
        return np.where(self.design.sampled, np.cumsum(self.design.sampled) - 1, self.design.m)


class Enrichable(Protocol):
    """Terms of the sampled units, with their two ways to take help from phase 1."""

    @property
    def sample(self) -> TwoPhaseSample: ...

    def stratum_means(self) -> Enrichment: ...

    def learned_enrichment(self) -> Enrichment: ...


def enrich(terms: Enrichable, learns: bool, uses_strata: bool) -> Enrichment:
    """The one choice between learned enrichment, stratum means and weighting alone."""
    design = terms.sample.design
    if learns:
        return terms.learned_enrichment()
    # With fixed numbers, weighting alone equals enrichment by stratum, and only the latter has the right variance.
    if uses_strata or design.fixes_counts:
        return terms.stratum_means()
    return Enrichment(design)


class StratumMeans(Enrichment):
    """g is the w/q-weighted mean of the unit's stratum in the training fold.

    A thin stratum has too few independent units for that, so there g is the mean over all folds. One unit or cluster
    that stands for others has no peers, so it is compared with the mean of its arms in the whole sample.
    """

    def __init__(self, sample: TwoPhaseSample, folds: Folds) -> None:
        design = sample.design
        self.design = design
        self._arm = sample.arm
        self._training = folds.training

        # Stratum s of fold k has the shared entry k * n_strata + s, whose value is its g.
        n_strata = design.strata.count
        unsampled = ~design.sampled
        self._entry_of_sampled = folds.sampled_labels * n_strata + design.stratum
        self._entry_of_unsampled = design.strata.codes[unsampled]
        if folds.count > 1:
            self._entry_of_unsampled += folds.labels[unsampled].astype(np.int32) * n_strata
        shared_counts = design.totals(self._entry_of_unsampled, folds.count * n_strata, unsampled)
        self.counts = np.concatenate([design.survey_weight(sample.rows), shared_counts])

        scale, inflation = _small_stratum_factors(design, is_cross_fitted=folds.count > 1)
        self._scaled_weight = sample.weight * scale[design.stratum]
        self._residual_weight = (scale * inflation)[design.stratum] / design.q
        if folds.count == 1:
            # A residual of leverage h is inflated by 1 / sqrt(1 - h).
            self.leverage = 1 - inflation[design.stratum] ** -2

    def terms(self, function: TermFunction, predictions: Predictions) -> Array:
        values = function(predictions.held_out)
        units_by_fold = predictions.by_fold
        # In a census g cancels, which spares evaluating every unit's terms once for each fold.
        if units_by_fold is None or self.design.is_census:
            return self.values(values)
        return self.enrich(values, lambda fold: function(units_by_fold[fold]))

    def values(self, values: Array) -> Array:
        return self.enrich(values, lambda _: values)

    def positions(self) -> Array:
        design = self.design
        positions = np.empty(design.n, dtype=np.int32)
        positions[design.sampled] = np.arange(design.m)
        positions[~design.sampled] = design.m + self._entry_of_unsampled
        return positions

    def enrich(self, values: Array, of_fold: Callable[[int], Array]) -> Array:
        """g + (delta / q)(f - g), from the sampled units' ``values`` f (n_terms, m) to (n_terms, n_entries).

        ``of_fold`` gives their f by a fold's own models, whose means make that fold's g. In a small stratum, 1 / q is
        multiplied by the `_small_stratum_factors`.
        """
        means_by_fold = [self._training_means(of_fold(fold), fold) for fold in range(len(self._training))]
        is_thin = self.design.thin
        if is_thin.any():
            thin_means = self._means_of_thin_strata(values)
            means_by_fold = [np.where(is_thin, thin_means, means) for means in means_by_fold]
        shared_entries = np.concatenate(means_by_fold, axis=1)
        g = shared_entries.take(self._entry_of_sampled, axis=1)
        sampled_entries = g + self._residual_weight * (values - g)
        return np.concatenate([sampled_entries, shared_entries], axis=1)

    def centred(self, values: Array, fold: int) -> Array:
        """The sampled units' values (n_terms, m) less their stratum's mean among a fold's training units."""
        return np.asarray(values - self._training_means(values, fold)[:, self.design.stratum])

    def _training_means(self, values: Array, fold: int) -> Array:
        """The strata's means (n_terms, n_strata) of ``values`` (n_terms, m), among a fold's training units."""
        weight = self._scaled_weight * self._training[fold]
        return _stratum_means(values, weight, self.design.stratum, self.design.strata.count)

    def _means_of_thin_strata(self, values: Array) -> Array:
        """The same over all folds. Where one unit or cluster stands for others, its arms' means replace its values."""
        design = self.design
        weight = self._scaled_weight
        means = _stratum_means(values, weight, design.stratum, design.strata.count)
        n_drawn, n_present = design.stratum_support
        is_alone = (n_drawn == 1) & (n_present > 1)
        if not is_alone.any():
            return means
        arm_means = group_sums(values * weight, self._arm, 0) / np.bincount(self._arm, weight)
        means_of_arms = _stratum_means(arm_means[:, self._arm], weight, design.stratum, design.strata.count)
        return np.where(is_alone, means_of_arms, means)


def _stratum_means(values: Array, weight: Array, stratum: Array, n_strata: int) -> Array:
    """sum w f / sum w in each stratum, from ``values`` (n_terms, m) to (n_terms, n_strata).

    ``weight`` and ``stratum`` are (m,). A stratum without any weight gets the mean over all strata.
    """
    total_weight = np.bincount(stratum, weight, n_strata)
    sums = group_sums(values * weight, stratum, n_strata)
    has_weight = total_weight > 0
    means = sums / np.where(has_weight, total_weight, 1)
    overall_mean = sums.sum(axis=1, keepdims=True) / total_weight.sum()
    return np.where(has_weight, means, overall_mean)


def _small_stratum_factors(design: Design, is_cross_fitted: bool) -> tuple[Array, Array]:
    """Two factors (n_strata,): one scales the weights to the stratum's size, and one inflates the residuals.

    Residuals around a mean that they helped to fit are too small. They sum to zero, so inflating them moves no
    estimate. The root of Bessel's factor leaves the variance unbiased. Both factors fade to 1 in larger strata.

    Under cross-fitting only a thin stratum has its own mean. It gets Bessel's whole factor, which compares each unit
    with the others alone, as the folds do in larger strata. With clusters it gets the root, since the interval is
    Student's as well.
    """
    sampled_totals = np.bincount(design.stratum, design.weight, design.strata.count)
    scale = design.stratum_totals / np.maximum(sampled_totals, TINY)
    applied_share = design.thin.astype(float) if is_cross_fitted else design.leverage_correction_share
    power = 1.0 if is_cross_fitted and design.clusters is None else 0.5
    return scale**applied_share, design.bessel_factor ** (power * applied_share)
