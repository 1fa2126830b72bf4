"""The models behind "auto" and ``stabilize``: linear, smooth, and trees on top of the smooth fit."""

from dataclasses import dataclass

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from .._common import Array
from .._parallel import one_thread
from .._sample.covariates import Covariates
from .glm import inverse_link, penalty_share, variance_function
from .smooth import SmoothModel

_FEWEST_ROWS_FOR_TREES = 300


@dataclass(frozen=True)
class BuiltIn:
    """One model for both arms of the outcome, so that each arm learns from the other."""

    with_trees: bool

    @property
    def names(self) -> list[str]:
        return ["linear", "smooth", "trees"] if self.with_trees else ["linear", "smooth"]

    def fit(
        self, covariates: Covariates, target: Array, weights: Array, binary: bool, seed: int, a: Array | None = None
    ) -> "FittedBuiltIn":
        matrix = covariates.encode(drop_first=False)[0]
        with one_thread():
            smooth = SmoothModel(binary).fit(matrix, target, weights, a)
            if (share := penalty_share(matrix.shape[1] + 1, weights, is_propensity=a is None)) < 1:
                smooth.undersmooth(share, matrix, target, weights, a)
            grows_trees = self.with_trees and len(target) >= _FEWEST_ROWS_FOR_TREES
            trees = _Trees(smooth, matrix, target, weights, a, seed) if grows_trees else None
        return FittedBuiltIn(self.names, smooth, trees)


@dataclass(frozen=True)
class FittedBuiltIn:
    names: list[str]
    smooth: SmoothModel
    trees: "_Trees | None"

    def predict(self, covariates: Covariates, a: Array | None = None) -> Array:
        """One row of predictions for each name."""
        matrix = covariates.encode(drop_first=False)[0]
        with one_thread():
            linear, smooth = self.smooth.indexes(matrix, a)
            boosted = smooth if self.trees is None else smooth + self.trees.step(matrix, a)
        return inverse_link(np.array([linear, smooth, boosted])[: len(self.names)], self.smooth.binary)


class _Trees:
    """Boosting on the smooth model's working residuals, stopped as soon as it finds nothing more."""

    def __init__(
        self, smooth: SmoothModel, matrix: Array, target: Array, weights: Array, a: Array | None, seed: int
    ) -> None:
        self._smooth, n_rows = smooth, len(target)
        n_bins = int(np.clip(np.sqrt(n_rows), 16, 128))
        # Binned here, as scikit-learn's weighted binning takes far longer than the boosting itself.
        ordered = np.sort(smooth.scaled(matrix), axis=0)
        self._edges = ordered[np.arange(1, n_bins) * n_rows // n_bins].T + 1e-9
        mean = smooth.predict(matrix, a)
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
        scaled = self._smooth.scaled(matrix).T
        binned = [np.searchsorted(edges, column) for edges, column in zip(self._edges, scaled, strict=True)]
        return np.array([*binned, np.zeros(len(matrix)) if a is None else a], dtype=float).T

    def step(self, matrix: Array, a: Array | None) -> Array:
        return np.asarray(self._smooth.y_scale * self._model.predict(self._features(matrix, a)))
