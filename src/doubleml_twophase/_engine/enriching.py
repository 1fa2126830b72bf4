"""Turn the ``enrichment`` argument into training weights and an enrichment."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._common import Array, Stream, generator, listing, small_seed
from .._crossfit.stack import Stack
from .._learners.inspection import is_estimator
from .._learners.learners import Learner
from .._models.builtin import BuiltIn, refuse_too_many_columns
from .._models.cohort_scores import CohortScores
from .._models.out_of_fold import OutOfFold
from .._models.phase1 import MOST_PHASE1_COLUMNS, design_covariates, known_covariates
from .._parallel import one_thread
from .._sample.folds import OWN_FOLDS, Folds, Training, no_folds, own_folds
from .._sample.regression import Regression
from .._sample.sample import TwoPhaseSample
from .._scores.enrichment import Enrichment, Predictions
from .._scores.final_weights import Weighting
from .._scores.imputation import Imputation, Layout
from .._scores.imputer import Imputer
from .._scores.learned import LearnedEnrichment
from .._targets.arm_means import ArmMeans
from .._targets.target import Target
from .._warnings import TwoPhaseWarning, warn
from .._weights.raking import NoScores, Phase1Scores, RakingFeatures, Scores, SomeScores
from .._weights.treatment import ArmChances, CostlyTreatment

# Its terms are chosen once, so a fold costs little. With five, the seed moved an estimate by 0.15 standard errors.
_BUILT_IN_FOLDS = 10


def is_learned(enrichment: Any) -> bool:
    if is_estimator(enrichment):
        return True
    if not isinstance(enrichment, str) or enrichment.lower() not in ("strata", "learned"):
        raise ValueError(f"enrichment must be 'strata', 'learned' or a regressor, not {enrichment!r}.")
    return enrichment.lower() == "learned"


@dataclass(frozen=True)
class Enricher:
    """``scores`` are what the training weights are raked on; by default, those of models of phase 1 alone.

    ``imputation`` is one that is at hand already. ``is_cross_fitted`` is said of the nuisances. With
    ``keeps_to_folds``, their folds are the user's own.
    """

    sample: TwoPhaseSample
    specification: Any
    weighting: Weighting
    is_cross_fitted: bool
    keeps_to_folds: bool
    scores: Scores | None = None
    imputation: Imputation | None = None

    @property
    def learns(self) -> bool:
        return self.weighting.learns(self.sample.design)

    @property
    def seed(self) -> int:
        return self.weighting.seed

    @cached_property
    def _costly_treatment(self) -> CostlyTreatment:
        return CostlyTreatment.of(self.sample, self.keeps_to_folds)

    @cached_property
    def chances(self) -> ArmChances:
        """For raking the weights of models that are not cross-fitted."""
        if self.sample.treatment is not None:
            return ArmChances(self.sample.treatment, self.sample.n_arms)
        return self._costly_treatment.chances()

    @cached_property
    def _raking(self) -> RakingFeatures:
        """The scores of a costly treatment are learnt from phase 2, and raking on them biases cross-fitted models."""
        if self.is_cross_fitted and self.sample.has_costly_treatment:
            return RakingFeatures(self.sample, NoScores(self.sample.n))
        return RakingFeatures(self.sample, self.scores or Phase1Scores(self.sample, self.chances))

    @property
    def _regressor(self) -> Learner | None:
        return Learner(self.specification, "enrichment") if is_estimator(self.specification) else None

    def check(self) -> None:
        if self.sample.auxiliary_names and not (self.learns or self.sample.design.is_census):
            warn(
                f"The auxiliary columns {listing(self.sample.auxiliary_names)} are not used, since everyone who was "
                "invited responded and the enrichment is by strata. Set enrichment='learned' to use them.",
                TwoPhaseWarning,
            )
        if self.learns:
            refuse_too_many_columns(known_covariates(self.sample), "Learned enrichment", MOST_PHASE1_COLUMNS)
        if self.learns and (regressor := self._regressor) is not None:
            if regressor.gives_probabilities:
                raise TypeError(f"{regressor.label} is a classifier, but g is continuous. Pass a regressor.")
            regressor.check(known_covariates(self.sample), binary=False, weighted=np.ptp(self.sample.weight) > 0)

    def nuisance_folds(self, folds: Folds, repetition: int, has_learners: bool) -> Folds:
        """The user's, except that the built-in model alone gets more of them."""
        if self.learns and not (has_learners or folds.is_given) and 1 < folds.count < _BUILT_IN_FOLDS:
            return self._own_folds(repetition, _BUILT_IN_FOLDS)
        return folds

    def _own_folds(self, repetition: int, count: int) -> Folds:
        return own_folds(self.sample, generator(self.seed, Stream.ENRICHMENT, repetition), count)

    def training(self, folds: Folds) -> Training:
        """The weights of every model that one repetition fits."""
        weights = self._training_weights(folds)
        training = Training(folds.sampled_labels, folds.training, weights, self.sample.weight)
        if folds.count == 1:
            return replace(training, whole=weights[0])
        if not folds.is_given:
            training = replace(training, whole=self._training_weights(no_folds(self.sample))[0])
        if self.learns:
            training = replace(training, serves_enrichment=True, added_scores=self._added_scores(folds))
        return training

    def _added_scores(self, folds: Folds) -> Callable[[BuiltIn, Array], list[Array]] | None:
        """The cohort's part in the built-in model's scores needs everyone's treatment."""
        sample, scores = self.sample, self._raking.scores
        if sample.treatment is None or not isinstance(scores, Phase1Scores):
            return None
        cohort = CohortScores(sample.design, folds, sample.cheap_covariates, sample.treatment, scores.residuals)
        return cohort.added_scores

    def _training_weights(self, folds: Folds) -> Array:
        """(n_folds, m). Under learned enrichment they are raked to the phase-1 rows outside each fold."""
        sample = self.sample
        if not self.learns:
            return np.broadcast_to(sample.weight, (folds.count, sample.m))
        with one_thread():
            return np.array(list(map(self._raking.raked, folds.training, self._raking.totals_outside(folds))))

    def replicate(self, whole: Enrichment, rows: Array, sample: TwoPhaseSample) -> "Enricher":
        """For a jackknife replicate, which keeps the whole sample's imputation, folds and raking scores.

        Their errors are of second order, and the jackknife would multiply any noise in learning them again.
        """
        if not isinstance(whole, LearnedEnrichment):
            return replace(self, sample=sample)
        scores = SomeScores(self._raking.scores, rows, self._raking.scores.bound)
        return replace(self, sample=sample, scores=scores, imputation=whole.imputation.take(rows, sample))

    def enrichment(self, target: Target, predictions: Predictions, imputation: Imputation) -> Enrichment:
        # One slope serves all three ways to the arms' means, so that they enrich alike.
        judged = ArmMeans().of(self.sample) if isinstance(target, ArmMeans) else target
        learned = LearnedEnrichment(self.sample, imputation, judged, predictions, self._raking)
        if target.inverts_propensity:
            learned.bound_leverage(predictions.held_out)
        return learned

    def impute(
        self,
        regressions: Mapping[str, Regression],
        folds: Folds,
        predictions: Predictions,
        repetition: int,
        outcome: Array | None,
        stacks: Sequence[Mapping[str, Stack]],
    ) -> Imputation:
        """``folds`` are the nuisances'. ``outcome`` is everyone's, or its stand-in, unless it is costly."""
        sample = self.sample
        # g is cross-fitted even where the nuisances are not, or its residuals would look too small.
        folds = folds if folds.count > 1 else self._own_folds(repetition, OWN_FOLDS)
        # Only a proxy or an exposure says more of a costly outcome than its model does. But with estimated weights,
        # g must be right.
        has_proxy = bool(sample.auxiliary_names) or sample.has_costly_treatment or sample.is_continuous
        layout = Layout(
            regressions,
            has_outcome=outcome is None and (has_proxy or sample.design.is_estimated),
            has_exposure=sample.has_costly_exposure,
        )
        known = design_covariates(sample) if layout.has_outcome or layout.has_exposure else known_covariates(sample)
        units_by_fold = predictions.outside or [predictions.held_out] * folds.count
        seed = partial(small_seed, self.seed, Stream.ENRICHMENT, repetition)
        indexes = Imputer(sample, layout, known, folds, units_by_fold, stacks, self._regressor, seed).indexes()
        chances = None
        if sample.arm_of_everyone is None:
            chances = OutOfFold.of(lambda _, training: self._costly_treatment.predictor(training), folds, sample.rows)
        return Imputation.of(sample, layout, folds, units_by_fold, indexes, chances, outcome, is_exact=bool(stacks))
