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
QuadratureRule = tuple[Array, Array]  # The nodes of one variable, and weights that are proportional to their chances.

V_NAMES = [f"v{j}" for j in range(1, 9)]
Z_NAMES = [f"z{j}" for j in range(1, 11)]

_NODES = 40  # Gauss-Hermite quadrature with so many nodes is exact for polynomials up to degree 79.
_NORMAL_RANGE = 10  # A standard normal variable exceeds this in size with a chance below 1e-22.
_NORMAL_RULE = roots_hermitenorm(_NODES)
_COIN_RULE = (np.array([0, 1]), np.ones(2))
_SIGN_RULE = (np.array([-1.0, 1.0]), np.ones(2))


@dataclass(frozen=True)
class Process:
    """A population with a binary treatment A and a binary outcome Y.

    ``draw(n, rng)`` gives the covariates X of n units. ``support()`` gives a grid of covariate values and their
    probabilities, over which a weighted sum is an expectation over X. ``nuisances(x)`` gives the propensity score
    pi = P(A = 1 | X) and the risks mu0 and mu1, where mu_a = P(Y = 1 | A = a, X). Every array has an entry for each
    unit or point of the grid.
    """

    draw: Callable[[int, np.random.Generator], Covariates]
    support: Callable[[], tuple[Covariates, Array]]
    nuisances: Callable[[Covariates], tuple[Array, Array, Array]]


@cache
def true_effects(process: Process) -> dict[str, float]:
    """E[h(pi) (mu1 - mu0)] / E[h(pi)], for the weight function h of each standard estimand."""
    covariates, mass = process.support()
    pi, mu0, mu1 = process.nuisances(covariates)
    return {estimand.name: float(np.average(mu1 - mu0, weights=mass * estimand.h(pi))) for estimand in STANDARD}


@cache
def stratum_shares(process: Process, column: str, with_outcome: bool) -> Array:
    """Population shares of the strata, P(Y = y, A = a, V = v) = E[P(a | X) P(y | a, X) 1(V = v)].

    V is the binary covariate ``column``. The 8 strata are numbered 4 Y + 2 A + V. Without the outcome there are 4,
    numbered 2 A + V.
    """
    covariates, mass = process.support()
    pi, mu0, mu1 = process.nuisances(covariates)
    shares = np.zeros((2, 2, 2))
    for y, a, v in product((0, 1), repeat=3):
        treatment_chance = pi if a == 1 else 1 - pi
        risk = mu1 if a == 1 else mu0
        outcome_chance = risk if y == 1 else 1 - risk
        joint_mass = mass * (treatment_chance * outcome_chance)
        shares[y, a, v] = joint_mass[covariates[column] == v].sum()
    if not with_outcome:
        return np.ravel(shares.sum(axis=0))
    return shares.ravel()


def _product_grid(rules: dict[str, QuadratureRule]) -> tuple[Covariates, Array]:
    """Every combination of the nodes of independent variables, and its probability. Each array is (n_points,)."""
    node_grids = np.meshgrid(*[nodes for nodes, _ in rules.values()], indexing="ij")
    weight_grids = np.meshgrid(*[weights for _, weights in rules.values()], indexing="ij")
    points = {name: grid.ravel() for name, grid in zip(rules, node_grids, strict=True)}
    mass = np.prod(weight_grids, axis=0).ravel()
    return points, mass / mass.sum()


def _coins(names: list[str], n: int, rng: np.random.Generator) -> Covariates:
    """Independent Bernoulli(1/2) covariates of n units."""
    tosses = rng.integers(2, size=(len(names), n), dtype=np.int8)
    return dict(zip(names, tosses, strict=True))


def _dgp1_w(x: Covariates, noise: Array) -> Array:
    """The continuous covariate W of DGP 1, from the binary ones and standard normal noise."""
    return np.asarray(-1 + 0.5 * (x["v1"] + x["v3"] + x["v4"] + x["v7"]) + 0.25 * noise)


def _dgp1_draw(n: int, rng: np.random.Generator) -> Covariates:
    x = _coins(V_NAMES, n, rng)
    x["w"] = _dgp1_w(x, rng.standard_normal(n))
    return x


def _dgp1_support() -> tuple[Covariates, Array]:
    rules = dict.fromkeys(V_NAMES, _COIN_RULE)
    rules["noise"] = _NORMAL_RULE
    x, mass = _product_grid(rules)
    x["w"] = _dgp1_w(x, x["noise"])
    return x, mass


def _dgp1_nuisances(x: Covariates) -> tuple[Array, Array, Array]:
    """The three logistic models of the paper's DGP 1."""
    pi = expit(-2.10 + 0.5 * (x["v1"] + x["v2"] + x["v4"] + x["v6"]) + x["w"])
    mu0 = expit(-1.41 + x["w"])
    mu1 = expit(-0.59 + 0.5 * (x["v1"] + x["v2"] + x["v3"] + x["v5"]) + 1.5 * x["w"])
    return pi, mu0, mu1


def _dgp2_draw(n: int, rng: np.random.Generator) -> Covariates:
    return _coins(["v", *Z_NAMES], n, rng)


def _dgp2_support() -> tuple[Covariates, Array]:
    return _product_grid(dict.fromkeys(["v", *Z_NAMES], _COIN_RULE))


def _dgp2_propensity(x: Covariates) -> Array:
    """pi = expit(sum_j b_j (Z_j - 1/2) + V - 1/2), in which only the first six Z have a slope b_j."""
    slopes = {"z1": 1, "z2": -1, "z3": 0.5, "z4": -0.5, "z5": 0.25, "z6": -0.25}
    return np.asarray(expit(sum(slope * (x[name] - 0.5) for name, slope in slopes.items()) + x["v"] - 0.5))


def _dgp2_risk(x: Covariates) -> Array:
    """mu = E[expit((K - 5.5) / sqrt(11 / 12) + e)], where K counts the ones among the 11 covariates.

    The standard normal noise e is integrated out once for each possible count.
    """
    nodes, weights = _NORMAL_RULE
    possible_counts = np.arange(12)
    latent_mean = (possible_counts - 5.5) / np.sqrt(11 / 12)
    risk_by_count = expit(latent_mean[:, None] + nodes) @ (weights / weights.sum())
    count = sum(x[name] for name in [*Z_NAMES, "v"])
    return np.asarray(risk_by_count[count])


def _dgp2_nuisances(x: Covariates) -> tuple[Array, Array, Array]:
    """The treatment has no effect, so both arms have the same risk."""
    pi = _dgp2_propensity(x)
    mu = _dgp2_risk(x)
    return pi, mu, mu


def _rough_draw(n: int, rng: np.random.Generator) -> Covariates:
    x = _coins(["v"], n, rng)
    for j in range(1, 6):
        x[f"w{j}"] = rng.standard_normal(n)
    return x


def _half_normal_rule() -> QuadratureRule:
    """The rule for |W| with a standard normal W: Gauss-Legendre on (0, _NORMAL_RANGE), weighted by exp(-w^2 / 2)."""
    nodes, weights = roots_legendre(2 * _NODES)
    size = _NORMAL_RANGE / 2 * (nodes + 1)
    return size, weights * np.exp(-(size**2) / 2)


def _rough_support() -> tuple[Covariates, Array]:
    # Only |W1| and the signs of W2 and W3 matter, and Gauss-Hermite would miss the kink at zero.
    rules = {"v": _COIN_RULE, "w1": _half_normal_rule(), "w2": _SIGN_RULE, "w3": _SIGN_RULE, "w4": _NORMAL_RULE}
    return _product_grid(rules)


def _rough_nuisances(x: Covariates) -> tuple[Array, Array, Array]:
    """Logistic models in V and in one confounder that is far from linear in the W. W5 has no part in them."""
    confounder = 1.3 * (np.abs(x["w1"]) - 0.8) + 0.4 * np.sign(x["w2"]) * np.sign(x["w3"]) + 0.4 * x["w4"]
    shift = 0.4 * x["v"]
    pi = expit(-0.8 + confounder + shift)
    mu0 = expit(-1.6 + confounder + shift)
    mu1 = expit(-1 + 1.2 * confounder + shift)
    return pi, mu0, mu1


DGP1 = Process(_dgp1_draw, _dgp1_support, _dgp1_nuisances)
DGP2 = Process(_dgp2_draw, _dgp2_support, _dgp2_nuisances)
ROUGH = Process(_rough_draw, _rough_support, _rough_nuisances)
