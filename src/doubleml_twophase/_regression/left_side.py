"""A table's outcome: a column, or an expression in columns that get the checks which a plain one gets."""

import re
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._checks import measurements
from .._checks.follow_up import warn_of_fillers
from .._columns import coding
from .._columns.covariates import Column, Covariates
from .._columns.tables import Table, as_table
from .._common import Array, listing
from .._models import syntax
from .._models.cohort_values import stand_in
from .._models.formulas import Cohort, Formula
from .._sample.sample import TwoPhaseSample

# A ratio of the means of these is not the ratio of the outcome's.
_OTHER_SCALE = re.compile(r"\b(?:log\w*|sqrt|arcsinh|boxcox|rank)\(")


def only_names(names: list[str]) -> Covariates:
    """Empty columns, for parsing a formula before its data are read."""
    return Covariates(dict.fromkeys(names, Column(np.empty(0), None, np.dtype(float))), 0)


def is_on_another_scale(outcome_name: str) -> bool:
    """Whether the left side, as it was typed, takes a logarithm, a root or ranks."""
    return bool(_OTHER_SCALE.search(outcome_name))


@dataclass(frozen=True)
class LeftSide:
    """A formula's left side, as formulaic's ``factor``, in the data ``table``.

    ``counted`` (n,) marks the rows of positive weight. On those ``outside`` (n,) a subset, it need not be defined.

    An outcome that ``is_declared_costly`` may hold anything on unsampled rows. That can be allowed for only if a column
    ``says_who_was_sampled``, since otherwise its blanks say so.
    """

    factor: Any
    table: Table
    counted: Array
    outside: Array
    is_declared_costly: bool
    says_who_was_sampled: bool

    @cached_property
    def sources(self) -> list[str]:
        """The columns that it reads."""
        names = syntax.names_in(self.factor)
        return [name for name in self.table.names if name in names]

    def refuse_if_among(self, variables: list[str]) -> None:
        """A change may be regressed on its baseline, so only terms that hold all of its columns are refused."""
        if self.sources and set(self.sources) <= set(variables) and not syntax.is_bare(self.factor):
            raise ValueError(
                f"{listing(self.sources)} stands on both sides of the formula, so the terms determine the outcome "
                f"{self.factor.expr!r}. Take it off the right side."
            )

    def outcome(self, cohort: Cohort | None = None) -> Table:
        """The outcome of every row. An expression is blank wherever one of its columns is.

        With a ``cohort``, an expression takes its means and quantiles from that.
        """
        if syntax.is_bare(self.factor):
            return self.table.select(self.sources)
        values = self._formula.values_of_expression(self._dates, cohort)
        if np.shape(values) != self._rows.shape:
            raise ValueError(f"The left side {self.factor.expr!r} must give one number for each unit.")
        y = pd.Series(getattr(values, "array", values), self._rows, name=self.factor.expr)
        if coding.is_numeric(y):
            y = y.astype(float)
        is_undefined = y.isna() | y.isin([np.inf, -np.inf])
        is_refused = is_undefined & ~self.outside[self._rows]
        may_hold_anything = self.is_declared_costly and self.says_who_was_sampled
        if is_refused.any() and not may_hold_anything:
            raise ValueError(
                f"The left side {self.factor.expr!r} is NaN or infinite on {is_refused.sum()} rows (first at "
                f"position {is_refused.idxmax()}). Change it or, if those rows were not measured, make "
                f"{listing(self.sources)} missing there."
            )
        of_all = y.mask(is_undefined).reindex(pd.RangeIndex(len(self.table)))
        return replace(as_table(of_all, "Y"), index=self.table.index)

    @property
    def reads_the_cohort(self) -> bool:
        """Whether `outcome` took a mean, a quantile or the like, which must be taken again with the weights."""
        return not syntax.is_bare(self.factor) and self._formula.reads_the_cohort

    def cohort(self, sample: TwoPhaseSample) -> Cohort:
        """The rows of phase 1 if the outcome is known for all, and else the sampled ones; each by its weight."""
        if self._is_costly:
            return partial(self._stand_in, sample.rows, sample.weight)
        return partial(self._stand_in, self._rows, sample.design.survey_weight(self._rows))

    def _stand_in(self, rows: Array, weights: Array, names: list[str]) -> Covariates:
        """A stand-in for the cohort with these columns, made of these ``rows`` in proportion to their ``weights``."""
        known = Covariates.clean(self.table.select(names).arrays(rows), len(rows))
        return stand_in(known, weights, int(self.counted.sum()))

    def check(self, sample: TwoPhaseSample) -> None:
        """Check an expression's columns for missing-value codes and filled-in times, which it would disguise."""
        if syntax.is_bare(self.factor):
            return
        if self._is_costly or np.ptp(sample.design.survey_weight(self._rows)) > 0:
            self._formula.warn_of_loose_factors()
        for column in self.table.select(self.sources).columns(sample.rows):
            if not coding.is_numeric(column):
                continue
            if sample.follow_up is not None and len(self.sources) == 1:
                warn_of_fillers(replace(sample.follow_up, time=coding.to_float(column)), f"The time {column.name!r}")
            else:
                measurements.check_source(coding.to_float(column), f"The outcome's column {column.name!r}")

    @property
    def _is_costly(self) -> bool:
        return self.is_declared_costly or len(self._rows) < self.counted.sum()

    @cached_property
    def _rows(self) -> Array:
        """The positions of the rows that count, and have all of its columns."""
        is_measured = map(coding.is_measured, self.table.select(self.sources).columns())
        return np.flatnonzero(np.all([self.counted, *is_measured], axis=0))

    @cached_property
    def _dates(self) -> dict[str, pd.Series]:
        """Those of its columns that hold dates or durations, which cannot be covariates."""
        columns = self.table.select(self.sources).columns(self._rows)
        return {column.name: column for column in columns if column.dtype.kind == "m" or coding.holds_dates(column)}

    @cached_property
    def _formula(self) -> Formula:
        """The expression as a formula of its own."""
        others = self.table.select([name for name in self.sources if name not in self._dates])
        covariates = Covariates.clean(others.arrays(self._rows), len(self._rows))
        return Formula(f"0 + {{{self.factor.expr}}}", covariates, "formula", suggested=self.table.names)
