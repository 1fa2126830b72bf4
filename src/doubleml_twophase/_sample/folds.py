"""Folds over the phase-1 rows."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from .._common import Array, Stream, check_count, generator, group_sums, small_seed
from .._sample.sample import TwoPhaseSample

_MOST_CLUSTERS_PLACED_SINGLY = 1_000


@dataclass(frozen=True)
class Folds:
    """The test fold of every phase-1 row, and for each fold which sampled rows train it."""

    labels: Array
    sampled_labels: Array
    training: Array

    @property
    def count(self) -> int:
        return len(self.training)

    @classmethod
    def from_labels(cls, labels: Array, rows: Array, count: int) -> "Folds":
        sampled_labels = labels[rows].astype(np.intp)
        training = (sampled_labels != np.arange(count)[:, None]) | (count == 1)
        return cls(labels, sampled_labels, training)

    def index_pairs(self) -> list[tuple[Array, Array]]:
        return [
            (np.flatnonzero((self.labels != k) | (self.count == 1)), np.flatnonzero(self.labels == k))
            for k in range(self.count)
        ]


def deal(keys: Array, count: int, rng: np.random.Generator, offset: int = 0) -> Array:
    """Deal rows to ``count`` groups like cards, so that every key is spread evenly."""
    order = rng.permutation(len(keys))
    # Small integer types get a radix sort, which keeps the time linear.
    keys = keys.astype(np.min_scalar_type(int(keys.max(initial=0))))
    order = order[np.argsort(keys[order], kind="stable")]
    cycle = np.roll(np.arange(count, dtype=np.min_scalar_type(count)), -offset)
    labels = np.empty(len(keys), dtype=cycle.dtype)
    labels[order] = np.tile(cycle, len(keys) // count + 1)[: len(keys)]
    return labels


def deal_by_phase(
    sample: TwoPhaseSample, sampled_keys: Array, other_keys: Array, count: int, rng: np.random.Generator
) -> Array:
    labels = np.empty(sample.n, dtype=np.min_scalar_type(count))
    labels[sample.rows] = deal(sampled_keys, count, rng)
    labels[~sample.sampled] = deal(other_keys, count, rng, offset=sample.m)
    return labels


def no_folds(sample: TwoPhaseSample) -> Folds:
    return Folds.from_labels(np.zeros(sample.n, dtype=np.uint8), sample.rows, 1)


def draw_folds(sample: TwoPhaseSample, count: int, rng: np.random.Generator) -> Folds:
    """Folds balanced by phase and stratum; strata too small to reach every fold are balanced by arm."""
    if count == 1:
        return no_folds(sample)
    if count > sample.m:
        raise ValueError(f"{count} folds need as many sampled units, but there are {sample.m}. Use fewer.")
    if sample.clusters is not None:
        return Folds.from_labels(_cluster_folds(sample, sample.clusters, count, rng), sample.rows, count)
    stratum = np.where(sample.stratum_sampled[sample.stratum] < count, 0, sample.stratum + 1)
    keys = 4 * stratum + 2 * sample.a + (sample.y if sample.binary_outcome else 0)
    labels = deal_by_phase(sample, keys, sample.strata.codes[~sample.sampled], count, rng)
    return Folds.from_labels(labels, sample.rows, count)


def _cluster_folds(sample: TwoPhaseSample, clusters: Array, count: int, rng: np.random.Generator) -> Array:
    sizes = np.bincount(clusters)
    arms = group_sums(np.array([1 - sample.a, sample.a]), clusters[sample.rows], len(sizes))
    if (measured := int(arms.any(axis=0).sum())) < count:
        raise ValueError(
            f"{count} folds of whole clusters need as many clusters with sampled units, but there are {measured}. "
            "Use fewer folds, or ParametricTwoPhaseWATE."
        )
    return np.asarray(deal_clusters(np.vstack([arms, sizes - arms.sum(axis=0)]), count, rng)[clusters])


def deal_clusters(contents: Array, count: int, rng: np.random.Generator) -> Array:
    """A fold for each cluster, such that every row of ``contents`` (kinds x clusters) is spread evenly.

    The first two kinds are the ones that models are trained on.
    """
    if contents.shape[1] > _MOST_CLUSTERS_PLACED_SINGLY:
        size_classes = np.minimum(np.ceil(2 * np.log2(1 + contents[:2])), 15)
        return deal(16 * size_classes[0] + size_classes[1], count, rng)
    shares = contents / np.maximum(contents.sum(axis=1, keepdims=True), 1)
    shares[2:] /= 2
    # Roughly the largest first, each to the fold with the least of what it brings.
    order = np.argsort(-shares[:2].sum(axis=0) * rng.lognormal(0, 0.3, shares.shape[1]), kind="stable")
    loads, labels = np.zeros((count, len(shares))), np.empty(len(order), dtype=np.min_scalar_type(count))
    for turn, cluster in enumerate(order):
        labels[cluster] = turn if turn < count else np.argmin(loads @ shares[:, cluster])
        loads[labels[cluster]] += shares[:, cluster]
    return labels


def inner_folds(classes: Array, clusters: Array | None, count: int, rng: np.random.Generator) -> Array:
    """Labels for some training rows, balanced by their 0/1 class. With fewer clusters than folds, some stay empty."""
    if clusters is None:
        return deal(classes, count, rng)
    labels, codes = np.unique(clusters, return_inverse=True)
    return np.asarray(
        deal_clusters(group_sums(np.array([1 - classes, classes]), codes, len(labels)), count, rng)[codes]
    )


def _check_whole_clusters(labels: Array, clusters: Array) -> None:
    of_cluster = np.empty(clusters.max() + 1, dtype=labels.dtype)
    of_cluster[clusters] = labels
    if len(split := np.unique(clusters[of_cluster[clusters] != labels])):
        raise ValueError(
            f"The folds split {len(split)} clusters, so models would be tested on clusters that they were trained on "
            "and the intervals be too short. Pass a number of folds, or a splitter such as GroupKFold."
        )


def from_index_pairs(sample: TwoPhaseSample, pairs: Iterable[Any]) -> Folds:
    pairs = list(pairs)
    labels = np.full(sample.n, len(pairs), dtype=np.min_scalar_type(len(pairs)))
    training, n_tested = [], 0
    for k, pair in enumerate(pairs):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError("Each fold must be a pair (train, test) of indices into the phase-1 rows.")
        train, test = (_positions(part, sample.n) for part in pair)
        if not len(test):
            raise ValueError(f"Fold {k} has an empty test set. Remove it.")
        in_training = np.zeros(sample.n, dtype=bool)
        in_training[train] = True
        if len(pairs) > 1 and in_training[test].any():
            raise ValueError(f"Fold {k} has rows in both its training and its test set. Keep them apart.")
        labels[test] = k
        n_tested += len(test)
        training.append(in_training[sample.rows])
    if n_tested != sample.n or (labels == len(pairs)).any():
        raise ValueError(
            f"The test sets must hold each of the {sample.n} phase-1 rows, sampled or not, exactly once, but "
            f"they have {n_tested} entries for {(labels < len(pairs)).sum()} rows. Split all phase-1 rows."
        )
    if sample.clusters is not None:
        _check_whole_clusters(labels, sample.clusters)
    return Folds(labels, labels[sample.rows].astype(np.intp), np.array(training))


def _positions(part: Any, n: int) -> Array:
    positions = np.asarray(part)
    if positions.dtype == bool and len(positions) == n:
        return np.flatnonzero(positions)
    if positions.size and (positions.dtype.kind not in "iu" or positions.min() < 0 or positions.max() >= n):
        raise ValueError(f"Fold indices must be row positions from 0 to {n - 1}, not labels of the index.")
    return positions.astype(np.intp)


def resolve_folds(sample: TwoPhaseSample, cv: Any, repetitions: int, seed: int) -> list[Folds]:
    """One set of folds per repetition, from a number, a scikit-learn splitter or index pairs."""
    if isinstance(cv, Integral | str | float) or cv is None:
        count = check_count(cv, "The number of folds", minimum=1)
        return [draw_folds(sample, count, generator(seed, Stream.FOLDS, r)) for r in range(repetitions)]
    if repetitions > 1 and not getattr(cv, "shuffle", False):
        raise ValueError(
            "mc_iters > 1 repeats the fit on new folds, but cv fixes them. Pass a number of folds or a "
            "splitter with shuffle=True."
        )
    if not hasattr(cv, "split"):
        return [from_index_pairs(sample, cv)]
    all_folds, balance = [], np.zeros(sample.n, dtype=int) if sample.treated is None else sample.treated.astype(int)
    balance[sample.rows] = 2 + sample.a
    groups = {} if sample.survey is None or "Group" not in type(cv).__name__ else {"groups": sample.survey.cluster}
    for r in range(repetitions):
        splitter = copy.deepcopy(cv)
        if getattr(cv, "shuffle", False) and (r > 0 or cv.random_state is None):
            own_seed = cv.random_state if isinstance(cv.random_state, int) else seed
            splitter.random_state = small_seed(own_seed, Stream.FOLDS, r)
        all_folds.append(from_index_pairs(sample, splitter.split(np.empty((sample.n, 1)), balance, **groups)))
    return all_folds


def check_arms_in_training(folds: Folds, sample: TwoPhaseSample) -> None:
    for k, training in enumerate(folds.training):
        for arm, name in enumerate(("untreated", "treated")):
            if not (sample.a[training] == arm).any():
                raise ValueError(
                    f"Training fold {k} has no sampled {name} unit, so that arm's outcome cannot be learned. "
                    "Use folds that spread both arms of the treatment, as the default ones do, or fewer folds."
                )
