"""Values that were copied where they do not belong: rows by a join, and labels between a variable and its proxy."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import pdtrc

from .._columns import coding
from .._columns.covariates import Covariates
from .._columns.tables import Table, has_identifiers
from .._common import Array
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, safe_count, warn

_COINCIDENCE = 1e-3  # A pattern that chance would make less often than this is no coincidence.
_FEWEST_TO_COMPARE = 30  # On fewer rows, a good proxy can agree with its variable throughout by chance.
_MOST_LABELS = 20  # With a label for nearly every row, a column could be recoded into any other.
_ROWS_TRIED_FIRST = 100  # Most columns disagree within these, which spares a pass over the whole cohort.
_RELATIVE_TOLERANCE = 1e-6  # One of two equal columns may have been stored in single precision.


def warn_of_repeated_rows(tables: Iterable[Table], index: pd.Index | None) -> None:
    """Warn if most rows that repeat an identifier repeat its values too, more often than chance explains.

    An index may repeat for other reasons, such as naming households, but the rows' values then differ.
    """
    if index is None or index.is_unique or not has_identifiers(index):
        return
    n = len(index)
    pattern = _row_patterns(tables, n)
    identifier, _ = index.factorize(use_na_sentinel=False)
    n_copies = int(pd.Series(identifier * n + pattern).duplicated().sum())
    rows_per_identifier = np.bincount(identifier)
    n_repeated_identifiers = n - len(rows_per_identifier)

    chance_of_match = np.sum((np.bincount(pattern) / n) ** 2)
    n_pairs = rows_per_identifier @ (rows_per_identifier - 1) / 2
    p_value = pdtrc(n_copies - 1, chance_of_match * n_pairs)  # The Poisson chance of at least so many.
    if 2 * n_copies > n_repeated_identifiers and p_value < _COINCIDENCE:
        end = (
            "rows repeat both the identifier and all the values of an earlier row, as a join with a table of several "
            "records per unit leaves them. Each is counted as another unit, which biases the estimate. Keep one row "
            "for each unit: frame[~frame.index.duplicated()]."
        )
        warn(f"{n_copies:,} {end}", SamplingWarning, safe=f"{safe_count(n_copies).capitalize()} {end}")


def _row_patterns(tables: Iterable[Table], n: int) -> Array:
    """A code for each row, (n,). Two rows share one if they agree in every column of the tables with n rows."""
    pattern = np.zeros(n, dtype=np.int64)
    for table in tables:
        if len(table) != n:
            continue
        for column in table.columns():
            codes, levels = coding.factorize(column)
            # A missing value has the code -1, and counts as one more level.
            pattern, _ = pd.factorize(pattern * (len(levels) + 1) + codes + 1)
    return pattern


def filled_from(values: Array, cheap: Iterable[Table], sample: TwoPhaseSample) -> str | None:
    """The cheap column that gives every unsampled unit's value, although it is wrong for many sampled units.

    ``values`` is (n,). "Many" means that the draw would hardly have taken every unit for which the column is wrong.
    """
    if sample.n - sample.m < _FEWEST_TO_COMPARE:
        return None
    unsampled = ~sample.design.sampled
    unsampled_rows = _varied_rows(values, unsampled)
    if unsampled_rows is None:
        return None
    tried_rows = np.append(unsampled_rows, sample.rows)
    tried_values = values[tried_rows]
    for table in cheap:
        for name, tried_column in table.arrays(tried_rows):
            # Most columns fail on the rows tried, or are plain copies, which are right for the sampled units too.
            recoded = _recoded_as(tried_column, tried_values, slice(len(unsampled_rows)))
            if recoded is None or np.array_equal(recoded, tried_values):
                continue
            whole_column = next(table.select([name]).columns())
            recoded = _recoded_as(whole_column, values, unsampled)
            if recoded is None:
                continue
            is_wrong = (recoded != values)[sample.rows]
            chance_all_sampled = sample.design.q[is_wrong].prod()
            if chance_all_sampled < _COINCIDENCE:
                return name
    return None


def _varied_rows(values: Array, is_eligible: Array) -> Array | None:
    """A few eligible rows whose value differs from the first one's, and a few that share it. None if none differs."""
    first_value = values[is_eligible.argmax()]
    differs = is_eligible & (values != first_value)
    if not differs.any():
        return None
    differing_rows = np.flatnonzero(differs)[:_ROWS_TRIED_FIRST]
    agreeing_rows = np.flatnonzero(is_eligible & ~differs)[:_ROWS_TRIED_FIRST]
    return np.concatenate([differing_rows, agreeing_rows])


def warn_of_filled_covariates(known: Covariates, proxies: Sequence[Table], sample: TwoPhaseSample) -> None:
    """Warn of a covariate whose unsampled rows were filled from a proxy. Learned enrichment would take them as real."""
    if not proxies:
        return
    for name, column in known.columns.items():
        proxy = filled_from(column.values, proxies, sample)
        if proxy is not None:
            warn(
                f"Covariate {name!r} follows from {proxy!r} on every unsampled row, but not on the sampled ones, as if "
                "that had filled its gaps. The estimate is then biased. Make it missing on the unsampled rows, as a "
                "column of phase 2.",
                SamplingWarning,
                safe=True,
            )


def _recoded_as(column: Any, values: Array, rows: Array | slice) -> Array | None:
    """The column in the coding of ``values``, if on these rows it equals them, as it stands or with other labels."""
    if column.dtype.kind in "iuf":
        numbers = column if isinstance(column, np.ndarray) else coding.to_float(column)
        is_equal = np.abs(numbers - values) <= _RELATIVE_TOLERANCE * np.abs(values)
        if is_equal[rows].all():
            return np.where(is_equal, values, numbers)
    codes, labels = pd.factorize(column, use_na_sentinel=False)
    if len(labels) > _MOST_LABELS:
        return None
    value_of_label = np.full(len(labels), np.nan)
    value_of_label[codes[rows]] = values[rows]
    recoded = value_of_label[codes]
    if (recoded[rows] != values[rows]).any():
        return None
    # A label that only sampled units have says nothing either way.
    return np.where(np.isnan(recoded), values, recoded)


def warn_of_corrected_proxies(auxiliary: Table, costly: Mapping[str, Array], sample: TwoPhaseSample) -> None:
    """Warn of an auxiliary column without a single error in phase 2, as if it had been corrected there.

    ``costly`` has, by label, the values (m,) of what only phase 2 measured.
    """
    if sample.m < _FEWEST_TO_COMPARE or sample.design.is_census:
        return
    for (name, column), (label, values) in product(auxiliary.arrays(sample.rows), costly.items()):
        if is_relabelling(column, values):
            warn(
                f"Auxiliary column {name!r} equals {label} on all {sample.m:,} sampled rows. If it was corrected where "
                "it was checked, its errors on the other rows go unseen, and the estimate is biased. Pass it as it was "
                "before any row was checked. If it truly made no error, the interval leaves out those that it may "
                "make.",
                SamplingWarning,
                safe=True,
            )
            return


def is_relabelling(column: Any, values: Array) -> bool:
    """Whether the column and ``values`` vary, and match one to one on every row."""
    n_labels = len(pd.unique(column))
    if n_labels < 2 or n_labels != len(pd.unique(values)):
        return False
    return _recoded_as(column, values, slice(None)) is not None
