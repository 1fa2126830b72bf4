"""Standardisation: an outcome model's predictions, averaged over the estimand's population."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from .._common import Array
from .._models.pooled_model import PooledModels
from .._targets import terms
from .._targets.estimands import Estimand
from .sandwich import Sandwich, sensitivity_of
from .score import Score


def standardised(units: terms.Units, estimand: Estimand) -> tuple[Array, Array]:
    """N_a = D_F mu_a and D_F for both arms. D_F is 1, A or 1 - A for the ATE, ATT and ATU, so these need no pi."""
    d = terms.denominator(units, estimand)[1]
    return d * units.mu, np.array([d, d])


class StandardisedScore(Score):
    def arm_terms(self, estimands: Sequence[Estimand]) -> terms.TermFunction:
        return partial(terms.stacked, standardised, estimands)

    def slopes(self, estimand: Estimand, theta: Array) -> tuple[Array, Array | None]:
        units = self.units
        d = terms.denominator(units, estimand)[1]
        return estimand._curvature(units.pi) * (units.a - units.pi) * (units.mu - theta), np.array([d, d])


class PooledSandwich(Sandwich):
    """Both arms' predictions come from the same coefficients, on which every unit pulls."""

    @cached_property
    def _sensitivities(self) -> list[tuple[Array, Array]]:
        models, fit = self.models, self.fit
        assert isinstance(models, PooledModels)
        used = fit.weights / self.fitting_weight
        propensity, observed = models.propensity.matrix, np.where(models.a == 1, fit.mu[1], fit.mu[0])
        return [
            sensitivity_of(fit.models[0], propensity, propensity, self.weight, used[0] * (models.a - fit.pi)),
            *(
                sensitivity_of(fit.models[1], arm, models.outcome.matrix, self.weight, used[1] * (models.y - observed))
                for arm in models.by_arm
            ),
        ]
