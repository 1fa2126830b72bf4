"""Cross-fitted hazards. Each is the binary outcome of a sample whose rows are person-periods."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

from .._censoring.hazards import Hazards
from .._censoring.periods import Periods, person_periods
from .._censoring.timeline import Timeline
from .._columns.covariates import with_number
from .._columns.strata import Strata
from .._common import Array, Stream, small_seed
from .._models.builtin import BuiltIn
from .._models.glm import information_weights
from .._sample.folds import Folds
from .._sample.sample import TwoPhaseSample
from .._sample.survey import Survey
from .._targets.terms import Units
from .crossfit import CrossFit, CrossFitter, Execution, Overrides
from .library import Library
from .quality import Baseline, warn_if_poor

TARGETS = {"event": "the event's hazard", "competing": "a competing event's hazard", "censoring": "censoring"}
_SMALLEST_HAZARD = 1e-9
# Rows past the end of a unit's follow-up are predicted for, but must not count.
_NOT_AT_RISK = 1e-12
_MOST_ROWS_JUDGED = 15_000
_CALIBRATION_STEPS = 20
_WEIGHT_BOUND = 0.5


def censoring_library(specification: Any, argument: str, stabilize: bool, horizon: Any) -> Library | None:
    if specification is not None and horizon is None:
        raise ValueError(f"{argument} is for a censored outcome. Set horizon and pass the event indicator, or drop it.")
    return None if specification is None else Library.of(specification, argument, stabilize)


@dataclass(frozen=True)
class HazardFitter:
    """``event`` also serves a competing event. A sample without follow-up times has no hazards."""

    sample: TwoPhaseSample
    event: Library
    censoring: Library
    seed: int
    execution: Execution

    @cached_property
    def timeline(self) -> Timeline:
        assert self.sample.follow_up is not None
        return Timeline.of(self.sample.follow_up, self.sample.a, self.sample.weight)

    @cached_property
    def periods(self) -> dict[str, Periods]:
        if self.sample.follow_up is None:
            return {}
        return person_periods(self.timeline, self.sample.follow_up, self.sample.a)

    @cached_property
    def _training_share(self) -> Array:
        """The share of its weight that each unit has in fitting the hazards. In the estimate it keeps all of it.

        A nested case-control sample can hold one early dropout who stands for thousands, and would alone decide how
        censoring depends on the covariates. `_calibrated` restores each period's level with the full weights.
        """
        weight = self.sample.weight
        return np.asarray(np.minimum(_WEIGHT_BOUND * np.sqrt(len(weight)) * weight.mean() / weight, 1.0))

    def library(self, name: str) -> Library:
        """Without the built-in trees, which are slow on so many rows and find little in so few events."""
        library = self.censoring if name == "censoring" else self.event
        return replace(library, built_in=library.built_in and BuiltIn(with_trees=False))

    def check(self, is_raked: bool) -> None:
        for name, periods in self.periods.items():
            rows = self._rows(periods)
            weighted = is_raked or np.ptp(rows.weight[periods.exposure[periods.active].ravel() > 0]) > 0
            self.library(name).check(rows.covariates, binary=True, weighted=weighted, needs_probabilities=True)

    def _rows(self, periods: Periods) -> TwoPhaseSample:
        """Every sampled unit in every active period, as a census whose clusters keep a unit's rows together.

        Two columns tell the periods apart: their number, and the log odds of the hazard without covariates.
        """
        sample, active = self.sample, periods.active
        unit, happened = np.tile(np.arange(sample.m), len(active)), periods.happened[active]
        weight = sample.weight * self._training_share * np.maximum(periods.exposure[active], _NOT_AT_RISK)
        marginal = _log_odds((weight * happened).sum(axis=1) / weight.sum(axis=1))
        covariates = with_number(sample.covariates.take(unit), "period", np.repeat(active, sample.m))
        covariates = with_number(covariates, "period_log_odds", np.repeat(np.minimum(marginal, 5.0), sample.m))
        cluster = np.arange(sample.m)
        if sample.clusters is not None:
            cluster = np.unique(sample.clusters[sample.rows], return_inverse=True)[1]
        return TwoPhaseSample(
            sampled=np.ones(len(unit), dtype=bool),
            treated=None,
            strata=Strata(np.zeros(len(unit), dtype=np.int32), {"cohort": np.ones(1)}, {}),
            scheme="poisson",
            a=sample.a[unit],
            y=happened.ravel().astype(float),
            q=np.ones(len(unit)),
            covariates=replace(covariates, clusters=cluster[unit]),
            binary_outcome=True,
            phase1_names=[],
            survey=Survey(weight.ravel() / weight.mean(), cluster[unit], np.zeros(cluster.max() + 1, dtype=int), True),
        )

    def run(
        self, all_folds: Sequence[Folds], all_weights: Sequence[Array], review: bool
    ) -> tuple[list[Hazards], dict[str, list[CrossFit]]]:
        """The hazards of each repetition and, by name, the fits behind them."""
        m, fits = self.sample.m, {}
        chances: list[dict[str, Array]] = [{} for _ in all_folds]
        for number, (name, periods) in enumerate(self.periods.items()):
            rows, exposure = self._rows(periods), periods.exposure[periods.active].ravel()
            unit = np.arange(rows.m) % m
            labels = [folds.sampled_labels[unit] for folds in all_folds]
            row_folds = [
                Folds(own, own, folds.training[:, unit] & (exposure > 0))
                for own, folds in zip(labels, all_folds, strict=True)
            ]
            weights = [
                (own * self._training_share)[:, unit] * np.maximum(exposure, _NOT_AT_RISK) for own in all_weights
            ]
            library, seed = self.library(name), small_seed(self.seed, Stream.HAZARDS, number)
            no_propensity = Overrides(predictions={"pi": np.zeros((len(all_folds), rows.m))})
            fitter = CrossFitter(rows, library, library, seed, no_propensity, self.execution)
            fits[name] = fitter.run(row_folds, weights)
            for r, (own, fit) in enumerate(zip(labels, fits[name], strict=True)):
                held_out = np.array([fit.by_fold[key][own, np.arange(rows.m)] for key in ("mu0", "mu1")])
                held_out = self._calibrated(held_out.reshape(2, -1, m), periods)
                chances[r][name] = np.zeros((2, len(self.timeline.edges), m))
                chances[r][name][:, periods.active] = held_out
                if review and r == 0:
                    self._review(name, rows, held_out.reshape(2, -1), exposure > 0, all_folds[0].count == 1)
            fits[name] = [replace(fit, by_fold={}) for fit in fits[name]]
        return [Hazards(self.timeline, own) for own in chances if own], fits

    def _calibrated(self, chances: Array, periods: Periods) -> Array:
        """Shift the log odds of each arm and period until expected events equal observed ones.

        A learner that ignores or shrinks the periods then still starts from Kaplan-Meier. A unit normal prior on the
        shift keeps a period with next to no events from moving.
        """
        log_odds = _log_odds(chances)
        for arm in (0, 1):
            inside = self.sample.a == arm
            weight = information_weights(self.sample.weight[inside]) * periods.exposure[periods.active][:, inside]
            happened, own = periods.happened[periods.active][:, inside], log_odds[arm][:, inside]
            shift = np.zeros((len(own), 1))
            for _ in range(_CALIBRATION_STEPS):
                mean = expit(own + shift)
                score = (weight * (happened - mean)).sum(axis=1, keepdims=True) - shift
                step = score / ((weight * mean * (1 - mean)).sum(axis=1, keepdims=True) + 1)
                shift += np.clip(step, -1, 1)
                if np.abs(step).max() < 1e-8:
                    break
            log_odds[arm] += shift
        return np.asarray(expit(log_odds))

    def _review(self, name: str, rows: TwoPhaseSample, held_out: Array, at_risk: Array, in_sample: bool) -> None:
        library = self.library(name)
        if library.built_in is not None and not (in_sample and library.learners):
            return
        assert rows.survey is not None
        rows = rows.subset(at_risk, rows.survey.replicate(at_risk, np.ones(rows.survey.n_clusters)))
        units = Units(rows.y, rows.a, np.full(rows.m, 0.5), held_out[:, at_risk])
        judgement = Baseline.of(rows, _MOST_ROWS_JUDGED).judge(units, of_outcome=True)
        warn_if_poor(replace(judgement, effective_size=self.sample.m), library.label, TARGETS[name], in_sample)


def _log_odds(chance: Array) -> Array:
    return np.asarray(logit(np.clip(chance, _SMALLEST_HAZARD, 1 - _SMALLEST_HAZARD)))
