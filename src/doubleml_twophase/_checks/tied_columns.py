"""Columns that were made from one another, such as a square, a product or a set of dummies.

A margin sets one of them and leaves the others as they are, which describes units that cannot exist.
"""

import numpy as np
from scipy.stats import rankdata

from .._columns.covariates import Covariates
from .._common import Array, some_rows

_MOST_ROWS = 2_000
_MOST_LEVELS = 20  # A column with more values counts as a measurement.
_LEAST_CHANCE = 1e-9  # Tried for each level of each pair, so it must be far below a usual level.
_MOST_ROUGHNESS = 0.002  # Two measurements with a correlation of 0.99 have five times as much.
_LEFT_OVER = 1e-6  # Of a column's variance, for a product that was rounded.


def tied_to(covariates: Covariates, name: str) -> list[str]:
    """The other columns that this one determines, alone or in a product; or that determine it."""
    rows = some_rows(covariates.n_rows, _MOST_ROWS)
    columns = {own: column.values[rows] for own, column in covariates.columns.items() if np.ptp(column.values[rows])}
    if name not in columns or len(columns) == 1:
        return []
    x = columns.pop(name)
    products = _products_of(x, np.array(list(columns.values()), dtype=float))
    pairs = zip(columns.items(), products, strict=True)
    return [own for (own, other), is_product in pairs if is_product or _determines(x, other) or _determines(other, x)]


def _determines(x: Array, other: Array) -> bool:
    return _determines_at_a_level(x, other) if len(np.unique(x)) <= _MOST_LEVELS else _is_function_of(x, other)


def _determines_at_a_level(x: Array, other: Array) -> bool:
    """Whether at some level of x the other column is constant, which chance cannot explain."""
    for level in np.unique(x):
        inside = other[x == level]
        if np.ptp(inside) == 0 and np.mean(other == inside[0]) ** (len(inside) - 1) < _LEAST_CHANCE:
            return True
    return False


def _is_function_of(x: Array, other: Array) -> bool:
    """Whether neighbours in x are neighbours in the other's ranks: mean squared step / (2 variance) is near 0."""
    ranks = rankdata(other)[np.argsort(x, kind="stable")]
    if (n_levels := len(np.unique(other))) <= _MOST_LEVELS:
        # Bands of x step once from each to the next. So may a rare level by chance, in a handful of rows.
        return bool(np.count_nonzero(np.diff(ranks)) < n_levels and np.sum(ranks != np.median(ranks)) >= _MOST_LEVELS)
    return bool(np.mean(np.diff(ranks) ** 2) < _MOST_ROUGHNESS * 2 * ranks.var())


def _products_of(x: Array, others: Array) -> Array:
    """For each of the ``others`` (n_columns, n_rows), whether it is a + b x + c z + d x z, with z one of the rest.

    That must need x.
    """
    x, others = (x - x.mean()) / x.std(), (others - others.mean(axis=1)[:, None]) / others.std(axis=1)[:, None]
    is_product = np.zeros(len(others), dtype=bool)
    for z in others:
        with_x = _unexplained(others, np.column_stack([np.ones(len(x)), x, z, x * z]))
        by_z_alone = _unexplained(others, z[:, None])
        is_product |= (with_x < _LEFT_OVER) & (by_z_alone > _LEFT_OVER)
    return is_product


def _unexplained(columns: Array, design: Array) -> Array:
    """The variance of each column's least-squares residuals."""
    return np.asarray((columns.T - design @ np.linalg.lstsq(design, columns.T)[0]).var(axis=0))
