"""All that differs, in planning, between two arms and several."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from .._columns.covariates import Covariates
from .._common import Array
from .._models.builtin import fit_one


def effect_index(estimand_names: list[str], arm_labels: Sequence[Any]) -> pd.Index:
    """A row for each estimand or, with three or more arms, for each estimand and pair of arms."""
    estimands = pd.Index(estimand_names)
    if len(arm_labels) == 2:
        return estimands
    contrasts = [f"{later} vs {earlier}" for earlier, later in combinations(arm_labels, 2)]
    return pd.MultiIndex.from_product([estimands, contrasts], names=["estimand", "contrast"])


def effect_names(effects: pd.Index) -> list[Any]:
    """One name for each effect, such as "ATE" or, with three or more arms, "ATE: low vs none"."""
    return [": ".join(effect) if isinstance(effect, tuple) else effect for effect in effects]


def importance_wanted(effects: pd.Index) -> str:
    """For a message: how many numbers ``importance`` may hold."""
    by_estimand = f"{len(effects.unique(level=0))} non-negative numbers, one for each estimand"
    if effects.nlevels == 1:
        return by_estimand
    return f"{by_estimand}, or {len(effects)}, one for each of their contrasts"


def stack_contrasts(tables: list[pd.DataFrame], contrast_names: list[str]) -> pd.DataFrame:
    """The table of the only contrast or, with three or more arms, those of all contrasts under their names."""
    if len(tables) == 1:
        return tables[0]
    return pd.concat(tables, keys=contrast_names, names=["contrast"])


def refuse_accuracy_of_several_arms(n_arms: int) -> None:
    if n_arms > 2:
        raise ValueError(
            "proxy_accuracy is for two arms. Give each label's chance of being right as treatment_confidence."
        )


def misclassification_chance(confidence: Array, n_arms: int) -> Array:
    """The chance that each unit's label is wrong: 1 - c, or min(c, 1 - c) with two arms. Both arrays are (n_units,)."""
    if n_arms == 2:
        # Of two labels the likelier was given, so a predicted probability serves as well as a confidence.
        return np.asarray(np.minimum(confidence, 1 - confidence))
    return 1 - confidence


def regress_arms(chances: Array, covariates: Covariates, rows: Array, weight: Array) -> Array:
    """E[chances | covariates] for every unit, from models that are fitted to ``rows`` with the survey ``weight``.

    ``chances`` and the result are (n_arms, n_units), and add up to 1 over the arms. Two arms need one model. Of
    several, each gets its own, and the predictions are divided by their sum.
    """
    if len(chances) == 2:
        treated = _regress_each(chances[1:], covariates, rows, weight)
        return np.vstack([1 - treated, treated])
    predicted = _regress_each(chances, covariates, rows, weight)
    return np.asarray(predicted / predicted.sum(axis=0))


def _regress_each(chances: Array, covariates: Covariates, rows: Array, weight: Array) -> Array:
    """The predictions of one binary regression for each row of ``chances``, in the same shape."""
    training = covariates.take(rows)
    predictions = []
    for chance in chances:
        model = fit_one(training, chance[rows], weight[rows], binary=True)
        predictions.append(model.predict(covariates))
    return np.array(predictions)
