"""Strata in the order in which the design functions list them."""

from typing import Any

import numpy as np
import pandas as pd

from .._columns import strata as sample_strata
from .._columns.tables import as_table
from .._common import Array


def read_strata(strata: Any) -> tuple[Array, pd.Series, pd.Index | None]:
    """Each unit's stratum, the sizes by sorted label as ``groupby`` gives them, and the units' index."""
    table = as_table(strata, "strata")
    if not len(table):
        raise ValueError("strata has no rows. Pass the stratum of every phase-1 unit.")
    unsorted = sample_strata.from_columns(table.columns())
    order = unsorted.sorted_order()
    codes = np.argsort(order)[unsorted.codes]
    sizes = pd.Series(np.bincount(codes), unsorted.labels()[order], name="n")
    return codes, sizes, table.index


def stratum_sizes(strata: Any) -> pd.Series:
    """The phase-1 size of each stratum. Per-stratum arrays for the drawing functions follow this order."""
    return read_strata(strata)[1]
