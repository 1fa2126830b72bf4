"""Double machine learning from a validated sample: the one loop behind both fronts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.isotonic import IsotonicRegression

from .._censoring.hazards import Hazards
from .._common import Array, effective_size
from .._crossfit.crossfit import CrossFit, CrossFitter, Execution, Overrides
from .._crossfit.hazards import HazardFitter
from .._crossfit.library import Library
from .._crossfit.quality import warn_of_sparse_levels
from .._sample.folds import Folds, check_arms_in_training
from .._sample.sample import TwoPhaseSample
from .._scores.enrichment import Predictions
from .._scores.fit import Fit
from .._scores.sandwich import BuiltInSandwich, StackedModels
from .._scores.score import Score
from .._targets.terms import Units
from .._warnings import LearnerWarning, SamplingWarning, warn
from .._weights.sampling_model import SamplingModel
from .enriching import Enricher
from .review import review_learners

_SMALL_EFFECTIVE_SIZE = 80


@dataclass(frozen=True)
class PropensityProcessing:
    clip: float
    isotonic: bool = False
    cross_validated: bool = False

    def apply(self, by_fold: Array, sample: TwoPhaseSample, folds: Folds) -> Array:
        if self.isotonic:
            held_out = by_fold[folds.sampled_labels, np.arange(sample.m)]
            training = folds.training | (not self.cross_validated)
            calibrators = (
                IsotonicRegression(y_min=0, y_max=1, out_of_bounds="clip").fit(
                    held_out[rows], sample.a[rows], sample.weight[rows]
                )
                for rows in training
            )
            by_fold = np.array([calibrator.predict(own) for calibrator, own in zip(calibrators, by_fold, strict=True)])
        return np.asarray(np.clip(by_fold, self.clip, 1 - self.clip))


@dataclass(frozen=True)
class DML:
    propensity: Library
    outcome: Library
    all_folds: Sequence[Folds]
    processing: PropensityProcessing
    enrichment: Any
    seed: int
    sampling: SamplingModel
    check_learners: bool = True
    execution: Execution = field(default_factory=Execution)
    overrides: Overrides = field(default_factory=Overrides)
    censoring: Library | None = None

    def fit(self, sample: TwoPhaseSample) -> Fit:
        self._check(sample, Enricher(sample, self.enrichment, self.seed))
        sample = self.sampling.apply(sample, self.seed)
        enricher = Enricher(sample, self.enrichment, self.seed)
        weights = [enricher.training_weights(folds) for folds in self.all_folds]
        hazards, hazard_fits = self._hazard_fitter(sample).run(self.all_folds, weights, self.check_learners)
        outcomes, overrides = self._without_censoring(sample, hazards)
        fitter = CrossFitter(sample, self.propensity, self.outcome, self.seed, overrides, self.execution)
        cross_fits = fitter.run(self.all_folds, weights)
        scores = []
        for r, (folds, cross_fit) in enumerate(zip(self.all_folds, cross_fits, strict=True)):
            predictions = self._predictions(outcomes[r], folds, cross_fit)
            sandwich = self._sandwich(sample, folds, cross_fit, weights[r])
            if sandwich is not None:
                product = sandwich.error_product(enricher.unexplained)
                predictions = replace(predictions, held_out=replace(predictions.held_out, error_product=product))
            enrichment = enricher.enrichment(folds, predictions, r, hazards[r] if sample.is_censored else None)
            scores.append(Score(predictions, enrichment, sandwich=sandwich))
        fit = Fit(
            sample,
            scores,
            refit=replace(self, check_learners=False, execution=replace(self.execution, keep_models=False)).fit,
            clip=self.processing.clip,
            in_sample=self.all_folds[0].count == 1,
            learner_weights=self._learner_weights(sample, cross_fits, hazard_fits),
            hazards=hazards,
            models=_models(sample, cross_fits, hazard_fits) if self.execution.keep_models else None,
        )
        fit.warn_if_implausible()
        if hazards:
            hazards[0].warn_of_heavy_censoring(sample)
        if self.check_learners and self.outcome.built_in is not None:
            _warn_if_small(sample)
        if self.check_learners:
            warn_of_sparse_levels(cross_fits[0].built_in)
            review_learners(replace(fit, sample=outcomes[0]), self.propensity, self.outcome, self.overrides.predictions)
        return fit

    def _hazard_fitter(self, sample: TwoPhaseSample) -> HazardFitter:
        return HazardFitter(sample, self.outcome, self.censoring or self.outcome, self.seed, self.execution)

    def _without_censoring(
        self, sample: TwoPhaseSample, hazards: list[Hazards]
    ) -> tuple[list[TwoPhaseSample], Overrides]:
        """For each repetition the sample with Y~ as its outcome, and the hazards' risks as its outcome regressions."""
        if not sample.is_censored:
            return [sample] * len(self.all_folds), self.overrides
        y, mu = zip(*(one.at_horizon(sample) for one in hazards), strict=True)
        predictions = {**self.overrides.predictions, "mu0": np.array(mu)[:, 0], "mu1": np.array(mu)[:, 1]}
        return [replace(sample, y=own, binary_outcome=False) for own in y], replace(
            self.overrides, predictions=predictions
        )

    def _check(self, sample: TwoPhaseSample, enricher: Enricher) -> None:
        weighted, external = enricher.learns or np.ptp(sample.weight) > 0, set(self.overrides.predictions)
        if "pi" not in external:
            self.propensity.check(sample.covariates, binary=True, weighted=weighted, needs_probabilities=True)
        if not {"mu0", "mu1"} <= external:
            varies_in_arm = any(np.ptp(sample.weight[sample.a == arm]) > 0 for arm in (0, 1))
            self.outcome.check(
                sample.covariates, binary=sample.binary_outcome, weighted=enricher.learns or varies_in_arm
            )
        enricher.check()
        self._hazard_fitter(sample).check(enricher.learns)
        for folds in self.all_folds:
            check_arms_in_training(folds, sample)
        for arm, name in enumerate(("untreated", "treated")):
            values = (sample.y[rows & (sample.a == arm)] for folds in self.all_folds for rows in folds.training)
            if sample.binary_outcome and any(np.ptp(y) == 0 for y in values):
                warn(
                    f"In a training fold, every sampled {name} unit has the same outcome, so that arm's outcome "
                    "model learns nothing and the interval is unreliable. Sample more units with the rarer outcome.",
                    LearnerWarning,
                )

    def _predictions(self, sample: TwoPhaseSample, folds: Folds, cross_fit: CrossFit) -> Predictions:
        pi = self.processing.apply(cross_fit.by_fold["pi"], sample, folds)
        mu = np.array([cross_fit.by_fold["mu0"], cross_fit.by_fold["mu1"]])
        own = folds.sampled_labels, np.arange(sample.m)
        held_out = Units(sample.y, sample.a, pi[own], mu[:, own[0], own[1]])
        if folds.count == 1 or sample.is_census:
            return Predictions(held_out)
        return Predictions(held_out, [Units(sample.y, sample.a, pi[k], mu[:, k]) for k in range(folds.count)])

    def _sandwich(
        self, sample: TwoPhaseSample, folds: Folds, cross_fit: CrossFit, weights: Array
    ) -> BuiltInSandwich | None:
        stacked = {
            key: StackedModels(cross_fit.built_in[key], float(cross_fit.stacking[key][len(library.learners) :].sum()))
            for key, library in (("pi", self.propensity), ("mu1", self.outcome))
            if key in cross_fit.built_in
        }
        return BuiltInSandwich(sample, folds, stacked.get("pi"), stacked.get("mu1"), weights) if stacked else None

    def _learner_weights(
        self, sample: TwoPhaseSample, cross_fits: list[CrossFit], hazard_fits: dict[str, list[CrossFit]]
    ) -> pd.DataFrame:
        nuisances = [("propensity", "pi", self.propensity, cross_fits), ("outcome", "mu1", self.outcome, cross_fits)]
        nuisances = nuisances[: 1 if sample.is_censored else 2] + [
            (f"{name} hazard", "mu1", self._hazard_fitter(sample).library(name), own)
            for name, own in hazard_fits.items()
        ]
        rows = []
        for nuisance, key, library, fits in nuisances:
            if key in fits[0].stacking:
                weights = np.mean([cross_fit.stacking[key] for cross_fit in fits], axis=0)
                rows += [(nuisance, name, weight) for name, weight in zip(library.names, weights, strict=True)]
            elif key not in self.overrides.predictions:
                rows.append((nuisance, library.names[0], 1.0))
        return pd.DataFrame(rows, columns=["nuisance", "learner", "weight"]).set_index(["nuisance", "learner"])


def _models(
    sample: TwoPhaseSample, cross_fits: list[CrossFit], hazard_fits: dict[str, list[CrossFit]]
) -> list[dict[str, Any]]:
    """Under censoring the outcome's models are those of the event's hazard."""
    of_outcome = hazard_fits["event"] if sample.is_censored else cross_fits
    return [other.models | {"pi": own.models["pi"]} for own, other in zip(cross_fits, of_outcome, strict=True)]


def _warn_if_small(sample: TwoPhaseSample) -> None:
    if (size := effective_size(sample.weight)) < _SMALL_EFFECTIVE_SIZE:
        warn(
            f"Phase 2 has an effective size of only {size:.0f}, at which regularised learners leave bias and the "
            "interval can be too short. Treat it as rough, keep only the known confounders, or sample more units.",
            SamplingWarning,
        )
