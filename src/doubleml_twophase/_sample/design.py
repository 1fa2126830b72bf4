"""The design, which alone answers for weights, independent units, variance and degrees of freedom.

Phase 1 has n units, of which m are sampled. A unit has the survey weight w, the sampling probability q and a score z.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol, Self

import numpy as np

from .._columns.strata import LARGE_STRATUM, THIN_STRATUM, Strata
from .._common import TINY, Array, chunks, deal, effective_size, group_sums, phased_in, rows_per_chunk

Scheme = Literal["poisson", "srswor", "estimated"]

_SCHEMES = {"srswor": "fixed numbers per stratum", "estimated": "estimated probabilities"}
# Satterthwaite's count is raised to this, so that a variance which rests on one unit still gives a usable t quantile.
_FEWEST_DOF = 2


@dataclass(frozen=True)
class Invitation:
    """Who was drawn, and with what known probability, where not all of them were measured. It covers phase 1.

    Without ``is_designed`` nobody drew anything, and every unit counts as invited.
    """

    invited: Array
    q: Array
    is_designed: bool = True


class Replicates(NamedTuple):
    """For each jackknife group: the phase-1 rows that stay, and their design. ``dof`` is that of the variance."""

    kept: list[Array]
    designs: list["Design"]
    dof: float


class Entries(Protocol):
    """A way to store phase 1 in which units with one value share an entry. ``counts`` are the entries' weights."""

    counts: Array

    def positions(self) -> Array:
        """For each phase-1 row, its entry."""


# From some phase-1 rows to their scores, as (n_scores, n_rows).
RowScores = Callable[[Array], Array]


class Spread(NamedTuple):
    """The covariance of some means, and for each the largest part that one unit or cluster has in it."""

    covariance: Array
    largest_part: Array


class Parts(NamedTuple):
    """The independent ``terms`` (n_means, n_terms) of some means over ``n`` units, and how often each one occurs."""

    terms: Array
    counts: Array
    n: int

    def combined(self, matrix: Array) -> "Parts":
        """The parts of linear combinations of the means, with one combination in each row of ``matrix``."""
        return self._replace(terms=matrix @ self.terms)

    @property
    def covariance(self) -> Array:
        """sum_j c_j t_j t_j' / n^2, as (n_means, n_means), for the terms t_j and their counts c_j."""
        return np.asarray((self.terms * (self.counts / self.n**2)) @ self.terms.T)

    @property
    def spread(self) -> Spread:
        covariance = self.covariance
        largest_term = np.abs(self.terms[:, self.counts > 0]).max(axis=1)
        return Spread(covariance, largest_term / self.n)

    def dof(self) -> Array:
        """Satterthwaite's 2 V^2 / Var(V) for each mean, which is small if a few units make up its variance V.

        Up to a factor that cancels, V = sum c t^2 and Var(V) = sum c t^4 - V^2 / sum c.
        """
        variance = np.zeros(len(self.terms))
        fourth_powers = np.zeros(len(self.terms))
        for part in chunks(len(self.counts)):
            squares = np.square(self.terms[:, part])
            variance += squares @ self.counts[part]
            fourth_powers += np.square(squares) @ self.counts[part]
        variance_of_variance = fourth_powers - variance**2 / self.counts.sum()
        dof = 2 * variance**2 / np.maximum(variance_of_variance, TINY)
        return np.asarray(np.maximum(dof, _FEWEST_DOF))


@dataclass(frozen=True)
class Design:
    """Phase 2, drawn from independent units of weight 1. `Survey` adds weights and clusters.

    ``q`` covers the sampled rows, and the other arrays phase 1. A unit of weight zero counts as not sampled.
    ``unbounded_q`` is what ``estimated_q`` would be without a bound on the weights.
    """

    sampled: Array
    strata: Strata
    q: Array
    scheme: Scheme = "poisson"
    invitation: Invitation | None = None
    estimated_q: Array | None = None
    unbounded_q: Array | None = None

    @property
    def n(self) -> int:
        return len(self.sampled)

    @property
    def m(self) -> int:
        return len(self.q)

    @cached_property
    def rows(self) -> Array:
        return np.flatnonzero(self.sampled)

    @property
    def unsampled(self) -> Array:
        """A mask (n,). A row of weight zero is neither sampled nor unsampled, and may hold a measurement."""
        return np.asarray(~self.sampled & (self.survey_weight() > 0))

    @property
    def counted(self) -> Array | slice:
        """The phase-1 rows of positive weight."""
        return slice(None)

    def survey_weight(self, rows: Array | slice = slice(None)) -> Array:
        """w of some phase-1 rows. Over all of them it sums to n."""
        n_rows = len(range(self.n)[rows]) if isinstance(rows, slice) else len(rows)
        return np.broadcast_to(1.0, n_rows)

    def totals(self, codes: Array, count: int, rows: Array | slice = slice(None)) -> Array:
        """The sum of w for each of ``count`` groups. ``codes`` has the group of each of the ``rows``."""
        return np.bincount(codes, minlength=count)

    @cached_property
    def weight(self) -> Array:
        """The design weight w / q (m,): how much of the cohort each sampled unit stands for."""
        return self.survey_weight(self.rows) / self.q

    @property
    def is_census(self) -> bool:
        """Whether every unit of positive weight was sampled, and for certain."""
        return bool(self.q.min() == 1 and self.m == self.stratum_sizes.sum())

    @property
    def is_estimated(self) -> bool:
        return self.scheme == "estimated"

    @property
    def fixes_counts(self) -> bool:
        """Whether each stratum is a simple random sample without replacement (SRSWOR)."""
        return self.scheme == "srswor"

    @cached_property
    def stratum(self) -> Array:
        """The stratum of each sampled unit (m,)."""
        return self.strata.codes[self.rows].astype(np.intp)

    @cached_property
    def stratum_sizes(self) -> Array:
        """n_k, the units of positive weight in each stratum."""
        return np.bincount(self.strata.codes[self.counted], minlength=self.strata.count)

    @cached_property
    def stratum_totals(self) -> Array:
        """The sum of w in each stratum."""
        return self.totals(self.strata.codes, self.strata.count)

    @cached_property
    def stratum_sampled(self) -> Array:
        """m_k, the sampled units in each stratum."""
        return np.bincount(self.stratum, minlength=self.strata.count)

    @property
    def stratum_invited(self) -> Array | None:
        """The invited units in each stratum, or None unless the design had non-response."""
        if self.invitation is None or not self.invitation.is_designed:
            return None
        return np.bincount(self.strata.codes[self.invitation.invited], minlength=self.strata.count)

    @cached_property
    def stratum_support(self) -> tuple[Array, Array]:
        """Each stratum's independent units: those with someone in phase 2, and all."""
        return self.stratum_sampled, self.stratum_sizes

    @cached_property
    def thin(self) -> Array:
        """Strata with too few independent units in phase 2 for a training fold to estimate their mean."""
        n_drawn, _ = self.stratum_support
        return np.asarray(n_drawn < THIN_STRATUM)

    @property
    def bessel_factor(self) -> Array:
        """m (N - 1) / ((m - 1) N) by stratum, which makes the squared residuals around its own mean unbiased.

        m of the stratum's N independent units are in phase 2. The factor is 1 where m is below 2.
        """
        n_drawn, n_present = self.stratum_support
        factor = n_drawn * (n_present - 1) / np.maximum((n_drawn - 1) * n_present, 1)
        return np.where(n_drawn > 1, factor, 1.0)

    @property
    def leverage_correction_share(self) -> Array:
        """By stratum, how much of the correction for its mean's leverage 1 / m applies.

        That is all of it up to m = LARGE_STRATUM / 2 independent units in phase 2, and none from LARGE_STRATUM on.
        """
        n_drawn, _ = self.stratum_support
        leverage = 1 / np.maximum(n_drawn, 1)
        return phased_in(leverage, 1 / LARGE_STRATUM)

    @property
    def own_leverage(self) -> Array:
        """For each sampled unit, the leverage that the design's variance formula makes up for by itself."""
        return np.zeros(self.m)

    def stratum_means(self, values: Array, weight: Array | None = None) -> Array:
        """The weighted mean in each stratum, from (m,) to (n_strata,) or from (n_rows, m) to (n_rows, n_strata).

        ``weight`` (m,) is the design weight by default. A stratum without any weight has the mean 0.
        """
        if weight is None:
            weight = self.weight
        sums = group_sums(np.vstack([weight, values * weight]), self.stratum, self.strata.count)
        total_weight = sums[0]
        means = sums[1:] / np.maximum(total_weight, TINY)
        return np.asarray(means).reshape(*values.shape[:-1], -1)

    def scaled_to_strata(self, weight: Array) -> Array:
        """Post-stratification: the sampled units' weights (m,), scaled to add up to each stratum's total of w."""
        scale = self.stratum_totals / np.bincount(self.stratum, weight)
        return np.asarray(weight * scale[self.stratum])

    def on_all_rows(self, values: Array, elsewhere: float = np.nan) -> Array:
        """From the sampled units' values (m,) to (n,), with ``elsewhere`` on the unsampled rows."""
        of_everyone = np.full(self.n, elsewhere)
        of_everyone[self.rows] = values
        return of_everyone

    @property
    def clusters(self) -> Array | None:
        """The cluster of every phase-1 row, unless each row is independent."""
        return None

    @property
    def survey_groups(self) -> list[Array]:
        """The survey stratum (n,) of every phase-1 row and then its cluster, as far as the design has them."""
        return []

    @property
    def draw_probability(self) -> Array:
        """Each sampled unit's chance of being drawn, whether or not it would respond."""
        return self.q if self.invitation is None else self.invitation.q[self.rows]

    @cached_property
    def drew_whole_clusters(self) -> bool:
        """Whether each cluster was drawn in full or not at all, and not by the luck of a few small ones."""
        if self.clusters is None:
            return False
        drawn = self.sampled if self.invitation is None else self.invitation.invited
        is_drawn = drawn[self.counted]
        cluster = self.clusters[self.counted]
        n_drawn = np.bincount(cluster, is_drawn)
        is_all_or_none = (n_drawn == 0) | (n_drawn == np.bincount(cluster))
        n_with_several_drawn = (n_drawn > 1).sum()
        return bool(is_all_or_none.all() and not is_drawn.all() and n_with_several_drawn > 1)

    @property
    def n_independent(self) -> int:
        """The number of phase 1's independent units: its rows, or its clusters."""
        return self.n

    @cached_property
    def dof(self) -> float:
        """The degrees of freedom of a variance that rests on all sampled units."""
        return self.dof_of(np.ones(self.m, dtype=bool))

    def dof_of(self, part: Array) -> float:
        """The degrees of freedom of a variance that rests on the sampled units that ``part`` (m,) marks."""
        return np.inf

    def support(self, shares: Array) -> float:
        """Kish's effective number of independent units in a sum to which the sampled units add ``shares`` (m,)."""
        totals = shares if self.clusters is None else np.bincount(self.clusters[self.rows], shares)
        return effective_size(totals) if totals.any() else 0.0

    def independent_parts(self, scores: Array, entries: Entries | None = None) -> Parts:
        """The independent terms of the means sum w z / n. The scores z are (n_scores, n) or (n_scores, n_entries)."""
        counts = self.survey_weight() if entries is None else entries.counts
        return Parts(scores, counts, self.n)

    def covariance(self, scores: Array, entries: Entries | None = None) -> Array:
        """The covariance (n_scores, n_scores) of the means sum w z / n, for scores as in `independent_parts`."""
        return self.independent_parts(scores, entries).covariance

    def spread(self, scores_of: RowScores, n_scores: int) -> Spread:
        """The `Spread` of the means sum w z / n, without ever holding z for the whole cohort."""
        covariance = np.zeros((n_scores, n_scores))
        largest_part = np.zeros(n_scores)
        for part in chunks(self.n, rows_per_chunk(n_scores)):
            terms = scores_of(np.arange(part.start, part.stop)) / self.n
            covariance += terms @ terms.T
            largest_part = np.maximum(largest_part, np.abs(terms).max(axis=1))
        return Spread(covariance, largest_part)

    def variance_parts(self, score: Array) -> Array:
        """From z (n,), the covariance of each unit's w z with sum w z. These add up to the sum's variance."""
        return score**2

    def as_independent_rows(self, weighted_scores: Array) -> Array:
        """From w z, n values whose squares sum to the variance of its sum, as DoubleML's formulas expect."""
        return weighted_scores

    def columns(self) -> dict[str, Array]:
        """What a second stage of the user's needs beyond the sampling weights."""
        return {}

    def deal(self, sampled_keys: Array, other_keys: Array, count: int, rng: np.random.Generator) -> Array:
        """One of ``count`` groups for every row (n,), such that each phase's keys are spread evenly.

        ``sampled_keys`` is (m,), and ``other_keys`` (n - m,) belongs to the unsampled rows.
        """
        labels = np.empty(self.n, dtype=np.min_scalar_type(count))
        labels[self.rows] = deal(sampled_keys, count, rng)
        labels[~self.sampled] = deal(other_keys, count, rng, offset=self.m)
        return labels

    def replicates(self, count: int, rng: np.random.Generator) -> Replicates:
        """The delete-a-group jackknife, with ``count`` random groups."""
        self._check_groups(count)
        # Balancing the groups by stratum would hide the variation of the strata's sizes from the variance.
        # Only thin strata are spread out, so that no replicate loses one.
        sampled_keys = np.where(self.thin[self.stratum], self.stratum + 1, 0)
        groups = self.deal(sampled_keys, np.zeros(self.n - self.m), count, rng)
        kept = [groups != group for group in range(count)]
        designs = [self.subset(keep) for keep in kept]
        return Replicates(kept, designs, count - 1)

    def _check_groups(self, count: int) -> None:
        if count > self.m:
            raise ValueError(f"jackknife_groups={count} exceeds the {self.m} sampled units. Use fewer groups.")
        single = np.flatnonzero((self.stratum_sampled < 2) & (self.stratum_sizes > 1))
        if len(single):
            raise ValueError(
                f"The jackknife needs two sampled units in every stratum, but {self.strata.describe(single)} "
                "has one. Merge it with a similar stratum."
            )

    def unseen_by_replicates(self, scores: Array, entries: Entries) -> Array:
        """The covariance that jackknife groups cannot see, since each has a fixed share of the sampled units.

        It is (S S' / m + U U' / (n - m)) / n^2, where S and U are the totals of the scores (n_scores, n_entries) over
        the sampled and the unsampled units.
        """
        sampled_total = scores[:, entries.positions()[self.rows]].sum(axis=1)
        unsampled_total = scores @ entries.counts - sampled_total
        of_sampled = np.outer(sampled_total, sampled_total) / self.m
        of_unsampled = np.outer(unsampled_total, unsampled_total) / max(self.n - self.m, 1)
        return np.asarray((of_sampled + of_unsampled) / self.n**2)

    def with_srswor_probabilities(self) -> Self:
        """The design with q = m_k / n_k, the sampled share of each unit's stratum."""
        return replace(self, q=self.stratum_sampled[self.stratum] / self.stratum_sizes[self.stratum])

    def subset(self, keep: Array, **changes: Any) -> Self:
        """The design of the phase-1 units that ``keep`` (n,) marks. Under SRSWOR, m_k / n_k is worked out again."""
        invitation = self.invitation
        if invitation is not None:
            invitation = replace(invitation, invited=invitation.invited[keep], q=invitation.q[keep])
        smaller = replace(
            self,
            sampled=self.sampled[keep],
            strata=replace(self.strata, codes=self.strata.codes[keep]),
            q=self.q[keep[self.rows]],
            invitation=invitation,
            estimated_q=None if self.estimated_q is None else self.estimated_q[keep],
            unbounded_q=None if self.unbounded_q is None else self.unbounded_q[keep],
            **changes,
        )
        return smaller.with_srswor_probabilities() if self.fixes_counts else smaller

    def facts(self) -> list[str]:
        """The lines that describe the design in a printout."""
        n_counted = self.stratum_sizes.sum()
        if self.is_census:
            facts = [f"All {n_counted:,} units are measured"]
        else:
            scheme = _SCHEMES.get(self.scheme, "Poisson sampling")
            facts = [f"{self.m:,} of {n_counted:,} units in phase 2; {scheme}; {self.strata.count:,} strata"]
        invited = self.stratum_invited
        if invited is not None:
            facts.append(f"{invited.sum():,} were invited, of whom {self.m / invited.sum():.0%} responded")
        return facts
