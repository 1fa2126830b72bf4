"""Type aliases, seeding and argument checks that every layer uses."""

from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from enum import IntEnum
from numbers import Integral, Real
from secrets import randbits
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri, stdtr, stdtrit

Array: TypeAlias = NDArray[Any]
RandomState: TypeAlias = int | np.random.Generator | np.random.RandomState | None

TINY = 1e-300  # A floor for a divisor that may be zero. It changes no other number.
CHUNK_ROWS = 50_000
_CHUNK_CELLS = 2_000_000  # 16 MB for each temporary array


class Stream(IntEnum):
    """Independent random streams, so that one step's draws never move another's."""

    FOLDS = 1
    LEARNERS = 2
    INNER_FOLDS = 3
    ENRICHMENT = 4
    SAMPLING_MODEL = 5
    JACKKNIFE = 6
    BOOTSTRAP = 7
    TUNING = 8
    DRAW = 9
    SIMULATION = 10
    CHECK = 11
    HAZARDS = 12


def root_seed(random_state: RandomState) -> int:
    """One integer from which all streams derive. NumPy's global generator is never touched."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**63))
    return randbits(63) if random_state is None else check_count(random_state, "random_state", minimum=0)


def generator(seed: int, stream: Stream, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *key)))


def small_seed(seed: int, stream: Stream, *key: int) -> int:
    """A seed in the range that every learner accepts."""
    return int(generator(seed, stream, *key).integers(2**31 - 1))


def some_rows(count: int, most: int) -> Array:
    """All of ``count`` rows or, if there are more than ``most``, always the same random ones, in order.

    Every k-th row would not do: in a file of matched pairs, those are all of one arm.
    """
    if count <= most:
        return np.arange(count)
    return np.sort(generator(0, Stream.CHECK).choice(count, most, replace=False))


def rows_per_chunk(width: int) -> int:
    """For arrays of so many columns."""
    return min(CHUNK_ROWS, _CHUNK_CELLS // max(width, 1) + 1)


def chunks(length: int, size: int = CHUNK_ROWS) -> Iterator[slice]:
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def chunked_rows(is_selected: Array, width: int = 1) -> list[Array]:
    """The positions of the selected rows, in pieces that suit arrays of ``width`` columns."""
    rows = np.flatnonzero(is_selected)
    return [rows[part] for part in chunks(len(rows), rows_per_chunk(width))]


def without_caches(instance: object) -> dict[str, Any]:
    """What to pickle of a class whose private attributes are large and can be computed again."""
    return {name: value for name, value in vars(instance).items() if not name.startswith("_")}


def check_count(value: Any, name: str, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer of at least {minimum}, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def check_fraction(value: Any, name: str, upper: float = 1.0) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < upper:
        raise ValueError(f"{name} must be a number strictly between 0 and {upper:g}, not {value!r}.")
    return float(value)


def check_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_choice(value: Any, name: str, choices: Iterable[str]) -> str:
    """The matching choice, in any letter case."""
    choices = list(choices)
    if not isinstance(value, str) or value.lower() not in choices:
        raise ValueError(f"{name} must be one of {listing(choices, 10)}, not {value!r}.")
    return value.lower()


def listing(values: Iterable[Any], most: int = 5) -> str:
    """The first few values, for a message."""
    items = [value.item() if isinstance(value, np.generic) else value for value in values]
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def suggestion(name: Any, names: Iterable[Any]) -> str:
    """What to say after a name was not found among these."""
    close = get_close_matches(str(name), list(map(str, names := list(names))), n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose among {listing(names, 15)}."


def effective_size(weights: Array) -> float:
    """Kish's effective sample size, (sum w)^2 / sum w^2."""
    return float(weights.sum() ** 2 / (weights @ weights))


def phased_in(leverage: Array, start: float) -> Array:
    """How much of a correction for leverage applies: none up to ``start``, and all of it from twice that.

    Large samples thus keep the usual formula exactly, and no standard error jumps at a threshold.
    """
    return np.asarray(np.clip(leverage / start - 1, 0, 1))


def group_sums(values: Array, groups: Array, n_groups: int) -> Array:
    """Sums of each row of ``values`` by group, without an indicator matrix."""
    return np.array([np.bincount(groups, row, n_groups) for row in values])


def block_diagonal(block: Array, count: int) -> Array:
    """The matrix that applies ``block`` to each of ``count`` parts of a vector."""
    return np.kron(np.eye(count), block)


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


def quantile(level: float, dof: Any) -> Any:
    """Of Student's t, or of the normal distribution where ``dof`` is infinite. It has the shape of ``dof``."""
    return np.where(np.isinf(dof), ndtri(level), stdtrit(dof, level))[()]


def two_sided(statistic: Array, dof: Any) -> Array:
    """The p-value under the same distributions."""
    return np.asarray(2 * np.where(np.isinf(dof), ndtr(-np.abs(statistic)), stdtr(dof, -np.abs(statistic))))
