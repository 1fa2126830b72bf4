"""Full-data terms: what each unit would contribute if it were measured."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._common import Array
from .estimands import Estimand


@dataclass(frozen=True)
class Units:
    """Outcome, treatment, propensity score and both outcome regressions (2 x units) of some units.

    ``error_product`` is E[(pi-hat - pi)(mu-hat_a - mu_a)] for both arms, where the models can tell it.
    """

    y: Array
    a: Array
    pi: Array
    mu: Array
    error_product: Array | None = None

    @cached_property
    def inverse_propensity(self) -> Array:
        """1{A = a} / pi_a for both arms."""
        return np.array([(1 - self.a) / (1 - self.pi), self.a / self.pi])

    @cached_property
    def weighted_residual(self) -> Array:
        """1{A = a} (Y - mu_a) / pi_a for both arms."""
        return np.asarray(self.inverse_propensity * (self.y - self.mu))

    @property
    def mu_observed(self) -> Array:
        return np.asarray(np.where(self.a == 1, self.mu[1], self.mu[0]))

    def take(self, rows: Array | slice) -> "Units":
        product = None if self.error_product is None else self.error_product[:, rows]
        return replace(
            self, y=self.y[rows], a=self.a[rows], pi=self.pi[rows], mu=self.mu[:, rows], error_product=product
        )


TermFunction = Callable[[Units], Array]
ArmTerms = Callable[[Units, Estimand], tuple[Array, Array]]


def denominator(units: Units, estimand: Estimand) -> tuple[Array, Array]:
    """h and D_F = h + h' (A - pi)."""
    h, h_prime = estimand._weights(units.pi)
    return h, h + h_prime * (units.a - units.pi)


def doubly_robust(units: Units, estimand: Estimand) -> tuple[Array, Array]:
    """N_a = h 1{A = a} (Y - mu_a) / pi_a + D_F mu_a and D_F for both arms. The paper's N_F is N_1 - N_0."""
    h, d = denominator(units, estimand)
    numerators = h * units.weighted_residual + d * units.mu
    if units.error_product is not None:
        numerators -= cross_derivatives(units.pi, estimand) * units.error_product
    return numerators, np.array([d, d])


def cross_derivatives(pi: Array, estimand: Estimand) -> Array:
    """E[d^2 N_a / d pi d mu_a | X] for both arms. Times the product of the two models' errors, it is the bias."""
    h, h_prime = estimand._weights(pi)
    return np.array([-h / (1 - pi) - h_prime, h / pi - h_prime])


def inverse_weighted(units: Units, estimand: Estimand) -> tuple[Array, Array]:
    """N_a = D_a Y and D_a = h 1{A = a} / pi_a for both arms."""
    d = estimand.h(units.pi) * units.inverse_propensity
    return d * units.y, d


def stacked(arm_terms: ArmTerms, estimands: Sequence[Estimand], units: Units) -> Array:
    """The numerators of every estimand and arm, then the denominators in the same order."""
    numerators, denominators = zip(*(arm_terms(units, estimand) for estimand in estimands), strict=True)
    return np.concatenate(numerators + denominators)


def effect_terms(estimand: Estimand, units: Units) -> Array:
    """The paper's N_F and D_F."""
    numerators, denominators = doubly_robust(units, estimand)
    return np.array([numerators[1] - numerators[0], denominators[0]])
