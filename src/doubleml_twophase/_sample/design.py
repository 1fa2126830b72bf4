"""The design, which alone answers for weights, independent units, variance and degrees of freedom."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol, Self

import numpy as np

from .._columns.strata import LARGE_STRATUM, THIN_STRATUM, Strata
from .._common import Array, chunks, deal, effective_size, group_sums, phased_in, rows_per_chunk

Scheme = Literal["poisson", "srswor", "estimated"]

_SCHEMES = {"srswor": "fixed numbers per stratum", "estimated": "estimated probabilities"}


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
    """The independent terms (rows x terms) of some means over ``n`` units, and how often each term occurs."""

    terms: Array
    counts: Array
    n: int

    def combined(self, matrix: Array) -> "Parts":
        return self._replace(terms=matrix @ self.terms)

    @property
    def covariance(self) -> Array:
        return np.asarray((self.terms * (self.counts / self.n**2)) @ self.terms.T)

    @property
    def spread(self) -> Spread:
        return Spread(self.covariance, np.abs(self.terms[:, self.counts > 0]).max(axis=1) / self.n)

    def dof(self) -> Array:
        """Satterthwaite's 2 V^2 / Var(V) for each row: few if a few units make up the variance V."""
        second, fourth = np.zeros((2, len(self.terms)))
        for part in chunks(len(self.counts)):
            squares = np.square(self.terms[:, part])
            second += squares @ self.counts[part]
            fourth += np.square(squares) @ self.counts[part]
        noise = fourth - second**2 / self.counts.sum()
        return np.asarray(np.maximum(2 * second**2 / np.maximum(noise, 1e-300), 2))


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
    def counted(self) -> Array | slice:
        """The phase-1 rows of positive weight."""
        return slice(None)

    def survey_weight(self, rows: Array | slice = slice(None)) -> Array:
        """w of some phase-1 rows. Over all of them it sums to n."""
        return np.broadcast_to(1.0, len(range(self.n)[rows]) if isinstance(rows, slice) else len(rows))

    def totals(self, codes: Array, count: int, rows: Array | slice = slice(None)) -> Array:
        """The sum of w for each of the codes that these rows have."""
        return np.bincount(codes, minlength=count)

    @cached_property
    def weight(self) -> Array:
        """w / q: how much of the cohort each sampled unit stands for."""
        return self.survey_weight(self.rows) / self.q

    @property
    def is_census(self) -> bool:
        return bool(self.q.min() == 1 and self.m == self.stratum_sizes.sum())

    @property
    def is_estimated(self) -> bool:
        return self.scheme == "estimated"

    @property
    def fixes_counts(self) -> bool:
        return self.scheme == "srswor"

    @cached_property
    def stratum(self) -> Array:
        return self.strata.codes[self.rows].astype(np.intp)

    @cached_property
    def stratum_sizes(self) -> Array:
        return np.bincount(self.strata.codes[self.counted], minlength=self.strata.count)

    @cached_property
    def stratum_totals(self) -> Array:
        return self.totals(self.strata.codes, self.strata.count)

    @cached_property
    def stratum_sampled(self) -> Array:
        return np.bincount(self.stratum, minlength=self.strata.count)

    @property
    def stratum_invited(self) -> Array | None:
        """None unless the design had non-response."""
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
        return np.asarray(self.stratum_support[0] < THIN_STRATUM)

    @property
    def bessel_factor(self) -> Array:
        """m (N - 1) / ((m - 1) N) by stratum, which makes the squared residuals around its own mean unbiased."""
        drawn, present = self.stratum_support
        return np.where(drawn > 1, drawn * (present - 1) / np.maximum((drawn - 1) * present, 1), 1.0)

    @property
    def smallness(self) -> Array:
        """By stratum, how far its mean's leverage is corrected for: 1 up to half a large stratum, and 0 for those."""
        return phased_in(1 / np.maximum(self.stratum_support[0], 1), 1 / LARGE_STRATUM)

    @property
    def own_leverage(self) -> Array:
        """For each sampled unit, the leverage that the design's variance formula makes up for by itself."""
        return np.zeros(self.m)

    def stratum_means(self, values: Array, weight: Array | None = None) -> Array:
        """The mean in each stratum along the last axis, by the design's weights or these. It is 0 without weight."""
        weight = self.weight if weight is None else weight
        sums = group_sums(np.vstack([weight, values * weight]), self.stratum, self.strata.count)
        return np.asarray(sums[1:] / np.maximum(sums[0], 1e-300)).reshape(*values.shape[:-1], -1)

    def scaled_to_strata(self, weight: Array) -> Array:
        """The sampled units' weights, made to add up to each stratum's total."""
        return np.asarray(weight * (self.stratum_totals / np.bincount(self.stratum, weight))[self.stratum])

    def on_all_rows(self, values: Array, elsewhere: float = np.nan) -> Array:
        spread = np.full(self.n, elsewhere)
        spread[self.rows] = values
        return spread

    @property
    def clusters(self) -> Array | None:
        """The cluster of every phase-1 row, unless each row is independent."""
        return None

    @property
    def draw_probability(self) -> Array:
        """Each sampled unit's chance of being drawn, whether or not it would respond."""
        return self.q if self.invitation is None else self.invitation.q[self.rows]

    @cached_property
    def drew_whole_clusters(self) -> bool:
        """Whether each cluster was drawn in full or not at all, and not by the luck of a few small ones."""
        if self.clusters is None:
            return False
        is_drawn = (self.sampled if self.invitation is None else self.invitation.invited)[self.counted]
        cluster = self.clusters[self.counted]
        n_drawn = np.bincount(cluster, is_drawn)
        is_whole = (n_drawn == 0) | (n_drawn == np.bincount(cluster))
        return bool(is_whole.all() and not is_drawn.all() and (n_drawn > 1).sum() > 1)

    @property
    def n_independent(self) -> int:
        return self.n

    @cached_property
    def dof(self) -> float:
        return self.dof_of(np.ones(self.m, dtype=bool))

    def dof_of(self, part: Array) -> float:
        """The degrees of freedom of a variance that rests on these sampled units."""
        return np.inf

    def support(self, shares: Array) -> float:
        """In effect, how many independent units bear a quantity in which the sampled units have these shares."""
        totals = shares if self.clusters is None else np.bincount(self.clusters[self.rows], shares)
        return effective_size(totals) if totals.any() else 0.0

    def independent_parts(self, scores: Array, entries: Entries | None = None) -> Parts:
        """From scores z (rows x units, or x entries), those of the rows' means, sum w z / n."""
        return Parts(scores, self.survey_weight() if entries is None else entries.counts, self.n)

    def covariance(self, scores: Array, entries: Entries | None = None) -> Array:
        return self.independent_parts(scores, entries).covariance

    def spread(self, scores_of: RowScores, n_scores: int) -> Spread:
        """Of the means sum w z / n, without ever holding z for the whole cohort."""
        covariance, largest = np.zeros((n_scores, n_scores)), np.zeros(n_scores)
        for part in chunks(self.n, rows_per_chunk(n_scores)):
            scores = scores_of(np.arange(part.start, part.stop)) / self.n
            covariance += scores @ scores.T
            largest = np.maximum(largest, np.abs(scores).max(axis=1))
        return Spread(covariance, largest)

    def variance_parts(self, score: Array) -> Array:
        """Each unit's covariance with sum w z. These add up to its variance."""
        return score**2

    def as_independent_rows(self, weighted_scores: Array) -> Array:
        """From w z, n values whose squares sum to the variance of its sum, as DoubleML's formulas expect."""
        return weighted_scores

    def columns(self) -> dict[str, Array]:
        """What a second stage of the user's needs beyond the sampling weights."""
        return {}

    def deal(self, sampled_keys: Array, other_keys: Array, count: int, rng: np.random.Generator) -> Array:
        """A group for every row, such that each phase's keys are spread evenly."""
        labels = np.empty(self.n, dtype=np.min_scalar_type(count))
        labels[self.rows] = deal(sampled_keys, count, rng)
        labels[~self.sampled] = deal(other_keys, count, rng, offset=self.m)
        return labels

    def replicates(self, count: int, rng: np.random.Generator) -> Replicates:
        self._check_groups(count)
        # Balancing the groups by stratum would hide the variation of the strata's sizes from the variance.
        # Only thin strata are spread out, so that no replicate loses one.
        groups = self.deal(
            np.where(self.thin[self.stratum], self.stratum + 1, 0), np.zeros(self.n - self.m), count, rng
        )
        kept = [groups != group for group in range(count)]
        return Replicates(kept, [self.subset(keep) for keep in kept], count - 1)

    def _check_groups(self, count: int) -> None:
        if count > self.m:
            raise ValueError(f"jackknife_groups={count} exceeds the {self.m} sampled units. Use fewer groups.")
        if len(single := np.flatnonzero((self.stratum_sampled < 2) & (self.stratum_sizes > 1))):
            raise ValueError(
                f"The jackknife needs two sampled units in every stratum, but {self.strata.describe(single)} "
                "has one. Merge it with a similar stratum."
            )

    def unseen_by_replicates(self, scores: Array, entries: Entries) -> Array:
        """The covariance that groups with a fixed share of sampled units cannot see."""
        total = scores[:, entries.positions()[self.rows]].sum(axis=1)
        rest = scores @ entries.counts - total
        return np.asarray(
            (np.outer(total, total) / self.m + np.outer(rest, rest) / max(self.n - self.m, 1)) / self.n**2
        )

    def with_srswor_probabilities(self) -> Self:
        return replace(self, q=self.stratum_sampled[self.stratum] / self.stratum_sizes[self.stratum])

    def subset(self, keep: Array, **changes: Any) -> Self:
        """Without some phase-1 units. Under SRSWOR, m_k / n_k is worked out again."""
        invitation = self.invitation
        smaller = replace(
            self,
            sampled=self.sampled[keep],
            strata=replace(self.strata, codes=self.strata.codes[keep]),
            q=self.q[keep[self.rows]],
            invitation=invitation and replace(invitation, invited=invitation.invited[keep], q=invitation.q[keep]),
            estimated_q=None if self.estimated_q is None else self.estimated_q[keep],
            unbounded_q=None if self.unbounded_q is None else self.unbounded_q[keep],
            **changes,
        )
        return smaller.with_srswor_probabilities() if self.fixes_counts else smaller

    def facts(self) -> list[str]:
        scheme = _SCHEMES.get(self.scheme, "Poisson sampling")
        n = self.stratum_sizes.sum()
        facts = [f"{self.m:,} of {n:,} units in phase 2; {scheme}; {self.strata.count:,} strata"]
        if self.is_census:
            facts = [f"All {n:,} units are measured"]
        if (invited := self.stratum_invited) is not None:
            facts.append(f"{invited.sum():,} were invited, of whom {self.m / invited.sum():.0%} responded")
        return facts
