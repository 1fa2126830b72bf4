"""Learned enrichment: g from everything that phase 1 knows. What the imputation misses is left to stratum means."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._common import Array, chunks
from .._models.glm import solve, with_intercept
from .._models.phase1 import Scaler, known_covariates, stratum_indicators
from .._sample.folds import Folds
from .._sample.sample import TwoPhaseSample
from .._targets.estimands import ATE
from .._targets.target import Target, TermFunction, Units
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

    def add_to(self, enriched: Array, values: Array) -> None:
        """b solves sum w (1 - r) Z Z' b = sum w (1 - r) Z (f - g) / q over each training fold's sampled units."""
        sample, folds = self._sample, self._folds
        basis = self._basis(sample.rows)
        lost = sample.design.survey_weight(sample.rows) * (1 - self.response[sample.rows])
        # enriched - f = (1 - q)(f - g) / q
        moments = (enriched[:, sample.rows] - values) * lost / np.maximum(1 - sample.design.q, 1e-12)
        coefs: list[Array] = []
        for training in folds.training:
            gram = (basis[training].T * lost[training]) @ basis[training]
            ridge = len(gram) / training.sum() * np.diag(gram) + 1e-9
            coefs.append(solve(gram + np.diag(ridge), basis[training].T @ moments[:, training].T).T)
        for part in chunks(sample.n):
            scores = self._basis(part).T * (self.response[part] - sample.design.sampled[part])
            for k, coef in enumerate(coefs):
                enriched[:, part] += coef @ (scores * (folds.labels[part] == k))


class LearnedEnrichment(Enrichment):
    """g = stratum mean of (f - b f~) + b f~, with f~ the imputed term and b in [0, 1] its held-out slope.

    Arrays are terms x phase-1 rows.
    """

    def __init__(
        self,
        sample: TwoPhaseSample,
        folds: Folds,
        imputation: Imputation,
        imputation_folds: Folds,
        target: Target,
        units: Units,
        raking: RakingFeatures,
    ) -> None:
        self.sample, self.design, self._imputation, self._raking = sample, sample.design, imputation, raking
        self._means, self._imputation_folds = StratumMeans(sample, folds), imputation_folds
        self._response_scores = ResponseScores(sample, imputation_folds) if sample.design.is_estimated else None
        self._kept_share: Array | None = None
        self.counts = np.array(sample.design.survey_weight())
        self.slope = self._held_out_slope(target, units)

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
            mean, square = np.split(self._imputation.expected(powers, rows), 2)
            spread, chance = np.maximum(square - mean**2, 0), np.where(q[rows] > 0, q[rows], 1.0)
            return mean, spread, spread * design.survey_weight(rows) ** 2 * (1 / chance - 1)

        mean, spread, seen = moments(design.rows)
        real, imputed = (function(units) - mean) ** 2 @ design.weight, spread @ design.weight
        scale = real / np.maximum(imputed, np.maximum(_LEAST_IMPUTED_SHARE * real, 1e-300))
        shortfall = sum(moments(part)[2].sum(axis=1) for part in chunks(design.n)) - seen @ (1 / design.q)
        return np.asarray(scale * np.maximum(shortfall, 0) / design.n**2)

    def imbalance_left(self, target: Target, units: Units) -> Array:
        """With predictions for every unit it is the cohort's, as far as phase 1 tells the slopes."""
        if not self._imputation.is_exact:
            return super().imbalance_left(target, units)
        design, shares = self.design, []
        for nuisance in range(2):

            def slopes(some: Units, nuisance: int = nuisance) -> Array:
                return some.slopes(partial(target.stacked, [ATE]), nuisance).reshape(-1, len(some.y))

            actual = slopes(units)
            missed = actual - self.slope * self._imputation.expected(slopes, design.rows)
            left = (design.q * actual**2 + (1 - design.q) * missed**2).sum(axis=0) @ design.weight**2
            shares.append(left / max((actual**2).sum(axis=0) @ design.weight**2, 1e-300))
        return np.asarray(np.sqrt(np.minimum(shares, 1)))

    def learnt(self, rows: Array, sample: TwoPhaseSample) -> tuple[Imputation, Folds]:
        """What was drawn at random or chosen by a test, for the ``sample`` of some phase-1 rows."""
        folds = self._imputation_folds
        return self._imputation.take(rows), Folds.from_labels(folds.labels[rows], sample.rows, folds.count)

    def for_outcome(self, outcome: Array | None, scale: float) -> "LearnedEnrichment":
        """For another outcome of the same units, whose regressions are about ``scale`` times this one's."""
        other = copy.copy(self)
        other._imputation = replace(self._imputation, outcome=outcome, scale=scale)
        return other

    def terms(self, function: TermFunction, predictions: Predictions) -> Array:
        def imputed(rows: Array | slice) -> Array:
            return self.slope * self._imputation.expected(function, rows)

        explained = imputed(self.sample.rows)
        rest = self._means.terms(lambda units: function(units) - explained, predictions)
        return self._assemble(rest, imputed, function(predictions.held_out))

    def values(self, values: Array) -> Array:
        return self._assemble(self._means.values(values), None, values)

    def correction(self, values: Array) -> Array:
        """The models were trained on raked weights, so what the raking features explain is known from phase 1."""
        coef, rest = self._raking.projection(values)
        return self._assemble(self._means.values(rest), lambda rows: coef @ self._raking(rows).T, values)

    def positions(self) -> Array:
        return np.arange(self.sample.n)

    def _assemble(self, rest: Array, explained: Features | None, values: Array) -> Array:
        enriched, rows = rest.take(self._means.positions(), axis=1), self.sample.rows
        if explained is not None:
            for part in chunks(self.sample.n):
                enriched[:, part] += explained(part)
        if self._kept_share is not None:
            enriched[:, rows] = values + self._kept_share * (enriched[:, rows] - values)
        if self._response_scores is not None:
            self._response_scores.add_to(enriched, values)
        return enriched

    def _held_out_slope(self, target: Target, units: Units) -> float:
        """The slope of f on f~ within strata, with each unit weighted by the variance that it adds."""
        design = self.design

        def effects(some: Units) -> Array:
            numerators = np.split(target.stacked([ATE], some), 2)[0]
            return np.asarray(target.contrasts(len(numerators)) @ numerators)

        pair = np.array([effects(units), self._imputation.expected(effects, design.rows)])
        actual, predicted = pair - np.array([design.stratum_means(own) for own in pair])[..., design.stratum]
        cost = design.weight**2 * (1 - design.q)
        spread = np.sum(cost * predicted**2)
        return float(np.clip(np.sum(cost * actual * predicted) / spread, 0, 1)) if spread > 0 else 0.0
