"""A continuous exposure in the outcome's model.

The built-in model learns the outcome with the exposure held fixed, and predicts it at the predicted exposure. Learners
beside it get a continuous outcome less that model's slope times the exposure. They would otherwise shrink the
exposure's part of the outcome differently from the exposure itself.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from .._columns.covariates import Covariates
from .._common import Array
from .._models.fitted import Fitted
from .._sample.folds import Training
from .._sample.regression import TREATMENT, Regression
from .held_out import HeldOut


def slope_on_exposure(regression: Regression, built_in: HeldOut | None, covariates: Covariates) -> float:
    """The outcome's slope in the first fold's built-in model, from one unit at two exposures. It serves every fold.

    It is 0 where nothing is taken off the outcome.
    """
    if built_in is None or regression.exposure is None or regression.binary:
        return 0.0
    first_unit_twice = covariates.take(np.zeros(2, dtype=np.intp))
    exposures = np.array([0, np.ptp(regression.exposure)])
    at_low, at_high = built_in.of_fold(0).predict(first_unit_twice, exposures)
    return float((at_high - at_low) / exposures[1])


def without_exposure(regression: Regression, slope: float) -> Regression:
    """What the user's learners are fitted to."""
    if regression.exposure is None or slope == 0:
        return regression
    return replace(regression, values=regression.values - slope * regression.exposure)


@dataclass(frozen=True)
class PredictedExposure:
    """Where a response is predicted: at the ``held_out`` exposure (m,), or at that of each fold's own models.

    Both are None if its model holds no exposure fixed.
    """

    slope: float
    held_out: Array | None = None
    outside: Array | None = None  # (n_folds, 1, m)

    @classmethod
    def of(
        cls, regression: Regression, slope: float, fitted: Mapping[str, Fitted], training: Training
    ) -> "PredictedExposure":
        if regression.exposure is None:
            return cls(slope)
        treatment = fitted[TREATMENT]
        return cls(slope, training.held_out(treatment.by_fold)[0], treatment.outside)

    def of_fold(self, fold: int) -> Array | None:
        return None if self.outside is None else np.asarray(self.outside[fold, 0])

    def added_back(self, predictions: Array, exposure: Array | None) -> Array:
        """The learners' predictions, with what was taken off their outcome."""
        return predictions if exposure is None else predictions + self.slope * exposure
