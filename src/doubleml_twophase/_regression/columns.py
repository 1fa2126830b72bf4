"""From a data frame and a formula to the columns of a study. The blanks say which are costly."""

import re
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._columns import coding
from .._columns.covariates import Column, Covariates
from .._columns.follow_up import read_times
from .._columns.tables import Table, as_table, check_aligned
from .._common import listing, suggestion
from .._intake.roles import Columns
from .._models.formulas import Formula

# Columns that a model needs beside its terms. They are read as covariates are.
EXTRAS = ("offset", "entry", "baseline_strata")
_FROM_R = {
    "Surv": "Put the time of exit alone on the left side, and pass event=... and entry=... to TwoPhaseCox.fit.",
    "strata": "Pass those columns to TwoPhaseCox.fit as baseline_strata=...",
    "cluster": "Pass that column to fit as clusters=...",
    "offset": "Pass it to TwoPhaseGLM.fit as offset=...",
}


@dataclass(frozen=True)
class Reading:
    """``variables`` are those of the formula's right side, and ``extras`` the covariates that play each other role."""

    columns: Columns
    variables: list[str]
    extras: dict[str, list[str]]


def read(formula: Any, data: Any, given: dict[str, Any]) -> Reading:
    """``given`` has for each role a column's name, a list of names, or the values."""
    if not isinstance(formula, str) or not hasattr(data, "columns"):
        raise TypeError("Pass a formula such as 'y ~ x + z', and fit it to a data frame that has those columns.")
    if found := re.search(rf"(?<![\w.`])({'|'.join(_FROM_R)})\s*\(", formula):
        raise ValueError(f"formula={formula!r} has R's {found[1]}(). {_FROM_R[found[1]]}")
    table = as_table(data, "data")
    table = replace(table, names=[str(key) for key in table.keys])
    roles = {role: _named(table, value, role) for role, value in given.items() if value is not None}
    check_aligned({"data": table} | {role: own for role, own in roles.items() if isinstance(own, Table)})
    # A dot stands for the columns that no argument names.
    design = {name for own in roles.values() for name in getattr(own, "names", ())}
    parsed = Formula(formula, _only_names([name for name in table.names if name not in design]), "formula")
    _named(table, parsed.bare_names, "The formula")
    outcome, variables = _outcome(formula, parsed, table), [name for name in table.names if name in parsed.variables]
    columns, extras = {one.name: _plain(one) for one in table.select(variables).columns()}, {}
    for role in (role for role in EXTRAS if role in roles):
        own = [_number(one, role) for one in roles.pop(role).columns()]
        if len(own) > 1 and role != "baseline_strata":
            raise ValueError(f"{role} must be one column, but has {len(own)}.")
        extras[role] = [one.name if _are_names(given[role]) else f"{role}{j or ''}" for j, one in enumerate(own)]
        columns = dict(zip(extras[role], map(_plain, own), strict=True)) | columns
    weight = coding.numbers_or_none(next(roles["survey_weight"].columns())) if "survey_weight" in roles else None
    counted = slice(None) if weight is None else weight > 0
    is_cheap = {name: bool(coding.is_measured(one)[counted].all()) for name, one in columns.items()}
    for role, wanted in (("phase1", True), ("phase2", False)):
        if chosen := {name: one for name, one in columns.items() if is_cheap[name] == wanted}:
            roles[role] = replace(as_table(pd.DataFrame(chosen, copy=False), role), index=table.index)
    if "auxiliary" in roles:
        others = [name for name in roles["auxiliary"].names if not is_cheap.get(name)]
        roles["auxiliary"] = roles["auxiliary"].select(others) if others else None
    return Reading(Columns(Y=outcome, **roles), variables, extras)


def _are_names(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, list | tuple) and all(isinstance(one, str) for one in value))


def _named(table: Table, value: Any, role: str) -> Any:
    if isinstance(value, Real) and role == "sampling_prob":
        return value
    names = [value] if isinstance(value, str) else value
    if not _are_names(value) or (len(names) == len(table) and not set(names) <= set(table.names)):
        return as_table(value, role)
    for name in (name for name in names if name not in table.names):
        raise ValueError(f"{role} names {name!r}, which is no column of the data. {suggestion(name, table.names)}")
    return table.select(list(dict.fromkeys(names))) if names else None


def _only_names(names: list[str]) -> Covariates:
    return Covariates(dict.fromkeys(names, Column(np.empty(0), None, np.dtype(float))), 0)


def _plain(column: pd.Series) -> pd.Series:
    """The first of a category's declared levels is the reference, as in statsmodels."""
    column = column.reset_index(drop=True)
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    return column.cat.remove_unused_categories().cat.as_ordered() if is_category else column


def _number(column: pd.Series, role: str) -> pd.Series:
    if role == "baseline_strata":
        return column
    values = read_times(column)[0] if role == "entry" else coding.numbers(column, f"The offset {column.name!r}")
    return pd.Series(values, name=column.name)


def _outcome(formula: str, parsed: Formula, table: Table) -> Table:
    """A transformed one is blank wherever one of its columns is."""
    if len(parsed.left) != 1:
        raise ValueError(f"formula={formula!r} must have one outcome on its left side, as in 'y ~ x + z'.")
    ((code, is_bare),) = parsed.left
    if is_bare:
        return as_table(_named(table, code, "The left side"), "Y")
    text = f"0 + {{{code}}}"
    variables, y = Formula(text, _only_names([]), "formula").variables, np.full(len(table), np.nan)
    used = table.select([name for name in table.names if name in variables])
    rows = np.flatnonzero(np.all([np.ones(len(table), dtype=bool), *map(coding.is_measured, used.columns())], axis=0))
    values = Formula(text, Covariates.clean(used.arrays(rows), len(rows)), "formula").evaluate({}, -1)[0]
    if values.shape[1] != 1:
        raise ValueError(f"The left side of formula={formula!r} must be one number, but is {listing([code])}.")
    y[rows] = values[:, 0]
    return as_table(pd.Series(y, table.index, name=code), "Y")
