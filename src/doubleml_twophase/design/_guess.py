"""Each unit's spread before anyone is measured: the paper's rule, and what a proxy's confidence adds to it."""

from dataclasses import dataclass
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array
from .._intake.propensity import read_propensity
from .._models.builtin import fit_one
from .._models.phase1 import rows_to_fit
from .._targets.arm_means import ArmMeans
from ._cohort import Cohort, read_confidence
from ._spread import Spread

_CLIP = 0.01
# How far a unit's own confidence is believed. The rest of its doubt is the cohort's mean.
_TRUST = 0.5
_LARGEST_BINARY_SD = 0.5


@dataclass(frozen=True)
class Guesses:
    """The arguments of `Plan.from_phase1` that are no columns of the cohort."""

    outcome_sd: float | None = None
    propensity: Any = None
    proxy_accuracy: Any = None
    proxy_correlation: float | None = None
    design_effect: float = 1.0

    def __post_init__(self) -> None:
        for name, value in (("outcome_sd", self.outcome_sd), ("design_effect", self.design_effect)):
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < np.inf):
                raise ValueError(f"{name} must be a positive number, not {value!r}.")
        if (value := self.proxy_correlation) is not None and not (isinstance(value, Real) and abs(float(value)) < 1):
            raise ValueError(f"proxy_correlation must be a number strictly between -1 and 1, not {value!r}.")


def guessed_spread(cohort: Cohort, estimands: Any, guesses: Guesses) -> Spread:
    """The influence is alpha e, with alpha = h(pi) c_A / (pi_A E[h]) for a contrast c, and e the outcome's residual.

    Of e's variance s^2, phase 1 leaves u unexplained. Averaged over two arms, alpha^2 is the paper's
    h^2 / (pi (1 - pi)).

        Var(alpha e | S) = E[alpha^2 | S] u + Var(alpha | S) (s^2 - u)
    """
    target = ArmMeans(listed=tuple(enumerate(cohort.arm_labels)))
    resolved, contrasts = target.estimands(estimands), target.contrasts(cohort.n_arms)
    of_treatment = read_confidence(cohort.tables, "treatment_confidence")
    pi, chances = _arm_chances(cohort, of_treatment, guesses)
    h = np.array([estimand._tilt(pi)[0] + np.zeros(cohort.n) for estimand in resolved])
    scale = (h * cohort.weight / np.average(h, axis=1, weights=cohort.weight)[:, None])[:, None]
    mean = (scale * (contrasts @ (chances / pi))).reshape(-1, cohort.n)
    square = (scale**2 * (contrasts**2 @ (chances / pi**2))).reshape(-1, cohort.n)

    outcome_sd = guesses.outcome_sd or (_LARGEST_BINARY_SD if "confidence" in cohort.tables else None)
    total = (outcome_sd or 1.0) ** 2
    unexplained = _unexplained(cohort, total, guesses.proxy_correlation, knows_outcome=of_treatment is not None)
    variances = square * unexplained + np.maximum(square - mean**2, 0) * np.maximum(total - unexplained, 0)
    full_data = guesses.design_effect * total * square.sum(axis=1) / len(cohort.rows) ** 2
    effects = pd.Index([estimand.name for estimand in resolved])
    if cohort.n_arms > 2:
        pairs = [f"{later} vs {earlier}" for earlier, later in combinations(cohort.arm_labels, 2)]
        effects = pd.MultiIndex.from_product([effects, pairs], names=["estimand", "contrast"])
    return Spread(target, effects, variances, variances, square * total, None if outcome_sd is None else full_data)


def _unexplained(cohort: Cohort, total: float, correlation: float | None, knows_outcome: bool) -> Array | float:
    """u, the variance of the outcome given phase 1."""
    level = None if correlation is None else total * (1 - correlation**2)
    if (confidence := read_confidence(cohort.tables, "confidence")) is None:
        is_costly = "confidence" in cohort.tables or not knows_outcome
        return total * is_costly if level is None else level
    doubt = _guarded(confidence * (1 - confidence), cohort)
    return doubt if level is None else doubt * level / doubt[cohort.rows].mean()


def _guarded(doubt: Array, cohort: Cohort) -> Array:
    """A machine that is sure and wrong must not keep a unit out of the sample."""
    return np.asarray(_TRUST * doubt + (1 - _TRUST) * doubt[cohort.rows].mean())


def _arm_chances(cohort: Cohort, confidence: Array | None, guesses: Guesses) -> tuple[Array, Array]:
    """Each arm's chance given the covariates, and given the treatment's proxy too."""
    named = np.asarray(cohort.a == np.arange(cohort.n_arms)[:, None], dtype=float)
    known = None if guesses.propensity is None else np.nan_to_num(read_propensity(guesses.propensity, cohort), nan=0.5)
    if guesses.proxy_accuracy is not None:
        if confidence is not None:
            raise ValueError("proxy_accuracy and treatment_confidence both say how often T is right. Give one of them.")
        if cohort.n_arms > 2:
            raise ValueError(
                "proxy_accuracy is for two arms. Give each label's chance of being right as treatment_confidence."
            )
        sensitivity, specificity = _read_accuracy(guesses.proxy_accuracy)
        treated = (_regressed(cohort, named)[1] - (1 - specificity)) / (sensitivity + specificity - 1)
        pi = np.clip([1 - treated, treated], _CLIP, 1 - _CLIP) if known is None else known
        joint = pi * np.array([[specificity, 1 - specificity], [1 - sensitivity, sensitivity]])[:, cohort.a]
        return pi, joint / joint.sum(axis=0)
    if confidence is not None:
        # Of two labels the likelier was given, so a predicted probability serves as well as a confidence.
        error = _guarded(np.minimum(confidence, 1 - confidence) if cohort.n_arms == 2 else 1 - confidence, cohort)
        others = (1 - named) * named.mean(axis=1, keepdims=True)
        named = (1 - error) * named + error * others / others.sum(axis=0)
    return np.clip(_regressed(cohort, named), _CLIP, 1 - _CLIP) if known is None else known, named


def _regressed(cohort: Cohort, chances: Array) -> Array:
    """On the phase-1 covariates."""
    covariates, rows = cohort.covariates(), cohort.rows[rows_to_fit(len(cohort.rows))]
    seen, weights = covariates.take(rows), cohort.weight[rows]
    found = np.array(
        [fit_one(seen, own[rows], weights, True).predict(covariates) for own in chances[cohort.n_arms == 2 :]]
    )
    return np.vstack([1 - found, found]) if cohort.n_arms == 2 else found / found.sum(axis=0)


def _read_accuracy(accuracy: Any) -> tuple[float, float]:
    pair = np.asarray(accuracy, dtype=float)
    if pair.shape != (2,) or not (pair.max() <= 1 and pair.sum() > 1):
        raise ValueError(
            f"proxy_accuracy must be (sensitivity, specificity), each at most 1 and together over 1, not {accuracy!r}."
        )
    return float(pair[0]), float(pair[1])
