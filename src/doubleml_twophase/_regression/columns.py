"""From a data frame and a formula to the columns of a study. The blanks say which are costly."""

import re
from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks.consistency import separates
from .._columns import coding
from .._columns.by_name import are_names, is_given, named_columns, read_argument
from .._columns.covariates import unused_name, with_declared_order
from .._columns.follow_up import read_times
from .._columns.tables import Table, as_table, check_aligned, single_column
from .._common import Array
from .._intake.roles import Columns
from .._intake.subset import Subset
from .._models import syntax
from .._models.typed_formula import TypedFormula
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, TwoPhaseWarning, warn
from .groupings import Groupings
from .histories import Histories
from .left_side import LeftSide, only_names
from .parts import IF_INSTRUMENTS_WERE_MEANT, FormulaParts, refuse_endogenous_instruments, typed_groupings

# Columns that a model needs beside its terms. They are read as covariates are.
EXTRAS = ("offset", "entry", "baseline_strata")
# Text with more different whole numbers is taken for a measurement, if a mark such as "." explains why it is text.
_MOST_LEVELS_IN_DIGITS = 20
_MOST_BROAD_LEVELS = 50  # An absorbed column with more is rather an identifier, from which no model could learn.
_WHOLE_NUMBER = re.compile(r"0|[1-9]\d*")
_STRAY_BLANKS = 0.5  # A column that is blank on a smaller share of the unsampled rows was probably meant to be cheap.
# R's special terms and one of Stata's, and what to do in place of each.
_FROM_R = {
    "Surv": "Put the time of exit alone on the left side, and pass event=... and entry=... to TwoPhaseCox.fit.",
    "strata": "Pass them to TwoPhaseCox.fit as baseline_strata=... For a conditional logit, write 'y ~ x | set'.",
    "cluster": "Pass that column to fit as clusters=... or, for a person's intervals of time, as id=...",
    "absorb": "Write the fixed effects after a bar, as in 'y ~ x | firm + year'.",
    "offset": "Pass it to TwoPhaseGLM.fit as offset=...",
}
_CALL_FROM_R = re.compile(rf"(?<![\w.`])({'|'.join(_FROM_R)})\s*\(")


@dataclass(frozen=True)
class Reading:
    """What a formula and the arguments of a fit make of a data frame."""

    parts: FormulaParts
    groupings: Groupings | None  # Those whose fixed effects are absorbed.
    columns: Columns
    variables: list[str]  # The covariates of the formula's right side.
    extras: dict[str, list[str]]  # The covariates that play each of the roles in `EXTRAS`.
    left: LeftSide
    all_names: list[str]  # The data's columns, for messages.
    unused: Table  # The columns that nothing names.
    is_member: Array  # (n,) the rows that are known to be in the subset, which without one are all
    ids: Table | None = None  # Whose row each is, if a person may have several.
    histories: Histories | None = None  # Those rows, once `by_person` has left one for each person in the rest.


def read(formula: Any, data: Any, arguments: dict[str, Any], is_costly: bool) -> Reading:
    """``arguments`` has for each role a column's name, a list of names, the values, or None.

    ``is_costly`` says that the outcome was declared so, whatever the unsampled rows hold.
    """
    _check_formula_and_data(formula, data)
    table = named_columns(data)

    # The arguments of the fit.
    roles = {role: read_argument(table, value, role) for role, value in arguments.items() if is_given(value)}
    role_tables = {role: columns for role, columns in roles.items() if isinstance(columns, Table)}
    check_aligned({"data": table} | role_tables)
    named_by_arguments = {name for columns in role_tables.values() for name in columns.names}
    counted = _has_positive_weight(roles, len(table))
    ids = roles.pop("id", None)

    # The formula, in which a dot stands for the columns that no argument names.
    parts = FormulaParts.of(formula)
    absorbed = list(dict.fromkeys(name for names in parts.absorbed for name in names))
    read_argument(table, absorbed, "The part after |")  # Only to refuse a name that is no column.
    names_for_dot = [name for name in table.names if name not in {*named_by_arguments, *absorbed}]
    parsed = TypedFormula(parts.every_term, only_names(names_for_dot), "formula")
    _check_instruments(parts, table)
    read_argument(table, parsed.bare_names, "The formula")  # Only to refuse a name that is no column.
    membership = Subset.read(roles["subset"]).values if "subset" in roles else np.ones(len(table))
    left = LeftSide(
        _outcome_factor(formula, parsed, table),
        table,
        counted,
        outside=membership == 0,
        is_declared_costly=is_costly,
        says_who_was_sampled="sampled" in roles,
    )
    variables = [name for name in table.names if name in parsed.variables]
    left.refuse_if_among(variables)
    # ivreg needs at least as many instruments after the bar as there are terms before it.
    could_be_ivreg = parts.first_stage is None and len(variables) <= len(absorbed)
    if could_be_ivreg:
        _warn_if_instrument_is_absorbed(formula, table)

    # The covariates: the formula's, and those in the extra roles.
    covariates = {column.name: _with_reference_first(column, counted) for column in table.select(variables).columns()}
    for name in parsed.bare_names:
        _warn_of_digits(covariates[name])
    extras = {}
    for role in EXTRAS:
        if role in roles:
            columns = _extra_columns(role, roles.pop(role), are_names(arguments[role]), taken=covariates)
            extras[role] = list(columns)
            # A column that is a term too stays as the formula has it.
            covariates = {name: _with_reference_first(column, counted) for name, column in columns.items()} | covariates

    covariates = _broad_groupings(table.select(absorbed), counted) | covariates
    cheap, costly = _split_by_phase(covariates, counted)
    if cheap:
        roles["phase1"] = _table_of(cheap, "phase1", table.index)
    if costly:
        roles["phase2"] = _table_of(costly, "phase2", table.index)
    if "auxiliary" in roles:
        not_in_phase1 = [name for name in roles["auxiliary"].names if name not in cheap]
        roles["auxiliary"] = roles["auxiliary"].select(not_in_phase1) if not_in_phase1 else None

    used = {*named_by_arguments, *variables, *left.sources, *absorbed}
    return Reading(
        parts=parts,
        groupings=Groupings.read(table, parts.absorbed) if absorbed else None,
        columns=Columns(Y=left.outcome(), **roles),
        variables=variables,
        extras=extras,
        left=left,
        all_names=table.names,
        unused=table.select([name for name in table.names if name not in used]),
        is_member=membership == 1,
        ids=ids,
    )


def _check_formula_and_data(formula: Any, data: Any) -> None:
    if not isinstance(formula, str) or not hasattr(data, "columns"):
        raise TypeError("Pass a formula such as 'y ~ x + z', and fit it to a data frame that has those columns.")
    refuse_calls_from_r(formula)


def refuse_calls_from_r(formula: Any) -> None:
    call = _CALL_FROM_R.search(str(formula))
    if call:
        function = call[1]
        language = "Stata" if function == "absorb" else "R"
        raise ValueError(f"formula={formula!r} has {language}'s {function}(). {_FROM_R[function]}")


def _check_instruments(parts: FormulaParts, table: Table) -> None:
    if parts.first_stage is None:
        return
    if "." in syntax.tokens_of(parts.every_term):
        raise ValueError("A dot cannot stand beside instruments, since it would take them in. Name the terms.")
    names = only_names(table.names)
    refuse_endogenous_instruments(
        TypedFormula(parts.endogenous, names, "formula"), TypedFormula(parts.first_stage, names, "formula")
    )


def _warn_if_instrument_is_absorbed(formula: str, table: Table) -> None:
    """R's ivreg has its instruments after the bar. A column of zeros and ones there is likely to be one."""
    bare_names = [text for text in typed_groupings(formula) if text in table.names]
    for column in table.select(bare_names).columns():
        if coding.is_numeric(column) and column.dropna().isin((0, 1)).all():
            warn(
                f"{column.name!r} stands after the bar, so it is absorbed as a fixed effect. "
                f"{IF_INSTRUMENTS_WERE_MEANT} To confirm the fixed effect, write '| C({column.name})'.",
                TwoPhaseWarning,
                safe=True,
            )


def _broad_groupings(table: Table, counted: Array) -> dict[str, pd.Series]:
    """The cheap absorbed columns with few levels, as categories. Like the terms, they serve every model of phase 1."""
    broad = {}
    for column in table.columns():
        codes, levels = coding.factorize(column)
        if len(levels) <= _MOST_BROAD_LEVELS and coding.is_measured(column)[counted].all():
            # As text, since a category of numbers is taken for a measurement that was read wrongly.
            as_text = pd.Categorical.from_codes(codes, pd.Index([f"{column.name} {level}" for level in levels]))
            broad[column.name] = _with_reference_first(pd.Series(as_text, name=column.name), counted)
    return broad


def _has_positive_weight(roles: dict[str, Any], n_rows: int) -> Array:
    """(n_rows,) the rows that count. All do without survey weights, or with ones that are left to be refused later."""
    if "survey_weight" in roles:
        weight = coding.numbers_or_none(next(roles["survey_weight"].columns()))
        if weight is not None:
            return np.asarray(weight > 0)
    return np.ones(n_rows, dtype=bool)


def _outcome_factor(formula: str, parsed: TypedFormula, table: Table) -> Any:
    """The formula's left side, which must be one column or one expression."""
    if not parsed.left_text:
        raise ValueError(f"formula={formula!r} must have one outcome on its left side, as in 'y ~ x + z'.")
    if parsed.left is None:
        raise ValueError(
            f"formula={formula!r} must have one outcome on its left side. For arithmetic there, write "
            f"I({parsed.left_text}), with a name that has spaces or signs in backticks."
        )
    if syntax.is_bare(parsed.left):
        read_argument(table, parsed.left.expr, "The left side")  # Only to refuse a name that is no column.
    return parsed.left


def _with_reference_first(column: pd.Series, counted: Array) -> pd.Series:
    """A categorical column is ordered as declared, so that its first level is the reference, as in statsmodels.

    It keeps only the levels of the ``counted`` rows.
    """
    column = column.reset_index(drop=True)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    return with_declared_order(column.where(counted).cat.remove_unused_categories())


def _extra_columns(role: str, table: Table, is_named: bool, taken: Container[str]) -> dict[str, pd.Series]:
    """The columns of one of the `EXTRAS`, by name.

    Those that were given by their values are called by their role, as in offset, unless that name is ``taken``.
    """
    columns = list(table.columns())
    if is_named:
        names = table.names
    else:
        numbered = [f"{role}{j}" if j > 0 else role for j in range(len(columns))]
        names = [unused_name(name, taken) for name in numbered]
    if role == "baseline_strata":
        return dict(zip(names, columns, strict=True))
    column = single_column(table, role)
    if role == "entry":
        values, _ = read_times(column, is_signed=True)
    else:
        values = coding.numbers(column, f"The offset {column.name!r}")
    return {names[0]: pd.Series(values)}


def _split_by_phase(
    covariates: dict[str, pd.Series], counted: Array
) -> tuple[dict[str, pd.Series], dict[str, pd.Series]]:
    """The cheap covariates, which every ``counted`` row has, and the costly ones."""
    cheap = {}
    costly = {}
    for name, column in covariates.items():
        if coding.is_measured(column)[counted].all():
            cheap[name] = column
        else:
            costly[name] = column
    return cheap, costly


def _table_of(columns: dict[str, pd.Series], role: str, index: pd.Index | None) -> Table:
    """The columns are not copied, since they may have millions of rows."""
    return replace(as_table(pd.DataFrame(columns, copy=False), role), index=index)


def warn_if_the_dot_skips_strata(reading: Reading, sample: TwoPhaseSample) -> None:
    """A column that phase 2 was stratified on is often a confounder too, unless it was made from the outcome."""
    formula = reading.parts.every_term
    typed = {*syntax.tokens_of(formula), *reading.variables}
    if "." not in typed or not reading.columns.strata:
        return
    skipped = set(reading.all_names) - typed
    for column in reading.columns.strata.columns(sample.rows):
        codes, _ = coding.factorize(column)
        is_made_from_outcome = separates(codes, sample.y)
        if column.name in skipped and not is_made_from_outcome:
            warn(
                f"The dot in formula={formula!r} leaves out {column.name!r}, since strata names it. To adjust for it, "
                f"add '+ {column.name}'. To confirm that it is left out, add '- {column.name}'.",
                TwoPhaseWarning,
            )


def _warn_of_digits(column: pd.Series) -> None:
    """R would take text for levels. Here text that holds numbers is read as those, as a CSV file often needs."""
    if coding.is_numeric(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return
    codes, levels = coding.without_marks(*coding.factorize(column))
    # For two levels, a slope is the same model.
    may_be_levels = len(levels) > 2 and (len(levels) <= _MOST_LEVELS_IN_DIGITS or codes.min() >= 0)
    if may_be_levels and all(_WHOLE_NUMBER.fullmatch(str(level)) for level in levels):
        warn(
            f"{column.name!r} holds digits as text, which are read as numbers and get one slope. For levels, write "
            f"C({column.name}). To confirm the slope, convert the column with pd.to_numeric.",
            TwoPhaseWarning,
            safe=True,
        )


def warn_of_stray_blanks(reading: Reading, sample: TwoPhaseSample) -> None:
    """For learned enrichment, which ignores the unsampled rows of a column that has any blank."""
    if reading.columns.phase2 is None:
        return
    is_unsampled = sample.design.unsampled
    for column in reading.columns.phase2.columns():
        is_blank = ~coding.is_measured(column)[is_unsampled]
        if 0 < is_blank.sum() < _STRAY_BLANKS * len(is_blank):
            warn(
                f"{column.name!r} is blank on some unsampled rows, so it counts as costly, and its values on the "
                "others are not used. For a narrower interval, fill in those blanks, or list a filled copy in "
                "auxiliary.",
                SamplingWarning,
                safe=True,
            )
