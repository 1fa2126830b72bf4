"""What phase 1 says of each unit's score.

A unit's score depends on its costly covariates only through a few numbers, its nuisance
predictions. Those are regressed on phase 1, and the score is averaged over the regression's
errors and, if that is costly too, over the treatment. One imputation thus serves every estimand.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._common import Array
from .._sample.regression import Regression
from .._sample.sample import TwoPhaseSample
from .._targets.target import TermFunction, Units
from .._weights.treatment import ArmChances


def nuisance_indexes(regressions: Sequence[Regression], units: Units) -> Array:
    """The predictions on the scale on which they are imputed."""
    return np.concatenate([one.to_indexes(own) for one, own in zip(regressions, units.predictions, strict=True)])


@dataclass(frozen=True)
class Imputation:
    """Held-out predictions for every phase-1 row.

    ``indexes`` is arms x indexes x n. It has the unit's own arm alone if phase 1 knows that, else all, which count
    by their ``chances``. A last index may predict Y - mu_A where ``outcome`` is unknown. ``errors`` (indexes x
    points) have the mean and covariance of the others' errors. ``scale`` multiplies the imputed outcome regressions.
    """

    regressions: Sequence[Regression]
    indexes: Array
    chances: ArmChances
    outcome: Array | None
    errors: Array
    pi_range: tuple[Array, Array]
    scale: float = 1.0

    @classmethod
    def of(
        cls,
        sample: TwoPhaseSample,
        regressions: Sequence[Regression],
        units: Units,
        indexes: Array,
        chances: ArmChances,
        outcome: Array | None,
    ) -> "Imputation":
        actual = nuisance_indexes(regressions, units)
        residual = actual - indexes[sample.arm if len(indexes) > 1 else 0, :, sample.rows].T[: len(actual)]
        covariance = (residual * sample.weight) @ residual.T / sample.weight.sum()
        # A root of the correlation matrix, so that the outcome's unit does not rotate the points.
        scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        variances, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
        root = scale[:, None] * directions * np.sqrt(len(actual) * np.maximum(variances, 0))
        pi_range = units.pi.min(axis=1, keepdims=True), units.pi.max(axis=1, keepdims=True)
        return cls(regressions, indexes, chances, outcome, np.hstack([root, -root]), pi_range)

    def expected(self, function: TermFunction, rows: Array | slice) -> Array:
        """f~ = sum_k P(A = k | S) E[f | S, A = k], as terms x rows."""
        if len(self.indexes) == 1:
            return self._given_arm(function, rows, self.chances.values[rows], self.indexes[0])
        pairs = enumerate(zip(self.chances(rows), self.indexes, strict=True))
        return np.asarray(
            sum(
                chance * self._given_arm(function, rows, np.full(len(chance), arm), own) for arm, (chance, own) in pairs
            )
        )

    def _given_arm(self, function: TermFunction, rows: Array | slice, a: Array, indexes: Array) -> Array:
        (of_pi, of_mu), centre, count = self.regressions, indexes[:, rows], len(self.errors)
        surprise = self.scale * centre[count] if len(centre) > count else 0.0
        total: Array | float = 0.0
        for error in self.errors.T:
            index = centre[:count] + error[:, None]
            pi = np.clip(of_pi.from_indexes(index[: -of_mu.n_rows]), *self.pi_range)
            units = Units(a, a, pi, self.scale * of_mu.from_indexes(index[-of_mu.n_rows :]))
            y = units.mu_observed + surprise if self.outcome is None else self.outcome[rows]
            total = total + function(replace(units, y=y))
        return np.asarray(total / self.errors.shape[1])
