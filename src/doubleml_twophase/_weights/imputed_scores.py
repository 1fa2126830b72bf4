"""The outcome model's scores, imputed for every unit: the best thing to rake its weights on."""

import numpy as np
from scipy.special import roots_hermitenorm

from .._common import Array
from .._models.builtin import fit_one
from .._models.design_matrix import DesignMatrix
from .._models.glm import GLM, inverse_link, variance_function
from .._models.linear_algebra import solve, with_intercept
from .._models.phase1 import Scaler, known_covariates, rows_to_fit, stratum_indicators, with_treatment
from .._sample.sample import TwoPhaseSample
from .treatment import ArmChances

_NODES, _MASSES = roots_hermitenorm(5)


class ImputedScores:
    """E[x (Y - mu(x'b)) | S], with the design row x and Y jointly normal around their regression on phase 1.

    With means (x~, y~), error covariance C and eta ~ N(x~'b, b' C_xx b), Stein's lemma gives
    x~ (y~ - E mu(eta)) + C_xy - C_xx b E mu'(eta). The expectations are by quadrature, so nothing is drawn.
    """

    bound = 12.0

    def __init__(self, design: DesignMatrix, model: GLM, sample: TwoPhaseSample, chances: ArmChances) -> None:
        self._sample, self._chances, self._binary = sample, chances, sample.binary_outcome
        self._scaler = Scaler.of(known_covariates(sample))
        self._coef = model.coef
        # Sampling depends on phase 1 alone, so this regression needs no sampling weights.
        known, costly = self._known(sample.rows), np.column_stack([design.matrix, sample.y])
        gram = known.T @ known
        ridge = 1e-8 * sample.m + (len(gram) / sample.m) ** 2 * sample.m * (np.arange(len(gram)) > 0)
        self._slopes = solve(gram + np.diag(ridge), known.T @ costly)
        errors = costly - known @ self._slopes
        self._index_covariance = errors[:, :-1].T @ (errors[:, :-1] @ self._coef) / sample.m
        self._outcome_covariance = errors[:, :-1].T @ errors[:, -1] / sample.m
        self._index_sd = np.sqrt(max(self._coef @ self._index_covariance, 0.0))
        self.emphasis = np.broadcast_to(1.0, sample.n)
        if sample.design.estimated_q is not None:
            self.emphasis = _emphasis(sample, sample.design.estimated_q, self._unexplained_share(design, model))

    def _unexplained_share(self, design: DesignMatrix, model: GLM) -> float:
        """The share of the variance of the ATE's influence function that imputation misses."""
        assert design.by_arm is not None
        weight, (reference, *others) = self._sample.weight, map(model.jacobian, design.by_arm)
        direction = solve(model.hessian, weight @ (np.mean(others, axis=0) - reference))
        influence = design.matrix @ direction * (self._sample.y - model.predict(design.matrix))
        missed = influence - self(self._sample.rows) @ direction
        missed -= np.average(missed, weights=weight)
        return float(min(weight @ missed**2 / max(weight @ influence**2, 1e-300), 1.0))

    def _known(self, rows: Array | slice) -> Array:
        return with_intercept(self._scaler(rows), self._chances(rows)[1:].T, stratum_indicators(self._sample, rows))

    def __call__(self, rows: Array | slice) -> Array:
        """Times the unit's emphasis."""
        imputed = self._known(rows) @ self._slopes
        design, y = imputed[:, :-1], imputed[:, -1]
        means = inverse_link((design @ self._coef)[:, None] + self._index_sd * _NODES, self._binary)
        mean, slope = (values @ _MASSES / _MASSES.sum() for values in (means, variance_function(means, self._binary)))
        scores = design * (y - mean)[:, None] - np.outer(slope, self._index_covariance) + self._outcome_covariance
        return np.asarray(scores * self.emphasis[rows, None])


def _emphasis(sample: TwoPhaseSample, q: Array, unexplained: float) -> Array:
    """k = 1 / (1 + rho (W - 1)), the inverse of the factor by which subsampling inflates a unit's variance.

    W is the typical 1 / q given the treatment and the phase-1 confounders. Since k does not depend on the outcome,
    a right outcome model stays right when it is fitted with the weights k / q.
    """
    assert sample.phase1 is not None
    known = with_treatment(sample.phase1.covariates.select(sample.phase1_names), sample.treatment, sample.n_arms)
    rows = rows_to_fit(sample.n)
    if not known.names:
        return np.ones(sample.n)
    log_weight = -np.log(q[rows])
    typical = fit_one(known.take(rows), log_weight, np.ones(len(rows)), False).predict(known)
    return np.asarray(1 / (1 + unexplained * np.expm1(np.clip(typical, 0, log_weight.max()))))
