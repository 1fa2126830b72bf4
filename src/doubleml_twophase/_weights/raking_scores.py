"""The scores on which training weights are raked. Each is a function of phase 1 alone, so every unit has it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._common import Array
from .._models.glm import GLM, fit_glm
from .._models.linear_algebra import with_intercept
from .._models.phase1 import Scaler, rows_to_fit
from .._sample.sample import TwoPhaseSample
from .treatment import ArmChances

_SCORE_BOUND = 5.0  # In standard deviations. It keeps one outlier from being handed an enormous weight.
# The ridge of the models of phase 1. On standardised columns it is a unit normal prior, which keeps a logit finite.
_SLOPE_PENALTY = 1.0
_INTERCEPT_PENALTY = 1e-6  # The intercept is all but free.
_LEAST_WEIGHT = 1e-9  # Added to every weight in an arm's outcome model, so that their sum is never zero.


class Scores(Protocol):
    """From positions among the phase-1 rows to their scores, as (n_rows, n_scores)."""

    @property
    def bound(self) -> float:
        """In raking, a score is cut off beyond so many standard deviations."""

    def __call__(self, rows: Array | slice) -> Array: ...


@dataclass(frozen=True)
class Phase1Scores:
    """Z (1{A = k} - pi_k) and Z 1{A = k} (Y - mu_k), of models that fit the whole cohort on its phase-1 columns Z.

    Where the treatment is costly, its chance given phase 1 stands for 1{A = k}. A costly outcome has no scores.
    """

    scaler: Scaler
    chances: ArmChances
    outcome: Array | None  # (n,)
    treatment_models: list[GLM]  # One for each row of `ArmChances.expected`.
    outcome_models: list[GLM]  # One for each arm.
    bound: float = _SCORE_BOUND

    @classmethod
    def of(cls, sample: TwoPhaseSample, chances: ArmChances) -> "Phase1Scores":
        assert sample.phase1 is not None
        outcome = sample.phase1.outcome
        scaler = Scaler.of(sample.phase1.covariates)
        rows = rows_to_fit(sample.n)
        design = with_intercept(scaler(rows))
        weight = sample.design.survey_weight(rows)
        penalty = np.append(_INTERCEPT_PENALTY, np.full(design.shape[1] - 1, _SLOPE_PENALTY))

        treatment_models = [
            fit_glm(design, treatment, weight, binary=not chances.is_exposure, penalty=penalty)
            for treatment in chances.expected(rows)
        ]
        outcome_models = []
        if outcome is not None:
            for in_arm in chances(rows):
                arm_weight = weight * in_arm + _LEAST_WEIGHT
                model = fit_glm(design, outcome[rows], arm_weight, sample.binary_outcome, penalty=penalty)
                outcome_models.append(model)
        return cls(scaler, chances, outcome, treatment_models, outcome_models)

    def __call__(self, rows: Array | slice) -> Array:
        design = with_intercept(self.scaler(rows))
        return np.column_stack([design * residual[:, None] for residual in self._residuals(design, rows)])

    def residuals(self, rows: Array | slice) -> Array:
        """1{A = k} - pi_k and 1{A = k} (Y - mu_k), as (n_residuals, n_rows)."""
        design = with_intercept(self.scaler(rows))
        return np.array(self._residuals(design, rows))

    def _residuals(self, design: Array, rows: Array | slice) -> list[Array]:
        residuals = []
        for treatment, model in zip(self.chances.expected(rows), self.treatment_models, strict=True):
            residuals.append(treatment - model.predict(design))
        if self.outcome is not None:
            for in_arm, model in zip(self.chances(rows), self.outcome_models, strict=True):
                residuals.append(in_arm * (self.outcome[rows] - model.predict(design)))
        return residuals


@dataclass(frozen=True)
class NoScores:
    """The weights of a cohort of ``n`` rows are then raked on the strata alone."""

    n: int
    bound: float = _SCORE_BOUND

    def __call__(self, rows: Array | slice) -> Array:
        return np.empty((self.n, 0))[rows]


@dataclass(frozen=True)
class SubsetScores:
    """The scores of the phase-1 rows at the positions ``kept``, which are numbered afresh from 0."""

    whole: Scores
    kept: Array

    @property
    def bound(self) -> float:
        return self.whole.bound

    def __call__(self, rows: Array | slice) -> Array:
        return self.whole(self.kept[rows])
