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


class Slope(Target):
    """N = (Y - l)(T - e) and D = (T - e)^2, where ``mu`` is l = E[Y | X] and ``pi`` is e = E[T | X]."""

    nuisances: ClassVar[Mapping[str, Nuisance]] = {TREATMENT: ExposureMean(), OUTCOME: OutcomeMean()}
    multiplied_errors = (OUTCOME, TREATMENT)

    def estimands(self, given: Any) -> list[Estimand]:
        for one in [] if given is None else as_list(given):
            if one not in (SLOPE, ATE) and str(one).lower() not in ("slope", "ate", "partialling out"):
                raise ValueError(
                    f"{getattr(one, 'name', one)!r} is no estimand for a continuous exposure, which has the 'slope' "
                    "alone. For the slope in a part of the cohort, use gate."
                )
        return [SLOPE]

    def terms(self, units: Units, estimand: Estimand) -> tuple[Array, Array]:
        residual = units.a - units.pi
        centred = residual if units.within is None else units.within.centred(residual)
        return units.unexplained(units.y - units.mu) * centred, units.unexplained(residual) * centred + 0 * units.mu

    def bias(self, units: Units, estimand: Estimand, error_products: Mapping[str, Array]) -> tuple[Array, Array]:
        return error_products[OUTCOME][:, 0], error_products[TREATMENT][:, 0]

    def representer(self, units: Units, estimand: Estimand) -> Array:
        return units.unexplained(units.a - units.pi[0])

    def sensitivity_terms(self, estimand: Estimand, theta: Array, units: Units) -> Array:
        residual = self.representer(units, estimand)
        return np.array([(units.unexplained(units.y - units.mu[0]) - theta[0] * residual) ** 2, *[residual**2] * 3])
