"""Generalised linear models with their canonical links.

With the linear predictor eta = x' coef + offset and the cumulant function b, a unit's log likelihood is y eta - b(eta).
Its mean is b'(eta), the inverse of the link, and its variance is proportional to b''(eta), the slope of that inverse.
"""

from dataclasses import dataclass

import numpy as np

from .._common import Array
from .._models.linear_algebra import information, solve
from .._models.links import LINKS, Function
from .._sample.sample import TwoPhaseSample
from .solver import Family, Predictions, Rows, State

# For each link, b as a function of eta.
_CUMULANTS: dict[str, Function] = {
    "identity": lambda eta: eta**2 / 2,
    "logit": lambda eta: np.logaddexp(0, eta),
    "log": np.exp,
}
# For each link, the mean's second derivative in eta, as a function of the mean.
_MEAN_CURVATURES: dict[str, Function] = {
    "identity": np.zeros_like,
    "logit": lambda mean: mean * (1 - mean) * (1 - 2 * mean),
    "log": lambda mean: mean,
}


@dataclass(frozen=True)
class GLMFamily(Family):
    """``limits`` are the lowest and the highest possible outcome, and ``advice`` is for an outcome beyond them."""

    link: str
    measure: str
    limits: tuple[float, float]
    advice: str = ""

    def check(self, sample: TwoPhaseSample, rows: Rows) -> tuple[int, str]:
        lowest, highest = self.limits
        y = rows.y
        if y.min() < lowest or y.max() > highest:
            raise ValueError(f"The outcome {sample.outcome_name!r} runs from {y.min():g} to {y.max():g}. {self.advice}")
        if self.link == "identity":
            return len(y), "units"
        n_events = int(np.sum(y > lowest))
        if self.link == "log":
            return n_events, "units with any event"
        n_non_events = int(np.sum(y < highest))
        if n_non_events < n_events:
            return n_non_events, "non-events"
        return n_events, "events"

    def start(self, rows: Rows, weight: Array) -> Array:
        """Least squares of link(y) - offset on x, with y drawn halfway to its mean so that its link is finite."""
        link, _, _ = LINKS[self.link]
        shrunk_outcome = (rows.y + np.average(rows.y, weights=weight)) / 2
        response = link(shrunk_outcome) - rows.offset
        return solve(information(rows.x, weight), (weight * response) @ rows.x)

    def at(self, rows: Rows, weight: Array, coef: Array) -> State:
        """l = sum w (y eta - b(eta)), and J = sum w b''(eta) x x'."""
        eta = _linear_predictor(rows, coef)
        log_likelihood = weight @ (rows.y * eta - _CUMULANTS[self.link](eta))
        variance = _variance(self.link, eta)
        return _GLMState(self.link, coef, float(log_likelihood), information(rows.x, weight * variance))


def _linear_predictor(rows: Rows, coef: Array) -> Array:
    """eta = x' coef + offset, as (n_units,)."""
    return np.asarray(rows.x @ coef + rows.offset)


def _variance(link: str, eta: Array) -> Array:
    """b''(eta), which is also the mean's slope in eta. Both are (n_units,)."""
    _, _, slope_of_mean = LINKS[link]
    return slope_of_mean(eta)


@dataclass(frozen=True)
class _GLMState(State):
    link: str
    coef: Array
    objective: float
    information: Array

    def expected(self, rows: Rows) -> Array:
        _, inverse_link, _ = LINKS[self.link]
        return inverse_link(_linear_predictor(rows, self.coef))

    def residuals(self, rows: Rows) -> Array:
        return np.asarray(rows.y - self.expected(rows))

    def information_roots(self, rows: Rows) -> Array:
        """c = x sqrt(b''(eta))."""
        variance = _variance(self.link, _linear_predictor(rows, self.coef))
        return np.asarray(rows.x * np.sqrt(variance)[:, None])

    def mean_curvature(self, rows: Rows) -> Array:
        return _MEAN_CURVATURES[self.link](self.expected(rows))

    def predictions(self, rows: Rows, share: Array) -> Predictions:
        """Each unit's mean b'(eta). Their average has the gradient sum share b''(eta) x."""
        slope_of_mean = _variance(self.link, _linear_predictor(rows, self.coef))
        gradient = (share * slope_of_mean) @ rows.x
        return Predictions(self.expected(rows), gradient, direct_influence=0.0)


FAMILIES = {
    "gaussian": GLMFamily("identity", "Coefficient", (-np.inf, np.inf)),
    "binomial": GLMFamily(
        "logit", "Odds ratio", (0, 1), "A binomial one is 0 or 1. Recode it, or name the event with event_level."
    ),
    "poisson": GLMFamily(
        "log", "Rate ratio", (0, np.inf), "A count is never negative. Correct it, or use family='gaussian'."
    ),
}
