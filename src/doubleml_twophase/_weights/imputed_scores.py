"""The outcome model's scores, imputed for every unit: the best thing to rake its weights on."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import roots_hermitenorm

from .._common import TINY, Array
from .._models.builtin import fit_one
from .._models.design_matrix import DesignMatrix
from .._models.glm import GLM, inverse_link, variance_function
from .._models.linear_algebra import solve, with_intercept
from .._models.phase1 import Scaler, known_covariates, rows_to_fit, stratum_indicators, with_treatment
from .._sample.sample import TwoPhaseSample
from .treatment import ArmChances

# Gauss-Hermite quadrature over a standard normal. Five points are exact for polynomials up to degree nine.
_NODES, _MASSES = roots_hermitenorm(5)
_SCORE_BOUND = 12.0  # In standard deviations. Raking cuts a score off beyond it.
_JITTER = 1e-8  # A ridge for each unit that keeps the regression on phase 1 solvable, since its columns may repeat.


@dataclass(frozen=True)
class ImputedScores:
    """E[x (Y - mu(x'b)) | S], with the design row x and Y jointly normal around their regression on phase 1.

    With means (x~, y~), error covariance C and eta ~ N(x~'b, b' C_xx b), Stein's lemma gives
    x~ (y~ - E mu(eta)) + C_xy - C_xx b E mu'(eta). The expectations are by quadrature, so nothing is drawn.
    """

    sample: TwoPhaseSample
    chances: ArmChances
    scaler: Scaler
    coef: Array  # (n_terms,) b
    slopes: Array  # (n_known, n_terms + 1) of x and Y on the phase-1 regressors
    index_covariance: Array  # (n_terms,) C_xx b
    outcome_covariance: Array  # (n_terms,) C_xy
    emphasis: Array  # (n,) multiplies each unit's score. It is 1 unless the weights are estimated.
    bound: float = _SCORE_BOUND

    @classmethod
    def of(cls, design: DesignMatrix, model: GLM, sample: TwoPhaseSample, chances: ArmChances) -> "ImputedScores":
        """At the coefficients of the pilot ``model``, which has this ``design``."""
        scaler = Scaler.of(known_covariates(sample))
        known = _phase1_regressors(sample, scaler, chances, sample.rows)
        costly = np.column_stack([design.matrix, sample.y])
        # Sampling depends on phase 1 alone, so this regression needs no sampling weights.
        slopes = _ridge_slopes(known, costly)
        errors = costly - known @ slopes
        design_errors = errors[:, :-1]
        outcome_errors = errors[:, -1]
        scores = cls(
            sample,
            chances,
            scaler,
            model.coef,
            slopes,
            index_covariance=design_errors.T @ (design_errors @ model.coef) / sample.m,
            outcome_covariance=design_errors.T @ outcome_errors / sample.m,
            emphasis=np.broadcast_to(1.0, sample.n),
        )
        if sample.design.estimated_q is None:
            return scores
        unexplained = _unexplained_share(design, model, sample.y, sample.weight, scores(sample.rows))
        return replace(scores, emphasis=_emphasis(sample, sample.design.estimated_q, unexplained))

    def __call__(self, rows: Array | slice) -> Array:
        """The scores of these phase-1 rows, times their emphasis, as (n_rows, n_terms)."""
        imputed = _phase1_regressors(self.sample, self.scaler, self.chances, rows) @ self.slopes
        x = imputed[:, :-1]
        y = imputed[:, -1]
        index_sd = np.sqrt(max(float(self.coef @ self.index_covariance), 0.0))
        mean, derivative = _expected_mean_and_derivative(x @ self.coef, index_sd, self.sample.binary_outcome)
        scores = x * (y - mean)[:, None] - np.outer(derivative, self.index_covariance) + self.outcome_covariance
        return np.asarray(scores * self.emphasis[rows, None])


def _phase1_regressors(sample: TwoPhaseSample, scaler: Scaler, chances: ArmChances, rows: Array | slice) -> Array:
    """A constant, the standardised phase-1 columns, the arms but the first, and the strata, as (n_rows, n_known)."""
    return with_intercept(scaler(rows), chances(rows)[1:].T, stratum_indicators(sample, rows))


def _ridge_slopes(known: Array, responses: Array) -> Array:
    """(Z'Z + P)^-1 Z'Y, as (p, n_responses), for the regressors Z (m, p) and the responses Y (m, n_responses).

    The penalty P is p^2 / m on every column but the first, which is the constant. It fades where units are many.
    """
    m, n_known = known.shape
    penalty = np.full(n_known, (n_known / m) ** 2 * m)
    penalty[0] = 0.0
    return solve(known.T @ known + np.diag(penalty + _JITTER * m), known.T @ responses)


def _expected_mean_and_derivative(index: Array, index_sd: float, binary: bool) -> tuple[Array, Array]:
    """E mu(eta) and E mu'(eta) for eta ~ N(index, index_sd^2), with mu the inverse link. All arrays are (n_rows,)."""
    means = inverse_link(index[:, None] + index_sd * _NODES, binary)
    derivatives = variance_function(means, binary)
    return means @ _MASSES / _MASSES.sum(), derivatives @ _MASSES / _MASSES.sum()


def _unexplained_share(design: DesignMatrix, model: GLM, y: Array, weight: Array, imputed_scores: Array) -> float:
    """The share of the variance of the ATE's influence function that imputation misses, which is 1 at most.

    The influence is d' H^-1 x (Y - mu), with H the model's Hessian and d the ATE's derivative in its coefficients.
    Several arms are averaged, and compared with the first. ``y`` and ``weight`` are (m,), and the scores (m, n_terms).
    """
    assert design.by_arm is not None
    first_arm, *other_arms = [model.jacobian(matrix) for matrix in design.by_arm]
    effect_derivative = weight @ (np.mean(other_arms, axis=0) - first_arm)
    direction = solve(model.hessian, effect_derivative)
    influence = design.matrix @ direction * (y - model.predict(design.matrix))
    missed = influence - imputed_scores @ direction
    missed -= np.average(missed, weights=weight)
    share = weight @ missed**2 / max(weight @ influence**2, TINY)
    return float(min(share, 1.0))


def _emphasis(sample: TwoPhaseSample, q: Array, unexplained: float) -> Array:
    """k = 1 / (1 + rho (W - 1)), the inverse of the factor by which subsampling inflates a unit's variance.

    rho is the ``unexplained`` share, and W the typical 1 / q given the treatment and the phase-1 confounders.
    q and k are (n,). Since k does not depend on the outcome, a right outcome model stays right when it is fitted with
    the weights k / q.
    """
    assert sample.phase1 is not None
    confounders = sample.phase1.covariates.select(sample.phase1_names)
    known = with_treatment(confounders, sample.treatment, sample.n_arms)
    if not known.names:
        return np.ones(sample.n)
    rows = rows_to_fit(sample.n)
    log_weight = -np.log(q[rows])
    model = fit_one(known.take(rows), log_weight, np.ones(len(rows)), binary=False)
    typical_log_weight = np.clip(model.predict(known), 0, log_weight.max())
    return np.asarray(1 / (1 + unexplained * np.expm1(typical_log_weight)))
