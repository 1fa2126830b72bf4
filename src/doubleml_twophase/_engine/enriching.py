"""Turn the ``enrichment`` argument into training weights and an enrichment."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._censoring.hazards import Hazards
from .._common import Array, Stream, generator, listing, small_seed
from .._crossfit.stack import Stack
from .._learners.inspection import is_estimator
from .._learners.learners import Learner
from .._models.builtin import refuse_too_many_columns
from .._models.phase1 import MOST_PHASE1_COLUMNS, design_covariates, known_covariates
from .._parallel import one_thread
from .._sample.folds import Folds, Training, no_folds, own_folds
from .._sample.regression import Regression
from .._sample.sample import TwoPhaseSample
from .._scores.enrichment import Enrichment
from .._scores.imputation import Imputation, Imputer, Residuals
from .._scores.learned import LearnedEnrichment
from .._targets.arm_means import ArmMeans
from .._targets.target import Target, Units
from .._warnings import TwoPhaseWarning, warn
from .._weights.raking import Phase1Scores, RakingFeatures, Scores, SomeScores
from .._weights.treatment import ArmChances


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
    learnt: tuple[Imputation, Folds] | None = None

    @property
    def learns(self) -> bool:
        """Estimated probabilities need a learned g: that is what protects against their errors."""
        wanted = is_learned(self.specification) or self.sample.design.is_estimated
        return wanted and not self.sample.design.is_census

    @cached_property
    def chances(self) -> ArmChances:
        return ArmChances.of(self.sample)

    @cached_property
    def _raking(self) -> RakingFeatures:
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

    def trainings(self, all_folds: Sequence[Folds], by_fold: bool) -> list[Training]:
        """``by_fold`` says that some model is trained on each fold even where the user did not give the folds."""

        def weights(folds: Folds) -> Array:
            if not self.learns:
                return np.broadcast_to(self.sample.weight, (folds.count, self.sample.m))
            with one_thread():
                return self._raking.training_weights(folds)

        whole, found = weights(no_folds(self.sample))[0], []
        for folds in all_folds:
            is_needed = folds.count > 1 and (by_fold or folds.is_given)
            own = weights(folds) if is_needed else np.broadcast_to(whole, (folds.count, self.sample.m))
            shared = None if folds.is_given and folds.count > 1 else whole
            found.append(Training(folds.sampled_labels, folds.training, own, self.sample.weight, shared))
        return found

    def replicate(self, whole: Enrichment, rows: Array, sample: TwoPhaseSample) -> "Enricher":
        """For a jackknife replicate, which keeps the whole sample's imputation, folds and raking scores.

        Their errors are of second order, and the jackknife would multiply any noise in learning them again.
        """
        if not isinstance(whole, LearnedEnrichment):
            return replace(self, sample=sample)
        scores = SomeScores(self._raking.scores, rows, self._raking.scores.bound)
        return replace(self, sample=sample, scores=scores, learnt=whole.learnt(rows, sample))

    def enrichment(self, target: Target, folds: Folds, units: Units, imputed: tuple[Imputation, Folds]) -> Enrichment:
        # One slope serves all three ways to the arms' means, so that they enrich alike.
        judged = ArmMeans().of(self.sample) if isinstance(target, ArmMeans) else target
        learned = LearnedEnrichment(self.sample, folds, *imputed, judged, units, self._raking)
        if target.inverts_propensity:
            learned.bound_leverage(units)
        return learned

    def impute(
        self,
        regressions: Sequence[Regression],
        folds: Folds,
        held_out: Units,
        repetition: int,
        hazards: Hazards | None,
        stacks: Sequence[Sequence[Stack | None]],
    ) -> tuple[Imputation, Folds]:
        """``hazards`` are given if the outcome is censored."""
        sample = self.sample
        assert sample.phase1 is not None
        # g is cross-fitted even where the nuisances are not, or its residuals would look too small.
        of_g = folds if folds.count > 1 else own_folds(sample, generator(self.seed, Stream.ENRICHMENT, repetition))
        outcome = sample.phase1.outcome
        if hazards is not None and sample.follow_up is not None:
            outcome = hazards.phase1_outcome(sample, sample.follow_up.horizon)
        # Only a proxy or an exposure predicts a costly outcome's residual; but with estimated weights, g must be right.
        is_costly = sample.treatment is None
        has_proxy = bool(sample.auxiliary_names) or is_costly or sample.is_continuous
        residuals = Residuals(
            outcome is None and (has_proxy or sample.design.is_estimated), is_costly and sample.is_continuous
        )
        known = design_covariates(sample) if any(residuals) else known_covariates(sample)
        seed = partial(small_seed, self.seed, Stream.ENRICHMENT, repetition)
        indexes = Imputer(sample, regressions, residuals, known, self._regressor, of_g, seed).indexes(held_out, stacks)
        imputation = Imputation.of(sample, regressions, residuals, held_out, indexes, self.chances, outcome)
        return replace(imputation, is_exact=bool(stacks)), of_g
