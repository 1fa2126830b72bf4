"""What other predictions of the outcome would do to the effects, and the variance allowed for what models miss."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._common import Array, effective_size, group_sums
from .._sample.design import Design
from .._targets.estimands import Estimand
from .._targets.target import Target, TermFunction, Units

# Over the effective size, this is the share of the confounding by curves and products that debiasing leaves. It was
# measured on random problems. Falling as 1 / m, it costs nothing in a large sample.
_UNITS_TO_LEARN_CURVES = 100.0
_LARGEST_SHARE_LEFT = 0.5


def shift(target: Target, estimand: Estimand, units: Units, mu: Array, weight: Array) -> Array:
    """Each unit's part in how far the effects move if ``mu`` replaces its predictions, as effects x units."""
    (before, denominator), (after, _) = (target.terms(own, estimand) for own in (units, replace(units, mu=mu)))
    scale = np.maximum(denominator @ weight, 1e-300)[:, None]
    return np.asarray(target.contrasts(len(before)) @ ((after - before) * weight / scale))


def leftover_variance(target: Target, estimand: Estimand, straight: Units, mu: Array, weight: Array) -> Array:
    """For each effect, the squared bias to expect of curves and products that were fitted only in part.

    The data cannot show that bias. They do show how much confounding the ``straight`` models without such terms
    would leave, and a share of that remains.
    """
    share = min(_UNITS_TO_LEARN_CURVES / effective_size(weight), _LARGEST_SHARE_LEFT)
    return np.asarray((share * shift(target, estimand, straight, mu, weight).sum(axis=1)) ** 2)


def shared_level_variance(function: TermFunction, units: Units, design: Design) -> float:
    """What the k independent parts of a level add to the variance by sharing its mean: 1 / (k - 1) of their own.

    Only a part's mean residual counts, since the level's mean leaves the differences inside a cluster as they are.
    """
    if (within := units.within) is None:
        return 0.0
    weight, clusters = within.weight, None if design.clusters is None else design.clusters[design.rows]

    def cell_means(cells: Array, values: Array) -> Array:
        sums = group_sums(np.atleast_2d(values * weight), cells, 0)
        return np.asarray(sums / np.bincount(cells, weight))[:, cells].reshape(values.shape)

    total, without = 0.0, function(replace(units, within=replace(within, finish=np.zeros_like)))
    for grouping in within.groupings:
        cells, others = grouping.cells(clusters), grouping.distinct(clusters) - 1
        terms = function(replace(units, within=replace(within, finish=partial(cell_means, cells)))) - without
        total += np.sum(group_sums(terms * weight * (others > 0) / np.sqrt(np.maximum(others, 1)), cells, 0) ** 2)
    return float(total / design.n**2)
