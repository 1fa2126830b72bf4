"""What a kind of regression must say, and the solution of sum (w / q) U = 0."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._common import Array
from .._models.newton import newton
from .._sample.sample import TwoPhaseSample

_MOST_STEPS = 25  # As in R's glm. A fit that is still moving then is separated.
_TOLERANCE = 1e-8
_MOST_HALVINGS = 40  # Leaves a trillionth of the step.
_ROUNDING = 1e-10  # An objective that falls by a smaller share of itself has not fallen.


@dataclass(frozen=True)
class Rows:
    """Some units' terms (units x terms) and outcome. ``extras`` are columns by role, such as an offset."""

    x: Array
    y: Array
    time: Array | None
    extras: dict[str, Array]

    def take(self, units: Array | slice) -> "Rows":
        extras = {role: values[units] for role, values in self.extras.items()}
        return Rows(self.x[units], self.y[units], None if self.time is None else self.time[units], extras)


class State(ABC):
    """An estimating function at some coefficients. ``objective`` has its weighted sum as the gradient."""

    coef: Array
    objective: float
    information: Array

    @abstractmethod
    def residuals(self, rows: Rows) -> Array:
        """Observed less expected, for any units."""

    def scores(self, rows: Rows) -> Array:
        """U, as units x terms."""
        return np.asarray(rows.x * self.residuals(rows)[:, None])

    @abstractmethod
    def information_roots(self, rows: Rows) -> Array:
        """c, as (n_units, n_terms), such that c c' is about a unit's part of the information."""

    def among(self, is_kept: Array) -> "State":
        """At the same coefficients, with whatever else it takes from the fitted units taken from these alone."""
        return self

    def score_bias(self, sample: TwoPhaseSample) -> Array:
        """The mean error (n_terms,) of the weighted score, over draws of phase 2. A sum over units has none."""
        return np.zeros(len(self.coef))

    def bends(self, rows: Rows) -> Array | None:
        """The second derivative of each unit's mean in its linear predictor. None for a model without such a mean."""
        return None

    def usual_number_at_risk(self) -> float:
        """The median number of sampled units that an event is compared with. Without risk sets there is no limit."""
        return np.inf

    def expected(self, rows: Rows) -> Array:
        """What the terms say of the outcome, on a scale that a proxy of it might have."""
        return np.asarray(rows.x @ self.coef)

    @abstractmethod
    def predictions(self, rows: Rows, share: Array, horizon: Any) -> tuple[Array, Array, Array | float]:
        """Each unit's; their mean's gradient in the coefficients; and the fitted units' other say in that mean."""


class Family(ABC):
    """``link`` is the scale of its means' intervals, and ``measure`` what a report calls its coefficients.

    With ``absorbs_constant``, the model has no intercept.
    """

    link: str
    measure: str
    absorbs_constant = False

    @abstractmethod
    def check(self, sample: TwoPhaseSample, rows: Rows) -> tuple[int, str]:
        """Refuse what cannot be fitted. Return how many of what carry the information."""

    def start(self, rows: Rows, weight: Array) -> Array:
        return np.zeros(rows.x.shape[1])

    @abstractmethod
    def at(self, rows: Rows, weight: Array, coef: Array) -> State: ...


@dataclass(frozen=True)
class Solver:
    """Of one regression's sampled ``rows``. ``separation`` makes the error for a step that leads on to infinity."""

    family: Family
    rows: Rows
    separation: Callable[[Array], Exception]

    def at(self, weight: Array, coef: Array) -> State:
        return self.family.at(self.rows, weight, coef)

    def solve(self, weight: Array, start: Array) -> State:
        """The state at which the weighted score is zero."""
        result = newton(_Iterate(self, weight, self.at(weight, start)), _TOLERANCE, _MOST_STEPS)
        if not result.has_converged:
            raise self.separation(result.last_step)
        return result.solution.state


@dataclass(frozen=True)
class _Iterate:
    """A regression's state, as Newton's method sees it."""

    solver: Solver
    weight: Array
    state: State

    @property
    def gradient(self) -> Array:
        return np.asarray(self.weight @ self.state.scores(self.solver.rows))

    @property
    def information(self) -> Array:
        return self.state.information

    def size_of(self, step: Array) -> float:
        """Relative to the linear predictor, which in a linear model has the outcome's unit."""
        x = self.solver.rows.x
        return float(np.abs(x @ step).max() / (1 + np.abs(x @ self.state.coef).max()))

    def moved(self, step: Array, size: float) -> Self:
        """The step is halved until it raises the objective. The last one is too short for that to be told."""
        floor = self.state.objective - _ROUNDING * abs(self.state.objective)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            with np.errstate(all="ignore"):
                trial = self.solver.at(self.weight, self.state.coef + length * step)
            if size < _TOLERANCE or trial.objective >= floor:
                break
        return replace(self, state=trial)
