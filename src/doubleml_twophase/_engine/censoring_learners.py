"""Which learners model the hazards of a censored outcome, and which its stand-in."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from .._censoring.periods import person_periods
from .._censoring.timeline import Timeline
from .._columns.covariates import Covariates, with_number
from .._common import Array
from .._crossfit.library import Library
from .._sample.regression import OUTCOME
from .._sample.sample import TwoPhaseSample


def censoring_library(specification: Any, argument: str, stabilize: bool, horizon: Any) -> Library | None:
    """The learners that the user chose for the hazard of censoring, if any."""
    if specification is None:
        return None
    if horizon is None:
        raise ValueError(f"{argument} is for a censored outcome. Set horizon and pass the event indicator, or drop it.")
    return Library.of(specification, argument, stabilize)


@dataclass(frozen=True)
class HazardLearners:
    """With arms, the outcome's library serves the hazards of events, and that of censoring unless it has its own.

    With a continuous exposure the outcome's library regresses the stand-in, and ``censoring`` serves every hazard.
    """

    sample: TwoPhaseSample
    libraries: Mapping[str, Library]
    censoring: Library | None

    def library(self, hazard: str) -> Library:
        of_outcome = self.libraries[OUTCOME]
        if self.sample.is_continuous:
            return self.censoring or Library.of("auto", of_outcome.argument)
        return self.censoring if hazard == "censoring" and self.censoring else of_outcome

    def covariates(self) -> Covariates:
        """Each arm has hazards of its own, but an exposure is a covariate of them."""
        exposure = self.sample.exposure
        return self.sample.covariates if exposure is None else with_number(self.sample.covariates, "exposure", exposure)

    def libraries_of_nuisances(self) -> Mapping[str, Library]:
        """Learners that have served the hazards cannot take a stand-in for the outcome as a class."""
        if not self.sample.is_censored or self.sample.is_continuous:
            return self.libraries
        return {**self.libraries, OUTCOME: replace(self.libraries[OUTCOME], learners=())}

    def weights(self) -> dict[str, Array]:
        """For each hazard that will be fitted, the weights of its person-periods, as (n_periods, m)."""
        sample = self.sample
        if sample.follow_up is None:
            return {}
        timeline = Timeline.of(sample.follow_up, sample.arm, sample.weight)
        by_hazard = person_periods(timeline, sample.follow_up, sample.arm)
        return {hazard: sample.weight * periods.exposure[periods.active] for hazard, periods in by_hazard.items()}
