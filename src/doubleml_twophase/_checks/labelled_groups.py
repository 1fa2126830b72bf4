"""Columns whose values may label groups, such as sites: categories, text and whole numbers."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._columns import coding
from .._columns.covariates import Covariates
from .._columns.tables import Table
from .._common import Array

FEWEST_SITES = 8  # A model can follow any pattern over fewer levels or numbers.
LARGE_SITE = 5  # Measured units, on average. With fewer, a site's own rate or mean is mostly noise.


def count_of(group: Array) -> int:
    """How many groups there are, if the units' groups are numbered from 0."""
    return int(group.max()) + 1


def groups_in_table(table: Table) -> Iterator[tuple[str, Array]]:
    """The name and each row's group (n_rows,) of every column that has whole numbers or text, and no blank."""
    for column in table.columns():
        if coding.is_numeric(column) and not _are_whole(coding.to_float(column)):
            continue
        try:
            codes, _ = coding.factorize(column)
        except (TypeError, ValueError):
            continue  # No model reads it, so it may hold anything.
        if codes.min() >= 0:
            yield str(column.name), codes


def numbered_groups(covariates: Covariates) -> Iterator[tuple[str, Array]]:
    """The name and each row's group of every covariate of whole numbers with no blank, be it a site or an age."""
    for name, column in covariates.columns.items():
        if column.levels is None and _are_whole(column.values):
            yield name, pd.factorize(column.values)[0]


def _are_whole(values: Array) -> bool:
    return bool(np.array_equal(values, np.floor(values)))
