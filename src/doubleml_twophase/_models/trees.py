"""Boosting on a smooth model's working residuals, stopped as soon as it finds nothing more."""

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from .._common import Array
from .expansion import leading_columns
from .glm import variance_function
from .smooth import SmoothModel

_FEWEST_ROWS = 300
_ROWS_TO_FIND_WHAT_TESTS_MISS = 3_000
_MOST_COLUMNS = 100


def trees_can_help(smooth: SmoothModel, n_rows: int) -> bool:
    """In a modest sample, trees find nothing where score tests have found no clear curve or interaction."""
    return (
        n_rows >= (_FEWEST_ROWS if smooth.sure_terms else _ROWS_TO_FIND_WHAT_TESTS_MISS) and smooth.importance.size > 0
    )


class Trees:
    def __init__(
        self, smooth: SmoothModel, matrix: Array, target: Array, mean: Array, weights: Array, a: Array | None, seed: int
    ) -> None:
        self._smooth, n_rows = smooth, len(target)
        self._columns = leading_columns(smooth.importance, _MOST_COLUMNS)
        n_bins = int(np.clip(np.sqrt(n_rows), 16, 128))
        # Binned here, as scikit-learn's weighted binning takes far longer than the boosting itself.
        ordered = np.sort(smooth.scaled(matrix)[:, self._columns], axis=0)
        self._edges = ordered[np.arange(1, n_bins) * n_rows // n_bins].T + 1e-9
        variance = np.maximum(variance_function(mean, smooth.binary), 0.02)
        curvature = weights * variance
        self._model = HistGradientBoostingRegressor(
            max_iter=int(np.clip(n_rows // 10, 50, 500)),
            max_leaf_nodes=int(np.clip(np.sqrt(n_rows) / 5, 4, 31)),
            min_samples_leaf=20,
            l2_regularization=10.0,
            early_stopping=True,
            validation_fraction=0.2,
            n_iter_no_change=6,
            tol=1e-4,
            random_state=seed,
        ).fit(self._features(matrix, a), (target - mean) / smooth.y_scale / variance, curvature / curvature.mean())

    def _features(self, matrix: Array, a: Array | None) -> Array:
        scaled = self._smooth.scaled(matrix).T[self._columns]
        binned = [np.searchsorted(edges, column) for edges, column in zip(self._edges, scaled, strict=True)]
        return np.array([*binned, np.zeros(len(matrix)) if a is None else a], dtype=float).T

    def step(self, matrix: Array, a: Array | None) -> Array:
        return np.asarray(self._smooth.y_scale * self._model.predict(self._features(matrix, a)))
