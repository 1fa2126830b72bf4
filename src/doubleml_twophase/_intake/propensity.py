"""The known chances of treatment in a trial."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._columns.coding import numbers
from .._columns.tables import as_table, mismatched_index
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
        if set(given) != set(sample.arm_labels):
            raise ValueError(
                f"propensity has the keys {listing(given)}, but the arms are {listing(sample.arm_labels)}."
            )
        return "propensity", np.array([[given[label]] for label in sample.arm_labels], dtype=float)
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
    return label, chances[np.argsort(sample.arm_order)] if len(chances) == sample.n_arms else chances
