"""Whether a survey has enough clusters, and weights that belong to phase 1."""

import numpy as np
import pandas as pd

from .._columns import strata
from .._common import Array
from .._sample.design import Design
from .._sample.survey import Survey
from .._warnings import SamplingWarning, safe_count, warn

_SURE_Z = 4.0
# With few labels the statistic has a long tail.
_SURE_RESEMBLANCE = 6.0
_FEW_UNITS, _FEW_PROBABILITIES = 10, 20
# The heaviest units are wild if they weigh this many times the next: the first if they are few, or else the second.
_GAP_AFTER_FEW, _GAP_AFTER_MANY = 10, 1000
_WILD_SHARE, _WILD_SHARE_OF_ONE = 0.05, 0.25
APPLIED_TWICE = (
    "They would then be applied twice. Either give the phase-1 weights, for every unit; or pass the phase-2 rows "
    "alone, with their final weights and with no sampling indicator, probabilities or sampling strata."
)


def check_clusters(sizes: Array, found: strata.Strata | None) -> None:
    """``sizes`` are the clusters in each survey stratum."""
    count, dof = sizes.sum(), sizes.sum() - len(sizes)
    if dof < 1:
        raise ValueError(
            f"There are {count} clusters in {len(sizes)} survey strata, which leaves no "
            "degrees of freedom for a variance. Check that the two are not the same column, and merge strata."
        )
    if found is not None and len(lone := np.flatnonzero(sizes == 1)):
        warn(
            f"The survey strata {found.describe(lone)} have a single cluster each. Such a lone cluster is compared "
            "with the mean of all clusters, which overstates its variance. Merge its stratum with a similar one or, "
            "if rows were left out for a subpopulation known in phase 1, put them back with the weight 0.",
            SamplingWarning,
        )


def warn_if_clusters_cross(design: Survey, label: Array, y: Array, name: str) -> None:
    """A label that recurs in another survey stratum is a new cluster there, unless its rows seem to belong together."""
    label_of = np.empty(design.n_independent, dtype=np.intp)
    label_of[design.cluster] = label
    n_strata = np.bincount(label_of)
    if n_strata.max() == 1:
        return
    # Numbered afresh, the strata would share their first labels, and a file sorted by label would keep each together.
    is_stray = np.mean(n_strata > 1) < 0.5 and n_strata.max() < len(design.clusters_by_stratum) / 2
    runs_of_labels, runs_of_clusters = (np.count_nonzero(np.diff(own)) + 1 for own in (label, design.cluster))
    is_interleaved = runs_of_labels == len(n_strata) and runs_of_clusters > 2 * design.n_independent
    if is_stray or is_interleaved or _resemblance(design, label_of, y) > _SURE_RESEMBLANCE:
        warn(
            f"The clusters {name!r} seem to cross the survey strata. Labels count within a survey stratum, so each "
            "such cluster is split, and the standard error can be much too small. Survey strata must hold whole "
            "clusters: correct them, or leave survey_strata out. If these are different clusters, give each its own "
            "label.",
            SamplingWarning,
            safe=True,
        )


def _resemblance(design: Survey, label_of: Array, y: Array) -> float:
    """A z score for the products of the outcome's residual totals, over pairs of clusters that share a label."""
    cluster = design.cluster[design.rows]
    residuals = y - pd.Series(y).groupby(design.survey_stratum[cluster]).transform("mean").to_numpy()
    totals: Array = np.bincount(cluster, residuals, design.n_independent)
    totals /= max(np.abs(totals).max(), 1e-300)
    first, second, fourth = (np.bincount(label_of, totals**power) for power in (1, 2, 4))
    return float(np.sum(first**2 - second) / np.sqrt(max(2 * np.sum(second**2 - fourth), 1e-12)))


def warn_of_wild_weights(weights: Array, label: str) -> None:
    """On unsampled rows they escape every check of phase 2, yet they decide what the cohort is."""
    most = len(weights) // _FEW_UNITS
    top = -np.sort(np.partition(-weights, most)[: most + 1])
    counts, shares = np.arange(1, most + 1), np.cumsum(top[:-1]) / weights.sum()
    is_apart = top[:-1] > top[1:] * np.where(counts <= _FEW_UNITS, _GAP_AFTER_FEW, _GAP_AFTER_MANY)
    wild = np.flatnonzero((is_apart & (shares > _WILD_SHARE)) | ((counts == 1) & (shares > _WILD_SHARE_OF_ONE)))
    if len(wild):
        count, share = int(counts[wild[-1]]), shares[wild[-1]]
        end = (
            f"of the units, which hold {share:.0%} of all the weight and so decide the estimate. If that is a code "
            "for a missing weight, or a slip, give them their true weight."
        )
        warn(
            f"{label} is far larger (up to {top[0]:.10g}) on {count} {end}",
            SamplingWarning,
            safe=f"{label} is far larger on {safe_count(count)} {end}",
        )


def warn_if_probabilities(weights: Array, label: str) -> None:
    """Final weights that were scaled to add up to 1 lie below 1 too, but are neither round nor 1 itself."""
    if weights.max() > 1 or weights.min() == weights.max() or weights.sum() < 2:
        return
    if weights.max() == 1 or len(pd.unique(weights)) <= _FEW_PROBABILITIES:
        warn(
            f"{label} lies between 0 and 1, like a probability of being sampled. If it is one, pass its inverse as "
            "the weight. If it is a weight, multiply it by 100 to confirm that; its scale does not matter.",
            SamplingWarning,
            safe=True,
        )


def warn_if_weights_hold_q(design: Design, q: Array, name: str) -> None:
    """Phase-1 weights may follow q, but hardly with slope -1 on the log scale; nor can they know who was sampled."""
    rows = np.arange(design.n)[design.counted]
    log_weight, log_q = np.log(design.survey_weight(rows)), np.log(q[rows])
    if np.ptp(log_weight) == 0 or log_q.min() == 0:
        return
    cluster = rows if design.clusters is None else design.clusters[rows]
    slopes, errors = _slopes(log_weight, np.array([log_q, design.sampled[rows] * log_q]), cluster)
    if np.any((np.abs(slopes + 1) < np.maximum(0.1, 2 * errors)) & (slopes < -_SURE_Z * errors)):
        warn(
            f"The survey weight {name!r} is proportional to 1/q, as are weights that already contain 1/q. "
            f"{APPLIED_TWICE}",
            SamplingWarning,
            safe=True,
        )


def _slopes(target: Array, columns: Array, cluster: Array) -> tuple[Array, Array]:
    """Least-squares slopes and their cluster-robust standard errors. A constant column gets zero."""
    columns = columns - columns.mean(axis=1, keepdims=True)
    inverse = np.linalg.pinv(columns @ columns.T, 1e-10)
    slopes = inverse @ (columns @ target)
    pulls = inverse @ columns * (target - target.mean() - slopes @ columns)
    return slopes, np.array([np.linalg.norm(np.bincount(cluster, pull)) for pull in pulls]) + 1e-12
