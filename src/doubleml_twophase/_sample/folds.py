"""Folds over the phase-1 rows."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, Stream, check_count, deal, generator, group_sums, small_seed
from .._sample.sample import TwoPhaseSample

OWN_FOLDS = 5
_MOST_CLUSTERS_PLACED_SINGLY = 1_000


@dataclass(frozen=True)
class Training:
    """What a model may know of the folds: of the sampled rows alone, since it may be fitted on another machine.

    ``labels`` is each row's test fold. ``rows`` and ``weights`` (folds x m) say who trains each fold and with what
    weight, which raking may have moved away from the design's ``weight``. ``whole`` is that weight for a model of all
    rows, and None if the folds are the user's, which every model must then keep to.

    With ``serves_enrichment``, learned enrichment imputes from each fold's models, so the built-in model leaves out
    whole folds too. ``added_scores`` may then tell what the cohort adds to its score, as `CohortScores` does.
    It alone reads phase 1, and never leaves this machine.
    """

    labels: Array
    rows: Array
    weights: Array
    weight: Array
    whole: Array | None = None
    serves_enrichment: bool = False
    added_scores: Callable[[Any, Array], list[Array]] | None = None

    @property
    def count(self) -> int:
        return len(self.rows)

    def held_out(self, by_fold: Array) -> Array:
        """From folds x ... x m, each unit's value in the fold that was not trained on it."""
        labels = self.labels.reshape((1,) * (by_fold.ndim - 1) + (-1,))
        return np.asarray(np.take_along_axis(by_fold, labels, axis=0)[0])


@dataclass(frozen=True)
class Folds:
    """The test fold of every phase-1 row, and for each fold which sampled rows train it."""

    labels: Array
    sampled_labels: Array
    training: Array
    is_given: bool = False

    @property
    def count(self) -> int:
        return len(self.training)

    @classmethod
    def from_labels(cls, labels: Array, rows: Array | slice, count: int) -> "Folds":
        sampled_labels = labels[rows].astype(np.intp)
        return cls(labels, sampled_labels, (sampled_labels != np.arange(count)[:, None]) | (count == 1))

    def index_pairs(self) -> list[tuple[Array, Array]]:
        tests = (self.labels == k for k in range(self.count))
        return [(np.flatnonzero(~test | (self.count == 1)), np.flatnonzero(test)) for test in tests]


def no_folds(sample: TwoPhaseSample) -> Folds:
    return Folds.from_labels(np.zeros(sample.n, dtype=np.uint8), sample.rows, 1)


def draw_folds(sample: TwoPhaseSample, count: int, rng: np.random.Generator) -> Folds:
    """Folds balanced by phase and stratum; strata too small to reach every fold are balanced by arm."""
    design = sample.design
    if count == 1:
        return no_folds(sample)
    if count > sample.m:
        raise ValueError(f"{count} folds need as many sampled units, but there are {sample.m}. Use fewer.")
    if sample.fold_clusters is not None:
        return Folds.from_labels(_cluster_folds(sample, sample.fold_clusters, count, rng), sample.rows, count)
    stratum = np.where(design.stratum_sampled[design.stratum] < count, 0, design.stratum + 1)
    keys = 2 * (sample.n_arms * stratum + sample.arm) + (sample.y if sample.binary_outcome else 0)
    return Folds.from_labels(design.deal(keys, design.strata.codes[~design.sampled], count, rng), sample.rows, count)


def own_folds(sample: TwoPhaseSample, rng: np.random.Generator, count: int = OWN_FOLDS) -> Folds:
    """For a step that is cross-fitted whatever the user's folds are."""
    return draw_folds(sample, min(count, _independent_sampled_units(sample)), rng)


def systematic_folds(sample: TwoPhaseSample, position: Array, among_sampled: Array) -> Folds:
    """Folds that no seed decides. The units, or whole clusters, take turns in the order of their ``position``.

    Those with the most sampled units go first, and those without weight last. ``position`` is (n,), and
    ``among_sampled`` (m,) breaks the sampled units' ties.
    """
    design, count = sample.design, min(OWN_FOLDS, _independent_sampled_units(sample))
    unit = np.arange(sample.n) if sample.fold_clusters is None else sample.fold_clusters
    n_sampled = np.bincount(unit, design.sampled)
    is_weightless = np.bincount(unit, design.survey_weight()) == 0
    tie_break = np.bincount(unit, design.on_all_rows(among_sampled, 0.0))
    order = np.lexsort((tie_break, np.bincount(unit, position), is_weightless, -n_sampled))
    labels = np.empty(len(order), dtype=np.uint8)
    labels[order] = np.arange(len(order)) % count
    return Folds.from_labels(labels[unit], sample.rows, count)


def _independent_sampled_units(sample: TwoPhaseSample) -> int:
    clusters = sample.fold_clusters
    return sample.m if clusters is None else len(np.unique(clusters[sample.rows]))


def _cluster_folds(sample: TwoPhaseSample, clusters: Array, count: int, rng: np.random.Generator) -> Array:
    sizes = np.bincount(clusters)
    arms = group_sums(sample.in_arm, clusters[sample.rows], len(sizes))
    if (measured := int(arms.any(axis=0).sum())) < count:
        raise ValueError(
            f"{count} folds of whole clusters need as many clusters with sampled units, but there are {measured}. "
            "Use fewer folds, or ParametricTwoPhaseWATE."
        )
    return np.asarray(deal_clusters(arms, sizes - arms.sum(axis=0), count, rng)[clusters])


def deal_clusters(trained: Array, others: Array, count: int, rng: np.random.Generator) -> Array:
    """A fold for each cluster, such that each kind of ``trained`` unit (kinds x clusters) and the rest are spread."""
    contents = np.vstack([trained, others])
    if contents.shape[1] > _MOST_CLUSTERS_PLACED_SINGLY:
        keys = np.zeros(len(others), dtype=np.intp)
        for size_class in np.minimum(np.ceil(2 * np.log2(1 + trained)), 15).astype(np.intp):
            keys = pd.factorize(16 * keys + size_class, sort=True)[0]
        return deal(keys, count, rng)
    shares = contents / np.maximum(contents.sum(axis=1, keepdims=True), 1)
    shares[-1] /= 2
    # Roughly the largest first, each to the fold with the least of what it brings; at a tie, to the first.
    order = np.argsort(-shares[:-1].sum(axis=0) * rng.lognormal(0, 0.3, shares.shape[1]), kind="stable")
    loads, labels = np.zeros((count, len(shares))), np.empty(len(order), dtype=np.min_scalar_type(count))
    for turn, cluster in enumerate(order):
        labels[cluster] = turn if turn < count else np.argmin((loads @ shares[:, cluster]).round(12))
        loads[labels[cluster]] += shares[:, cluster]
    return labels


def inner_folds(classes: Array, clusters: Array | None, count: int, rng: np.random.Generator) -> Array:
    """Labels for some training rows, balanced by their class. With fewer clusters than folds, some stay empty."""
    if clusters is None:
        return deal(classes, count, rng)
    labels, codes = np.unique(clusters, return_inverse=True)
    trained = group_sums(classes == np.unique(classes)[:, None], codes, len(labels))
    return np.asarray(deal_clusters(trained, np.zeros(len(labels)), count, rng)[codes])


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
    if sample.fold_clusters is not None:
        _check_whole_clusters(labels, sample.fold_clusters)
    return Folds(labels, labels[sample.rows].astype(np.intp), np.array(training), is_given=True)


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
    all_folds, balance = [], np.zeros(sample.n, dtype=int) if sample.treatment is None else sample.treatment.astype(int)
    balance[sample.rows] = sample.n_arms + sample.arm
    groups = {"groups": sample.design.columns().get("cluster")} if "Group" in type(cv).__name__ else {}
    for r in range(repetitions):
        splitter = copy.deepcopy(cv)
        if getattr(cv, "shuffle", False) and (r > 0 or cv.random_state is None):
            own_seed = cv.random_state if isinstance(cv.random_state, int) else seed
            splitter.random_state = small_seed(own_seed, Stream.FOLDS, r)
        all_folds.append(from_index_pairs(sample, splitter.split(np.empty((sample.n, 1)), balance, **groups)))
    return all_folds


def check_arms_in_training(folds: Folds, sample: TwoPhaseSample) -> None:
    for k, training in enumerate(folds.training):
        for name, inside in sample.arms():
            if not inside[training].any():
                raise ValueError(
                    f"Training fold {k} has no sampled {name} unit, so that arm's outcome cannot be learned. "
                    "Use folds that spread the arms of the treatment, as the default ones do, or fewer folds."
                )
