"""Learned enrichment: g from everything that phase 1 knows.

A unit's score depends on its costly covariates only through three numbers: its propensity score and its
two outcome regressions. Those are regressed on phase 1, and the score is averaged over the regression's
errors. One imputation thus serves every estimand. What it misses is left to the stratum means.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from .._common import Array, chunks, group_sums
from .._crossfit.folds import Folds
from .._models.glm import inverse_link, solve, with_intercept
from .._sample.phase1 import Scaler, known_covariates, stratum_indicators
from .._sample.sample import TwoPhaseSample
from .._weights.raking import RakingFeatures, slack
from .enrichment import Predictions, StratumMeans
from .estimands import ATE
from .terms import TermFunction, Units, effect_terms

Features = Callable[[Array | slice], Array]
_SMALLEST_PROBABILITY = 1e-4


def nuisance_indexes(units: Units, binary_outcome: bool) -> Array:
    """pi, mu_0 and mu_1 on the scale on which they are imputed."""
    bounded = np.clip([units.pi, *units.mu], _SMALLEST_PROBABILITY, 1 - _SMALLEST_PROBABILITY)
    return np.asarray(logit(bounded) if binary_outcome else [logit(bounded[0]), *units.mu])


@dataclass(frozen=True)
class Imputation:
    """Held-out predictions of the three indexes for every phase-1 row, and points spread like their errors."""

    sample: TwoPhaseSample
    indexes: Array
    errors: Array
    pi_range: tuple[float, float]

    @classmethod
    def of(cls, sample: TwoPhaseSample, units: Units, indexes: Array) -> "Imputation":
        residual = nuisance_indexes(units, sample.binary_outcome) - indexes[:, sample.rows]
        covariance = (residual * sample.weight) @ residual.T / sample.weight.sum()
        # A root of the correlation matrix, so that the outcome's unit does not rotate the points.
        scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        variances, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
        root = scale[:, None] * directions * np.sqrt(3 * np.maximum(variances, 0))
        return cls(sample, indexes, np.hstack([root, -root]), (units.pi.min(), units.pi.max()))

    def expected(self, function: TermFunction, rows: Array | slice) -> Array:
        assert self.sample.phase1 is not None
        a, outcome = self.sample.treated[rows].astype(float), self.sample.phase1.outcome
        total: Array | float = 0.0
        for error in self.errors.T:
            index = self.indexes[:, rows] + error[:, None]
            pi = np.clip(inverse_link(index[0], binary=True), *self.pi_range)
            mu = inverse_link(index[1:], self.sample.binary_outcome)
            y = np.where(a == 1, mu[1], mu[0]) if outcome is None else outcome[rows]
            total = total + function(Units(y, a, pi, mu))
        return np.asarray(total / self.errors.shape[1])


class SamplingScores:
    """q(S) Z(S). Regressing on these makes the estimate insensitive to errors of the model for q along Z."""

    def __init__(self, sample: TwoPhaseSample) -> None:
        self._sample, self._scaler = sample, Scaler.of(known_covariates(sample))

    def __call__(self, rows: Array | slice) -> Array:
        assert self._sample.estimated_q is not None
        q = self._sample.estimated_q[rows]
        basis = with_intercept(self._scaler(rows), stratum_indicators(self._sample, rows))
        return np.asarray(basis * q[:, None])


class LearnedEnrichment:
    """g = stratum mean of (f - b f~) + b f~, with f~ the imputed term and b in [0, 1] its held-out slope.

    Arrays are in the order of the phase-1 rows.
    """

    def __init__(
        self,
        sample: TwoPhaseSample,
        folds: Folds,
        imputation: Imputation,
        imputation_folds: Folds,
        units: Units,
        raking: RakingFeatures | None,
    ) -> None:
        self._sample, self._imputation, self._raking = sample, imputation, raking
        self._means, self._imputation_folds = StratumMeans(sample, folds), imputation_folds
        self._sampling_scores = SamplingScores(sample) if sample.scheme == "estimated" else None
        self.counts = np.ones(sample.n)
        self.slope = self._held_out_slope(units)

    def terms(self, function: TermFunction, predictions: Predictions) -> Array:
        def imputed(rows: Array | slice) -> Array:
            return self.slope * self._imputation.expected(function, rows)

        explained = imputed(self._sample.rows)
        rest = self._means.terms(lambda units: function(units) - explained, predictions)
        return self._assemble(rest, imputed, function(predictions.held_out))

    def values(self, values: Array) -> Array:
        return self._assemble(self._means.values(values), None, values)

    def correction(self, values: Array) -> Array:
        if (features := self._raking) is None:
            return self.values(values)
        sampled, share = features(self._sample.rows), self._sample.weight / self._sample.weight.sum()
        coef = solve((sampled.T * share) @ sampled + np.diag(slack(sampled)), (sampled.T * share) @ values.T).T
        return self._assemble(
            self._means.values(values - coef @ sampled.T), lambda rows: coef @ features(rows).T, values
        )

    def positions(self) -> Array:
        return np.arange(self._sample.n)

    def _assemble(self, rest: Array, explained: Features | None, values: Array) -> Array:
        enriched = rest.take(self._means.positions(), axis=1)
        if explained is not None:
            for part in chunks(self._sample.n):
                enriched[:, part] += explained(part)
        if self._sampling_scores is not None:
            self._remove_sampling_scores(enriched, values, self._sampling_scores)
        return enriched

    def _remove_sampling_scores(self, enriched: Array, values: Array, features: Features) -> None:
        sample, folds = self._sample, self._imputation_folds
        assert sample.estimated_q is not None
        sampled, weight = features(sample.rows), sample.weight
        # enriched - f = (w - 1)(f - g), and the regression of f - g has the weights w (w - 1).
        moments = weight * (enriched[:, sample.rows] - values)
        coefs: list[Array] = []
        for training in folds.training:
            gram = (sampled[training].T * (weight * (weight - 1))[training]) @ sampled[training]
            ridge = len(gram) / training.sum() * np.diag(gram) + 1e-12
            coefs.append(solve(gram + np.diag(ridge), sampled[training].T @ moments[:, training].T).T)
        for part in chunks(sample.n):
            basis = features(part).T * (1 - sample.sampled[part] / sample.estimated_q[part])
            for k, coef in enumerate(coefs):
                enriched[:, part] += coef @ (basis * (folds.labels[part] == k))

    def _held_out_slope(self, units: Units) -> float:
        sample = self._sample
        imputed = self._imputation.expected(lambda some: effect_terms(ATE, some), sample.rows)
        pair = np.array([effect_terms(ATE, units)[0], imputed[0]])
        totals = np.maximum(np.bincount(sample.stratum, sample.weight, sample.strata.count), 1e-300)
        means = group_sums(pair * sample.weight, sample.stratum, sample.strata.count) / totals
        actual, predicted = pair - means[:, sample.stratum]
        cost = sample.weight * (sample.weight - 1)
        spread = cost @ predicted**2
        return float(np.clip(cost @ (actual * predicted) / spread, 0, 1)) if spread > 0 else 0.0
