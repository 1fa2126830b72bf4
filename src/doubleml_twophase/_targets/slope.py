"""The effect per unit of a continuous exposure, in the partially linear model."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from .._common import Array
from .._sample.regression import OUTCOME, TREATMENT
from .estimands import ATE, Estimand, as_list
from .nuisance import ExposureMean, Nuisance, OutcomeMean
from .target import Target
from .units import Units

SLOPE = Estimand("slope", ATE.h, ATE.h_prime)
_NAMES_OF_THE_SLOPE = ("slope", "ate", "partialling out")


class Slope(Target):
    """Robinson's partialling out: N = (Y - l)(T - e) and D = (T - e)^2, each (1, n_units).

    The units' ``a`` is the exposure T, their ``mu`` is l = E[Y | X], and their ``pi`` is e = E[T | X].
    """

    nuisances: ClassVar[Mapping[str, Nuisance]] = {TREATMENT: ExposureMean(), OUTCOME: OutcomeMean()}
    multiplied_errors = (OUTCOME, TREATMENT)

    def estimands(self, given: Any) -> list[Estimand]:
        if given is None:
            return [SLOPE]
        for estimand in as_list(given):
            if estimand not in (SLOPE, ATE) and str(estimand).lower() not in _NAMES_OF_THE_SLOPE:
                raise ValueError(
                    f"{getattr(estimand, 'name', estimand)!r} is no estimand for a continuous exposure, which has the "
                    "'slope' alone. For the slope in a part of the cohort, use gate."
                )
        return [SLOPE]

    def terms(self, units: Units, estimand: Estimand) -> tuple[Array, Array]:
        """With fixed effects, both residuals are centred within levels."""
        outcome_residual = units.y - units.mu
        exposure_residual = units.a - units.pi
        instrument = exposure_residual if units.within is None else units.within.centred(exposure_residual)
        numerator = units.unexplained(outcome_residual) * instrument
        denominator = units.unexplained(exposure_residual) * instrument
        return numerator, denominator

    def bias(self, units: Units, estimand: Estimand, error_products: Mapping[str, Array]) -> tuple[Array, Array]:
        """N gains e's error times l's, and D the square of e's error."""
        return error_products[OUTCOME][:, 0], error_products[TREATMENT][:, 0]

    def representer(self, units: Units, estimand: Estimand) -> Array:
        """T - e."""
        return units.unexplained(units.a - units.pi[0])

    def sensitivity_terms(self, estimand: Estimand, theta: Array, units: Units) -> Array:
        """(Y - l - theta (T - e))^2, and then (T - e)^2, which is both terms for the representer's square and D."""
        exposure_residual = self.representer(units, estimand)
        model_residual = units.unexplained(units.y - units.mu[0]) - theta[0] * exposure_residual
        d = exposure_residual**2
        return np.array([model_residual**2, d, d, d])
