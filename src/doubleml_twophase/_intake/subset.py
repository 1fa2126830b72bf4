"""A subgroup of the cohort. Every row stays in the design."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks.cheap_rules import follows_from
from .._columns import coding
from .._columns.covariates import Column, Covariates
from .._columns.tables import Table, as_table, single_column
from .._common import Array
from .._sample.domain import Domain
from .._sample.sample import TwoPhaseSample
from .._warnings import distinct, release, run_holding_warnings
from .design_columns import read_sampled
from .roles import Coding, Columns
from .survey_columns import DERIVED_WEIGHT

Builder = Callable[..., TwoPhaseSample]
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
        if (blank := np.isnan(self.values) & sampled).any():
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


def build_for_subset(
    columns: Columns, tables: dict[str, Table], codes: Coding, build: Builder, options: dict[str, Any]
) -> TwoPhaseSample:
    """``build`` makes a sample without a subset, from columns, codes and the ``options`` of `build_sample`."""
    subset, columns = Subset.read(tables["subset"]), replace(columns, subset=None)
    is_counted = _survey_weight(tables) > 0
    is_estimated = options["unknown_probabilities"] or "invited" in tables
    sampled = is_counted
    if is_estimated or not _all_are_measured(tables):
        sampled = read_sampled(tables, is_designed=True) & is_counted
    subset.check(sampled, is_counted)
    if _reads_unsampled_rows(subset, tables, sampled, is_counted, learns=options["keep_phase1"] or is_estimated):
        sample = build(replace(columns, survey_weight=_zero_outside(subset, tables)), codes, **options)
    elif subset.values[sampled].all():
        sample = build(columns, codes, **options)  # By the sampled rows, the subgroup is the cohort.
    else:
        sample = _domain(subset, columns, tables, sampled, codes, build, options)
    return replace(sample, subset_name=subset.name)


def _survey_weight(tables: dict[str, Table]) -> Array:
    """Whatever is wrong with it is left for the survey's own checks."""
    given = tables.get("survey_weight")
    weight = None if given is None else coding.numbers_or_none(next(given.columns()))
    return np.ones(len(tables["subset"])) if weight is None else coding.with_true_zeros(weight.copy())


def _all_are_measured(tables: dict[str, Table]) -> bool:
    if "sampling_prob" in tables:
        q = coding.numbers_or_none(next(tables["sampling_prob"].columns()))
        return q is not None and bool(np.all(q == 1))
    return "survey_weight" in tables and not tables.keys() & {"sampled", *_DESIGN_ROLES}


def _reads_unsampled_rows(
    subset: Subset, tables: dict[str, Table], sampled: Array, is_counted: Array, learns: bool
) -> bool:
    """Whether to trust the subset's column on the unsampled rows, as one must if phase 2 was drawn within it.

    Otherwise ignoring them is valid, and with stratum means costs little. So they are trusted only if the subgroup
    follows from the design's columns or, where phase 1 is learnt from, from the cheap ones.
    """
    of_unsampled = subset.values[is_counted & ~sampled]
    if not len(of_unsampled):
        return True
    if np.isnan(of_unsampled).any() or not of_unsampled.any():
        return False
    if subset.values[sampled].all():
        return True
    roles = [role for role in _DESIGN_ROLES + _CHEAP_ROLES * learns if role in tables]
    cheap = [_as_numbers(column) for role in roles for column in tables[role].columns()]
    known = Covariates({str(j): Column(values, None, float) for j, values in enumerate(cheap)}, len(sampled))

    def follows_among(rows: Array) -> bool:
        return follows_from(known.take(np.flatnonzero(rows)), subset.values[rows] == 1)

    # A filler on the unsampled rows shows among all rows. A costly condition shows best among the sampled.
    return follows_among(is_counted) and follows_among(sampled)


def _as_numbers(column: pd.Series) -> Array:
    return coding.to_float(column) if coding.is_numeric(column) else coding.factorize(column)[0].astype(float)


def _zero_outside(subset: Subset, tables: dict[str, Table]) -> Table:
    name, weight = subset.name, np.ones(len(subset.values))
    if "survey_weight" in tables:
        column = single_column(tables["survey_weight"], "The survey weight")
        name, weight = str(column.name), coding.numbers(column, f"The survey weight {column.name!r}")
    return as_table(np.where(subset.values == 1, weight, 0.0), name)


def _domain(
    subset: Subset,
    columns: Columns,
    tables: dict[str, Table],
    sampled: Array,
    codes: Coding,
    build: Builder,
    options: dict[str, Any],
) -> TwoPhaseSample:
    """The design is checked on all rows, and the variables on the sampled members."""
    of_design = _inputs_of_whole(subset, columns, tables, sampled, codes)
    whole, of_whole = run_holding_warnings(lambda: build(*of_design, **options, checks_variables=False))
    weights = np.where(subset.values == 1, whole.design.on_all_rows(whole.weight, 0.0), 0.0)
    no_design = dict.fromkeys((*_DESIGN_ROLES, "invited", "auxiliary"))
    weighted = replace(columns, **no_design, survey_weight=as_table(weights, DERIVED_WEIGHT))
    members, of_members = run_holding_warnings(lambda: build(weighted, codes, horizon=options["horizon"]))
    release(distinct(of_whole, of_members))
    design = Domain(**{field.name: getattr(members.design, field.name) for field in fields(members.design)})
    if codes.reads_treatment and (codes.treatment_phase == 2 or not _is_complete(tables["T"])):
        members = replace(members, treatment=None)
    return replace(members, design=design, whole=whole, has_costly_outcome=whole.has_costly_outcome)


def _inputs_of_whole(
    subset: Subset, columns: Columns, tables: dict[str, Table], sampled: Array, codes: Coding
) -> tuple[Columns, Coding]:
    """What the whole sample is built from. Outside the subgroup, the treatment and the outcome may be blank.

    One with blanks or further labels there is one more auxiliary column, if it is cheap. A sample needs an outcome,
    so the subset itself then takes that place.
    """
    columns = replace(columns, phase2=None, propensity=None, sampled=sampled)
    demoted = []
    if codes.reads_treatment and not _is_readable_treatment(tables["T"], codes):
        if codes.treatment_phase != 2:
            demoted.append(tables["T"])
        columns = replace(columns, T=None)
        codes = replace(codes, reads_treatment=False, treatment_phase=None)
    outcome = [tables[role] for role in ("Y", "event") if role in tables]
    if codes.outcome_phase == 2 or not all(map(_is_complete, outcome)) or _has_many_words(tables["Y"]):
        if codes.outcome_phase != 2:
            demoted += outcome
        columns = replace(columns, Y=as_table(subset.values, subset.name), event=None)
        codes = replace(codes, outcome_phase=2, event_level=None, censored_level=None)
    cheap = [column for table in demoted for column in table.columns() if _is_cheap(column, subset, sampled)]
    if cheap:
        given = list(tables["auxiliary"].columns()) if "auxiliary" in tables else []
        auxiliary = as_table({column.name: column.array for column in given + cheap}, "auxiliary")
        columns = replace(columns, auxiliary=replace(auxiliary, index=None))
    return columns, codes


def _is_complete(table: Table) -> bool:
    return all(coding.is_measured(column).all() for column in table.columns())


def _has_many_words(table: Table) -> bool:
    """Over two labels, as for an outcome that is "yes" or "no" in the subgroup and "not asked" outside."""
    column = next(table.columns())
    is_text = column.dtype.kind == "O" and coding.numbers_or_none(column) is None
    return is_text and len(coding.factorize(column)[1]) > 2


def _is_readable_treatment(table: Table, codes: Coding) -> bool:
    """Whether everyone has it, with no more levels than there are arms. A subgroup may be two arms of several."""
    if codes.treatment_phase == 2 or not _is_complete(table):
        return False
    return codes.is_continuous or len(coding.factorize(next(table.columns()))[1]) == len(codes.categories or (0, 1))


def _is_cheap(column: pd.Series, subset: Subset, sampled: Array) -> bool:
    """Whether unsampled rows have it, and it is blank outside the subgroup only. A duration is no covariate."""
    is_measured = coding.is_measured(column)
    return column.dtype.kind != "m" and bool(is_measured[~sampled].any() and (subset.values[~is_measured] == 0).all())
