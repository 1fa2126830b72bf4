"""Phase 1 as a survey: weights, clusters and survey strata, and the variance that follows from them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._common import Array, group_sums


@dataclass(frozen=True)
class Survey:
    """``weight`` (of mean 1) and ``cluster`` cover phase 1; ``stratum`` has an entry for each cluster.

    Without ``is_clustered``, every unit is a cluster of its own.
    """

    weight: Array
    cluster: Array
    stratum: Array
    is_clustered: bool

    @property
    def n_clusters(self) -> int:
        return len(self.stratum)

    @cached_property
    def stratum_sizes(self) -> Array:
        """n_h, the clusters in each survey stratum."""
        return np.bincount(self.stratum)

    @property
    def dof(self) -> int:
        return self.n_clusters - len(self.stratum_sizes)

    @cached_property
    def _inflation(self) -> Array:
        """n_h / (n_h - 1) for each cluster, and 1 for a lone one."""
        return np.asarray((self.stratum_sizes / np.maximum(self.stratum_sizes - 1, 1))[self.stratum])

    def deviations(self, scores: Iterable[Array]) -> Array:
        """sqrt(n_h / (n_h - 1)) (Z_hc - mean_h Z), with Z_hc = sum of w z over cluster c: rows x clusters.

        Their squares sum to the variance of sum w z. A lone cluster is compared with the mean of all clusters.
        """
        totals = np.array([np.bincount(self.cluster, self.weight * row, self.n_clusters) for row in scores])
        sizes = self.stratum_sizes
        means = group_sums(totals, self.stratum, len(sizes)) / sizes
        means[:, sizes == 1] = totals.mean(axis=1, keepdims=True)
        return np.asarray((totals - means[:, self.stratum]) * np.sqrt(self._inflation))

    def variance_parts(self, score: Array) -> Array:
        """Each unit's covariance with sum w z. These add up to its variance."""
        pull = self.deviations(score[None])[0] * np.sqrt(self._inflation)
        return np.asarray(self.weight * score * pull[self.cluster])

    def replicate(self, keep: Array, factor: Array) -> "Survey":
        """The kept units, with each cluster's weights multiplied by its factor."""
        weight = (self.weight * factor[self.cluster])[keep]
        return replace(self, weight=weight / weight.mean(), cluster=self.cluster[keep])
