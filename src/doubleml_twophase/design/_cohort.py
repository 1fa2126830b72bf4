"""What is known of a cohort before anyone is measured."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._columns import coding
from .._columns.arms import check_categories, listed_codes, refuse_absent_arms
from .._columns.covariates import Covariates
from .._columns.tables import Table, as_table, check_aligned, single_column
from .._common import Array, listing
from .._intake.survey_columns import read_survey
from .._warnings import TwoPhaseWarning, warn

# Beyond this, an unlisted treatment is taken for a continuous exposure.
_MOST_ARMS = 10


@dataclass(frozen=True)
class Cohort:
    """``a`` numbers the arms as listed, or those that a proxy names. ``weight`` has the mean 1 where it is positive.

    ``tables`` hold the other columns by argument. In all of them a unit of weight zero is a copy of one that counts.
    """

    a: Array
    arm_labels: tuple[Any, ...]
    weight: Array
    tables: dict[str, Table]
    index: pd.Index | None

    @classmethod
    def read(cls, T: Any, treated_level: Any, categories: Any, **columns: Any) -> "Cohort":
        tables = read_tables(T=T, **columns)
        index = check_aligned(tables)
        weight = read_weights(tables)
        tables = with_stand_ins(tables, weight)
        treatment = single_column(tables["T"], "The treatment")
        labels = check_categories(categories, "categories")
        if labels and treated_level is not None:
            raise ValueError("categories lists the arms, with the reference first. Leave treated_level out.")
        if not labels and (count := len(coding.factorize(treatment)[1])) > _MOST_ARMS:
            raise ValueError(
                f"The treatment {treatment.name!r} has {count:,} different values, but a plan from phase 1 compares "
                "arms. For a continuous exposure, measure a pilot, fit TwoPhasePLR to it, and use Plan.from_fit or "
                "unit_probabilities(..., pilot=...)."
            )
        a = listed_codes(treatment, labels) if labels else coding.treatment_codes(treatment, treated_level)
        refuse_absent_arms(treatment, a, labels or ())
        refuse_missing(treatment, np.isnan(a))
        if a.min() == a.max():
            raise ValueError(f"The treatment {treatment.name!r} is the same for every unit. Check its coding.")
        return cls(a.astype(np.intp), labels or tuple(treatment.iloc[[a.argmin(), a.argmax()]]), weight, tables, index)

    @property
    def n(self) -> int:
        return len(self.a)

    @property
    def n_arms(self) -> int:
        return len(self.arm_labels)

    @property
    def arm_order(self) -> tuple[int, ...]:
        return tuple(range(self.n_arms))

    @property
    def rows(self) -> Array:
        return np.flatnonzero(self.weight)

    def covariates(self) -> Covariates:
        covariates = Covariates.clean(self.tables["phase1"].arrays() if "phase1" in self.tables else [], self.n)
        if copies := [name for name, column in covariates.columns.items() if np.array_equal(column.values, self.a)]:
            raise ValueError(
                f"Covariate {listing(copies)} is the treatment. Remove it from phase1; it may stay in the strata."
            )
        return covariates


def read_tables(**columns: Any) -> dict[str, Table]:
    return {role: as_table(data, role) for role, data in columns.items() if data is not None}


def read_weights(tables: dict[str, Table]) -> Array:
    return relative(read_survey(tables, is_designed=True).get("weights", np.ones(len(tables["T"]))))


def refuse_missing(treatment: pd.Series, missing: Array) -> None:
    if missing.any():
        raise ValueError(
            f"The treatment {treatment.name!r} is missing on {missing.sum()} rows. Fill it in or, to plan a study that "
            "measures it in phase 2, pass its cheap proxy as T."
        )


def relative(weight: Array) -> Array:
    return np.asarray(weight * np.count_nonzero(weight) / weight.sum())


def with_stand_ins(tables: dict[str, Table], weight: Array) -> dict[str, Table]:
    """A unit of weight zero may be blank, so it takes the values of one that counts."""
    if weight.min() > 0:
        return tables
    source = np.where(weight > 0, np.arange(len(weight)), weight.argmax())
    return {role: table.take(source) for role, table in tables.items()}


def read_confidence(tables: dict[str, Table], argument: str) -> Array | None:
    """None if it is not given, or tells no unit from another in how sure it is."""
    if argument not in tables:
        return None
    values = coding.numbers(single_column(tables[argument], argument), argument)
    if (missing := np.isnan(values)).any():
        raise ValueError(
            f"{argument} is missing on {missing.sum()} rows. Where the machine gave none, fill in 0.5, which says "
            "that the label is a guess."
        )
    if values.min() < 0 or values.max() > 1:
        raise ValueError(
            f"{argument} must hold probabilities, but runs from {values.min():.4g} to {values.max():.4g}. Divide "
            "percentages by 100. For the proxy of a continuous outcome, plan with proxy_correlation or a pilot."
        )
    if np.isin(values, (0, 1)).all():
        warn(
            f"{argument} is 0 or 1 for every unit, as labels are, so it does not say which to doubt and is not used. "
            "Pass the probability behind each label, or plan from a pilot.",
            TwoPhaseWarning,
        )
        return None
    return values
