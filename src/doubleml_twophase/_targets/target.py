"""What a target must say, so that every design and every kind of model can serve it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from .._common import Array
from .._sample.regression import OUTCOME
from .._sample.sample import TwoPhaseSample
from .estimands import Estimand, resolve_many
from .nuisance import Nuisance
from .units import Units


class Target(ABC):
    """Ratios E[N] / E[D], and the effects that are contrasts of them.

    ``nuisances`` are what the units' ``predictions`` hold, by name: TREATMENT, then OUTCOME, then any others.
    ``inverts_propensity`` makes estimated weights heed 1 / pi. Without ``is_orthogonal``, the errors of the models
    matter to first order. ``multiplied_errors`` are the nuisances whose errors, times those of pi, bias the terms.
    """

    nuisances: ClassVar[Mapping[str, Nuisance]]
    inverts_propensity = False
    is_orthogonal = True
    multiplied_errors: tuple[str, ...] = (OUTCOME,)

    def of(self, sample: TwoPhaseSample) -> "Target":
        """The target as it applies to this sample."""
        return self

    def estimands(self, given: Any) -> list[Estimand]:
        """From what the user asked for; None is the usual ones."""
        return resolve_many(given)

    @abstractmethod
    def terms(self, units: Units, estimand: Estimand) -> tuple[Array, Array]:
        """A fully measured unit's N and D (ratios x units), by arithmetic that also works on complex predictions."""

    def n_ratios(self, units: Units) -> int:
        """Of each estimand."""
        numerators, _ = self.terms(units.take(slice(1)), self.estimands(None)[0])
        return len(numerators)

    def reach(self, units: Units, estimand: Estimand) -> float:
        """The share of an error in the predicted effect that residuals show, once they are centred within levels."""
        assert units.within is not None
        has_company = np.all([grouping.distinct(None) > 1 for grouping in units.within.groupings], axis=0)
        return float(np.average(has_company, weights=units.within.weight))

    def contrasts(self, n_ratios: int) -> Array:
        """Effects x ratios."""
        return np.eye(n_ratios)

    def bias(self, units: Units, estimand: Estimand, error_products: Mapping[str, Array]) -> tuple[Any, Any]:
        """What products of the nuisances' errors add to E[N | X] and to E[D | X]. Zero if it is not known.

        For each of `multiplied_errors`, the product with pi's error is (n_rows_of_pi, n_rows, n_units).
        """
        return np.zeros((1, len(units.y))), 0.0

    def representer(self, units: Units, estimand: Estimand) -> Array:
        """The effect's Riesz representer, before division by E[D]."""
        raise NotImplementedError(f"{type(self).__name__} has no sensitivity analysis.")

    def sensitivity_terms(self, estimand: Estimand, theta: Array, units: Units) -> Array:
        """The squared residual, an orthogonal and a plain term for the representer's square, and D."""
        raise NotImplementedError(f"{type(self).__name__} has no sensitivity analysis.")

    def stacked(self, estimands: Sequence[Estimand], units: Units) -> Array:
        """The numerators of every estimand, then the denominators in the same order."""
        numerators, denominators = zip(*(self.terms(units, estimand) for estimand in estimands), strict=True)
        return np.concatenate([*numerators, *denominators])
