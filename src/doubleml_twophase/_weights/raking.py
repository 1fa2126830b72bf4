"""Enriched nuisance fits: training weights calibrated to what phase 1 already shows.

The weights are tilted until the sampled units reproduce the cohort's totals of some scores that every unit has.
Any model trained with them then inherits phase 1's precision in those directions.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._common import Array, chunks, group_sums, without_caches
from .._models.linear_algebra import solve, standardize, with_intercept
from .._models.newton import newton, share_within
from .._models.phase1 import rows_to_fit, stratum_indicators
from .._sample.folds import Folds
from .._sample.sample import TwoPhaseSample
from .raking_scores import Scores

_MOST_STEPS = 50  # Of Newton's method. See `rake` for what happens if they run out.
_TOLERANCE = 1e-7  # It stops once no log weight moves by as much.
_LONGEST_STEP = 1.0  # No step multiplies a weight by more than e, so that exp() cannot overshoot.


@dataclass(frozen=True)
class RakingFeatures:
    """The features z whose totals are matched: a constant, then the standardised scores and stratum indicators."""

    sample: TwoPhaseSample
    scores: Scores
    centre: Array  # (n_features - 1,)
    scale: Array  # (n_features - 1,)

    __getstate__ = without_caches

    @classmethod
    def of(cls, sample: TwoPhaseSample, scores: Scores) -> "RakingFeatures":
        centre, scale = standardize(_scores_and_strata(sample, scores, rows_to_fit(sample.n)))
        return cls(sample, scores, centre, scale)

    def __call__(self, rows: Array | slice) -> Array:
        """Of these phase-1 rows, as (n_rows, n_features). The bound keeps an outlier from an enormous weight."""
        standardised = (_scores_and_strata(self.sample, self.scores, rows) - self.centre) / self.scale
        return with_intercept(np.clip(standardised, -self.scores.bound, self.scores.bound))

    @cached_property
    def _sampled(self) -> Array:
        """(m, n_features)"""
        return self(self.sample.rows)

    def projection(self, values: Array) -> tuple[Array, Array]:
        """The weighted regression of the sampled units' ``values`` (n_values, m) on z, with the ridge `slack`.

        The results are the coefficients (n_values, n_features) and the residuals (n_values, m).
        """
        features = self._sampled
        weight = self.sample.weight
        weighted = features.T * weight / weight.sum()
        gram = weighted @ features + np.diag(slack(features))
        coef = solve(gram, weighted @ values.T).T
        return coef, values - coef @ features.T

    def totals_outside(self, folds: Folds) -> Array:
        """For each fold, sum w z over the phase-1 rows that train it, as (n_folds, n_features).

        A single fold trains on all rows. The cohort is taken a chunk at a time, to save memory.
        """
        design = self.sample.design
        inside = np.zeros((folds.count, self._sampled.shape[1]))
        for chunk in chunks(design.n):
            weighted = self(chunk).T * design.survey_weight(chunk)
            inside += group_sums(weighted, folds.labels[chunk], folds.count).T
        if folds.count == 1:
            return inside
        return np.asarray(inside.sum(axis=0) - inside)

    def raked(self, is_training: Array, totals: Array) -> Array:
        """The sampled units' weights (m,), with those of the training units raked to the ``totals`` (n_features,)."""
        cohort_size = totals[0]  # The first feature is the constant.
        weight = self.sample.weight.copy()
        shares = rake(self._sampled[is_training], weight[is_training], totals / cohort_size)
        weight[is_training] = cohort_size * shares
        return weight


def _scores_and_strata(sample: TwoPhaseSample, scores: Scores, rows: Array | slice) -> Array:
    """The scores and stratum indicators of these phase-1 rows, as (n_rows, n_features - 1).

    A thin stratum gets no indicator. Its few units would be fitted exactly, and their variance lost.
    """
    indicators = stratum_indicators(sample, rows)
    n_indicators = indicators.shape[1]  # One for each stratum or, if there are very many, none.
    is_thin = sample.design.thin[:n_indicators]
    return np.column_stack([scores(rows), indicators[:, ~is_thin]])


def slack(features: Array) -> Array:
    """The ridge on each constraint, as (n_features,): n_features / n_units, and 0 for the first, which is the total.

    It keeps raking feasible where there are many ``features`` (n_units, n_features).
    """
    n_units, n_features = features.shape
    return np.append(0.0, np.full(n_features - 1, n_features / n_units))


@dataclass(frozen=True)
class _Tilt:
    """The dual of raking, lambda' target - sum share exp(z' lambda) - sum ridge lambda^2 / 2, at ``tilt`` = lambda."""

    features: Array  # (n_units, n_features) z
    share: Array  # (n_units,)
    target: Array  # (n_features,)
    ridge: Array  # (n_features,)
    tilt: Array  # (n_features,)

    @cached_property
    def raked(self) -> Array:
        """share exp(z' lambda), as (n_units,)."""
        return np.asarray(self.share * np.exp(self.features @ self.tilt))

    @property
    def gradient(self) -> Array:
        return np.asarray(self.target - self.raked @ self.features - self.ridge * self.tilt)

    @property
    def information(self) -> Array:
        return np.asarray((self.features.T * self.raked) @ self.features + np.diag(self.ridge))

    def size_of(self, step: Array) -> float:
        return float(np.abs(self.features @ step).max())

    def moved(self, step: Array, size: float) -> Self:
        return replace(self, tilt=self.tilt + step * share_within(size, _LONGEST_STEP))


def rake(features: Array, weights: Array, target: Array) -> Array:
    """Shares (n_units,) proportional to w exp(z'lambda), under which the mean of z is target - `slack` * lambda.

    The ``features`` z are (n_units, n_features), with a constant first, and the ``weights`` w are (n_units,).
    Should the steps run out, the last shares serve: they are positive, and only their calibration is incomplete.
    """
    untilted = _Tilt(features, weights / weights.sum(), target, slack(features), tilt=np.zeros(features.shape[1]))
    return newton(untilted, _TOLERANCE, _MOST_STEPS).solution.raked
