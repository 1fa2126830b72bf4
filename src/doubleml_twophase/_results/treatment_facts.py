"""The lines of a printout or a report that describe the treatment.

With ``safe``, as in a report, the label of an arm with few sampled units is withheld.
"""

import numpy as np

from .._columns.labels import place_of, tidy
from .._common import Array, listing
from .._sample.sample import TwoPhaseSample
from .._warnings import FEWEST_UNITS, WITHHELD


def small_arms(sample: TwoPhaseSample) -> Array:
    """For each listed arm, whether it has too few sampled units for a report."""
    n_sampled = np.bincount(sample.arm)[list(sample.arm_order)]
    return np.asarray(n_sampled < FEWEST_UNITS)


def measurement_facts(sample: TwoPhaseSample) -> list[str]:
    """A line if phase 1 does not know the treatment."""
    return ["The treatment is measured in phase 2"] if sample.has_costly_treatment else []


def treatment_facts(sample: TwoPhaseSample, safe: bool) -> list[str]:
    """What is compared, and what the comparison is adjusted for. A regression has no such lines."""
    if not sample.has_treatment:
        return []
    return [*_comparison_facts(sample, safe), *_adjustment_facts(sample)]


def _comparison_facts(sample: TwoPhaseSample, safe: bool) -> list[str]:
    """The unit of an exposure, or the labels of the arms. Two arms that are coded 0 and 1 need no line."""
    if sample.is_continuous:
        return [f"The slope is the effect of one more unit of {sample.treatment_name!r}"]
    labels = _arm_labels(sample, safe)
    if sample.n_arms > 2:
        return [f"Arms: {', '.join(labels)}"]
    if place_of(0, sample.arm_labels) == 0 and place_of(1, sample.arm_labels) == 1:
        return []
    untreated, treated = labels
    return [f"The treated have {sample.treatment_name} = {treated}, and the untreated {untreated}"]


def _arm_labels(sample: TwoPhaseSample, safe: bool) -> list[str]:
    """Each listed arm's label as it is printed."""
    labels = []
    for label, is_small in zip(sample.listed_labels, small_arms(sample), strict=True):
        labels.append(WITHHELD if safe and is_small else listing([tidy(label)]))
    return labels


def _adjustment_facts(sample: TwoPhaseSample) -> list[str]:
    """A line if the propensity score is not estimated from covariates."""
    if sample.propensity is not None:
        return ["The chances of treatment are known"]
    if not sample.covariates.names:
        return ["There are no covariates, so nothing is adjusted for"]
    return []
