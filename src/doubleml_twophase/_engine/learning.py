"""Nuisances from cross-fitted learners."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from sklearn.isotonic import IsotonicRegression

from .._censoring.periods import Periods, person_periods
from .._censoring.timeline import Timeline
from .._checks.levels import refuse_levels_that_fix_the_treatment, warn_if_folds_hide_levels
from .._columns.covariates import with_number
from .._common import Array, Stream, small_seed
from .._crossfit.crossfit import CrossFitter, Params
from .._crossfit.hazards import learn_hazard
from .._crossfit.library import Library
from .._models.fitted import Fitted
from .._models.levels import MOST_LEVELS
from .._models.selection import QUICK, THOROUGH
from .._parallel import Execution
from .._sample.folds import Folds, Training, check_arms_in_training, own_folds
from .._sample.groupings import TOLERATED_HIDDEN, Grouping, WithinLevels
from .._sample.regression import Regression
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._targets.target import Units
from .._warnings import LearnerWarning, warn
from .review import compared_units, review_learners, review_seed


@dataclass(frozen=True)
class PropensityProcessing:
    clip: float
    isotonic: bool = False
    cross_validated: bool = False

    def apply(self, by_fold: Array, a: Array, training: Training) -> Array:
        """Of the chances of the arms, as folds x arms x m."""
        if self.isotonic:
            held_out, by_fold = training.held_out(by_fold)[1], by_fold.copy()
            for own, rows in zip(by_fold, training.rows | (not self.cross_validated), strict=True):
                calibrator = IsotonicRegression(y_min=0, y_max=1, out_of_bounds="clip")
                own[1] = calibrator.fit(held_out[rows], a[rows], training.weight[rows]).predict(own[1])
                own[0] = 1 - own[1]
        return self.clipped(by_fold)

    def clipped(self, by_fold: Array) -> Array:
        if by_fold.shape[1] == 2:
            return np.asarray(np.clip(by_fold, self.clip, 1 - self.clip))
        # What an arm is raised by comes out of the others' chances above the limit, so that their sum stays.
        spare, raised = (
            np.maximum(by_fold - self.clip, 0),
            np.maximum(self.clip - by_fold, 0).sum(axis=1, keepdims=True),
        )
        return np.asarray(self.clip + spare * (1 - raised / np.maximum(spare.sum(axis=1, keepdims=True), 1e-300)))


@dataclass(frozen=True)
class Learning:
    """``libraries`` are the treatment's and the outcome's; the latter also serves the hazards of events.

    With a continuous exposure the outcome's library regresses the stand-in, and ``censoring`` serves every hazard.
    """

    sample: TwoPhaseSample
    libraries: tuple[Library, Library]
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
        return any(library.learners for library in (*self.libraries, self.censoring or self.libraries[1]))

    @property
    def compares_folds(self) -> bool:
        """Whether each fold's models predict beyond their fold: for stratum means, or to tell the seed's noise."""
        return (self.has_learners or self.all_folds[0].is_given) and (
            self.check_learners or not self.sample.design.is_census
        )

    def describe(self, training: Training) -> str | None:
        """What the models left out, where that need not be the folds that were asked for."""
        if training.count == 1:
            return "Nothing is cross-fitted: the models predict for the units that they were fitted to"
        if not any(library.has_built_in for library in self.libraries) or training.whole is None:
            return None
        if training.serves_enrichment:
            return f"The built-in model is cross-fitted on {training.count} folds"
        unit = "unit" if self.sample.covariates.clusters is None else "cluster"
        return f"The built-in model leaves out one {unit} at a time, whatever the number of folds"

    def hazard_library(self, name: str) -> Library:
        if self.sample.is_continuous:
            return self.censoring or Library.of("auto", self.libraries[1].argument)
        return self.censoring if name == "censoring" and self.censoring else self.libraries[1]

    def models(self, sample: TwoPhaseSample, regressions: Sequence[Regression], is_raked: bool) -> "Learning":
        """Refuse what cannot be fitted, before anything is."""

        def check(library: Library, binary: bool, weights: Iterable[Array], needs_probabilities: bool) -> None:
            weighted = is_raked or any(np.ptp(own[own > 0]) > 0 for own in weights)
            library.check(sample.covariates, binary=binary, weighted=weighted, needs_probabilities=needs_probabilities)

        if self.clip * sample.n_arms >= 1 or (self.processing.isotonic and sample.n_arms > 2):
            raise ValueError(
                f"The chances of {sample.n_arms} arms must add up to 1, so they cannot be calibrated one by one, or "
                f"clipped at {1 / sample.n_arms:.3g} or more. Leave calibration off, and clip lower."
            )
        for library, one in zip(self.libraries, regressions, strict=True):
            if not one.is_given:
                check(library, one.binary, (sample.weight[rows] for rows in one.parts), one.kind == "arms")
        if sample.follow_up is not None:
            timeline = Timeline.of(sample.follow_up, sample.arm, sample.weight)
            for name, periods in person_periods(timeline, sample.follow_up, sample.arm).items():
                check(self.hazard_library(name), True, [sample.weight * periods.exposure[periods.active]], True)
        if not all(one.is_given for one in regressions):
            refuse_levels_that_fix_the_treatment(sample)
        for folds in self.all_folds:
            check_arms_in_training(folds, sample)
            warn_if_folds_hide_levels(sample, folds)
        for name, inside in sample.arms() if sample.binary_outcome else ():
            if any(np.ptp(sample.y[rows & inside]) == 0 for folds in self.all_folds for rows in folds.training):
                warn(
                    f"In a training fold, every sampled {name} unit has the same outcome, so that arm's outcome "
                    "model learns nothing and the interval is unreliable. Sample more units with the rarer outcome.",
                    LearnerWarning,
                    safe="In a training fold, an arm's outcome model has too little to learn from, so the interval is "
                    "unreliable. Sample more units.",
                )
        return replace(self, sample=sample if is_raked else replace(sample, phase1=None))

    def within_levels(self, sample: TwoPhaseSample) -> WithinLevels | None:
        """For the groupings that the models cannot adjust for in full.

        Those are the ones that clusters can hide from a training fold, and for models that shrink also the crowded:
        L levels among m independent units leave a bias of order L / m, against an error of order 1 / sqrt(m).
        """
        if sample.propensity is not None:
            return None
        clusters = None if sample.design.clusters is None else sample.design.clusters[sample.rows]
        count = sample.m if clusters is None else len(np.unique(clusters))

        def is_needed(one: Grouping) -> bool:
            if self.libraries[1].has_built_in and len(one.sizes) > min(np.sqrt(count), MOST_LEVELS):
                return True
            if clusters is None or self.all_folds[0].count == 1:
                return False
            return bool(np.average(one.hidden_by(clusters), weights=sample.weight) > TOLERATED_HIDDEN)

        return WithinLevels.of(list(filter(is_needed, self.sample.groupings)), sample.covariates, sample.weight)

    def _cross_fitter(self, regressions: Sequence[Regression], libraries: Sequence[Library]) -> CrossFitter:
        def split(rng: np.random.Generator) -> Array:
            return own_folds(self.sample, rng).sampled_labels

        # Where phase 1 has every covariate, the models themselves will predict for the unsampled units.
        keeps = self.execution.keep_models or self.sample.covariates_of_everyone is not None
        execution = replace(self.execution, keep_models=keeps)
        compared = compared_units(self.sample) & self.compares_folds
        budget = THOROUGH if self.sample.propensity is None else replace(THOROUGH, easing=1.0)
        data = self.sample.covariates, regressions, libraries
        return CrossFitter(*data, split, compared, self.seed, execution, self.params, budget)

    def fit(self, regressions: Sequence[Regression], trainings: Sequence[Training]) -> list[list[Fitted]]:
        treatment, outcome = self.libraries
        if self.sample.is_censored and not self.sample.is_continuous:
            # The learners have served the hazards, and cannot take a stand-in for the outcome as a class.
            outcome = replace(outcome, learners=())
        fits = self._cross_fitter(regressions, (treatment, outcome)).run(trainings)
        has_chances = regressions[0].kind == "arms" and self.sample.propensity is None
        for own, training in zip(fits, trainings, strict=True) if has_chances else ():
            own[0] = replace(own[0], by_fold=self.processing.apply(own[0].by_fold, self.sample.a, training))
        return fits

    def to_impute(
        self, regressions: Sequence[Regression], fitted: Sequence[Fitted], training: Training
    ) -> list[Fitted]:
        """The fits whose ``outside`` predictions learned enrichment imputes.

        External predictions, and the risks from hazards, exist only as held-out values. Those of the other units have
        seen this one, so the built-in model takes their place. A trial's chances have seen nobody.
        """
        is_trial = self.sample.propensity is not None
        is_replaced = [bool(regressions[0].given) and not is_trial, bool(regressions[1].given)]
        # With a continuous exposure, the outcome is predicted at the predicted exposure.
        is_replaced[1] |= is_replaced[0] and self.sample.is_continuous
        substitutes = self._substitutes(regressions, training) if any(is_replaced) else fitted
        treatment, outcome = (substitutes[j] if replaced else fitted[j] for j, replaced in enumerate(is_replaced))
        if regressions[0].kind == "arms" and not is_trial:
            assert treatment.outside is not None
            treatment = replace(treatment, outside=self.processing.clipped(treatment.outside))
        return [treatment, outcome]

    def _substitutes(self, regressions: Sequence[Regression], training: Training) -> list[Fitted]:
        """A quick fit of the built-in model to every nuisance but a trial's chances."""
        treatment, outcome = regressions
        learnt = [
            replace(treatment, given={}) if self.sample.propensity is None else treatment,
            replace(outcome, given={}),
        ]
        libraries = [Library.of("auto", library.argument) for library in self.libraries]
        return replace(self._cross_fitter(learnt, libraries), budget=QUICK).run([training])[0]

    def fit_hazard(self, name: str, periods: Periods, trainings: Sequence[Training]) -> list[Fitted]:
        settings = self.hazard_library(name), small_seed(self.seed, Stream.HAZARDS, periods.number), self.execution
        covariates = self.sample.covariates
        if self.sample.is_continuous:
            covariates = with_number(covariates, "exposure", self.sample.a)
        return learn_hazard(
            name, periods, covariates, trainings, *settings, self.check_learners, compared_units(self.sample)
        )

    def review(self, fit: Fit, by_fold: Sequence[Units]) -> None:
        # With known chances of treatment a poor learner costs only precision, unless it has memorised the data.
        if self.check_learners and (fit.sample.propensity is None or fit.in_sample):
            review_learners(fit, self.libraries)
        if self.check_learners:
            review_seed(fit, by_fold)

    def for_benchmark(self, sample: TwoPhaseSample) -> "Learning":
        return replace(self, check_learners=False, execution=replace(self.execution, keep_models=False))
