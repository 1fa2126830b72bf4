"""The four parametric estimators from a validated sample."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._common import Array, Stream, generator
from .._crossfit.crossfit import Execution
from .._crossfit.folds import Folds, no_folds
from .._crossfit.review import review_ridge
from .._models.design_matrix import build_designs
from .._models.working_models import WorkingFit, WorkingModels
from .._parallel import run_jobs
from .._sample.checks import check_arms
from .._sample.sample import TwoPhaseSample
from .._scores.enrichment import Enrichment, NoEnrichment, Predictions
from .._scores.fit import Fit
from .._scores.jackknife import Jackknife, draw_groups
from .._scores.sandwich import Sandwich
from .._scores.score import Score
from .._scores.terms import Units
from .._weights.sampling_model import SamplingModel
from .enriching import Enricher

METHODS = ("siw", "eiw", "sdr", "edr")
VARIANCES = ("sandwich", "influence", "jackknife")


@dataclass
class _Stage:
    """A sample, or a jackknife replicate of it, on its way to a score."""

    enricher: Enricher
    models: WorkingModels
    fit: WorkingFit = field(init=False)

    @cached_property
    def folds(self) -> Folds:
        return no_folds(self.enricher.sample)

    @cached_property
    def weights(self) -> Array:
        return np.asarray(self.enricher.training_weights(self.folds)[0])

    @cached_property
    def predictions(self) -> Predictions:
        return Predictions(Units(self.models.y, self.models.a, self.fit.pi, self.fit.mu))

    @cached_property
    def enrichment(self) -> Enrichment:
        return self.enricher.enrichment(self.folds, self.predictions)

    @cached_property
    def sandwich(self) -> Sandwich:
        return Sandwich(self.models, self.fit, self.enricher.sample.weight, self.weights)

    def score(self, method: str, with_sandwich: bool = False) -> Score:
        sample = self.enricher.sample
        # Under SRSWOR weighting alone equals enrichment by stratum, and only the latter has the right variance.
        enriched = method.startswith("e") or sample.scheme == "srswor"
        enrichment = self.enrichment if enriched else NoEnrichment(sample)
        return Score(self.predictions, enrichment, method.endswith("dr"), self.sandwich if with_sandwich else None)


@dataclass(frozen=True)
class MEstimation:
    method: str = "edr"
    enrichment: Any = "strata"
    propensity_terms: Any = None
    outcome_terms: Any = None
    penalty: str | None = None
    variance: str = "sandwich"
    jackknife_groups: int | None = None
    bias_correction: bool = True
    seed: int = 0
    sampling: SamplingModel = field(default_factory=SamplingModel)
    execution: Execution = field(default_factory=Execution)

    def fit(self, sample: TwoPhaseSample) -> Fit:
        stages = self.fit_working_models(sample)
        stages[0].models.warn_of_separation(stages[0].fit, outcome_is_used=self.method.endswith("dr"))
        if self.method.endswith("dr"):
            stages[0].models.warn_of_saturation()
        fit = self.assemble(stages)
        fit.warn_of_poor_overlap()
        if self.penalty == "ridge":
            review_ridge(fit)
        return fit

    def fit_working_models(self, sample: TwoPhaseSample) -> list[_Stage]:
        """The whole sample first, then the jackknife replicates. All four methods can share them."""
        propensity, outcome = build_designs(sample, self.propensity_terms, self.outcome_terms)
        models = WorkingModels(propensity, outcome, sample.y, sample.a, sample.binary_outcome, self.penalty)
        Enricher(sample, self.enrichment, self.seed).check()
        sample = self.sampling.apply(sample, self.seed)
        whole, replicates = _Stage(Enricher(sample, self.enrichment, self.seed), models), []
        if self.jackknife_groups is not None:
            groups = draw_groups(sample, self.jackknife_groups, generator(self.seed, Stream.JACKKNIFE))
            for group in range(self.jackknife_groups):
                keep = groups != group
                smaller = sample.subset(keep)
                check_arms(smaller.a, "A jackknife replicate")
                enricher = Enricher(smaller, self.enrichment, self.seed)
                replicates.append(_Stage(enricher, models.take(np.flatnonzero(keep[sample.rows]))))
        whole.fit = models.fit(whole.weights)
        if replicates:
            jobs = [partial(stage.models.fit, stage.weights, whole.fit.models) for stage in replicates]
            fits = run_jobs(jobs, self.execution.n_jobs, "Jackknife" if self.execution.progress else None)
            for stage, fit in zip(replicates, fits, strict=True):
                stage.fit = fit
        return [whole, *replicates]

    def assemble(self, stages: list[_Stage]) -> Fit:
        whole, *replicates = stages
        jackknife = None
        if replicates:
            scores = [stage.score(self.method) for stage in replicates]
            jackknife = Jackknife(scores, self.bias_correction, self.variance == "jackknife")
        score = whole.score(self.method, with_sandwich=self.variance != "influence")
        return Fit(whole.enricher.sample, [score], self._refit, jackknife=jackknife)

    def _refit(self, sample: TwoPhaseSample) -> Fit:
        def remaining(terms: Any) -> Any:
            if isinstance(terms, str):
                raise ValueError(
                    "Covariates cannot be taken out of a formula for a benchmark. Give propensity_terms and "
                    "outcome_terms as lists of columns."
                )
            return None if terms is None else [name for name in terms if str(name) in sample.covariates.columns]

        terms = {"propensity_terms": remaining(self.propensity_terms), "outcome_terms": remaining(self.outcome_terms)}
        return replace(self, **terms).fit(sample)
