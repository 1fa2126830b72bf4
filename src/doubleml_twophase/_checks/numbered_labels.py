"""Whole numbers that label schools or districts, and would be adjusted for as if they were a measurement."""

import numpy as np

from .._common import TINY, Array, is_constant_within
from .._sample.sample import TwoPhaseSample
from .._warnings import TwoPhaseWarning, warn
from .labelled_groups import numbered_groups

_FEWEST_IN_A_LEVEL = 5  # With fewer, a level's mean is far from normal.
_FEWEST_LEVELS = 8  # A flexible model can follow any pattern over fewer.
_N_JUMPS_EXCUSED = 2  # One real threshold, such as the age of 65, sets the two levels beside it apart.
_VARIANCE_OF_SQUARES = 3.9  # Of a chi-square, which is 2, with what its correlation with its neighbours adds.
# In standard deviations under a smooth curve. A confounder moves both the treatment and the outcome, so one of them
# must be surely rough, and the other probably.
_SURELY_ROUGH = 6.0
_PROBABLY_ROUGH = 3.0


def warn_of_numbered_labels(sample: TwoPhaseSample) -> None:
    """Warn of a numeric covariate along which the treatment and the outcome jump from each value to the next."""
    for name, _ in numbered_groups(sample.covariates):
        values = sample.covariates.columns[name].values
        if _belongs_to_clusters(values, sample):
            continue
        z_scores = [roughness(values, response) for response in (sample.a, sample.y)]
        if max(z_scores) > _SURELY_ROUGH and min(z_scores) > _PROBABLY_ROUGH:
            warn(
                f"Covariate {name!r} is read as a measurement, but the {sample.role} and the outcome jump from each of "
                "its values to the next. If it numbers schools or sites, it is not adjusted for in full: convert it "
                "with .astype('category'). Digits as text are read as numbers too.",
                TwoPhaseWarning,
                safe=True,
            )


def roughness(values: Array, response: Array) -> float:
    """How far each level's mean ``response`` lies off the line between its neighbours', beyond chance.

    It is z = (mean(gap^2 / var(gap)) - 1) / sqrt(3.9 / n_gaps), without the small levels and the two largest gaps.
    Both arguments are (m,).
    """
    levels, level_of_unit, counts = np.unique(values, return_inverse=True, return_counts=True)
    is_large = counts >= _FEWEST_IN_A_LEVEL
    if is_large.sum() < _FEWEST_LEVELS:
        return 0.0
    means = np.bincount(level_of_unit, response) / counts
    within = np.sum((response - means[level_of_unit]) ** 2) / (len(values) - len(levels))
    x = levels[is_large]
    mean = means[is_large]
    variance = within / counts[is_large]

    share_of_next = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    gaps = mean[1:-1] - (1 - share_of_next) * mean[:-2] - share_of_next * mean[2:]
    gap_variances = variance[1:-1] + (1 - share_of_next) ** 2 * variance[:-2] + share_of_next**2 * variance[2:]
    squares = np.sort(gaps**2 / (gap_variances + TINY))[:-_N_JUMPS_EXCUSED]
    return float((squares.mean() - 1) / np.sqrt(_VARIANCE_OF_SQUARES / len(squares)))


def _belongs_to_clusters(values: Array, sample: TwoPhaseSample) -> bool:
    """The clusters' own differences would then show as jumps."""
    clusters = sample.design.clusters
    return clusters is not None and is_constant_within(values, clusters[sample.rows])
