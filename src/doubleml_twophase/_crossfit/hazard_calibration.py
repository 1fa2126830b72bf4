"""Recalibrate fitted hazards within each arm and period: first their level, then their slope on the covariates."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._censoring.periods import Periods
from .._common import Array
from .._models.fitted import Fitted
from .._models.glm import information_weights
from .hazard_rows import hazard_log_odds, share_of_weight_kept

_SHIFT_PRECISION = 1.0  # Of the normal prior on a shift of the log odds. A period with next to no events stays put.
_MOST_STEPS = 20  # Of Newton's method. Should they run out, the last coefficients serve.
_TOLERANCE = 1e-8  # It stops once no coefficient moves by as much.
_LONGEST_STEP = 1.0  # A period's step is shortened so that none of its coefficients moves by more.
_LEAST_SPREAD = 1e-6  # Log odds that differ by less between the units count as constant, and get no slope.
_BEYOND_CHANCE = 3  # The slopes' chi-squared statistic must exceed its mean by so many standard deviations.
_SMALLEST_DIVISOR = 1e-12  # For a period in which nobody in the arm is at risk.
# A floor under sum I^2 / V, so that slopes with next to no information are not given a huge prior variance.
_LEAST_SLOPE_INFORMATION = 1.0


class _ArmRows(NamedTuple):
    """One arm's person-periods, in some of the periods."""

    is_in_arm: Array  # (m,)
    happened: Array  # (n_periods, n_in_arm)
    weight: Array  # (n_periods, n_in_arm) the unit's, scaled to the arm's effective size, times its time at risk

    @classmethod
    def of(cls, periods: Periods, arm: int, chosen_periods: Array, weights: Array) -> "_ArmRows":
        is_in_arm = periods.arm == arm
        happened = periods.happened[chosen_periods][:, is_in_arm]
        time_at_risk = periods.exposure[chosen_periods][:, is_in_arm]
        return cls(is_in_arm, happened, information_weights(weights[is_in_arm]) * time_at_risk)


def calibrated_to_events(hazards: Array, periods: Periods, weights: Array) -> Array:
    """Shift the log odds of each arm and period until the expected events equal the observed ones, but for a prior.

    A learner that ignores or shrinks the periods then still starts from Kaplan-Meier. ``hazards`` and the result are
    (n_arms, n_active, m), and ``weights`` is (m,).
    """
    log_odds = hazard_log_odds(hazards)
    intercept = np.ones((1, *log_odds.shape[1:]))
    for arm in range(len(log_odds)):
        rows = _ArmRows.of(periods, arm, periods.active, weights)
        log_odds[arm] += _correction(log_odds[arm], intercept, np.array([_SHIFT_PRECISION]), rows)
    return np.asarray(expit(log_odds))


def with_changing_effects(fitted: Fitted, periods: Periods, weights: Array) -> Array:
    """Let the covariates' joint effect on a hazard grow, fade or reverse over time, as far as the data show it.

    The log odds of each arm and period get a shift, and a slope on that joint effect. The slopes have a normal prior,
    whose variance is zero, so that nothing changes, unless their scores are well beyond chance.
    ``weights`` is (m,), and the resulting hazards are (n_arms, n_periods, m).

    The joint effect is the log odds by models which leave out whole folds. If each unit were left out alone, its
    prediction would fall with its own event, and where the covariates matter little the slope would recover that.
    """
    hazards = fitted.by_fold[0].copy()
    bounded_weights = weights * share_of_weight_kept(weights)
    joint_effect = hazard_log_odds(hazards) if fitted.joint_effect is None else fitted.joint_effect
    for arm in range(len(hazards)):
        spread = np.ptp(joint_effect[arm][:, periods.arm == arm], axis=1)
        varying = np.flatnonzero(spread > _LEAST_SPREAD)
        rows = _ArmRows.of(periods, arm, varying, bounded_weights)
        hazards[arm, varying] = _with_slopes(hazards[arm, varying], joint_effect[arm, varying], rows)
    return np.asarray(hazards)


def _with_slopes(hazards: Array, joint_effect: Array, rows: _ArmRows) -> Array:
    """expit(logit(h) + a + b z) in each period, for one arm's hazards h and the standardised joint effect z.

    ``hazards``, ``joint_effect`` and the result are (n_periods, m).
    """
    log_odds = hazard_log_odds(hazards)
    mean = expit(log_odds[:, rows.is_in_arm])
    residuals = rows.weight * (rows.happened - mean)
    curvature = rows.weight * mean * (1 - mean)
    regressor = _standardised_by_period(joint_effect, curvature, rows)
    prior_variance = _slope_prior_variance(regressor[:, rows.is_in_arm], residuals, curvature)
    if prior_variance > 0:
        basis = np.array([np.ones_like(regressor), regressor])
        prior_precision = np.array([_SHIFT_PRECISION, 1 / prior_variance])
        return np.asarray(expit(log_odds + _correction(log_odds, basis, prior_precision, rows)))
    return hazards


def _standardised_by_period(values: Array, curvature: Array, rows: _ArmRows) -> Array:
    """(x - centre) / scale, as (n_periods, m), with each period's centre and scale taken from the arm's rows.

    The centre is weighted by the ``curvature`` (n_periods, n_in_arm), which makes a slope orthogonal to the shift.
    """
    centred = values - _period_means(values[:, rows.is_in_arm], curvature)
    scale = np.sqrt(_period_means(centred[:, rows.is_in_arm] ** 2, rows.weight))
    return np.asarray(centred / np.maximum(scale, _LEAST_SPREAD))


def _period_means(values: Array, weight: Array) -> Array:
    """sum w x / sum w in each period, from (n_periods, n_units) to (n_periods, 1)."""
    total_weight = np.maximum(weight.sum(axis=1, keepdims=True), _SMALLEST_DIVISOR)
    return np.asarray((weight * values).sum(axis=1, keepdims=True) / total_weight)


def _slope_prior_variance(regressor: Array, residuals: Array, curvature: Array) -> float:
    """A moment estimate of the variance v of the periods' slopes on the regressor z.

    A period's slope has the score U = sum e z, with the variance V, and the information I = sum c z^2. Over k periods,
    chi^2 = sum U^2 / V has the mean k + v sum I^2 / V. Only what it has beyond chance counts toward v.
    z, the weighted residuals e and the weighted curvatures c are (n_periods, n_units).
    """
    unit_scores = residuals * regressor
    information = (curvature * regressor**2).sum(axis=1)
    # The observed variance allows for the weights, and the expected one for a period with few events.
    observed_variance = (unit_scores**2).sum(axis=1)
    score_variance = np.maximum(observed_variance, information) + _SMALLEST_DIVISOR
    chi_square = np.sum(unit_scores.sum(axis=1) ** 2 / score_variance)
    n_periods = len(regressor)
    excess = chi_square - n_periods - _BEYOND_CHANCE * np.sqrt(2 * n_periods)
    if excess > 0:
        return float(excess / max(np.sum(information**2 / score_variance), _LEAST_SLOPE_INFORMATION))
    return 0.0


def _correction(log_odds: Array, basis: Array, prior_precision: Array, rows: _ArmRows) -> Array:
    """b'x for all units, with each period's b fitted to the arm's rows as an addition to their log odds.

    ``log_odds`` and the result are (n_periods, m), and the ``basis`` x is (n_terms, n_periods, m).
    """
    offset = log_odds[:, rows.is_in_arm]
    terms = basis[:, :, rows.is_in_arm]
    coef = _ridge_logit_by_period(offset, terms, rows.happened, rows.weight, prior_precision)
    return _linear_predictor(coef, basis)


def _ridge_logit_by_period(offset: Array, terms: Array, y: Array, weight: Array, prior_precision: Array) -> Array:
    """For each period, the b that solves sum w x (y - expit(offset + b'x)) = prior_precision * b.

    ``offset``, y and the weights w are (n_periods, n_units). The ``terms`` x are (n_terms, n_periods, n_units),
    ``prior_precision`` is (n_terms,), and b is (n_periods, n_terms). Newton's method takes all periods at once.
    """
    coef = np.zeros((len(offset), len(terms)))
    for _ in range(_MOST_STEPS):
        mean = expit(offset + _linear_predictor(coef, terms))
        residuals = weight * (y - mean)
        curvature = weight * mean * (1 - mean)
        score = np.einsum("kpu,pu->pk", terms, residuals) - prior_precision * coef
        information = np.einsum("kpu,lpu->pkl", terms, terms * curvature) + np.diag(prior_precision)
        step = np.linalg.solve(information, score[..., None])[..., 0]
        size = np.abs(step).max(axis=1, keepdims=True)
        coef += step / np.maximum(size / _LONGEST_STEP, 1)
        if size.max() < _TOLERANCE:
            break
    return coef


def _linear_predictor(coef: Array, terms: Array) -> Array:
    """b'x, as (n_periods, n_units), from b (n_periods, n_terms) and x (n_terms, n_periods, n_units)."""
    return np.asarray(np.einsum("pk,kpu->pu", coef, terms))
