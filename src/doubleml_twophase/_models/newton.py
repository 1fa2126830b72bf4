"""Newton's method, for the working models, the regression tables and raking."""

from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

from .._common import Array
from .linear_algebra import solve


class Iterate(Protocol):
    """A concave objective at some coefficients."""

    @property
    def gradient(self) -> Array:
        """(n_coefficients,)"""

    @property
    def information(self) -> Array:
        """Minus the Hessian, as (n_coefficients, n_coefficients)."""

    def size_of(self, step: Array) -> float:
        """How far the step would move a unit's linear predictor, at most. That is free of the columns' units."""

    def moved(self, step: Array, size: float) -> Self:
        """The next iterate, as far along the step as is safe."""


Point = TypeVar("Point", bound=Iterate)


@dataclass(frozen=True)
class NewtonResult(Generic[Point]):
    """``last_step`` was taken from ``previous`` toward ``solution``. Under separation it points on to infinity."""

    solution: Point
    previous: Point
    last_step: Array
    has_converged: bool


def newton(start: Point, tolerance: float, most_steps: int) -> NewtonResult[Point]:
    """Take the steps information^-1 gradient until the size of one is below the tolerance."""
    point = start
    for _ in range(most_steps):
        previous = point
        step = solve(previous.information, previous.gradient)
        size = previous.size_of(step)
        point = previous.moved(step, size)
        if size < tolerance:
            return NewtonResult(point, previous, step, has_converged=True)
    return NewtonResult(point, previous, step, has_converged=False)


def share_within(size: float, longest: float) -> float:
    """The share of a step of this size that goes no farther than ``longest``."""
    return longest / max(size, longest)
