"""Type aliases, seeding, chunking, argument checks and small formulas that every layer uses."""

import re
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
COMPLEX_STEP = 1e-30  # An imaginary step this small gives a derivative that is exact to rounding.
CHUNK_ROWS = 50_000  # A cohort is worked through so many rows at a time, so that temporary arrays do not grow with it.
_CHUNK_CELLS = 2_000_000  # Wide arrays get fewer rows, so that a temporary array of floats takes about 16 MB at most.
_SMALL_SEED_LIMIT = 2**31 - 1  # The largest signed 32-bit integer, which is as much as some learners take for a seed.
_SEED_BITS = 63  # A root seed fits a signed 64-bit integer.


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
        return int(random_state.randint(_SMALL_SEED_LIMIT))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**_SEED_BITS))
    if random_state is None:
        return randbits(_SEED_BITS)
    return check_count(random_state, "random_state", minimum=0)


def generator(seed: int, stream: Stream, *key: int) -> np.random.Generator:
    """The generator of one stream. Each ``key``, such as the number of a fold, gives independent draws within it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *key)))


def small_seed(seed: int, stream: Stream, *key: int) -> int:
    """A seed in the range that every learner accepts."""
    return int(generator(seed, stream, *key).integers(_SMALL_SEED_LIMIT))


def some_rows(count: int, most: int) -> Array:
    """The sorted positions of all ``count`` rows or, if there are more than ``most``, of a fixed random subsample.

    Every k-th row would not do: in a file of matched pairs, those are all of one arm.
    """
    if count <= most:
        return np.arange(count)
    return np.sort(generator(0, Stream.CHECK).choice(count, most, replace=False))


def rows_per_chunk(width: int) -> int:
    """How many rows to handle at a time in arrays of ``width`` columns."""
    return min(CHUNK_ROWS, _CHUNK_CELLS // max(width, 1) + 1)


def chunks(length: int, size: int = CHUNK_ROWS) -> Iterator[slice]:
    """Consecutive slices of at most ``size`` rows that cover ``length`` rows."""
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
    """Advice for a ``name`` that is not among ``names``: the closest spelling, or else a list to choose from."""
    names = list(names)
    text = str(name)
    if text.startswith("i.") and text[2:] in names:
        column = text[2:]
        return (
            f"For Stata's {text}, write C({column}) among a formula's terms. Anywhere else, name {column!r} itself and "
            "make it categorical."
        )
    pieces = re.split(r"[\s+*#,]+", text)
    if len(pieces) > 1 and all(piece in names for piece in pieces):
        return f"Several columns go in a list, {pieces}. In a formula, join them with +."
    closest = get_close_matches(text, [str(known) for known in names], n=1)
    if closest:
        return f"Did you mean {closest[0]!r}?"
    return f"Choose among {listing(names, 15)}."


def effective_size(weights: Array) -> float:
    """Kish's effective sample size, (sum w)^2 / sum w^2, of the (n_units,) weights."""
    return float(weights.sum() ** 2 / (weights @ weights))


def phased_in(leverage: Array, start: float) -> Array:
    """The share of a correction for leverage that applies, clip(leverage / start - 1, 0, 1), element by element.

    It is 0 up to ``start`` and 1 from twice that. Large samples thus keep the usual formula exactly, and no standard
    error jumps at a threshold.
    """
    return np.asarray(np.clip(leverage / start - 1, 0, 1))


def group_sums(values: Array, groups: Array, n_groups: int) -> Array:
    """S[r, g] = the sum of values[r, i] over the units i of group g, without an indicator matrix.

    ``values`` is (n_rows, n_units), ``groups`` is (n_units,), and S is (n_rows, n_groups).
    """
    return np.array([np.bincount(groups, row, n_groups) for row in values])


def is_constant_within(values: Array, groups: Array) -> bool:
    """Whether all units of each group share one value. Both are (n_units,), without NaN."""
    _, first_of_group, group = np.unique(groups, return_index=True, return_inverse=True)
    return bool(np.all(values == values[first_of_group][group]))


def block_diagonal(block: Array, count: int) -> Array:
    """diag(block, ..., block) with ``count`` copies of the (r, c) block, as (count * r, count * c)."""
    return np.kron(np.eye(count), block)


def deal(keys: Array, count: int, rng: np.random.Generator, offset: int = 0) -> Array:
    """A stratified random split: the group, from 0 to ``count`` - 1, of each row, as (n_rows,).

    The rows are shuffled, sorted by their integer ``keys`` (n_rows,), and dealt out in turn like cards, so that every
    key is spread evenly. The first row goes to group ``offset`` modulo ``count``.
    """
    n_rows = len(keys)
    order = rng.permutation(n_rows)
    # Small integer types get a radix sort, which keeps the time linear.
    largest_key = int(keys.max(initial=0))
    keys = keys.astype(np.min_scalar_type(largest_key))
    order = order[np.argsort(keys[order], kind="stable")]
    cycle = np.roll(np.arange(count, dtype=np.min_scalar_type(count)), -offset)
    n_cycles = n_rows // count + 1
    labels = np.empty(n_rows, dtype=cycle.dtype)
    labels[order] = np.tile(cycle, n_cycles)[:n_rows]
    return labels


def quantile(level: float, dof: Any) -> Any:
    """F^-1(level), with the shape of ``dof``.

    F is Student's t distribution with ``dof`` degrees of freedom, or the normal distribution where ``dof`` is infinite.
    """
    quantiles = np.where(np.isinf(dof), ndtri(level), stdtrit(dof, level))
    return quantiles[()]  # A scalar if ``dof`` is one, and otherwise the array.


def two_sided(statistic: Array, dof: Any) -> Array:
    """The two-sided p-value 2 F(-|statistic|), with F as in `quantile`. The arguments broadcast against each other."""
    lower = -np.abs(statistic)
    tail_probability = np.where(np.isinf(dof), ndtr(lower), stdtr(dof, lower))
    return np.asarray(2 * tail_probability)
