"""The variance that fixed effects add, because the units of a level share its estimated mean."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._common import Array, group_sums
from .._sample.design import Design
from .._targets.units import TermFunction, Units


def shared_level_variance(function: TermFunction, units: Units, design: Design) -> float:
    """sum_c T_c^2 / ((k - 1) n^2), over the cells c of every grouping and the terms of ``function``.

    A cell is one of the k independent parts of a level: a unit, or its units of one cluster. T_c is the weighted sum
    of what the cell's mean residual adds to the terms. Only that mean counts, since the level's mean leaves the
    differences inside a cell as they are. A level of one cell adds nothing.
    """
    within = units.within
    if within is None:
        return 0.0
    clusters = None if design.clusters is None else design.clusters[design.rows]
    without_residuals = function(replace(units, within=replace(within, finish=np.zeros_like)))
    sum_of_squares = 0.0
    for grouping in within.groupings:
        cells = grouping.cells(clusters)
        to_cell_means = partial(_cell_means, cells=cells, weight=within.weight)
        with_mean_residuals = function(replace(units, within=replace(within, finish=to_cell_means)))
        weighted_terms = (with_mean_residuals - without_residuals) * within.weight
        n_other_cells = grouping.distinct(clusters) - 1
        scaled_terms = np.where(n_other_cells > 0, weighted_terms / np.sqrt(np.maximum(n_other_cells, 1)), 0.0)
        sum_of_squares += np.sum(group_sums(scaled_terms, cells, 0) ** 2)
    return float(sum_of_squares / design.n**2)


def _cell_means(values: Array, cells: Array, weight: Array) -> Array:
    """Each of ``values``, (m,) or (n_rows, m), replaced by the weighted mean of its cell. The others are (m,)."""
    sums = group_sums(np.atleast_2d(values * weight), cells, 0)
    means = sums / np.bincount(cells, weight)
    return np.asarray(means[:, cells]).reshape(values.shape)
