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

# A pattern that chance would make less often than this is no coincidence.
_COINCIDENCE = 1e-3
_FEWEST_TO_COMPARE = 30
_MOST_LABELS = 20
_ROWS_TRIED_FIRST = 100


def warn_of_repeated_rows(tables: Iterable[Table], index: pd.Index | None) -> None:
    """An index may repeat for other reasons, such as naming households, but the rows' values then differ."""
    if index is None or index.is_unique or not has_identifiers(index):
        return
    pattern = np.zeros(len(index), dtype=np.int64)
    for column in (column for table in tables if len(table) == len(index) for column in table.columns()):
        codes, levels = coding.factorize(column)
        pattern = pd.factorize(pattern * (len(levels) + 1) + codes + 1)[0]
    unit = index.factorize(use_na_sentinel=False)[0]
    copies, rows_each = int(pd.Series(unit * len(index) + pattern).duplicated().sum()), np.bincount(unit)
    by_chance = np.sum((np.bincount(pattern) / len(index)) ** 2) * (rows_each @ (rows_each - 1)) / 2
    if 2 * copies > len(index) - len(rows_each) and pdtrc(copies - 1, by_chance) < _COINCIDENCE:
        end = (
            "rows repeat both the identifier and all the values of an earlier row, as a join with a table of several "
            "records per unit leaves them. Each is counted as another unit, which biases the estimate. Keep one row "
            "for each unit: frame[~frame.index.duplicated()]."
        )
        warn(f"{copies:,} {end}", SamplingWarning, safe=f"{safe_count(copies).capitalize()} {end}")


def filled_from(values: Array, cheap: Iterable[Table], sample: TwoPhaseSample) -> str | None:
    """The cheap column that gives every unsampled unit's value, although it is wrong for many sampled units."""
    rest, q = ~sample.design.sampled, sample.design.q
    if sample.n - sample.m < _FEWEST_TO_COMPARE or not (differs := rest & (values != values[rest.argmax()])).any():
        return None
    tried = np.concatenate([np.flatnonzero(own)[:_ROWS_TRIED_FIRST] for own in (differs, rest ^ differs)])
    rows, first = np.append(tried, sample.rows), slice(len(tried))
    own = values[rows]
    for table in cheap:
        for name, few in table.arrays(rows):
            # Most columns fail on the rows tried, or are plain copies, which are right for the sampled units too.
            if (read := _reading(few, own, first)) is None or np.array_equal(read, own):
                continue
            read = _reading(next(table.select([name]).columns()), values, rest)
            if read is not None and q[(read != values)[sample.rows]].prod() < _COINCIDENCE:
                return name
    return None


def warn_of_filled_covariates(known: Covariates, proxies: Sequence[Table], sample: TwoPhaseSample) -> None:
    """Learned enrichment would take the proxy for the real thing."""
    for name, column in known.columns.items() if proxies else ():
        if (proxy := filled_from(column.values, proxies, sample)) is not None:
            warn(
                f"Covariate {name!r} follows from {proxy!r} on every unsampled row, but not on the sampled ones, as if "
                "that had filled its gaps. The estimate is then biased. Make it missing on the unsampled rows, as a "
                "column of phase 2.",
                SamplingWarning,
                safe=True,
            )


def _reading(column: Any, values: Array, rows: Array | slice) -> Array | None:
    """The column in the coding of ``values``, if on these rows it equals them, as it stands or with other labels."""
    if column.dtype.kind in "iuf":
        numbers = column if isinstance(column, np.ndarray) else coding.to_float(column)
        # One of the two may have been stored in single precision.
        if (same := np.abs(numbers - values) <= 1e-6 * np.abs(values))[rows].all():
            return np.where(same, values, numbers)
    codes, levels = pd.factorize(column, use_na_sentinel=False)
    if len(levels) > _MOST_LABELS:
        return None
    meaning = np.full(len(levels), np.nan)
    meaning[codes[rows]] = values[rows]
    if ((read := meaning[codes])[rows] != values[rows]).any():
        return None
    # A label that only sampled units have says nothing either way.
    return np.where(np.isnan(read), values, read)


def warn_of_corrected_proxies(auxiliary: Table, costly: Mapping[str, Array], sample: TwoPhaseSample) -> None:
    """``costly`` has, by label, what only phase 2 measured."""
    if sample.m < _FEWEST_TO_COMPARE or sample.design.is_census:
        return
    for (name, column), (label, values) in product(auxiliary.arrays(sample.rows), costly.items()):
        if not len(pd.unique(column)) == len(pd.unique(values)) > 1 or _reading(column, values, slice(None)) is None:
            continue
        warn(
            f"Auxiliary column {name!r} equals {label} on all {sample.m:,} sampled rows. If it was corrected where "
            "it was checked, its errors on the other rows go unseen, and the estimate is biased. Pass it as it was "
            "before any row was checked. If it truly made no error, the interval leaves out those that it may make.",
            SamplingWarning,
            safe=True,
        )
        return
