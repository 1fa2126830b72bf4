"""The marginal hazard ratio: the coefficient of a Cox model that is fitted to the arms' adjusted risk curves."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from .._columns.follow_up import FollowUp
from .._common import COMPLEX_STEP, Array
from .._scores.fit import Fit
from .._scores.inference import Estimates
from .._targets.estimands import Estimand
from .means_by_time import arm_means_at
from .survival import follow_up_of

_N_PERIODS = 10  # The curves are read at the deciles of the event times.
_LEAST_SURVIVAL = 1e-4  # An estimated risk can reach or pass 1, where the cumulative hazard would not be finite.
_NEGLIGIBLE_HAZARD = 1e-6  # Below this, a period's events over its hazard are close to 0 / 0.
_MOST_NEWTON_STEPS = 100  # Curves that give no root by then are refused.
_LONGEST_STEP = 1.0  # No step multiplies a hazard ratio by more than e.
_TOLERANCE = 1e-10  # The root is reached when no log hazard ratio moves by this much.


def log_hazard_ratios(fit: Fit, estimands: Sequence[Estimand]) -> Estimates:
    """By estimand, then arm: the log of its hazard over the first arm's, with the delta method's covariance."""
    times = _period_ends(follow_up_of(fit, "hazard_ratio"))
    risks, _ = arm_means_at(fit, estimands, list(times), time_lost=False)
    # The risks come by time, then estimand, then arm. places[e] (n_times, n_arms) has the positions of estimand e's.
    n_risks = risks.values.shape[1]
    places = np.arange(n_risks).reshape(len(times), len(estimands), -1).swapaxes(0, 1)
    to_order_of_risks = np.argsort(places.ravel())

    values = []
    jacobians = []
    for repetition in risks.values:
        by_estimand = [
            _fit_cox(repetition[place], estimand.name, fit.sample.arm_names)
            for place, estimand in zip(places, estimands, strict=True)
        ]
        coefficients, derivatives = zip(*by_estimand, strict=True)
        values.append(np.concatenate(coefficients))
        jacobians.append(block_diag(*derivatives)[:, to_order_of_risks])
    return risks.transformed(np.array(values), np.array(jacobians))


def _period_ends(follow_up: FollowUp) -> Array:
    """The distinct positive quantiles of the sampled event times, and the horizon, as (n_times,)."""
    event_times = follow_up.time[follow_up.event_seen == 1]
    levels = np.arange(1, _N_PERIODS) / _N_PERIODS
    quantiles = np.quantile(event_times, levels, method="lower")
    return np.asarray(np.unique(np.append(quantiles[quantiles > 0], follow_up.horizon)))


def _life_table(risks: Array) -> tuple[Array, Array]:
    """Each period's events e_j = S_(j-1) - S_j, and its share at risk r_j = e_j / log(S_(j-1) / S_j).

    S = 1 - risk is the survival, with S_0 = 1. All arrays are (n_times, n_arms), and may be complex.
    """
    survival = 1 - np.vstack([np.zeros(risks.shape[1]), risks])
    survival = np.where(survival.real > _LEAST_SURVIVAL, survival, _LEAST_SURVIVAL)
    events = -np.diff(survival, axis=0)
    hazard = -np.diff(np.log(survival), axis=0)
    # As the hazard goes to zero, r tends to the survival halfway through the period.
    is_negligible = np.abs(hazard.real) < _NEGLIGIBLE_HAZARD
    midway_survival = survival[1:] + events / 2
    divisor = np.where(is_negligible, 1, hazard)
    return events, np.where(is_negligible, midway_survival, events / divisor)


def _cox_score(beta: Array, risks: Array) -> Array:
    """U_a = sum_j [e_aj - r_aj exp(beta_a) / (sum_b r_bj exp(beta_b)) * sum_b e_bj], for each arm a after the first.

    That is the arm's events less those expected, in arms of equal size that nobody leaves. e and r are the
    `_life_table` of the risks (n_times, n_arms). ``beta`` and U are (n_arms - 1,), since the first arm's beta is 0.
    Where hazards are proportional the root is their log ratio, however long the periods.
    """
    events, at_risk = _life_table(risks)
    intensity = at_risk * np.exp(np.append(0, beta))
    share = intensity / intensity.sum(axis=1, keepdims=True)
    expected = share * events.sum(axis=1, keepdims=True)
    return np.asarray((events - expected).sum(axis=0)[1:])


def _jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    """J[i, k] = Im f_i(point + 1j h e_k) / h, the complex-step derivative, as (n_outputs, point.size)."""
    directions = np.eye(point.size).reshape(-1, *point.shape)
    columns = [function(point + 1j * COMPLEX_STEP * direction).imag / COMPLEX_STEP for direction in directions]
    return np.array(columns).T


def _fit_cox(risks: Array, estimand_name: str, arm_names: Sequence[str]) -> tuple[Array, Array]:
    """The root beta (n_arms,) of `_cox_score` by Newton's method, and its derivatives (n_arms, n_times * n_arms).

    The risks are (n_times, n_arms), and d beta / d risks = -(dU / d beta)^-1 dU / d risks. The first arm has zeros.
    """
    final_risks = risks[-1]
    if final_risks.min() <= 0:
        raise ValueError(
            f"The {estimand_name} risk of the {arm_names[final_risks.argmin()]} arm is estimated at "
            f"{final_risks.min():.3g}, where the hazard ratio is not defined. Report the difference in risks, or "
            "choose a later horizon."
        )
    score_at = partial(_cox_score, risks=risks)
    beta = np.log(final_risks[1:] / final_risks[0])  # The start is the log risk ratio at the horizon.
    for _ in range(_MOST_NEWTON_STEPS):
        hessian = _jacobian(score_at, beta)
        step = np.linalg.solve(hessian, score_at(beta))
        step_length = np.abs(step).max()
        beta = beta - step / max(step_length / _LONGEST_STEP, 1)
        if step_length < _TOLERANCE:
            score_by_risk = _jacobian(partial(_cox_score, beta), risks)
            beta_by_risk = -np.linalg.solve(hessian, score_by_risk)
            return np.append(0, beta), np.vstack([np.zeros(risks.size), beta_by_risk])
    raise ValueError(
        f"The {estimand_name} risk curves are too erratic to imply a hazard ratio. Report the difference in risks."
    )
