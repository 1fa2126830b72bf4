"""What is done to the learnt chances of the arms before they are inverted: calibration and clipping."""

from dataclasses import dataclass

import numpy as np
from sklearn.isotonic import IsotonicRegression

from .._common import TINY, Array
from .._sample.folds import Training


@dataclass(frozen=True)
class PropensityProcessing:
    """No chance stays below ``clip``. An ``isotonic`` calibration comes first, by fold if ``cross_validated``."""

    clip: float
    isotonic: bool = False
    cross_validated: bool = False

    def check(self, n_arms: int) -> None:
        if self.clip * n_arms >= 1 or (self.isotonic and n_arms > 2):
            raise ValueError(
                f"The chances of {n_arms} arms must add up to 1, so they cannot be calibrated one by one, or "
                f"clipped at {1 / n_arms:.3g} or more. Leave calibration off, and clip lower."
            )

    def apply(self, by_fold: Array, a: Array, training: Training) -> Array:
        """Of the chances of the arms, as (n_folds, n_arms, m)."""
        return self.clipped(self._calibrated(by_fold, a, training) if self.isotonic else by_fold)

    def _calibrated(self, by_fold: Array, a: Array, training: Training) -> Array:
        """By the weighted isotonic regression of the treatment on its held-out chance."""
        held_out = training.held_out(by_fold)[1]
        calibrated = np.empty(by_fold.shape)
        for fold, is_training in enumerate(training.rows):
            rows = is_training if self.cross_validated else slice(None)
            calibrator = IsotonicRegression(y_min=0, y_max=1, out_of_bounds="clip")
            calibrator.fit(held_out[rows], a[rows], training.weight[rows])
            treated = calibrator.predict(by_fold[fold, 1])
            calibrated[fold] = 1 - treated, treated
        return calibrated

    def clipped(self, by_fold: Array) -> Array:
        """What an arm is raised by comes out of the others' chances above the limit, so that their sum stays.

        The chances are (n_folds, n_arms, m).
        """
        if by_fold.shape[1] == 2:
            return np.asarray(np.clip(by_fold, self.clip, 1 - self.clip))
        spare = np.maximum(by_fold - self.clip, 0)
        raised = np.maximum(self.clip - by_fold, 0).sum(axis=1, keepdims=True)
        share_taken = raised / np.maximum(spare.sum(axis=1, keepdims=True), TINY)
        return np.asarray(self.clip + spare * (1 - share_taken))
