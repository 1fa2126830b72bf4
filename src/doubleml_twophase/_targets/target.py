"""What a target must say, so that every design and every kind of model can serve it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from .._common import Array
from .._sample.groupings import WithinLevels
from .._sample.regression import Kind, Regression
from .._sample.sample import TwoPhaseSample
from .estimands import Estimand, resolve_many

# An imaginary step gives a derivative that is exact to rounding, however small the step.
_STEP = 1e-30


@dataclass(frozen=True)
class Units:
    """Some units' outcome and treatment, and the predictions of the target's two nuisances (rows x units).

    With ``within``, residuals are compared within the levels of some covariates.
    """

    y: Array
    a: Array
    pi: Array
    mu: Array
    within: WithinLevels | None = None

    @property
    def predictions(self) -> tuple[Array, Array]:
        return self.pi, self.mu

    @cached_property
    def in_arm(self) -> Array:
        return np.asarray(self.a == np.arange(len(self.pi))[:, None])

    @cached_property
    def surprise(self) -> Array:
        """1{A = k} - pi_k for each arm."""
        return np.asarray(self.in_arm - self.pi)

    @cached_property
    def inverse_propensity(self) -> Array:
        """1{A = k} / pi_k for each arm."""
        return np.asarray(self.in_arm / self.pi)

    @cached_property
    def weighted_residual(self) -> Array:
        """1{A = k} (Y - mu_k) / pi_k for each arm."""
        return np.asarray(self.inverse_propensity * (self.y - self.mu))

    @property
    def mu_observed(self) -> Array:
        return np.asarray(self.mu[0] if len(self.mu) == 1 else (self.in_arm * self.mu).sum(axis=0))

    def unexplained(self, residuals: Array) -> Array:
        """What the levels leave of them."""
        return residuals if self.within is None else self.within(residuals)

    def take(self, rows: Array | slice) -> "Units":
        return Units(self.y[rows], self.a[rows], self.pi[:, rows], self.mu[:, rows])

    def slopes(self, function: "TermFunction", nuisance: int, keeps_sum: bool = False) -> Array:
        """The derivatives of each unit's terms with respect to its predictions, as rows x terms x units.

        With ``keeps_sum`` they are for the rows after the first, which gives up what each of them gains.
        """
        predictions, slopes = list(self.predictions), []
        directions = np.eye(len(predictions[nuisance]))
        for step in 1j * _STEP * (directions[1:] - directions[0] if keeps_sum else directions)[:, :, None]:
            predictions[nuisance] = self.predictions[nuisance] + step
            slopes.append(function(Units(self.y, self.a, predictions[0], predictions[1])).imag / _STEP)
        return self.unexplained(np.array(slopes))


TermFunction = Callable[[Units], Array]


class Nuisance(NamedTuple):
    """The mean of the treatment ("a") or the outcome ("y") given the covariates and, with ``by_arm``, the arm.

    For a treatment with arms, that is each arm's chance.
    """

    name: str
    of: Literal["a", "y"]
    by_arm: bool = False

    def regression(self, sample: TwoPhaseSample) -> Regression:
        if self.of == "a" and sample.is_continuous:
            return Regression(self.name, sample.a, "binary" if np.isin(sample.a, (0, 1)).all() else "continuous")
        if self.of == "a":
            return Regression(self.name, sample.a, "arms", n_rows=sample.n_arms)
        # Hazards give the risk in each arm. Any other mean is regressed on the censored outcome's stand-in.
        kind: Kind = "binary" if sample.binary_outcome and (self.by_arm or not sample.is_censored) else "continuous"
        arm, n_rows = (sample.arm, sample.n_arms) if self.by_arm else (None, 1)
        exposure = sample.a if sample.is_continuous else None
        return Regression(self.name, sample.y, kind, arm, n_rows, is_outcome=True, exposure=exposure)


class Target(ABC):
    """Ratios E[N] / E[D], and the effects that are contrasts of them.

    ``nuisances`` are what ``pi`` and ``mu`` of the units predict. ``inverts_propensity`` makes estimated weights
    heed 1 / pi. Without ``is_orthogonal``, the errors of the models matter to first order. ``multiplied_errors``
    are the nuisances whose errors, times those of pi, bias the terms.
    """

    nuisances: tuple[Nuisance, Nuisance]
    inverts_propensity = False
    is_orthogonal = True
    multiplied_errors: tuple[int, ...] = (1,)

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
        has_company = np.all([one.distinct(None) > 1 for one in units.within.groupings], axis=0)
        return float(np.average(has_company, weights=units.within.weight))

    def contrasts(self, n_ratios: int) -> Array:
        """Effects x ratios."""
        return np.eye(n_ratios)

    def bias(self, units: Units, estimand: Estimand, error_product: Array) -> tuple[Any, Any]:
        """What products of the nuisances' errors add to E[N | X] and to E[D | X]. Zero if it is not known."""
        return np.zeros((1, len(units.y))), 0.0

    def representer(self, units: Units, estimand: Estimand) -> Array:
        """The effect's Riesz representer, before division by E[D]."""
        raise NotImplementedError(f"{type(self).__name__} has no sensitivity analysis.")

    def sensitivity_terms(self, estimand: Estimand, theta: Array, units: Units) -> Array:
        """The squared residual, an orthogonal and a plain term for the representer's square, and D."""
        raise NotImplementedError(f"{type(self).__name__} has no sensitivity analysis.")

    def stacked(self, estimands: Sequence[Estimand], units: Units) -> Array:
        """The numerators of every estimand, then the denominators in the same order."""
        terms = [self.terms(units, estimand) for estimand in estimands]
        return np.concatenate([own[part] for part in (0, 1) for own in terms])
