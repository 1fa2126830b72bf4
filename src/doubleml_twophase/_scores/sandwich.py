"""The part of the influence function that comes from estimating the nuisance models."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._common import Array
from .._models.builtin import FittedBuiltIn
from .._models.glm import GLM, solve, variance_function
from .._models.working_models import WorkingFit, WorkingModels
from .._parallel import one_thread
from .._sample.folds import Folds
from .._sample.sample import TwoPhaseSample
from .._targets.estimands import Estimand
from .._targets.terms import Units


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


def sensitivity_of(model: GLM, predicted: Array, trained: Array, weight: Array, residual: Array) -> tuple[Array, Array]:
    """w d(mean)/d(coefficients) at the ``predicted`` rows (m x terms), and H^-1 x residual of the ``trained`` ones."""
    gradient = predicted * (weight * variance_function(model.predict(predicted), model.binary))[:, None]
    return gradient, (solve(model.hessian, np.eye(len(model.hessian))) @ trained.T) * residual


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
        targets, means = (models.a, models.y, models.y), (fit.pi, *fit.mu)
        return [
            sensitivity_of(model, design, design, self.weight, used / self.fitting_weight * (target - mean))
            for design, model, used, target, mean in zip(designs, fit.models, fit.weights, targets, means, strict=True)
        ]

    def correction(self, by_pi: Array, by_mu: Array | None) -> Array:
        """Per sampled unit, for estimating functions whose rows alternate between the two arms."""
        gradient, pull = self._sensitivities[0]
        correction: Array = (by_pi @ gradient) @ pull
        if by_mu is not None:
            for arm, (gradient, pull) in enumerate(self._sensitivities[1:]):
                correction[arm::2] += (by_mu[arm::2] @ gradient) @ pull
        return correction


class PropensitySandwich(Sandwich):
    """For a censored outcome, whose hazard models are taken as right, so that their errors are of second order."""

    @classmethod
    def of(cls, sandwich: Sandwich) -> "PropensitySandwich":
        return cls(sandwich.models, sandwich.fit, sandwich.weight, sandwich.fitting_weight)

    def correction(self, by_pi: Array, by_mu: Array | None) -> Array:
        return super().correction(by_pi, None)


@dataclass(frozen=True)
class StackedModels:
    """One nuisance's built-in model in each fold, and the weight of the built-in models in its stack."""

    by_fold: Sequence[FittedBuiltIn]
    share: float


@dataclass(frozen=True)
class BuiltInSandwich:
    """The same term for the built-in models of each fold, in proportion to their weight in the stack.

    It vanishes in large samples. In small ones each model's errors leave an imbalance, through which the
    other model's noise reaches the estimate.
    """

    sample: TwoPhaseSample
    folds: Folds
    propensity: StackedModels | None
    outcome: StackedModels | None
    fitting_weights: Array

    def correction(self, by_pi: Array, by_mu: Array | None) -> Array:
        assert by_mu is not None
        sample, correction = self.sample, np.zeros(by_mu.shape)
        with one_thread():
            for k, training, test, matrix in self._folds():
                weights, a = self.fitting_weights[k, training], sample.a[training]
                if self.propensity is not None:
                    model, slopes = self.propensity.by_fold[k].smooth, self.propensity.share * sample.weight * by_pi
                    gradient = model.gradient(matrix[test], None, slopes[:, test])
                    correction[:, training] += model.influence(gradient, matrix[training], a, weights, None) / weights
                if self.outcome is not None:
                    model, slopes = self.outcome.by_fold[k].smooth, self.outcome.share * sample.weight * by_mu
                    gradient = np.empty((len(by_mu), len(model.smooth.coef)))
                    for arm in (0, 1):
                        arms = np.full(test.sum(), float(arm))
                        gradient[arm::2] = model.gradient(matrix[test], arms, slopes[arm::2, test])
                    pull = model.influence(gradient, matrix[training], sample.y[training], weights, a)
                    correction[:, training] += pull / weights
        return correction

    def error_product(self, unexplained: Callable[[Array, Array], Array]) -> Array | None:
        """E[(pi-hat - pi)(mu-hat_a - mu_a)] at each held-out unit (2 x m), over repeated draws of phase 2.

        In a full cohort the two models' errors are uncorrelated. Under outcome-dependent sampling they are not, as one
        heavily weighted unit pulls on both. With u_i and v_i the pulls of unit i on the two sets of coefficients, less
        what the design or raking fixes (``unexplained``), those have the covariance sum_i (1 - q_i) u_i v_i'.
        """
        sample = self.sample
        if self.propensity is None or self.outcome is None or self.folds.count == 1 or sample.is_census:
            return None
        product = np.zeros((2, sample.m))
        with one_thread():
            for k, training, test, matrix in self._folds():
                weights, a = self.fitting_weights[k, training], sample.a[training]
                pi, mu = self.propensity.by_fold[k].smooth, self.outcome.by_fold[k].smooth
                pulls = []
                for model, target, arms in ((pi, a, None), (mu, sample.y[training], a)):
                    pull = model.influence(np.eye(len(model.smooth.coef)), matrix[training], target, weights, arms)
                    pulls.append(unexplained(pull / weights, training) * weights)
                left = pi.jacobian(matrix[test]) @ ((pulls[0] * (1 - sample.q[training])) @ pulls[1].T)
                for arm in (0, 1):
                    product[arm, test] = np.sum(left * mu.jacobian(matrix[test], np.full(test.sum(), arm)), axis=1)
        return self.propensity.share * self.outcome.share * product

    def _folds(self) -> Iterator[tuple[int, Array, Array, Array]]:
        """Each fold's number, its training and test rows, and all sampled rows as its models encode them."""
        models, matrix = self.outcome or self.propensity, None
        assert models is not None
        for k, (model, training) in enumerate(zip(models.by_fold, self.folds.training, strict=True)):
            if matrix is None or model.pooling.common:
                matrix = model.pooling.matrix(self.sample.covariates)
            yield k, training, self.folds.sampled_labels == k, matrix
