"""What the results say of the treatment, and the choice between a continuous exposure, arms and an instrument."""

from typing import Any, Protocol

from .._common import Array
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from . import arms, exposure, instrument


class TreatmentResults(Protocol):
    """The functions that the modules `arms`, `exposure` and `instrument` all have."""

    def comparison_facts(self, sample: TwoPhaseSample, safe: bool) -> list[str]:
        """The lines that say what is compared. With ``safe``, as in a report, a small arm's label is withheld."""

    def effect_name(self, sample: TwoPhaseSample, estimand_name: str, weights: Array, T0: Any, T1: Any) -> str:
        """What the effect from ``T0`` to ``T1`` is called. ``weights`` (n_effects,) are those of `pair_weights`."""

    def score_columns(self, fit: Fit, pi: Array, mu: Array) -> dict[str, Array]:
        """The columns of ``scores()``, each (n,), from the predictions ``pi`` and ``mu``, each (n_arms, m)."""


def treatment_results(sample: TwoPhaseSample) -> TreatmentResults:
    if sample.has_instrument:
        return instrument
    if sample.is_continuous:
        return exposure
    return arms


def measurement_facts(sample: TwoPhaseSample) -> list[str]:
    """A line if phase 1 does not know the treatment, and one if it does not know the instrument."""
    is_costly = {view.role: view.has_costly_treatment for view in (sample.without_instrument, sample)}
    return [f"The {role} is measured in phase 2" for role in is_costly if is_costly[role]]


def treatment_facts(sample: TwoPhaseSample, safe: bool) -> list[str]:
    """What is compared, and what the comparison is adjusted for. A regression has no such lines."""
    if not sample.has_treatment:
        return []
    return [*treatment_results(sample).comparison_facts(sample, safe), *_adjustment_facts(sample)]


def _adjustment_facts(sample: TwoPhaseSample) -> list[str]:
    """A line if the propensity score is not estimated from covariates."""
    if sample.propensity is not None:
        return ["The instrument's chances are known" if sample.has_instrument else "The chances of treatment are known"]
    if not sample.covariates.names:
        return ["There are no covariates, so nothing is adjusted for"]
    return []
