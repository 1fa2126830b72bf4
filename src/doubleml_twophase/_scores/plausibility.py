"""Warnings about a fit's overlap, and about estimates that cannot be right."""

from collections.abc import Sequence

import numpy as np

from .._common import Array
from .._sample.groupings import WithinLevels
from .._sample.sample import TwoPhaseSample
from .._warnings import OverlapWarning, SamplingWarning, warn

_EXTREME = 0.01
_MANY = 0.05
# With a rare arm, a score is extreme only if it is this far below the arm's share of the cohort.
_EXTREME_RATIO = 0.1
_LITTLE_VARIATION = 0.05
_MOST_KURTOSIS = 10  # An exponential variable has 9.
_LEAST_REACH = 0.75
_CLIP_NAMES = "min_propensity (clipping_threshold in DoubleML's ps_processor_config)"


def warn_of_extreme_propensities(sample: TwoPhaseSample, pi: Array, clip: float) -> None:
    """``pi`` is repetitions x arms x m, and already clipped."""

    weight = sample.weight / sample.weight.sum()
    shares = sample.in_arm @ weight
    rarer, arm = shares.min(), sample.arm_names[shares.argmin()]
    floors = np.maximum(clip, np.minimum(_EXTREME, _EXTREME_RATIO * shares))
    if (share := np.mean((pi <= floors[:, None]).any(axis=1) @ weight)) <= _MANY:
        return
    at_rare_end, high, low = np.mean((pi[:, shares.argmin()] <= clip) @ weight), floors[0], floors[1:].min()
    own = {"treated": "ATT", "untreated": "ATU"}.get(arm, f"ATT[{arm}]")
    if _EXTREME_RATIO * rarer < min(clip, _EXTREME) and at_rare_end > _MANY:
        warn(
            f"Being {arm} is rare ({rarer:.2%} of the cohort), so its probabilities are small by nature, and the "
            f"limit of {clip:g} overrides {at_rare_end:.0%} of them. That biases the estimate and its standard "
            f"error. Lower {_CLIP_NAMES} to about {_EXTREME_RATIO * rarer / 5:.1g}. The "
            f"{own} and the ATO are the effects that such data estimate best: model.wate_summary([{own!r}, 'ATO']).",
            OverlapWarning,
            safe=True,
        )
        return
    fate = "were clipped to" if low == high == clip else "lie outside"
    warn(
        f"The propensity scores of {share:.0%} of the cohort {fate} [{low:.3g}, {1 - high:.6g}]. "
        "Either the propensity model overfits and needs regularising, which diagnostics.learners(model) shows, or the "
        "arms overlap poorly. Then report the effect where they do overlap: model.wate_summary('ATO').",
        OverlapWarning,
        safe=True,
    )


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


def warn_of_few_comparisons(sample: TwoPhaseSample, within: WithinLevels, reach: float) -> None:
    if reach < _LEAST_REACH:
        warn(
            f"Units are compared within the levels of {' and of '.join(one.label for one in within.groupings)}. About "
            f"{1 - reach:.0%} of the cohort is in levels where the sampled units do not differ in "
            f"{sample.treatment_name!r}, so the effect is taken from the other levels. Group the levels into broader "
            f"ones{'' if sample.is_continuous else ', or report the ATO'}.",
            OverlapWarning,
        )


def warn_if_out_of_range(sample: TwoPhaseSample, populations: Sequence[str], arm_means: Array) -> None:
    """A mean lies within the outcome's range. Where both do, their difference is a possible effect too."""
    low, high = (0.0, 1.0) if sample.binary_outcome else (float(sample.y.min()), float(sample.y.max()))
    excess = np.maximum(low - arm_means, arm_means - high)
    if excess[worst := int(excess.argmax())] > 1e-9 * max(high - low, abs(high)):
        population, arm = divmod(worst, sample.n_arms)
        where = ("without treatment", "with treatment")[arm] if sample.n_arms == 2 else f"under {sample.arm_names[arm]}"
        start = (
            f"The mean outcome {where} of {populations[population]} is "
            f"estimated at {arm_means[worst]:.4g}, outside the outcome's range"
        )
        end = (
            "so the effect and its interval cannot be trusted. A few units with large weights decide it, or a model "
            "extrapolates. Inspect diagnostics.influential_units(model), regularise the models, or report the effect "
            "where the arms overlap: model.wate_summary('ATO')."
        )
        warn(f"{start} of [{low:.4g}, {high:.4g}], {end}", OverlapWarning, safe=f"{start}, {end}")
