"""What protects an estimate against errors in the estimated chances of being measured."""

from collections.abc import Sequence

import numpy as np

from .._common import Array, chunks
from .._models.linear_algebra import solve, with_intercept
from .._models.phase1 import Scaler, known_covariates, stratum_indicators
from .._sample.folds import Folds
from .._sample.sample import TwoPhaseSample

_LEAST_RIDGE = 1e-9  # Keeps the regression solvable where a column is zero for all training units.


class ResponseScores:
    """I (r - delta) Z(S), the scores of a logistic model for r, the chance that an invited unit is measured.

    I marks the invited, and Z has a constant, the phase-1 columns and the strata. Adding the scores' best multiple
    makes the estimate insensitive, to first order, to errors in r along Z. ``response`` (n,) is I r.
    """

    def __init__(self, sample: TwoPhaseSample, folds: Folds) -> None:
        estimated_q = sample.design.estimated_q
        invitation = sample.design.invitation
        assert estimated_q is not None and invitation is not None
        self._sample = sample
        self._folds = folds
        self._scaler = Scaler.of(known_covariates(sample))
        self.response = np.divide(estimated_q, invitation.q, out=np.zeros(sample.n), where=invitation.invited)

    def _basis(self, rows: Array | slice) -> Array:
        """Z of some phase-1 rows, as (n_rows, n_columns)."""
        return with_intercept(self._scaler(rows), stratum_indicators(self._sample, rows))

    def add_to(self, enriched: Array, residuals_by_fold: Sequence[Array]) -> None:
        """Add b' I (r - delta) Z to the ``enriched`` terms (n_terms, n) in place, with the b of each row's fold.

        ``residuals_by_fold`` are f - g by each fold's own models, as (n_terms, m).
        """
        coefs = self._coefficients(residuals_by_fold)
        for rows in chunks(self._sample.n):
            scores = self._basis(rows).T * (self.response[rows] - self._sample.design.sampled[rows])
            for fold, coef in enumerate(coefs):
                in_fold = self._folds.labels[rows] == fold
                enriched[:, rows][:, in_fold] += coef @ scores[:, in_fold]

    def _coefficients(self, residuals_by_fold: Sequence[Array]) -> list[Array]:
        """For each fold b' (n_terms, n_columns), from the sampled units outside it.

        But for a ridge, b solves sum w (1 - r) Z Z' b = sum w (1 - r) Z (f - g) / q.
        """
        design = self._sample.design
        basis = self._basis(design.rows)
        weight = design.survey_weight(design.rows) * (1 - self.response[design.rows])
        return [
            _ridge_coefficients(basis, residuals / design.q, weight * training, training.sum())
            for training, residuals in zip(self._folds.training, residuals_by_fold, strict=True)
        ]


def _ridge_coefficients(basis: Array, responses: Array, weight: Array, n_training: int) -> Array:
    """(G + diag(G) n_columns / n_training)^-1 Z' W y with G = Z' W Z, for each response y, as (n_responses, n_columns).

    The ``basis`` Z is (m, n_columns), ``responses`` is (n_responses, m), and ``weight`` is (m,).
    """
    weighted_basis = basis.T * weight
    gram = weighted_basis @ basis
    ridge = len(gram) / n_training * np.diag(gram) + _LEAST_RIDGE
    return solve(gram + np.diag(ridge), weighted_basis @ responses.T).T
