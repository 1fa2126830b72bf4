"""The data-generating processes, each as covariates and the three nuisance functions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy.special import expit, roots_hermitenorm, roots_legendre

from .._common import Array
from .._targets.estimands import STANDARD

Covariates = dict[str, Array]
_NODES = 40


@dataclass(frozen=True)
class Process:
    """``support`` gives covariate values with probabilities that integrate like the draws."""

    draw: Callable[[int, np.random.Generator], Covariates]
    support: Callable[[], tuple[Covariates, Array]]
    nuisances: Callable[[Covariates], tuple[Array, Array, Array]]


@cache
def true_effects(process: Process) -> dict[str, float]:
    covariates, mass = process.support()
    pi, mu0, mu1 = process.nuisances(covariates)
    return {e.name: float(np.average(mu1 - mu0, weights=mass * e.h(pi))) for e in STANDARD}


@cache
def stratum_shares(process: Process, column: str, with_outcome: bool) -> Array:
    """Population shares of the strata, numbered 4 Y + 2 A + V, or 2 A + V without the outcome."""
    covariates, mass = process.support()
    pi, *mu = process.nuisances(covariates)
    shares = np.zeros((2, 2, 2))
    for y, a, v in product((0, 1), repeat=3):
        chance = (pi if a else 1 - pi) * (mu[a] if y else 1 - mu[a])
        shares[y, a, v] = (mass * chance)[covariates[column] == v].sum()
    return (shares if with_outcome else shares.sum(axis=0)).ravel()


def _grid(**rules: tuple[Array, Array]) -> tuple[Covariates, Array]:
    points = np.meshgrid(*(nodes for nodes, _ in rules.values()), indexing="ij")
    mass = np.prod(np.meshgrid(*(weights for _, weights in rules.values()), indexing="ij"), axis=0).ravel()
    return {name: values.ravel() for name, values in zip(rules, points, strict=True)}, mass / mass.sum()


def _coins(names: list[str], n: int, rng: np.random.Generator) -> Covariates:
    return dict(zip(names, rng.integers(2, size=(len(names), n), dtype=np.int8), strict=True))


_COIN = (np.array([0, 1]), np.ones(2))
_NORMAL = roots_hermitenorm(_NODES)
V_NAMES = [f"v{j}" for j in range(1, 9)]
Z_NAMES = [f"z{j}" for j in range(1, 11)]


def _with_w(x: Covariates, noise: Array) -> Covariates:
    return x | {"w": -1 + 0.5 * (x["v1"] + x["v3"] + x["v4"] + x["v7"]) + 0.25 * noise}


def _support_1() -> tuple[Covariates, Array]:
    x, mass = _grid(**dict.fromkeys(V_NAMES, _COIN), noise=_NORMAL)
    return _with_w(x, x["noise"]), mass


def _nuisances_1(x: Covariates) -> tuple[Array, Array, Array]:
    return (
        expit(-2.10 + 0.5 * (x["v1"] + x["v2"] + x["v4"] + x["v6"]) + x["w"]),
        expit(-1.41 + x["w"]),
        expit(-0.59 + 0.5 * (x["v1"] + x["v2"] + x["v3"] + x["v5"]) + 1.5 * x["w"]),
    )


def _nuisances_2(x: Covariates) -> tuple[Array, Array, Array]:
    slopes = (1, -1, 0.5, -0.5, 0.25, -0.25)
    pi = expit(sum(slope * (x[name] - 0.5) for slope, name in zip(slopes, Z_NAMES, strict=False)) + x["v"] - 0.5)
    # The latent normal outcome is integrated out, for each possible count of ones.
    nodes, weights = _NORMAL
    risk = expit((np.arange(12)[:, None] - 5.5) / np.sqrt(11 / 12) + nodes) @ (weights / weights.sum())
    mu = risk[sum(x[name] for name in [*Z_NAMES, "v"])]
    return pi, mu, mu


def _support_rough() -> tuple[Covariates, Array]:
    # Only |W1| and the signs of W2 and W3 matter, and Gauss-Hermite would miss the kink at zero.
    nodes, weights = roots_legendre(2 * _NODES)
    size = 5 * (nodes + 1)
    sign = (np.array([-1.0, 1.0]), np.ones(2))
    return _grid(v=_COIN, w1=(size, weights * np.exp(-(size**2) / 2)), w2=sign, w3=sign, w4=_NORMAL)


def _nuisances_rough(x: Covariates) -> tuple[Array, Array, Array]:
    u = 1.3 * (np.abs(x["w1"]) - 0.8) + 0.4 * np.sign(x["w2"]) * np.sign(x["w3"]) + 0.4 * x["w4"]
    shift = 0.4 * x["v"]
    return expit(-0.8 + u + shift), expit(-1.6 + u + shift), expit(-1 + 1.2 * u + shift)


DGP1 = Process(lambda n, rng: _with_w(_coins(V_NAMES, n, rng), rng.standard_normal(n)), _support_1, _nuisances_1)
DGP2 = Process(
    lambda n, rng: _coins(["v", *Z_NAMES], n, rng), lambda: _grid(**dict.fromkeys(["v", *Z_NAMES], _COIN)), _nuisances_2
)
ROUGH = Process(
    lambda n, rng: _coins(["v"], n, rng) | {f"w{j}": rng.standard_normal(n) for j in range(1, 6)},
    _support_rough,
    _nuisances_rough,
)
