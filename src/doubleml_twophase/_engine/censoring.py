"""The outcome as the nuisances see it. Under censoring, hazards come first and give it a stand-in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._censoring.hazards import Hazards
from .._censoring.periods import person_periods
from .._censoring.timeline import Timeline
from .._checks.follow_up import check_auxiliary
from .._columns.follow_up import FollowUp
from .._common import Array
from .._crossfit.hazard_calibration import with_changing_effects
from .._crossfit.hazards import as_in_fold
from .._crossfit.library import Library
from .._models.fitted import Fitted
from .._models.working_models import WorkingModels
from .._sample.folds import Training, no_folds
from .._sample.regression import OUTCOME, TREATMENT, Regression
from .._sample.sample import TwoPhaseSample
from .._targets.units import Units
from .learning import Learning
from .parametric import Parametric


@dataclass(frozen=True)
class Outcome:
    """One that is known for every sampled unit. It has no ``hazards``, which otherwise are by repetition."""

    sample: TwoPhaseSample
    hazards: Sequence[Hazards]

    @property
    def edges(self) -> Array | None:
        """Of the hazards' periods."""
        return None

    def values(self, repetition: int) -> Array:
        """Of the sampled units."""
        return self.sample.y

    def of_everyone(self, repetition: int) -> Array | None:
        """For learned enrichment. None if it is costly."""
        assert self.sample.phase1 is not None
        return self.sample.phase1.outcome

    def regressions(self, regressions: Mapping[str, Regression]) -> Mapping[str, Regression]:
        """The nuisances' as they are to be fitted."""
        return regressions

    def judged(self, regressions: Mapping[str, Regression]) -> Mapping[str, Regression]:
        """The same as their predictions are to be judged."""
        return regressions

    def as_in_folds(self, by_fold: Sequence[Units], regressions: Mapping[str, Regression]) -> Sequence[Units]:
        """The first repetition's units, as all the models of each fold see them."""
        return by_fold

    def hazard_fits(self, repetition: int) -> dict[str, Fitted]:
        """By label."""
        return {}

    def review(self) -> None:
        """Warn of doubts about the follow-up."""


@dataclass(frozen=True)
class FollowedUp(Outcome):
    """An event by a horizon. Its hazards give the risk at other times. ``fits`` are theirs by name and repetition."""

    follow_up: FollowUp
    fits: Mapping[str, Sequence[Fitted]]

    @property
    def edges(self) -> Array:
        return self.hazards[0].timeline.edges

    def hazard_fits(self, repetition: int) -> dict[str, Fitted]:
        return {f"{name} hazard": fits[repetition] for name, fits in self.fits.items()}

    def review(self) -> None:
        self.hazards[0].warn_of_heavy_censoring(self.sample)


@dataclass(frozen=True)
class Censored(FollowedUp):
    """Y~ of `Hazards.outcomes` stands in for the outcome. It is regressed if ``is_learnt``.

    Otherwise the hazards' risks are its mean in each arm.
    """

    stand_ins: Sequence[Array]  # by repetition, (m,)
    risks: Sequence[Array]  # by repetition, (n_arms, m)
    is_learnt: bool

    def values(self, repetition: int) -> Array:
        return self.stand_ins[repetition]

    def of_everyone(self, repetition: int) -> Array | None:
        return self.hazards[repetition].phase1_outcome(self.sample, self.follow_up.horizon)

    def regressions(self, regressions: Mapping[str, Regression]) -> Mapping[str, Regression]:
        if self.is_learnt:
            outcome = replace(regressions[OUTCOME], values=np.mean(self.stand_ins, axis=0))
        else:
            by_arm = dict(enumerate(np.swapaxes(self.risks, 0, 1)))
            outcome = replace(regressions[OUTCOME], given=by_arm, from_hazards=True)
        return {**regressions, OUTCOME: outcome}

    def judged(self, regressions: Mapping[str, Regression]) -> Mapping[str, Regression]:
        """The stand-in is a number like any other."""
        return {**regressions, OUTCOME: replace(regressions[OUTCOME], values=self.stand_ins[0], kind="continuous")}

    def as_in_folds(self, by_fold: Sequence[Units], regressions: Mapping[str, Regression]) -> Sequence[Units]:
        """Each fold's hazards give it a stand-in of its own, and any risks that serve as the outcome's predictions."""
        hazards = self.hazards[0]
        follow_up = self.follow_up
        changed = []
        for fold, units in enumerate(by_fold):
            chances = {
                name: as_in_fold(hazards.chances[name], fits[0].by_fold, fold) for name, fits in self.fits.items()
            }
            y, risks = replace(hazards, chances=chances).outcomes(follow_up, self.sample.arm, follow_up.horizon)
            changed.append(units.with_outcome(y, risks if regressions[OUTCOME].given else units.mu))
        return changed

    def review(self) -> None:
        super().review()
        if self.sample.auxiliary_names and self.sample.phase1 is not None:
            check_auxiliary(self.sample, self.hazards[0].counts(self.sample))


def fit_outcome(
    sample: TwoPhaseSample,
    regressions: Mapping[str, Regression],
    models: Learning | WorkingModels,
    trainings: Sequence[Training],
    edges: Array | None,
) -> Outcome:
    """With any hazards fitted, over periods with these ``edges`` or their own."""
    follow_up = sample.follow_up
    if follow_up is None:
        return Outcome(sample, hazards=())
    others = [regression.name for name, regression in regressions.items() if name not in (TREATMENT, OUTCOME)]
    if others:
        raise NotImplementedError(
            f"The model of {others[0]!r} cannot allow for censoring. Leave out event and horizon."
        )
    timeline = Timeline.of(follow_up, sample.arm, sample.weight, edges)
    hazards = [Hazards(timeline, {}) for _ in trainings]
    fits = {}
    for name, periods in person_periods(timeline, follow_up, sample.arm).items():
        fits[name] = models.fit_hazard(name, periods, trainings)
        for of_repetition, fitted in zip(hazards, fits[name], strict=True):
            of_repetition.chances[name] = with_changing_effects(fitted, periods, sample.weight)
    if not sample.is_censored:
        return FollowedUp(sample, hazards, follow_up, fits)
    by_repetition = [of_repetition.outcomes(follow_up, sample.arm, follow_up.horizon) for of_repetition in hazards]
    stand_ins, risks = zip(*by_repetition, strict=True)
    has_built_in = isinstance(models, Learning) and models.libraries[OUTCOME].has_built_in
    is_learnt = has_built_in or regressions[OUTCOME].arm is None
    return Censored(sample, hazards, follow_up, fits, stand_ins, risks, is_learnt)


def method_without_covariates(method: Learning, sample: TwoPhaseSample) -> Learning | Parametric:
    """There is nothing to learn but means, which cross-fitting would only make noisy.

    A censored outcome's hazards still depend on a continuous exposure. The built-in model then takes the means.
    """
    if not (sample.is_censored and sample.is_continuous):
        return Parametric(all_folds=[no_folds(sample)] * len(method.all_folds))
    libraries = {name: Library.of("auto", library.argument) for name, library in method.libraries.items()}
    return replace(method, libraries=libraries)
