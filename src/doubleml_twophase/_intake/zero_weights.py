"""Units whose survey weight is zero. They stay in the survey's design, but their other columns may hold anything.

``is_counted`` (n,) marks the units of positive weight throughout.
"""

from typing import Any

import numpy as np
import pandas as pd

from .._checks.subpopulation import check_zero_weights
from .._checks.surveys import APPLIED_TWICE
from .._columns import coding
from .._columns.tables import Table
from .._common import Array

_SURVEY_ROLES = ("clusters", "survey_strata", "survey_weight")


def counted_units(survey: dict[str, Any]) -> Array | None:
    """``is_counted``, from the fields that `read_survey` gives. None if no weight is zero."""
    if survey and survey["weights"].min() == 0:
        return np.asarray(survey["weights"] > 0)
    return None


def with_stand_ins(
    tables: dict[str, Table], is_counted: Array | None, sampled: Array | None = None
) -> dict[str, Table]:
    """The tables with a counted unit's values on every row of weight zero, so that no check refuses such a row.

    That unit is an unsampled one, if ``sampled`` shows any.
    """
    if is_counted is None:
        return tables
    donors = is_counted
    if sampled is not None and not sampled[is_counted].all():
        donors = is_counted & ~sampled
    n = len(is_counted)
    source_rows = np.where(is_counted, np.arange(n), donors.argmax())
    filled = dict(tables)
    for role, table in tables.items():
        if len(table) == n and role not in _SURVEY_ROLES:
            filled[role] = table.take(source_rows)
    return filled


def refuse_subsample_weights(tables: dict[str, Table], is_counted: Array) -> None:
    """For a design in which every counted unit was sampled, which is plausible only if all had q = 1.

    Surveys publish a subsample's weight as zero for everyone outside it.
    """
    if "sampling_prob" in tables:
        q = coding.numbers(next(tables["sampling_prob"].columns()), "q")
        if (q[is_counted] == 1).all():
            return
    raise ValueError(
        f"The survey weight {tables['survey_weight'].names[0]!r} is zero on every unsampled row, like weights that "
        f"already contain 1/q. {APPLIED_TWICE}"
    )


def check_who_is_left_out(tables: dict[str, Table], is_counted: Array, clusters: Array, is_estimated: bool) -> None:
    """Warn if the units of weight zero were sampled too often. Whatever their rows hold, nothing is refused."""
    of_cohort = {role: table for role, table in tables.items() if len(table) == len(is_counted) and table.names}
    sampled = _seemingly_sampled(of_cohort)
    rate = _sampling_rates(of_cohort, is_counted, sampled)
    check_zero_weights(tables["survey_weight"].names[0], is_counted, sampled, rate, clusters, is_estimated)


def _seemingly_sampled(tables: dict[str, Table]) -> Array:
    """The units (n,) whose sampling indicator reads as 1 or, without an indicator, that have a costly value."""
    if "sampled" in tables:
        codes, levels = coding.factorize(next(tables["sampled"].columns()))
        indicator = coding.spread([coding.binary_code(level) for level in levels], codes)
        return np.asarray(indicator == 1)
    costly_roles = ("phase2",) if "phase2" in tables else ("Y", "T", "uptake")
    is_measured = [coding.is_measured(next(tables[role].columns())) for role in costly_roles if role in tables]
    return np.asarray(np.all(is_measured, axis=0))


def _sampling_rates(tables: dict[str, Table], is_counted: Array, sampled: Array) -> Array:
    """Each unit's q (n,) where that is a probability, or else the sampled share of its stratum's counted units."""
    stratum = np.zeros(len(is_counted), dtype=np.intp)
    if "strata" in tables:
        for column in tables["strata"].columns():
            codes, levels = coding.factorize(column)
            # A blank, whose code is -1, counts as one more level.
            stratum = pd.factorize(stratum * (len(levels) + 1) + codes + 1)[0]
    n_sampled = np.bincount(stratum, is_counted & sampled)
    n_counted = np.bincount(stratum, is_counted)
    rate = (n_sampled / np.maximum(n_counted, 1))[stratum]
    if "sampling_prob" in tables:
        q = coding.numbers_or_none(next(tables["sampling_prob"].columns()))
        if q is not None:
            rate = np.where((q > 0) & (q <= 1), q, rate)
    return np.asarray(rate)
