"""Enriched nuisance fits: training weights calibrated to what phase 1 already shows.

The weights are tilted until the sampled units reproduce the cohort's totals of some scores that every unit has.
Any model trained with them then inherits phase 1's precision in those directions.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol, Self

import numpy as np

from .._common import Array, chunks, group_sums
from .._models.glm import fit_glm
from .._models.linear_algebra import solve, standardize, with_intercept
from .._models.newton import newton, share_within
from .._models.phase1 import Scaler, rows_to_fit, stratum_indicators
from .._sample.folds import Folds
from .._sample.sample import TwoPhaseSample
from .treatment import ArmChances

_MOST_STEPS = 50
_TOLERANCE = 1e-7  # Of a log weight.
_LONGEST_STEP = 1.0  # No step multiplies a weight by more than e, so that exp() cannot overshoot.


class Scores(Protocol):
    """Rows x scores for any phase-1 rows. Beyond ``bound`` standard deviations a score is cut off."""

    bound: float

    def __call__(self, rows: Array | slice) -> Array: ...


class Phase1Scores:
    """Z (1{A = k} - pi_k) and 1{A = k} Z (Y - mu_k), of models that fit the whole cohort on its phase-1 columns Z."""

    bound = 5.0

    def __init__(self, sample: TwoPhaseSample, chances: ArmChances) -> None:
        assert sample.phase1 is not None
        self._chances, self._outcome = chances, sample.phase1.outcome
        self._scaler = Scaler.of(sample.phase1.covariates)
        rows = rows_to_fit(sample.n)
        design, arms, weight = with_intercept(self._scaler(rows)), chances(rows), sample.design.survey_weight(rows)
        fit = partial(fit_glm, design, penalty=np.append(1e-6, np.ones(design.shape[1] - 1)))
        self._treatment_models = [fit(own, weight, not sample.is_continuous) for own in chances.expected(rows)]
        self._outcome_models = []
        if self._outcome is not None:
            self._outcome_models = [
                fit(self._outcome[rows], weight * arm + 1e-9, sample.binary_outcome) for arm in arms
            ]

    def __call__(self, rows: Array | slice) -> Array:
        design = with_intercept(self._scaler(rows))
        return np.column_stack([design * residual[:, None] for residual in self._residuals(design, rows)])

    def residuals(self, rows: Array | slice) -> Array:
        """1{A = k} - pi_k and 1{A = k} (Y - mu_k), as (n_residuals, n_rows)."""
        return np.array(self._residuals(with_intercept(self._scaler(rows)), rows))

    def _residuals(self, design: Array, rows: Array | slice) -> list[Array]:
        pairs = zip(self._chances.expected(rows), self._treatment_models, strict=True)
        residuals = [own - model.predict(design) for own, model in pairs]
        if self._outcome is not None:
            for arm, model in zip(self._chances(rows), self._outcome_models, strict=True):
                residuals.append(arm * (self._outcome[rows] - model.predict(design)))
        return residuals


@dataclass
class NoScores:
    """The weights of a cohort of ``n`` rows are then raked on the strata alone."""

    n: int
    bound: float = Phase1Scores.bound

    def __call__(self, rows: Array | slice) -> Array:
        return np.broadcast_to(np.empty(0), (self.n, 0))[rows]


@dataclass
class SomeScores:
    """The scores of some of the phase-1 rows, numbered afresh."""

    whole: Scores
    rows: Array
    bound: float

    def __call__(self, rows: Array | slice) -> Array:
        return self.whole(self.rows[rows])


class RakingFeatures:
    """A constant, the standardised scores and the stratum indicators."""

    def __init__(self, sample: TwoPhaseSample, scores: Scores) -> None:
        self._sample, self.scores = sample, scores
        self._centre, self._scale = standardize(self._raw(rows_to_fit(sample.n)))

    def _raw(self, rows: Array | slice) -> Array:
        # The few units of a thin stratum would be fitted exactly, and their variance lost.
        strata = stratum_indicators(self._sample, rows)
        return np.column_stack([self.scores(rows), strata[:, ~self._sample.design.thin[: strata.shape[1]]]])

    def __call__(self, rows: Array | slice) -> Array:
        # Bounded, so that one outlier cannot be handed an enormous weight.
        features = (self._raw(rows) - self._centre) / self._scale
        return with_intercept(np.clip(features, -self.scores.bound, self.scores.bound))

    @cached_property
    def _sampled(self) -> Array:
        return self(self._sample.rows)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sampled"}

    def projection(self, values: Array) -> tuple[Array, Array]:
        """Of the sampled units' values on their features: the coefficients, and what is left."""
        features, weight = self._sampled, self._sample.weight
        weighted = features.T * weight / weight.sum()
        coef = solve(weighted @ features + np.diag(slack(features)), weighted @ values.T).T
        return coef, values - coef @ features.T

    def totals_outside(self, folds: Folds) -> Array:
        """For each fold, the features' totals over the phase-1 rows that train it, as (n_folds, n_features)."""
        design, totals = self._sample.design, np.zeros((folds.count, self._sampled.shape[1]))
        for part in chunks(design.n):
            totals += group_sums(self(part).T * design.survey_weight(part), folds.labels[part], folds.count).T
        return totals if folds.count == 1 else np.asarray(totals.sum(axis=0) - totals)

    def raked(self, training: Array, totals: Array) -> Array:
        """The sampled units' weights, with those of the ``training`` units raked to these totals."""
        weight, size = self._sample.weight.copy(), totals[0]
        weight[training] = size * rake(self._sampled[training], weight[training], totals / size)
        return weight


def slack(features: Array) -> Array:
    """The ridge on each constraint but the total. It grows with columns per row, and keeps raking feasible."""
    n_rows, n_columns = features.shape
    return np.append(0.0, np.full(n_columns - 1, n_columns / n_rows))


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
    """Shares proportional to w exp(z'lambda) whose feature means come close to the target.

    Should the steps run out, the last shares serve: they are positive, and only their calibration is incomplete.
    """
    untilted = _Tilt(features, weights / weights.sum(), target, slack(features), np.zeros(features.shape[1]))
    return newton(untilted, _TOLERANCE, _MOST_STEPS).solution.raked
