"""Results for a censored outcome beyond the risk by the horizon: the risk at any time, and the restricted mean."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from .._columns.follow_up import FEW_EVENTS, FollowUp, time_point
from .._common import Array, block_diagonal, check_fraction
from .._scores.fit import Fit
from .._targets.estimands import Estimand
from .._warnings import SamplingWarning, warn
from .curve_limits import table_with_limits
from .means_by_time import arm_means_at, arms_and_differences

_HORIZON_ROUNDING = 1e-12  # A time that exceeds the horizon by no more than this share of it is taken as the horizon.


def follow_up_of(fit: Fit, result: str) -> FollowUp:
    """The sampled units' follow-up. Without any, the ``result`` that needs it is refused by name."""
    if fit.sample.follow_up is None:
        raise ValueError(f"{result} is for a censored outcome. Fit with horizon= and event= (event_col).")
    return fit.sample.follow_up


def restricted_mean(fit: Fit, estimands: list[Estimand], alpha: float) -> pd.DataFrame:
    """t (1 - E[(1 - T / t) 1{event by t}]) at the horizon t, in each arm, and the differences."""
    horizon = follow_up_of(fit, "restricted_mean").horizon
    shares_lost, _ = arm_means_at(fit, estimands, [horizon], time_lost=True)
    means = shares_lost.map(lambda share: horizon * (1 - share), lambda share: np.full_like(share, -horizon))
    names, curve_weights = arms_and_differences(fit)
    estimates = means.linear(block_diagonal(curve_weights, len(estimands)))
    index = pd.MultiIndex.from_product([[estimand.name for estimand in estimands], names], names=["estimand", "arm"])
    return estimates.table(index, alpha)[["estimate", "std_error", "ci_lower", "ci_upper"]]


def risk_curve(fit: Fit, estimand: Estimand, times: Any, alpha: float) -> pd.DataFrame:
    """Each arm's risk of the event by each time, and the differences, with intervals and joint bands."""
    follow_up = follow_up_of(fit, "risk_curve")
    alpha = check_fraction(alpha, "alpha")
    points = _default_times(fit, follow_up) if times is None else _read_times(fit, follow_up, times)
    risks, dofs = arm_means_at(fit, [estimand], list(points), time_lost=False)
    risks = replace(risks, values=_isotonic_risks(risks.values, len(points)))

    index = pd.to_timedelta(points, unit="D") if follow_up.in_days else pd.Index(points)
    names, curve_weights = arms_and_differences(fit)
    tables = {}
    for name, arm_weights, dof in zip(names, curve_weights, dofs, strict=True):
        curve = risks.linear(block_diagonal(arm_weights, len(points)))
        is_risk = arm_weights.min() == 0  # A difference has a weight of -1.
        tables[name] = table_with_limits(curve, dof, alpha, is_risk).set_axis(index)
    return pd.concat(tables, names=["curve", "time"])


def _isotonic_risks(risks: Array, n_times: int) -> Array:
    """Each arm's curve, projected on the increasing curves within [0, 1]. That brings it no farther from the truth.

    The argument and the result are (n_repetitions, n_times * n_arms), by time and then by arm.
    """
    curves = risks.reshape(len(risks), n_times, -1)
    increasing = np.apply_along_axis(lambda curve: isotonic_regression(curve).x, 1, curves)
    return np.asarray(np.clip(increasing, 0, 1)).reshape(risks.shape)


def _first_reliable_time(fit: Fit, follow_up: FollowUp) -> float:
    """The first time by which each arm has FEW_EVENTS sampled events. It is infinite if some arm never has."""
    times_reached = []
    for in_arm in fit.sample.in_arm:
        event_times = np.sort(follow_up.time[(follow_up.event_seen == 1) & in_arm])
        if len(event_times) < FEW_EVENTS:
            return np.inf
        times_reached.append(event_times[FEW_EVENTS - 1])
    return float(max(times_reached))


def _default_times(fit: Fit, follow_up: FollowUp) -> Array:
    """The ends of the hazards' periods, from the first reliable time on. The horizon is always among them."""
    edges = fit.hazards[0].timeline.edges
    earliest = min(_first_reliable_time(fit, follow_up), follow_up.horizon)
    return np.asarray(edges[(edges > 0) & (edges >= earliest)])


def _read_times(fit: Fit, follow_up: FollowUp, times: Any) -> Array:
    """The caller's time or times as distinct positive numbers, in order."""
    listed = list(times) if np.ndim(times) else [times]
    # Every risk curve starts from zero, so people list that time too. 0 * time is zero as a number or as a duration.
    nonzero = [time for time in listed if time != 0 * time]
    points = np.unique([time_point(time, "times", follow_up.in_days) for time in nonzero])
    if not len(points) or points[-1] > follow_up.horizon * (1 + _HORIZON_ROUNDING):
        raise ValueError(f"times must hold a positive time, and none beyond horizon={follow_up.horizon:g}.")
    too_early = points[points < _first_reliable_time(fit, follow_up)]
    if len(too_early):
        warn(
            f"An arm has fewer than {FEW_EVENTS} sampled events by time {too_early.max():g}, so the "
            "limits up to then, and the joint band, are too narrow. Start at a later time.",
            SamplingWarning,
        )
    return np.asarray(np.minimum(points, follow_up.horizon))
