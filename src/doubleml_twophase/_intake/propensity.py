"""The known chances of treatment in a trial."""

import re
from collections.abc import Mapping, Sequence
from itertools import takewhile
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._columns.coding import numbers
from .._columns.labels import parse_number, place_of
from .._columns.tables import Table, as_table, mismatched_index
from .._common import Array, listing

_ROUNDING = 1e-3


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
    return isinstance(given, Real) or (isinstance(given, Mapping) and all(isinstance(x, Real) for x in given.values()))


def read_propensity(given: Any, sample: Assigned) -> Array:
    """Each arm's chance, as arms x n. Only the sampled units need one."""
    label, chances = _as_given(given, sample)
    if len(chances) == 1:
        chances = np.vstack([1 - chances, chances]) if sample.n_arms == 2 else np.tile(chances, (sample.n_arms, 1))
    own = np.broadcast_to(chances, (len(chances), sample.n))[:, sample.rows]
    if np.isnan(own).any():
        raise ValueError(f"{label} is missing on {np.isnan(own).any(axis=0).sum()} sampled rows. Fill it in.")
    if (outside := ((own <= 0) | (own >= 1)).any(axis=0)).any():
        raise ValueError(
            f"{label} must lie strictly between 0 and 1, but does not on {outside.sum()} sampled rows. Give the chance "
            "that each unit had before it was assigned, and divide percentages by 100. Leave out of the cohort any "
            "units that were not randomised."
        )
    if len(own) != sample.n_arms or np.abs(own.sum(axis=0) - 1).max() > _ROUNDING * len(own):
        raise ValueError(
            f"{label} must give each of the {sample.n_arms} arms a chance, and these must add up to 1. Pass a dict by "
            "label, or one column for each arm in the order in which they are listed."
        )
    chances = np.where((chances > 0).all(axis=0), chances, np.nan)
    return np.broadcast_to(chances / chances.sum(axis=0), (sample.n_arms, sample.n))


def _as_given(given: Any, sample: Assigned) -> tuple[str, Array]:
    if isinstance(given, Real):
        return f"propensity={given!r}", np.full((1, 1), float(given))
    if is_constant(given):
        return "propensity", _by_key(given, np.array([[one] for one in given.values()], dtype=float), sample)
    table = as_table(given, "propensity")
    if len(table) != sample.n:
        raise ValueError(
            f"propensity has {len(table)} rows but T has {sample.n}. Give it a row for every unit; or pass one number, "
            "or a dict with a number for each arm."
        )
    if table.index is not None and sample.index is not None and not table.index.equals(sample.index):
        raise mismatched_index("propensity", "T")
    label = f"The chance of treatment {listing(table.names)}"
    chances = np.array([numbers(column, label) for column in table.columns()])
    if isinstance(given, Mapping) and any(place_of(key, sample.arm_labels) is not None for key in given):
        return label, _by_key(given, chances, sample)
    if len(chances) == sample.n_arms:
        return label, chances[np.argsort(_arms_of_columns(table, sample))]
    # A column that is named after the untreated arm holds that arm's chance.
    is_untreated = sample.n_arms == 2 and len(chances) == 1 and place_of(table.names[0], sample.arm_labels) == 0
    return label, 1 - chances if is_untreated and parse_number(table.names[0]) is None else chances


def _by_key(given: Mapping[Any, Any], chances: Array, sample: Assigned) -> Array:
    """Of two arms, one says all."""
    arms = [arm for key in given if (arm := place_of(key, sample.arm_labels)) is not None]
    if len(set(arms)) < len(given) or len(arms) not in (sample.n_arms, 1 if sample.n_arms == 2 else None):
        raise ValueError(f"propensity has the keys {listing(given)}, but the arms are {listing(sample.arm_labels)}.")
    return 1 - chances if arms == [0] else chances[np.argsort(arms)]


def _arms_of_columns(table: Table, sample: Assigned) -> Sequence[Any]:
    """By their names where those are the labels, bare or as in "p_low"; otherwise in the order of the list."""
    if isinstance(table.source, np.ndarray):
        return sample.arm_order
    is_numbered = isinstance(getattr(table.source, "columns", None), pd.RangeIndex)
    names = [str(key) for key in table.keys]
    named = [place_of(name, sample.arm_labels) for name in names]
    if None in named:
        cores = _without_shared_words(names)
        inside = [place_of(core, sample.arm_labels) for core in cores]
        if inside.count(None) < named.count(None):
            # "p1" may be the first column as well as the arm 1.
            named, is_numbered = inside, all(core.isdigit() for core in cores)
    if None not in named and len(set(named)) == len(named) and not is_numbered:
        return named
    is_misplaced = any(arm not in (None, listed) for arm, listed in zip(named, sample.arm_order, strict=True))
    # Numbers that are not all labels just count the columns.
    if is_misplaced and not (is_numbered and None in named):
        raise ValueError(
            f"The columns {listing(table.keys, 10)} of propensity could be matched to the arms "
            f"{listing([sample.arm_labels[arm] for arm in sample.arm_order], 10)} by name or by position, and the two "
            "disagree. Pass a dict by label, or name each column exactly as its arm."
        )
    return sample.arm_order


def _without_shared_words(names: list[str]) -> list[str]:
    """Without a prefix or suffix that they share, as far as it ends at a separator, a capital or a number."""
    words = [re.findall(r"\d+(?:\.\d+)?|[A-Z]*[^\W\dA-Z_]+|.", name) for name in names]
    start, end = (
        len(list(takewhile(lambda column: len(set(column)) == 1, zip(*own, strict=False))))
        for own in (words, [one[::-1] for one in words])
    )
    return ["".join(own[start : len(own) - end]) for own in words]
