"""Results for a censored outcome beyond the risk by the horizon: the risk at any time, and the restricted mean."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from .._censoring.hazards import Hazards
from .._columns.follow_up import FEW_EVENTS, FollowUp, time_point
from .._common import Array, block_diagonal, check_fraction, quantile
from .._crossfit.held_out import HeldOut
from .._sample.regression import OUTCOME, TREATMENT
from .._sample.sample import TwoPhaseSample
from .._scores.enrichment import Predictions
from .._scores.fit import Fit
from .._scores.infer import Solution, pooled
from .._scores.inference import Estimates
from .._scores.learned import LearnedEnrichment
from .._scores.score import Score
from .._targets.estimands import Estimand
from .._warnings import SamplingWarning, warn


def follow_up_of(fit: Fit, result: str) -> FollowUp:
    if fit.sample.follow_up is None:
        raise ValueError(f"{result} is for a censored outcome. Fit with horizon= and event= (event_col).")
    return fit.sample.follow_up


def _curves(fit: Fit) -> tuple[list[str], Array]:
    """Each arm and then the differences: their names, and their weights on the arms."""
    sample = fit.sample
    arms, differences = np.eye(sample.n_arms)[list(sample.arm_order)], fit.target.contrasts(sample.n_arms)
    names = ["difference"] if len(differences) == 1 else sample.contrast_names
    return [*sample.listed_arms, *names], np.vstack([arms, differences])


def _score_at(sample: TwoPhaseSample, score: Score, hazards: Hazards, time: float, time_lost: bool) -> Score:
    assert sample.follow_up is not None
    if time == sample.follow_up.horizon and not time_lost:
        return score
    y, mu = hazards.outcomes(sample.follow_up, sample.arm, time, time_lost)
    # Of a working model's sandwich, only the propensity's part holds for another outcome.
    linearised = {name: models for name, models in score.linearised.items() if name == TREATMENT}
    if isinstance(built_in := score.linearised.get(OUTCOME), HeldOut):
        linearised[OUTCOME] = built_in = built_in.for_outcome(y)
        mu = built_in.predictions()
    enrichment, outside = score.enrichment, None
    if isinstance(enrichment, LearnedEnrichment):
        scale = np.sum(mu @ sample.weight) / np.sum(score.units.mu @ sample.weight)
        enrichment = enrichment.for_outcome(hazards.phase1_outcome(sample, time, time_lost), float(scale))
        outside = [units.with_outcome(y, scale * units.mu) for units in score.predictions.outside or ()]
    predictions = Predictions(score.units.with_outcome(y, mu), outside=outside)
    return replace(score, predictions=predictions, enrichment=enrichment, linearised=linearised)


def arm_means_at(
    fit: Fit, estimands: Sequence[Estimand], times: Sequence[float], time_lost: bool
) -> tuple[Estimates, Array]:
    """By time, then estimand, then arm; and the degrees of freedom of each arm's and the difference's variance."""
    design = fit.sample.design
    _, curves = _curves(fit)
    solutions, dofs = [], []
    for score, hazards in zip(fit.scores, fit.hazards, strict=True):
        by_time = [_solved(_score_at(fit.sample, score, hazards, time, time_lost), estimands) for time in times]
        theta, influence, bias = map(np.concatenate, zip(*by_time, strict=True))
        parts = design.independent_parts(influence, score.enrichment)
        solutions.append(Solution(theta, parts.spread, bias=bias))
        of_first = curves @ np.eye(curves.shape[1], len(theta) // len(times))
        dofs.append(parts.combined(block_diagonal(of_first, len(times))).dof().reshape(len(times), -1))
    return pooled(solutions, design.dof), np.mean(dofs, axis=0).T


def _solved(score: Score, estimands: Sequence[Estimand]) -> tuple[Array, Array, Array]:
    """The arms' means, their influence, and the bias to allow for."""
    theta, influence, scale = score.ratios(estimands)
    return theta, influence, score.bias(estimands, theta, scale)


def restricted_mean(fit: Fit, estimands: list[Estimand], alpha: float) -> pd.DataFrame:
    """t (1 - E[(1 - T / t) 1{event by t}]) in each arm, and the difference."""
    horizon = follow_up_of(fit, "restricted_mean").horizon
    lost, _ = arm_means_at(fit, estimands, [horizon], time_lost=True)
    means = lost.map(lambda share: horizon * (1 - share), lambda share: np.full_like(share, -horizon))
    names, curves = _curves(fit)
    index = pd.MultiIndex.from_product([[one.name for one in estimands], names], names=["estimand", "arm"])
    table = means.linear(block_diagonal(curves, len(estimands))).table(index, alpha)
    return table[["estimate", "std_error", "ci_lower", "ci_upper"]]


def risk_curve(fit: Fit, estimand: Estimand, times: Any, alpha: float) -> pd.DataFrame:
    follow_up, alpha = follow_up_of(fit, "risk_curve"), check_fraction(alpha, "alpha")
    points = _default_times(fit, follow_up) if times is None else _read_times(fit, follow_up, times)
    raw, dofs = arm_means_at(fit, [estimand], list(points), time_lost=False)
    # Projection on the increasing curves within [0, 1] brings the estimate no farther from the truth.
    by_arm = raw.values.reshape(len(raw.values), len(points), -1)
    projected = np.apply_along_axis(lambda curve: np.clip(isotonic_regression(curve).x, 0, 1), 1, by_arm)
    risks = replace(raw, values=projected.reshape(raw.values.shape))
    tables = {
        name: _with_bands(risks.linear(block_diagonal(row, len(points))), dof, alpha, is_risk=row.min() == 0)
        for name, row, dof in zip(*_curves(fit), dofs, strict=True)
    }
    index = pd.to_timedelta(points, unit="D") if follow_up.in_days else pd.Index(points)
    return pd.concat({name: table.set_axis(index) for name, table in tables.items()}, names=["curve", "time"])


def _with_bands(curve: Estimates, dof: Array, alpha: float, is_risk: bool) -> pd.DataFrame:
    """A risk's limits are made on the log-odds scale, which suits the few events of early times."""
    # A band reaches far into the tails, where the noise of the standard errors tells. So it is widened to Student's t.
    tail = 1 - alpha / 2 / len(dof)
    wider = np.array([quantile(tail, min(own, curve.dof)) for own in dof]) / quantile(tail, curve.dof)

    def four_limits(own: Estimates, link: str) -> Array:
        band = own.transformed(own.values, np.diag(wider))
        return np.vstack([own.interval_through(link, alpha), band.interval_through(link, alpha, joint=True)])

    plain = four_limits(curve, "identity")
    limits = np.clip(plain, -1, 1)
    if is_risk:
        # Within a standard error of 0 or 1 that scale would give a useless limit.
        inside = np.minimum(curve.point, 1 - curve.point) > curve.se
        safe = replace(curve, values=np.where(inside, np.clip(curve.values, 1e-12, 1 - 1e-12), 0.5))
        limits = np.clip(np.where(inside, four_limits(safe, "logit"), plain), 0, 1)
        # Lower limits only fall and upper ones only rise, so that they are monotone without covering less.
        limits[::2] = np.minimum.accumulate(limits[::2, ::-1], axis=1)[:, ::-1]
        limits[1::2] = np.maximum.accumulate(limits[1::2], axis=1)
    names = ["estimate", "std_error", "ci_lower", "ci_upper", "band_lower", "band_upper"]
    return pd.DataFrame(np.array([curve.point, curve.se, *limits]).T, columns=names)


def _first_reliable_time(fit: Fit, follow_up: FollowUp) -> float:
    """When each arm has seen a few events."""
    by_arm = [np.sort(follow_up.time[(follow_up.event_seen == 1) & inside]) for inside in fit.sample.in_arm]
    return float(max(times[FEW_EVENTS - 1] if len(times) >= FEW_EVENTS else np.inf for times in by_arm))


def _default_times(fit: Fit, follow_up: FollowUp) -> Array:
    edges = fit.hazards[0].timeline.edges
    return np.asarray(edges[(edges > 0) & (edges >= min(_first_reliable_time(fit, follow_up), follow_up.horizon))])


def _read_times(fit: Fit, follow_up: FollowUp, times: Any) -> Array:
    given = list(times) if np.ndim(times) else [times]
    # Every risk curve starts from zero, so people list that time too.
    points = np.unique([time_point(time, "times", follow_up.in_days) for time in given if time != 0 * time])
    if not len(points) or points[-1] > follow_up.horizon * (1 + 1e-12):
        raise ValueError(f"times must hold a positive time, and none beyond horizon={follow_up.horizon:g}.")
    if points[0] < (reliable := _first_reliable_time(fit, follow_up)):
        warn(
            f"An arm has fewer than {FEW_EVENTS} sampled events by time {points[points < reliable].max():g}, so the "
            "limits up to then, and the joint band, are too narrow. Start at a later time.",
            SamplingWarning,
        )
    return np.asarray(np.minimum(points, follow_up.horizon))
