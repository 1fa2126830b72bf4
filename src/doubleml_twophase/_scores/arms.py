"""What is particular to a treatment with arms: the names of its effects, and doubts about overlap and range."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._common import Array
from .._sample.sample import TwoPhaseSample
from .._targets.estimands import Estimand
from .._warnings import OverlapWarning, warn
from .inference import text_index

_EXTREME = 0.01
_MANY = 0.05
# With a rare arm, a score is extreme only if it is this far below the arm's share of the cohort.
_EXTREME_RATIO = 0.1
_CLIP_NAMES = "min_propensity (clipping_threshold in DoubleML's ps_processor_config)"


def effect_index(sample: TwoPhaseSample, estimands: Sequence[Estimand]) -> pd.Index:
    """A row for each estimand or, beyond two arms, for each estimand and pair of arms."""
    names = [estimand.name for estimand in estimands]
    if sample.n_arms <= 2:
        return text_index(names)
    return pd.MultiIndex.from_product([names, sample.contrast_names], names=["estimand", "contrast"])


def effect_names(sample: TwoPhaseSample, estimands: Sequence[Estimand]) -> list[str]:
    """The same rows, for messages."""
    return [row if isinstance(row, str) else ", ".join(row) for row in effect_index(sample, estimands)]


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
