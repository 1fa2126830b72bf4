"""Columns that were made from one another, such as a square, a product or a set of dummies.

A margin sets one of them and leaves the others as they are, which describes units that cannot exist.
"""

import numpy as np
from scipy.stats import rankdata

from .._columns.covariates import Covariates
from .._common import Array, some_rows

_MOST_ROWS = 2_000  # Bounds the time, since every pair of columns is tried.
_MOST_LEVELS = 20  # A column with more values counts as a measurement.
_FEWEST_IN_BANDS = 20  # Outside the median's level. A handful of rows may be neighbours in x by chance.
_LEAST_CHANCE = 1e-9  # Tried for each level of each pair, so it must be far below a usual level.
_MOST_ROUGHNESS = 0.002  # Two measurements with a correlation of 0.99 have about ten times as much.
_LEFT_OVER = 1e-6  # Of a column's variance, for a product that was rounded.


def tied_to(covariates: Covariates, name: str) -> list[str]:
    """The other columns that this one determines, alone or in a product; or that determine it."""
    rows = some_rows(covariates.n_rows, _MOST_ROWS)
    varying = {}
    for column_name, column in covariates.columns.items():
        values = column.values[rows]
        if np.ptp(values) != 0:
            varying[column_name] = values
    if name not in varying or len(varying) == 1:
        return []
    x = varying.pop(name)
    are_products = _products_of(x, np.array(list(varying.values()), dtype=float))
    tied = []
    for (other_name, other), is_product in zip(varying.items(), are_products, strict=True):
        if is_product or _determines(x, other) or _determines(other, x):
            tied.append(other_name)
    return tied


def _determines(x: Array, other: Array) -> bool:
    if len(np.unique(x)) <= _MOST_LEVELS:
        return _determines_at_a_level(x, other)
    return _is_function_of(x, other)


def _determines_at_a_level(x: Array, other: Array) -> bool:
    """Whether at some level of x the other column is constant, which chance cannot explain."""
    for level in np.unique(x):
        at_level = other[x == level]
        if np.ptp(at_level) == 0:
            share_of_value = np.mean(other == at_level[0])
            chance_all_agree = share_of_value ** (len(at_level) - 1)
            if chance_all_agree < _LEAST_CHANCE:
                return True
    return False


def _is_function_of(x: Array, other: Array) -> bool:
    """Whether neighbours in x are neighbours in the other's ranks: mean squared step / (2 variance) is near 0."""
    ranks = rankdata(other)[np.argsort(x, kind="stable")]
    steps = np.diff(ranks)
    n_levels = len(np.unique(other))
    if n_levels <= _MOST_LEVELS:
        # Bands of x step once from each to the next. So may a rare level by chance, in a handful of rows.
        forms_bands = np.count_nonzero(steps) < n_levels
        return bool(forms_bands and np.sum(ranks != np.median(ranks)) >= _FEWEST_IN_BANDS)
    return bool(np.mean(steps**2) < _MOST_ROUGHNESS * 2 * ranks.var())


def _products_of(x: Array, others: Array) -> Array:
    """For each of the ``others`` (n_columns, n_rows), whether it is a + b x + c z + d x z, with z one of the rest.

    A column that is a + c z, without ``x`` (n_rows,), does not count.
    """
    x = (x - x.mean()) / x.std()
    others = (others - others.mean(axis=1, keepdims=True)) / others.std(axis=1, keepdims=True)
    is_product = np.zeros(len(others), dtype=bool)
    for z in others:
        left_with_x = _residual_variances(others, np.column_stack([np.ones(len(x)), x, z, x * z]))
        left_by_z_alone = _residual_variances(others, z[:, None])
        is_product |= (left_with_x < _LEFT_OVER) & (left_by_z_alone > _LEFT_OVER)
    return is_product


def _residual_variances(columns: Array, terms: Array) -> Array:
    """Of each of the ``columns`` (n_columns, n_rows), after least squares on ``terms`` (n_rows, n_terms)."""
    coefficients = np.linalg.lstsq(terms, columns.T)[0]
    residuals = columns.T - terms @ coefficients
    return np.asarray(residuals.var(axis=0))
