"""Nuisances from cross-fitted learners."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from sklearn.isotonic import IsotonicRegression

from .._censoring.periods import Periods, person_periods
from .._censoring.timeline import Timeline
from .._common import Array, Stream, small_seed
from .._crossfit.crossfit import CrossFitter, Params
from .._crossfit.hazards import learn_hazard
from .._crossfit.library import Library
from .._models.fitted import Fitted
from .._parallel import Execution
from .._sample.folds import Folds, Training, check_arms_in_training, own_folds
from .._sample.regression import Regression
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._warnings import LearnerWarning, warn
from .review import review_learners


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
        return np.asarray(np.clip(by_fold, self.clip, 1 - self.clip))


@dataclass(frozen=True)
class Learning:
    """``libraries`` are the treatment's and the outcome's; the latter also serves the hazards of events."""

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

    def folds(self, sample: TwoPhaseSample) -> Sequence[Folds]:
        return self.all_folds

    def hazard_library(self, name: str) -> Library:
        """Without the built-in trees, which are slow on so many rows and find little in so few events."""
        return (self.censoring if name == "censoring" and self.censoring else self.libraries[1]).without_trees()

    def models(self, sample: TwoPhaseSample, regressions: Sequence[Regression], is_raked: bool) -> "_Learners":
        def check(library: Library, binary: bool, weights: Iterable[Array], needs_probabilities: bool) -> None:
            weighted = is_raked or any(np.ptp(own[own > 0]) > 0 for own in weights)
            library.check(sample.covariates, binary=binary, weighted=weighted, needs_probabilities=needs_probabilities)

        for library, one in zip(self.libraries, regressions, strict=True):
            if not one.is_given:
                check(library, one.binary, (sample.weight[rows] for rows in one.parts), one.kind == "arms")
        if sample.follow_up is not None:
            timeline = Timeline.of(sample.follow_up, sample.arm, sample.weight)
            for name, periods in person_periods(timeline, sample.follow_up, sample.arm).items():
                check(self.hazard_library(name), True, [sample.weight * periods.exposure[periods.active]], True)
        for folds in self.all_folds:
            check_arms_in_training(folds, sample)
        for name, inside in sample.arms() if sample.binary_outcome else ():
            if any(np.ptp(sample.y[rows & inside]) == 0 for folds in self.all_folds for rows in folds.training):
                warn(
                    f"In a training fold, every sampled {name} unit has the same outcome, so that arm's outcome "
                    "model learns nothing and the interval is unreliable. Sample more units with the rarer outcome.",
                    LearnerWarning,
                )
        return _Learners(self, sample)

    def review(self, fit: Fit) -> None:
        if self.check_learners:
            review_learners(fit, self.libraries)

    def for_benchmark(self, sample: TwoPhaseSample) -> "Learning":
        return replace(self, check_learners=False, execution=replace(self.execution, keep_models=False))


@dataclass(frozen=True)
class _Learners:
    method: Learning
    sample: TwoPhaseSample

    def fit(self, regressions: Sequence[Regression], trainings: Sequence[Training]) -> list[list[Fitted]]:
        method, sample = self.method, self.sample
        fits = CrossFitter(
            sample.covariates,
            regressions,
            method.libraries,
            lambda rng: own_folds(sample, rng).sampled_labels,
            sample.design.is_census,
            method.seed,
            method.execution,
            method.params,
        ).run(trainings)
        for own, training in zip(fits, trainings, strict=True):
            own[0] = replace(own[0], by_fold=method.processing.apply(own[0].by_fold, sample.a, training))
        return fits

    def fit_hazard(self, name: str, periods: Periods, trainings: Sequence[Training]) -> list[Fitted]:
        method = self.method
        seed, library = small_seed(method.seed, Stream.HAZARDS, periods.number), method.hazard_library(name)
        return learn_hazard(
            name, periods, self.sample.covariates, trainings, library, seed, method.execution, method.check_learners
        )
