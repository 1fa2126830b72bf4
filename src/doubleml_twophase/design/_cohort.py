"""What is known of a cohort before anyone is measured."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._columns import coding
from .._columns.arms import check_categories, listed_codes, refuse_absent_arms
from .._columns.covariates import Covariates
from .._columns.tables import Table, check_aligned, single_column
from .._common import Array, listing
from .._intake.survey_columns import read_survey
from .._warnings import TwoPhaseWarning, warn
from ._exposure import refuse_exposure_without_pilot
from ._inputs import read_tables


@dataclass(frozen=True)
class Cohort:
    """The phase-1 columns of a plan without a pilot.

    ``a`` numbers each unit's arm as listed or, if the treatment is costly, the arm that its proxy names. ``weight`` is
    the survey weight, with the mean 1 where it is positive. ``tables`` hold the columns by the name of their argument.
    In ``a`` and ``tables``, a unit of weight zero is a copy of one that has weight.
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
        a, arm_labels = _read_arms(single_column(tables["T"], "The treatment"), treated_level, categories)
        return cls(a, arm_labels, weight, tables, index)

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
        """The positions of the units of positive weight."""
        return np.flatnonzero(self.weight)

    def covariates(self) -> Covariates:
        """The columns of ``phase1``, none of which may be the treatment."""
        arrays = self.tables["phase1"].arrays() if "phase1" in self.tables else []
        covariates = Covariates.clean(arrays, self.n)
        if copies := [name for name, column in covariates.columns.items() if np.array_equal(column.values, self.a)]:
            raise ValueError(
                f"Covariate {listing(copies)} is the treatment. Remove it from phase1; it may stay in the strata."
            )
        return covariates


def _read_arms(treatment: pd.Series, treated_level: Any, categories: Any) -> tuple[Array, tuple[Any, ...]]:
    """Each unit's arm as a number, and the arms' labels. Without ``categories``, the untreated arm comes first."""
    labels = check_categories(categories, "categories")
    if labels is None:
        refuse_exposure_without_pilot(treatment)
        a = coding.treatment_codes(treatment, treated_level)
    elif treated_level is None:
        a = listed_codes(treatment, labels)
    else:
        raise ValueError("categories lists the arms, with the reference first. Leave treated_level out.")
    refuse_absent_arms(treatment, a, labels or ())
    refuse_missing(treatment, np.isnan(a))
    if a.min() == a.max():
        raise ValueError(f"The treatment {treatment.name!r} is the same for every unit. Check its coding.")
    if labels is None:
        labels = tuple(treatment.iloc[[a.argmin(), a.argmax()]])
    return a.astype(np.intp), labels


def refuse_missing(treatment: pd.Series, missing: Array) -> None:
    if missing.any():
        raise ValueError(
            f"The treatment {treatment.name!r} is missing on {missing.sum()} rows. Fill it in or, to plan a study that "
            "measures it in phase 2, pass its cheap proxy as T."
        )


def read_weights(tables: dict[str, Table]) -> Array:
    """The survey weights as `relative_weights`, or 1 for everyone if none are given."""
    survey = read_survey(tables, is_designed=True)
    return relative_weights(survey.get("weights", np.ones(len(tables["T"]))))


def relative_weights(weight: Array) -> Array:
    """w / mean(w), with the mean over the units of positive weight. Both arrays are (n_units,)."""
    return np.asarray(weight * np.count_nonzero(weight) / weight.sum())


def with_stand_ins(tables: dict[str, Table], weight: Array) -> dict[str, Table]:
    """A unit of weight zero may be blank, so it takes the values of the unit with the largest weight."""
    if weight.min() > 0:
        return tables
    source_rows = np.where(weight > 0, np.arange(len(weight)), weight.argmax())
    return {role: table.take(source_rows) for role, table in tables.items()}


def read_confidence(tables: dict[str, Table], argument: str) -> Array | None:
    """A machine's confidence in each unit's label. It is None if not given, or if it is 0 or 1 for every unit."""
    if argument not in tables:
        return None
    confidence = coding.numbers(single_column(tables[argument], argument), argument)
    missing = np.isnan(confidence)
    if missing.any():
        raise ValueError(
            f"{argument} is missing on {missing.sum()} rows. Where the machine gave none, fill in 0.5, which says "
            "that the label is a guess."
        )
    if confidence.min() < 0 or confidence.max() > 1:
        raise ValueError(
            f"{argument} must hold probabilities, but runs from {confidence.min():.4g} to {confidence.max():.4g}. "
            "Divide percentages by 100. For the proxy of a continuous outcome, plan with proxy_correlation or a pilot."
        )
    if np.isin(confidence, (0, 1)).all():
        warn(
            f"{argument} is 0 or 1 for every unit, as labels are, so it does not say which to doubt and is not used. "
            "Pass the probability behind each label, or plan from a pilot.",
            TwoPhaseWarning,
        )
        return None
    return confidence
