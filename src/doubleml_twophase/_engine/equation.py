"""An effect's full-data terms in one repetition, with the ways to enrich them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from .._common import Array
from .._crossfit.stack import stacks_of
from .._models.fitted import Fitted
from .._sample.folds import Folds, Training
from .._sample.regression import OUTCOME
from .._sample.sample import TwoPhaseSample
from .._scores.enrichment import Enrichment, Predictions, StratumMeans
from .._scores.imputation import Imputation
from .._scores.score import Score
from .._targets.target import Target
from .._targets.units import Units
from .learning import Learning
from .nuisances import Nuisances


@dataclass(frozen=True)
class EffectEquation:
    """E[N - theta D] = 0 for any estimand of the target, at one repetition's predictions."""

    target: Target
    nuisances: Nuisances
    repetition: int
    allows_for_bias: bool

    @property
    def sample(self) -> TwoPhaseSample:
        return self.nuisances.sample

    @property
    def _folds(self) -> Folds:
        return self.nuisances.all_folds[self.repetition]

    @property
    def _training(self) -> Training:
        return self.nuisances.trainings[self.repetition]

    @property
    def _fitted(self) -> Mapping[str, Fitted]:
        return self.nuisances.fitted[self.repetition]

    def _units(self, predictions: Mapping[str, Array]) -> Units:
        sample = self.sample
        y = self.nuisances.outcome.values(self.repetition)
        uptake = None if sample.uptake is None else sample.uptake.values
        return Units(y, sample.a, predictions, self.nuisances.within, uptake)

    def _units_by_fold(self, by_fold: Mapping[str, Array]) -> list[Units]:
        """From each nuisance's predictions as (n_folds, n_rows, m)."""
        return [
            self._units({name: predictions[fold] for name, predictions in by_fold.items()})
            for fold in range(self._training.count)
        ]

    @cached_property
    def predictions(self) -> Predictions:
        training = self._training
        models = self.nuisances.models
        by_fold = {name: fitted.by_fold for name, fitted in self._fitted.items()}
        held_out = self._units({name: training.held_out(predictions) for name, predictions in by_fold.items()})
        varies_by_fold = training.count > 1 and isinstance(models, Learning) and models.compares_folds
        outside = {name: fitted.outside for name, fitted in self._to_impute.items() if fitted.outside is not None}
        return Predictions(
            held_out,
            by_fold=self._units_by_fold(by_fold) if varies_by_fold else None,
            outside=self._units_by_fold(outside) if outside else None,
        )

    @cached_property
    def _to_impute(self) -> dict[str, Fitted]:
        """The nuisances as learned enrichment imputes them, fold by fold. There are none if nothing is cross-fitted."""
        if not self._training.serves_enrichment:
            return {}
        nuisances = self.nuisances
        assert isinstance(nuisances.models, Learning)
        outcome = replace(nuisances.regressions[OUTCOME], values=nuisances.outcome.values(self.repetition))
        return nuisances.models.to_impute({**nuisances.regressions, OUTCOME: outcome}, self._fitted, self._training)

    def stratum_means(self) -> Enrichment:
        return StratumMeans(self.sample, self._folds)

    def learned_enrichment(self) -> Enrichment:
        enricher = self.nuisances.enricher
        return enricher.enrichment(self.target, self.predictions, enricher.imputation or self._imputation())

    def _imputation(self) -> Imputation:
        nuisances = self.nuisances
        stacks = []
        # Where phase 1 has every covariate, the cross-fitted models can predict for every unit.
        if self._to_impute and self.sample.covariates_of_everyone is not None:
            stacks = [stacks_of(nuisances.regressions, self._to_impute, fold) for fold in range(self._folds.count)]
        outcome = nuisances.outcome.of_everyone(self.repetition)
        return nuisances.enricher.impute(
            nuisances.regressions, self._folds, self.predictions, self.repetition, outcome, stacks
        )

    def solve(self, enrichment: Enrichment) -> Score:
        """The root has a closed form, so the score works it out for whichever estimand is asked of it."""
        linearised = {name: fitted.linearised for name, fitted in self._fitted.items() if fitted.linearised}
        weight = self._slope_weight()
        units = self.predictions.held_out
        slope_weight = {name: enrichment.imbalance_left(self.target, units, name) * weight for name in linearised}
        return Score(self.target, self.predictions, enrichment, slope_weight, linearised, self.allows_for_bias)

    def _slope_weight(self) -> Array:
        """What averages the terms' slopes on the predictions, in the sandwich."""
        if self.target.is_orthogonal:
            return self.sample.weight
        # The sandwich term is then of first order, so its slope is averaged over strata as the estimate is.
        return self.sample.design.scaled_to_strata(self._training.weights[0])
