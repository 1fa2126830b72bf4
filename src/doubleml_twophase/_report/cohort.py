"""The report's Table 1, which leaves out whatever would describe a few sampled units."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._columns.covariates import Column, Covariates
from .._common import Array
from .._regression.fit import TableFit
from .._regression.matched import Matched
from .._results.description import Source, Variable, standardised_difference, statistics, variables_of, with_error
from .._results.fitted import AnyFit
from .._scores.final_weights import enrichment_of_weights
from .._warnings import FEWEST_UNITS
from . import formats, markup
from .disclosure import shown_strata

_ALL = "All"
_MOST_UNFOLDED = 30  # A table with more rows opens on a click.


def section(fit: AnyFit) -> list[str]:
    """The covariates' means and shares, by arm or, in a regression, by a yes/no outcome."""
    covariates = _covariates(fit)
    is_matched = isinstance(fit, TableFit) and isinstance(fit.family, Matched)  # Its rows are no cohort.
    if is_matched or not covariates.names or fit.sample.m < FEWEST_UNITS:
        return []
    groups = _groups(fit)
    source = Source.of_phase2(enrichment_of_weights(fit.sample, uses_strata=True))
    rows = {}
    n_variables = 0
    for name, column in covariates.columns.items():
        n_variables += len(column.levels or [name])
        for variable in _shown(name, column, list(groups.values()) or [np.ones(fit.sample.m, dtype=bool)]):
            unit = "%" if variable.is_share else "mean"
            rows[f"{variable.label}, {unit} (SE)"] = _row(variable, groups, source)

    text = (
        "The cohort's means and shares, as estimated from the weighted phase 2, among the units that have a value. "
        "diagnostics.describe gives a fuller table, with the cheap columns taken from everyone."
    )
    if isinstance(fit, TableFit) and fit.terms.intervals is not None:
        text += " A covariate that changes over time is described by each person's first value."
    if len(rows) < n_variables:
        text += f" Rows that would describe fewer than {FEWEST_UNITS} sampled units are left out."
    if not rows:
        return [markup.paragraph(text)]
    columns: dict[str, markup.Format] = {heading: (heading, str) for heading in [_ALL, *groups]}
    if groups:
        columns["smd"] = ("Standardised difference", formats.two_decimals)
    table = markup.table(pd.DataFrame.from_dict(rows, "index"), "Covariate", columns)
    return [markup.paragraph(text), table if len(rows) <= _MOST_UNFOLDED else markup.folded("The table", table)]


def _covariates(fit: AnyFit) -> Covariates:
    """The sampled units' covariates. Gaps that the fit has filled are blank again."""
    if isinstance(fit, TableFit):
        return fit.terms.at_entry.select(fit.terms.variables)
    columns = dict(fit.sample.covariates.columns)
    for name, flag in fit.sample.indicators.items():
        is_filled = columns.pop(flag).values == 1
        column = columns[name]
        blank = np.nan if column.levels is None else -1
        columns[name] = Column(np.where(is_filled, blank, column.values), column.levels, column.dtype, column.order)
    return Covariates(columns, fit.sample.m)


def _groups(fit: AnyFit) -> dict[str, Array]:
    """Each group's sampled units (m,). If one has few there are none, since the others would give it away."""
    sample = fit.sample
    if isinstance(fit, TableFit):
        is_grouped = sample.binary_outcome
        groups = {"Without the event": sample.y == 0, "With the event": sample.y == 1}
    else:
        is_grouped = not sample.is_continuous
        groups = {str(arm): in_arm for arm, (_, in_arm) in zip(sample.listed_arms, sample.arms(), strict=True)}
    return groups if is_grouped and min(map(np.sum, groups.values())) >= FEWEST_UNITS else {}


def _shown(name: str, column: Column, groups: list[Array]) -> Iterator[Variable]:
    """The column's variables that rest on enough units in each of the ``groups``.

    Further levels are hidden until the hidden ones together have enough, so that subtraction reveals nothing.
    A number needs enough units that differ from its median. For a yes/no column, that is the rarer answer.
    """
    variables = list(variables_of(name, column))
    if column.levels is None:
        by_group = [column.values[in_group & ~column.missing] for in_group in groups]
        if all(len(seen) and np.sum(seen != np.sort(seen)[len(seen) // 2]) >= FEWEST_UNITS for seen in by_group):
            yield from variables
        return
    fewest = np.array([min(np.sum(variable.values[in_group] == 1) for in_group in groups) for variable in variables])
    if len(variables) > 0:
        yield from (variable for variable, is_shown in zip(variables, shown_strata(fewest), strict=True) if is_shown)


def _row(variable: Variable, groups: dict[str, Array], source: Source) -> dict[str, str | float]:
    everyone = np.ones(len(variable.values), dtype=bool)
    by_group = {name: statistics(variable.values, units, source) for name, units in ({_ALL: everyone} | groups).items()}
    row: dict[str, str | float] = {name: with_error(group, variable.is_share) for name, group in by_group.items()}
    if groups:
        row["smd"] = standardised_difference([by_group[name] for name in groups], variable.is_share)
    return row
