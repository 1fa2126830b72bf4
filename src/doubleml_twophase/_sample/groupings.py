"""Covariates that sort the sampled units into levels, such as schools, and comparisons within those levels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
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
# A measurement shows a third value within so many rows, which spares a pass over all of them.
_ROWS_TRIED_FIRST = 20
# A standardised covariate with no more variance within levels is constant in them, so the fixed effects absorb it.
_NO_VARIANCE = 1e-9
# Variances that agree to so many decimals are tied, so that rounding errors do not choose the covariates.
_VARIANCE_DECIMALS = 9
# A direction whose singular value is below this share of the largest comes from collinear covariates, and is dropped.
_COLLINEAR = 1e-6
# The others in a level keep this share of its weight at least, so that a unit alone in it causes no division by zero.
_LEAST_SHARE_OF_OTHERS = 1e-12
# Leaving a unit out of the regression then doubles its residual at most.
_MOST_LEVERAGE = 0.5


@dataclass(frozen=True, eq=False)
class Grouping:
    """A category, or yes/no columns of which no unit has two. ``codes`` (m,) number the levels that occur."""

    names: list[str]
    codes: Array

    @property
    def label(self) -> str:
        return repr(self.names[0]) if len(self.names) == 1 else f"the columns {listing(self.names, 3)}"

    @cached_property
    def sizes(self) -> Array:
        """The number of units in each level."""
        return np.bincount(self.codes)

    def cells(self, clusters: Array | None) -> Array:
        """Each unit's cell (m,): the units of one level and cluster, or without ``clusters`` (m,) the unit alone.

        The cells are the independent parts of the levels.
        """
        if clusters is None:
            return np.arange(len(self.codes))
        cells, _ = pd.factorize(clusters * np.int64(len(self.sizes)) + self.codes)
        return np.asarray(cells)

    def distinct(self, values: Array | None) -> Array:
        """For each unit, how many different ``values`` (m,) its level has. With None, no two units share a value."""
        value_codes = None if values is None else pd.factorize(values)[0]
        _, first_unit_of_cell = np.unique(self.cells(value_codes), return_index=True)
        cells_by_level = np.bincount(self.codes[first_unit_of_cell])
        return np.asarray(cells_by_level[self.codes])

    def hidden_by(self, clusters: Array) -> Array:
        """How much likelier each unit's level is to be unknown to its models, if folds hold whole ``clusters`` (m,).

        A level of k independent parts is unknown with the chance _SAME_FOLD^(k - 1).
        """
        n_clusters = self.distinct(clusters)
        n_units = self.sizes[self.codes]
        return np.asarray(_SAME_FOLD ** (n_clusters - 1) - _SAME_FOLD ** (n_units - 1))

    def lies_within(self, other: "Grouping") -> bool:
        """Whether each level is nested in one level of the other grouping."""
        return bool(self.distinct(other.codes).max() == 1)


@dataclass
class _ExclusiveColumns:
    """Yes/no columns of which no unit has two, like the indicators of one category.

    ``rows`` has, by name, the positions of the units that each column marks. ``bits`` has one bit for each unit, which
    is set if any column marks it. That keeps the search fast among thousands of columns.
    """

    rows: dict[str, Array] = field(default_factory=dict)
    bits: int = 0

    def as_grouping(self, n_units: int) -> Grouping:
        """A level for each column, and one for the units that none marks."""
        levels = np.zeros(n_units, dtype=np.intp)
        for level, rows in enumerate(self.rows.values(), start=1):
            levels[rows] = level
        codes, _ = pd.factorize(levels)
        return Grouping(list(self.rows), codes)


def find_groupings(covariates: Covariates) -> list[Grouping]:
    """The categories of three or more levels, and then the sets of two or more yes/no columns that do not overlap."""
    groupings = []
    column_sets: list[_ExclusiveColumns] = []
    for name, column in covariates.columns.items():
        marked = _rarer_of_two(column)
        if marked is not None:
            _add_to_a_set(column_sets, name, marked)
        elif column.levels is not None:
            codes, levels = pd.factorize(column.values)
            if len(levels) > 2:
                groupings.append(Grouping([name], codes))
    for column_set in column_sets:
        if len(column_set.rows) > 1:
            groupings.append(column_set.as_grouping(covariates.n_rows))
    return groupings


def _rarer_of_two(column: Column) -> Array | None:
    """For a column of exactly two values, the units (m,) that have the rarer, or at a tie the higher. Else None."""
    if len(set(column.values[:_ROWS_TRIED_FIRST].tolist())) > 2:
        return None
    is_low: Array = column.values == column.values.min()
    is_high: Array = column.values == column.values.max()
    has_two_values = (is_low != is_high).all()
    if not has_two_values:
        return None
    return is_low if is_low.sum() < is_high.sum() else is_high


def _add_to_a_set(column_sets: list[_ExclusiveColumns], name: str, marked: Array) -> None:
    """Add a yes/no column, which marks the units ``marked`` (m,), to the latest set that it does not overlap.

    If it overlaps them all, it starts a new set.
    """
    bits = int.from_bytes(np.packbits(marked).tobytes())
    for column_set in reversed(column_sets):
        if not column_set.bits & bits:
            column_set.rows[name] = np.flatnonzero(marked)
            column_set.bits |= bits
            return
    column_sets.append(_ExclusiveColumns({name: np.flatnonzero(marked)}, bits))


def needs_split_clusters(groupings: Sequence[Grouping], clusters: Array, compared: Array | None, weight: Array) -> bool:
    """Whether too much of the cohort is in levels inside single clusters, within which ``compared`` differs.

    The arrays are (m,).
    """
    for grouping in groupings:
        is_hidden = (grouping.distinct(clusters) == 1) & (grouping.distinct(compared) > 1)
        if np.average(is_hidden, weights=weight) > TOLERATED_HIDDEN:
            return True
    return False


@dataclass(frozen=True)
class WithinLevels:
    """Takes from each residual what a regression with fixed effects, fitted to the other units, predicts of it.

    That is noisy, but unlike a learnt effect it is not shrunk. A unit that is alone in its level keeps nothing.
    ``basis`` (n_columns, m) spans the regression's covariates, orthonormal under ``weight`` (m,). ``finish`` is
    applied to what is left.
    """

    groupings: Sequence[Grouping]
    weight: Array
    basis: Array
    finish: Callable[[Array], Array] | None = None

    @classmethod
    def of(cls, groupings: Sequence[Grouping], covariates: Covariates, weight: Array) -> "WithinLevels | None":
        """The regression on these groupings and on some other covariates, or None without any grouping."""
        finest = _finest(groupings)
        if not finest:
            return None
        grouped_names = {name for grouping in groupings for name in grouping.names}
        others = covariates.select(name for name in covariates.names if name not in grouped_names)
        centred = _centred_within_levels(_standardised(others), finest, weight)
        residual_dof = len(weight) - len(finest[0].sizes)
        chosen = _most_between_levels(centred, weight, most=residual_dof // _UNITS_PER_COLUMN)
        return cls(finest, weight, _orthonormal_basis(centred[chosen], weight))

    def __call__(self, residuals: Array) -> Array:
        left = self.centred(residuals)
        return left if self.finish is None else self.finish(left)

    def centred(self, values: Array) -> Array:
        """The leave-one-out residuals of ``values`` (..., m) from the regression, in the same shape."""
        rows = values.reshape(-1, len(self.weight))
        rows = _centred_within_levels(rows, self.groupings, self.weight)
        rows = _leave_one_out_residuals(rows, self.basis, self.weight)
        return rows.reshape(values.shape)


def _finest(groupings: Sequence[Grouping]) -> list[Grouping]:
    """The groupings in which no other is nested, from the most levels to the fewest. Their effects span the rest's."""
    finest: list[Grouping] = []
    for grouping in sorted(groupings, key=lambda grouping: -len(grouping.sizes)):
        if not any(finer.lies_within(grouping) for finer in finest):
            finest.append(grouping)
    return finest


def _standardised(covariates: Covariates) -> Array:
    """The encoded covariates (n_columns, m), with mean 0 and SD 1. Gaps and constant columns become 0."""
    matrix, _ = covariates.encoded
    frame = pd.DataFrame(matrix)
    standardised = (frame - frame.mean()) / frame.std()
    return np.asarray(standardised.fillna(0).to_numpy().T)


def _centred_within_levels(values: Array, groupings: Sequence[Grouping], weight: Array) -> Array:
    """Each of ``values`` (n_rows, m) less the weighted mean of the other units in its level, by one grouping at a time.

    That is (v W - S) / (W - w), where W and S are the level's sums of w and of w v. A unit alone in its level gets 0.
    """
    for grouping in groupings:
        sums = group_sums(np.vstack([weight, values * weight]), grouping.codes, len(grouping.sizes))[:, grouping.codes]
        level_weight = sums[0]
        level_total = sums[1:]
        weight_of_others = np.maximum(level_weight - weight, _LEAST_SHARE_OF_OTHERS * level_weight)
        has_others = grouping.sizes[grouping.codes] > 1
        values = np.where(has_others, (values * level_weight - level_total) / weight_of_others, 0)
    return values


def _most_between_levels(centred: Array, weight: Array, most: int) -> Array:
    """The positions of up to ``most`` covariates that vary least within levels, and so most between them.

    ``centred`` (n_columns, m) holds them standardised, and then centred within levels. These are the covariates to
    which a shrunk model gives part of the levels' effects.
    """
    variance = np.einsum("ij,ij,j->i", centred, centred, weight) / weight.sum()
    order = np.argsort(variance.round(_VARIANCE_DECIMALS), kind="stable")
    varying = order[variance[order] > _NO_VARIANCE]
    return np.asarray(varying[:most])


def _orthonormal_basis(columns: Array, weight: Array) -> Array:
    """B (rank, m) with B diag(w) B' = I, whose rows span those of ``columns`` (n_columns, m)."""
    root_weight = np.sqrt(weight)
    _, singular_values, directions = np.linalg.svd(columns * root_weight, full_matrices=False)
    is_kept = singular_values > _COLLINEAR * singular_values.max(initial=0)
    return np.asarray(directions[is_kept] / root_weight)


def _leave_one_out_residuals(values: Array, basis: Array, weight: Array) -> Array:
    """(v - fitted) / (1 - h), from the weighted regression of each row v of ``values`` (n_rows, m) on ``basis``.

    The basis B (rank, m) is orthonormal under the weights, so fitted = (v w) B' B, with the leverage h = w sum B^2.
    """
    leverage = np.minimum(weight * np.einsum("ij,ij->j", basis, basis), _MOST_LEVERAGE)
    fitted = (values * weight) @ basis.T @ basis
    return np.asarray((values - fitted) / (1 - leverage))
