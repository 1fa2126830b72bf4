"""Whether enough independent units stand behind a number for its interval to hold."""

from collections.abc import Sequence

import numpy as np

from .._common import Array, effective_size, listing
from .._sample.design import Design
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, warn

_FEW_DEGREES_OF_FREEDOM = 20
_FEW_CLUSTERS = 10
# With a binary outcome, an arm of 16 units gives intervals that cover about 85%.
_FEW_UNITS = 30
FEW_UNITS_PER_TERM = 10


def check_support(sample: TwoPhaseSample) -> None:
    design = sample.design
    if design.dof < 1:
        raise ValueError(
            "Every sampled unit of positive weight lies in one cluster, which leaves no degrees of freedom for a "
            "variance. Check the clusters and the weights; to describe this cluster alone, leave clusters out."
        )
    if design.dof < _FEW_DEGREES_OF_FREEDOM:
        warn(
            f"There are few clusters: {_count(design)} have sampled units, with {design.dof:.0f} degrees of freedom. "
            "Intervals use Student's t, but the standard error is noisy and can be too small. Treat borderline "
            "results with care.",
            SamplingWarning,
            safe=True,
        )
        return
    for name, inside in sample.arms():
        if design.clusters is not None and (size := design.support(sample.weight * inside)) < _FEW_CLUSTERS:
            warn(
                f"Phase 2's {name} units come from few clusters (in effect {size:.0f}), so the standard error can "
                "be much too small whatever the total number of clusters. Treat the interval with care.",
                SamplingWarning,
                safe=True,
            )
        elif inside.sum() < _FEW_UNITS:
            warn(
                f"Phase 2 has fewer than {_FEW_UNITS} {name} units, so the interval can be much too short. Treat it "
                "as rough, or measure more of them.",
                SamplingWarning,
                safe=True,
            )


def warn_if_crowded(sample: TwoPhaseSample, terms: Array, pools_arms: bool) -> None:
    """p terms fitted to m units shrink their own residuals, and so the standard error, by about the share p / m."""
    size = min(effective_size(sample.weight[inside]) for inside in ([slice(None)] if pools_arms else sample.in_arm))
    count = terms.shape[1] - 1
    if size < FEW_UNITS_PER_TERM * count and size < FEW_UNITS_PER_TERM * (count := np.linalg.matrix_rank(terms) - 1):
        warn(
            f"The outcome model has {count} terms, and fewer than {FEW_UNITS_PER_TERM} sampled units for each"
            f"{'' if pools_arms else ' in an arm'}, allowing for the weights. Its residuals are then too small, and "
            "the interval too short. Set variance='jackknife' and jackknife_groups=20, name fewer terms, or use "
            "TwoPhaseWATE().",
            SamplingWarning,
            safe=True,
        )


def _count(design: Design) -> int:
    return design.m if design.clusters is None else len(np.unique(design.clusters[design.rows]))


def check_support_of_parts(sample: TwoPhaseSample, names: Sequence[str], shares: Array, remedy: str) -> bool:
    """Whether all have enough. ``shares`` (parts x sampled units) say how much each unit has to do with each."""
    design, few_clusters, few_units = sample.design, [], []
    for name, own in zip(names, shares, strict=True):
        by_arm = own * sample.in_arm
        if design.clusters is not None and min(map(design.support, by_arm)) < _FEW_CLUSTERS:
            few_clusters.append(name)
        elif min(effective_size(arm) if arm.any() else 0 for arm in by_arm) < _FEW_UNITS - 1e-6:
            few_units.append(name)
    if few_clusters:
        warn(
            f"{listing(few_clusters)} rests on fewer than {_FEW_CLUSTERS} clusters in an arm, so its standard error "
            f"can be much too small. Within one cluster there is none, and the interval is unbounded. {remedy}",
            SamplingWarning,
        )
    if few_units:
        warn(
            f"{listing(few_units)} rests on fewer than {_FEW_UNITS} sampled units in an arm, so its interval is "
            f"unreliable. {remedy}",
            SamplingWarning,
        )
    return not (few_clusters or few_units)
