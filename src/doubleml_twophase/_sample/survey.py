"""A design whose phase 1 is a survey, with weights, clusters and survey strata."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from .._columns.strata import LARGE_STRATUM
from .._common import Array, chunks, group_sums, rows_per_chunk
from .design import Design, Entries, Parts, Replicates, RowScores, Spread


@dataclass(frozen=True, kw_only=True)
class Survey(Design):
    """``weights`` (of mean 1) and ``cluster`` cover phase 1; ``survey_stratum`` has an entry for each cluster.

    Without ``is_clustered``, every unit is a cluster of its own.
    """

    weights: Array
    cluster: Array
    survey_stratum: Array
    is_clustered: bool

    @cached_property
    def counted(self) -> Array | slice:
        return slice(None) if self.weights.min() > 0 else np.flatnonzero(self.weights > 0)

    def survey_weight(self, rows: Array | slice = slice(None)) -> Array:
        return np.asarray(self.weights[rows])

    def totals(self, codes: Array, count: int, rows: Array | slice = slice(None)) -> Array:
        return np.bincount(codes, self.weights[rows], count)

    @property
    def clusters(self) -> Array | None:
        return self.cluster if self.is_clustered else None

    @property
    def survey_groups(self) -> list[Array]:
        strata = self.survey_stratum[self.cluster]
        return [strata, self.cluster] if self.is_clustered else [strata]

    @property
    def n_independent(self) -> int:
        return len(self.survey_stratum)

    @cached_property
    def clusters_by_stratum(self) -> Array:
        """n_h, the clusters in each survey stratum."""
        return np.bincount(self.survey_stratum)

    @cached_property
    def stratum_support(self) -> tuple[Array, Array]:
        """As in `Design`, but a large stratum gets the first count twice.

        Only a small stratum's size is ever used, and a large cohort's takes long to count.
        """
        n_drawn = self._count_clusters(self.rows)
        is_small = n_drawn < LARGE_STRATUM
        rows_of_small = np.flatnonzero(is_small[self.strata.codes] & (self.weights > 0))
        return n_drawn, np.maximum(self._count_clusters(rows_of_small), n_drawn)

    def _count_clusters(self, rows: Array) -> Array:
        """For each sampling stratum, the number of clusters that have one of these rows in it."""
        n_strata = self.strata.count
        cluster_and_stratum = pd.unique(self.cluster[rows] * np.int64(n_strata) + self.strata.codes[rows])
        return np.bincount(cluster_and_stratum % n_strata, minlength=n_strata)

    @property
    def own_leverage(self) -> Array:
        """1 / n_h for each sampled unit, which the factor n_h / (n_h - 1) makes up for. A lone cluster's is 0."""
        return np.asarray(1 - self._inflation[self.cluster[self.rows]] ** -2)

    def dof_of(self, part: Array) -> float:
        """The fewer of phase 1's degrees of freedom and phase 2's, for the sampled units that ``part`` (m,) marks."""
        return float(min(self._phase1_dof(part), self._phase2_dof(part)))

    def _phase1_dof(self, part: Array) -> int:
        """Clusters less their survey strata, as in R's degf.

        The whole sample counts every cluster of positive weight, and a part those that hold its sampled units.
        """
        rows = self.counted if part.all() else self.rows[part]
        is_present = np.bincount(self.cluster[rows], minlength=self.n_independent) > 0
        n_clusters = int(is_present.sum())
        n_strata = int(np.count_nonzero(np.bincount(self.survey_stratum[is_present])))
        return _residual_dof(n_clusters, n_strata)

    def _phase2_dof(self, part: Array) -> int:
        """The clusters with a sampled unit, less one for each stratum mean that is taken over a few whole clusters.

        The clusters that have a unit in any other stratum share one mean, which is numbered -1.
        """
        n_drawn, n_present = self.stratum_support
        rests_on_few = self.thin & (n_drawn > 1) & (n_drawn < n_present)
        stratum = self.stratum[part]
        mean_of_unit = np.where(rests_on_few[stratum], stratum, -1)
        mean_of_cluster = pd.Series(mean_of_unit).groupby(self.cluster[self.rows[part]]).min()
        return _residual_dof(len(mean_of_cluster), mean_of_cluster.nunique())

    @cached_property
    def _inflation(self) -> Array:
        """sqrt(n_h / (n_h - 1)) for each cluster, and 1 for a lone one."""
        sizes = self.clusters_by_stratum
        return np.asarray(np.sqrt(sizes / np.maximum(sizes - 1, 1))[self.survey_stratum])

    def _deviations(self, totals: Array) -> Array:
        """sqrt(n_h / (n_h - 1)) (Z_hc - mean_h Z), from the sums Z_hc of w z over each cluster c of survey stratum h.

        Both are (n_scores, n_clusters). The squares sum to the variance of sum w z. A lone cluster is compared with
        the mean of all clusters.
        """
        sizes = self.clusters_by_stratum
        means = group_sums(totals, self.survey_stratum, len(sizes)) / sizes
        means[:, sizes == 1] = totals.mean(axis=1, keepdims=True)
        return np.asarray((totals - means[:, self.survey_stratum]) * self._inflation)

    def _parts_of_totals(self, totals: Array) -> Parts:
        """The independent terms, one for each cluster, from its sums of w z (n_scores, n_clusters)."""
        return Parts(self._deviations(totals), np.ones(self.n_independent), self.n)

    def independent_parts(self, scores: Array, entries: Entries | None = None) -> Parts:
        positions = np.arange(self.n) if entries is None else entries.positions()
        # Element (c, j) is the sum of w over the units of cluster c whose score stands in column j.
        cluster_weights = coo_array((self.weights, (self.cluster, positions)), (self.n_independent, scores.shape[1]))
        totals = np.reshape(cluster_weights @ scores.T, (self.n_independent, -1)).T
        return self._parts_of_totals(totals)

    def spread(self, scores_of: RowScores, n_scores: int) -> Spread:
        totals = np.zeros((n_scores, self.n_independent))
        for part in chunks(self.n, rows_per_chunk(n_scores)):
            rows = np.arange(part.start, part.stop)
            present, cluster = np.unique(self.cluster[rows], return_inverse=True)
            totals[:, present] += group_sums(scores_of(rows) * self.weights[rows], cluster, len(present))
        return self._parts_of_totals(totals).spread

    def variance_parts(self, score: Array) -> Array:
        """w z n_h / (n_h - 1) (Z_hc - mean_h Z) for each unit (n,), where Z_hc is its cluster's sum of w z."""
        deviations = self.independent_parts(score[None]).terms[0]
        return np.asarray(self.weights * score * (deviations * self._inflation)[self.cluster])

    def as_independent_rows(self, weighted_scores: Array) -> Array:
        """The clusters' deviations, then zeros. A multiplier bootstrap over these rows is one over clusters."""
        totals = np.bincount(self.cluster, weighted_scores, self.n_independent)
        deviations = self._deviations(totals[None])[0]
        return np.pad(deviations, (0, self.n - self.n_independent))

    def columns(self) -> dict[str, Array]:
        return {"survey_weight": self.weights, "cluster": self.cluster}

    def replicates(self, count: int, rng: np.random.Generator) -> Replicates:
        """Kott's extended delete-a-group jackknife, with ``count`` random groups of clusters."""
        self._check_groups(count)
        if count > self.n_independent:
            raise ValueError(f"jackknife_groups={count} exceeds the {self.n_independent} clusters. Use fewer groups.")
        if self.clusters_by_stratum.min() < 2:
            raise ValueError("The jackknife needs two clusters in every survey stratum. Merge those that have one.")
        group = _jackknife_groups(self.survey_stratum, count, rng)
        factors = _kott_factors(self.survey_stratum, group, count)
        kept = [factor[self.cluster] > 0 for factor in factors]
        designs: list[Design] = [self._replicate(keep, factor) for keep, factor in zip(kept, factors, strict=True)]
        return Replicates(kept, designs, min(_satterthwaite_dof(factors), self.dof))

    def _replicate(self, keep: Array, factor: Array) -> "Survey":
        """The design of the rows that ``keep`` (n,) marks, with each cluster's weights multiplied by its ``factor``."""
        weights = (self.weights * factor[self.cluster])[keep]
        design = self.subset(keep, weights=weights / weights.mean(), cluster=self.cluster[keep])
        emptied = np.flatnonzero((design.stratum_sampled == 0) & (design.stratum_sizes > 0))
        if len(emptied):
            raise ValueError(
                f"A jackknife group holds every sampled unit of the strata {self.strata.describe(emptied)}. "
                "Merge them with similar strata, or use the sandwich variance."
            )
        return design

    def unseen_by_replicates(self, scores: Array, entries: Entries) -> Array:
        """Zero, since groups of clusters are not balanced by phase."""
        return np.zeros((len(scores), len(scores)))

    def facts(self) -> list[str]:
        parts = []
        if self.is_clustered:
            parts.append(f"{self.n_independent:,} clusters")
        if len(self.clusters_by_stratum) > 1:
            parts.append(f"{len(self.clusters_by_stratum):,} survey strata")
        if np.ptp(self.weights[self.counted]) > 0:
            parts.append("survey weights")
        parts.append(f"t with {self.dof:,.0f} degrees of freedom")
        return [*super().facts(), "; ".join(parts).capitalize()]


def _residual_dof(n_clusters: int, n_means: int) -> int:
    """Clusters less means. If every cluster has a mean to itself, the others are still there to compare it with."""
    if n_clusters == n_means:
        return n_clusters - 1
    return n_clusters - n_means


def _jackknife_groups(survey_stratum: Array, count: int, rng: np.random.Generator) -> Array:
    """A group for each cluster (n_clusters,). A survey stratum's clusters are shuffled, and dealt to the groups."""
    n_clusters = len(survey_stratum)
    sizes = np.bincount(survey_stratum)
    shuffled = rng.permutation(n_clusters)
    order = shuffled[np.argsort(survey_stratum[shuffled], kind="stable")]
    stratum_start = np.cumsum(sizes) - sizes
    rank_in_stratum = np.empty(n_clusters, dtype=np.intp)
    rank_in_stratum[order] = np.arange(n_clusters) - stratum_start[survey_stratum[order]]
    # Each stratum visits the groups in its own order, or strata would share their replicates.
    visits = rng.permuted(np.tile(np.arange(count), (len(sizes), 1)), axis=1)
    return np.asarray(visits[survey_stratum, rank_in_stratum % count])


def _kott_factors(survey_stratum: Array, group: Array, count: int) -> Array:
    """Kott's extended delete-a-group factors on the weights, as (G, n_clusters). G is ``count``.

    ``survey_stratum`` and ``group`` are (n_clusters,). A stratum with n_h >= G clusters loses the n_hg of group g, and
    the rest grow by n_h / (n_h - n_hg). A smaller one has 1 - (n_h - 1) Z for its cluster in the group and 1 + Z for
    the rest, with Z^2 = G / ((G - 1) n_h (n_h - 1)). If it has no cluster in the group, its factors are 1.
    """
    sizes = np.bincount(survey_stratum)
    is_deleted = group == np.arange(count)[:, None]
    n_h = sizes[survey_stratum]
    n_hg = group_sums(is_deleted, survey_stratum, len(sizes)).take(survey_stratum, axis=1)
    z = np.sqrt(count / ((count - 1) * n_h * (n_h - 1)))
    if_large = ~is_deleted * n_h / (n_h - n_hg)
    if_small = 1 + z * (n_hg - n_h * is_deleted)
    return np.asarray(np.where(n_h >= count, if_large, if_small))


def _satterthwaite_dof(factors: Array) -> float:
    """tr(K)^2 / tr(K^2), for the quadratic form that the factors F (G, n_clusters) make of the cluster totals.

    K = (F - 1)(F - 1)' is (G, G), and has the same nonzero eigenvalues as that form.
    """
    form = (factors - 1) @ (factors - 1).T
    return float(np.trace(form) ** 2 / np.sum(form**2))
