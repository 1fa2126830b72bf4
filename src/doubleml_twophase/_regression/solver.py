"""What a kind of regression must provide, and the solution of its estimating equation sum W U(coef) = 0.

U is a unit's score and W its weight. Throughout this package m is the number of sampled units, and the coefficients
are those of the orthonormal columns that `Terms` makes, unless they are called the formula's.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from .._common import Array
from .._models.newton import NewtonResult, newton
from .._sample.sample import TwoPhaseSample
from .runs import Runs

_MOST_STEPS = 25  # As in R's glm. A fit that is still moving then is separated.
_TOLERANCE = 1e-8  # The fit has converged once a step moves the linear predictor by a smaller share of its size.
_MOST_HALVINGS = 40  # Leaves a trillionth of the step.
_ROUNDING = 1e-10  # An objective that falls by a smaller share of itself has not fallen.


class History(NamedTuple):
    """The intervals into which some units' follow-up is split, with a run of ``rows`` for each unit."""

    runs: Runs
    rows: "Rows"

    def take(self, units: Array | slice) -> "History":
        runs, positions = self.runs.take(units)
        return History(runs, self.rows.take(positions))


@dataclass(frozen=True)
class Rows:
    """Some units' data, as a regression reads them. Units with a ``history`` are fitted by its rows."""

    x: Array  # (n_units, n_terms)
    y: Array  # (n_units,) the outcome. In a Cox model, 1 for an event and otherwise 0.
    time: Array | None  # (n_units,) the end of follow-up, in a Cox model
    extras: dict[str, Array]  # Any "offset", "entry", "baseline_strata", "instruments" and "levels", each by unit.
    history: History | None = None

    @property
    def intervals(self) -> "Rows":
        """The rows of the history or, without one, a row for each unit."""
        return self if self.history is None else self.history.rows

    def by_interval(self, values: Array) -> Array:
        """Each unit's value on each of its `intervals`."""
        return values if self.history is None else values[self.history.runs.unit]

    def by_unit(self, values: Array) -> Array:
        """The sums of the `intervals`' values over each unit."""
        return values if self.history is None else self.history.runs.totals(values)

    def with_outcome(self, y: Array) -> "Rows":
        """With another outcome (n_units,). In a history it ends each unit's last row, and the others have none."""
        if self.history is None:
            return replace(self, y=y)
        runs, intervals = self.history
        by_interval = np.zeros(len(intervals.y))
        by_interval[runs.last] = y
        return replace(self, y=y, history=History(runs, intervals.with_outcome(by_interval)))

    @property
    def offset(self) -> Array | float:
        return self.extras.get("offset", 0.0)

    @property
    def baseline_stratum(self) -> Array:
        """(n_units,) numbered from 0, or -1 for a stratum that phase 2 lacks. Without strata, all are 0."""
        if "baseline_strata" in self.extras:
            return self.extras["baseline_strata"]
        return np.zeros(len(self.x), dtype=np.intp)

    @property
    def instruments(self) -> Array | None:
        """(n_units, n_instruments) in two-stage least squares, with the terms that are their own instruments."""
        return self.extras.get("instruments")

    @property
    def levels(self) -> Array:
        """(n_units, n_groupings) in a model that absorbs fixed effects, as `Groupings` numbers them."""
        return self.extras["levels"]

    def with_extra(self, role: str, values: Array) -> "Rows":
        return replace(self, extras=self.extras | {role: values})

    def take(self, units: Array | slice) -> "Rows":
        time = None if self.time is None else self.time[units]
        extras = {role: values[units] for role, values in self.extras.items()}
        history = None if self.history is None else self.history.take(units)
        return Rows(self.x[units], self.y[units], time, extras, history)


class Predictions(NamedTuple):
    """Some units' predictions, and how their weighted mean depends on the fit."""

    values: Array  # (n_units,)
    gradient: Array  # (n_terms,) of the mean, in the coefficients
    direct_influence: Array | float  # (m,) each fitted unit's influence on the mean, other than through those


class State(ABC):
    """A regression at some coefficients, for the units and the weights that it is fitted to."""

    coef: Array  # (n_terms,)
    objective: float  # The weighted log likelihood, whose gradient is sum W U.
    information: Array  # (n_terms, n_terms) J, minus the objective's Hessian

    @abstractmethod
    def residuals(self, rows: Rows) -> Array:
        """The outcome less its fitted mean, or Cox's martingale residual, as (n_units,), for any units."""

    def scores(self, rows: Rows) -> Array:
        """U = x times the residual, as (n_units, n_terms)."""
        return np.asarray(rows.x * self.residuals(rows)[:, None])

    def raking_scores(self, rows: Rows, residuals: Array | None = None) -> Array:
        """What learned enrichment imputes and rakes on, as (n_units, n_scores): by default U.

        Any ``residuals`` (n_units,) stand for those of a costly outcome.
        """
        if residuals is None:
            return self.scores(rows)
        return np.asarray(rows.x * residuals[:, None])

    @abstractmethod
    def information_roots(self, rows: Rows) -> Array:
        """c, as (n_units, n_terms), such that c c' is about a unit's part of the information."""

    def among(self, is_kept: Array) -> "State":
        """At the same coefficients, as if only the fitted units marked in ``is_kept`` (m,) had been measured.

        That matters only where a unit's score depends on the other units, as it does through Cox's risk sets
        and through fixed effects.
        """
        return self

    def score_bias(self, sample: TwoPhaseSample) -> Array:
        """The mean error (n_terms,) of sum W U over draws of phase 2. It is 0 if each U depends on its unit alone."""
        return np.zeros(len(self.coef))

    def leverage_on_levels(self) -> Array | None:
        """How much each fitted unit (m,) weighs in its own absorbed fixed effects. None if there are none."""
        return None

    def factor_for_unequal_chances(self, q: Array) -> float:
        """What multiplies the coefficients' variance, since a unit with a small chance q (m,) leads its own levels."""
        return 1.0

    def mean_curvature(self, rows: Rows) -> Array | None:
        """The second derivative (n_units,) of each unit's mean in its linear predictor. None without such a mean."""
        return None

    def effective_number_at_risk(self) -> float:
        """How many sampled units an event is in effect compared with. Without risk sets there is no limit."""
        return np.inf

    def expected(self, rows: Rows) -> Array:
        """What the terms say of the outcome, as (n_units,): its mean if the model has one, and else x' coef."""
        return np.asarray(rows.x @ self.coef)

    def predictions(self, rows: Rows, share: Array) -> Predictions:
        """Each unit's mean, which a margin averages by ``share`` (n_units,). A Cox model has `Risks` instead."""
        raise NotImplementedError(
            "This model only compares the units within each set, so it predicts no means. Report its odds ratios."
        )


class Family(ABC):
    """A kind of regression."""

    link: str  # The scale on which the intervals of its margins are made. In a GLM it is the model's link.
    measure: str  # What a report calls its coefficients.
    absorbs_constant = False  # Whether something else, such as a baseline hazard, takes the intercept's place.

    @abstractmethod
    def check(self, sample: TwoPhaseSample, rows: Rows) -> tuple[int, str]:
        """Refuse what cannot be fitted. Return the count that limits the precision and its name, as (40, "events")."""

    def share_of_step(self, largest_change: float, largest_predictor: float) -> float:
        """How much to try of a Newton step, from the largest |x' step| and |x' coef| among the units."""
        return 1.0

    def variance_factor(self, sample: TwoPhaseSample, n_terms: int) -> float:
        """What multiplies the coefficients' variance, for the degrees of freedom that absorbed levels use up."""
        return 1.0

    def start(self, rows: Rows, weight: Array) -> Array:
        """The coefficients (n_terms,) from which Newton's method starts."""
        return np.zeros(rows.x.shape[1])

    @abstractmethod
    def at(self, rows: Rows, weight: Array, coef: Array) -> State:
        """The regression of these units, with the ``weight`` (n_units,), at ``coef`` (n_terms,)."""

    def for_units(self, rows: Rows) -> Callable[[Array, Array], State]:
        """`at` as a function of the weights and the coefficients. What depends on neither can be built once, here."""
        return partial(self.at, rows)


@dataclass(frozen=True)
class Solver:
    """Fits one regression to the sampled ``rows``, under any weights.

    ``separation`` makes the error for a fit that does not converge, from its last step (n_terms,).
    """

    family: Family
    rows: Rows
    separation: Callable[[Array], Exception]

    @cached_property
    def at(self) -> Callable[[Array, Array], State]:
        """The state for some weights (n_units,) and coefficients (n_terms,)."""
        return self.family.for_units(self.rows)

    def solve(self, weight: Array, start: Array) -> State:
        """The state at which sum weight U = 0, by Newton's method from the coefficients ``start``."""
        result = self.newton(weight, start)
        if not result.has_converged:
            raise self.separation(result.last_step)
        return result.solution.state

    def newton(self, weight: Array, start: Array) -> "NewtonResult[_Iterate]":
        first_iterate = _Iterate(self, weight, self.at(weight, start))
        return newton(first_iterate, _TOLERANCE, _MOST_STEPS)


def climb(family: Family, rows: Rows, weight: Array) -> tuple[State, bool]:
    """For a model that only predicts: the state that Newton's method ends at, and whether it has converged."""
    result = Solver(family, rows, ValueError).newton(weight, family.start(rows, weight))
    return result.solution.state, result.has_converged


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
        """max |x' step| / (1 + max |x' coef|). It is relative, since in a linear model x' coef has y's unit."""
        return self._largest(step) / (1 + self._largest(self.state.coef))

    def _largest(self, coef: Array) -> float:
        """max |x' coef| over the rows."""
        return float(np.abs(self.solver.rows.intervals.x @ coef).max())

    def moved(self, step: Array, size: float) -> Self:
        """Halve the step until the objective does not fall. A step below the tolerance is too short to tell."""
        step = step * self.solver.family.share_of_step(self._largest(step), self._largest(self.state.coef))
        lowest_accepted = self.state.objective - _ROUNDING * abs(self.state.objective)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            with np.errstate(all="ignore"):  # A step that is too long may overflow.
                trial = self.solver.at(self.weight, self.state.coef + length * step)
            if size < _TOLERANCE or trial.objective >= lowest_accepted:
                break
        return replace(self, state=trial)
