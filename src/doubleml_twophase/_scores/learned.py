"""Learned enrichment: g from everything that phase 1 knows. What the imputation misses is left to stratum means."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._common import TINY, Array, chunks
from .._models.linear_algebra import solve, with_intercept
from .._models.phase1 import Scaler, known_covariates, stratum_indicators
from .._sample.folds import Folds
from .._sample.sample import TwoPhaseSample
from .._targets.estimands import ATE
from .._targets.target import Target
from .._targets.units import TermFunction, Units
from .._weights.raking import RakingFeatures
from .enrichment import Enrichment, Predictions, StratumMeans
from .imputation import Imputation

Features = Callable[[Array | slice], Array]
_LEVERAGE_BOUND = 0.5
# An imputation that accounts for less of the residuals' variance says little about where that lies.
_LEAST_IMPUTED_SHARE = 0.2


class ResponseScores:
    """I (r - delta) Z(S), the scores of a logistic model for r, the chance that an invited unit is measured.

    Adding their best multiple makes the estimate insensitive, to first order, to errors in r along Z.
    """

    def __init__(self, sample: TwoPhaseSample, folds: Folds) -> None:
        assert sample.design.estimated_q is not None and sample.design.invitation is not None
        self._sample, self._folds, self._scaler = sample, folds, Scaler.of(known_covariates(sample))
        invited, design_q = sample.design.invitation.invited, sample.design.invitation.q
        self.response = np.divide(sample.design.estimated_q, design_q, out=np.zeros(sample.n), where=invited)

    def _basis(self, rows: Array | slice) -> Array:
        return with_intercept(self._scaler(rows), stratum_indicators(self._sample, rows))

    def add_to(self, enriched: Array, residuals_by_fold: Sequence[Array]) -> None:
        """b solves sum w (1 - r) Z Z' b = sum w (1 - r) Z (f - g) / q over each training fold's sampled units.

        ``residuals_by_fold`` are f - g by each fold's own models, as (n_terms, m).
        """
        sample, folds = self._sample, self._folds
        basis = self._basis(sample.rows)
        lost = sample.design.survey_weight(sample.rows) * (1 - self.response[sample.rows])
        coefs: list[Array] = []
        for training, residuals in zip(folds.training, residuals_by_fold, strict=True):
            weighted = basis.T * (lost * training)
            gram = weighted @ basis
            ridge = len(gram) / training.sum() * np.diag(gram) + 1e-9
            coefs.append(solve(gram + np.diag(ridge), weighted @ (residuals / sample.design.q).T).T)
        for part in chunks(sample.n):
            scores = self._basis(part).T * (self.response[part] - sample.design.sampled[part])
            for fold, coef in enumerate(coefs):
                is_tested = folds.labels[part] == fold
                enriched[:, part][:, is_tested] += coef @ scores[:, is_tested]


class LearnedEnrichment(Enrichment):
    """g = b f~ + the stratum mean of (f - b f~), with f~ the imputed term and b in [0, 1] the slope of f on it.

    Each fold has its own imputation, slope and means, from the sampled units outside it. Arrays are (n_terms, n).
    """

    def __init__(
        self,
        sample: TwoPhaseSample,
        imputation: Imputation,
        target: Target,
        predictions: Predictions,
        raking: RakingFeatures,
    ) -> None:
        self.sample, self.design, self.imputation, self._raking = sample, sample.design, imputation, raking
        self._folds = imputation.folds
        self._means = StratumMeans(sample, self._folds)
        self._response_scores = ResponseScores(sample, self._folds) if sample.design.is_estimated else None
        self._kept_share: Array | None = None
        self.counts = np.array(sample.design.survey_weight())
        self.slopes = np.array([self._slope(target, *fold) for fold in enumerate(self._units_by_fold(predictions))])

    def _units_by_fold(self, predictions: Predictions) -> Sequence[Units]:
        return predictions.outside or [predictions.held_out] * self._folds.count

    def bound_leverage(self, units: Units) -> None:
        """Hold 1 / (r pi_a) to sqrt(m_a) / 2 times its mean over the arm, by lowering the estimated weight 1 / r.

        Only the unit's correction (f - g) / q shrinks, so no bias arises where g is right on average.
        """
        if self._response_scores is None:
            return
        sample, response = self.sample, self._response_scores.response
        in_arm = np.bincount(sample.arm)[sample.arm]
        bound, own = _LEVERAGE_BOUND * np.count_nonzero(response) / np.sqrt(in_arm), response[sample.rows]
        factor = np.clip(bound * own / units.inverse_propensity.sum(axis=0), own, 1.0)
        if (bounded := factor < 0.99).any():
            q = sample.design.q
            self._kept_share = np.where(bounded, (factor - q) / np.maximum(1 - q, 1e-12), 1.0)
            self.lowered = np.where(bounded, factor, 1.0)

    def unseen_variance(self, function: TermFunction, units: Units) -> Array:
        """Estimated weights have a long tail, and a sample that lacks its heaviest units has too short an interval.

        Phase 1 shows those units all the same. So this is the variance that the imputation expects of phase 2, less
        what it expects of the units that were measured, with its spread scaled to that of their real residuals.
        """
        design = self.design
        if (q := design.estimated_q) is None:
            return super().unseen_variance(function, units)

        def powers(some: Units) -> Array:
            values = function(some)
            return np.vstack([values, values**2])

        def moments(rows: Array | slice) -> tuple[Array, Array, Array]:
            """The imputed terms' mean and variance, and what phase 2 makes of the latter."""
            mean, square = np.split(self.imputation.expected(powers, rows), 2)
            spread, chance = np.maximum(square - mean**2, 0), np.where(q[rows] > 0, q[rows], 1.0)
            return mean, spread, spread * design.survey_weight(rows) ** 2 * (1 / chance - 1)

        mean, spread, seen = moments(design.rows)
        real, imputed = (function(units) - mean) ** 2 @ design.weight, spread @ design.weight
        scale = real / np.maximum(imputed, np.maximum(_LEAST_IMPUTED_SHARE * real, 1e-300))
        shortfall = sum(moments(part)[2].sum(axis=1) for part in chunks(design.n)) - seen @ (1 / design.q)
        return np.asarray(scale * np.maximum(shortfall, 0) / design.n**2)

    def imbalance_left(self, target: Target, units: Units, nuisance: str) -> float:
        """With predictions for every unit it is the cohort's, as far as phase 1 tells the slopes."""
        if not self.imputation.is_exact:
            return super().imbalance_left(target, units, nuisance)
        design = self.design

        def slopes(of_units: Units) -> Array:
            return of_units.slopes(partial(target.stacked, [ATE]), nuisance).reshape(-1, len(of_units.y))

        actual = slopes(units)
        missed = actual - self._explained(slopes, design.rows)
        left = (design.q * actual**2 + (1 - design.q) * missed**2).sum(axis=0) @ design.weight**2
        whole = (actual**2).sum(axis=0) @ design.weight**2
        return float(np.sqrt(min(left / max(whole, TINY), 1)))

    def for_outcome(self, outcome: Array | None, scale: float) -> "LearnedEnrichment":
        """For another outcome of the same units, whose regressions are about ``scale`` times this one's."""
        other = copy.copy(self)
        other.imputation = replace(self.imputation, outcome=outcome, scale=scale)
        return other

    def _explained(self, function: TermFunction, rows: Array | slice) -> Array:
        """b f~ of some phase-1 rows, each by its own fold."""
        return np.asarray(self.slopes[self._folds.labels[rows]] * self.imputation.expected(function, rows))

    def terms(self, function: TermFunction, predictions: Predictions) -> Array:
        rest_by_fold = [
            function(units) - self.slopes[fold] * self.imputation.expected_in_fold(function, fold)
            for fold, units in enumerate(self._units_by_fold(predictions))
        ]
        return self._enriched(function(predictions.held_out), partial(self._explained, function), rest_by_fold)

    def values(self, values: Array) -> Array:
        return self._enriched(values, None, [values] * self._folds.count)

    def correction(self, values: Array) -> Array:
        """The models were trained on raked weights, so what the raking features explain is known from phase 1.

        This enters the variance alone, so its slope need not be fitted by fold.
        """
        coef, rest = self._raking.projection(values)
        return self._enriched(values, lambda rows: coef @ self._raking(rows).T, [rest] * self._folds.count)

    def positions(self) -> Array:
        return np.arange(self.sample.n)

    def _enriched(self, values: Array, explained: Features | None, rest_by_fold: Sequence[Array]) -> Array:
        """g + (delta / q)(f - g) from the sampled units' f, with g = ``explained`` + the stratum mean of the rest."""
        rows = self.sample.rows
        rest = values if explained is None else values - explained(rows)
        enriched = self._means.enrich(rest, rest_by_fold.__getitem__).take(self._means.positions(), axis=1)
        if explained is not None:
            for part in chunks(self.sample.n):
                enriched[:, part] += explained(part)
        if self._kept_share is not None:
            enriched[:, rows] = values + self._kept_share * (enriched[:, rows] - values)
        if self._response_scores is not None:
            residuals = [self._means.centred(of_fold, fold) for fold, of_fold in enumerate(rest_by_fold)]
            self._response_scores.add_to(enriched, residuals)
        return enriched

    def _slope(self, target: Target, fold: int, units: Units) -> float:
        """Of the ATE's f = N - theta D on f~ within strata, among a fold's training units.

        Each counts by the variance that it adds. N alone would not do: most of it may be theta D, which cancels.
        """
        numerators, denominators = target.terms(units, ATE)
        weight = self.design.weight * self._folds.training[fold]
        theta = (numerators @ weight) / np.maximum(denominators @ weight, 1e-300)

        def effects(some: Units) -> Array:
            numerator, denominator = target.terms(some, ATE)
            return np.asarray(target.contrasts(len(theta)) @ (numerator - theta[:, None] * denominator))

        actual = self._means.centred(effects(units), fold)
        imputed = self._means.centred(self.imputation.expected_in_fold(effects, fold), fold)
        cost = self.design.weight**2 * (1 - self.design.q) * self._folds.training[fold]
        spread = np.sum(cost * imputed**2)
        return float(np.clip(np.sum(cost * actual * imputed) / spread, 0, 1)) if spread > 0 else 0.0
