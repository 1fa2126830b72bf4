"""Turn the ``enrichment`` argument into training weights and an enrichment."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._censoring.hazards import Hazards
from .._common import Array, Stream, generator, group_sums, small_seed
from .._crossfit.imputing import IMPUTATION_FOLDS, Imputer, treatment_chance
from .._learners.inspection import is_estimator
from .._learners.learners import Learner
from .._models.builtin import refuse_too_many_columns
from .._models.glm import solve
from .._models.phase1 import design_covariates, known_covariates
from .._parallel import one_thread
from .._sample.folds import Folds, draw_folds
from .._sample.sample import TwoPhaseSample
from .._scores.enrichment import Enrichment, Predictions, StratumMeans
from .._scores.imputation import Imputation, nuisance_indexes
from .._scores.learned import LearnedEnrichment
from .._weights.raking import Phase1Scores, RakingFeatures, Scores, slack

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
    """``scores`` are what the training weights are raked on; by default, those of models of phase 1 alone."""

    sample: TwoPhaseSample
    specification: Any
    seed: int
    scores: Scores | None = None

    @property
    def learns(self) -> bool:
        """Estimated probabilities need a learned g: that is what protects against their errors."""
        wanted = is_learned(self.specification) or self.sample.scheme == "estimated"
        return wanted and not self.sample.is_census

    @cached_property
    def _treated(self) -> Array:
        return treatment_chance(self.sample, self.seed)

    @cached_property
    def _raking(self) -> RakingFeatures | None:
        return (
            RakingFeatures(self.sample, self.scores or Phase1Scores(self.sample, self._treated))
            if self.learns
            else None
        )

    @property
    def _regressor(self) -> Learner | None:
        return Learner(self.specification, "enrichment") if is_estimator(self.specification) else None

    def check(self) -> None:
        if self.learns:
            refuse_too_many_columns(known_covariates(self.sample), "Learned enrichment", _MOST_PHASE1_COLUMNS)
        if self.learns and (regressor := self._regressor) is not None:
            if regressor.gives_probabilities:
                raise TypeError(f"{regressor.label} is a classifier, but g is continuous. Pass a regressor.")
            regressor.check(known_covariates(self.sample), binary=False, weighted=np.ptp(self.sample.weight) > 0)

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

    def enrichment(
        self,
        folds: Folds,
        predictions: Predictions,
        repetition: int = 0,
        hazards: Hazards | None = None,
        inverts_propensity: bool = True,
        warns: bool = True,
    ) -> Enrichment:
        """``hazards`` are given if the outcome is censored."""
        sample, held_out = self.sample, predictions.held_out
        if not self.learns:
            return StratumMeans(sample, folds)
        assert sample.phase1 is not None
        own_folds, outcome = folds, sample.phase1.outcome
        if folds.count == 1:
            # g is cross-fitted even where the nuisances are not, or its residuals would look too small.
            rng = generator(self.seed, Stream.ENRICHMENT, repetition)
            own_folds = draw_folds(sample, min(IMPUTATION_FOLDS, sample.m), rng)
        if hazards is not None and sample.follow_up is not None:
            outcome = hazards.phase1_outcome(sample, sample.follow_up.horizon)
        # In a validation study phase 1 has proxies of the outcome, and with estimated weights g must be right.
        imputes_outcome = outcome is None and (sample.treated is None or sample.scheme == "estimated")
        known = design_covariates(sample) if imputes_outcome else known_covariates(sample)
        indexes = np.empty((2 if sample.treated is None else 1, 3 + imputes_outcome, sample.n))
        for k, training in enumerate(own_folds.training):
            units = held_out if predictions.by_fold is None else predictions.by_fold[k]
            targets = np.vstack([nuisance_indexes(units, sample.binary_outcome), held_out.y - held_out.mu_observed])
            seed = small_seed(self.seed, Stream.ENRICHMENT, repetition, k)
            imputer = Imputer(sample, known, self._regressor)
            imputer.fill(indexes, targets[: indexes.shape[1], training], training, own_folds.labels == k, seed)
        imputation = Imputation.of(sample, held_out, indexes, self._treated, outcome)
        learned = LearnedEnrichment(sample, folds, imputation, own_folds, held_out, self._raking)
        if inverts_propensity:
            learned.bound_leverage(held_out, warns and repetition == 0)
        return learned
