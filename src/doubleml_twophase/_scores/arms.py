"""What is particular to a treatment with arms: the names of its effects, and doubts about overlap and range."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._common import Array
from .._sample.sample import TwoPhaseSample
from .._targets.estimands import Estimand
from .._warnings import OverlapWarning, warn

# An arm's propensity is extreme up to this, or if it was clipped.
_EXTREME_PROPENSITY = 0.01
# With a rare arm, it is extreme only up to this multiple of the arm's share of the cohort.
_EXTREME_RATIO = 0.1
# Extreme propensities are warned of if a larger share of the cohort has one.
_TOLERATED_SHARE = 0.05
# The limit that is suggested for a rare arm is this many times smaller than its extreme propensities.
_SUGGESTED_MARGIN = 5
# A mean may leave the outcome's range by this share of the outcome's size, which is no more than rounding.
_ROUNDING = 1e-9
_CLIP_NAMES = "min_propensity (clipping_threshold in DoubleML's ps_processor_config)"


def effect_index(sample: TwoPhaseSample, estimands: Sequence[Estimand]) -> pd.Index:
    """A row for each estimand or, beyond two arms, for each estimand and pair of arms."""
    names = [estimand.name for estimand in estimands]
    if sample.n_arms <= 2:
        return pd.Index(names)
    return pd.MultiIndex.from_product([names, sample.contrast_names], names=["estimand", "contrast"])


def effect_names(sample: TwoPhaseSample, estimands: Sequence[Estimand]) -> list[str]:
    """The same rows, for messages."""
    return [row if isinstance(row, str) else ", ".join(row) for row in effect_index(sample, estimands)]


def warn_of_extreme_propensities(sample: TwoPhaseSample, pi: Array, clip: float) -> None:
    """Warn if much of the cohort has next to no chance of some arm, which strains positivity.

    ``pi`` is (n_repetitions, n_arms, m), and has been clipped at ``clip``.
    """
    weight = sample.weight / sample.weight.sum()
    arm_shares = sample.in_arm @ weight
    thresholds = np.maximum(clip, np.minimum(_EXTREME_PROPENSITY, _EXTREME_RATIO * arm_shares))
    is_extreme = (pi <= thresholds[:, None]).any(axis=1)
    extreme_share = np.mean(is_extreme @ weight)
    if extreme_share <= _TOLERATED_SHARE:
        return
    rarest = arm_shares.argmin()
    is_rare = _EXTREME_RATIO * arm_shares[rarest] < min(clip, _EXTREME_PROPENSITY)
    clipped_share = np.mean((pi[:, rarest] <= clip) @ weight)
    if is_rare and clipped_share > _TOLERATED_SHARE:
        _warn_of_clipping_a_rare_arm(sample, int(rarest), arm_shares[rarest], clipped_share, clip)
    else:
        _warn_of_poor_overlap(sample, extreme_share, thresholds, clip)


def _warn_of_clipping_a_rare_arm(
    sample: TwoPhaseSample, arm: int, arm_share: float, clipped_share: float, clip: float
) -> None:
    arm_name = sample.arm_names[arm]
    estimand_of_arm = {"treated": "ATT", "untreated": "ATU"}.get(arm_name, f"ATT[{arm_name}]")
    other_estimands = (
        f" The {estimand_of_arm} and the ATO are the effects that such data estimate best: "
        f"model.wate_summary([{estimand_of_arm!r}, 'ATO'])."
    )
    suggested_clip = _EXTREME_RATIO * arm_share / _SUGGESTED_MARGIN
    warn(
        f"Being {arm_name} is rare ({arm_share:.2%} of the cohort), so its probabilities are small by nature, and the "
        f"limit of {clip:g} overrides {clipped_share:.0%} of them. That biases the estimate and its standard "
        f"error. Lower {_CLIP_NAMES} to about {suggested_clip:.1g}.{'' if sample.has_instrument else other_estimands}",
        OverlapWarning,
        safe=True,
    )


def _warn_of_poor_overlap(sample: TwoPhaseSample, extreme_share: float, thresholds: Array, clip: float) -> None:
    """``thresholds`` (n_arms,) are where each arm's propensity becomes extreme. The first arm's sets the upper end."""
    of_first_arm = thresholds[0]
    of_other_arms = thresholds[1:].min()
    fate = "were clipped to" if of_other_arms == of_first_arm == clip else "lie outside"
    if sample.has_instrument:
        poor_overlap = (
            "covariates all but fix the instrument. Then keep to the units who might have either value: subset=..."
        )
    else:
        poor_overlap = "arms overlap poorly. Then report the effect where they do overlap: model.wate_summary('ATO')."
    warn(
        f"The propensity scores of {extreme_share:.0%} of the cohort {fate} "
        f"[{of_other_arms:.3g}, {1 - of_first_arm:.6g}]. "
        "Either the propensity model overfits and needs regularising, which diagnostics.learners(model) shows, or the "
        f"{poor_overlap}",
        OverlapWarning,
        safe=True,
    )


def warn_if_out_of_range(sample: TwoPhaseSample, populations: Sequence[str], arm_means: Array) -> None:
    """Warn of the mean that lies farthest outside the outcome's range, if any does.

    ``arm_means`` is (n_populations * n_arms,), by population and then arm. The difference of two means within the range
    is a possible effect, so effects need no check of their own.
    """
    low, high = _outcome_range(sample)
    excess = np.maximum(low - arm_means, arm_means - high)
    worst = int(excess.argmax())
    if excess[worst] > _ROUNDING * max(high - low, abs(high)):
        population, arm = divmod(worst, sample.n_arms)
        start = (
            f"The mean outcome {_under_arm(sample, arm)} of {populations[population]} is "
            f"estimated at {arm_means[worst]:.4g}, outside the outcome's range"
        )
        end = (
            "so the effect and its interval cannot be trusted. A few units with large weights decide it, or a model "
            "extrapolates. Inspect diagnostics.influential_units(model), regularise the models, or report the effect "
            "where the arms overlap: model.wate_summary('ATO')."
        )
        warn(f"{start} of [{low:.4g}, {high:.4g}], {end}", OverlapWarning, safe=f"{start}, {end}")


def _outcome_range(sample: TwoPhaseSample) -> tuple[float, float]:
    if sample.binary_outcome:
        return 0.0, 1.0
    return float(sample.y.min()), float(sample.y.max())


def _under_arm(sample: TwoPhaseSample, arm: int) -> str:
    if sample.n_arms == 2:
        return "with treatment" if arm == 1 else "without treatment"
    return f"under {sample.arm_names[arm]}"
