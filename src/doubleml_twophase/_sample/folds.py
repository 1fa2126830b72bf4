"""Folds over the phase-1 rows."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, Stream, check_count, deal, generator, group_sums, small_seed
from .sample import TwoPhaseSample

# For the steps that are cross-fitted whatever the user's folds are. Each of their models sees four fifths of the data.
OWN_FOLDS = 5
# Placing clusters one at a time takes a loop in Python, so more than these are dealt by classes of size.
_MOST_CLUSTERS_PLACED_SINGLY = 1_000
# The sizes within a class differ by a factor of about sqrt(2) at most. The last class holds all from 128 units up.
_SIZE_CLASSES_PER_DOUBLING = 2
_N_SIZE_CLASSES = 16
# The share of a cluster in the units that train no model is multiplied by this, so their balance counts for less.
_WEIGHT_OF_UNTRAINED = 0.5
# The SD of the noise on a cluster's log size. It lets clusters of like size change turns, so that folds vary by seed.
_SIZE_NOISE = 0.3
# Loads that agree to so many decimals are tied, so that rounding errors do not choose a fold.
_LOAD_DECIMALS = 12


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
        """From (n_folds, ..., m) to (..., m): each unit's value in the fold that was not trained on it."""
        leading_axes = tuple(range(by_fold.ndim - 1))
        labels = np.expand_dims(self.labels, leading_axes)
        return np.asarray(np.take_along_axis(by_fold, labels, axis=0)[0])


@dataclass(frozen=True)
class Folds:
    """``labels`` (n,) and ``sampled_labels`` (m,) are the rows' test folds. ``training`` (n_folds, m) marks the sampled
    rows that train each fold. A single fold trains on the rows that it tests. With ``is_given``, the user chose them.
    """

    labels: Array
    sampled_labels: Array
    training: Array
    is_given: bool = False

    @property
    def count(self) -> int:
        return len(self.training)

    @classmethod
    def from_labels(cls, labels: Array, rows: Array | slice, count: int) -> "Folds":
        """Folds that each train on all the others. ``rows`` are the positions of the sampled units."""
        sampled_labels = labels[rows].astype(np.intp)
        if count == 1:
            training = np.ones((1, len(sampled_labels)), dtype=bool)
        else:
            training = sampled_labels != np.arange(count)[:, None]
        return cls(labels, sampled_labels, training)

    def index_pairs(self) -> list[tuple[Array, Array]]:
        """For each fold, the positions (train, test) among the phase-1 rows."""
        pairs = []
        for fold in range(self.count):
            is_tested = self.labels == fold
            train = np.arange(len(self.labels)) if self.count == 1 else np.flatnonzero(~is_tested)
            pairs.append((train, np.flatnonzero(is_tested)))
        return pairs


def no_folds(sample: TwoPhaseSample) -> Folds:
    """A single fold, for models that are not cross-fitted."""
    return Folds.from_labels(np.zeros(sample.n, dtype=np.uint8), sample.rows, 1)


def draw_folds(sample: TwoPhaseSample, count: int, rng: np.random.Generator) -> Folds:
    """Random, balanced folds of units or of whole clusters."""
    if count == 1:
        return no_folds(sample)
    if count > sample.m:
        raise ValueError(f"{count} folds need as many sampled units, but there are {sample.m}. Use fewer.")
    if sample.fold_clusters is None:
        labels = _unit_folds(sample, count, rng)
    else:
        labels = _cluster_folds(sample, sample.fold_clusters, count, rng)
    return Folds.from_labels(labels, sample.rows, count)


def own_folds(sample: TwoPhaseSample, rng: np.random.Generator, count: int = OWN_FOLDS) -> Folds:
    """Folds for a step that is cross-fitted whatever the user's folds are. A small sample gets fewer than ``count``."""
    return draw_folds(sample, min(count, _independent_sampled_units(sample)), rng)


def systematic_folds(sample: TwoPhaseSample, position: Array, among_sampled: Array) -> Folds:
    """Folds that no seed decides. The units, or whole clusters, take turns in the order of their ``position``.

    Those with the most sampled units go first, and those without weight last. ``position`` is (n,), and
    ``among_sampled`` (m,) breaks the sampled units' ties.
    """
    design = sample.design
    count = min(OWN_FOLDS, _independent_sampled_units(sample))
    unit = np.arange(sample.n) if sample.fold_clusters is None else sample.fold_clusters
    n_sampled = np.bincount(unit, design.sampled)
    is_weightless = np.bincount(unit, design.survey_weight()) == 0
    tie_break = np.bincount(unit, design.on_all_rows(among_sampled, 0.0))
    # The last key sorts first.
    order = np.lexsort((tie_break, np.bincount(unit, position), is_weightless, -n_sampled))
    labels = np.empty(len(order), dtype=np.uint8)
    labels[order] = np.arange(len(order)) % count
    return Folds.from_labels(labels[unit], sample.rows, count)


def _independent_sampled_units(sample: TwoPhaseSample) -> int:
    """The number of sampled units or, if folds hold whole clusters, of the clusters that have one."""
    clusters = sample.fold_clusters
    return sample.m if clusters is None else len(np.unique(clusters[sample.rows]))


def _unit_folds(sample: TwoPhaseSample, count: int, rng: np.random.Generator) -> Array:
    """A fold for every row (n,), balanced by phase and stratum, and in phase 2 also by arm and by a binary outcome.

    The strata with too few sampled units to reach every fold are pooled.
    """
    design = sample.design
    is_pooled = design.stratum_sampled[design.stratum] < count
    stratum = np.where(is_pooled, 0, design.stratum + 1)
    stratum_and_arm = sample.n_arms * stratum + sample.arm
    outcome = sample.y if sample.binary_outcome else 0
    sampled_keys = 2 * stratum_and_arm + outcome
    return design.deal(sampled_keys, design.strata.codes[~design.sampled], count, rng)


def _cluster_folds(sample: TwoPhaseSample, clusters: Array, count: int, rng: np.random.Generator) -> Array:
    """A fold for every row (n,), by whole clusters, balanced in each arm's sampled units and in the unsampled."""
    sizes = np.bincount(clusters)
    sampled_by_arm = group_sums(sample.in_arm, clusters[sample.rows], len(sizes))
    n_with_sampled = int(sampled_by_arm.any(axis=0).sum())
    if n_with_sampled < count:
        raise ValueError(
            f"{count} folds of whole clusters need as many clusters with sampled units, but there are "
            f"{n_with_sampled}. Use fewer folds, or ParametricTwoPhaseWATE."
        )
    unsampled = sizes - sampled_by_arm.sum(axis=0)
    fold_of_cluster = deal_clusters(sampled_by_arm, unsampled, count, rng)
    return np.asarray(fold_of_cluster[clusters])


def deal_clusters(trained: Array, others: Array, count: int, rng: np.random.Generator) -> Array:
    """A fold for each cluster, such that every kind of unit is spread over the folds.

    ``trained`` (n_kinds, n_clusters) counts the units that train the models, and ``others`` (n_clusters,) the rest.
    """
    if len(others) > _MOST_CLUSTERS_PLACED_SINGLY:
        return deal(_size_classes(trained), count, rng)
    return _place_greedily(trained, others, count, rng)


def _size_classes(trained: Array) -> Array:
    """From counts (n_kinds, n_clusters), a key that clusters share if they have about as many units of every kind."""
    log_size = np.ceil(_SIZE_CLASSES_PER_DOUBLING * np.log2(1 + trained))
    classes_by_kind = np.minimum(log_size, _N_SIZE_CLASSES - 1).astype(np.intp)
    keys = np.zeros(trained.shape[1], dtype=np.intp)
    for size_class in classes_by_kind:
        keys, _ = pd.factorize(_N_SIZE_CLASSES * keys + size_class, sort=True)
    return keys


def _place_greedily(trained: Array, others: Array, count: int, rng: np.random.Generator) -> Array:
    """A fold for each cluster. Roughly from the largest down, each joins the fold with the least of what it brings.

    A cluster brings its share s_k of each kind k of unit, and a fold's load L_k is the sum of its clusters' shares.
    The cluster joins the fold with the least sum_k L_k s_k, and at a tie the first.
    """
    contents = np.vstack([trained, others])
    n_kinds, n_clusters = contents.shape
    shares = contents / np.maximum(contents.sum(axis=1, keepdims=True), 1)
    shares[-1] *= _WEIGHT_OF_UNTRAINED
    noisy_size = shares[:-1].sum(axis=0) * rng.lognormal(0, _SIZE_NOISE, n_clusters)
    loads = np.zeros((count, n_kinds))
    labels = np.empty(n_clusters, dtype=np.min_scalar_type(count))
    for turn, cluster in enumerate(np.argsort(-noisy_size, kind="stable")):
        if turn < count:
            fold = turn  # So that no fold stays empty.
        else:
            crowding = loads @ shares[:, cluster]
            fold = int(np.argmin(crowding.round(_LOAD_DECIMALS)))
        labels[cluster] = fold
        loads[fold] += shares[:, cluster]
    return labels


def inner_folds(classes: Array, clusters: Array | None, count: int, rng: np.random.Generator) -> Array:
    """A fold for each of some training rows, balanced by class. With fewer clusters than folds, some stay empty."""
    if clusters is None:
        return deal(classes, count, rng)
    present, cluster_of_row = np.unique(clusters, return_inverse=True)
    in_class = classes == np.unique(classes)[:, None]
    trained = group_sums(in_class, cluster_of_row, len(present))
    fold_of_cluster = deal_clusters(trained, np.zeros(len(present)), count, rng)
    return np.asarray(fold_of_cluster[cluster_of_row])


def from_index_pairs(sample: TwoPhaseSample, pairs: Iterable[Any]) -> Folds:
    """The user's folds, from pairs (train, test) of positions or masks. Every phase-1 row must be tested once."""
    pairs = list(pairs)
    count = len(pairs)
    labels = np.full(sample.n, count, dtype=np.min_scalar_type(count))  # A row in no test set keeps this label.
    training = []
    n_tested = 0
    for fold, pair in enumerate(pairs):
        in_training, test = _read_pair(pair, sample.n)
        if not len(test):
            raise ValueError(f"Fold {fold} has an empty test set. Remove it.")
        if count > 1 and in_training[test].any():
            raise ValueError(f"Fold {fold} has rows in both its training and its test set. Keep them apart.")
        labels[test] = fold
        n_tested += len(test)
        training.append(in_training[sample.rows])
    if n_tested != sample.n or (labels == count).any():
        raise ValueError(
            f"The test sets must hold each of the {sample.n} phase-1 rows, sampled or not, exactly once, but "
            f"they have {n_tested} entries for {(labels < count).sum()} rows. Split all phase-1 rows."
        )
    if sample.fold_clusters is not None:
        _check_whole_clusters(labels, sample.fold_clusters)
    return Folds(labels, labels[sample.rows].astype(np.intp), np.array(training), is_given=True)


def _read_pair(pair: Any, n: int) -> tuple[Array, Array]:
    """One fold's training rows as a mask (n,), and its test rows as positions."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError("Each fold must be a pair (train, test) of indices into the phase-1 rows.")
    train, test = pair
    in_training = np.zeros(n, dtype=bool)
    in_training[_positions(train, n)] = True
    return in_training, _positions(test, n)


def _positions(rows: Any, n: int) -> Array:
    """Positions among n rows, from positions or from a mask."""
    positions = np.asarray(rows)
    if positions.dtype == bool and len(positions) == n:
        return np.flatnonzero(positions)
    if positions.size and (positions.dtype.kind not in "iu" or positions.min() < 0 or positions.max() >= n):
        raise ValueError(f"Fold indices must be row positions from 0 to {n - 1}, not labels of the index.")
    return positions.astype(np.intp)


def _check_whole_clusters(labels: Array, clusters: Array) -> None:
    """Refuse folds (n,) that differ within one of the ``clusters`` (n,)."""
    fold_of_cluster = np.empty(clusters.max() + 1, dtype=labels.dtype)
    fold_of_cluster[clusters] = labels
    split = np.unique(clusters[fold_of_cluster[clusters] != labels])
    if len(split):
        raise ValueError(
            f"The folds split {len(split)} clusters, so models would be tested on clusters that they were trained on "
            "and the intervals be too short. Pass a number of folds, or a splitter such as GroupKFold."
        )


def resolve_folds(sample: TwoPhaseSample, cv: Any, repetitions: int, seed: int) -> list[Folds]:
    """One set of folds per repetition, from a number, a scikit-learn splitter or index pairs."""
    if isinstance(cv, Integral | str | float) or cv is None:
        count = check_count(cv, "The number of folds", minimum=1)
        generators = [generator(seed, Stream.FOLDS, repetition) for repetition in range(repetitions)]
        return [draw_folds(sample, count, rng) for rng in generators]
    if repetitions > 1 and not getattr(cv, "shuffle", False):
        raise ValueError(
            "mc_iters > 1 repeats the fit on new folds, but cv fixes them. Pass a number of folds or a "
            "splitter with shuffle=True."
        )
    if not hasattr(cv, "split"):
        return [from_index_pairs(sample, cv)]
    return [_from_splitter(sample, _seeded_splitter(cv, seed, repetition)) for repetition in range(repetitions)]


def _seeded_splitter(cv: Any, seed: int, repetition: int) -> Any:
    """A copy of the splitter, with a seed for this repetition if it shuffles. The first keeps a seed of the user's."""
    splitter = copy.deepcopy(cv)
    if getattr(cv, "shuffle", False) and (repetition > 0 or cv.random_state is None):
        root = cv.random_state if isinstance(cv.random_state, int) else seed
        splitter.random_state = small_seed(root, Stream.FOLDS, repetition)
    return splitter


def _from_splitter(sample: TwoPhaseSample, splitter: Any) -> Folds:
    """A splitter that stratifies does so by phase and arm. One with Group in its name is given the clusters."""
    phase_and_arm = np.zeros(sample.n, dtype=int) if sample.treatment is None else sample.treatment.astype(int)
    phase_and_arm[sample.rows] = sample.n_arms + sample.arm
    no_features = np.empty((sample.n, 1))
    if "Group" in type(splitter).__name__:
        pairs = splitter.split(no_features, phase_and_arm, groups=sample.design.columns().get("cluster"))
    else:
        pairs = splitter.split(no_features, phase_and_arm)
    return from_index_pairs(sample, pairs)


def check_arms_in_training(folds: Folds, sample: TwoPhaseSample) -> None:
    for fold, training in enumerate(folds.training):
        for name, in_arm in sample.arms():
            if not in_arm[training].any():
                raise ValueError(
                    f"Training fold {fold} has no sampled {name} unit, so that arm's outcome cannot be learned. "
                    f"Use folds that spread the arms of the {sample.role}, as the default ones do, or fewer folds."
                )
