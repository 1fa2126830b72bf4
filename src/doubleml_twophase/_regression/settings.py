"""Rows with columns set to given values, as a margin or a prediction needs them, and the checks of those values."""

from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._checks.tied_columns import tied_to
from .._columns import coding
from .._columns.covariates import Covariates
from .._columns.labels import place_of
from .._columns.tables import Table
from .._common import Array, listing
from .._models.syntax import names_in
from .._sample.sample import TwoPhaseSample
from .._warnings import OverlapWarning, TwoPhaseWarning, warn
from .solver import Rows
from .terms import Terms, with_values

# From some columns' names to the value that each is set to for everyone, as the user gave it.
Setting: TypeAlias = dict[str, Any]
_MOST_PERIODS = 12  # A changing column with more values is taken for a measurement.
_MOST_TIME_UNSEEN = 0.2  # Of the time to the horizon. A rare exposure may take a while to be seen first.
_NEAR_THE_RANGE = 0.01  # A value may lie this share of the sampled range beyond it, as an age of 45 does below 45.01.


def rows_at(terms: Terms, sample: TwoPhaseSample, setting: Setting) -> Rows:
    """The sampled units' rows under the setting. One at which the model predicts nothing is refused."""
    covariates = terms.at_entry
    for name, value in setting.items():
        covariates = with_values(covariates, name, _coded(terms, name, value))
    rows = terms.of_sampled_at(sample, covariates, _checked_values(terms, covariates, set(setting), str(setting)))
    if rows.baseline_stratum.min() < 0:
        raise ValueError(
            f"With {setting}, some units fall in a baseline stratum that phase 2 lacks. Set all its columns."
        )
    return rows


def rows_of_profiles(terms: Terms, profiles: Table) -> tuple[Rows, dict[str, Array]]:
    """The rows for a table that has every column which a prediction reads, and those columns' coded values."""
    names = _predicting_columns(terms)
    absent = [name for name in names if name not in profiles.names]
    if absent:
        raise ValueError(
            f"data lacks {listing(absent)}. A prediction needs a value for each of {listing(names, 15)}. To average "
            "over the cohort's values of some, use margins."
        )
    # The other columns take any value.
    covariates = terms.covariates.take(np.zeros(len(profiles), dtype=np.intp))
    for column in profiles.select(names).columns():
        values = _coded_column(terms, column)
        _warn_if_outside(terms, column.name, values)
        covariates = with_values(covariates, column.name, values)
    rows = terms.of_profiles(covariates, _checked_values(terms, covariates, set(names), "some rows of data"))
    if rows.baseline_stratum.min() < 0:
        raise ValueError(
            f"The row at position {rows.baseline_stratum.argmin()} has a combination of "
            f"{listing(terms.extras['baseline_strata'])} that phase 2 lacks, so it has no baseline hazard."
        )
    return rows, {name: covariates.columns[name].values for name in names}


def _predicting_columns(terms: Terms) -> list[str]:
    """The time of entry is no part of a prediction, unless it is a term too. Nor is an instrument."""
    unused = (set(terms.extras.get("entry", ())) - set(terms.variables)) | terms.instrument_only_columns
    return [name for name in terms.covariates.names if name not in unused]


def _checked_values(terms: Terms, covariates: Covariates, changed: set[str], place: str) -> Array:
    """The formula's columns at ``covariates`` of which some were ``changed``. ``place`` is for the messages."""
    formula = terms.formula
    for factor in formula.loose:
        if names_in(factor) & changed:
            raise ValueError(
                f"The term {factor.expr!r} changes with the other rows, so it is not defined at {place}. Write it "
                "with fixed numbers, or with center() and scale(), and fit again."
            )
    variables = covariates.select(terms.variables)
    unseen = formula.unseen_level(variables)
    if unseen:
        raise ValueError(f"At {place}, the term {unseen!r} has a level that no sampled unit has. Choose other values.")
    values = formula.at(variables)
    is_undefined = ~np.isfinite(values).all(axis=0)
    if is_undefined.any():
        raise ValueError(
            f"The term {formula.terms[is_undefined.argmax()]!r} is not defined at {place}. Choose other values."
        )
    return values


def _coded_column(terms: Terms, column: pd.Series) -> Array:
    """A column of profiles as the model's own column holds it, as (n_rows,)."""
    name = column.name
    if terms.has_levels(name):
        codes, levels = coding.factorize(column)
        values = coding.spread([_coded(terms, name, level) for level in levels], codes)
    else:
        values = coding.numbers(column, f"The column {name!r}")
    is_blank = ~np.isfinite(values)
    if is_blank.any():
        raise ValueError(
            f"{name!r} is missing on {is_blank.sum()} rows of data (first at position {is_blank.argmax()}), so they "
            "have no prediction. Pass the measured rows alone or, for the cohort's mean, use margins."
        )
    return values


def _coded(terms: Terms, name: str, value: Any) -> float:
    """The value as the column holds it: a number, or the code of a label."""
    if terms.groupings is not None and any(name in columns for columns in terms.groupings.columns):
        raise ValueError(f"{name!r} is absorbed, so it has no margins. Write C({name}) among the terms in its place.")
    if name in terms.instrument_only_columns:
        raise ValueError(f"{name!r} is only an instrument, so it moves no prediction. Set the endogenous term.")
    column = terms.seen.columns.get(name)
    if column is None:
        raise ValueError(
            f"at names {name!r}, which is no column of the model. Those are {listing(_predicting_columns(terms), 15)}."
        )
    if name not in _predicting_columns(terms):
        raise ValueError(f"{name!r} is the time of entry, and moves no prediction. For a risk from then, use start=...")
    is_number = isinstance(value, Real | np.bool_) and np.isfinite(float(value))
    if not terms.has_levels(name):
        if not is_number:
            raise ValueError(f"{name!r} cannot be set to {value!r}. Give a number.")
        return float(value)
    levels = column.levels or np.unique(column.values).tolist()
    place = place_of(value, levels)
    if place is None:
        raise ValueError(f"{name!r} cannot be set to {value!r}. Give one of the sampled levels {listing(levels, 15)}.")
    if column.levels is None:  # A numeric column that is read as levels holds the numbers themselves.
        return float(levels[place])
    return float(place)


def review_settings(terms: Terms, settings: list[Setting]) -> None:
    """Refuse values that a column cannot take, and warn of units that the sample says nothing about."""
    values_of: dict[str, list[Any]] = {}
    for setting in settings:
        for name, value in setting.items():
            values_of.setdefault(name, []).append(value)
    for name, values in values_of.items():
        _warn_if_outside(terms, name, np.array([_coded(terms, name, value) for value in values]))
    _warn_of_tied_columns(terms, set(values_of))
    _warn_of_changing_columns(terms, set(values_of))


def _warn_if_outside(terms: Terms, name: str, codes: Array) -> None:
    """Warn of coded values beyond the sampled range. An offset may take any, since its coefficient is known."""
    seen = terms.seen.columns[name].values
    slack = _NEAR_THE_RANGE * np.ptp(seen)
    outside = codes[(codes < seen.min() - slack) | (codes > seen.max() + slack)]
    if len(outside) > 0 and name not in terms.extras.get("offset", ()):
        warn(
            f"{name}={listing(np.unique(outside))} lies outside the sampled values, {seen.min():g} to {seen.max():g}. "
            "Only the model's form speaks for the result there, and its interval does not allow for that. "
            "Keep to that range.",
            OverlapWarning,
        )


def _warn_of_tied_columns(terms: Terms, changed: set[str]) -> None:
    """Warn if a column that is held fixed is tied to a ``changed`` one, as its square would be."""
    covariates = terms.seen.select(_predicting_columns(terms))
    for name in sorted(changed & set(covariates.names)):
        held = [other for other in tied_to(covariates, name) if other not in changed]
        if held:
            warn(
                f"{listing(held)} is tied to {name!r} among the sampled units, but is held fixed while that is set. "
                "The margins are then of units that cannot exist. Write squares, products and levels in the formula, "
                "as in I(x^2), x * z and C(x); name an offset or baseline strata by their column; or set both in at.",
                TwoPhaseWarning,
                safe=True,
            )


def warn_of_periods(terms: Terms, values_of: dict[str, Array], start: float, horizon: float) -> None:
    """Warn of a value of a changing column that nobody has during a part of the time from the start to the horizon.

    Such a column marks a period, and cannot be held fixed across it. ``values_of`` has the coded values by column.
    """
    intervals = terms.intervals
    if intervals is None:
        return
    start = max(start, intervals.entry.min())
    for name in (name for name in intervals.changing() if name in values_of and _has_few_values(terms, name)):
        for value in np.unique(values_of[name]):
            has_value = intervals.covariates.columns[name].values == value
            if not has_value.any():
                continue
            seen_for = min(intervals.exit[has_value].max(), horizon) - max(intervals.entry[has_value].min(), start)
            if seen_for < (1 - _MOST_TIME_UNSEEN) * (horizon - start):
                warn(
                    f"These risks hold {name!r} at a value that nobody has during much of the time up to "
                    f"horizon={horizon:g}. If it marks a period, they are wrong: ask for each period's own risk, with "
                    "start and horizon inside it. Or let the hazard ratio change by baseline_strata.",
                    TwoPhaseWarning,
                    safe=True,
                )
                break


def _has_few_values(terms: Terms, name: str) -> bool:
    return len(np.unique(terms.seen.columns[name].values)) <= _MOST_PERIODS


def coded_values(terms: Terms, settings: list[Setting]) -> dict[str, Array]:
    """The values that each column takes in some margins: those that are set, or else the sampled units' first."""
    values_of = {name: terms.at_entry.columns[name].values for name in _predicting_columns(terms)}
    for name in {name for setting in settings for name in setting}:
        values_of[name] = np.array([_coded(terms, name, setting[name]) for setting in settings if name in setting])
    return values_of


def _warn_of_changing_columns(terms: Terms, changed: set[str]) -> None:
    """Warn if a column that is not ``changed`` by the setting varies over a person's follow-up."""
    if terms.intervals is None:
        return
    held = [name for name in terms.intervals.changing() if name in _predicting_columns(terms) and name not in changed]
    if held:
        warn(
            f"{listing(held)} changes over time, but these risks hold it at each person's first value. They are then "
            "not the risks that the cohort had. Set it with at=, or fit a model of the values at entry.",
            TwoPhaseWarning,
            safe=True,
        )
