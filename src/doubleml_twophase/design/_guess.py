"""Each unit's spread before anyone is measured: the paper's rule, and what a proxy's confidence adds to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .._common import Array
from .._intake.propensity import read_propensity
from .._models.phase1 import rows_to_fit
from .._targets.arm_means import ArmMeans
from .._targets.estimands import Estimand
from ._arms import effect_index, misclassification_chance, refuse_accuracy_of_several_arms, regress_arms
from ._cohort import Cohort, read_confidence
from ._spread import Spread

# Estimated propensity scores stay this far from 0 and 1, so that no unit's inverse propensity exceeds 100.
_PROPENSITY_CLIP = 0.01
# For a unit of weight zero whose known propensity is blank. Its weight cancels the value, but would not cancel a NaN.
_STAND_IN_PROPENSITY = 0.5
# The share of a unit's doubt that comes from its own confidence. The rest is the cohort's mean doubt, since a machine
# that is sure and wrong must not keep a unit out of the sample.
_TRUST = 0.5
# sqrt(p (1 - p)) at p = 1/2, the most that a yes/no outcome can have.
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
        if self.outcome_sd is not None:
            _check_positive(self.outcome_sd, "outcome_sd")
        _check_positive(self.design_effect, "design_effect")
        _check_correlation(self.proxy_correlation)


def _check_positive(value: Any, name: str) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")


def _check_correlation(value: Any) -> None:
    if value is not None and not (isinstance(value, Real) and abs(float(value)) < 1):
        raise ValueError(f"proxy_correlation must be a number strictly between -1 and 1, not {value!r}.")


def guessed_spread(cohort: Cohort, estimands: Any, guesses: Guesses) -> Spread:
    """Each unit's spread, if the effect and the outcome's residual variance s^2 are the same for all units.

    The influence function is then alpha e, with the Riesz representer alpha and the outcome's residual e.
    """
    target = ArmMeans(listed=tuple(enumerate(cohort.arm_labels)))
    resolved = target.estimands(estimands)
    contrasts = target.contrasts(cohort.n_arms)
    treatment_confidence = read_confidence(cohort.tables, "treatment_confidence")
    pi, arm_chances = _propensity_and_arm_chances(cohort, treatment_confidence, guesses)
    tilt = _weighted_tilts(resolved, pi, cohort.weight)
    alpha_mean, alpha_square = _representer_moments(tilt, contrasts, pi, arm_chances)

    outcome_sd = guesses.outcome_sd
    if outcome_sd is None and "confidence" in cohort.tables:
        outcome_sd = _LARGEST_BINARY_SD
    # An unknown scale does not change a design. Only standard errors need it.
    residual_variance = 1.0 if outcome_sd is None else outcome_sd**2
    is_outcome_known = treatment_confidence is not None and "confidence" not in cohort.tables
    unexplained = _unexplained_variance(cohort, residual_variance, guesses.proxy_correlation, is_outcome_known)

    variances = _influence_variances(alpha_mean, alpha_square, residual_variance, unexplained)
    full_data = guesses.design_effect * residual_variance * alpha_square.sum(axis=1) / len(cohort.rows) ** 2
    return Spread(
        target=target,
        effects=effect_index([estimand.name for estimand in resolved], cohort.arm_labels),
        variances=variances,
        variances_for_se=variances,
        second_moments=alpha_square * residual_variance,
        full_data=None if outcome_sd is None else full_data,
    )


def _weighted_tilts(estimands: Sequence[Estimand], pi: Array, weight: Array) -> Array:
    """w h(pi) / E[h], as (n_estimands, n_units). ``pi`` is (n_arms, n_units), and w is the survey ``weight``."""
    # Adding zeros gives every unit an entry where h is a constant.
    h = np.array([estimand._tilt(pi)[0] + np.zeros(len(weight)) for estimand in estimands])
    mean_h = np.average(h, axis=1, weights=weight)
    return np.asarray(h * weight / mean_h[:, None])


def _representer_moments(tilt: Array, contrasts: Array, pi: Array, arm_chances: Array) -> tuple[Array, Array]:
    """E[alpha | S] and E[alpha^2 | S] given phase 1, for alpha = tilt c_A / pi_A with a contrast c and the arm A.

    Averaged over two arms, alpha^2 is the paper's h^2 / (pi (1 - pi)), up to a constant.

    ``tilt`` is (n_estimands, n_units) and ``contrasts`` is (n_contrasts, n_arms). ``pi`` and ``arm_chances``, which is
    P(A = k | S), are (n_arms, n_units). The results are (n_effects, n_units), by estimand and then by contrast.
    """
    n_units = tilt.shape[1]
    mean = tilt[:, None] * (contrasts @ (arm_chances / pi))
    square = tilt[:, None] ** 2 * (contrasts**2 @ (arm_chances / pi**2))
    return mean.reshape(-1, n_units), square.reshape(-1, n_units)


def _influence_variances(
    alpha_mean: Array, alpha_square: Array, residual_variance: float, unexplained: Array | float
) -> Array:
    """Var(alpha e | S) = E[alpha^2 | S] u + Var(alpha | S) (s^2 - u), where phase 1 leaves u of e's variance s^2.

    alpha's moments and the result are (n_effects, n_units). ``unexplained`` is u, a number or (n_units,).
    """
    alpha_variance = np.maximum(alpha_square - alpha_mean**2, 0)
    explained = np.maximum(residual_variance - unexplained, 0)
    return np.asarray(alpha_square * unexplained + alpha_variance * explained)


def _unexplained_variance(
    cohort: Cohort, residual_variance: float, correlation: float | None, is_outcome_known: bool
) -> Array | float:
    """u, the variance of the outcome given phase 1, as a number or (n_units,).

    A proxy with the ``correlation`` rho leaves s^2 (1 - rho^2). A confidence c leaves each unit its doubt c (1 - c).
    With both, the doubts are scaled to the mean s^2 (1 - rho^2).
    """
    confidence = read_confidence(cohort.tables, "confidence")
    left_by_proxy = None if correlation is None else residual_variance * (1 - correlation**2)
    if confidence is not None:
        doubt = _shrunk_to_mean(confidence * (1 - confidence), cohort.rows)
        if left_by_proxy is None:
            return doubt
        return np.asarray(doubt * left_by_proxy / doubt[cohort.rows].mean())
    if left_by_proxy is not None:
        return left_by_proxy
    return 0.0 if is_outcome_known else residual_variance


def _shrunk_to_mean(doubt: Array, rows: Array) -> Array:
    """_TRUST doubt + (1 - _TRUST) mean(doubt), as (n_units,), with the mean over ``rows``."""
    mean_doubt = doubt[rows].mean()
    return np.asarray(_TRUST * doubt + (1 - _TRUST) * mean_doubt)


def _propensity_and_arm_chances(cohort: Cohort, confidence: Array | None, guesses: Guesses) -> tuple[Array, Array]:
    """pi = P(A = k | covariates), and P(A = k | phase 1), which knows T too. Both are (n_arms, n_units).

    Unless a ``confidence`` or an accuracy says that T is a proxy, the second is the indicator of each unit's arm.
    """
    arm_chances = np.asarray(cohort.a == np.arange(cohort.n_arms)[:, None], dtype=float)
    pi = None
    if guesses.propensity is not None:
        pi = np.nan_to_num(read_propensity(guesses.propensity, cohort), nan=_STAND_IN_PROPENSITY)

    if guesses.proxy_accuracy is not None:
        if confidence is not None:
            raise ValueError("proxy_accuracy and treatment_confidence both say how often T is right. Give one of them.")
        refuse_accuracy_of_several_arms(cohort.n_arms)
        sensitivity, specificity = _read_accuracy(guesses.proxy_accuracy)
        treated = _rogan_gladen(_regress_on_phase1(arm_chances, cohort)[1], sensitivity, specificity)
        if pi is None:
            pi = np.clip([1 - treated, treated], _PROPENSITY_CLIP, 1 - _PROPENSITY_CLIP)
        return pi, _predictive_values(pi, cohort.a, sensitivity, specificity)

    if confidence is not None:
        error = _shrunk_to_mean(misclassification_chance(confidence, cohort.n_arms), cohort.rows)
        arm_chances = _chances_given_label(arm_chances, error)
    if pi is None:
        pi = np.clip(_regress_on_phase1(arm_chances, cohort), _PROPENSITY_CLIP, 1 - _PROPENSITY_CLIP)
    return pi, arm_chances


def _regress_on_phase1(arm_chances: Array, cohort: Cohort) -> Array:
    """E[arm_chances | covariates], as (n_arms, n_units), fitted to units of positive weight."""
    covariates = cohort.covariates()
    rows = cohort.rows[rows_to_fit(len(cohort.rows))]
    return regress_arms(arm_chances, covariates, rows, cohort.weight)


def _rogan_gladen(labelled_treated: Array, sensitivity: float, specificity: float) -> Array:
    """P(A = 1) = (P(T = 1) - (1 - specificity)) / (sensitivity + specificity - 1), as (n_units,), for a proxy T."""
    return (labelled_treated - (1 - specificity)) / (sensitivity + specificity - 1)


def _predictive_values(pi: Array, label: Array, sensitivity: float, specificity: float) -> Array:
    """Bayes' rule: P(A = k | T) is proportional to pi_k P(T | A = k).

    ``pi`` and the result are (2, n_units). ``label`` is the proxy T, as (n_units,).
    """
    label_given_arm = np.array([[specificity, 1 - specificity], [1 - sensitivity, sensitivity]])
    joint = pi * label_given_arm[:, label]
    return np.asarray(joint / joint.sum(axis=0))


def _chances_given_label(is_labelled: Array, error: Array) -> Array:
    """P(A = k | label): 1 - error for the labelled arm. The other arms share the error by how common their labels are.

    ``is_labelled``, which holds 0 and 1, and the result are (n_arms, n_units). ``error`` is (n_units,).
    """
    other_shares = (1 - is_labelled) * is_labelled.mean(axis=1, keepdims=True)
    return np.asarray((1 - error) * is_labelled + error * other_shares / other_shares.sum(axis=0))


def _read_accuracy(accuracy: Any) -> tuple[float, float]:
    """The sensitivity and the specificity of a proxy that is better than chance."""
    pair = np.asarray(accuracy, dtype=float)
    if pair.shape != (2,) or not (pair.max() <= 1 and pair.sum() > 1):
        raise ValueError(
            f"proxy_accuracy must be (sensitivity, specificity), each at most 1 and together over 1, not {accuracy!r}."
        )
    return float(pair[0]), float(pair[1])
