"""What phase 1 says of each unit's score.

A unit's score depends on its costly covariates only through three numbers: its propensity score and its
two outcome regressions. Those are regressed on phase 1, and the score is averaged over the regression's
errors and, if that is costly too, over the treatment. One imputation thus serves every estimand.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from .._common import Array
from .._models.glm import inverse_link
from .._sample.sample import TwoPhaseSample
from .._targets.terms import TermFunction, Units

_SMALLEST_PROBABILITY = 1e-4


def nuisance_indexes(units: Units, binary_outcome: bool) -> Array:
    """pi, mu_0 and mu_1 on the scale on which they are imputed."""
    bounded = np.clip([units.pi, *units.mu], _SMALLEST_PROBABILITY, 1 - _SMALLEST_PROBABILITY)
    return np.asarray(logit(bounded) if binary_outcome else [logit(bounded[0]), *units.mu])


@dataclass(frozen=True)
class Imputation:
    """Held-out predictions for every phase-1 row.

    ``indexes`` is arms x indexes x n. It has the unit's own arm alone if phase 1 knows that, else both, which
    count by ``treated`` = P(A = 1 | S). A fourth index predicts Y - mu_A where ``outcome`` is unknown.
    ``errors`` (3 x 6) are points with the mean and covariance of the first three's errors. ``scale`` multiplies
    the imputed outcome regressions.
    """

    indexes: Array
    treated: Array
    outcome: Array | None
    binary_outcome: bool
    errors: Array
    pi_range: tuple[float, float]
    scale: float = 1.0

    @classmethod
    def of(
        cls, sample: TwoPhaseSample, units: Units, indexes: Array, treated: Array, outcome: Array | None
    ) -> "Imputation":
        own = np.where(sample.a == 1, indexes[-1][:3, sample.rows], indexes[0][:3, sample.rows])
        residual = nuisance_indexes(units, sample.binary_outcome) - own
        covariance = (residual * sample.weight) @ residual.T / sample.weight.sum()
        # A root of the correlation matrix, so that the outcome's unit does not rotate the points.
        scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        variances, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
        root = scale[:, None] * directions * np.sqrt(3 * np.maximum(variances, 0))
        errors = np.hstack([root, -root])
        return cls(indexes, treated, outcome, sample.binary_outcome, errors, (units.pi.min(), units.pi.max()))

    def expected(self, function: TermFunction, rows: Array | slice) -> Array:
        """f~ = lambda E[f | S, A = 1] + (1 - lambda) E[f | S, A = 0], as terms x rows."""
        treated = self.treated[rows].astype(float)
        if len(self.indexes) == 1:
            return self._given_arm(function, rows, treated, self.indexes[0])
        untreated, if_treated = (
            self._given_arm(function, rows, np.full(len(treated), float(arm)), self.indexes[arm]) for arm in (0, 1)
        )
        return np.asarray(untreated + treated * (if_treated - untreated))

    def _given_arm(self, function: TermFunction, rows: Array | slice, a: Array, indexes: Array) -> Array:
        centre = indexes[:, rows]
        surprise = self.scale * centre[3] if len(centre) > 3 else 0.0
        total: Array | float = 0.0
        for error in self.errors.T:
            index = centre[:3] + error[:, None]
            pi = np.clip(inverse_link(index[0], binary=True), *self.pi_range)
            mu = self.scale * inverse_link(index[1:], self.binary_outcome)
            y = np.where(a == 1, mu[1], mu[0]) + surprise if self.outcome is None else self.outcome[rows]
            total = total + function(Units(y, a, pi, mu))
        return np.asarray(total / self.errors.shape[1])
