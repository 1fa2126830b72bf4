"""The weights of the estimating function, each with the enrichment that its variance calls for."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._common import Array, chunked_rows
from .._models.linear_algebra import information, solve, with_intercept
from .._models.out_of_fold import OutOfFold
from .._sample.design import RowScores, Spread
from .._sample.folds import Folds, no_folds
from .._sample.sample import TwoPhaseSample
from .._sample.survey import Survey
from .._weights.raking import rake, slack
from .enrichment import Enrichment, StratumMeans

# In standard deviations from zero, so that one outlier cannot be handed an enormous weight.
_BOUND = 12.0
# A score with this share of the largest one's SD differs between units by rounding alone.
_NO_SPREAD = 1e-8


def post_stratified(sample: TwoPhaseSample) -> Enrichment:
    """Stratum means for terms that are weighted, as in R's survey."""
    design = sample.design
    if design.fixes_counts and isinstance(design, Survey):
        return _FixedNumbers(sample, design)
    return _ScaledToStrata(sample, no_folds(sample))


class _ScaledToStrata(StratumMeans):
    @cached_property
    def weight(self) -> Array:
        """w / q, scaled to the strata's sizes."""
        return self.design.scaled_to_strata(self.design.weight)


class _ByRow(Enrichment):
    """Arrays cover every phase-1 row."""

    def __init__(self, sample: TwoPhaseSample, averaged: TwoPhaseSample) -> None:
        self.design, self.counts = sample.design, np.array(sample.design.survey_weight())
        self._means = StratumMeans(averaged, no_folds(sample))
        self.leverage = self._means.leverage

    def positions(self) -> Array:
        return np.arange(self.design.n)


class _FixedNumbers(_ByRow):
    """A draw of fixed numbers balances the units and not their weights, so w f is what it averages."""

    def __init__(self, sample: TwoPhaseSample, design: Survey) -> None:
        super().__init__(sample, replace(sample, design=replace(design, weights=1.0 * (design.weights > 0))))

    def values(self, values: Array) -> Array:
        weighted = self._means.values(values * self.counts[self.design.rows])[:, self._means.positions()]
        return np.asarray(np.divide(weighted, self.counts, out=np.zeros(weighted.shape), where=self.counts > 0))


class _FoldFeatures(NamedTuple):
    """One fold's raking features z: bounded, and centred within each stratum that has training units with q < 1.

    The expected scores are divided by ``scale`` (n_terms, 1), and ``means`` is (n_features, n_strata). ``training`` is
    (n_training, 1 + n_features), with a constant first, for the sampled units that ``is_training`` marks.
    """

    scale: Array
    means: Array
    is_training: Array
    training: Array


class Raked(_ByRow):
    """Weights that reproduce the cohort's totals of some features z, with g linear in those.

    Fold k's sampled units miss its totals by chance, by d_k = sum (w - delta W) z. The units outside the fold are raked
    until their totals have grown by d_k. To first order that adds B_k' d_k to the weighted sum of any values, with B_k
    their slope on z among those units. So a unit's g is B_k' z, on a slope that it has no part in. Only the part of a
    weight that stands for unsampled units is raked, so a unit that was sure to be drawn keeps its weight, as
    scaled to its stratum.

    ``scores`` (n_terms, m) are the sampled units' U, and ``expected`` is what phase 1 predicts of them. ``columns``
    (n, n_columns) are further features, of unit variance.
    """

    def __init__(
        self, sample: TwoPhaseSample, folds: Folds, scores: Array, expected: OutOfFold, columns: Array
    ) -> None:
        super().__init__(sample, sample)
        design = sample.design
        scaled = design.scaled_to_strata(sample.weight)
        self._excess = scaled * (1 - design.q)
        self._labels, self._expected, self._columns = folds.labels, expected.cohort, columns
        self._folds = {
            fold: self._fold_features(is_training, scores, expected.by_fold[fold])
            for fold, is_training in enumerate(folds.training)
            if self._excess[is_training].any()
        }
        unrepresented = self.counts - design.on_all_rows(scaled, 0.0)
        excess = self._excess.copy()
        for fold, features in self._folds.items():
            pieces = chunked_rows(folds.labels == fold, self._n_features)
            gap = sum(self._features(fold, rows) @ unrepresented[rows] for rows in pieces)
            excess[features.is_training] = _raked_by(np.append(0, gap), features.training, excess[features.is_training])
        self.weight = scaled - self._excess + excess

    def _fold_features(self, is_training: Array, scores: Array, expected: Array) -> _FoldFeatures:
        """An expected score is measured in SDs of the score itself, so that one which says little has little say."""
        design, weight = self.design, self._excess * is_training
        centred_scores = scores - design.stratum_means(scores, weight)[:, design.stratum]
        scale = np.sqrt(np.average(centred_scores**2, axis=1, weights=weight))[:, None]
        scale[scale < _NO_SPREAD * scale.max(initial=0) + 1e-300] = np.inf
        features = _bounded(expected / scale, self._columns[design.rows])
        means = design.stratum_means(features, weight)
        centred = features - means[:, design.stratum]
        return _FoldFeatures(scale, means, is_training, with_intercept(centred.T[is_training]))

    def _features(self, fold: int, rows: Array) -> Array:
        """z (n_features, n_rows) of some phase-1 rows in this fold."""
        features = self._folds[fold]
        bounded = _bounded(self._expected[:, rows] / features.scale, self._columns[rows])
        return np.asarray(bounded - features.means[:, self.design.strata.codes[rows]])

    @property
    def _n_features(self) -> int:
        return int(len(self._expected) + self._columns.shape[1])

    def _slopes(self, values: Array) -> dict[int, Array]:
        """For each fold B' (n_values, n_features): the values' regression on z among the sampled units outside it."""
        slopes = {}
        for fold, features in self._folds.items():
            share = self._excess[features.is_training] / self._excess[features.is_training].sum()
            hessian = information(features.training, share, slack(features.training))
            slopes[fold] = solve(hessian, features.training.T @ (share * values[:, features.is_training]).T)[1:].T
        return slopes

    def _explained(self, slopes: dict[int, Array], n_values: int, rows: Array) -> Array:
        """B' z for some phase-1 rows, each with the slopes of its own fold."""
        explained = np.zeros((n_values, len(rows)))
        for fold, slope in slopes.items():
            for places in chunked_rows(self._labels[rows] == fold, self._n_features):
                explained[:, places] = slope @ self._features(fold, rows[places])
        return explained

    def explained(self, values: Array, rows: Array) -> Array:
        """What z explains of the sampled units' values, for these phase-1 rows."""
        return self._explained(self._slopes(values), len(values), rows)

    def residuals(self, values: Array) -> Array:
        """The sampled units' values less their g."""
        rest = values - self.explained(values, self.design.rows)
        return np.asarray(rest - self.design.stratum_means(rest)[:, self.design.stratum])

    def _enriched(self, values: Array, also_explained: Array | float) -> RowScores:
        """g is what z explains, plus the stratum mean of the rest."""
        rest = self._means.values(values - self.explained(values, self.design.rows))
        positions, slopes = self._means.positions(), self._slopes(values + also_explained)
        return lambda rows: self._explained(slopes, len(values), rows) + rest[:, positions[rows]]

    def values(self, values: Array) -> Array:
        return self._enriched(values, 0.0)(np.arange(self.design.n))

    def of_sampled(self, values: Array) -> Array:
        return self._enriched(values, 0.0)(self.design.rows)

    def spread(self, values: Array, also_explained: Array | float = 0.0) -> Spread:
        """What z explains of ``also_explained`` is added to the enriched values."""
        return self.design.spread(self._enriched(values, also_explained), len(values))


def _bounded(expected: Array, columns: Array) -> Array:
    return np.asarray(np.clip(np.vstack([expected, columns.T]), -_BOUND, _BOUND))


def _raked_by(gap: Array, features: Array, weight: Array) -> Array:
    """Weights whose totals of the features are larger by about ``gap``."""
    total = weight.sum()
    return np.asarray(total * rake(features, weight, (weight @ features + gap) / total))
