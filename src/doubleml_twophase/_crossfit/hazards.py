"""Cross-fitted hazards: of the event, of a competing event, or of censoring."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._censoring.periods import Periods
from .._columns.covariates import Covariates
from .._common import Array, Stream, generator
from .._models.fitted import Fitted
from .._parallel import Execution
from .._sample.folds import Training
from .crossfit import CrossFitter
from .hazard_calibration import calibrated_to_events
from .hazard_rows import SMALLEST_HAZARD, HazardRows, hazard_log_odds
from .held_out import HeldOut
from .library import Library
from .quality import Baseline, warn_if_poor

_MOST_ROWS_JUDGED = 15_000  # Of the person-periods. It limits the time that the baseline takes.
_DESCRIPTIONS = {"event": "the event's hazard", "competing": "a competing event's hazard", "censoring": "censoring"}


def learn_hazard(
    name: str,
    periods: Periods,
    covariates: Covariates,
    trainings: Sequence[Training],
    library: Library,
    seed: int,
    execution: Execution,
    review: bool,
    compared: Array,
) -> list[Fitted]:
    """One fit for each repetition. Its ``by_fold[0]`` has the held-out hazards, as (n_arms, n_periods, m).

    With ``review``, the learners are judged. Where each fold has models of its own, ``by_fold[1 + k]`` then has how far
    fold k's hazards depart from the held-out ones, for the ``compared`` units, which are a mask (m,).
    """
    unit_weight = trainings[0].weight
    in_sample = trainings[0].count == 1
    has_models_by_fold = bool(library.learners) or trainings[0].whole is None
    compares_folds = review and not in_sample and has_models_by_fold

    rows = HazardRows.of(name, periods, covariates, unit_weight)
    row_trainings = [rows.training(training) for training in trainings]
    cross_fitter = CrossFitter(
        rows.covariates,
        regressions={name: rows.regression},
        libraries={name: library},
        split=rows.draw_folds,
        compared=compared[rows.unit] & compares_folds,
        seed=seed,
        execution=execution,
    )
    fits = [
        _as_hazards(by_name[name], rows, training, unit_weight, compares_folds)
        for by_name, training in zip(cross_fitter.run(row_trainings), row_trainings, strict=True)
    ]
    if review and library.is_doubted(in_sample):
        _review_hazards(fits[0].by_fold[0], rows, library.label, in_sample)
    return fits


def as_in_fold(chances: Array, learnt: Array, fold: int) -> Array:
    """The final hazards (n_arms, n_periods, m), plus a fold's departure in the ``by_fold`` that `learn_hazard` gave."""
    has_departures = len(learnt) > 1
    if not has_departures:
        return chances
    return np.asarray(np.clip(chances + learnt[1 + fold], 0, 1 - SMALLEST_HAZARD))


def _as_hazards(
    fitted: Fitted, rows: HazardRows, training: Training, unit_weight: Array, compares_folds: bool
) -> Fitted:
    """From one repetition's predictions for the rows to the fit that `learn_hazard` describes.

    In a period that is not active the hazard is zero.
    """
    periods = rows.periods
    held_out = training.held_out(fitted.by_fold)
    n_departures = training.count if compares_folds else 0
    hazards = np.zeros((1 + n_departures, rows.regression.n_rows, *periods.happened.shape))
    hazards[0][:, periods.active] = calibrated_to_events(rows.by_period(held_out), periods, unit_weight)
    if compares_folds:
        hazards[1:, :, periods.active] = rows.by_period(fitted.by_fold - held_out)

    joint_effect = None
    built_in = fitted.linearised
    if isinstance(built_in, HeldOut) and built_in.splits[0].leaves_out:
        folds = rows.draw_folds(generator(0, Stream.HAZARDS))  # The same folds, whatever the user's seed.
        by_whole_folds = _by_whole_folds(held_out, built_in, folds)
        joint_effect = np.zeros(hazards.shape[1:])
        joint_effect[:, periods.active] = rows.by_period(hazard_log_odds(by_whole_folds))
    return Fitted(hazards, shares=fitted.shares, models=fitted.models, joint_effect=joint_effect)


def _by_whole_folds(held_out: Array, built_in: HeldOut, folds: Array) -> Array:
    """A stack's ``held_out`` hazards, had the built-in model left out these folds and not one unit at a time.

    The hazards are (n_arms, n_active * m), and ``folds`` has the fold of each person-period.
    """
    change = built_in.leaving_out(folds.astype(np.intp)).predictions() - built_in.predictions()
    return np.asarray(held_out + built_in.splits[0].share * change)


def _review_hazards(hazards: Array, rows: HazardRows, label: str, in_sample: bool) -> None:
    """Compare these hazards (n_arms, n_periods, m) with the baseline's on the rows at risk, and warn if poor."""
    name = rows.regression.name
    n_arms, _, m = hazards.shape
    at_risk = np.flatnonzero(rows.is_at_risk)
    regressions = {name: rows.regression.take(at_risk)}
    baseline = Baseline.of(rows.covariates.take(at_risk), regressions, rows.weight[at_risk], _MOST_ROWS_JUDGED)
    predictions = hazards[:, rows.periods.active].reshape(n_arms, -1)
    judgement = baseline.judge(name, predictions[:, at_risk])
    # The bar for a poor loss goes by the number of units, and not by that of their rows.
    warn_if_poor(replace(judgement, effective_size=m), label, _DESCRIPTIONS[name], in_sample)
