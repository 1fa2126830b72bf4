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
    def n_independent(self) -> int:
        return len(self.survey_stratum)

    @cached_property
    def clusters_by_stratum(self) -> Array:
        """n_h, the clusters in each survey stratum."""
        return np.bincount(self.survey_stratum)

    @cached_property
    def stratum_support(self) -> tuple[Array, Array]:
        def count(rows: Array | slice) -> Array:
            pairs = pd.unique(self.cluster[rows] * np.int64(self.strata.count) + self.strata.codes[rows])
            return np.bincount(pairs % self.strata.count, minlength=self.strata.count)

        drawn = count(self.rows)
        # Only a small stratum's size is ever asked for, and a large cohort's takes long to count.
        small_rows = np.flatnonzero((drawn < LARGE_STRATUM)[self.strata.codes] & (self.weights > 0))
        return drawn, np.maximum(count(small_rows), drawn)

    @property
    def own_leverage(self) -> Array:
        return np.asarray(1 - self._inflation[self.cluster[self.rows]] ** -2)

    def dof_of(self, part: Array) -> float:
        """The fewer of phase 1's, clusters less survey strata as in R's degf, and phase 2's.

        That is the clusters with a sampled unit, less one for each mean that is taken over a few whole clusters.
        """
        sampled = self.cluster[self.rows[part]]
        present = np.bincount(self.cluster[self.counted] if part.all() else sampled, minlength=self.n_independent) > 0
        of_phase1 = present.sum() - np.count_nonzero(np.bincount(self.survey_stratum[present]))
        drawn, available = self.stratum_support
        has_own_mean = (self.thin & (drawn > 1) & (drawn < available))[self.stratum[part]]
        means = pd.Series(np.where(has_own_mean, self.stratum[part], -1)).groupby(sampled).min()
        of_phase2 = len(means) - means.nunique()
        # Where every survey stratum has one cluster of the part, the others are still there to compare it with.
        return float(min(of_phase1 or present.sum() - 1, of_phase2 or len(means) - 1))

    @cached_property
    def _inflation(self) -> Array:
        """sqrt(n_h / (n_h - 1)) for each cluster, and 1 for a lone one."""
        sizes = self.clusters_by_stratum
        return np.asarray(np.sqrt(sizes / np.maximum(sizes - 1, 1))[self.survey_stratum])

    def _deviations(self, totals: Array) -> Array:
        """sqrt(n_h / (n_h - 1)) (Z_hc - mean_h Z), from the sums Z_hc of w z over each cluster c: rows x clusters.

        Their squares sum to the variance of sum w z. A lone cluster is compared with the mean of all clusters.
        """
        sizes = self.clusters_by_stratum
        means = group_sums(totals, self.survey_stratum, len(sizes)) / sizes
        means[:, sizes == 1] = totals.mean(axis=1, keepdims=True)
        return np.asarray((totals - means[:, self.survey_stratum]) * self._inflation)

    def independent_parts(self, scores: Array, entries: Entries | None = None) -> Parts:
        positions = np.arange(self.n) if entries is None else entries.positions()
        members = coo_array((self.weights, (self.cluster, positions)), (self.n_independent, scores.shape[1]))
        totals = np.reshape(members @ scores.T, (self.n_independent, -1)).T
        return Parts(self._deviations(totals), np.ones(self.n_independent), self.n)

    def spread(self, scores_of: RowScores, n_scores: int) -> Spread:
        totals = np.zeros((n_scores, self.n_independent))
        for part in chunks(self.n, rows_per_chunk(n_scores)):
            rows = np.arange(part.start, part.stop)
            present, cluster = np.unique(self.cluster[rows], return_inverse=True)
            totals[:, present] += group_sums(scores_of(rows) * self.weights[rows], cluster, 0)
        return Parts(self._deviations(totals), np.ones(self.n_independent), self.n).spread

    def variance_parts(self, score: Array) -> Array:
        deviations = self.independent_parts(score[None]).terms[0]
        return np.asarray(self.weights * score * (deviations * self._inflation)[self.cluster])

    def as_independent_rows(self, weighted_scores: Array) -> Array:
        """The clusters' deviations, then zeros. A multiplier bootstrap over these rows is one over clusters."""
        totals = np.bincount(self.cluster, weighted_scores, self.n_independent)
        return np.pad(self._deviations(totals[None])[0], (0, self.n - self.n_independent))

    def columns(self) -> dict[str, Array]:
        return {"survey_weight": self.weights, "cluster": self.cluster}

    def replicates(self, count: int, rng: np.random.Generator) -> Replicates:
        self._check_groups(count)
        if count > self.n_independent:
            raise ValueError(f"jackknife_groups={count} exceeds the {self.n_independent} clusters. Use fewer groups.")
        if self.clusters_by_stratum.min() < 2:
            raise ValueError("The jackknife needs two clusters in every survey stratum. Merge those that have one.")
        factors, designs = self._cluster_factors(count, rng), list[Design]()
        kept = [factor[self.cluster] > 0 for factor in factors]
        for keep, factor in zip(kept, factors, strict=True):
            weights = (self.weights * factor[self.cluster])[keep]
            designs.append(smaller := self.subset(keep, weights=weights / weights.mean(), cluster=self.cluster[keep]))
            if len(lost := np.flatnonzero((smaller.stratum_sampled == 0) & (smaller.stratum_sizes > 0))):
                raise ValueError(
                    f"A jackknife group holds every sampled unit of the strata {self.strata.describe(lost)}. "
                    "Merge them with similar strata, or use the sandwich variance."
                )
        # Satterthwaite's tr(K)^2 / tr(K^2), for the quadratic form that the factors make of the cluster totals.
        form = (factors - 1) @ (factors - 1).T
        return Replicates(kept, designs, min(np.trace(form) ** 2 / np.sum(form**2), self.dof))

    def _cluster_factors(self, count: int, rng: np.random.Generator) -> Array:
        """Kott's extended delete-a-group weights, as groups x clusters.

        A stratum with n_h >= G clusters loses the n_hg of group g, and the rest grow by n_h / (n_h - n_hg). A smaller
        one has 1 - (n_h - 1) Z for its cluster in the group and 1 + Z for the rest, with
        Z^2 = G / ((G - 1) n_h (n_h - 1)).
        """
        sizes, order = self.clusters_by_stratum, rng.permutation(self.n_independent)
        order = order[np.argsort(self.survey_stratum[order], kind="stable")]
        place = np.empty(self.n_independent, dtype=np.intp)
        place[order] = np.arange(self.n_independent) - (np.cumsum(sizes) - sizes)[self.survey_stratum[order]]
        # Each stratum visits the groups in its own order, or strata would share their replicates.
        visits = rng.permuted(np.tile(np.arange(count), (len(sizes), 1)), axis=1)
        deleted = visits[self.survey_stratum, place % count] == np.arange(count)[:, None]
        lost = np.array([np.bincount(self.survey_stratum, row, len(sizes))[self.survey_stratum] for row in deleted])
        n_h = sizes[self.survey_stratum]
        z = np.sqrt(count / ((count - 1) * n_h * (n_h - 1)))
        return np.asarray(np.where(n_h >= count, ~deleted * n_h / (n_h - lost), 1 + z * (lost - n_h * deleted)))

    def unseen_by_replicates(self, scores: Array, entries: Entries) -> Array:
        return np.zeros((len(scores), len(scores)))

    def facts(self) -> list[str]:
        parts = [f"{self.n_independent:,} clusters"] * self.is_clustered
        parts += [f"{len(self.clusters_by_stratum):,} survey strata"] * (len(self.clusters_by_stratum) > 1)
        parts += ["survey weights"] * bool(np.ptp(self.weights[self.counted]) > 0)
        return [*super().facts(), "; ".join([*parts, f"t with {self.dof:,.0f} degrees of freedom"]).capitalize()]
