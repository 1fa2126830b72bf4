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
    ``inverts_propensity`` says that the terms divide by pi, so the bound on estimated weights must allow for 1 / pi.
    ``is_orthogonal`` is False if the outcome model's errors matter to first order, as they do in standardisation.
    ``has_positive_denominator`` is False if E[D] may have either sign, as an instrument's first stage may.
    ``multiplied_errors`` are the nuisances whose errors, times those of pi, bias the terms.
    """

    nuisances: ClassVar[Mapping[str, Nuisance]]
    inverts_propensity = False
    is_orthogonal = True
    has_positive_denominator = True
    multiplied_errors: tuple[str, ...] = (OUTCOME,)

    def of(self, sample: TwoPhaseSample) -> "Target":
        """The target as it applies to this sample."""
        return self

    def estimands(self, given: Any) -> list[Estimand]:
        """From what the user asked for; None is the usual ones."""
        return resolve_many(given)

    @abstractmethod
    def terms(self, units: Units, estimand: Estimand) -> tuple[Array, Array]:
        """Fully measured units' N and D, each (n_ratios, n_units).

        The arithmetic must also work on complex predictions, by which `Units.slopes` differentiates it.
        """

    def n_ratios(self, units: Units) -> int:
        """How many ratios each estimand has, as the terms of a single unit show."""
        first_unit = units.take(slice(1))
        numerators, _ = self.terms(first_unit, self.estimands(None)[0])
        return len(numerators)

    def reach(self, units: Units, estimand: Estimand) -> float:
        """The share of an error in the predicted effect that residuals show, once they are centred within levels.

        By default that is the weighted share of the units that are not alone in any of their levels.
        """
        assert units.within is not None
        has_company = np.all([grouping.distinct(None) > 1 for grouping in units.within.groupings], axis=0)
        return float(np.average(has_company, weights=units.within.weight))

    def check_denominators(self, denominators: Array, names: Sequence[str], remedy: str) -> None:
        """Refuse a ratio whose total D is zero or, where it should be positive, below that. Each has a name."""
        sizes = denominators if self.has_positive_denominator else np.abs(denominators)
        if sizes.min() > 0:
            return
        name = names[int(np.argmin(sizes))]
        if self.has_positive_denominator:
            raise ValueError(
                f"The weights of {name} do not sum to a positive number, so it cannot be estimated. {remedy}"
            )
        raise ValueError(f"The instrument does not move the treatment at all, so {name} cannot be estimated.")

    def contrasts(self, n_ratios: int) -> Array:
        """The matrix (n_effects, n_ratios) that takes an estimand's ratios to its effects."""
        return np.eye(n_ratios)

    def bias(self, units: Units, estimand: Estimand, error_products: Mapping[str, Array]) -> tuple[Any, Any]:
        """What products of the nuisances' errors add to E[N | X] and to E[D | X]. Zero if it is not known.

        For each of `multiplied_errors`, the product with pi's error is (n_rows_of_pi, n_rows, n_units).
        Both results broadcast to (n_ratios, n_units).
        """
        return np.zeros((1, len(units.y))), 0.0

    def representer(self, units: Units, estimand: Estimand) -> Array:
        """The effect's Riesz representer (n_units,), before division by E[D]."""
        raise NotImplementedError(f"{type(self).__name__} has no sensitivity analysis.")

    def sensitivity_terms(self, estimand: Estimand, theta: Array, units: Units) -> Array:
        """(4, n_units): the squared residual, an orthogonal and a plain term for the representer's square, and D."""
        raise NotImplementedError(f"{type(self).__name__} has no sensitivity analysis.")

    def stacked(self, estimands: Sequence[Estimand], units: Units) -> Array:
        """The numerators of every estimand, then the denominators in the same order.

        The result is (2 * n_estimands * n_ratios, n_units).
        """
        terms = [self.terms(units, estimand) for estimand in estimands]
        numerators = [numerator for numerator, _ in terms]
        denominators = [denominator for _, denominator in terms]
        return np.concatenate(numerators + denominators)
