"""Enrichment: (delta/q) f + (1 - delta/q) g(S), with g a stratum mean.

Unsampled units of one stratum and fold share a value, so they are stored as one entry with a count (in a
survey, their sum of weights). An array over phase 1 therefore has the m sampled units first and those shared
entries after them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from .._common import Array, group_sums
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

    ``lowered`` is the share of its weight that each sampled unit's correction keeps. ``leverage`` is each one's on
    its own g, as far as its residual is inflated for that.
    """

    lowered: Array | float = 1.0
    leverage: Array | float = 0.0

    def __init__(self, design: Design) -> None:
        self.design = design
        of_sampled = design.survey_weight(design.rows)
        self.counts = np.append(of_sampled, design.n - of_sampled.sum())

    @cached_property
    def weight(self) -> Array:
        """Of each sampled unit, for an estimating function that is weighted and has no g added, as a table's is."""
        return self.design.weight

    def terms(self, function: TermFunction, predictions: Predictions) -> Array:
        """Enrich a function of the outcome, the treatment and the nuisance predictions."""
        return self.values(function(predictions.held_out))

    def values(self, values: Array) -> Array:
        """Enrich values that exist for the sampled units only."""
        return np.hstack([values / self.design.q, np.zeros((len(values), len(self.counts) - self.design.m))])

    def of_sampled(self, values: Array) -> Array:
        """The sampled units' entries of the enriched `values`."""
        return self.values(values)[:, self.positions()[self.design.rows]]

    def spread(self, values: Array) -> Spread:
        """Of the means of the enriched `values`."""
        return self.design.independent_parts(self.values(values), self).spread

    def correction(self, values: Array) -> Array:
        """How the working models' estimating functions, given for the sampled units, enter the influence."""
        # The working models are weighted, not enriched, unless the design fixes m_k and so does it for them.
        return self.values(values) if self.design.fixes_counts else Enrichment.values(self, values)

    def unseen_variance(self, function: TermFunction, units: Units) -> Array:
        """How far the sample understates the variance of each term's enriched mean, as far as phase 1 can tell."""
        return np.zeros(1)

    def imbalance_left(self, target: Target, units: Units, nuisance: str) -> float:
        """The share of phase 2's chance imbalance in the slopes on this nuisance that enrichment leaves."""
        return 1.0

    def positions(self) -> Array:
        """For each phase-1 row, its entry in an enriched array."""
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
        self.design = design = sample.design
        n_strata, self._stratum, self._training = design.strata.count, design.stratum, folds.training
        self._sampled, self._a, self._thin = design.sampled, sample.arm, design.thin
        unsampled = ~design.sampled
        self._entry_of_unsampled = design.strata.codes[unsampled]
        if folds.count > 1:
            self._entry_of_unsampled += folds.labels[unsampled].astype(np.int32) * n_strata
        self._entry_of_sampled = folds.sampled_labels * n_strata + self._stratum
        shared = design.totals(self._entry_of_unsampled, folds.count * n_strata, unsampled)
        self.counts = np.concatenate([design.survey_weight(sample.rows), shared])
        scale, inflation = _small_stratum_factors(design, is_cross_fitted=folds.count > 1)
        self._scaled_weight = sample.weight * scale[self._stratum]
        self._residual_weight = (scale * inflation)[self._stratum] / design.q
        if folds.count == 1:
            self.leverage = 1 - inflation[self._stratum] ** -2

    def terms(self, function: TermFunction, predictions: Predictions) -> Array:
        values, by_fold = function(predictions.held_out), predictions.by_fold
        # In a census g cancels, so it is not worth a look at each fold's own predictions.
        if by_fold is None or self.design.is_census:
            return self.values(values)
        return self.enrich(values, lambda k: function(by_fold[k]))

    def values(self, values: Array) -> Array:
        return self.enrich(values, lambda _: values)

    def positions(self) -> Array:
        m = len(self._scaled_weight)
        positions = np.empty(len(self._sampled), dtype=np.int32)
        positions[self._sampled] = np.arange(m)
        positions[~self._sampled] = m + self._entry_of_unsampled
        return positions

    def enrich(self, values: Array, of_fold: Callable[[int], Array]) -> Array:
        """``of_fold`` gives the sampled units' values by a fold's own models, whose means make that fold's g."""
        means = [self._means(of_fold(k), self._scaled_weight * rows) for k, rows in enumerate(self._training)]
        if self._thin.any():
            overall = self._means(values, self._scaled_weight)
            drawn, present = self.design.stratum_support
            if (alone := (drawn == 1) & (present > 1)).any():
                arm_means = group_sums(values * self._scaled_weight, self._a, 0) / np.bincount(
                    self._a, self._scaled_weight
                )
                overall = np.where(alone, self._means(arm_means[:, self._a], self._scaled_weight), overall)
            means = [np.where(self._thin, overall, fold_means) for fold_means in means]
        shared = np.concatenate(means, axis=1)
        g = shared.take(self._entry_of_sampled, axis=1)
        return np.concatenate([g + self._residual_weight * (values - g), shared], axis=1)

    def centred(self, values: Array, fold: int) -> Array:
        """The sampled units' values (n_terms, m) less their stratum's mean among a fold's training units."""
        return np.asarray(values - self._means(values, self._scaled_weight * self._training[fold])[:, self._stratum])

    def _means(self, values: Array, weights: Array) -> Array:
        n_strata = len(self._thin)
        totals = np.bincount(self._stratum, weights, n_strata)
        sums = group_sums(values * weights, self._stratum, n_strata)
        if totals.min() > 0:
            return np.asarray(sums / totals)
        pooled = sums.sum(axis=1, keepdims=True) / totals.sum()
        return np.where(totals > 0, sums / np.where(totals > 0, totals, 1), pooled)


def _small_stratum_factors(design: Design, is_cross_fitted: bool) -> tuple[Array, Array]:
    """By stratum: what scales the weights to its size, and what makes up for residuals around their own mean.

    Such residuals sum to zero, so the second factor moves no estimate. The root of Bessel's factor leaves the variance
    unbiased. Under cross-fitting only a thin stratum has its own mean. It gets the whole factor, which compares each
    unit with the others alone, as the folds do in larger strata. With clusters, Student's t is caution enough.
    """
    scale = design.stratum_totals / np.maximum(np.bincount(design.stratum, design.weight, design.strata.count), 1e-300)
    extent = 1.0 * design.thin if is_cross_fitted else design.smallness
    power = 1.0 if is_cross_fitted and design.clusters is None else 0.5
    return scale**extent, design.bessel_factor ** (power * extent)
