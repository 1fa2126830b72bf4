"""Estimands: each is a weight h on the propensity score."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._columns.labels import place_of
from .._common import Array, listing

Weight = Callable[[Array], Any]
_STEP = 1e-6
_ONE_ARM = re.compile(r"ATT\[(.*)\]", re.IGNORECASE | re.DOTALL)


@dataclass(frozen=True)
class Estimand:
    """The weighted average treatment effect E[h(pi) tau(X)] / E[h(pi)], for a weight h of your own.

    Parameters
    ----------
    name : str
        Its label in tables.
    h : callable
        Maps an array of propensity scores to non-negative weights.
    h_prime : callable
        The derivative of ``h``. It is checked against ``h``, since a wrong one gives wrong standard errors.
    """

    name: str
    h: Weight
    h_prime: Weight

    @classmethod
    def entropy(cls) -> "Estimand":
        """Entropy weights, h = -pi log(pi) - (1 - pi) log(1 - pi)."""
        return cls("ATEN", _entropy, _entropy_prime)

    @classmethod
    def beta(cls, a: float, b: float | None = None) -> "Estimand":
        """Beta weights, h = pi^(a-1) (1 - pi)^(b-1). ``b`` defaults to ``a``; a = b = 2 is the ATO."""
        b = a if b is None else b
        if not (a >= 1 and b >= 1):
            raise ValueError(f"Beta weights need a >= 1 and b >= 1 to stay bounded, not a={a} and b={b}.")
        return cls(f"beta({a:g}, {b:g})", partial(_beta, a, b), partial(_beta_prime, a, b))

    def _tilt(self, pi: Array) -> tuple[Any, dict[int, Any]]:
        """From each arm's propensity: h and, by arm, its derivative. Each is an array or a constant."""
        if len(pi) > 2 and self == ATO:
            # Li and Li's generalised overlap weight.
            overlap = 1 / (1 / pi).sum(axis=0)
            return overlap, dict(enumerate((overlap / pi) ** 2))
        treated = pi[1].real
        h, h_prime = self.h(treated), self.h_prime(treated)
        if np.iscomplexobj(pi) and pi[1].imag.any():
            # A user's functions need not take complex numbers, so a step is carried through them by hand.
            step = 1j * pi[1].imag
            h, h_prime = h + step * h_prime, h_prime + step * self._curvature(treated)
        return h, {1: h_prime}

    def _curvature(self, pi: Array) -> Any:
        """h'', which only the sandwich variance needs."""
        if self in _CURVATURES:
            return _CURVATURES[self]
        return _central_difference(self.h_prime, pi)


def _central_difference(function: Weight, pi: Array) -> Array:
    step = _STEP * np.maximum(np.minimum(pi, 1 - pi), _STEP)
    low, high = np.maximum(pi - step, pi / 2), np.minimum(pi + step, (1 + pi) / 2)
    return np.asarray((np.asarray(function(high)) - np.asarray(function(low))) / (high - low))


def _entropy(pi: Array) -> Any:
    return -pi * np.log(pi) - (1 - pi) * np.log1p(-pi)


def _entropy_prime(pi: Array) -> Any:
    return np.log1p(-pi) - np.log(pi)


def _beta(a: float, b: float, pi: Array) -> Any:
    return pi ** (a - 1) * (1 - pi) ** (b - 1)


def _beta_prime(a: float, b: float, pi: Array) -> Any:
    return _beta(a, b, pi) * ((a - 1) / pi - (b - 1) / (1 - pi))


@dataclass(frozen=True)
class _Quadratic:
    constant: float
    linear: float = 0.0
    square: float = 0.0

    def __call__(self, pi: Array) -> Any:
        return self.constant + pi * (self.linear + self.square * pi) if self.linear else self.constant


ATE = Estimand("ATE", _Quadratic(1), _Quadratic(0))
ATT = Estimand("ATT", _Quadratic(0, 1), _Quadratic(1))
ATU = Estimand("ATU", _Quadratic(1, -1), _Quadratic(-1))
ATO = Estimand("ATO", _Quadratic(0, 1, -1), _Quadratic(1, -2))
STANDARD = (ATE, ATT, ATU, ATO)
_CURVATURES = {ATE: 0.0, ATT: 0.0, ATU: 0.0, ATO: -2.0}
_BY_NAME = {e.name: e for e in STANDARD} | {"ATTE": ATT, "ATC": ATU}
_BY_NAME |= dict.fromkeys(("ATEN", "ENTROPY"), Estimand.entropy())


@dataclass(frozen=True)
class OneArm(Estimand):
    """The population of one of several arms."""

    arm: int = 0

    def _tilt(self, pi: Array) -> tuple[Any, dict[int, Any]]:
        return pi[self.arm], {self.arm: 1}


def among_arms(estimands: Any, arms: Mapping[int, Any]) -> list[Estimand]:
    """For ``arms`` whose labels are given by number and as listed. Beyond two, "ATT" stands for each arm's."""
    labels = list(arms.values())
    several = [OneArm(f"ATT[{label}]", ATT.h, ATT.h_prime, arm) for arm, label in arms.items()]
    own: Sequence[Estimand] = several if len(arms) > 2 else (ATU, ATT)
    if estimands is None:
        return [ATE, *own, ATO] if len(arms) > 2 else list(STANDARD)
    meanings: dict[Any, Sequence[Estimand]] = {ATE: [ATE], ATO: [ATO], ATT: own, ATU: own[:1]}
    meanings |= {one: [one] for one in several}
    found: list[Estimand] = []
    for given in as_list(estimands):
        named = _ONE_ARM.fullmatch(given) if isinstance(given, str) else None
        if named and (place := place_of(named[1], labels)) is not None:
            found.append(own[place])
        elif len(arms) == 2 and not named:
            found.append(resolve(given))
        elif (key := given if isinstance(given, Estimand) else _BY_NAME.get(str(given).upper())) in meanings:
            found += meanings[key]
        else:
            raise ValueError(
                f"{getattr(given, 'name', given)!r} is no estimand for {len(arms)} arms. Use 'ATE', 'ATO', or the "
                f"population of one arm: {listing([one.name for one in several], 10)}."
            )
    return found


def as_list(estimands: Any) -> list[Any]:
    given = list(estimands) if isinstance(estimands, Iterable) and not isinstance(estimands, str) else [estimands]
    if not given:
        raise ValueError("The list of estimands is empty. Name at least one, such as 'ATE'.")
    return given


def resolve(estimand: Any) -> Estimand:
    if isinstance(estimand, str) and estimand.upper() in _BY_NAME:
        return _BY_NAME[estimand.upper()]
    if not (callable(getattr(estimand, "h", None)) and callable(getattr(estimand, "h_prime", None))):
        raise ValueError(
            f"Unknown estimand {estimand!r}. Use 'ATE', 'ATT', 'ATU', 'ATO', 'entropy', Estimand.beta(a, b) "
            "or Estimand(name, h, h_prime)."
        )
    resolved = Estimand(str(getattr(estimand, "name", "WATE")), estimand.h, estimand.h_prime)
    if resolved not in _CURVATURES:
        _check_weight(resolved)
    return resolved


def resolve_many(estimands: Any) -> list[Estimand]:
    return list(STANDARD) if estimands is None else [resolve(estimand) for estimand in as_list(estimands)]


def _check_weight(estimand: Estimand) -> None:
    # Irregular points, so that none sits on a kink at a round number.
    grid = np.linspace(0.0137, 0.9871, 97)
    h, h_prime = (values + np.zeros_like(grid) for values in (estimand.h(grid), estimand.h_prime(grid)))
    if not (np.isfinite(h).all() and h.min() >= 0 and h.max() > 0):
        raise ValueError(f"h of {estimand.name!r} must be finite, non-negative and not all zero on (0, 1).")
    slope = _central_difference(estimand.h, grid)
    if not np.allclose(h_prime, slope, rtol=1e-3, atol=1e-5 * h.max()):
        worst = np.argmax(np.abs(h_prime - slope))
        raise ValueError(
            f"h_prime of {estimand.name!r} is not the derivative of h: at {grid[worst]:.3f} it gives "
            f"{h_prime[worst]:.4g} where h has slope {slope[worst]:.4g}. Correct it."
        )
