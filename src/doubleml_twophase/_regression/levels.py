"""Columns whose levels a table cannot estimate: too many, only one, or some that phase 2 has missed."""

from collections.abc import Container, Iterator
from typing import Any

import numpy as np

from .._columns import coding
from .._columns.covariates import Covariates
from .._common import Array, listing
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, warn
from .columns import Reading

_MOST_LEVELS_PER_UNIT = 0.9  # With more, nearly every unit would be fitted by a coefficient of its own.


def refuse_measurements_as_levels(names: list[str], sample: TwoPhaseSample) -> None:
    """``names`` are the numeric columns that the formula reads as levels."""
    for name in names:
        n_values = len(np.unique(sample.covariates.columns[name].values))
        if n_values > _MOST_LEVELS_PER_UNIT * sample.m:
            raise ValueError(
                f"{name!r} has {n_values:,} different values among {sample.m:,} sampled units, so it cannot be read as "
                f"levels. For a slope leave out C(); for groups write pd.qcut({name}, 4)."
            )


def refuse_single_levels(names: list[str], covariates: Covariates) -> None:
    """formulaic gives a category with one level no column, so it would vanish without a word."""
    for name in names:
        levels = covariates.columns[name].levels
        if levels is not None and len(levels) == 1:
            raise ValueError(
                f"Among the sampled units, {name!r} is the same for all of them, so its coefficient cannot be "
                "estimated. Leave it out of the formula."
            )


def refuse_unseen_levels(categories: Container[str], reading: Reading, sample: TwoPhaseSample) -> None:
    """Refuse a level of the ``categories`` that the cohort has and phase 2 lacks.

    A baseline stratum has no coefficient, so phase 2 may miss some, as it does matched sets. That is refused only under
    learned enrichment, which could not impute their units as it does the sampled ones.
    """
    for name, levels in _unseen_levels(categories, reading, sample.design.counted, sample.rows):
        is_term = name in reading.variables
        is_baseline = name in reading.extras.get("baseline_strata", ())
        if is_term or (is_baseline and sample.phase1 is not None):
            other_way = "" if is_term else " With known probabilities, enrichment='strata' can do without it."
            raise ValueError(
                f"No sampled unit has the level {listing(levels)} of {name!r}, so phase 2 says nothing of it. "
                f"Merge it with a similar level, or measure some of its units.{other_way}"
            )


def warn_of_levels_missed_in_subset(categories: Container[str], reading: Reading, sample: TwoPhaseSample) -> None:
    """This is no refusal, since what a subset's column holds on the unsampled rows may be wrong."""
    if sample.whole is None:
        return
    design = sample.whole.design
    if reading.is_member[~design.sampled].all():
        return
    is_member = reading.is_member & (design.survey_weight() > 0)
    for name, levels in _unseen_levels(categories, reading, is_member, sample.rows):
        if name in reading.variables:
            warn(
                f"No sampled unit of the subset has the level {listing(levels)} of {name!r}, although unsampled "
                "ones do. The table says nothing of it, and the reference level may be another. Merge it with a "
                "similar level, or leave it out of the subset.",
                SamplingWarning,
            )


def _unseen_levels(
    categories: Container[str], reading: Reading, rows: Array | slice, sampled: Array
) -> Iterator[tuple[str, list[Any]]]:
    """The cheap ``categories`` with levels that these ``rows`` have and the ``sampled`` lack, and those levels."""
    if reading.columns.phase1 is None:
        return
    cheap = reading.columns.phase1
    if reading.histories is not None:
        cheap = reading.histories.covariates.select(cheap.names)
        rows = reading.histories.rows_of(rows)
        sampled = reading.histories.rows_of(sampled)
    for column in cheap.columns():
        if column.name not in categories:
            continue
        codes, levels = coding.factorize(column)
        unseen = np.setdiff1d(codes[rows], codes[sampled])
        if len(unseen) > 0:
            yield column.name, [levels[code] for code in unseen]
