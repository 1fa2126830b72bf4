"""From enriched terms to ratios, with their influence functions or their jackknife."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._common import CHUNK_ROWS, Array, chunks
from .._crossfit.held_out import HeldOut
from .._models.fitted import Influential
from .._models.shortfall import Shortfall
from .._parallel import one_thread
from .._sample.regression import TREATMENT
from .._targets.estimands import Estimand
from .._targets.target import Target
from .._targets.units import TermFunction, Units
from .allowances import BIAS_OVER_SHOWN, bias_of_ratios, bias_of_terms, shared_level_variance
from .enrichment import Enrichment, Predictions


@dataclass(frozen=True)
class Score:
    """A target's estimating equations under one set of nuisance predictions, for any estimand.

    ``linearised`` has by name the models that the variance allows for, and ``slope_weight`` the weights (m,) that
    average the terms' slopes on each. ``allows_for_bias`` is the user's switch.
    """

    target: Target
    predictions: Predictions
    enrichment: Enrichment
    slope_weight: Mapping[str, Array]
    linearised: Mapping[str, Iterable[Influential]]
    allows_for_bias: bool = True

    @property
    def units(self) -> Units:
        return self.predictions.held_out

    def terms(self, estimands: Sequence[Estimand]) -> TermFunction:
        return partial(self.target.stacked, estimands)

    def enriched(self, function: TermFunction) -> Array:
        return self.enrichment.terms(function, self.predictions)

    def mean(self, enriched: Array) -> Array:
        return np.asarray(enriched @ self.enrichment.counts / self.enrichment.counts.sum())

    def covariance(self, influence: Array) -> Array:
        return self.enrichment.design.covariance(influence, self.enrichment)

    def point_estimates(self, estimands: Sequence[Estimand]) -> Array:
        totals = self.mean(self.enriched(self.terms(estimands))).reshape(2, -1)
        return np.asarray(totals[0] / totals[1])

    def ratios(self, estimands: Sequence[Estimand]) -> tuple[Array, Array, Array]:
        """As `solved`, with the influence stretched to hold the variance that it lacks."""
        theta, influence, scale = self.solved(estimands)
        for estimand, own in zip(estimands, chunks(len(theta), len(theta) // len(estimands)), strict=True):
            influence[own] *= self.widening(estimand, (theta[own], influence[own], scale[own]))
        return theta, influence, scale

    def widening(self, estimand: Estimand, solved: Sequence[Array] = ()) -> float:
        """The effects' sampling standard error, over that which the influence shows.

        The influence lacks the variance of heavy units that phase 2 missed, and that of sharing a level's mean.
        ``solved`` is what `solved` gives for this estimand, if that is at hand.
        """
        design = self.enrichment.design
        if self.units.within is None and not design.is_estimated:
            return 1.0
        theta, influence, scale = solved or self.solved([estimand])
        contrasts, moment = self.target.contrasts(len(theta)), self.moment([estimand], theta)

        def of_effects(units: Units) -> Array:
            return np.asarray(contrasts / scale @ moment(units))

        extra = self.enrichment.unseen_variance(of_effects, self.units).sum()
        extra += shared_level_variance(of_effects, self.units, design)
        variance = np.trace(self.covariance(contrasts @ influence))
        return float(np.sqrt(1 + extra / variance)) if variance > 0 else 1.0

    def bias_of_terms(self, estimand: Estimand) -> Array:
        """The bias to allow for in each sampled unit's `terms`, from the built-in model's shrinkage.

        It is not scaled by that model's share of a stack, since the other members shrink too.
        """
        shortfalls = self._shortfalls()
        if not shortfalls:
            return np.zeros((2 * self.target.n_ratios(self.units), len(self.units.y)))
        errors = {name: shortfall.of_outcome for name, shortfall in shortfalls.items()}
        errors[TREATMENT] = next(iter(shortfalls.values())).of_treatment
        noise = {name: shortfall.shared_noise for name, shortfall in shortfalls.items()}
        return BIAS_OVER_SHOWN * bias_of_terms(self.target, estimand, self.units, errors, noise)

    def _shortfalls(self) -> dict[str, Shortfall]:
        """Of the responses whose errors bias the terms. There are none unless each was learnt beside the treatment."""
        if not self.allows_for_bias:
            return {}
        shortfalls = {}
        for name in self.target.multiplied_errors:
            if name == TREATMENT:
                continue
            built_in = self.linearised.get(name)
            if not isinstance(built_in, HeldOut) or built_in.shortfall is None:
                return {}
            shortfalls[name] = built_in.shortfall
        return shortfalls

    def bias(self, estimands: Sequence[Estimand], theta: Array, scale: Array) -> Array:
        """The bias to allow for in the ratios ``theta``, whose mean denominators are ``scale``."""
        design = self.enrichment.design
        by_estimand = [np.split(self.bias_of_terms(estimand) @ design.weight, 2) for estimand in estimands]
        of_numerators, of_denominators = np.concatenate(by_estimand, axis=1) / design.weight.sum()
        return bias_of_ratios(of_numerators, of_denominators, theta, scale)

    def solved(self, estimands: Sequence[Estimand]) -> tuple[Array, Array, Array]:
        """theta = E_n[N] / E_n[D] for each estimand and ratio, its influence (N - theta D) / E_n[D], and E_n[D]."""
        if len(estimands) > 1 and len(self.enrichment.counts) > CHUNK_ROWS:
            means, influences, scales = zip(*(self.solved([estimand]) for estimand in estimands), strict=True)
            return np.concatenate(means), np.concatenate(influences), np.concatenate(scales)
        numerator, denominator = np.split(self.enriched(self.terms(estimands)), 2)
        scale = self.mean(denominator)
        if not scale.min() > 0:
            raise ValueError(
                f"The weights of {estimands[int(np.argmin(scale)) * len(estimands) // len(scale)].name} do not sum to "
                "a positive number, so it cannot be estimated. The propensity model fits badly, or too few units "
                "overlap."
            )
        theta = self.mean(numerator) / scale
        moment = numerator - theta[:, None] * denominator
        moment += self.nuisance_term(self.moment(estimands, theta))
        moment /= scale[:, None]
        return theta, moment, scale

    def effects(self, estimand: Estimand) -> tuple[Array, Array]:
        """The target's contrasts of the ratios, and their influence."""
        theta, influence, _ = self.ratios([estimand])
        contrasts = self.target.contrasts(len(theta))
        return contrasts @ theta, contrasts @ influence

    def moment(self, estimands: Sequence[Estimand], theta: Array) -> TermFunction:
        """N - theta D."""

        def moment(units: Units) -> Array:
            terms = self.target.stacked(estimands, units)
            return np.asarray(terms[: len(theta)] - theta[:, None] * terms[len(theta) :])

        return moment

    def sandwich(self, moment: TermFunction) -> Array:
        """Each sampled unit's influence, through the models that it trains, on the weighted sums of ``moment``.

        For the built-in model it vanishes in large samples. In small ones the treatment's model leaves an imbalance,
        through which the noise of the outcome's reaches the estimate.
        """
        total = np.zeros((1, len(self.units.y)))
        with one_thread():
            for name, models in self.linearised.items():
                slopes = self.units.slopes(moment, name, self.units.are_chances(name)) * self.slope_weight[name]
                total = total + np.zeros(slopes.shape[1:])
                for model in models:
                    total[:, model.training] += model.influence(slopes)
        return total

    def nuisance_term(self, moment: TermFunction) -> Array:
        """What estimating the nuisances adds to the enriched ``moment``."""
        if not self.linearised:
            return np.zeros((1, 1))
        term = self.enrichment.correction(self.sandwich(moment))
        # A penalised model's estimating functions do not sum to zero.
        term -= self.mean(term)[:, None]
        return term


@dataclass(frozen=True)
class Jackknife:
    """The settings and, once they are fitted, the replicates with the degrees of freedom of their variance."""

    groups: int
    corrects_bias: bool
    gives_variance: bool
    replicates: Sequence[Score] = ()
    dof: float = np.inf

    def apply(self, estimands: Sequence[Estimand], score: Score, theta: Array, influence: Array) -> tuple[Array, Array]:
        """G theta - (G - 1) mean(theta_g), and (G - 1) / G sum (theta_g - mean)^2."""
        values = np.array([replicate.point_estimates(estimands) for replicate in self.replicates])
        centre, count = values.mean(axis=0), self.groups
        if self.gives_variance:
            covariance = (count - 1) / count * (values - centre).T @ (values - centre)
            covariance += score.enrichment.design.unseen_by_replicates(influence, score.enrichment)
        else:
            covariance = score.covariance(influence)
        return (count * theta - (count - 1) * centre if self.corrects_bias else theta), covariance
