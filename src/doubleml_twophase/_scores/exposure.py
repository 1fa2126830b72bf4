"""Doubts that are particular to a continuous exposure."""

import numpy as np

from .._common import Array
from .._sample.sample import TwoPhaseSample
from .._warnings import OverlapWarning, SamplingWarning, warn

_LITTLE_VARIATION = 0.05
_MOST_KURTOSIS = 10  # An exponential variable has 9.


def warn_of_little_variation(sample: TwoPhaseSample, predicted: Array) -> None:
    """``predicted`` is the exposure's mean given the covariates, as repetitions x m."""
    weight = sample.weight / sample.weight.sum()
    squares = np.mean((sample.a - predicted) ** 2, axis=0)
    if (left := squares @ weight / ((sample.a - sample.a @ weight) ** 2 @ weight)) < _LITTLE_VARIATION:
        warn(
            f"The covariates leave only {left:.1%} of the variance of the exposure {sample.treatment_name!r}. The "
            "slope rests on that remainder, so small errors of the models can bias it badly. Remove any covariate "
            "that is a proxy, a part or a consequence of the exposure; a proxy belongs among the auxiliary columns.",
            OverlapWarning,
            safe=True,
        )


def warn_of_heavy_tailed_imputation(sample: TwoPhaseSample, predicted: Array) -> None:
    """For a costly exposure that learned enrichment imputes. ``predicted`` is as in `warn_of_little_variation`."""
    squares = np.mean((sample.a - predicted) ** 2, axis=0)
    variance, fourth_moment = np.average([squares, squares**2], axis=1, weights=sample.weight)
    if fourth_moment > _MOST_KURTOSIS * variance**2:
        warn(
            f"The costly exposure {sample.treatment_name!r} has a long tail, which learned enrichment must impute from "
            "a few sampled units. The standard error can then be a quarter too small. Use the exposure's logarithm or, "
            "if the sampling probabilities are known, enrichment='strata'.",
            SamplingWarning,
            safe=True,
        )
