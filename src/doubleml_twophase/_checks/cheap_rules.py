"""Whether a yes/no column can be shown to come from the cheap covariates.

``(w > 1) | (age > 70)`` is not missing where w was not measured. It is ``age > 70`` there, and so looks like a column
that everyone has. Nothing in those rows gives that away.
"""

import numpy as np
from scipy.stats import rankdata
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.tree import DecisionTreeClassifier

from .._common import Array, some_rows
from .._sample.sample import TwoPhaseSample

_MOST_ROWS = 2_000
_FOLDS = KFold(5, shuffle=True, random_state=0)
_MOST_MISTAKES = 4  # A tree misplaces about one unit at each threshold that it must estimate.


def follows_cheap_covariates(sample: TwoPhaseSample, column: Array) -> bool:
    """Whether a tree of the cheap covariates predicts the booleans ``column`` (m,) for all but a few held-out units."""
    rows = some_rows(sample.m, _MOST_ROWS)
    if not sample.phase1_names or len(rows) < _FOLDS.n_splits:
        return False
    encoded, _ = sample.covariates.select(sample.phase1_names).take(rows).encoded
    # Ranks suit a tree as the values do, and fit its single precision.
    ranks = rankdata(np.nan_to_num(encoded, nan=np.inf), axis=0)
    predicted = cross_val_predict(DecisionTreeClassifier(random_state=0), ranks, column[rows], cv=_FOLDS)
    return bool(np.sum(predicted != column[rows]) <= _MOST_MISTAKES)
