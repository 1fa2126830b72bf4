"""Double machine learning from a validated sample: the one loop behind both fronts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.isotonic import IsotonicRegression

from .._common import Array, effective_size
from .._crossfit.crossfit import CrossFit, CrossFitter, Execution, Overrides
from .._crossfit.folds import Folds, check_arms_in_training
from .._crossfit.library import Library
from .._crossfit.quality import warn_of_sparse_levels
from .._crossfit.review import review_learners
from .._sample.sample import TwoPhaseSample
from .._scores.enrichment import Predictions
from .._scores.fit import Fit
from .._scores.sandwich import BuiltInSandwich, StackedModels
from .._scores.score import Score
from .._scores.terms import Units
from .._warnings import LearnerWarning, SamplingWarning, warn
from .._weights.sampling_model import SamplingModel
from .enriching import Enricher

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

    def fit(self, sample: TwoPhaseSample) -> Fit:
        self._check(sample, Enricher(sample, self.enrichment, self.seed))
        sample = self.sampling.apply(sample, self.seed)
        enricher = Enricher(sample, self.enrichment, self.seed)
        weights = [enricher.training_weights(folds) for folds in self.all_folds]
        fitter = CrossFitter(sample, self.propensity, self.outcome, self.seed, self.overrides, self.execution)
        cross_fits = fitter.run(self.all_folds, weights)
        scores = []
        for r, (folds, cross_fit) in enumerate(zip(self.all_folds, cross_fits, strict=True)):
            predictions = self._predictions(sample, folds, cross_fit)
            sandwich = self._sandwich(sample, folds, cross_fit, weights[r])
            if sandwich is not None:
                product = sandwich.error_product(enricher.unexplained)
                predictions = replace(predictions, held_out=replace(predictions.held_out, error_product=product))
            scores.append(Score(predictions, enricher.enrichment(folds, predictions, r), sandwich=sandwich))
        fit = Fit(
            sample,
            scores,
            refit=replace(self, check_learners=False, execution=replace(self.execution, keep_models=False)).fit,
            clip=self.processing.clip,
            in_sample=self.all_folds[0].count == 1,
            learner_weights=self._learner_weights(cross_fits),
            models=[cross_fit.models for cross_fit in cross_fits] if self.execution.keep_models else None,
        )
        fit.warn_of_poor_overlap()
        if self.check_learners and self.outcome.built_in is not None:
            _warn_if_small(sample)
        if self.check_learners:
            warn_of_sparse_levels(cross_fits[0].built_in)
            review_learners(fit, self.propensity, self.outcome, self.overrides.predictions)
        return fit

    def _check(self, sample: TwoPhaseSample, enricher: Enricher) -> None:
        weighted, external = enricher.learns or np.ptp(sample.q) > 0, set(self.overrides.predictions)
        if "pi" not in external:
            self.propensity.check(sample.covariates, binary=True, weighted=weighted, needs_probabilities=True)
        if not {"mu0", "mu1"} <= external:
            varies_in_arm = any(np.ptp(sample.q[sample.a == arm]) > 0 for arm in (0, 1))
            self.outcome.check(
                sample.covariates, binary=sample.binary_outcome, weighted=enricher.learns or varies_in_arm
            )
        enricher.check()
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

    def _learner_weights(self, cross_fits: list[CrossFit]) -> pd.DataFrame:
        rows = []
        for nuisance, key, library in (("propensity", "pi", self.propensity), ("outcome", "mu1", self.outcome)):
            if key in cross_fits[0].stacking:
                weights = np.mean([cross_fit.stacking[key] for cross_fit in cross_fits], axis=0)
                rows += [(nuisance, name, weight) for name, weight in zip(library.names, weights, strict=True)]
            elif key not in self.overrides.predictions:
                rows.append((nuisance, library.names[0], 1.0))
        return pd.DataFrame(rows, columns=["nuisance", "learner", "weight"]).set_index(["nuisance", "learner"])


def _warn_if_small(sample: TwoPhaseSample) -> None:
    if (size := effective_size(sample.weight)) < _SMALL_EFFECTIVE_SIZE:
        warn(
            f"Phase 2 has an effective size of only {size:.0f}, at which regularised learners leave bias and the "
            "interval can be too short. Treat it as rough, keep only the known confounders, or sample more units.",
            SamplingWarning,
        )
