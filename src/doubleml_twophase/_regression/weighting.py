"""The weights of the estimating function, each with the enrichment that its variance calls for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._common import Array
from .._models.glm import information, solve, with_intercept
from .._models.out_of_fold import OutOfFold
from .._sample.folds import Folds, no_folds
from .._sample.sample import TwoPhaseSample
from .._sample.survey import Survey
from .._scores.enrichment import Enrichment, StratumMeans
from .._weights.raking import rake, slack

# In standard deviations, so that one outlier cannot be handed an enormous weight.
_BOUND = 12.0
# A score with this share of the largest one's SD differs between units by rounding alone.
_NO_SPREAD = 1e-8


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


class _FoldFeatures(NamedTuple):
    """One fold's raking features, centred within each stratum that has training units with q < 1.

    ``test`` is (n_test, n_features), for the phase-1 rows ``test_rows``. ``training`` is (n_training, 1 + n_features),
    with a constant first, for the sampled units that ``is_training`` marks.
    """

    test_rows: Array
    test: Array
    is_training: Array
    training: Array


class Raked(_ByRow):
    """Weights that reproduce the cohort's totals of some features z, with g linear in those.

    Fold k's sampled units miss its totals by chance, by d_k = sum (w - delta W) z. The units outside the fold are raked
    until their totals have grown by d_k. To first order that adds B_k' d_k to the weighted sum of any values, with B_k
    their slope on z among those units. So a unit's g is B_k' z, on a slope that it has no part in. Only the part of a
    weight that stands for unsampled units is raked, so a unit that was sure to be drawn keeps its weight.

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
        self._folds = [
            self._fold_features(folds, fold, scores, expected, columns)
            for fold in range(folds.count)
            if self._excess[folds.training[fold]].any()
        ]
        unrepresented = self.counts - design.on_all_rows(scaled, 0.0)
        excess = self._excess.copy()
        for fold in self._folds:
            gap = np.append(0.0, unrepresented[fold.test_rows] @ fold.test)
            excess[fold.is_training] = _raked_by(gap, fold.training, excess[fold.is_training])
        self.weight = scaled - self._excess + excess

    def _fold_features(
        self, folds: Folds, fold: int, scores: Array, expected: OutOfFold, columns: Array
    ) -> _FoldFeatures:
        """An expected score is measured in SDs of the score itself, so that one which says little has little say."""
        design, is_training = self.design, folds.training[fold]
        test_rows, weight = np.flatnonzero(folds.labels == fold), self._excess * is_training
        centred_scores = scores - design.stratum_means(scores, weight)[:, design.stratum]
        scale = np.sqrt(np.average(centred_scores**2, axis=1, weights=weight))[:, None]
        scale[scale < _NO_SPREAD * scale.max(initial=0) + 1e-300] = np.inf
        test = np.vstack([expected.cohort[:, test_rows] / scale, columns[test_rows].T])
        sampled = np.vstack([expected.by_fold[fold] / scale, columns[design.rows].T])
        test, sampled = np.clip(test, -_BOUND, _BOUND), np.clip(sampled, -_BOUND, _BOUND)
        means = design.stratum_means(sampled, weight)
        test -= means[:, design.strata.codes[test_rows]]
        sampled -= means[:, design.stratum]
        return _FoldFeatures(test_rows, test.T, is_training, with_intercept(sampled.T[is_training]))

    def explained(self, values: Array) -> Array:
        """For all phase-1 rows, the regression of the values on z among the sampled units outside the row's fold."""
        explained = np.zeros((len(values), self.design.n))
        for fold in self._folds:
            share = self._excess[fold.is_training] / self._excess[fold.is_training].sum()
            hessian = information(fold.training, share, slack(fold.training))
            coef = solve(hessian, fold.training.T @ (share * values[:, fold.is_training]).T)
            explained[:, fold.test_rows] = (fold.test @ coef[1:]).T
        return explained

    def residuals(self, values: Array) -> Array:
        """The sampled units' values less their g."""
        rest = values - self.explained(values)[:, self.design.rows]
        return np.asarray(rest - self.design.stratum_means(rest)[:, self.design.stratum])

    def values(self, values: Array) -> Array:
        """g is what z explains, plus the stratum mean of the rest."""
        explained = self.explained(values)
        return np.asarray(explained + self._by_stratum(values - explained[:, self.design.rows]))


def _raked_by(gap: Array, features: Array, weight: Array) -> Array:
    """Weights whose totals of the features are larger by about ``gap``."""
    total = weight.sum()
    return np.asarray(total * rake(features, weight, (weight @ features + gap) / total))
