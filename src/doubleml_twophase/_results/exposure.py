"""What is particular to a continuous exposure in the results. `arms` answers the same questions."""

from typing import Any

import numpy as np

from .._common import Array
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit


def comparison_facts(sample: TwoPhaseSample, safe: bool) -> list[str]:
    """The unit of the slope."""
    return [f"The slope is the effect of one more unit of {sample.treatment_name!r}"]


def effect_name(sample: TwoPhaseSample, estimand_name: str, weights: Array, T0: Any, T1: Any) -> str:
    """The slope keeps its name, and any other multiple of it goes by the two exposures. ``weights`` is [T1 - T0]."""
    (distance,) = weights
    return estimand_name if distance == 1 else f"{T1} against {T0}"


def score_columns(fit: Fit, pi: Array, mu: Array) -> dict[str, Array]:
    """The residuals Y - E[Y | X] and T - E[T | X], each (n,). Those means are ``mu`` and ``pi``, each (1, m)."""
    sample = fit.sample
    design = sample.design
    outcome = np.mean([score.units.y for score in fit.scores], axis=0)
    return {
        "outcome_residual": design.on_all_rows(outcome - mu[0]),
        "exposure_residual": design.on_all_rows(sample.a - pi[0]),
        "weight": design.on_all_rows(sample.weight, 0.0),
    }
