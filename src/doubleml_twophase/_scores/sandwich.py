"""The part of the influence function that comes from estimating the nuisance models."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._common import Array
from .._crossfit.folds import Folds
from .._models.glm import solve, variance_function
from .._models.smooth import SmoothModel
from .._models.working_models import WorkingFit, WorkingModels
from .._parallel import one_thread
from .._sample.sample import TwoPhaseSample
from .estimands import Estimand
from .terms import Units


def doubly_robust_slopes(units: Units, estimand: Estimand, theta: Array) -> tuple[Array, Array]:
    """Derivatives of N_a - theta_a D_a with respect to pi and to mu_a, for both arms."""
    h, h_prime = estimand._weights(units.pi)
    surprise = units.a - units.pi
    by_pi = (h_prime + h * _log_slope(units)) * units.weighted_residual
    by_pi += estimand._curvature(units.pi) * surprise * (units.mu - theta)
    return by_pi, h + h_prime * surprise - h * units.inverse_propensity


def inverse_weighted_slopes(units: Units, estimand: Estimand, theta: Array) -> tuple[Array, None]:
    h, h_prime = estimand._weights(units.pi)
    return (h_prime + h * _log_slope(units)) * units.inverse_propensity * (units.y - theta), None


def _log_slope(units: Units) -> Array:
    """d log(1 / pi_a) / d pi for the arm that each unit is in."""
    return np.asarray(units.inverse_propensity[0] - units.inverse_propensity[1])


@dataclass(frozen=True)
class Sandwich:
    """-J12 J22^-1 u, summed over the working models. (The paper prints the opposite sign.)"""

    models: WorkingModels
    fit: WorkingFit
    weight: Array
    fitting_weight: Array

    @cached_property
    def _sensitivities(self) -> list[tuple[Array, Array]]:
        """For each model: w x d(mean)/d(index) for each unit, and each unit's pull on the coefficients."""
        models, fit = self.models, self.fit
        designs = (models.propensity.matrix, models.outcome.matrix, models.outcome.matrix)
        parts = []
        for design, model, used, target, mean in zip(
            designs, fit.models, fit.weights, (models.a, models.y, models.y), (fit.pi, *fit.mu), strict=True
        ):
            gradient = design * (self.weight * variance_function(mean, model.binary))[:, None]
            inverse = solve(model.hessian, np.eye(len(model.hessian)))
            parts.append((gradient, (inverse @ design.T) * (used / self.fitting_weight * (target - mean))))
        return parts

    def correction(self, by_pi: Array, by_mu: Array | None) -> Array:
        """Per sampled unit, for estimating functions whose rows alternate between the two arms."""
        gradient, pull = self._sensitivities[0]
        correction: Array = (by_pi @ gradient) @ pull
        if by_mu is not None:
            for arm, (gradient, pull) in enumerate(self._sensitivities[1:]):
                correction[arm::2] += (by_mu[arm::2] @ gradient) @ pull
        return correction


@dataclass(frozen=True)
class BuiltInSandwich:
    """The same term for the built-in outcome model of each fold, in proportion to its weight in the stack.

    It vanishes in large samples. In small ones a shrunk propensity score leaves imbalance, through which the
    outcome model's noise reaches the estimate.
    """

    sample: TwoPhaseSample
    folds: Folds
    models: Sequence[SmoothModel]
    fitting_weights: Array
    share: float

    def correction(self, by_pi: Array, by_mu: Array | None) -> Array:
        assert by_mu is not None
        sample, correction = self.sample, np.zeros(by_mu.shape)
        matrix, slopes = sample.covariates.encode(drop_first=False)[0], self.share * sample.weight * by_mu
        with one_thread():
            for k, (model, training) in enumerate(zip(self.models, self.folds.training, strict=True)):
                test, weights = self.folds.sampled_labels == k, self.fitting_weights[k, training]
                gradient = np.empty((len(by_mu), len(model.smooth.coef)))
                for arm in (0, 1):
                    gradient[arm::2] = model.gradient(
                        matrix[test], np.full(test.sum(), float(arm)), slopes[arm::2, test]
                    )
                pull = model.influence(gradient, matrix[training], sample.y[training], weights, sample.a[training])
                correction[:, training] += pull / weights
        return correction
