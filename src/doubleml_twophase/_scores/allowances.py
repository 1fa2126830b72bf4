"""What errors in the predictions would do to the effects, and the variance that shared levels add."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._common import Array, group_sums
from .._sample.design import Design
from .._targets.estimands import Estimand
from .._targets.target import Target, TermFunction, Units


def implied_bias(target: Target, estimand: Estimand, units: Units, errors: Sequence[Array], weight: Array) -> Array:
    """Each effect's bias, if the treatment's and the outcome's predictions had these errors."""
    product = errors[0][:, None] * np.concatenate([errors[j] for j in target.multiplied_errors])
    numerator, denominator = (terms @ weight for terms in target.terms(units, estimand))
    of_numerator, of_denominator = target.bias(units, estimand, product)
    by_ratio = (of_numerator - (numerator / denominator)[:, None] * of_denominator) @ weight / denominator
    return np.asarray(target.contrasts(len(by_ratio)) @ by_ratio)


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
