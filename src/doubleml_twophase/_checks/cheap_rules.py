"""Whether a yes/no column can be shown to come from the cheap covariates.

``(w > 1) | (age > 70)`` is not missing where w was not measured. It is ``age > 70`` there, and so looks like a column
that everyone has. Nothing in those rows gives that away.
"""

import numpy as np
from scipy.stats import rankdata
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.tree import DecisionTreeClassifier

from .._columns.covariates import Covariates, with_number
from .._common import Array, some_rows
from .._sample.sample import TwoPhaseSample

_MOST_ROWS = 2_000  # Bounds the time that the trees take.
_FOLDS = KFold(5, shuffle=True, random_state=0)  # Seeded, so that the answer depends on the data alone.
_UNITS_PER_LEVEL = 5  # With so many on average, a costly condition would split some level.
_MOST_MISTAKES = 4  # A tree misplaces about one unit at each threshold that it must estimate.


def follows_cheap_covariates(sample: TwoPhaseSample, column: Array) -> bool:
    """Whether the booleans ``column`` (m,) follow from the sampled units' strata and phase-1 columns."""
    cheap = sample.covariates.select(sample.phase1_names)
    if sample.phase1 is not None:
        cheap = sample.phase1.covariates.take(sample.rows)
    return follows_from(with_number(cheap, "stratum", sample.design.stratum), column)


def follows_from(cheap: Covariates, column: Array) -> bool:
    """Whether one of the covariates fixes the booleans ``column``, or a tree predicts all but a few held out."""
    rows = some_rows(len(column), _MOST_ROWS)
    if not cheap.names or len(rows) < _FOLDS.n_splits:
        return False
    cheap = cheap.take(rows)
    column = column[rows]
    if any(_is_band_or_levels(covariate.values, column) for covariate in cheap.columns.values()):
        return True
    matrix, _ = cheap.encoded
    # Ranks suit a tree as the values do, and fit its single precision.
    ranks = rankdata(np.nan_to_num(matrix, nan=np.inf), axis=0)
    predicted = cross_val_predict(DecisionTreeClassifier(random_state=0), ranks, column, cv=_FOLDS)
    return bool(np.sum(predicted != column) <= _MOST_MISTAKES)


def _is_band_or_levels(values: Array, column: Array) -> bool:
    """Whether the column marks one range of the values, or some of their levels."""
    levels, first_row, level_of_row = np.unique(values, return_index=True, return_inverse=True)
    mark_of_level = column[first_row]
    is_band = np.count_nonzero(np.diff(mark_of_level)) <= 2  # The mark changes only at the band's two ends.
    has_few_levels = len(levels) * _UNITS_PER_LEVEL <= len(values)
    return (is_band or has_few_levels) and np.array_equal(mark_of_level[level_of_row], column)
