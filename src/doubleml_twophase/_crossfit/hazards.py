"""Cross-fitted hazards. Each is a binary regression whose rows are person-periods."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, logit

from .._censoring.periods import Periods
from .._columns.covariates import Covariates, with_number
from .._common import Array
from .._models.fitted import Fitted
from .._models.glm import information_weights
from .._parallel import Execution
from .._sample.folds import OWN_FOLDS, Training, inner_folds
from .._sample.regression import Regression
from .crossfit import CrossFitter
from .library import Library
from .quality import Baseline, warn_if_poor

_SMALLEST_HAZARD = 1e-9
# Rows past the end of a unit's follow-up are predicted for, but must not count.
_NOT_AT_RISK = 1e-12
_MOST_ROWS_JUDGED = 15_000
_CALIBRATION_STEPS = 20
_WEIGHT_BOUND = 0.5
_DESCRIPTIONS = {"event": "the event's hazard", "competing": "a competing event's hazard", "censoring": "censoring"}


def censoring_library(specification: Any, argument: str, stabilize: bool, horizon: Any) -> Library | None:
    if specification is not None and horizon is None:
        raise ValueError(f"{argument} is for a censored outcome. Set horizon and pass the event indicator, or drop it.")
    return None if specification is None else Library.of(specification, argument, stabilize)


def _log_odds(chance: Array) -> Array:
    return np.asarray(logit(np.clip(chance, _SMALLEST_HAZARD, 1 - _SMALLEST_HAZARD)))


def learn_hazard(
    name: str,
    periods: Periods,
    covariates: Covariates,
    trainings: Sequence[Training],
    library: Library,
    seed: int,
    execution: Execution,
    review: bool,
) -> list[Fitted]:
    """For each repetition the held-out hazards, as one fold of arms x periods x units.

    Every sampled unit has a row in every active period. Two columns tell the periods apart: their number, and the
    log odds of the hazard without covariates.
    """
    active, m, weight = periods.active, len(periods.arm), trainings[0].weight
    unit, exposure = np.tile(np.arange(m), len(active)), periods.exposure[active].ravel()
    # A nested case-control sample can hold one early dropout who stands for thousands, and would alone decide how
    # censoring depends on the covariates. So its say is bounded here; in the estimate it keeps all of its weight.
    share = np.minimum(_WEIGHT_BOUND * np.sqrt(m) * weight.mean() / weight, 1.0)[unit] * np.maximum(
        exposure, _NOT_AT_RISK
    )
    row_weight, happened = weight[unit] * share, periods.happened[active]
    marginal = _log_odds(np.average(happened, axis=1, weights=row_weight.reshape(-1, m)))
    clusters = unit if covariates.clusters is None else covariates.clusters[unit]
    covariates = with_number(replace(covariates.take(unit), clusters=clusters), "period", np.repeat(active, m))
    covariates = with_number(covariates, "period_log_odds", np.repeat(np.minimum(marginal, 5.0), m))
    n_arms = int(periods.arm.max()) + 1
    regression = Regression(name, happened.ravel().astype(float), "binary", periods.arm[unit], n_arms, is_outcome=True)
    by_row = [
        Training(one.labels[unit], one.rows[:, unit] & (exposure > 0), one.weights[:, unit] * share, row_weight)
        for one in trainings
    ]
    split = partial(inner_folds, periods.arm[unit], clusters, OWN_FOLDS)
    fits = CrossFitter(covariates, [regression], [library], split, True, seed, execution).run(by_row)

    found = []
    for (fitted,), training in zip(fits, by_row, strict=True):
        chances = np.zeros((1, n_arms, *periods.happened.shape))
        chances[0][:, active] = _calibrated(training.held_out(fitted.by_fold).reshape(n_arms, -1, m), periods, weight)
        found.append(Fitted(chances, shares=fitted.shares, models=fitted.models))
    in_sample, rows = trainings[0].count == 1, np.flatnonzero(exposure > 0)
    if review and library.is_doubted(in_sample):
        baseline = Baseline.of(covariates.take(rows), [regression.take(rows)], row_weight[rows], _MOST_ROWS_JUDGED)
        judgement = baseline.judge(0, found[0].by_fold[0][:, active].reshape(n_arms, -1)[:, rows])
        warn_if_poor(replace(judgement, effective_size=m), library.label, _DESCRIPTIONS[name], in_sample)
    return found


def _calibrated(chances: Array, periods: Periods, weights: Array) -> Array:
    """Shift the log odds of each arm and period until expected events equal observed ones.

    A learner that ignores or shrinks the periods then still starts from Kaplan-Meier. A unit normal prior on the
    shift keeps a period with next to no events from moving.
    """
    log_odds = _log_odds(chances)
    for arm, all_units in enumerate(log_odds):
        inside = periods.arm == arm
        weight = information_weights(weights[inside]) * periods.exposure[periods.active][:, inside]
        happened, own = periods.happened[periods.active][:, inside], all_units[:, inside]
        shift = np.zeros((len(own), 1))
        for _ in range(_CALIBRATION_STEPS):
            mean = expit(own + shift)
            score = (weight * (happened - mean)).sum(axis=1, keepdims=True) - shift
            step = score / ((weight * mean * (1 - mean)).sum(axis=1, keepdims=True) + 1)
            shift += np.clip(step, -1, 1)
            if np.abs(step).max() < 1e-8:
                break
        all_units += shift
    return np.asarray(expit(log_odds))
