"""Nuisances from cross-fitted learners."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._censoring.periods import Periods
from .._checks.levels import refuse_levels_that_fix_the_treatment, warn_if_folds_hide_levels
from .._common import Array, Stream, small_seed
from .._crossfit.crossfit import CrossFitter
from .._crossfit.hazards import learn_hazard
from .._crossfit.library import Library
from .._crossfit.members import Params
from .._models.fitted import Fitted
from .._models.levels import MOST_LEVELS
from .._models.selection import QUICK, THOROUGH
from .._parallel import Execution
from .._sample.folds import Folds, Training, check_arms_in_training, own_folds
from .._sample.groupings import TOLERATED_HIDDEN, Grouping, WithinLevels
from .._sample.regression import OUTCOME, TREATMENT, Regression
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._targets.units import Units
from .._warnings import LearnerWarning, warn
from .arm_chances import PropensityProcessing
from .censoring_learners import HazardLearners
from .review import review_learners
from .review_seed import compared_units, review_seed


@dataclass(frozen=True)
class Learning:
    """``libraries`` are the nuisances' by name, and ``censoring`` is as in `HazardLearners`."""

    sample: TwoPhaseSample
    libraries: Mapping[str, Library]
    all_folds: Sequence[Folds]
    processing: PropensityProcessing
    seed: int
    check_learners: bool = True
    execution: Execution = field(default_factory=Execution)
    censoring: Library | None = None
    params: Params = field(default_factory=dict)

    @property
    def clip(self) -> float:
        return self.processing.clip

    @property
    def has_learners(self) -> bool:
        """Whether the user brought any."""
        return any(library.learners for library in (*self.libraries.values(), self.censoring) if library is not None)

    @property
    def compares_folds(self) -> bool:
        """Whether each fold's models predict beyond their fold: for stratum means, or to tell the seed's noise."""
        has_models_by_fold = self.has_learners or self.all_folds[0].is_given
        return has_models_by_fold and (self.check_learners or not self.sample.design.is_census)

    @property
    def n_folds_kept(self) -> int:
        """For how many folds the fit keeps the models: those that were asked for, or none."""
        return self.all_folds[0].count if self.execution.keep_models else 0

    @property
    def _hazard_learners(self) -> HazardLearners:
        return HazardLearners(self.sample, self.libraries, self.censoring)

    def describe(self, training: Training) -> str | None:
        """What the models left out, where that need not be the folds that were asked for."""
        if training.count == 1:
            return "Nothing is cross-fitted: the models predict for the units that they were fitted to"
        if not any(library.has_built_in for library in self.libraries.values()) or training.whole is None:
            return None
        if training.serves_enrichment:
            return f"The built-in model is cross-fitted on {training.count} folds"
        unit = "unit" if self.sample.covariates.clusters is None else "cluster"
        return f"The built-in model leaves out one {unit} at a time, whatever the number of folds"

    def models(self, sample: TwoPhaseSample, regressions: Mapping[str, Regression], is_raked: bool) -> "Learning":
        """This method, made ready for the sample. It first refuses what cannot be fitted."""
        self.processing.check(sample.n_arms)
        self._check_libraries(sample, regressions, is_raked)
        if not all(regression.is_given for regression in regressions.values()):
            refuse_levels_that_fix_the_treatment(sample)
        for folds in self.all_folds:
            check_arms_in_training(folds, sample)
            warn_if_folds_hide_levels(sample, folds)
        if sample.binary_outcome:
            _warn_of_constant_outcomes(sample, self.all_folds)
        return replace(self, sample=sample if is_raked else replace(sample, phase1=None))

    def _check_libraries(self, sample: TwoPhaseSample, regressions: Mapping[str, Regression], is_raked: bool) -> None:
        for name, regression in regressions.items():
            if not regression.is_given:
                self.libraries[name].check(
                    sample.covariates,
                    binary=regression.binary,
                    weighted=is_raked or _any_unequal(sample.weight[rows] for rows in regression.parts),
                    needs_probabilities=regression.kind == "arms",
                )
        learners = HazardLearners(sample, self.libraries, self.censoring)
        for hazard, weights in learners.weights().items():
            is_weighted = is_raked or _any_unequal([weights])
            learners.library(hazard).check(
                sample.covariates, binary=True, weighted=is_weighted, needs_probabilities=True
            )

    def within_levels(self, sample: TwoPhaseSample) -> WithinLevels | None:
        """For the groupings that the models cannot adjust for in full. A trial needs no adjustment."""
        if sample.propensity is not None:
            return None
        needed = [grouping for grouping in self.sample.groupings if self._is_beyond_the_models(grouping, sample)]
        return WithinLevels.of(needed, sample.covariates, sample.weight)

    def _is_beyond_the_models(self, grouping: Grouping, sample: TwoPhaseSample) -> bool:
        """Whether clusters can hide its levels from a training fold or, for a model that shrinks, they are too many.

        L levels among m independent units leave a bias of order L / m, against an error of order 1 / sqrt(m).
        """
        clusters = None if sample.design.clusters is None else sample.design.clusters[sample.rows]
        n_independent = sample.m if clusters is None else len(np.unique(clusters))
        has_many_levels = len(grouping.sizes) > min(np.sqrt(n_independent), MOST_LEVELS)
        if self.libraries[OUTCOME].has_built_in and has_many_levels:
            return True
        if clusters is None or self.all_folds[0].count == 1:
            return False
        return bool(np.average(grouping.hidden_by(clusters), weights=sample.weight) > TOLERATED_HIDDEN)

    def _cross_fitter(self, regressions: Mapping[str, Regression], libraries: Mapping[str, Library]) -> CrossFitter:
        sample = self.sample
        # Where phase 1 has every covariate, the models themselves will predict for the unsampled units.
        keeps_models = self.execution.keep_models or sample.covariates_of_everyone is not None
        # In a trial, shrinking the outcome's model leaves no bias, so its penalties are not eased.
        budget = THOROUGH if sample.propensity is None else replace(THOROUGH, easing=1.0)
        return CrossFitter(
            sample.covariates,
            regressions,
            libraries,
            split=lambda rng: own_folds(sample, rng).sampled_labels,
            compared=compared_units(sample) & self.compares_folds,
            seed=self.seed,
            execution=replace(self.execution, keep_models=keeps_models),
            params=self.params,
            budget=budget,
        )

    def _has_learnt_chances(self, regressions: Mapping[str, Regression]) -> bool:
        return regressions[TREATMENT].kind == "arms" and self.sample.propensity is None

    def fit(self, regressions: Mapping[str, Regression], trainings: Sequence[Training]) -> list[dict[str, Fitted]]:
        """By repetition and name. Learnt chances of the arms are clipped, and calibrated if that was asked for."""
        fits = self._cross_fitter(regressions, self._hazard_learners.libraries_of_nuisances()).run(trainings)
        if self._has_learnt_chances(regressions):
            for fitted, training in zip(fits, trainings, strict=True):
                chances = self.processing.apply(fitted[TREATMENT].by_fold, self.sample.a, training)
                fitted[TREATMENT] = replace(fitted[TREATMENT], by_fold=chances)
        return fits

    def to_impute(
        self, regressions: Mapping[str, Regression], fitted: Mapping[str, Fitted], training: Training
    ) -> dict[str, Fitted]:
        """The fits whose ``outside`` predictions learned enrichment imputes.

        External predictions, and the risks from hazards, exist only as held-out values. Those of the other units have
        seen this one, so the built-in model takes their place. A trial's chances have seen nobody.
        """
        replaced = {name for name in self._learnable(regressions) if regressions[name].given}
        if TREATMENT in replaced:
            replaced |= {name for name, regression in regressions.items() if regression.exposure is not None}
        imputed = dict(fitted)
        if replaced:
            substitutes = self._substitutes(regressions, training)
            imputed |= {name: substitutes[name] for name in replaced}
        if self._has_learnt_chances(regressions):
            chances = imputed[TREATMENT].outside
            assert chances is not None
            imputed[TREATMENT] = replace(imputed[TREATMENT], outside=self.processing.clipped(chances))
        return imputed

    def _learnable(self, regressions: Mapping[str, Regression]) -> list[str]:
        """Every nuisance but a trial's chances."""
        return [name for name in regressions if name != TREATMENT or self.sample.propensity is None]

    def _substitutes(self, regressions: Mapping[str, Regression], training: Training) -> dict[str, Fitted]:
        """A quick fit of the built-in model."""
        not_given = {name: replace(regressions[name], given={}) for name in self._learnable(regressions)}
        libraries = {name: Library.of("auto", library.argument) for name, library in self.libraries.items()}
        cross_fitter = self._cross_fitter({**regressions, **not_given}, libraries)
        (fitted,) = replace(cross_fitter, budget=QUICK).run([training])
        return fitted

    def fit_hazard(self, name: str, periods: Periods, trainings: Sequence[Training]) -> list[Fitted]:
        return learn_hazard(
            name,
            periods,
            self._hazard_learners.covariates(),
            trainings,
            self._hazard_learners.library(name),
            small_seed(self.seed, Stream.HAZARDS, periods.number),
            self.execution,
            review=self.check_learners,
            compared=compared_units(self.sample),
        )

    def review(self, fit: Fit, by_fold: Sequence[Units]) -> None:
        if not self.check_learners:
            return
        # With known chances of treatment a poor learner costs only precision, unless it has memorised the data.
        if fit.sample.propensity is None or fit.in_sample:
            review_learners(fit, self.libraries)
        review_seed(fit, by_fold)

    def for_benchmark(self, sample: TwoPhaseSample) -> "Learning":
        return replace(self, check_learners=False, execution=replace(self.execution, keep_models=False))


def _any_unequal(weights_by_fit: Iterable[Array]) -> bool:
    """Whether any fit has units of different positive weights."""
    return any(np.ptp(weights[weights > 0]) > 0 for weights in weights_by_fit)


def _warn_of_constant_outcomes(sample: TwoPhaseSample, all_folds: Sequence[Folds]) -> None:
    for name, is_in_arm in sample.arms():
        if any(np.ptp(sample.y[rows & is_in_arm]) == 0 for folds in all_folds for rows in folds.training):
            warn(
                f"In a training fold, every sampled {name} unit has the same outcome, so that arm's outcome "
                "model learns nothing and the interval is unreliable. Sample more units with the rarer outcome.",
                LearnerWarning,
                safe="In a training fold, an arm's outcome model has too little to learn from, so the interval is "
                "unreliable. Sample more units.",
            )
