"""The user's own predictions of the nuisances, from DoubleML's layout to the engine's."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._common import Array
from ..._sample.regression import TREATMENT
from ..._sample.sample import TwoPhaseSample
from .censoring import refuse_external_outcome
from .slots import Slot


def external_by_nuisance(
    external_predictions: Any, treatments: Sequence[str], slots: Mapping[str, Slot], sample: TwoPhaseSample
) -> dict[str, dict[int, Array]]:
    """From arrays (n, n_repetitions) by treatment and DoubleML's name, to (n_repetitions, m) by nuisance and row."""
    if not external_predictions:
        return {}
    by_nuisance: dict[str, dict[int, Array]] = {}
    for coef, treatment in enumerate(treatments):
        for name, predictions in external_predictions.get(treatment, {}).items():
            slot = slots[name]
            refuse_external_outcome(sample, slot)
            of_sampled = np.asarray(predictions, dtype=float)[sample.rows].T
            _check_values(of_sampled, name, slot.is_propensity)
            by_row = by_nuisance.setdefault(slot.nuisance, {})
            by_row[slot.rows[coef]] = of_sampled
    if TREATMENT in by_nuisance:
        by_nuisance[TREATMENT] = _chances_of_every_arm(by_nuisance[TREATMENT], sample.n_arms)
    return by_nuisance


def _check_values(predictions: Array, name: str, are_chances: bool) -> None:
    if are_chances:
        is_valid = (predictions >= 0) & (predictions <= 1)
        requirement = "probabilities"
    else:
        is_valid = np.isfinite(predictions)
        requirement = "finite"
    if not is_valid.all():
        raise ValueError(f"external_predictions for {name} must be {requirement} on every sampled row. Correct them.")


def _chances_of_every_arm(chances: dict[int, Array], n_arms: int) -> dict[int, Array]:
    """Of two arms, one's chance implies the other's. Of more, all must be given."""
    if len(chances) == n_arms:
        return chances
    if n_arms > 2:
        raise ValueError(
            "The arms' chances are one model's. Give external_predictions of ml_m for every level, or none."
        )
    arm = next(iter(chances))
    return {arm: chances[arm], 1 - arm: 1 - chances[arm]}


def external_names(external_predictions: Any) -> list[str]:
    """DoubleML's names of the nuisances that were given for any treatment, each once."""
    names: list[str] = []
    for by_name in (external_predictions or {}).values():
        names.extend(by_name)
    return list(dict.fromkeys(names))
