"""The working models of standardisation, which has one outcome model for both arms."""

from dataclasses import dataclass, replace

import numpy as np

from .._common import Array
from .design_matrix import Design
from .glm import GLM, information_weights
from .working_models import WorkingFit, WorkingModels, fit_working_model, warn_if_separated


@dataclass(frozen=True)
class PooledModels(WorkingModels):
    """``outcome`` holds each unit's row at its own treatment, and ``by_arm`` (2 x m x terms) those at 0 and 1.

    ``emphasis`` multiplies the outcome model's weights.
    """

    by_arm: Array
    emphasis: Array | float = 1.0

    @classmethod
    def of(cls, models: WorkingModels) -> "PooledModels":
        """From models whose outcome design has every unit twice: untreated, then treated."""
        by_arm = models.outcome.matrix.reshape(2, len(models.a), -1)
        own = Design(np.where(models.a[:, None] == 1, by_arm[1], by_arm[0]), models.outcome.names)
        return cls(models.propensity, own, models.y, models.a, models.binary_outcome, models.penalty, by_arm)

    def take(self, rows: Array) -> "PooledModels":
        propensity, outcome, by_arm = self.propensity.take(rows), self.outcome.take(rows), self.by_arm[:, rows]
        return replace(self, propensity=propensity, outcome=outcome, y=self.y[rows], a=self.a[rows], by_arm=by_arm)

    def fit_outcome(self, weights: Array, start: GLM | None = None) -> GLM:
        data = self.outcome, self.y, information_weights(weights * self.emphasis), self.binary_outcome
        return fit_working_model(*data, self.penalty, weights, False, start)

    def fit(self, weights: Array, start: tuple[GLM, ...] | None = None) -> WorkingFit:
        scaled, (first, second) = information_weights(weights), start or (None, None)
        propensity = fit_working_model(self.propensity, self.a, scaled, True, self.penalty, weights, True, first)
        outcome = self.fit_outcome(weights, second)
        pi, mu = propensity.predict(self.propensity.matrix), outcome.predict(self.by_arm)
        return WorkingFit(
            (propensity, outcome), np.array([scaled, information_weights(weights * self.emphasis)]), pi, mu
        )

    def warn_of_saturation(self) -> None:
        if 2 * len(self.outcome.names) > len(self.a):
            super().warn_of_saturation()

    def warn_of_separation(self, fit: WorkingFit, outcome_is_used: bool) -> None:
        warn_if_separated(fit.models[0], self.propensity.names, "propensity model")
        warn_if_separated(fit.models[1], self.outcome.names, "outcome model")
