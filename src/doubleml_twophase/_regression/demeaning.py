"""Regressions on the indicators D of many levels, in time and memory that are linear in the rows."""

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import cg

from .._common import TINY, Array
from .groupings import UNKNOWN

_TOLERANCE = 1e-12  # Of the normal equations, as a share of the size of the values that are regressed.
_MOST_ITERATIONS = 20_000  # A few suffice for a panel. Workers in firms, with few movers, can take thousands.

_POISSON_TOLERANCE = 1e-10  # The weighted root mean square of a step in the log rates.
_MOST_POISSON_STEPS = 100  # A rate that tends to zero takes about fifty to stop mattering.
_LONGEST_EFFECT_STEP = 3.0  # In log rates. Newton's method overshoots where a rate is far too low.

_UNSETTLED = (
    "The fixed effects do not settle, as when very few units link the levels of two groupings. Absorb fewer "
    "groupings, or broader ones."
)


def indicators(levels: Array, n_levels: int) -> csr_array:
    """D (n_units, n_levels), from each unit's ``levels`` (n_units, n_groupings). An unknown level has no entry."""
    units, groupings = np.nonzero(levels != UNKNOWN)
    return csr_array((np.ones(len(units)), (units, levels[units, groupings])), shape=(len(levels), n_levels))


def level_effects(dummies: csr_array, weight: Array, values: Array) -> Array:
    """A solution a of D'WD a = D'W v for each column v of ``values`` (n_units, n_columns), as (n_levels, n_columns).

    It is found by conjugate gradients, with each level scaled by the root of its weight. With several groupings, only
    D a is unique. A level without weight gets 0.
    """
    level_weight = dummies.T @ weight
    scale = np.divide(1, np.sqrt(level_weight), out=np.zeros(len(level_weight)), where=level_weight > 0)
    root_weight = np.sqrt(weight)
    scaled = diags_array(root_weight) @ dummies @ diags_array(scale)
    gram = (scaled.T @ scaled).tocsr()

    effects = []
    for column in values.T:
        weighted = root_weight * column
        tolerance = _TOLERANCE * np.linalg.norm(weighted) + TINY
        solution, failed = cg(gram, scaled.T @ weighted, rtol=0, atol=tolerance, maxiter=_MOST_ITERATIONS)
        if failed:
            raise ValueError(_UNSETTLED)
        effects.append(scale * solution)
    return np.transpose(effects)


def poisson_effects(levels: Array, n_levels: int, weight: Array, y: Array, index: Array) -> Array:
    """The a (n_levels,) with D'W (y - exp(index + D a)) = 0. Each level with any ``weight`` must have an event.

    Each round matches the totals of one grouping after the other, which is exact if there is only one. It then takes
    a step of Newton's method.
    """
    dummies = indicators(levels, n_levels)
    effects = np.zeros(n_levels)
    for _ in range(_MOST_POISSON_STEPS):
        for codes in levels.T:
            observed = np.bincount(codes, weight * y, n_levels)
            expected = np.bincount(codes, weight * np.exp(index + dummies @ effects), n_levels)
            effects += np.log(np.divide(observed, expected, out=np.ones(n_levels), where=observed > 0))

        mean = np.maximum(np.exp(index + dummies @ effects), TINY)
        working_residual = np.where(weight > 0, y / mean - 1, 0.0)
        (step,) = level_effects(dummies, weight * mean, working_residual[:, None]).T
        change = dummies @ step
        if np.average(change**2, weights=weight * mean) < _POISSON_TOLERANCE**2:
            return np.asarray(effects + step)
        effects += step * _LONGEST_EFFECT_STEP / max(np.abs(change[weight > 0]).max(), _LONGEST_EFFECT_STEP)
    raise ValueError(_UNSETTLED)
