"""From a data frame and a formula to the columns of a study. The blanks say which are costly."""

import re
from collections.abc import Container
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._columns import coding
from .._columns.covariates import unused_name
from .._columns.follow_up import read_times
from .._columns.tables import Table, as_table, check_aligned, single_column
from .._common import Array, suggestion
from .._intake.roles import Columns
from .._intake.subset import Subset
from .._models import syntax
from .._models.typed_formula import TypedFormula
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, TwoPhaseWarning, warn
from .left_side import LeftSide, only_names

# Columns that a model needs beside its terms. They are read as covariates are.
EXTRAS = ("offset", "entry", "baseline_strata")
_MOST_LEVELS_IN_DIGITS = 20
_FROM_R = {
    "Surv": "Put the time of exit alone on the left side, and pass event=... and entry=... to TwoPhaseCox.fit.",
    "strata": "Pass those columns to TwoPhaseCox.fit as baseline_strata=...",
    "cluster": "Pass that column to fit as clusters=...",
    "offset": "Pass it to TwoPhaseGLM.fit as offset=...",
}


@dataclass(frozen=True)
class Reading:
    """``variables`` are those of the formula's right side, and ``extras`` the covariates that play each other role.

    ``all_names`` are the data's columns, for messages, and ``unused`` those that nothing names. ``is_member`` marks
    the rows that are known to be in the subset, which without one are all.
    """

    columns: Columns
    variables: list[str]
    extras: dict[str, list[str]]
    left: LeftSide
    all_names: list[str]
    unused: Table
    is_member: Array


def read(formula: Any, data: Any, given: dict[str, Any], is_costly: bool) -> Reading:
    """``given`` has for each role a column's name, a list of names, or the values.

    ``is_costly`` says that the outcome was declared so, whatever the unsampled rows hold.
    """
    if not isinstance(formula, str) or not hasattr(data, "columns"):
        raise TypeError("Pass a formula such as 'y ~ x + z', and fit it to a data frame that has those columns.")
    if found := re.search(rf"(?<![\w.`])({'|'.join(_FROM_R)})\s*\(", formula):
        raise ValueError(f"formula={formula!r} has R's {found[1]}(). {_FROM_R[found[1]]}")
    table = as_table(data, "data")
    table = replace(table, names=[str(key) for key in table.keys])
    roles = {role: _named(table, value, role) for role, value in given.items() if value is not None}
    check_aligned({"data": table} | {role: own for role, own in roles.items() if isinstance(own, Table)})
    weight = coding.numbers_or_none(next(roles["survey_weight"].columns())) if "survey_weight" in roles else None
    counted = np.ones(len(table), dtype=bool) if weight is None else weight > 0
    # A dot stands for the columns that no argument names.
    design = {name for own in roles.values() for name in getattr(own, "names", ())}
    parsed = TypedFormula(formula, only_names([name for name in table.names if name not in design]), "formula")
    _named(table, parsed.bare_names, "The formula")
    membership = Subset.read(roles["subset"]).values if "subset" in roles else np.ones(len(table))
    outside = membership == 0
    left = LeftSide(_outcome_factor(formula, parsed, table), table, counted, outside, is_costly, "sampled" in roles)
    variables = [name for name in table.names if name in parsed.variables]
    left.refuse_if_among(variables)
    columns = {one.name: _with_reference_first(one, counted) for one in table.select(variables).columns()}
    for name in parsed.bare_names:
        _warn_of_digits(columns[name])
    extras = {}
    for role in (role for role in EXTRAS if role in roles):
        own = _extra_columns(role, roles.pop(role), _are_names(given[role]), columns)
        extras[role] = list(own)
        columns = {name: _with_reference_first(one, counted) for name, one in own.items()} | columns
    is_cheap = {name: bool(coding.is_measured(one)[counted].all()) for name, one in columns.items()}
    for role, wanted in (("phase1", True), ("phase2", False)):
        if chosen := {name: one for name, one in columns.items() if is_cheap[name] == wanted}:
            roles[role] = replace(as_table(pd.DataFrame(chosen, copy=False), role), index=table.index)
    if "auxiliary" in roles:
        others = [name for name in roles["auxiliary"].names if not is_cheap.get(name)]
        roles["auxiliary"] = roles["auxiliary"].select(others) if others else None
    unused = table.select([name for name in table.names if name not in {*design, *variables, *left.sources}])
    return Reading(Columns(Y=left.outcome(), **roles), variables, extras, left, table.names, unused, membership == 1)


def _are_names(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, list | tuple) and all(isinstance(one, str) for one in value))


def _named(table: Table, value: Any, role: str) -> Any:
    if isinstance(value, Real) and role == "sampling_prob":
        return value
    names = [value] if isinstance(value, str) else value
    if not _are_names(value) or (len(names) == len(table) and not set(names) <= set(table.names)):
        return as_table(value, role)
    for name in (name for name in names if name not in table.names):
        remedy = suggestion(name, table.names)
        if role == "subset" and not name.isidentifier():
            remedy = f"For a condition, pass its values: subset=data.eval({name!r})."
        raise ValueError(f"{role} names {name!r}, which is no column of the data. {remedy}")
    return table.select(list(dict.fromkeys(names))) if names else None


def _with_reference_first(column: pd.Series, counted: Array) -> pd.Series:
    """The first of a category's declared levels is the reference, as in statsmodels. Only ``counted`` rows hold one."""
    column = column.reset_index(drop=True)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    return column.where(counted).cat.remove_unused_categories().cat.as_ordered()


def _outcome_factor(formula: str, parsed: TypedFormula, table: Table) -> Any:
    if not parsed.left_text:
        raise ValueError(f"formula={formula!r} must have one outcome on its left side, as in 'y ~ x + z'.")
    if parsed.left is None:
        raise ValueError(
            f"formula={formula!r} must have one outcome on its left side. For arithmetic there, write "
            f"I({parsed.left_text}), with a name that has spaces or signs in backticks."
        )
    if syntax.is_bare(parsed.left):
        _named(table, parsed.left.expr, "The left side")
    return parsed.left


def _extra_columns(role: str, table: Table, is_named: bool, taken: Container[str]) -> dict[str, pd.Series]:
    """Columns that were given by their values are called by their role, unless a term has that name."""
    columns = list(table.columns())
    names = table.names if is_named else [unused_name(f"{role}{j or ''}", taken) for j in range(len(columns))]
    if role == "baseline_strata":
        return dict(zip(names, columns, strict=True))
    column = single_column(table, role)
    if role == "entry":
        return {names[0]: pd.Series(read_times(column, is_signed=True)[0])}
    return {names[0]: pd.Series(coding.numbers(column, f"The offset {column.name!r}"))}


def warn_if_the_dot_skips_strata(formula: str, reading: Reading, sample: TwoPhaseSample) -> None:
    """A column that phase 2 was stratified on is often a confounder too, unless it was made from the outcome."""
    typed = {*syntax.tokens_of(formula), *reading.variables}
    for column in reading.columns.strata.columns(sample.rows) if "." in typed and reading.columns.strata else ():
        ranges = pd.Series(sample.y).groupby(coding.factorize(column)[0]).agg(["min", "max"])
        is_of_outcome = ranges["max"].min() < ranges["min"].max()
        if column.name in set(reading.all_names) - typed and not is_of_outcome:
            warn(
                f"The dot in formula={formula!r} leaves out {column.name!r}, since strata names it. To adjust for it, "
                f"add '+ {column.name}'. To confirm that it is left out, add '- {column.name}'.",
                TwoPhaseWarning,
            )


def _warn_of_digits(column: pd.Series) -> None:
    """R would take text for levels. Here text that holds numbers is read as those, as a CSV file often needs."""
    if coding.is_numeric(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return
    levels = coding.without_marks(*coding.factorize(column))[1]
    if 2 < len(levels) <= _MOST_LEVELS_IN_DIGITS and all(re.fullmatch(r"0|[1-9]\d*", str(level)) for level in levels):
        warn(
            f"{column.name!r} holds digits as text, which are read as numbers and get one slope. For levels, write "
            f"C({column.name}). To confirm the slope, convert the column with pd.to_numeric.",
            TwoPhaseWarning,
            safe=True,
        )


def warn_of_stray_blanks(reading: Reading, sample: TwoPhaseSample) -> None:
    """For learned enrichment, which ignores the unsampled rows of a column that has any blank."""
    is_unsampled = ~sample.design.sampled & (sample.design.survey_weight() > 0)
    for column in reading.columns.phase2.columns() if reading.columns.phase2 is not None else ():
        is_blank = ~coding.is_measured(column)[is_unsampled]
        if 0 < is_blank.sum() < len(is_blank) / 2:
            warn(
                f"{column.name!r} is blank on some unsampled rows, so it counts as costly, and its values on the "
                "others are not used. For a narrower interval, fill in those blanks, or list a filled copy in "
                "auxiliary.",
                SamplingWarning,
                safe=True,
            )
