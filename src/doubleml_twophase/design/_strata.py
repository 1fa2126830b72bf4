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
    """Count the phase-1 units in each sampling stratum.

    Parameters
    ----------
    strata : array-like or data frame
        The sampling stratum of every phase-1 unit. With several columns, each combination of their values is a stratum.

    Returns
    -------
    pandas.Series
        The size of each stratum, sorted by label. The drawing functions expect an array with one entry for each stratum
        to be in this order.

    Examples
    --------
    >>> import pandas as pd
    >>> from doubleml_twophase import design
    >>> cohort = pd.DataFrame({"died": [1, 0, 0, 0, 1, 0], "drug": [1, 1, 0, 0, 1, 0]})
    >>> print(design.stratum_sizes(cohort[["died", "drug"]]))
    died  drug
    0     0       3
          1       1
    1     1       2
    Name: n, dtype: int64
    """
    return read_strata(strata)[1]
