"""A treatment's effect by an instrument Z: Z's effect on the outcome over its effect on the treatment.

It is the instrument that is as good as randomised. So it is the units' ``a``, and their ``pi`` is its propensity or
its mean. The treatment is their ``uptake``, a second response beside the outcome.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from .._common import Array
from .._sample.regression import OUTCOME, TREATMENT, UPTAKE
from .._sample.sample import TwoPhaseSample
from .arm_means import ArmMeans
from .estimands import ATE, Estimand, as_list
from .nuisance import ExposureMean, Nuisance, OutcomeMean, Propensity, UptakeMean
from .slope import SLOPE, Slope
from .target import Target
from .units import Units

LATE = Estimand("LATE", ATE.h, ATE.h_prime)
FIRST_STAGE = Estimand("first stage", ATE.h, ATE.h_prime)


@dataclass(frozen=True)
class Instrumented(Target):
    """Wald's ratio: N is the term for Z's effect on the outcome, and D that for its effect on the treatment.

    Both are the terms of the target ``reduced_form``. The estimand FIRST_STAGE is Z's effect on the treatment.
    """

    reduced_form: Target
    estimand: ClassVar[Estimand]
    has_positive_denominator = False

    def estimands(self, given: Any) -> list[Estimand]:
        """Calls that serve every estimator ask for the ATE by default, so that name stands for the only estimand."""
        names = (self.estimand.name.lower(), "ate", "partialling out")
        for estimand in [] if given is None else as_list(given):
            if estimand not in (self.estimand, ATE) and str(estimand).lower() not in names:
                raise ValueError(
                    f"{getattr(estimand, 'name', estimand)!r} is no estimand of a model with an instrument, which has "
                    f"the {self.estimand.name!r} alone. See also first_stage() and, for a part of the cohort, gate."
                )
        return [self.estimand]

    def _as_uptake(self, units: Units) -> Units:
        """The units with the treatment in the outcome's place."""
        assert units.uptake is not None
        return units.with_outcome(units.uptake, units.predictions[UPTAKE])

    def _effect(self, by_ratio: Array) -> Array:
        """From terms (n_ratios, n_units) of ``reduced_form`` to those of its only effect, as (1, n_units)."""
        return np.asarray(self.reduced_form.contrasts(len(by_ratio)) @ by_ratio)

    def terms(self, units: Units, estimand: Estimand) -> tuple[Array, Array]:
        on_uptake, denominators = self.reduced_form.terms(self._as_uptake(units), ATE)
        if estimand == FIRST_STAGE:
            return self._effect(on_uptake), denominators[:1]
        on_outcome, _ = self.reduced_form.terms(units, ATE)
        return self._effect(on_outcome), self._effect(on_uptake)

    def bias(self, units: Units, estimand: Estimand, error_products: Mapping[str, Array]) -> tuple[Any, Any]:
        """Each of the two effects has the bias that ``reduced_form`` gives it."""
        with_uptake = {**error_products, OUTCOME: error_products[UPTAKE]}
        on_uptake, of_denominators = self.reduced_form.bias(self._as_uptake(units), ATE, with_uptake)
        if estimand == FIRST_STAGE:
            return self._effect(on_uptake), of_denominators
        on_outcome, _ = self.reduced_form.bias(units, ATE, error_products)
        return self._effect(on_outcome), self._effect(on_uptake)

    def reach(self, units: Units, estimand: Estimand) -> float:
        return self.reduced_form.reach(units, ATE)


@dataclass(frozen=True)
class LocalEffect(Instrumented):
    """The compliers' average effect (Imbens and Angrist, 1994), from two doubly robust contrasts of a yes/no Z.

    The treatment's regression r_z = P(T = 1 | Z = z, X) has r_0 = 0 without ``always_takers``, and r_1 = 1 without
    ``never_takers``.
    """

    nuisances: ClassVar[Mapping[str, Nuisance]] = {
        TREATMENT: Propensity("instrument"),
        OUTCOME: OutcomeMean(by_arm=True),
        UPTAKE: UptakeMean(by_arm=True),
    }
    estimand = LATE
    inverts_propensity = True
    multiplied_errors = (OUTCOME, UPTAKE)

    reduced_form: Target = field(default_factory=ArmMeans)
    always_takers: bool = True
    never_takers: bool = True

    def of(self, sample: TwoPhaseSample) -> "LocalEffect":
        """If the data show no always-taker then r_0 = 0, and if they show no never-taker then r_1 = 1."""
        n_always_takers, n_never_takers = count_non_compliers(sample)
        return replace(
            self,
            reduced_form=self.reduced_form.of(sample),
            always_takers=self.always_takers and n_always_takers > 0,
            never_takers=self.never_takers and n_never_takers > 0,
        )

    def _as_uptake(self, units: Units) -> Units:
        is_learnt = np.array([[self.always_takers], [self.never_takers]])
        of_compliers = np.array([[0.0], [1.0]])
        chances = np.where(is_learnt, units.predictions[UPTAKE], of_compliers)
        return super()._as_uptake(units.predicting(UPTAKE, chances))


def count_non_compliers(sample: TwoPhaseSample) -> tuple[int, int]:
    """How many were treated with Z = 0, and how many untreated with Z = 1: in phase 1, if that knows both."""
    assert sample.uptake is not None
    if sample.treatment is None or sample.uptake.of_everyone is None:
        z, t = sample.a, sample.uptake.values
    else:
        z, t = sample.treatment, sample.uptake.of_everyone
    return int(np.sum(t > z)), int(np.sum(t < z))


@dataclass(frozen=True)
class InstrumentedSlope(Instrumented):
    """The partially linear model: N = (Y - l)(Z - m) and D = (T - r)(Z - m), with l, r and m the means given X."""

    nuisances: ClassVar[Mapping[str, Nuisance]] = {
        TREATMENT: ExposureMean("instrument"),
        OUTCOME: OutcomeMean(),
        UPTAKE: UptakeMean(),
    }
    estimand = SLOPE
    multiplied_errors = (OUTCOME, UPTAKE, TREATMENT)

    reduced_form: Target = field(default_factory=Slope)
