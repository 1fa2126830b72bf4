"""From enriched terms to ratios, with their influence functions.

Every estimand has one or more ratios theta = E_n[N] / E_n[D], where E_n is the cohort's mean of an enriched term.
Below, n_ratios counts those of all the estimands at hand, which come one estimand after the other.
"""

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
from .._targets.units import TermFunction, Units, combined_terms
from .allowances import BIAS_OVER_SHOWN, bias_of_ratios, bias_of_terms
from .enrichment import Enrichment, Predictions
from .shared_levels import shared_level_variance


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
        """The sampled units with their held-out predictions."""
        return self.predictions.held_out

    def terms(self, estimands: Sequence[Estimand]) -> TermFunction:
        """The function from some units to their N and then their D, as (2 * n_ratios, n_units)."""
        return partial(self.target.stacked, estimands)

    def moment(self, estimands: Sequence[Estimand], theta: Array) -> TermFunction:
        """The function from some units to their N - theta D, as (n_ratios, n_units)."""
        return partial(_moment, self.terms(estimands), theta)

    def enriched(self, function: TermFunction) -> Array:
        """The function's terms for all of phase 1, as (n_terms, n_entries)."""
        return self.enrichment.terms(function, self.predictions)

    def mean(self, enriched: Array) -> Array:
        """E_n, from (n_terms, n_entries) to (n_terms,)."""
        return np.asarray(enriched @ self.enrichment.counts / self.enrichment.counts.sum())

    def covariance(self, influence: Array) -> Array:
        """The design's covariance (n_terms, n_terms) of E_n[influence], from (n_terms, n_entries)."""
        return self.enrichment.design.covariance(influence, self.enrichment)

    def point_estimates(self, estimands: Sequence[Estimand]) -> Array:
        """theta (n_ratios,), without its influence."""
        means = self.mean(self.enriched(self.terms(estimands)))
        mean_numerator, mean_denominator = np.split(means, 2)
        return np.asarray(mean_numerator / mean_denominator)

    def solved(self, estimands: Sequence[Estimand]) -> tuple[Array, Array, Array]:
        """theta = E_n[N] / E_n[D], its influence (N - theta D + `nuisance_term`) / E_n[D], and the scale E_n[D].

        The influence is (n_ratios, n_entries), and the other two are (n_ratios,).
        """
        if len(estimands) > 1 and len(self.enrichment.counts) > CHUNK_ROWS:
            # In a large cohort, only one estimand's terms are held in memory at a time.
            thetas, influences, scales = zip(*(self.solved([estimand]) for estimand in estimands), strict=True)
            return np.concatenate(thetas), np.concatenate(influences), np.concatenate(scales)
        numerator, denominator = np.split(self.enriched(self.terms(estimands)), 2)
        scale = self.mean(denominator)
        ratios_per_estimand = len(scale) // len(estimands)
        names = [estimand.name for estimand in estimands for _ in range(ratios_per_estimand)]
        self.target.check_denominators(scale, names, "The propensity model fits badly, or too few units overlap.")
        theta = self.mean(numerator) / scale
        influence = numerator - theta[:, None] * denominator
        influence += self.nuisance_term(self.moment(estimands, theta))
        influence /= scale[:, None]
        return theta, influence, scale

    def solved_and_widened(self, estimands: Sequence[Estimand]) -> tuple[Array, Array, Array]:
        """As `solved`, with each estimand's influence multiplied by its `widening`."""
        theta, influence, scale = self.solved(estimands)
        ratios_per_estimand = len(theta) // len(estimands)
        for estimand, rows in zip(estimands, chunks(len(theta), ratios_per_estimand), strict=True):
            influence[rows] *= self.widening(estimand, (theta[rows], influence[rows], scale[rows]))
        return theta, influence, scale

    def effects(self, estimand: Estimand) -> tuple[Array, Array]:
        """The target's contrasts of the ratios (n_effects,), and their influence (n_effects, n_entries)."""
        theta, influence, _ = self.solved_and_widened([estimand])
        contrasts = self.target.contrasts(len(theta))
        return contrasts @ theta, contrasts @ influence

    def widening(self, estimand: Estimand, solved: Sequence[Array] = ()) -> float:
        """sqrt(1 + missing / V), with V the variance that the influence shows. Both are summed over the effects.

        The influence misses the variance of heavy units that phase 2 did not draw, under estimated weights, and that
        of sharing a level's mean, under fixed effects. ``solved`` is what `solved` gives, if that is at hand.
        """
        design = self.enrichment.design
        if self.units.within is None and not design.is_estimated:
            return 1.0
        theta, influence, scale = solved or self.solved([estimand])
        contrasts = self.target.contrasts(len(theta))
        full_data_influence = partial(combined_terms, contrasts / scale, self.moment([estimand], theta))
        missing_variance = self.enrichment.unseen_variance(full_data_influence, self.units).sum()
        missing_variance += shared_level_variance(full_data_influence, self.units, design)
        variance = np.trace(self.covariance(contrasts @ influence))
        return float(np.sqrt(1 + missing_variance / variance)) if variance > 0 else 1.0

    def sandwich(self, moment: TermFunction) -> Array:
        """Each sampled unit's influence, through the models that it trains, on the weighted sums of ``moment``.

        That is -J_12 J_22^-1 u summed over the models, as (n_terms, m), or one row of zeros without any model. u is a
        model's estimating function. J_22 and J_12 are the derivatives of u and of the moment on its coefficients.

        For the built-in model it vanishes in large samples. In small ones the treatment's model leaves an imbalance,
        through which the noise of the outcome's reaches the estimate.
        """
        total = np.zeros((1, len(self.units.y)))
        with one_thread():
            for name, models in self.linearised.items():
                keeps_sum = self.units.are_chances(name)
                slopes = self.units.slopes(moment, name, keeps_sum) * self.slope_weight[name]  # (n_rows, n_terms, m)
                total = np.broadcast_to(total, slopes.shape[1:]).copy()  # Now with a row for each term.
                for model in models:
                    total[:, model.training] += model.influence(slopes)
        return total

    def nuisance_term(self, moment: TermFunction) -> Array:
        """What estimating the nuisances adds to the enriched ``moment``: (n_terms, n_entries), or a single zero."""
        if not self.linearised:
            return np.zeros((1, 1))
        term = self.enrichment.correction(self.sandwich(moment))
        # A penalised model's estimating functions do not sum to zero.
        term -= self.mean(term)[:, None]
        return term

    def bias(self, estimands: Sequence[Estimand], theta: Array, scale: Array) -> Array:
        """The bias to allow for in the ratios ``theta``, whose mean denominators are ``scale``. All are (n_ratios,)."""
        weight = self.enrichment.design.weight
        totals = [(self.bias_of_terms(estimand) @ weight).reshape(2, -1) for estimand in estimands]
        of_numerators, of_denominators = np.hstack(totals) / weight.sum()
        return bias_of_ratios(of_numerators, of_denominators, theta, scale)

    def bias_of_terms(self, estimand: Estimand) -> Array:
        """The bias to allow for in the sampled units' `terms` (2 * n_ratios, m), from the built-in model's shrinkage.

        It is not scaled by that model's share of a stack, since the other members shrink too.
        """
        shortfalls = self._shortfalls()
        if not shortfalls:
            return np.zeros((2 * self.target.n_ratios(self.units), len(self.units.y)))
        errors = {name: shortfall.of_outcome for name, shortfall in shortfalls.items()}
        first_shortfall = next(iter(shortfalls.values()))
        errors[TREATMENT] = first_shortfall.of_treatment
        noise = {name: shortfall.shared_noise for name, shortfall in shortfalls.items()}
        return BIAS_OVER_SHOWN * bias_of_terms(self.target, estimand, self.units, errors, noise)

    def _shortfalls(self) -> dict[str, Shortfall]:
        """By name, what shrinkage takes off the predictions of each response whose errors bias the terms.

        There are none unless the built-in model learnt each of those responses beside the treatment.
        """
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


def _moment(terms: TermFunction, theta: Array, units: Units) -> Array:
    """N - theta D as (n_ratios, n_units), where ``terms`` gives N above D and ``theta`` is (n_ratios,)."""
    numerator, denominator = np.split(terms(units), 2)
    return np.asarray(numerator - theta[:, None] * denominator)
