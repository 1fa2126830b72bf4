"""The two samples behind a subgroup that is read on the sampled rows only, which surveys call a domain.

The whole sample has every row, and gives the design. The members' sample is a weighted file of the subgroup's sampled
units, and gives the variables.
"""

from dataclasses import fields, replace

import numpy as np
import pandas as pd

from .._columns import coding
from .._columns.tables import Table, as_table
from .._common import Array
from .._sample.domain import Domain
from .._sample.sample import TwoPhaseSample
from .arms import count_levels
from .continuous_exposure import treatment_kind
from .roles import Coding, Columns
from .subset import Subset


def inputs_of_whole(
    subset: Subset, columns: Columns, tables: dict[str, Table], sampled: Array, codes: Coding
) -> tuple[Columns, Coding]:
    """What the whole sample is built from.

    Outside the subgroup, the treatment and the outcome may be blank or have further labels. Such a variable cannot be
    read in its role. It is left out or, if it is cheap, serves as one more auxiliary column.
    """
    columns = replace(columns, phase2=None, propensity=None, sampled=sampled)
    left_out: list[pd.Series] = []

    if codes.uptake_coding is not None:
        if codes.uptake_coding.treatment_phase != 2:
            left_out += tables["uptake"].columns()
        columns = replace(columns, uptake=None)
        codes = replace(codes, uptake_coding=None)
    if codes.reads_treatment and not _is_readable_treatment(tables["T"], codes):
        if codes.treatment_phase != 2:
            left_out += tables["T"].columns()
        columns, codes = _without_treatment(columns, codes)
    if not _is_readable_outcome(tables, codes):
        if codes.outcome_phase != 2:
            for table in _outcome_tables(tables):
                left_out += table.columns()
        columns, codes = _without_outcome(columns, codes, subset, sampled)
    cheap = [column for column in left_out if _is_cheap(column, subset, sampled)]
    if cheap:
        columns = replace(columns, auxiliary=_auxiliary_with(cheap, tables))
    return columns, codes


def columns_of_members(subset: Subset, columns: Columns, whole: TwoPhaseSample) -> Columns:
    """The columns as a weighted file: a sampled member has its design weight w / q, and every other row has 0."""
    design_weight = whole.design.on_all_rows(whole.weight, 0.0)
    weight = as_table(np.where(subset.values == 1, design_weight, 0.0), "1/q in the subset")
    return replace(columns, strata=None, sampling_prob=None, invited=None, auxiliary=None, survey_weight=weight)


def joined(members: TwoPhaseSample, whole: TwoPhaseSample, tables: dict[str, Table], codes: Coding) -> TwoPhaseSample:
    """The members' sample as a domain of the whole one.

    A weighted file seems to know every variable in phase 1, so the phases are taken from all the rows.
    """
    design = Domain(**{field.name: getattr(members.design, field.name) for field in fields(members.design)})
    if codes.reads_treatment and not _is_phase1_treatment(tables["T"], codes):
        members = replace(members, treatment=None)
    if codes.uptake_coding is not None and not _is_phase1_treatment(tables["uptake"], codes.uptake_coding):
        members = members.with_costly_uptake()
    return replace(members, design=design, whole=whole, has_costly_outcome=whole.has_costly_outcome)


def _without_treatment(columns: Columns, codes: Coding) -> tuple[Columns, Coding]:
    return replace(columns, T=None), replace(codes, reads_treatment=False, treatment_phase=None)


def _without_outcome(columns: Columns, codes: Coding, subset: Subset, sampled: Array) -> tuple[Columns, Coding]:
    """Every sample needs an outcome, so membership of the subgroup fills that place.

    It passes the checks, since every sampled unit has it and it varies among them. It is blank on the other rows,
    so no check, enrichment cell or model of sampling reads it there.
    """
    membership = np.where(sampled, subset.values, np.nan)
    columns = replace(columns, Y=as_table(membership, subset.name), event=None)
    codes = replace(codes, outcome_phase=2, event_level=None, censored_level=None)
    return columns, codes


def _auxiliary_with(columns: list[pd.Series], tables: dict[str, Table]) -> Table:
    """The caller's auxiliary columns and these. The table has no index, so its rows are matched by position."""
    given = list(tables["auxiliary"].columns()) if "auxiliary" in tables else []
    auxiliary = as_table({column.name: column.array for column in given + columns}, "auxiliary")
    return replace(auxiliary, index=None)


def _is_complete(table: Table) -> bool:
    return all(coding.is_measured(column).all() for column in table.columns())


def _is_phase1_treatment(table: Table, codes: Coding) -> bool:
    return codes.treatment_phase != 2 and _is_complete(table)


def _is_readable_treatment(table: Table, codes: Coding) -> bool:
    """Whether everyone has it, with as many levels as there are arms. A subgroup may be two arms of several."""
    return _is_phase1_treatment(table, codes) and treatment_kind(codes).has_expected_levels(next(table.columns()))


def _outcome_tables(tables: dict[str, Table]) -> list[Table]:
    return [tables[role] for role in ("Y", "event") if role in tables]


def _is_readable_outcome(tables: dict[str, Table], codes: Coding) -> bool:
    """Whether everyone has it, as a number or as one of two words."""
    if codes.outcome_phase == 2 or not all(_is_complete(table) for table in _outcome_tables(tables)):
        return False
    return not _has_many_words(next(tables["Y"].columns()))


def _has_many_words(column: pd.Series) -> bool:
    """Over two labels, as for an outcome that is "yes" or "no" in the subgroup and "not asked" outside."""
    is_text = column.dtype.kind == "O" and coding.numbers_or_none(column) is None
    return is_text and count_levels(column) > 2


def _is_cheap(column: pd.Series, subset: Subset, sampled: Array) -> bool:
    """Whether unsampled rows have it, and it is blank outside the subgroup only."""
    is_duration = column.dtype.kind == "m"
    if is_duration:
        return False  # A covariate cannot have that type.
    is_measured = coding.is_measured(column)
    return bool(is_measured[~sampled].any() and (subset.values[~is_measured] == 0).all())
