"""The order of the steps, for every target, design and kind of model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from .._censoring.hazards import Hazards
from .._censoring.periods import person_periods
from .._censoring.timeline import Timeline
from .._checks.consistency import check_arms
from .._checks.follow_up import check_auxiliary
from .._checks.randomisation import check_randomisation
from .._checks.subpopulation import refuse_domain
from .._columns.follow_up import FollowUp
from .._common import Array, Stream, generator
from .._crossfit.hazards import as_in_fold, with_changing_effects
from .._crossfit.library import Library
from .._crossfit.stack import stacks_of
from .._models.fitted import Fitted
from .._models.working_models import WorkingModels
from .._parallel import Execution, run_jobs
from .._sample.folds import no_folds
from .._sample.regression import Regression
from .._sample.sample import TwoPhaseSample
from .._scores.bounds import warn_if_bounds_matter
from .._scores.enrichment import Enrichment, Predictions, StratumMeans
from .._scores.final_weights import with_final_weights
from .._scores.fit import Fit
from .._scores.imputation import Imputation
from .._scores.score import Jackknife, Score
from .._targets.estimands import Estimand
from .._targets.target import Target, Units
from .._warnings import silenced
from .._weights.imputed_scores import ImputedScores
from .._weights.sampling_model import SamplingModel
from .enriching import Enricher
from .learning import Learning
from .parametric import Parametric

# What predicts the nuisances of one sample. ``fit`` and ``fit_hazard`` answer for every repetition.
Models = Learning | WorkingModels


@dataclass(frozen=True)
class Engine:
    """``given`` has, for each nuisance and by row, predictions (repetitions x m) that the user made.

    ``estimand`` is the one that the front reports first, if that is not the target's first.
    """

    target: Target
    method: Learning | Parametric
    enrichment: Any = "strata"
    seed: int = 0
    sampling: SamplingModel = field(default_factory=SamplingModel)
    enriches: bool = True
    jackknife: Jackknife | None = None
    execution: Execution = field(default_factory=Execution)
    given: tuple[Mapping[int, Array], Mapping[int, Array]] = ({}, {})
    estimand: Estimand | None = None
    allows_for_bias: bool = True

    def fit(self, sample: TwoPhaseSample) -> Fit:
        method = self.method
        if self.jackknife is not None:
            refuse_domain(sample, "The jackknife")
        if isinstance(method, Learning) and not sample.covariates.names and not any(self.given):
            method = _without_covariates(method, sample)
        return replace(self, target=self.target.of(sample), method=method)._fit(sample)

    def _fit(self, sample: TwoPhaseSample) -> Fit:
        is_cross_fitted = any(folds.count > 1 for folds in self.method.all_folds)
        keeps_to_folds = is_cross_fitted and self.method.all_folds[0].is_given
        enricher = Enricher(sample, self.enrichment, self.seed, is_cross_fitted, keeps_to_folds)
        models = self.method.models(sample, self.regressions(sample), enricher.learns)
        enricher.check()
        sample = with_final_weights(sample, self.sampling, self.seed, uses_strata=self.enriches)
        if sample.propensity is not None and sample.design.is_estimated:
            check_randomisation(sample)  # It needs the weights.
        run = _Run(self, replace(enricher, sample=sample), models)
        fitted = run.job()
        scores = run.scores(fitted)
        jackknife = self.jackknife and self._replicated(self.jackknife, run, fitted[0], scores[0])
        fit = Fit(
            sample=sample,
            scores=scores,
            regressions=run.regressions,
            fitted=run.kept(fitted),
            refit=self._refit,
            clip=self.method.clip * (sample.propensity is None),
            in_sample=run.all_folds[0].count == 1,
            jackknife=jackknife,
            hazards=run.hazards,
            own=self.estimand or self.target.estimands(None)[0],
            resampling=models.describe(run.trainings[0]) if isinstance(models, Learning) else None,
        )
        fit.warn_if_implausible()
        if sample.is_censored and sample.auxiliary_names and sample.phase1 is not None:
            check_auxiliary(sample, run.hazards[0].counts(sample))
        warn_if_bounds_matter(fit)
        self.method.review(fit, run.by_fold(scores[0]))
        return fit

    def regressions(self, sample: TwoPhaseSample) -> list[Regression]:
        given = list(self.given)
        if sample.propensity is not None:
            shape = max(len(self.method.all_folds), 1), sample.m
            given[0] = {arm: np.broadcast_to(own, shape) for arm, own in enumerate(sample.propensity[:, sample.rows])}
        pairs = zip(self.target.nuisances, given, strict=True)
        return [replace(nuisance.regression(sample), given=given) for nuisance, given in pairs]

    def _replicated(self, jackknife: Jackknife, whole: "_Run", fitted: list[Fitted], score: Score) -> Jackknife:
        sample, models, runs = whole.sample, whole.models, []
        assert isinstance(models, WorkingModels)
        models = replace(models, start=[one.models[0] if one.models else [] for one in fitted])
        drawn = sample.design.replicates(jackknife.groups, generator(self.seed, Stream.JACKKNIFE))
        # Periods that moved from one replicate to the next would add noise, which the jackknife multiplies.
        edges = whole.hazards[0].timeline.edges if whole.hazards else None
        with silenced():
            for keep, design in zip(drawn.kept, drawn.designs, strict=True):
                smaller = sample.subset(keep, design)
                check_arms(smaller.a, sample.arm_names, "A jackknife replicate")
                enricher = whole.enricher.replicate(score.enrichment, np.flatnonzero(keep), smaller)
                runs.append(_Run(self, enricher, models.take(np.flatnonzero(keep[sample.rows])), edges))
            fits = run_jobs([run.job for run in runs], self.execution, "Jackknife")
            scores = [run.scores(own)[0] for run, own in zip(runs, fits, strict=True)]
        return replace(jackknife, replicates=scores, dof=min(drawn.dof, sample.design.dof))

    def _refit(self, sample: TwoPhaseSample) -> Fit:
        return replace(self, method=self.method.for_benchmark(sample)).fit(sample)


def _without_covariates(method: Learning, sample: TwoPhaseSample) -> Learning | Parametric:
    """There is nothing to learn but means, which cross-fitting would only make noisy.

    A censored outcome's hazards still depend on a continuous exposure. The built-in model then takes the means.
    """
    if not (sample.is_continuous and sample.is_censored):
        return Parametric(all_folds=[no_folds(sample)] * len(method.all_folds))
    treatment, outcome = (Library.of("auto", library.argument) for library in method.libraries)
    return replace(method, libraries=(treatment, outcome))


class _Run:
    """A weighted sample, or a jackknife replicate of it, on its way to scores. ``job`` fits its nuisances."""

    def __init__(self, engine: Engine, enricher: Enricher, models: Models, edges: Array | None = None) -> None:
        sample = enricher.sample
        self.engine, self.sample = engine, sample
        self.enricher, self.regressions = enricher, engine.regressions(sample)
        if enricher.learns and enricher.scores is None and not engine.target.is_orthogonal:
            models = self._raked_on_own_scores(models)
        has_learners = isinstance(models, Learning) and models.has_learners
        self.all_folds = [
            enricher.nuisance_folds(folds, repetition, has_learners)
            for repetition, folds in enumerate(engine.method.all_folds or [no_folds(sample)])
        ]
        self.trainings = [self.enricher.training(folds) for folds in self.all_folds]
        self.hazards: list[Hazards] = []
        self.of_hazards: dict[str, list[Fitted]] = {}
        self.outcomes = [sample.y] * len(self.trainings)
        self.learns_outcome = isinstance(models, Learning) and models.libraries[1].has_built_in
        if sample.follow_up is not None:
            self._fit_hazards(sample.follow_up, models, edges)
        self.within = models.within_levels(sample) if isinstance(models, Learning) and not engine.given[1] else None
        self.models, self.job = models, partial(models.fit, self.regressions, self.trainings)

    def _raked_on_own_scores(self, models: Models) -> Models:
        """Where the outcome model's errors matter to first order, they are what phase 1 should pin down."""
        assert isinstance(models, WorkingModels)
        sample, chances = self.sample, self.enricher.chances
        with silenced():
            ((model,),) = models.fit_one(1, self.regressions[1], sample.weight).models
        scores = ImputedScores(models.designs[1], model, sample, chances)
        self.enricher = replace(self.enricher, scores=scores)
        return replace(models, emphasis=models.emphasis * scores.emphasis[sample.rows])

    def _fit_hazards(self, follow_up: FollowUp, models: Models, edges: Array | None) -> None:
        """Under censoring Y~ stands in for the outcome, and the built-in model regresses that. Otherwise the
        hazards' risks are the regression in each arm.
        """
        sample = self.sample
        timeline = Timeline.of(follow_up, sample.arm, sample.weight, edges)
        self.hazards = [Hazards(timeline, {}) for _ in self.trainings]
        for name, periods in person_periods(timeline, follow_up, sample.arm).items():
            self.of_hazards[name] = models.fit_hazard(name, periods, self.trainings)
            for hazards, fitted in zip(self.hazards, self.of_hazards[name], strict=True):
                hazards.chances[name] = with_changing_effects(fitted, periods, sample.weight)
        if sample.is_censored:
            y, mu = zip(*(one.outcomes(follow_up, sample.arm, follow_up.horizon) for one in self.hazards), strict=True)
            self.outcomes, given = list(y), dict(enumerate(np.swapaxes(mu, 0, 1)))
            learnt = replace(self.regressions[1], values=np.mean(y, axis=0))
            is_learnt = learnt.arm is None or self.learns_outcome
            self.regressions[1] = learnt if is_learnt else replace(self.regressions[1], given=given)

    def scores(self, fitted: list[list[Fitted]]) -> list[Score]:
        first = self._score(0, fitted[0])
        # The other repetitions would repeat its warnings with other figures.
        with silenced():
            return [first, *(self._score(r, fitted[r]) for r in range(1, len(fitted)))]

    def _score(self, r: int, fitted: list[Fitted]) -> Score:
        predictions = self._predictions(r, fitted)
        to_impute = self._to_impute(r, fitted)
        if to_impute:
            pi_by_fold, mu_by_fold = (np.asarray(nuisance.outside) for nuisance in to_impute)
            outside = [
                replace(predictions.held_out, pi=pi, mu=mu) for pi, mu in zip(pi_by_fold, mu_by_fold, strict=True)
            ]
            predictions = replace(predictions, outside=outside)
        enrichment = self._enrichment(r, to_impute, predictions)
        weight = self._slope_weight(r, enrichment, predictions.held_out)
        linearised = [nuisance.linearised for nuisance in fitted]
        return Score(self.engine.target, predictions, enrichment, weight, linearised, self.engine.allows_for_bias)

    def _predictions(self, r: int, fitted: list[Fitted]) -> Predictions:
        training, units = self.trainings[r], partial(Units, self.outcomes[r], self.sample.a, within=self.within)
        pi, mu = (one.by_fold for one in fitted)
        varies = training.count > 1 and isinstance(self.models, Learning) and self.models.compares_folds
        by_fold = [units(*pair) for pair in zip(pi, mu, strict=True)] if varies else None
        return Predictions(units(training.held_out(pi), training.held_out(mu)), by_fold)

    def _to_impute(self, r: int, fitted: list[Fitted]) -> list[Fitted]:
        """The nuisances as learned enrichment imputes them, fold by fold. There are none if nothing is cross-fitted."""
        if not self.trainings[r].serves_enrichment:
            return []
        assert isinstance(self.models, Learning)
        treatment, outcome = self.regressions
        regressions = [treatment, replace(outcome, values=self.outcomes[r])]
        return self.models.to_impute(regressions, fitted, self.trainings[r])

    def _enrichment(self, r: int, to_impute: list[Fitted], predictions: Predictions) -> Enrichment:
        sample, folds = self.sample, self.all_folds[r]
        # Under SRSWOR weighting alone equals enrichment by stratum, and only the latter has the right variance.
        if not (self.engine.enriches or sample.design.fixes_counts):
            return Enrichment(sample.design)
        if not self.enricher.learns:
            return StratumMeans(sample, folds)
        imputation = self.enricher.imputation or self._imputation(r, to_impute, predictions)
        return self.enricher.enrichment(self.engine.target, predictions, imputation)

    def _imputation(self, r: int, to_impute: list[Fitted], predictions: Predictions) -> Imputation:
        sample, folds, stacks = self.sample, self.all_folds[r], []
        # Where phase 1 has every covariate, the cross-fitted models can predict for every unit.
        if to_impute and sample.covariates_of_everyone is not None:
            stacks = [stacks_of(self.regressions, to_impute, fold) for fold in range(folds.count)]
        hazards = self.hazards[r] if sample.is_censored else None
        return self.enricher.impute(self.regressions, folds, predictions, r, hazards, stacks)

    def _slope_weight(self, r: int, enrichment: Enrichment, units: Units) -> Array:
        design, target, weight = self.sample.design, self.engine.target, self.sample.weight
        if not target.is_orthogonal:
            # The sandwich term is then of first order, so its slope is averaged over strata as the estimate is.
            weight = design.scaled_to_strata(self.trainings[r].weights[0])
        return np.outer(enrichment.imbalance_left(target, units), weight)

    def by_fold(self, score: Score) -> Sequence[Units]:
        """The units as each fold's models see them, where those differ. A hazard's reach the outcome's stand-in."""
        units, follow_up = score.predictions.by_fold or (), self.sample.follow_up
        if follow_up is None or not self.sample.is_censored:
            return units
        found, hazards = [], self.hazards[0]
        for k, own in enumerate(units):
            chances = {
                name: as_in_fold(hazards.chances[name], one[0].by_fold, k) for name, one in self.of_hazards.items()
            }
            y, mu = replace(hazards, chances=chances).outcomes(follow_up, self.sample.arm, follow_up.horizon)
            found.append(replace(own, y=y, mu=mu if self.regressions[1].given else own.mu))
        return found

    def kept(self, fitted: list[list[Fitted]]) -> list[dict[str, Fitted]]:
        """Without the predictions, which the scores and the hazards hold. Models are kept for the folds asked for."""
        names = [*(one.name for one in self.regressions), *(f"{name} hazard" for name in self.of_hazards)]
        method = self.engine.method
        n_kept = method.all_folds[0].count if isinstance(method, Learning) and method.execution.keep_models else 0
        return [
            {
                name: replace(one, by_fold=np.empty(0), linearised=(), models=one.models[:n_kept], outside=None)
                for name, one in zip(names, [*own, *hazards], strict=True)
            }
            for own, *hazards in zip(fitted, *self.of_hazards.values(), strict=True)
        ]
