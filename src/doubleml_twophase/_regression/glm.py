"""Generalised linear models with their canonical links."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._common import Array
from .._models.linear_algebra import information, solve
from .._models.links import LINKS, Function
from .._sample.sample import TwoPhaseSample
from .solver import Family, Rows, State

_CUMULANTS: dict[str, Function] = {"identity": lambda t: t**2 / 2, "logit": lambda t: np.logaddexp(0, t), "log": np.exp}
# The mean's second derivative in the linear predictor, from the mean.
_BENDS: dict[str, Function] = {
    "identity": np.zeros_like,
    "logit": lambda mean: mean * (1 - mean) * (1 - 2 * mean),
    "log": lambda mean: mean,
}


@dataclass(frozen=True)
class GLMFamily(Family):
    link: str
    measure: str
    limits: tuple[float, float]
    advice: str = ""

    def check(self, sample: TwoPhaseSample, rows: Rows) -> tuple[int, str]:
        (low, high), y = self.limits, rows.y
        if y.min() < low or y.max() > high:
            raise ValueError(f"The outcome {sample.outcome_name!r} runs from {y.min():g} to {y.max():g}. {self.advice}")
        if self.link == "identity":
            return len(y), "units"
        if self.link == "log":
            return int(np.sum(y > low)), "units with any event"
        return min((int(np.sum(y > low)), "events"), (int(np.sum(y < high)), "non-events"))

    def start(self, rows: Rows, weight: Array) -> Array:
        """Least squares on the link's scale, for outcomes drawn halfway to their mean."""
        target = LINKS[self.link][0]((rows.y + np.average(rows.y, weights=weight)) / 2) - rows.extras.get("offset", 0)
        return solve(information(rows.x, weight), weight * target @ rows.x)

    def at(self, rows: Rows, weight: Array, coef: Array) -> State:
        return _GLMState(self.link, rows, weight, coef)


class _GLMState(State):
    def __init__(self, link: str, rows: Rows, weight: Array, coef: Array) -> None:
        self.link, self.coef = link, coef
        index = self._index(rows)
        self.objective = float(weight @ (rows.y * index - _CUMULANTS[link](index)))
        self.information = information(rows.x, weight * LINKS[link][2](index))

    def _index(self, rows: Rows) -> Array:
        return np.asarray(rows.x @ self.coef + rows.extras.get("offset", 0))

    def expected(self, rows: Rows) -> Array:
        return LINKS[self.link][1](self._index(rows))

    def residuals(self, rows: Rows) -> Array:
        return np.asarray(rows.y - self.expected(rows))

    def information_roots(self, rows: Rows) -> Array:
        return np.asarray(rows.x * np.sqrt(LINKS[self.link][2](self._index(rows)))[:, None])

    def bends(self, rows: Rows) -> Array:
        return _BENDS[self.link](self.expected(rows))

    def predictions(self, rows: Rows, share: Array, horizon: Any) -> tuple[Array, Array, float]:
        if horizon is not None:
            raise ValueError("horizon is for the risks of TwoPhaseCox. Leave it out.")
        return self.expected(rows), share * LINKS[self.link][2](self._index(rows)) @ rows.x, 0.0


FAMILIES = {
    "gaussian": GLMFamily("identity", "Coefficient", (-np.inf, np.inf)),
    "binomial": GLMFamily(
        "logit", "Odds ratio", (0, 1), "A binomial one is 0 or 1. Recode it, or name the event with event_level."
    ),
    "poisson": GLMFamily(
        "log", "Rate ratio", (0, np.inf), "A count is never negative. Correct it, or use family='gaussian'."
    ),
}
