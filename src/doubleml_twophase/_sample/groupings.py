"""Covariates that sort the sampled units into levels, such as schools, and comparisons within those levels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._columns.covariates import Column, Covariates
from .._common import Array, group_sums, listing

# Five folds hide a level from its own models if the other parts of it all fall in the same fold, each with this chance.
_SAME_FOLD = 0.2
# Hiding this share of the units leaves about that share of the levels' confounding.
TOLERATED_HIDDEN = 0.02
# So that the covariates of a regression within levels add at most 5% to the variance.
_UNITS_PER_COLUMN = 20


@dataclass(frozen=True, eq=False)
class Grouping:
    """A category, or yes/no columns of which no unit has two. ``codes`` number the levels that occur."""

    names: list[str]
    codes: Array

    @property
    def label(self) -> str:
        return repr(self.names[0]) if len(self.names) == 1 else f"the columns {listing(self.names, 3)}"

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes)

    def cells(self, clusters: Array | None) -> Array:
        """Numbers the independent parts of the levels: each unit, or those of one level and cluster."""
        if clusters is None:
            return np.arange(len(self.codes))
        return np.asarray(pd.factorize(clusters * np.int64(len(self.sizes)) + self.codes)[0])

    def distinct(self, values: Array | None) -> Array:
        """For each unit, how many different values its level has. None stands for a value of each unit's own."""
        cells = self.cells(None if values is None else pd.factorize(values)[0])
        return np.asarray(np.bincount(self.codes[np.unique(cells, return_index=True)[1]])[self.codes])

    def hidden_by(self, clusters: Array) -> Array:
        """How much likelier each unit's level is to be unknown to its models, if folds hold whole clusters."""
        return np.asarray(_SAME_FOLD ** (self.distinct(clusters) - 1) - _SAME_FOLD ** (self.sizes - 1)[self.codes])

    def lies_within(self, other: "Grouping") -> bool:
        return bool(self.distinct(other.codes).max() == 1)


def find_groupings(covariates: Covariates) -> list[Grouping]:
    """Those of three or more levels. A yes/no column joins the latest set of such columns that it does not overlap."""
    found, members, taken = [], list[dict[str, Array]](), list[int]()
    for name, column in covariates.columns.items():
        if (marked := _rarer_of_two(column)) is not None:
            bits = int.from_bytes(np.packbits(marked).tobytes())
            place = next((j for j in reversed(range(len(taken))) if not taken[j] & bits), len(taken))
            if place == len(taken):
                members.append({})
                taken.append(0)
            members[place][name] = np.flatnonzero(marked)
            taken[place] |= bits
        elif column.levels is not None and (codes := pd.factorize(column.values)[0]).max() > 1:
            found.append(Grouping([name], codes))
    for own in (own for own in members if len(own) > 1):
        codes = np.zeros(covariates.n_rows, dtype=np.intp)
        for level, rows in enumerate(own.values(), 1):
            codes[rows] = level
        found.append(Grouping(list(own), pd.factorize(codes)[0]))
    return found


def _rarer_of_two(column: Column) -> Array | None:
    if len(set(column.values[:20].tolist())) > 2:
        return None
    low, high = column.values == column.values.min(), column.values == column.values.max()
    return min(high, low, key=np.count_nonzero) if (low != high).all() else None


def needs_split_clusters(groupings: Sequence[Grouping], clusters: Array, compared: Array | None, weight: Array) -> bool:
    """Whether there are levels inside single clusters, within which the values of ``compared`` differ."""
    for grouping in groupings:
        is_hidden = (grouping.distinct(clusters) == 1) & (grouping.distinct(compared) > 1)
        if np.average(is_hidden, weights=weight) > TOLERATED_HIDDEN:
            return True
    return False


@dataclass(frozen=True)
class WithinLevels:
    """Takes from each residual what a regression with fixed effects, fitted to the other units, predicts of it.

    That is noisy, but unlike a learnt effect it is not shrunk. A unit that is alone in its level keeps nothing.
    ``basis`` (columns x units) spans the regression's covariates, orthonormal under the weights. ``finish`` is
    applied to what is left.
    """

    groupings: Sequence[Grouping]
    weight: Array
    basis: Array
    finish: Callable[[Array], Array] | None = None

    @classmethod
    def of(cls, groupings: Sequence[Grouping], covariates: Covariates, weight: Array) -> "WithinLevels | None":
        """Of nested groupings the finest is enough. A shrunk model blames its errors on the columns that go with it."""
        finest: list[Grouping] = []
        for grouping in sorted(groupings, key=lambda one: -len(one.sizes)):
            if not any(one.lies_within(grouping) for one in finest):
                finest.append(grouping)
        if not finest:
            return None
        used = {name for one in groupings for name in one.names}
        levels = cls(finest, weight, np.empty((0, len(weight))))
        x = pd.DataFrame(covariates.select(name for name in covariates.names if name not in used).encoded[0])
        x = levels.centred(((x - x.mean()) / x.std()).fillna(0).to_numpy().T) * np.sqrt(weight)
        spread = np.einsum("ij,ij->i", x, x) / weight.sum()
        most = (len(weight) - len(finest[0].sizes)) // _UNITS_PER_COLUMN
        chosen = [j for j in np.argsort(spread.round(9), kind="stable") if spread[j] > 1e-9][:most]
        _, lengths, directions = np.linalg.svd(x[chosen], full_matrices=False)
        return cls(finest, weight, directions[lengths > 1e-6 * lengths.max(initial=0)] / np.sqrt(weight))

    def __call__(self, residuals: Array) -> Array:
        left = self.centred(residuals)
        return left if self.finish is None else self.finish(left)

    def centred(self, values: Array) -> Array:
        """Along the last axis."""
        rows = values.reshape(-1, len(self.weight))
        for one in self.groupings if len(rows) else ():
            sums = group_sums(np.vstack([self.weight, rows * self.weight]), one.codes, 0)[:, one.codes]
            others = np.maximum(sums[0] - self.weight, 1e-12 * sums[0])
            rows = np.where(one.sizes[one.codes] > 1, (rows * sums[0] - sums[1:]) / others, 0)
        leverage = np.minimum(self.weight * np.einsum("ij,ij->j", self.basis, self.basis), 0.5)
        rows = (rows - (rows * self.weight) @ self.basis.T @ self.basis) / (1 - leverage)
        return np.asarray(rows.reshape(values.shape))
