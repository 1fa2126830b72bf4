"""A target's named nuisances for one weighted sample: what is regressed, on which folds, and with what result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._common import Array
from .._models.fitted import Fitted
from .._models.working_models import WorkingModels
from .._sample.folds import Folds, Training, no_folds
from .._sample.groupings import WithinLevels
from .._sample.regression import OUTCOME, Regression
from .._sample.sample import TwoPhaseSample
from .._targets.target import Target
from .._warnings import silenced
from .._weights.imputed_scores import ImputedScores
from .censoring import Outcome, fit_outcome
from .enriching import Enricher
from .learning import Learning

# What predicts the nuisances of one sample. ``fit`` and ``fit_hazard`` answer for every repetition.
Models = Learning | WorkingModels


@dataclass(frozen=True)
class Nuisances:
    """``all_folds``, ``trainings`` and ``fitted`` have an entry for each repetition. The last comes from `job`."""

    enricher: Enricher
    models: Models
    regressions: Mapping[str, Regression]
    all_folds: Sequence[Folds]
    trainings: Sequence[Training]
    outcome: Outcome
    within: WithinLevels | None
    fitted: Sequence[Mapping[str, Fitted]] = ()

    @classmethod
    def planned(
        cls,
        target: Target,
        regressions: Mapping[str, Regression],
        asked_folds: Sequence[Folds],
        enricher: Enricher,
        models: Models,
        edges: Array | None,
    ) -> "Nuisances":
        """Everything that comes before the nuisances' fits: folds, training weights, and any hazards.

        ``edges`` fixes the periods of those hazards.
        """
        sample = enricher.sample
        if enricher.learns and enricher.scores is None and not target.is_orthogonal:
            assert isinstance(models, WorkingModels)
            enricher, models = _raked_on_outcome_scores(enricher, models, regressions[OUTCOME])
        has_learners = isinstance(models, Learning) and models.has_learners
        all_folds = [
            enricher.nuisance_folds(folds, repetition, has_learners)
            for repetition, folds in enumerate(asked_folds or [no_folds(sample)])
        ]
        trainings = [enricher.training(folds) for folds in all_folds]
        outcome = fit_outcome(sample, regressions, models, trainings, edges)
        within = None
        if isinstance(models, Learning) and not regressions[OUTCOME].given:
            within = models.within_levels(sample)
        return cls(enricher, models, outcome.regressions(regressions), all_folds, trainings, outcome, within)

    @property
    def sample(self) -> TwoPhaseSample:
        return self.enricher.sample

    @property
    def job(self) -> Callable[[], list[dict[str, Fitted]]]:
        """Fits them. With working models it holds nothing of an unsampled unit, so that it can travel to a worker."""
        return partial(self.models.fit, self.regressions, self.trainings)

    def resampling(self) -> str | None:
        """What the models left out, where that need not be the folds that were asked for."""
        return self.models.describe(self.trainings[0]) if isinstance(self.models, Learning) else None

    def kept(self) -> list[dict[str, Fitted]]:
        """By repetition and label, without the predictions, which the scores and the hazards hold."""
        n_models = self.models.n_folds_kept if isinstance(self.models, Learning) else 0
        kept = []
        for repetition, by_name in enumerate(self.fitted):
            by_label = {self.regressions[name].name: fitted for name, fitted in by_name.items()}
            by_label |= self.outcome.hazard_fits(repetition)
            kept.append({label: _without_predictions(fitted, n_models) for label, fitted in by_label.items()})
        return kept


def _without_predictions(fitted: Fitted, n_models: int) -> Fitted:
    """Without its large arrays, and with the first ``n_models`` models alone."""
    return replace(fitted, by_fold=np.empty(0), linearised=(), models=fitted.models[:n_models], outside=None)


def _raked_on_outcome_scores(
    enricher: Enricher, models: WorkingModels, outcome: Regression
) -> tuple[Enricher, WorkingModels]:
    """Where the outcome model's errors matter to first order, its scores are what phase 1 should pin down."""
    sample = enricher.sample
    chances = enricher.chances
    with silenced():
        ((pilot,),) = models.fit_one(OUTCOME, outcome, sample.weight).models
    scores = ImputedScores.of(models.designs[OUTCOME], pilot, sample, chances)
    emphasis = models.emphasis * scores.emphasis[sample.rows]
    return replace(enricher, scores=scores), replace(models, emphasis=emphasis)
