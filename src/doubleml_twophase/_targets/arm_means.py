"""Each arm's mean outcome in an estimand's population: doubly robust, inverse weighted or standardised.

Arm k has the propensity pi_k and the outcome regression mu_k. Its mean is E[N_k] / E[D_k], and the estimand's weight
h(pi) sets the population. Predictions and terms are (n_arms, n_units).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, ClassVar

import numpy as np

from .._common import Array
from .._sample.regression import OUTCOME, TREATMENT
from .._sample.sample import TwoPhaseSample
from .estimands import Estimand
from .estimands_of_arms import among_arms
from .nuisance import Nuisance, OutcomeMean, Propensity
from .target import Target
from .units import Units

_LEAST_REACH = 1e-9  # Residuals are divided by the reach, which is zero if no level has two arms.


def denominator(units: Units, estimand: Estimand) -> tuple[Array, Array]:
    """h, and D = h + sum_k dh/dpi_k (1{A = k} - pi_k). Both are (n_units,), but h may be a constant.

    The sum takes out the first-order error that an estimated pi leaves in h.
    """
    h, h_prime = estimand._tilt(units.pi)
    correction = sum(slope * units.treatment_residual[arm] for arm, slope in h_prime.items())
    return h, h + correction


@dataclass(frozen=True)
class ArmMeans(Target):
    """Doubly robust (AIPW): N_k = h 1{A = k} (Y - mu_k) / pi_k + D mu_k. The paper's N_F is N_1 - N_0."""

    nuisances: ClassVar[Mapping[str, Nuisance]] = {TREATMENT: Propensity(), OUTCOME: OutcomeMean(by_arm=True)}
    inverts_propensity = True
    is_trial: bool = False
    # Each arm's number and label, as they were listed.
    listed: tuple[tuple[int, Any], ...] = ((0, 0), (1, 1))

    def of(self, sample: TwoPhaseSample) -> "ArmMeans":
        listed = tuple((arm, sample.arm_labels[arm]) for arm in sample.arm_order)
        return replace(self, is_trial=sample.propensity is not None, listed=listed)

    def estimands(self, given: Any) -> list[Estimand]:
        return among_arms(given, dict(self.listed))

    def _denominator(self, units: Units, estimand: Estimand) -> tuple[Array, Array]:
        """As `denominator`, but D = h in a trial, where pi is known and has no error to take out."""
        h, d = denominator(units, estimand)
        if self.is_trial:
            return h, np.full_like(d, h)
        return h, d

    def terms(self, units: Units, estimand: Estimand) -> tuple[Array, Array]:
        h, d = self._denominator(units, estimand)
        units = self._with_fixed_effects(units, estimand)
        numerator = h * units.weighted_residual + d * units.mu
        return numerator, np.broadcast_to(d, units.mu.shape)

    def _with_fixed_effects(self, units: Units, estimand: Estimand) -> Units:
        """Shift every arm's mu alike, so that Y - mu_A becomes its residual within levels, divided by the `reach`."""
        if units.within is None:
            return units
        residual = units.y - units.mu_observed
        within_levels = units.within(residual) / self.reach(units, estimand)
        fixed_effect = residual - within_levels
        return units.predicting(OUTCOME, units.mu + fixed_effect)

    def reach(self, units: Units, estimand: Estimand) -> float:
        """The h-weighted mean of sum_k (1{A = k} / pi_k) c_k / (n_arms - 1), with c_k = 1{A = k} centred within levels.

        It is about 1 if every level has every arm. Dividing by it lets such levels speak for the others.
        """
        assert units.within is not None
        h, _ = estimand._tilt(units.pi)
        weight = units.within.weight * h
        n_arms = len(units.pi)
        centred_arms = units.within.centred(units.in_arm.astype(float))
        surviving_share = (units.inverse_propensity * centred_arms).sum(axis=0) / (n_arms - 1)
        return max(float(surviving_share @ weight / weight.sum()), _LEAST_REACH)

    def contrasts(self, n_ratios: int) -> Array:
        """Each arm less each that was listed earlier, as (n_pairs, n_arms)."""
        arms = np.eye(n_ratios)[[arm for arm, _ in self.listed]]
        return np.array([arms[later] - arms[earlier] for earlier, later in combinations(range(n_ratios), 2)])

    def bias(self, units: Units, estimand: Estimand, error_products: Mapping[str, Array]) -> tuple[Array, float]:
        """N_k gains (h / pi_k) P_kk - sum_j dh/dpi_j P_jk, and D nothing. P_jk is pi_j's error times mu_k's.

        That is because E[d^2 N_k / d pi_j d mu_k | X] = 1{j = k} h / pi_k - dh/dpi_j.
        """
        h, h_prime = estimand._tilt(units.pi)
        product = error_products[OUTCOME]
        diagonal = np.einsum("kki->ki", product)
        through_pi = h / units.pi * diagonal
        through_h = sum(slope * product[arm] for arm, slope in h_prime.items())
        return np.asarray(through_pi - through_h), 0.0

    def representer(self, units: Units, estimand: Estimand) -> Array:
        """alpha = h (A / pi - (1 - A) / (1 - pi)), for two arms."""
        h = estimand.h(units.pi[1])
        return np.asarray(h * (units.inverse_propensity[1] - units.inverse_propensity[0]))

    def sensitivity_terms(self, estimand: Estimand, theta: Array, units: Units) -> Array:
        """(Y - mu_A)^2, 2 D h / (pi (1 - pi)) - alpha^2, alpha^2 and D, with alpha the `representer`."""
        h, d = denominator(units, estimand)
        residual = units.unexplained(units.y - units.mu_observed)
        alpha_squared = self.representer(units, estimand) ** 2
        orthogonal_alpha_squared = 2 * d * h / units.pi.prod(axis=0) - alpha_squared
        return np.array([residual**2, orthogonal_alpha_squared, alpha_squared, d])


class InverseWeighted(ArmMeans):
    """Hajek's weighted means: N_k = D_k Y, with D_k = h 1{A = k} / pi_k."""

    def terms(self, units: Units, estimand: Estimand) -> tuple[Array, Array]:
        h, _ = estimand._tilt(units.pi)
        d = h * units.inverse_propensity
        return d * units.y, d


class Standardised(ArmMeans):
    """G-computation: N_k = D mu_k. D is 1, A or 1 - A for the ATE, ATT and ATU, so these need no pi."""

    inverts_propensity = False
    is_orthogonal = False

    def of(self, sample: TwoPhaseSample) -> ArmMeans:
        """In a trial the residuals are added, with the known chances, so that a wrong model biases nothing."""
        if sample.propensity is not None:
            return ArmMeans().of(sample)
        return super().of(sample)

    def terms(self, units: Units, estimand: Estimand) -> tuple[Array, Array]:
        _, d = self._denominator(units, estimand)
        return d * units.mu, np.broadcast_to(d, units.mu.shape)
