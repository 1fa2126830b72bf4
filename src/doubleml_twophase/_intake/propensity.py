"""The known chances of treatment in a trial."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._columns.coding import numbers
from .._columns.labels import place_of
from .._columns.tables import Table, as_table, mismatched_index
from .._common import Array, listing
from .arms import are_enough_chances, chances_from_single_row, chances_in_arm_order, names_untreated_arm

# The chances may miss a sum of 1 by this much for each arm, so three times 0.333 will do.
_ROUNDING = 1e-3
# The pieces of a column's name: a number, a word that ends before the next capital, or any other character.
_WORD = re.compile(r"\d+(?:\.\d+)?|[A-Z]*[^\W\dA-Z_]+|.")


class Assigned(Protocol):
    """A sample, or a cohort that is yet to be sampled. ``rows`` are the units that need a chance."""

    @property
    def n(self) -> int: ...
    @property
    def rows(self) -> Array: ...
    @property
    def index(self) -> pd.Index | None: ...
    @property
    def n_arms(self) -> int: ...
    @property
    def arm_labels(self) -> tuple[Any, ...]: ...
    @property
    def arm_order(self) -> tuple[int, ...]: ...


def is_constant(given: Any) -> bool:
    """Whether it is one number for all units, or one for each arm by its label."""
    if isinstance(given, Mapping):
        return all(isinstance(chance, Real) for chance in given.values())
    return isinstance(given, Real)


def read_propensity(given: Any, sample: Assigned) -> Array:
    """Each arm's chance, as (n_arms, n). Only the sampled units need one, and it is NaN for another without."""
    label, chances = _as_given(given, sample)
    if len(chances) == 1:
        chances = chances_from_single_row(chances, sample.n_arms)
    of_sampled = np.broadcast_to(chances, (len(chances), sample.n))[:, sample.rows]
    _check_chances(of_sampled, label, sample.n_arms)
    chances = np.where((chances > 0).all(axis=0), chances, np.nan)
    return np.broadcast_to(chances / chances.sum(axis=0), (sample.n_arms, sample.n))


def _check_chances(chances: Array, label: str, n_arms: int) -> None:
    """Refuse the sampled units' chances unless they are (n_arms, m), lie between 0 and 1, and add up to 1."""
    missing = np.isnan(chances).any(axis=0)
    if missing.any():
        raise ValueError(f"{label} is missing on {missing.sum()} sampled rows. Fill it in.")
    outside = ((chances <= 0) | (chances >= 1)).any(axis=0)
    if outside.any():
        raise ValueError(
            f"{label} must lie strictly between 0 and 1, but does not on {outside.sum()} sampled rows. Give the chance "
            "that each unit had before it was assigned, and divide percentages by 100. Leave out of the cohort any "
            "units that were not randomised."
        )
    if len(chances) != n_arms or np.abs(chances.sum(axis=0) - 1).max() > _ROUNDING * n_arms:
        raise ValueError(
            f"{label} must give each of the {n_arms} arms a chance, and these must add up to 1. Pass a dict by "
            "label, or one column for each arm in the order in which they are listed."
        )


def _as_given(given: Any, sample: Assigned) -> tuple[str, Array]:
    """What messages call the chances, and their values.

    These have a row for each arm in the sample's order, or a single row; and a column for each unit, or one for all.
    """
    if isinstance(given, Real):
        return f"propensity={given!r}", np.full((1, 1), float(given))
    if is_constant(given):
        chances = np.array([[chance] for chance in given.values()], dtype=float)
        return "propensity", _by_key(given, chances, sample)

    table = _aligned_table(given, sample)
    label = f"The chance of treatment {listing(table.names)}"
    chances = np.array([numbers(column, label) for column in table.columns()])
    if isinstance(given, Mapping) and any(place_of(key, sample.arm_labels) is not None for key in given):
        return label, _by_key(given, chances, sample)
    if len(chances) == sample.n_arms:
        return label, chances[np.argsort(_arms_of_columns(table, sample))]
    if len(chances) == 1 and names_untreated_arm(table.names[0], sample.arm_labels):
        return label, 1 - chances
    return label, chances


def _aligned_table(given: Any, sample: Assigned) -> Table:
    """The chances as a table, which must have the treatment's rows."""
    table = as_table(given, "propensity")
    if len(table) != sample.n:
        raise ValueError(
            f"propensity has {len(table)} rows but T has {sample.n}. Give it a row for every unit; or pass one number, "
            "or a dict with a number for each arm."
        )
    if table.index is not None and sample.index is not None and not table.index.equals(sample.index):
        raise mismatched_index("propensity", "T")
    return table


def _by_key(given: Mapping[Any, Any], chances: Array, sample: Assigned) -> Array:
    """The rows of ``chances``, one for each key, in the order of the arms that the keys name."""
    places = [place_of(key, sample.arm_labels) for key in given]
    arms = [place for place in places if place is not None]
    each_key_has_its_arm = len(set(arms)) == len(given)
    if not each_key_has_its_arm or not are_enough_chances(len(arms), sample.n_arms):
        raise ValueError(f"propensity has the keys {listing(given)}, but the arms are {listing(sample.arm_labels)}.")
    return chances_in_arm_order(chances, arms)


def _arms_of_columns(table: Table, sample: Assigned) -> Sequence[Any]:
    """Each column's arm: by its name where the names are the labels, and otherwise in the order of the list."""
    if isinstance(table.source, np.ndarray):
        return sample.arm_order
    named, is_numbered = _arms_in_names(table, sample.arm_labels)
    all_are_labels = None not in named
    if all_are_labels and len(set(named)) == len(named) and not is_numbered:
        return named
    if is_numbered and not all_are_labels:
        return sample.arm_order  # The numbers just count the columns.
    if any(arm not in (None, listed) for arm, listed in zip(named, sample.arm_order, strict=True)):
        raise ValueError(
            f"The columns {listing(table.keys, 10)} of propensity could be matched to the arms "
            f"{listing([sample.arm_labels[arm] for arm in sample.arm_order], 10)} by name or by position, and the two "
            "disagree. Pass a dict by label, or name each column exactly as its arm."
        )
    return sample.arm_order


def _arms_in_names(table: Table, labels: tuple[Any, ...]) -> tuple[list[int | None], bool]:
    """The arm that each column names, bare or as in "p_low", and whether the names may just number the columns."""
    names = [str(key) for key in table.keys]
    by_name = [place_of(name, labels) for name in names]
    if None in by_name:
        cores = _without_shared_words(names)
        by_core = [place_of(core, labels) for core in cores]
        if by_core.count(None) < by_name.count(None):
            # "p1" may be the first column as well as the arm 1.
            return by_core, all(core.isdigit() for core in cores)
    has_default_names = isinstance(getattr(table.source, "columns", None), pd.RangeIndex)
    return by_name, has_default_names


def _without_shared_words(names: list[str]) -> list[str]:
    """The names without a prefix or suffix that they share, as far as it ends at a separator, a capital or a number."""
    split_names = [_WORD.findall(name) for name in names]
    n_leading = _count_shared_leading_words(split_names)
    n_trailing = _count_shared_leading_words([words[::-1] for words in split_names])
    return ["".join(words[n_leading : len(words) - n_trailing]) for words in split_names]


def _count_shared_leading_words(split_names: list[list[str]]) -> int:
    count = 0
    for words_at_position in zip(*split_names, strict=False):
        if len(set(words_at_position)) > 1:
            break
        count += 1
    return count
