"""The marginal hazard ratio: the coefficient of a Cox model that is fitted to the arms' adjusted risk curves."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from .._common import Array
from .._scores.fit import Fit
from .._scores.inference import Estimates
from .._targets.estimands import Estimand
from .survival import arm_means_at, follow_up_of

_PERIODS = 10
_LEAST_SURVIVAL = 1e-4
_NEWTON_STEPS = 100
# An imaginary step gives a derivative that is exact to rounding.
_STEP = 1e-30


def log_hazards(fit: Fit, estimands: Sequence[Estimand]) -> Estimates:
    """By estimand, then arm: the log of its hazard over the first arm's."""
    follow_up = follow_up_of(fit, "hazard_ratio")
    ends = np.quantile(follow_up.time[follow_up.event_seen == 1], np.arange(1, _PERIODS) / _PERIODS, method="lower")
    times = np.unique(np.append(ends[ends > 0], follow_up.horizon))
    risks, _ = arm_means_at(fit, estimands, list(times), time_lost=False)
    # Where each estimand's times x arms are among the risks.
    places = np.arange(risks.values.shape[1]).reshape(len(times), len(estimands), -1).swapaxes(0, 1)
    values, jacobians = [], []
    for repetition in risks.values:
        pairs = zip(places, estimands, strict=True)
        solved = [_cox(repetition[place], estimand.name, fit.sample.arm_names) for place, estimand in pairs]
        values.append(np.concatenate([value for value, _ in solved]))
        jacobians.append(block_diag(*(slopes for _, slopes in solved))[:, np.argsort(places.ravel())])
    return risks.transformed(np.array(values), np.array(jacobians))


def _cox_scores(log_hazard: Array, risks: Array) -> Array:
    """Each later arm's events less those expected, in arms of equal size that nobody leaves. Risks are times x arms.

    The share at risk in a period is its events over its cumulative hazard. So where hazards are proportional the
    root is their ratio, however long the periods.
    """
    survival = 1 - np.vstack([np.zeros(risks.shape[1]), risks])
    survival = np.where(survival.real > _LEAST_SURVIVAL, survival, _LEAST_SURVIVAL)
    events, hazard = -np.diff(survival, axis=0), -np.diff(np.log(survival), axis=0)
    is_idle = np.abs(hazard.real) < 1e-6
    at_risk = np.where(is_idle, survival[1:] + events / 2, events / np.where(is_idle, 1, hazard))
    shares = at_risk * np.exp(np.append(0, log_hazard))
    expected = shares / shares.sum(axis=1, keepdims=True) * events.sum(axis=1, keepdims=True)
    return np.asarray((events - expected).sum(axis=0)[1:])


def _slopes(function: Callable[[Array], Array], point: Array) -> Array:
    steps = 1j * _STEP * np.eye(point.size).reshape(-1, *point.shape)
    return np.array([function(point + step).imag / _STEP for step in steps]).T


def _cox(risks: Array, name: str, arm_names: Sequence[str]) -> tuple[Array, Array]:
    """Each arm's coefficient, and its derivatives with respect to the risks."""
    if risks[-1].min() <= 0:
        raise ValueError(
            f"The {name} risk of the {arm_names[risks[-1].argmin()]} arm is estimated at {risks[-1].min():.3g}, where "
            "the hazard ratio is not defined. Report the difference in risks, or choose a later horizon."
        )
    root, scores = np.log(risks[-1, 1:] / risks[-1, 0]), partial(_cox_scores, risks=risks)
    for _ in range(_NEWTON_STEPS):
        hessian = _slopes(scores, root)
        step = np.linalg.solve(hessian, scores(root))
        root = root - step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 1e-10:
            slopes = -np.linalg.solve(hessian, _slopes(partial(_cox_scores, root), risks))
            return np.append(0, root), np.vstack([np.zeros(risks.size), slopes])
    raise ValueError(f"The {name} risk curves are too erratic to imply a hazard ratio. Report the difference in risks.")
