"""Turn the ``enrichment`` argument into training weights and an enrichment."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._common import Array, Stream, generator, group_sums, small_seed
from .._crossfit.folds import Folds, draw_folds
from .._learners.inspection import is_estimator
from .._learners.learners import Learner
from .._models.builtin import refuse_too_many_columns
from .._models.expansion import Candidates
from .._models.glm import solve
from .._models.levels import Pooling
from .._models.smooth import SmoothModel
from .._parallel import one_thread
from .._sample.covariates import Column, Covariates
from .._sample.phase1 import chunked_rows, known_covariates, unused_name
from .._sample.sample import TwoPhaseSample
from .._scores.enrichment import Enrichment, Predictions, StratumMeans
from .._scores.learned import Imputation, LearnedEnrichment, nuisance_indexes
from .._weights.raking import RakingFeatures, slack

_IMPUTATION_FOLDS = 5
# Raking takes three features for each column.
_MOST_PHASE1_COLUMNS = 1_000


def is_learned(enrichment: Any) -> bool:
    if is_estimator(enrichment):
        return True
    if not isinstance(enrichment, str) or enrichment.lower() not in ("strata", "learned"):
        raise ValueError(f"enrichment must be 'strata', 'learned' or a regressor, not {enrichment!r}.")
    return enrichment.lower() == "learned"


@dataclass(frozen=True)
class Enricher:
    sample: TwoPhaseSample
    specification: Any
    seed: int

    @property
    def learns(self) -> bool:
        """Estimated probabilities need a learned g: that is what protects against their errors."""
        wanted = is_learned(self.specification) or self.sample.scheme == "estimated"
        return wanted and not self.sample.is_census

    @cached_property
    def _raking(self) -> RakingFeatures | None:
        return RakingFeatures(self.sample) if self.learns else None

    @property
    def _regressor(self) -> Learner | None:
        return Learner(self.specification, "enrichment") if is_estimator(self.specification) else None

    def check(self) -> None:
        if self.learns:
            refuse_too_many_columns(known_covariates(self.sample), "Learned enrichment", _MOST_PHASE1_COLUMNS)
        if self.learns and (regressor := self._regressor) is not None:
            if regressor.gives_probabilities:
                raise TypeError(f"{regressor.label} is a classifier, but g is continuous. Pass a regressor.")
            regressor.check(known_covariates(self.sample), binary=False, weighted=np.ptp(self.sample.q) > 0)

    def training_weights(self, folds: Folds) -> Array:
        if self._raking is None:
            return np.broadcast_to(self.sample.weight, (folds.count, self.sample.m))
        with one_thread():
            return self._raking.training_weights(folds)

    def unexplained(self, values: Array, rows: Array) -> Array:
        """Values of these sampled rows, less the part whose total the training weights fix."""
        sample, weight = self.sample, self.sample.weight[rows]
        if self._raking is not None:
            features, share = self._raking(sample.rows[rows]), weight / weight.sum()
            gram = (features.T * share) @ features + np.diag(slack(features))
            return np.asarray(values - (features @ solve(gram, (features.T * share) @ values.T)).T)
        if sample.scheme != "srswor":
            return values
        stratum, count = sample.stratum[rows], sample.strata.count
        return np.asarray(values - group_sums(values, stratum, count)[:, stratum] / np.bincount(stratum)[stratum])

    def enrichment(self, folds: Folds, predictions: Predictions, repetition: int = 0) -> Enrichment:
        sample = self.sample
        if not self.learns:
            return StratumMeans(sample, folds)
        own_folds = folds
        if folds.count == 1:
            # g is cross-fitted even where the nuisances are not, or its residuals would look too small.
            rng = generator(self.seed, Stream.ENRICHMENT, repetition)
            own_folds = draw_folds(sample, min(_IMPUTATION_FOLDS, sample.m), rng)
        indexes = np.empty((3, sample.n))
        for k, training in enumerate(own_folds.training):
            units = predictions.held_out if predictions.by_fold is None else predictions.by_fold[k]
            targets = nuisance_indexes(units, sample.binary_outcome)[:, training]
            seed = small_seed(self.seed, Stream.ENRICHMENT, repetition, k)
            self._impute(indexes, targets, training, own_folds.labels == k, seed)
        imputation = Imputation.of(sample, predictions.held_out, indexes)
        return LearnedEnrichment(sample, folds, imputation, own_folds, predictions.held_out, self._raking)

    def _impute(self, indexes: Array, targets: Array, training: Array, test: Array, seed: int) -> None:
        """Regress each target on phase 1, and write its predictions for the test rows into ``indexes``."""
        sample, known = self.sample, known_covariates(self.sample)
        rows, weights = sample.rows[training], sample.weight[training]
        if (regressor := self._regressor) is not None:
            treatment = {unused_name("treatment", known.columns): Column(1.0 * sample.treated, None, np.dtype(float))}
            known = Covariates(known.columns | treatment, sample.n)
            fitted = [regressor.fit(known.take(rows), target, weights, seed) for target in targets]
            for part in chunked_rows(test):
                indexes[:, part] = [model.predict(known.take(part)) for model in fitted]
            return

        pooling = Pooling.of(known.take(rows))
        with one_thread():
            features, a = pooling.matrix(known.take(rows)), sample.a[training]
            candidates = Candidates(features, weights)
            models = [SmoothModel(False).fit(features, target, weights, a, candidates) for target in targets]
            for part in chunked_rows(test):
                features, a = pooling.matrix(known.take(part)), sample.treated[part].astype(float)
                indexes[:, part] = [model.predict(features, a) for model in models]
