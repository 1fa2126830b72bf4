"""Whether a survey has enough clusters, and weights that belong to phase 1."""

import numpy as np

from .._columns import strata
from .._common import Array
from .._sample.design import Design
from .._warnings import SamplingWarning, warn

_SURE_Z = 4.0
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
            "if rows were left out to study a subpopulation, put them back with the weight 0.",
            SamplingWarning,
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
