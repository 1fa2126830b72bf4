"""What is particular to an instrument in the results. `arms` and `exposure` answer the same questions."""

from typing import Any

import numpy as np

from .._common import Array
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._scores.instrument import first_stage_f
from .._targets.instrumented import FIRST_STAGE
from . import arms, exposure


def comparison_facts(sample: TwoPhaseSample, safe: bool) -> list[str]:
    """What is compared of the treatment, and by which instrument."""
    if sample.is_continuous:
        of_treatment = exposure.comparison_facts(sample.without_instrument, safe)
        return [*of_treatment, f"The instrument is {sample.treatment_name!r}"]
    of_treatment = arms.comparison_facts(sample.without_instrument, safe)
    compliers = f"those whose {sample.without_instrument.treatment_name!r} is decided by the instrument"
    return [*of_treatment, f"The LATE is the effect among the compliers: {compliers} {sample.treatment_name!r}"]


def effect_name(sample: TwoPhaseSample, estimand_name: str, weights: Array, T0: Any, T1: Any) -> str:
    """``T0`` and ``T1`` are values of the treatment."""
    of_treatment = exposure if sample.is_continuous else arms
    return str(of_treatment.effect_name(sample.without_instrument, estimand_name, weights, T0, T1))


def score_columns(fit: Fit, pi: Array, mu: Array) -> dict[str, Array]:
    """The terms N and D, enriched and for full data, each (n,) and averaged over the repetitions."""
    design = fit.sample.design
    enriched = []
    full_data = []
    for score in fit.scores:
        terms = score.terms([fit.first_estimand])
        enriched.append(score.enriched(terms)[:, score.enrichment.positions()])
        full_data.append(terms(score.units))
    enriched_outcome, enriched_treatment = np.mean(enriched, axis=0)
    of_outcome, of_treatment = np.mean(full_data, axis=0)
    return {
        "enriched_outcome_score": enriched_outcome,
        "enriched_treatment_score": enriched_treatment,
        "outcome_score": design.on_all_rows(of_outcome),
        "treatment_score": design.on_all_rows(of_treatment),
        "weight": design.on_all_rows(fit.sample.weight, 0.0),
    }


def strength_facts(fit: Fit) -> list[str]:
    """A line with the first stage, if there is an instrument."""
    if not fit.sample.has_instrument:
        return []
    first_stage = fit.quiet_effects([FIRST_STAGE])
    return [f"The first stage is {first_stage.point[0]:.3g}, with F = {first_stage_f(first_stage)[0]:,.1f}"]


def refuse_sensitivity_with_instrument(sample: TwoPhaseSample) -> None:
    if sample.has_instrument:
        raise NotImplementedError(
            "Sensitivity bounds are not offered with an instrument. To bound the instrument's own effect on the "
            "outcome, pass it as the treatment of TwoPhaseWATE or TwoPhasePLR. Where that effect is zero, so is this."
        )
