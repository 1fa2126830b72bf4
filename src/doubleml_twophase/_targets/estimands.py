"""Estimands: each is a weight h on the propensity score."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .._common import Array

Weight = Callable[[Array], Any]

# A central difference steps by this share of the distance from pi to the nearer of 0 and 1.
_RELATIVE_STEP = 1e-6
# A user's h is checked at these scores. They are irregular, so that none sits on a kink at a round number.
_CHECKED_SCORES = (0.0137, 0.9871, 97)  # The first, the last, and their number.
# A user's h' may differ from the central difference by the first share of that, plus the second of the largest h.
_RELATIVE_TOLERANCE = 1e-3
_ABSOLUTE_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Estimand:
    """A weighted average treatment effect (WATE) over a target population of your own.

    The effect is E[h(pi) tau(X)] / E[h(pi)]. Here tau(X) is the treatment effect at the covariates X, and pi is the
    propensity score. The tilting function h says how much each unit counts. It is 1 for the ATE, pi for the ATT, and pi
    (1 - pi) for the ATO, whose weights are the overlap weights. Pass an `Estimand` wherever a name such as "ATE" is
    taken.

    Parameters
    ----------
    name : str
        The label of the effect in tables and figures.
    h : callable
        The tilting function. It maps an array of propensity scores to finite, non-negative weights, which are not all
        zero.
    h_prime : callable
        The derivative of ``h``. It is checked against ``h`` when the estimand is used, since a wrong one gives wrong
        standard errors.

    Examples
    --------
    >>> from doubleml_twophase import Estimand, ParametricTwoPhaseWATE, datasets
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    >>> likely_treated = Estimand("likely treated", lambda pi: pi**2, lambda pi: 2 * pi)
    >>> print(model.summary([likely_treated, Estimand.entropy()])[["estimate", "std_error"]].round(3))
                    estimate  std_error
    likely treated     0.481      0.045
    ATEN               0.436      0.027
    """

    name: str
    # A user's callable, such as a numpy.poly1d, need not be hashable.
    h: Weight = field(hash=False)
    h_prime: Weight = field(hash=False)

    @classmethod
    def entropy(cls) -> "Estimand":
        """The effect under entropy weights, h = -pi log(pi) - (1 - pi) log(1 - pi).

        Like overlap weights, they give little weight to units whose propensity score is near 0 or 1.

        Returns
        -------
        Estimand
            The estimand, which tables label "ATEN". The name "entropy" stands for it too.
        """
        return cls("ATEN", _entropy, _entropy_prime)

    @classmethod
    def beta(cls, a: float, b: float | None = None) -> "Estimand":
        """The effect under beta weights, h = pi^(a-1) (1 - pi)^(b-1).

        a = b = 1 gives the ATE, and a = b = 2 the ATO. Larger values keep closer to the units that could have had
        either treatment.

        Parameters
        ----------
        a : float
            At least 1. The larger it is, the less weight goes to units with a propensity score near 0.
        b : float, optional
            At least 1. The larger it is, the less weight goes to units with a propensity score near 1. By default it
            equals ``a``.

        Returns
        -------
        Estimand
            The estimand, with a label such as "beta(3, 3)".
        """
        b = a if b is None else b
        if not (a >= 1 and b >= 1):
            raise ValueError(f"Beta weights need a >= 1 and b >= 1 to stay bounded, not a={a} and b={b}.")
        return cls(f"beta({a:g}, {b:g})", partial(_beta, a, b), partial(_beta_prime, a, b))

    def _tilt(self, pi: Array) -> tuple[Any, dict[int, Any]]:
        """The tilting function h and, by arm k, its derivative dh/dpi_k, at the propensities (n_arms, n_units).

        Each is (n_units,) or a constant. An arm on whose propensity h does not depend is left out.
        """
        if len(pi) > 2 and self == ATO:
            return _generalised_overlap(pi)
        treated = pi[1].real
        h = self.h(treated)
        h_prime = self.h_prime(treated)
        if np.iscomplexobj(pi) and pi[1].imag.any():
            # `Units.slopes` takes a complex step. A user's functions need not accept one, so it is carried through
            # them by hand: f(pi + i e) = f(pi) + i e f'(pi).
            step = 1j * pi[1].imag
            h = h + step * h_prime
            h_prime = h_prime + step * self._curvature(treated)
        return h, {1: h_prime}

    def _curvature(self, pi: Array) -> Any:
        """h'', which only the sandwich variance needs."""
        if self in STANDARD:
            return _CURVATURES[self]
        return _central_difference(self.h_prime, pi)


def _generalised_overlap(pi: Array) -> tuple[Array, dict[int, Array]]:
    """h = 1 / sum_k (1 / pi_k) (Li and Li, 2019), and by arm dh/dpi_k = (h / pi_k)^2. ``pi`` is (n_arms, n_units)."""
    h = 1 / (1 / pi).sum(axis=0)
    h_prime = (h / pi) ** 2
    return h, dict(enumerate(h_prime))


def _central_difference(function: Weight, pi: Array) -> Array:
    """f'(pi) as (f(high) - f(low)) / (high - low), from two points around each score that stay inside (0, 1)."""
    distance_to_edge = np.minimum(pi, 1 - pi)
    step = _RELATIVE_STEP * np.maximum(distance_to_edge, _RELATIVE_STEP)
    low = np.maximum(pi - step, pi / 2)
    high = np.minimum(pi + step, (1 + pi) / 2)
    rise = np.asarray(function(high)) - np.asarray(function(low))
    return np.asarray(rise / (high - low))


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
    """constant + linear pi + square pi^2. Unlike a lambda, it can be compared and pickled.

    Without a linear term it is the constant alone, as one number, which spares the ATE an array for each unit.
    """

    constant: float
    linear: float = 0.0
    square: float = 0.0

    def __call__(self, pi: Array) -> Any:
        if not self.linear:
            return self.constant
        return self.constant + pi * (self.linear + self.square * pi)


ATE = Estimand("ATE", _Quadratic(1), _Quadratic(0))  # h = 1
ATT = Estimand("ATT", _Quadratic(0, 1), _Quadratic(1))  # h = pi
ATU = Estimand("ATU", _Quadratic(1, -1), _Quadratic(-1))  # h = 1 - pi
ATO = Estimand("ATO", _Quadratic(0, 1, -1), _Quadratic(1, -2))  # h = pi (1 - pi)
STANDARD = (ATE, ATT, ATU, ATO)
_CURVATURES = {ATE: 0.0, ATT: 0.0, ATU: 0.0, ATO: -2.0}
_BY_NAME = {estimand.name: estimand for estimand in STANDARD} | {"ATTE": ATT, "ATC": ATU}
_BY_NAME |= dict.fromkeys(("ATEN", "ENTROPY"), Estimand.entropy())


@dataclass(frozen=True)
class OneArm(Estimand):
    """The population of one of several arms: h = pi_k for k = ``arm``."""

    arm: int = 0

    def _tilt(self, pi: Array) -> tuple[Any, dict[int, Any]]:
        return pi[self.arm], {self.arm: 1}


def by_name(name: str) -> Estimand | None:
    """The estimand of this name, in any letter case, if there is one."""
    return _BY_NAME.get(name.upper())


def as_list(estimands: Any) -> list[Any]:
    """From one estimand or several, as the user gave them."""
    if isinstance(estimands, str) or not isinstance(estimands, Iterable):
        return [estimands]
    listed = list(estimands)
    if not listed:
        raise ValueError("The list of estimands is empty. Name at least one, such as 'ATE'.")
    return listed


def resolve(estimand: Any) -> Estimand:
    """From a name, or from any object with the functions ``h`` and ``h_prime``, which are then checked."""
    named = by_name(estimand) if isinstance(estimand, str) else None
    if named is not None:
        return named
    has_functions = callable(getattr(estimand, "h", None)) and callable(getattr(estimand, "h_prime", None))
    if not has_functions:
        raise ValueError(
            f"Unknown estimand {estimand!r}. Use 'ATE', 'ATT', 'ATU', 'ATO', 'entropy', Estimand.beta(a, b) "
            "or Estimand(name, h, h_prime)."
        )
    resolved = Estimand(str(getattr(estimand, "name", "WATE")), estimand.h, estimand.h_prime)
    is_standard = resolved in STANDARD
    if not is_standard:
        _check_weight(resolved)
    return resolved


def resolve_many(estimands: Any) -> list[Estimand]:
    """`resolve` for one estimand or several. None stands for the standard ones."""
    if estimands is None:
        return list(STANDARD)
    return [resolve(estimand) for estimand in as_list(estimands)]


def _check_weight(estimand: Estimand) -> None:
    """Refuse an h that is no weight, or an h' that is not its derivative."""
    grid = np.linspace(*_CHECKED_SCORES)
    # Either function may return a constant.
    h = estimand.h(grid) + np.zeros_like(grid)
    h_prime = estimand.h_prime(grid) + np.zeros_like(grid)
    if not (np.isfinite(h).all() and h.min() >= 0 and h.max() > 0):
        raise ValueError(f"h of {estimand.name!r} must be finite, non-negative and not all zero on (0, 1).")
    slope = _central_difference(estimand.h, grid)
    if not np.allclose(h_prime, slope, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE * h.max()):
        worst = np.argmax(np.abs(h_prime - slope))
        raise ValueError(
            f"h_prime of {estimand.name!r} is not the derivative of h: at {grid[worst]:.3f} it gives "
            f"{h_prime[worst]:.4g} where h has slope {slope[worst]:.4g}. Correct it."
        )
