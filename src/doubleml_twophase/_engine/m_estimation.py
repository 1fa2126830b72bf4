"""The parametric estimators from a validated sample."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._censoring.hazards import Hazards
from .._checks.consistency import check_arms
from .._common import Array, Stream, generator
from .._crossfit.crossfit import Execution
from .._crossfit.imputing import treatment_chance
from .._models.design_matrix import build_censoring_design, build_designs, build_pooled_designs
from .._models.hazard_models import HazardModels
from .._models.pooled_model import PooledModels
from .._models.working_models import WorkingFit, WorkingModels
from .._parallel import run_jobs
from .._sample.folds import Folds, no_folds
from .._sample.sample import TwoPhaseSample
from .._scores.enrichment import Enrichment, NoEnrichment, Predictions
from .._scores.fit import Fit
from .._scores.jackknife import Jackknife, Replicates
from .._scores.sandwich import PropensitySandwich, Sandwich
from .._scores.score import Score
from .._scores.standardised import PooledSandwich, StandardisedScore
from .._targets.terms import Units
from .._weights.imputed_scores import ImputedScores
from .._weights.sampling_model import SamplingModel
from .enriching import Enricher
from .review import review_ridge

METHODS = ("siw", "eiw", "sdr", "edr", "gcomp")
VARIANCES = ("sandwich", "influence", "jackknife")


@dataclass
class _Stage:
    """A sample, or a jackknife replicate of it, on its way to a score. Only the whole sample has no ``dof``."""

    enricher: Enricher
    models: WorkingModels
    hazard_models: HazardModels | None
    dof: float | None = None
    fit: WorkingFit = field(init=False)

    @cached_property
    def folds(self) -> Folds:
        return no_folds(self.enricher.sample)

    @cached_property
    def weights(self) -> Array:
        return np.asarray(self.enricher.training_weights(self.folds)[0])

    @cached_property
    def hazards(self) -> Hazards | None:
        if self.hazard_models is None:
            return None
        return self.hazard_models.fit(self.enricher.sample, self.weights, self.dof is None)

    @cached_property
    def predictions(self) -> Predictions:
        sample, y, mu = self.enricher.sample, self.models.y, self.fit.mu
        if sample.is_censored and self.hazards is not None:
            y, mu = self.hazards.at_horizon(sample)
        return Predictions(Units(y, self.models.a, self.fit.pi, mu))

    @cached_property
    def enrichment(self) -> Enrichment:
        hazards = self.hazards if self.enricher.sample.is_censored else None
        inverts = not isinstance(self.models, PooledModels)
        return self.enricher.enrichment(self.folds, self.predictions, 0, hazards, inverts, self.dof is None)

    @cached_property
    def sandwich(self) -> Sandwich:
        sample = self.enricher.sample
        if isinstance(self.models, PooledModels):
            # Here the term is of first order, so its slope is averaged over strata as the estimate itself is.
            scale = sample.stratum_totals / np.bincount(sample.stratum, self.weights)
            return PooledSandwich(self.models, self.fit, self.weights * scale[sample.stratum], self.weights)
        return (PropensitySandwich if sample.is_censored else Sandwich)(
            self.models, self.fit, sample.weight, self.weights
        )

    def score(self, method: str, with_sandwich: bool = False) -> Score:
        sample, sandwich = self.enricher.sample, self.sandwich if with_sandwich else None
        if method == "gcomp":
            return StandardisedScore(self.predictions, self.enrichment, sandwich=sandwich)
        # Under SRSWOR weighting alone equals enrichment by stratum, and only the latter has the right variance.
        enriched = method.startswith("e") or sample.scheme == "srswor"
        enrichment = self.enrichment if enriched else NoEnrichment(sample)
        return Score(self.predictions, enrichment, method.endswith("dr"), sandwich)


@dataclass(frozen=True)
class MEstimation:
    method: str = "edr"
    enrichment: Any = "strata"
    propensity_terms: Any = None
    outcome_terms: Any = None
    censoring_terms: Any = None
    penalty: str | None = None
    variance: str = "sandwich"
    jackknife_groups: int | None = None
    bias_correction: bool = True
    seed: int = 0
    sampling: SamplingModel = field(default_factory=SamplingModel)
    execution: Execution = field(default_factory=Execution)

    def fit(self, sample: TwoPhaseSample) -> Fit:
        stages = self.fit_working_models(sample)
        whole, outcome_is_used = stages[0], not self.method.endswith("iw") and not sample.is_censored
        whole.models.warn_of_separation(whole.fit, outcome_is_used)
        if outcome_is_used:
            whole.models.warn_of_saturation()
        fit = self.assemble(stages)
        fit.warn_if_implausible()
        if self.penalty == "ridge":
            review_ridge(fit)
        return fit

    def fit_working_models(self, sample: TwoPhaseSample) -> list[_Stage]:
        """The whole sample first, then the jackknife replicates. The paper's four methods can share them."""
        if self.method.startswith("s") and sample.scheme == "estimated":
            raise ValueError(
                f"method={self.method!r} is not enriched, but the standard error under non-response needs that. Use "
                f"method='e{self.method[1:]}'."
            )
        models, hazard_models = self._models(sample)
        Enricher(sample, self.enrichment, self.seed).check()
        sample = self.sampling.apply(sample, self.seed)
        whole, replicates = self._stage(sample, models, hazard_models), []
        if self.jackknife_groups is not None:
            drawn = Replicates.draw(sample, self.jackknife_groups, generator(self.seed, Stream.JACKKNIFE))
            for keep, smaller in zip(drawn.kept, drawn.samples, strict=True):
                check_arms(smaller.a, "A jackknife replicate")
                rows = np.flatnonzero(keep[sample.rows])
                replicates.append(
                    self._stage(smaller, models.take(rows), hazard_models and hazard_models.take(rows), drawn.dof)
                )
        whole.fit = whole.models.fit(whole.weights)
        if replicates:
            jobs = [partial(stage.models.fit, stage.weights, whole.fit.models) for stage in replicates]
            fits = run_jobs(jobs, self.execution.n_jobs, "Jackknife" if self.execution.progress else None)
            for stage, fit in zip(replicates, fits, strict=True):
                stage.fit = fit
        return [whole, *replicates]

    def _models(self, sample: TwoPhaseSample) -> tuple[WorkingModels, HazardModels | None]:
        build = build_pooled_designs if self.method == "gcomp" else build_designs
        propensity, outcome = build(sample, self.propensity_terms, self.outcome_terms)
        models = WorkingModels(propensity, outcome, sample.y, sample.a, sample.binary_outcome, self.penalty)
        if sample.follow_up is None:
            return PooledModels.of(models) if self.method == "gcomp" else models, None
        censoring = outcome if self.censoring_terms is None else build_censoring_design(sample, self.censoring_terms)
        return models, HazardModels(outcome, censoring, self.penalty)

    def _stage(
        self, sample: TwoPhaseSample, models: WorkingModels, hazards: HazardModels | None, dof: float | None = None
    ) -> _Stage:
        enricher = Enricher(sample, self.enrichment, self.seed)
        if isinstance(models, PooledModels) and enricher.learns:
            scores = ImputedScores(models, sample, treatment_chance(sample, self.seed))
            enricher, models = replace(enricher, scores=scores), replace(models, emphasis=scores.emphasis[sample.rows])
        return _Stage(enricher, models, hazards, dof)

    def assemble(self, stages: list[_Stage]) -> Fit:
        whole, *replicates = stages
        jackknife, sample = None, whole.enricher.sample
        if replicates:
            scores = [stage.score(self.method) for stage in replicates]
            jackknife = Jackknife(scores, self.bias_correction, self.variance == "jackknife", replicates[0].dof or 0)
        score = whole.score(self.method, with_sandwich=self.variance != "influence")
        if whole.hazards is None:
            return Fit(sample, [score], self._refit, jackknife=jackknife)
        whole.hazards.warn_of_heavy_censoring(sample)
        return Fit(sample, [score], self._refit, jackknife=jackknife, hazards=[whole.hazards])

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
