"""Whether enough independent units stand behind a number for its interval to hold."""

from collections.abc import Sequence

import numpy as np

from .._common import Array, effective_size, listing
from .._sample.design import Design
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, warn

_FEW_DEGREES_OF_FREEDOM = 20  # With fewer, a standard error has a relative error of 16% or more.
_FEW_CLUSTERS = 10  # In an arm. With fewer, its variance rests on a handful of totals, however many the others have.
_FEW_UNITS = 30  # With a binary outcome, an arm of 16 units gives intervals that cover about 85%.
FEW_UNITS_PER_TERM = 10  # With fewer, a model's own residuals are too small by about a tenth or more.
_ROUNDING = 1e-6  # So that rounding cannot put the effective size of equal weights below their number.


def check_support(sample: TwoPhaseSample) -> None:
    """Refuse a sample from one cluster. Warn of few clusters in all, or else of few clusters or units in an arm."""
    design = sample.design
    if design.dof < 1:
        raise ValueError(
            "Every sampled unit of positive weight lies in one cluster, which leaves no degrees of freedom for a "
            "variance. Check the clusters and the weights; to describe this cluster alone, leave clusters out."
        )
    if design.dof < _FEW_DEGREES_OF_FREEDOM:
        warn(
            f"There are few clusters: {_n_sampled_clusters(design)} have sampled units, with {design.dof:.0f} degrees "
            "of freedom. Intervals use Student's t, but the standard error is noisy and can be too small. Treat "
            "borderline results with care.",
            SamplingWarning,
            safe=True,
        )
        return
    for name, in_arm in sample.arms():
        _check_support_of_arm(sample, name, in_arm)


def _n_sampled_clusters(design: Design) -> int:
    return design.m if design.clusters is None else len(np.unique(design.clusters[design.rows]))


def _check_support_of_arm(sample: TwoPhaseSample, name: str, in_arm: Array) -> None:
    if sample.design.clusters is not None:
        n_clusters = sample.design.support(sample.weight * in_arm)
        if n_clusters < _FEW_CLUSTERS:
            warn(
                f"Phase 2's {name} units come from few clusters (in effect {n_clusters:.0f}), so the standard error "
                "can be much too small whatever the total number of clusters. Treat the interval with care.",
                SamplingWarning,
                safe=True,
            )
            return
    if in_arm.sum() < _FEW_UNITS:
        warn(
            f"Phase 2 has fewer than {_FEW_UNITS} {name} units, so the interval can be much too short. Treat it "
            "as rough, or measure more of them.",
            SamplingWarning,
            safe=True,
        )


def warn_if_crowded(sample: TwoPhaseSample, terms: Array, pools_arms: bool) -> None:
    """Warn if the outcome model has too many ``terms`` (m, p + 1), of which one is the intercept.

    p terms fitted to m units shrink their own residuals, and so the standard error, by about the share p / m.
    """
    if pools_arms:
        n_units = effective_size(sample.weight)
    else:
        n_units = min(effective_size(sample.weight[in_arm]) for in_arm in sample.in_arm)
    # The rank takes long to find, and is at most the number of columns.
    if n_units >= FEW_UNITS_PER_TERM * (terms.shape[1] - 1):
        return
    n_terms = np.linalg.matrix_rank(terms) - 1
    if n_units < FEW_UNITS_PER_TERM * n_terms:
        where = "" if pools_arms else " in an arm"
        warn(
            f"The outcome model has {n_terms} terms, and fewer than {FEW_UNITS_PER_TERM} sampled units for each"
            f"{where}, allowing for the weights. Its residuals are then too small, and the interval too short. Set "
            "variance='jackknife' and jackknife_groups=20, name fewer terms, or use TwoPhaseWATE().",
            SamplingWarning,
            safe=True,
        )


def check_support_of_parts(sample: TwoPhaseSample, names: Sequence[str], shares: Array, remedy: str) -> bool:
    """Warn of parts, such as subgroups, that rest on few clusters or units in an arm. The result is True if none does.

    ``shares`` (n_parts, m) say how much each sampled unit has to do with each part.
    """
    design = sample.design
    few_clusters = []
    few_units = []
    for name, part_shares in zip(names, shares, strict=True):
        shares_by_arm = part_shares * sample.in_arm
        if design.clusters is not None and min(map(design.support, shares_by_arm)) < _FEW_CLUSTERS:
            few_clusters.append(name)
        elif min(map(_effective_units, shares_by_arm)) < _FEW_UNITS - _ROUNDING:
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


def _effective_units(shares: Array) -> float:
    """Kish's effective size of the ``shares`` (m,), or zero if no unit has one."""
    return effective_size(shares) if shares.any() else 0.0
