"""Whether a yes/no column was made by a rule that reads a costly covariate.

``(w > 1) | (age > 70)`` is not missing where w was not measured. It is ``age > 70`` there, and so looks like a column
that everyone has.
"""

from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.tree import DecisionTreeClassifier

from .._common import Array, some_rows
from .._sample.sample import TwoPhaseSample

_MOST_ROWS = 2_000
_RULE = DecisionTreeClassifier(max_depth=4, random_state=0)  # A rule that someone has typed has few conditions.
_FOLDS = KFold(3, shuffle=True, random_state=0)
_FEWEST_MISTAKES = 6  # A rule of the cheap covariates makes a few, since its thresholds are estimated.
_MOST_MISTAKES_LEFT = 1 / 3  # A cheap column that only goes with a costly one leaves more.


def _ranks(columns: Array) -> Array:
    """They suit a tree as the values do, and fit its single precision. A missing value ranks last."""
    return np.asarray(rankdata(np.nan_to_num(columns, nan=np.inf), axis=0))


def follows_costly_rule(sample: TwoPhaseSample, column: Array) -> bool:
    """Whether the covariates all but determine ``column`` (m,), and the cheap ones alone do not."""
    rows = some_rows(sample.m, _MOST_ROWS)
    values, codes = np.unique(column[rows], return_inverse=True)
    if len(values) != 2 or len(rows) < _FEWEST_MISTAKES:
        return False

    def mistakes(names: Sequence[str]) -> int:
        encoded, _ = sample.covariates.select(names).take(rows).encoded
        # The constant lets the tree be fitted where there is no cheap covariate.
        features = np.column_stack([np.ones(len(rows)), _ranks(encoded)])
        return int(np.sum(cross_val_predict(_RULE, features, codes, cv=_FOLDS) != codes))

    by_cheap = mistakes(sample.phase1_names)
    return by_cheap >= _FEWEST_MISTAKES and mistakes(sample.covariates.names) <= _MOST_MISTAKES_LEFT * by_cheap
