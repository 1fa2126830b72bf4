"""The delete-d jackknife, which in a survey deletes groups of clusters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._common import Array
from .._sample.folds import deal_by_phase
from .._sample.sample import TwoPhaseSample
from .._sample.survey import Survey
from .._targets.estimands import Estimand
from .score import Score


@dataclass(frozen=True)
class Replicates:
    """For each group: the phase-1 rows that stay, and their sample. ``dof`` is that of the variance."""

    kept: list[Array]
    samples: list[TwoPhaseSample]
    dof: float

    @classmethod
    def draw(cls, sample: TwoPhaseSample, count: int, rng: np.random.Generator) -> "Replicates":
        _check_groups(sample, count)
        if (survey := sample.survey) is None:
            # Balancing the groups by stratum would hide the variation of the strata's sizes from the variance.
            # Only thin strata are spread out, so that no replicate loses one.
            keys = np.where(sample.thin[sample.stratum], sample.stratum + 1, 0)
            groups = deal_by_phase(sample, keys, np.zeros(sample.n - sample.m), count, rng)
            kept = [groups != group for group in range(count)]
            return cls(kept, [sample.subset(keep) for keep in kept], count - 1)
        factors = _cluster_factors(survey, count, rng)
        kept = [factor[survey.cluster] > 0 for factor in factors]
        samples = [sample.subset(keep, survey.replicate(keep, f)) for keep, f in zip(kept, factors, strict=True)]
        for smaller in samples:
            if len(lost := np.flatnonzero((smaller.stratum_sampled == 0) & (smaller.stratum_sizes > 0))):
                raise ValueError(
                    f"A jackknife group holds every sampled unit of the strata {sample.strata.describe(lost)}. "
                    "Merge them with similar strata, or use the sandwich variance."
                )
        # Satterthwaite's tr(K)^2 / tr(K^2), for the quadratic form that the factors make of the cluster totals.
        form = (factors - 1) @ (factors - 1).T
        return cls(kept, samples, min(np.trace(form) ** 2 / np.sum(form**2), survey.dof))


def _check_groups(sample: TwoPhaseSample, count: int) -> None:
    if count > sample.m:
        raise ValueError(f"jackknife_groups={count} exceeds the {sample.m} sampled units. Use fewer groups.")
    single = np.flatnonzero((sample.stratum_sampled < 2) & (sample.stratum_sizes > 1))
    if len(single):
        raise ValueError(
            f"The jackknife needs two sampled units in every stratum, but {sample.strata.describe(single)} "
            "has one. Merge it with a similar stratum."
        )
    if (survey := sample.survey) is not None and count > survey.n_clusters:
        raise ValueError(f"jackknife_groups={count} exceeds the {survey.n_clusters} clusters. Use fewer groups.")
    if survey is not None and survey.stratum_sizes.min() < 2:
        raise ValueError("The jackknife needs two clusters in every survey stratum. Merge those that have one.")


def _cluster_factors(survey: Survey, count: int, rng: np.random.Generator) -> Array:
    """Kott's extended delete-a-group weights, as groups x clusters.

    A stratum with n_h >= G clusters loses the n_hg of group g, and the rest grow by n_h / (n_h - n_hg). A smaller
    one has 1 - (n_h - 1) Z for its cluster in the group and 1 + Z for the rest, with Z^2 = G / ((G - 1) n_h (n_h - 1)).
    """
    sizes, order = survey.stratum_sizes, rng.permutation(survey.n_clusters)
    order = order[np.argsort(survey.stratum[order], kind="stable")]
    place = np.empty(survey.n_clusters, dtype=np.intp)
    place[order] = np.arange(survey.n_clusters) - (np.cumsum(sizes) - sizes)[survey.stratum[order]]
    # Each stratum visits the groups in its own order, or strata would share their replicates.
    visits = rng.permuted(np.tile(np.arange(count), (len(sizes), 1)), axis=1)
    deleted = visits[survey.stratum, place % count] == np.arange(count)[:, None]
    lost = np.array([np.bincount(survey.stratum, row, len(sizes))[survey.stratum] for row in deleted])
    n_h = sizes[survey.stratum]
    z = np.sqrt(count / ((count - 1) * n_h * (n_h - 1)))
    return np.asarray(np.where(n_h >= count, ~deleted * n_h / (n_h - lost), 1 + z * (lost - n_h * deleted)))


@dataclass(frozen=True)
class Jackknife:
    replicates: Sequence[Score]
    corrects_bias: bool
    gives_variance: bool
    dof: float

    def apply(
        self, estimands: Sequence[Estimand], theta: Array, covariance: Array, between_phases: Array
    ) -> tuple[Array, Array]:
        """D theta - (D - 1) mean(theta_d), and (D - 1) / D sum (theta_d - mean)^2."""
        count = len(self.replicates)
        values = np.array([replicate.point_estimates(estimands) for replicate in self.replicates])
        centre = values.mean(axis=0)
        if self.gives_variance:
            covariance = (count - 1) / count * (values - centre).T @ (values - centre) + between_phases
        return (count * theta - (count - 1) * centre if self.corrects_bias else theta), covariance


def between_phases(sample: TwoPhaseSample, score: Score, influence: Array) -> Array:
    """The covariance that groups with a fixed share of sampled units cannot see. A survey's groups have none."""
    if sample.survey is not None:
        return np.zeros((len(influence), len(influence)))
    total = influence[:, score.enrichment.positions()[sample.rows]].sum(axis=1)
    rest = influence @ score.enrichment.counts - total
    within_rest = np.outer(rest, rest) / max(sample.n - sample.m, 1)
    return np.asarray((np.outer(total, total) / sample.m + within_rest) / sample.n**2)
