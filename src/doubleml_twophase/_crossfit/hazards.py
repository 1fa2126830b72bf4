"""Cross-fitted hazards. Each is a binary regression whose rows are person-periods."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, logit

from .._censoring.periods import Periods
from .._columns.covariates import Covariates, with_number
from .._common import Array, Stream, generator
from .._models.fitted import Fitted
from .._models.glm import information_weights
from .._parallel import Execution
from .._sample.folds import OWN_FOLDS, Training, inner_folds
from .._sample.regression import Regression
from .crossfit import CrossFitter
from .held_out import HeldOut
from .library import Library
from .quality import Baseline, warn_if_poor

_SMALLEST_HAZARD = 1e-9
# Rows past the end of a unit's follow-up are predicted for, but must not count.
_NOT_AT_RISK = 1e-12
_MOST_ROWS_JUDGED = 15_000
_CALIBRATION_STEPS = 20
_WEIGHT_BOUND = 0.5
_LEAST_SPREAD = 1e-6
# Standard deviations of a chi-squared statistic.
_BEYOND_CHANCE = 3
_DESCRIPTIONS = {"event": "the event's hazard", "competing": "a competing event's hazard", "censoring": "censoring"}


def censoring_library(specification: Any, argument: str, stabilize: bool, horizon: Any) -> Library | None:
    if specification is not None and horizon is None:
        raise ValueError(f"{argument} is for a censored outcome. Set horizon and pass the event indicator, or drop it.")
    return None if specification is None else Library.of(specification, argument, stabilize)


def _log_odds(chance: Array) -> Array:
    return np.asarray(logit(np.clip(chance, _SMALLEST_HAZARD, 1 - _SMALLEST_HAZARD)))


def _bounded_say(weight: Array) -> Array:
    """The share of its weight that a unit has in the hazard models. In the estimate it keeps all of it.

    A nested case-control sample can hold one early dropout who stands for thousands, and would alone decide how
    censoring depends on the covariates.
    """
    return np.asarray(np.minimum(_WEIGHT_BOUND * np.sqrt(len(weight)) * weight.mean() / weight, 1.0))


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
    """For each repetition the held-out hazards (arms x periods x units), then any folds' departures from them.

    With ``review``, the learners are judged, and the departures are found for the ``compared`` units.

    Every sampled unit has a row in every active period. Two columns tell the periods apart: their number, and the
    log odds of the hazard without covariates.
    """
    active, m, weight = periods.active, len(periods.arm), trainings[0].weight
    unit, exposure = np.tile(np.arange(m), len(active)), periods.exposure[active].ravel()
    share = _bounded_say(weight)[unit] * np.maximum(exposure, _NOT_AT_RISK)
    row_weight, happened = weight[unit] * share, periods.happened[active]
    marginal = _log_odds(np.average(happened, axis=1, weights=row_weight.reshape(-1, m)))
    clusters = unit if covariates.clusters is None else covariates.clusters[unit]
    covariates = with_number(replace(covariates.take(unit), clusters=clusters), "period", np.repeat(active, m))
    covariates = with_number(covariates, "period_log_odds", np.repeat(np.minimum(marginal, 5.0), m))
    n_arms = int(periods.arm.max()) + 1
    arm = periods.arm[unit] if n_arms > 1 else None
    regression = Regression(name, happened.ravel().astype(float), "binary", arm, n_arms, is_outcome=True)
    by_row = [
        Training(
            one.labels[unit],
            one.rows[:, unit] & (exposure > 0),
            one.weights[:, unit] * share,
            row_weight,
            _whole_weight(one, unit, share),
        )
        for one in trainings
    ]
    split = partial(inner_folds, periods.arm[unit], clusters, OWN_FOLDS)
    in_sample, rows = trainings[0].count == 1, np.flatnonzero(exposure > 0)
    compares_folds = review and not in_sample and (bool(library.learners) or trainings[0].whole is None)
    fits = CrossFitter(
        covariates, {name: regression}, {name: library}, split, compared[unit] & compares_folds, seed, execution
    ).run(by_row)

    found = []
    for by_name, training in zip(fits, by_row, strict=True):
        fitted = by_name[name]
        own = training.held_out(fitted.by_fold)
        chances = np.zeros((1 + compares_folds * training.count, n_arms, *periods.happened.shape))
        chances[0][:, active] = _calibrated(own.reshape(n_arms, -1, m), periods, weight)
        if compares_folds:
            chances[1:, :, active] = (fitted.by_fold - own).reshape(training.count, n_arms, -1, m)
        joint_effect = None
        if isinstance(fitted.linearised, HeldOut) and fitted.linearised.parts[0].leaves_out:
            by_whole_folds = _by_whole_folds(own, fitted.linearised, split(generator(0, Stream.HAZARDS)))
            joint_effect = np.zeros(chances.shape[1:])
            joint_effect[:, active] = _log_odds(by_whole_folds).reshape(n_arms, -1, m)
        found.append(Fitted(chances, shares=fitted.shares, models=fitted.models, joint_effect=joint_effect))
    if review and library.is_doubted(in_sample):
        baseline = Baseline.of(
            covariates.take(rows), {name: regression.take(rows)}, row_weight[rows], _MOST_ROWS_JUDGED
        )
        judgement = baseline.judge(name, found[0].by_fold[0][:, active].reshape(n_arms, -1)[:, rows])
        warn_if_poor(replace(judgement, effective_size=m), library.label, _DESCRIPTIONS[name], in_sample)
    return found


def _by_whole_folds(held_out: Array, built_in: HeldOut, folds: Array) -> Array:
    """A stack's ``held_out`` hazards, had the built-in model left out these folds and not one unit at a time."""
    change = built_in.leaving_out(folds.astype(np.intp)).predictions() - built_in.predictions()
    return np.asarray(held_out + built_in.parts[0].share * change)


def _whole_weight(training: Training, unit: Array, share: Array) -> Array | None:
    """Of each person-period, for a model of all of them.

    Raking balances each unit against the others, who so keep a trace of it when it is left out. A model that leaves
    out one unit at a time therefore gets the design's weights.
    """
    if training.whole is None:
        return None
    return np.asarray((training.whole if training.count == 1 else training.weight)[unit] * share)


def _calibrated(chances: Array, periods: Periods, weights: Array) -> Array:
    """Shift the log odds of each arm and period until expected events equal observed ones.

    A learner that ignores or shrinks the periods then still starts from Kaplan-Meier. A unit normal prior on the
    shift keeps a period with next to no events from moving.
    """
    log_odds = _log_odds(chances)
    for arm, all_units in enumerate(log_odds):
        rows = _ArmRows.of(periods, arm, periods.active, weights)
        all_units += rows.correction(all_units, np.ones((1, *all_units.shape)), np.ones(1))
    return np.asarray(expit(log_odds))


def as_in_fold(chances: Array, learnt: Array, fold: int) -> Array:
    """The final chances, moved by a fold's departure in what `learn_hazard` gave."""
    return chances if len(learnt) == 1 else np.asarray(np.clip(chances + learnt[1 + fold], 0, 1 - _SMALLEST_HAZARD))


def with_changing_effects(fitted: Fitted, periods: Periods, weights: Array) -> Array:
    """Let the covariates' joint effect on a hazard grow, fade or reverse over time, as far as the data show it.

    Each arm's and period's log odds get a slope on that joint effect. The variance of these slopes' prior is estimated
    from their scores, and is zero, so that nothing changes, unless they are well beyond chance.

    The joint effect is the log odds by models which leave out whole folds. If each unit were left out alone, its
    prediction would fall with its own event, and where the covariates matter little the slope would recover that.
    """
    chances, weights = fitted.by_fold[0].copy(), weights * _bounded_say(weights)
    joint_effect = _log_odds(chances) if fitted.joint_effect is None else fitted.joint_effect
    for arm, (own, by_covariates) in enumerate(zip(chances, joint_effect, strict=True)):
        varying = np.flatnonzero(np.ptp(by_covariates[:, periods.arm == arm], axis=1) > _LEAST_SPREAD)
        rows, log_odds = _ArmRows.of(periods, arm, varying, weights), _log_odds(own[varying])
        score, prior_variance = rows.slope_prior(log_odds, by_covariates[varying])
        if prior_variance > 0:
            basis, precision = np.array([np.ones_like(score), score]), np.array([1, 1 / prior_variance])
            own[varying] = expit(log_odds + rows.correction(log_odds, basis, precision))
    return np.asarray(chances)


@dataclass(frozen=True)
class _ArmRows:
    """One arm's person-periods, as periods x its units."""

    inside: Array
    happened: Array
    weight: Array

    @classmethod
    def of(cls, periods: Periods, arm: int, chosen: Array, weights: Array) -> "_ArmRows":
        inside = periods.arm == arm
        weight = information_weights(weights[inside]) * periods.exposure[chosen][:, inside]
        return cls(inside, periods.happened[chosen][:, inside], weight)

    def correction(self, log_odds: Array, basis: Array, precision: Array) -> Array:
        """For all units, from each period's logistic regression on the basis (terms x periods x units)."""
        offset, terms, coef = log_odds[:, self.inside], basis[:, :, self.inside], np.zeros((len(log_odds), len(basis)))
        for _ in range(_CALIBRATION_STEPS):
            mean = expit(offset + np.einsum("pk,kpu->pu", coef, terms))
            score = np.einsum("kpu,pu->pk", terms, self.weight * (self.happened - mean)) - precision * coef
            hessian = np.einsum("kpu,lpu->pkl", terms, terms * (self.weight * mean * (1 - mean))) + np.diag(precision)
            step = np.linalg.solve(hessian, score[..., None])[..., 0]
            size = np.abs(step).max(axis=1, keepdims=True)
            coef += step / np.maximum(size, 1)
            if size.max() < 1e-8:
                break
        return np.asarray(np.einsum("pk,kpu->pu", coef, basis))

    def slope_prior(self, log_odds: Array, joint_effect: Array) -> tuple[Array, float]:
        """The joint effect standardised within each period, and a moment estimate of the variance of its slopes."""
        mean = expit(log_odds[:, self.inside])
        information = self.weight * mean * (1 - mean)

        def average(values: Array, weight: Array) -> Array:
            total = np.maximum(weight.sum(axis=1, keepdims=True), _NOT_AT_RISK)
            return np.asarray((weight * values[:, self.inside]).sum(axis=1, keepdims=True) / total)

        centred = joint_effect - average(joint_effect, information)
        score = centred / np.maximum(np.sqrt(average(centred**2, self.weight)), _LEAST_SPREAD)
        own = score[:, self.inside]
        terms, curvature = self.weight * (self.happened - mean) * own, (information * own**2).sum(axis=1)
        # The observed variance allows for the weights, and the expected one for a period with few events.
        variance = np.maximum((terms**2).sum(axis=1), curvature) + _NOT_AT_RISK
        count = len(log_odds)
        excess = np.sum(terms.sum(axis=1) ** 2 / variance) - count - _BEYOND_CHANCE * np.sqrt(2 * count)
        return score, float(excess / max(np.sum(curvature**2 / variance), 1)) if excess > 0 else 0.0
