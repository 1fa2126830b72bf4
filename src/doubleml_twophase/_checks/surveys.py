"""Whether a survey has enough clusters, and weights that belong to phase 1."""

import numpy as np
import pandas as pd

from .._columns import strata
from .._common import TINY, Array
from .._sample.design import Design
from .._sample.survey import Survey
from .._warnings import SamplingWarning, safe_count, warn

_SURE_RESEMBLANCE = 6.0  # A z score. With few labels the statistic has a long tail.
_LEAST_VARIANCE = 1e-12  # Of that statistic, on a scale of one. A smaller one is rounding error.

# The heaviest units are wild if they weigh far more than the next, and hold enough of the weight to move an estimate.
_UNITS_PER_WILD = 10  # At most a tenth of the units can be wild. More are a part of the design.
_FEW_WILD = 10  # More than so many may be a stratum that was sampled thinly, and need the wider gap.
_GAP_AFTER_FEW = 10  # In times the next weight.
_GAP_AFTER_MANY = 1000
_WILD_SHARE = 0.05
_WILD_SHARE_OF_ONE = 0.25  # One unit with so much of the weight needs no gap.

_FEW_PROBABILITIES = 20  # A design has one probability for each stratum, while final weights take many values.
_LEAST_SUM_OF_PROBABILITIES = 2  # They add up to far more than weights that were scaled to a sum of 1.

# The slope of log w on log q shows 1 / q in the weights if it is near -1, and surely below 0.
_SLOPE_TOLERANCE = 0.1  # So near, or within the standard errors below, since weights are often adjusted afterwards.
_SLOPE_TOLERANCE_SES = 2
_SURE_Z = 4.0  # A normal deviate lies so far below its mean about once in 30,000 times.
_COLLINEAR = 1e-10  # A direction with a smaller share of the largest variance is rounding error, and gets no slope.
_LEAST_STANDARD_ERROR = 1e-12  # So that rounding error in an exact fit is not taken for a sure slope.

APPLIED_TWICE = (
    "They would then be applied twice. Either give the phase-1 weights, for every unit; or pass the phase-2 rows "
    "alone, with their final weights and with no sampling indicator, probabilities or sampling strata."
)


def check_clusters(sizes: Array, found: strata.Strata | None) -> None:
    """Refuse a survey without degrees of freedom, and warn of survey strata with a single cluster.

    ``sizes`` are the numbers of clusters in the survey strata. ``found`` names those strata, if there are any.
    """
    n_clusters = sizes.sum()
    dof = n_clusters - len(sizes)
    if dof < 1:
        raise ValueError(
            f"There are {n_clusters} clusters in {len(sizes)} survey strata, which leaves no "
            "degrees of freedom for a variance. Check that the two are not the same column, and merge strata."
        )
    lone = np.flatnonzero(sizes == 1)
    if found is not None and len(lone):
        warn(
            f"The survey strata {found.describe(lone)} have a single cluster each. Such a lone cluster is compared "
            "with the mean of all clusters, which overstates its variance. Merge its stratum with a similar one or, "
            "if rows were left out for a subpopulation known in phase 1, put them back with the weight 0.",
            SamplingWarning,
        )


def warn_if_clusters_cross(design: Survey, label: Array, y: Array, name: str) -> None:
    """Warn if one cluster seems to lie in several survey strata. ``label`` (n,) codes the user's cluster labels.

    A label that recurs in another survey stratum is a new cluster there, unless its rows seem to belong together.
    """
    label_of_cluster = np.empty(design.n_independent, dtype=np.intp)
    label_of_cluster[design.cluster] = label
    strata_per_label = np.bincount(label_of_cluster)
    if strata_per_label.max() == 1:
        return
    # Numbered afresh, the strata would share their first labels, and a file sorted by label would keep each together.
    most_labels_are_unique = np.mean(strata_per_label > 1) < 0.5
    no_label_is_widespread = strata_per_label.max() < len(design.clusters_by_stratum) / 2
    is_stray = most_labels_are_unique and no_label_is_widespread
    labels_are_together = _count_runs(label) == len(strata_per_label)
    clusters_are_scattered = _count_runs(design.cluster) > 2 * design.n_independent
    is_interleaved = labels_are_together and clusters_are_scattered
    if is_stray or is_interleaved or _resemblance(design, label_of_cluster, y) > _SURE_RESEMBLANCE:
        warn(
            f"The clusters {name!r} seem to cross the survey strata. Labels count within a survey stratum, so each "
            "such cluster is split, and the standard error can be much too small. Survey strata must hold whole "
            "clusters: correct them, or leave survey_strata out. If these are different clusters, give each its own "
            "label.",
            SamplingWarning,
            safe=True,
        )


def _count_runs(codes: Array) -> int:
    """How many stretches of equal neighbours there are."""
    return int(np.count_nonzero(np.diff(codes))) + 1


def _resemblance(design: Survey, label_of_cluster: Array, y: Array) -> float:
    """A z score for whether clusters that share a label have like outcomes ``y`` (m,).

    With t_c a cluster's total of y less its survey stratum's mean, and sums over the ordered pairs that share a label,

        z = sum t_c t_d / sqrt(2 sum t_c^2 t_d^2).
    """
    cluster = design.cluster[design.rows]
    stratum_mean = pd.Series(y).groupby(design.survey_stratum[cluster]).transform("mean").to_numpy()
    totals: Array = np.bincount(cluster, y - stratum_mean, design.n_independent)
    totals /= max(np.abs(totals).max(), TINY)  # On a scale of one, so that fourth powers cannot overflow.
    sums = np.bincount(label_of_cluster, totals)
    sums_of_squares = np.bincount(label_of_cluster, totals**2)
    sums_of_fourth_powers = np.bincount(label_of_cluster, totals**4)
    products = np.sum(sums**2 - sums_of_squares)
    variance = 2 * np.sum(sums_of_squares**2 - sums_of_fourth_powers)
    return float(products / np.sqrt(max(variance, _LEAST_VARIANCE)))


def warn_of_wild_weights(weights: Array, label: str) -> None:
    """Warn of a few survey weights that are far larger than the rest.

    On unsampled rows they escape every check of phase 2, yet they decide what the cohort is.
    """
    most_wild = len(weights) // _UNITS_PER_WILD
    heaviest = -np.sort(np.partition(-weights, most_wild)[: most_wild + 1])
    # Each entry below asks whether the heaviest ``counts`` units are wild.
    counts = np.arange(1, most_wild + 1)
    shares = np.cumsum(heaviest[:-1]) / weights.sum()
    least_gap = np.where(counts <= _FEW_WILD, _GAP_AFTER_FEW, _GAP_AFTER_MANY)
    is_apart = heaviest[:-1] > heaviest[1:] * least_gap
    is_wild_group = is_apart & (shares > _WILD_SHARE)
    is_wild_unit = (counts == 1) & (shares > _WILD_SHARE_OF_ONE)
    wild = np.flatnonzero(is_wild_group | is_wild_unit)
    if len(wild):
        count = int(counts[wild[-1]])
        share = shares[wild[-1]]
        end = (
            f"of the units, which hold {share:.0%} of all the weight and so decide the estimate. If that is a code "
            "for a missing weight, or a slip, give them their true weight."
        )
        warn(
            f"{label} is far larger (up to {heaviest[0]:.10g}) on {count} {end}",
            SamplingWarning,
            safe=f"{label} is far larger on {safe_count(count)} {end}",
        )


def warn_if_probabilities(weights: Array, label: str) -> None:
    """Warn of survey weights that look like sampling probabilities.

    Final weights that were scaled to add up to 1 lie below 1 too, but are neither round nor 1 itself.
    """
    if weights.max() > 1 or weights.min() == weights.max() or weights.sum() < _LEAST_SUM_OF_PROBABILITIES:
        return
    if weights.max() == 1 or len(pd.unique(weights)) <= _FEW_PROBABILITIES:
        warn(
            f"{label} lies between 0 and 1, like a probability of being sampled. If it is one, pass its inverse as "
            "the weight. If it is a weight, multiply it by 100 to confirm that; its scale does not matter.",
            SamplingWarning,
            safe=True,
        )


def warn_if_weights_hold_q(design: Design, q: Array, name: str) -> None:
    """Warn if the survey weights contain 1 / q, on all rows or on the sampled ones. ``q`` is (n,).

    Phase-1 weights may follow q, but hardly with slope -1 on the log scale; nor can they know who was sampled.
    """
    rows = np.arange(design.n)[design.counted]
    log_weight = np.log(design.survey_weight(rows))
    log_q = np.log(q[rows])
    if np.ptp(log_weight) == 0 or log_q.min() == 0:
        return
    cluster = rows if design.clusters is None else design.clusters[rows]
    slopes, standard_errors = _slopes(log_weight, np.array([log_q, design.sampled[rows] * log_q]), cluster)
    is_near_minus_one = np.abs(slopes + 1) < np.maximum(_SLOPE_TOLERANCE, _SLOPE_TOLERANCE_SES * standard_errors)
    is_surely_negative = slopes < -_SURE_Z * standard_errors
    if np.any(is_near_minus_one & is_surely_negative):
        warn(
            f"The survey weight {name!r} is proportional to 1/q, as are weights that already contain 1/q. "
            f"{APPLIED_TWICE}",
            SamplingWarning,
            safe=True,
        )


def _slopes(y: Array, x: Array, cluster: Array) -> tuple[Array, Array]:
    """Least-squares slopes b = (X X')^-1 X y, and their cluster-robust standard errors. A constant term gets zero.

    X is ``x`` (n_terms, n_units), centred, and ``y`` and ``cluster`` are (n_units,). A unit with the residual e has
    the influence (X X')^-1 x e, and a slope's variance is the sum of the squares of the clusters' total influence.
    """
    x = x - x.mean(axis=1, keepdims=True)
    inverse = np.linalg.pinv(x @ x.T, _COLLINEAR)
    slopes = inverse @ (x @ y)
    residuals = y - y.mean() - slopes @ x
    influence = (inverse @ x) * residuals
    standard_errors = np.array([np.linalg.norm(np.bincount(cluster, on_slope)) for on_slope in influence])
    return slopes, standard_errors + _LEAST_STANDARD_ERROR
