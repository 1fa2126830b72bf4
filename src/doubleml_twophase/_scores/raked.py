"""Weights that are raked to what phase 1 predicts, with the enrichment that their variance calls for."""

from typing import NamedTuple

import numpy as np

from .._common import TINY, Array, chunked_rows
from .._models.linear_algebra import information, solve, with_intercept
from .._models.out_of_fold import OutOfFold
from .._sample.design import RowScores, Spread
from .._sample.folds import Folds
from .._sample.sample import TwoPhaseSample
from .._weights.raking import rake, slack
from .weighting import ByRow

# A feature is cut off at so many standard deviations, so that one outlier cannot be handed an enormous weight.
_FEATURE_BOUND = 12.0
# A score with this share of the largest one's SD differs between units by rounding alone.
_NO_SPREAD = 1e-8


class _FoldFeatures(NamedTuple):
    """One fold's raking features z: bounded, and centred within each stratum that has training units with q < 1."""

    scale: Array  # (n_terms, 1) what the expected scores are divided by
    means: Array  # (n_features, n_strata) what the features are centred on
    is_training: Array  # (m,)
    training: Array  # (n_training, 1 + n_features) a constant, and the training units' z


class Raked(ByRow):
    """Weights that reproduce the cohort's totals of some features z, with g linear in those.

    Fold k's sampled units miss its totals by chance, by d_k = sum (w - delta W) z. The units outside the fold are raked
    until their totals have grown by d_k. To first order that adds B_k' d_k to the weighted sum of any values, with B_k
    their slope on z among those units. So a unit's g is B_k' z, on a slope that it has no part in. Only the part of a
    weight that stands for unsampled units is raked, so a unit that was sure to be drawn keeps its weight, as
    scaled to its stratum. At the end each stratum's total is restored, which changes those of z only to second order.

    ``scores`` (n_terms, m) are the sampled units' U, and ``expected`` is what phase 1 predicts of them. ``columns``
    (n, n_columns) are further features, of unit variance.
    """

    def __init__(
        self, sample: TwoPhaseSample, folds: Folds, scores: Array, expected: OutOfFold, columns: Array
    ) -> None:
        super().__init__(sample, sample)
        design = sample.design
        scaled_weight = design.scaled_to_strata(sample.weight)
        # W (1 - q), the part of each weight that stands for unsampled units.
        self._rakeable_weight = scaled_weight * (1 - design.q)
        self._labels = folds.labels
        self._expected = expected.cohort
        self._columns = columns
        self._folds = {
            fold: self._fold_features(is_training, scores, expected.by_fold[fold])
            for fold, is_training in enumerate(folds.training)
            if self._rakeable_weight[is_training].any()
        }
        raked = self._raked(scaled_weight)
        self.weight = scaled_weight - self._rakeable_weight + self._with_strata_restored(raked)

    def _fold_features(self, is_training: Array, scores: Array, expected: Array) -> _FoldFeatures:
        """From the sampled units' ``scores`` and what the fold's models have ``expected`` of them, both (n_terms, m).

        An expected score is measured in SDs of the score itself, so that one which says little has little say.
        """
        design = self.design
        weight = self._rakeable_weight * is_training
        centred_scores = scores - design.stratum_means(scores, weight)[:, design.stratum]
        scale = np.sqrt(np.average(centred_scores**2, axis=1, weights=weight))[:, None]
        has_no_spread = scale < _NO_SPREAD * scale.max(initial=0) + TINY
        scale[has_no_spread] = np.inf
        features = _bounded_features(expected / scale, self._columns[design.rows])
        means = design.stratum_means(features, weight)
        centred = features - means[:, design.stratum]
        return _FoldFeatures(scale, means, is_training, with_intercept(centred.T[is_training]))

    def _raked(self, scaled_weight: Array) -> Array:
        """The rakeable weights (m,), once each fold's training units have in turn made up for its gap d_k."""
        unrepresented = self.counts - self.design.on_all_rows(scaled_weight, 0.0)  # w - delta W
        raked = self._rakeable_weight.copy()
        for fold, features in self._folds.items():
            pieces = chunked_rows(self._labels == fold, self._n_features)
            gap = sum(self._features(fold, rows) @ unrepresented[rows] for rows in pieces)
            # The constant has no gap, so the weights keep their sum.
            gap_with_constant = np.append(0, gap)
            raked[features.is_training] = _raked_by(gap_with_constant, features.training, raked[features.is_training])
        return np.asarray(raked)

    def _with_strata_restored(self, raked: Array) -> Array:
        """The ``raked`` weights (m,), scaled so that each stratum has the total that it had before raking.

        z has the mean 0 in each stratum, so exp(z' lambda) has a mean above 1. That moves weight to the strata where z
        varies most, such as the cases.
        """
        stratum = self.design.stratum
        scale = np.bincount(stratum, self._rakeable_weight) / np.maximum(np.bincount(stratum, raked), TINY)
        return np.asarray(raked * scale[stratum])

    def _features(self, fold: int, rows: Array) -> Array:
        """z (n_features, n_rows) of some phase-1 rows in this fold."""
        features = self._folds[fold]
        bounded = _bounded_features(self._expected[:, rows] / features.scale, self._columns[rows])
        return np.asarray(bounded - features.means[:, self.design.strata.codes[rows]])

    @property
    def _n_features(self) -> int:
        return int(len(self._expected) + self._columns.shape[1])

    def _slopes(self, values: Array) -> dict[int, Array]:
        """For each fold B' (n_values, n_features): the regression of ``values`` (n_values, m) on z, outside it."""
        slopes = {}
        for fold, features in self._folds.items():
            is_training = features.is_training
            slopes[fold] = _ridge_slopes(features.training, values[:, is_training], self._rakeable_weight[is_training])
        return slopes

    def _explained(self, slopes: dict[int, Array], n_values: int, rows: Array) -> Array:
        """B' z (n_values, n_rows) for some phase-1 rows, each with the slopes of its own fold."""
        explained = np.zeros((n_values, len(rows)))
        for fold, slope in slopes.items():
            for places in chunked_rows(self._labels[rows] == fold, self._n_features):
                explained[:, places] = slope @ self._features(fold, rows[places])
        return explained

    def explained(self, values: Array, rows: Array) -> Array:
        """What z explains of the sampled units' ``values`` (n_values, m) at some phase-1 rows: (n_values, n_rows)."""
        return self._explained(self._slopes(values), len(values), rows)

    def residuals(self, values: Array) -> Array:
        """The sampled units' values (n_values, m) less their g."""
        rest = values - self.explained(values, self.design.rows)
        return np.asarray(rest - self.design.stratum_means(rest)[:, self.design.stratum])

    def _enriched(self, values: Array, also_explained: Array | float) -> RowScores:
        """g + (delta / q)(f - g) for the ``values`` f (n_values, m), with g = B' z + the stratum mean of the rest.

        The slopes B are those of f + ``also_explained``. The result is a function of the phase-1 rows, so that a large
        cohort's values need not be held all at once.
        """
        rest = values - self.explained(values, self.design.rows)
        enriched_rest = self._means.values(rest)
        positions = self._means.positions()
        slopes = self._slopes(values + also_explained)
        return lambda rows: self._explained(slopes, len(values), rows) + enriched_rest[:, positions[rows]]

    def values(self, values: Array) -> Array:
        enriched_at = self._enriched(values, 0.0)
        return enriched_at(np.arange(self.design.n))

    def of_sampled(self, values: Array) -> Array:
        enriched_at = self._enriched(values, 0.0)
        return enriched_at(self.design.rows)

    def spread(self, values: Array, also_explained: Array | float = 0.0) -> Spread:
        """What z explains of ``also_explained`` (n_values, m) is added to the enriched values."""
        return self.design.spread(self._enriched(values, also_explained), len(values))


def _bounded_features(expected: Array, columns: Array) -> Array:
    """The ``expected`` scores (n_terms, n_rows) above the ``columns`` (n_rows, n_columns), as (n_features, n_rows)."""
    return np.asarray(np.clip(np.vstack([expected, columns.T]), -_FEATURE_BOUND, _FEATURE_BOUND))


def _ridge_slopes(features: Array, values: Array, weight: Array) -> Array:
    """(Z' P Z + raking's ridge)^-1 Z' P f for each row f of ``values`` (n_values, n_units), with P the weights' shares.

    The ``features`` Z are (n_units, 1 + n_features), with a constant first. Its coefficient is dropped, which leaves
    (n_values, n_features).
    """
    share = weight / weight.sum()
    hessian = information(features, share, slack(features))
    coef = solve(hessian, features.T @ (share * values).T)
    return coef[1:].T


def _raked_by(gap: Array, features: Array, weight: Array) -> Array:
    """Weights (n_units,) whose totals of the ``features`` (n_units, n_columns) are larger by about ``gap``."""
    total_weight = weight.sum()
    target_means = (weight @ features + gap) / total_weight
    return np.asarray(total_weight * rake(features, weight, target_means))
