"""Doubts that are particular to a continuous exposure."""

import numpy as np

from .._common import Array
from .._sample.sample import TwoPhaseSample
from .._warnings import OverlapWarning, SamplingWarning, warn

# The slope is warned of if the covariates leave a smaller share of the exposure's variance.
_LITTLE_VARIATION = 0.05
# An imputed exposure is warned of if its residuals have a larger kurtosis. An exponential variable has 9.
_MOST_KURTOSIS = 10


def _squared_residuals(exposure: Array, predicted: Array) -> Array:
    """(T - e)^2 as (m,), averaged over the repetitions. The ``predicted`` mean e is (n_repetitions, m)."""
    return np.asarray(np.mean((exposure - predicted) ** 2, axis=0))


def warn_of_little_variation(sample: TwoPhaseSample, predicted: Array) -> None:
    """Warn if E[(T - e)^2] / Var(T) is small. ``predicted`` (n_repetitions, m) is e = E[T | X]."""
    weight = sample.weight / sample.weight.sum()
    residual_variance = _squared_residuals(sample.a, predicted) @ weight
    total_variance = (sample.a - sample.a @ weight) ** 2 @ weight
    left = residual_variance / total_variance
    if left < _LITTLE_VARIATION:
        role = sample.exposure_role
        warn(
            f"The covariates leave only {left:.1%} of the variance of the {role} {sample.treatment_name!r}. The "
            "slope rests on that remainder, so small errors of the models can bias it badly. Remove any covariate "
            f"that is a proxy, a part or a consequence of the {role}; a proxy belongs among the auxiliary columns.",
            OverlapWarning,
            safe=True,
        )


def warn_of_heavy_tailed_imputation(sample: TwoPhaseSample, predicted: Array) -> None:
    """Warn if T - e has a large kurtosis. This is for a costly exposure that learned enrichment imputes.

    ``predicted`` is as in `warn_of_little_variation`.
    """
    squares = _squared_residuals(sample.a, predicted)
    variance, fourth_moment = np.average([squares, squares**2], axis=1, weights=sample.weight)
    if fourth_moment > _MOST_KURTOSIS * variance**2:
        role = sample.exposure_role
        warn(
            f"The costly {role} {sample.treatment_name!r} has a long tail, which learned enrichment must impute from "
            f"a few sampled units. The standard error can then be a quarter too small. Use the {role}'s logarithm or, "
            "if the sampling probabilities are known, enrichment='strata'.",
            SamplingWarning,
            safe=True,
        )
