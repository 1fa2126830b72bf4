"""The settings of an effect's fit, whichever front they came through."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import _pipeline
from .._checks.randomisation import check_randomisation
from .._checks.subpopulation import refuse_domain
from .._common import Array
from .._parallel import Execution
from .._sample.regression import TREATMENT, Regression
from .._sample.sample import TwoPhaseSample
from .._scores.bounds import warn_if_bounds_matter
from .._scores.final_weights import Weighting
from .._scores.fit import Fit
from .._scores.instrument import review_instrument, warn_of_denied_non_compliers
from .._scores.jackknife import Jackknife
from .._scores.plausibility import review_overlap
from .._scores.score import Score
from .._targets.estimands import Estimand
from .._targets.target import Target
from .._weights.sampling_model import SamplingModel
from .censoring import method_without_covariates
from .enriching import Enricher, is_learned
from .equation import EffectEquation
from .jackknife import with_replicates
from .learning import Learning
from .nuisances import Models, Nuisances
from .parametric import Parametric
from .review_clusters import review_clusters


@dataclass(frozen=True)
class Engine:
    """``given`` has, by nuisance and row, predictions (n_repetitions, m) that the user made.

    ``estimand`` is the one that the front reports first, if that is not the target's first. Without ``enriches`` the
    terms are only weighted, whatever ``enrichment`` says.
    """

    target: Target
    method: Learning | Parametric
    enrichment: Any = "strata"
    seed: int = 0
    sampling: SamplingModel = field(default_factory=SamplingModel)
    enriches: bool = True
    jackknife: Jackknife | None = None
    execution: Execution = field(default_factory=Execution)
    given: Mapping[str, Mapping[int, Array]] = field(default_factory=dict)
    estimand: Estimand | None = None
    allows_for_bias: bool = True

    @property
    def weighting(self) -> Weighting:
        return Weighting(self.sampling, self.seed, self.enriches, is_learned(self.enrichment))

    def fit(self, sample: TwoPhaseSample) -> Fit:
        warn_of_denied_non_compliers(self.target, sample)
        return _pipeline.run(EffectSteps.checked(self._for_sample(sample), sample))

    def refit(self, sample: TwoPhaseSample) -> Fit:
        """The same analysis of the same units, with other covariates."""
        return replace(self, method=self.method.for_benchmark(sample)).fit(sample)

    def _for_sample(self, sample: TwoPhaseSample) -> "Engine":
        method = self.method
        if isinstance(method, Learning) and not sample.covariates.names and not self.given:
            method = method_without_covariates(method, sample)
        return replace(self, target=self.target.of(sample), method=method)

    def regressions(self, sample: TwoPhaseSample) -> dict[str, Regression]:
        """One for each of the target's nuisances. A trial's chances are given, as the user's predictions are."""
        predictions = dict(self.given)
        if sample.propensity is not None:
            n_repetitions = max(len(self.method.all_folds), 1)
            shape = n_repetitions, sample.m
            chances = sample.propensity[:, sample.rows]
            predictions[TREATMENT] = {arm: np.broadcast_to(of_arm, shape) for arm, of_arm in enumerate(chances)}
        return {
            name: replace(nuisance.regression(sample), given=predictions.get(name, {}))
            for name, nuisance in self.target.nuisances.items()
        }


@dataclass(frozen=True)
class EffectSteps:
    """The steps of the pipeline for an effect, whose estimating function is N - theta D."""

    engine: Engine
    sample: TwoPhaseSample
    enricher: Enricher
    models: Models

    @classmethod
    def checked(cls, engine: Engine, sample: TwoPhaseSample) -> "EffectSteps":
        if engine.jackknife is not None:
            refuse_domain(sample, "The jackknife")
        all_folds = engine.method.all_folds
        is_cross_fitted = any(folds.count > 1 for folds in all_folds)
        keeps_to_folds = is_cross_fitted and all_folds[0].is_given
        enricher = Enricher(sample, engine.enrichment, engine.weighting, is_cross_fitted, keeps_to_folds)
        models = engine.method.models(sample, engine.regressions(sample), enricher.learns)
        enricher.check()
        return cls(engine, sample, enricher, models)

    @property
    def weighting(self) -> Weighting:
        return self.enricher.weighting

    def fit_nuisances(self, sample: TwoPhaseSample) -> Nuisances:
        if sample.propensity is not None and sample.design.is_estimated:
            check_randomisation(sample)  # It had to wait for the weights.
        nuisances = self._planned(replace(self.enricher, sample=sample), self.models)
        return replace(nuisances, fitted=nuisances.job())

    def _planned(self, enricher: Enricher, models: Models, edges: Array | None = None) -> Nuisances:
        engine = self.engine
        regressions = engine.regressions(enricher.sample)
        return Nuisances.planned(engine.target, regressions, engine.method.all_folds, enricher, models, edges)

    def equations(self, sample: TwoPhaseSample, nuisances: Nuisances) -> list[EffectEquation]:
        return [
            EffectEquation(self.engine.target, nuisances, repetition, self.engine.allows_for_bias)
            for repetition in range(len(nuisances.fitted))
        ]

    def _scores(self, nuisances: Nuisances) -> list[Score]:
        return _pipeline.enrich_and_solve(self.equations(nuisances.sample, nuisances), self.weighting)

    def infer(self, nuisances: Nuisances, solutions: list[Score]) -> Fit:
        """The fit, which solves an estimand and finds its variance when it is first asked for."""
        engine = self.engine
        sample = nuisances.sample
        jackknife = engine.jackknife
        if jackknife is not None:
            jackknife = with_replicates(
                jackknife, nuisances, solutions[0], self._planned, self._scores, engine.execution
            )
        return Fit(
            sample=sample,
            scores=solutions,
            regressions=nuisances.regressions,
            judged=nuisances.outcome.judged(nuisances.regressions),
            fitted=nuisances.kept(),
            refit=engine.refit,
            clip=engine.method.clip if sample.propensity is None else 0.0,
            in_sample=nuisances.all_folds[0].count == 1,
            jackknife=jackknife,
            hazards=nuisances.outcome.hazards,
            first_estimand=engine.estimand or engine.target.estimands(None)[0],
            resampling=nuisances.resampling(),
        )

    def review(self, fit: Fit, nuisances: Nuisances) -> None:
        review_overlap(fit)
        review_instrument(fit)
        review_clusters(fit)
        fit.warn_of_first_estimand()
        nuisances.outcome.review()
        warn_if_bounds_matter(fit)
        by_fold = nuisances.outcome.as_in_folds(fit.scores[0].predictions.by_fold or (), nuisances.regressions)
        self.engine.method.review(fit, by_fold)
