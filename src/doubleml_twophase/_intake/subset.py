"""A subgroup of the cohort, and whether its column can be trusted on the unsampled rows. Every row stays in the design.

``sampled`` and ``is_counted`` are masks (n,) throughout, as `counted_and_sampled` gives them.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._checks.cheap_rules import follows_from
from .._columns import coding
from .._columns.covariates import Column, Covariates
from .._columns.tables import Table, as_table, single_column
from .._common import Array
from .design_columns import read_sampled
from .options import Options

_DESIGN_ROLES = ("strata", "sampling_prob")
_CHEAP_ROLES = ("phase1", "auxiliary")


class Subset(NamedTuple):
    """``values`` (n,) are 1 for a member, 0 for another unit, and NaN where the column does not say."""

    name: str
    values: Array

    @classmethod
    def read(cls, table: Table) -> "Subset":
        column = single_column(table, "subset")
        remedy = "Make it True for the units of the subgroup and False for the rest, as in frame['age'] > 65."
        return cls(str(column.name), coding.binary(column, f"The subset {column.name!r}", remedy))

    def check(self, sampled: Array, is_counted: Array) -> None:
        """Refuse a subgroup without sampled members, or with blanks where its column must be read."""
        blank = np.isnan(self.values) & sampled
        if blank.any():
            raise ValueError(
                f"The subset {self.name!r} is missing on {blank.sum()} sampled rows (first at position "
                f"{blank.argmax()}). Every sampled unit must be in or out: fill it in, with False for those left out."
            )
        if not self.values[sampled].any():
            raise ValueError(f"No sampled unit is in the subset {self.name!r}. Check its coding, or widen it.")
        is_blank = np.isnan(self.values[is_counted & ~sampled])
        if self.values[sampled].all() and is_blank.any() and not is_blank.all():
            raise ValueError(
                f"Every sampled unit is in the subset {self.name!r}, as if phase 2 was drawn within it. It must then "
                f"be known for everyone, but is missing on {is_blank.sum()} unsampled rows. Fill it in."
            )

    def is_trusted_on_unsampled_rows(
        self, tables: dict[str, Table], sampled: Array, is_counted: Array, options: Options
    ) -> bool:
        """Whether to trust the column on the unsampled rows, as one must if phase 2 was drawn within the subgroup.

        Otherwise ignoring them is valid, and with stratum means costs little. So they are trusted only if the subgroup
        follows from the design's columns or, where phase 1 is learnt from, from the cheap ones.
        """
        of_unsampled = self.values[is_counted & ~sampled]
        if not len(of_unsampled):
            return True
        if np.isnan(of_unsampled).any() or not of_unsampled.any():
            return False
        if self.values[sampled].all():
            return True
        learns_from_phase1 = options.keep_phase1 or options.estimates_probabilities(tables)
        roles = (*_DESIGN_ROLES, *_CHEAP_ROLES) if learns_from_phase1 else _DESIGN_ROLES
        known = _numeric_covariates(tables, roles, len(sampled))
        # A filler on the unsampled rows shows among all rows. A costly condition shows best among the sampled.
        return self._follows_from(known, is_counted) and self._follows_from(known, sampled)

    def _follows_from(self, known: Covariates, among: Array) -> bool:
        """Whether the covariates fix who is a member, among the units that ``among`` (n,) marks."""
        return follows_from(known.take(np.flatnonzero(among)), self.values[among] == 1)

    def survey_weight(self, tables: dict[str, Table]) -> Table:
        """The caller's survey weight, or else 1, for the members, and 0 for all other units."""
        if "survey_weight" not in tables:
            return as_table(np.where(self.values == 1, 1.0, 0.0), self.name)
        column = single_column(tables["survey_weight"], "The survey weight")
        weight = coding.numbers(column, f"The survey weight {column.name!r}")
        return as_table(np.where(self.values == 1, weight, 0.0), str(column.name))


def counted_and_sampled(tables: dict[str, Table], options: Options) -> tuple[Array, Array]:
    """The units whose survey weight is positive, and those of them that are in phase 2."""
    is_counted = _unchecked_survey_weight(tables) > 0
    if not options.estimates_probabilities(tables) and _all_are_measured(tables):
        return is_counted, is_counted
    return is_counted, read_sampled(tables, is_designed=True) & is_counted


def _unchecked_survey_weight(tables: dict[str, Table]) -> Array:
    """The survey weight (n,), or ones if it holds no numbers. Its faults are left for the survey's own checks."""
    if "survey_weight" in tables:
        weight = coding.numbers_or_none(next(tables["survey_weight"].columns()))
        if weight is not None:
            return coding.with_true_zeros(weight.copy())
    return np.ones(len(tables["Y"]))


def _all_are_measured(tables: dict[str, Table]) -> bool:
    """Whether the data are a whole cohort with q = 1, or the phase-2 rows alone with their final weights."""
    if "sampling_prob" in tables:
        q = coding.numbers_or_none(next(tables["sampling_prob"].columns()))
        return q is not None and bool(np.all(q == 1))
    return "survey_weight" in tables and "sampled" not in tables and "strata" not in tables


def _numeric_covariates(tables: dict[str, Table], roles: tuple[str, ...], n: int) -> Covariates:
    """All columns of these roles. They are named by position, since two roles may share a name."""
    columns = []
    for role in roles:
        if role in tables:
            columns += [Column(_as_numbers(column), None, float) for column in tables[role].columns()]
    return Covariates({str(position): column for position, column in enumerate(columns)}, n)


def _as_numbers(column: pd.Series) -> Array:
    """Numbers as they are, and labels by their codes."""
    if coding.is_numeric(column):
        return coding.to_float(column)
    codes, _ = coding.factorize(column)
    return codes.astype(float)
