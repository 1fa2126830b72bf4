"""From enriched terms to ratios and their influence functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._common import CHUNK_ROWS, Array
from .._targets import terms
from .._targets.estimands import Estimand
from .enrichment import Enrichment, Predictions
from .sandwich import BuiltInSandwich, Sandwich, doubly_robust_slopes, inverse_weighted_slopes


@dataclass(frozen=True)
class Score:
    """The estimating equations of one set of nuisance predictions, for any estimand."""

    predictions: Predictions
    enrichment: Enrichment
    doubly_robust: bool = True
    sandwich: Sandwich | BuiltInSandwich | None = None

    @property
    def units(self) -> terms.Units:
        return self.predictions.held_out

    @property
    def n(self) -> float:
        return float(self.enrichment.counts.sum())

    def enriched(self, function: terms.TermFunction) -> Array:
        return self.enrichment.terms(function, self.predictions)

    def mean(self, enriched: Array) -> Array:
        return np.asarray(enriched @ self.enrichment.counts / self.n)

    def _independent_parts(self, influence: Array) -> tuple[Array, Array]:
        """Terms (rows x parts) whose sum is n times the error, and how many times each occurs."""
        if (survey := self.enrichment.sample.survey) is None:
            return influence, self.enrichment.counts
        positions = self.enrichment.positions()
        return survey.deviations(row.take(positions) for row in influence), np.ones(survey.n_clusters)

    def covariance(self, influence: Array) -> Array:
        parts, counts = self._independent_parts(influence)
        return np.asarray((parts * counts) @ parts.T / self.n**2)

    def variance_dof(self, influence: Array) -> Array:
        """Satterthwaite's 2 V^2 / Var(V) for each row: few if a few units make up the variance V."""
        parts, counts = self._independent_parts(influence)
        squared = (parts**2 @ counts) ** 2
        return np.asarray(np.maximum(2 * squared / np.maximum(parts**4 @ counts - squared / counts.sum(), 1e-300), 2))

    def arm_terms(self, estimands: Sequence[Estimand]) -> terms.TermFunction:
        return partial(terms.stacked, terms.doubly_robust if self.doubly_robust else terms.inverse_weighted, estimands)

    def point_estimates(self, estimands: Sequence[Estimand]) -> Array:
        totals = self.mean(self.enriched(self.arm_terms(estimands))).reshape(2, -1)
        return np.asarray(totals[0] / totals[1])

    def arm_means(self, estimands: Sequence[Estimand]) -> tuple[Array, Array]:
        """theta_a = E_n[N_a] / E_n[D_a] for each estimand and arm, and (N_a - theta_a D_a) / E_n[D_a]."""
        if len(estimands) > 1 and len(self.enrichment.counts) > CHUNK_ROWS:
            means, influences = zip(*(self.arm_means([estimand]) for estimand in estimands), strict=True)
            return np.concatenate(means), np.concatenate(influences)
        numerator, denominator = self.enriched(self.arm_terms(estimands)).reshape(2, 2 * len(estimands), -1)
        scale = self.mean(denominator)
        if not scale.min() > 0:
            raise ValueError(
                f"The weights of {estimands[int(np.argmin(scale)) // 2].name} do not sum to a positive number, "
                "so it cannot be estimated. The propensity model fits badly, or too few units overlap."
            )
        theta = self.mean(numerator) / scale
        moment = numerator - theta[:, None] * denominator
        if self.sandwich is not None:
            pairs = zip(estimands, theta.reshape(-1, 2, 1), strict=True)
            moment += self.nuisance_correction([self.slopes(estimand, means) for estimand, means in pairs])
        moment /= scale[:, None]
        return theta, moment

    def ratio_terms(self, estimand: Estimand) -> Array:
        """The enriched N and D of a doubly robust effect, with any nuisance correction inside N."""
        theta, influence = self.arm_means([estimand])
        denominator = self.enriched(lambda units: terms.denominator(units, estimand)[1][None])[0]
        moment = (influence[1] - influence[0]) * self.mean(denominator)
        return np.array([moment + (theta[1] - theta[0]) * denominator, denominator])

    def slopes(self, estimand: Estimand, theta: Array) -> tuple[Array, Array | None]:
        return (doubly_robust_slopes if self.doubly_robust else inverse_weighted_slopes)(self.units, estimand, theta)

    def nuisance_correction(self, slopes: Sequence[tuple[Array, Array | None]]) -> Array:
        assert self.sandwich is not None
        by_pi = np.concatenate([pair[0] for pair in slopes])
        by_mu = [pair[1] for pair in slopes if pair[1] is not None]
        correction = self.enrichment.correction(
            self.sandwich.correction(by_pi, np.concatenate(by_mu) if by_mu else None)
        )
        # A penalised model's estimating functions do not sum to zero.
        correction -= self.mean(correction)[:, None]
        return correction
