"""Each arm's mean outcome in an estimand's population, in three ways."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, ClassVar

import numpy as np

from .._common import Array
from .._sample.regression import OUTCOME, TREATMENT
from .._sample.sample import TwoPhaseSample
from .estimands import Estimand, among_arms
from .nuisance import Nuisance, OutcomeMean, Propensity
from .target import Target
from .units import Units


def denominator(units: Units, estimand: Estimand) -> tuple[Array, Array]:
    """h, and D = h + sum_k dh/dpi_k (1{A = k} - pi_k)."""
    h, slopes = estimand._tilt(units.pi)
    return h, h + sum(slope * units.surprise[arm] for arm, slope in slopes.items())


@dataclass(frozen=True)
class ArmMeans(Target):
    """Doubly robust: N_k = h 1{A = k} (Y - mu_k) / pi_k + D mu_k. The paper's N_F is N_1 - N_0."""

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
        """A known pi has no error for D to make up for."""
        h, d = denominator(units, estimand)
        return h, h + 0 * d if self.is_trial else d

    def terms(self, units: Units, estimand: Estimand) -> tuple[Array, Array]:
        h, d = self._denominator(units, estimand)
        if units.within is not None:
            left = units.within(units.y - units.mu_observed) / self.reach(units, estimand)
            units = units.predicting(OUTCOME, units.mu + (units.y - units.mu_observed - left))
        return h * units.weighted_residual + d * units.mu, np.broadcast_to(d, units.mu.shape)

    def reach(self, units: Units, estimand: Estimand) -> float:
        """About 1 if every level has every arm. Dividing by it lets those levels speak for the others."""
        assert units.within is not None
        weight = units.within.weight * estimand._tilt(units.pi)[0]
        shown = (units.inverse_propensity * units.within.centred(1.0 * units.in_arm)).sum(axis=0) / (len(units.pi) - 1)
        return max(float(shown @ weight / weight.sum()), 1e-9)

    def contrasts(self, n_ratios: int) -> Array:
        """Each arm less each earlier one."""
        arms = np.eye(n_ratios)[[arm for arm, _ in self.listed]]
        return np.array([arms[later] - arms[earlier] for earlier, later in combinations(range(n_ratios), 2)])

    def bias(self, units: Units, estimand: Estimand, error_products: Mapping[str, Array]) -> tuple[Array, float]:
        """E[d^2 N_k / d pi_j d mu_k | X] is 1{j = k} h / pi_k - dh/dpi_j."""
        h, slopes = estimand._tilt(units.pi)
        product = error_products[OUTCOME]
        of_same_arm = h / units.pi * np.einsum("kki->ki", product)
        through_h = sum(slope * product[arm] for arm, slope in slopes.items())
        return np.asarray(of_same_arm - through_h), 0.0

    def representer(self, units: Units, estimand: Estimand) -> Array:
        """h (A / pi - (1 - A) / (1 - pi))."""
        return np.asarray(estimand.h(units.pi[1]) * (units.inverse_propensity[1] - units.inverse_propensity[0]))

    def sensitivity_terms(self, estimand: Estimand, theta: Array, units: Units) -> Array:
        h, d = denominator(units, estimand)
        squared = self.representer(units, estimand) ** 2
        residual = units.unexplained(units.y - units.mu_observed)
        return np.array([residual**2, 2 * d * h / units.pi.prod(axis=0) - squared, squared, d])


class InverseWeighted(ArmMeans):
    """N_k = D_k Y, with D_k = h 1{A = k} / pi_k."""

    def terms(self, units: Units, estimand: Estimand) -> tuple[Array, Array]:
        d = estimand._tilt(units.pi)[0] * units.inverse_propensity
        return d * units.y, d


class Standardised(ArmMeans):
    """N_k = D mu_k. D is 1, A or 1 - A for the ATE, ATT and ATU, so these need no pi."""

    inverts_propensity = False
    is_orthogonal = False

    def of(self, sample: TwoPhaseSample) -> ArmMeans:
        """In a trial the residuals are added, with the known chances, so that a wrong model biases nothing."""
        return super().of(sample) if sample.propensity is None else ArmMeans().of(sample)

    def terms(self, units: Units, estimand: Estimand) -> tuple[Array, Array]:
        d = self._denominator(units, estimand)[1]
        return d * units.mu, np.broadcast_to(d, units.mu.shape)
