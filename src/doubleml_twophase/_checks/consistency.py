"""Checks that need more than one column: do the design and the data agree?"""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from .._columns.covariates import Column, Covariates
from .._common import TINY, Array, listing
from .._sample.design import Design
from .._sample.sample import TwoPhaseSample
from .._warnings import WITHHELD, OverlapWarning, SamplingWarning, warn
from .copies import is_relabelling
from .measurements import check_covariates

_VERY_FEW_SAMPLED = 5  # A stratum with fewer has at most three degrees of freedom for its variance.
_FEWEST_TO_CORRELATE = 30  # With fewer units, chance alone can give a correlation as high as a proxy's.
_MOST_PROXY_LEVELS = 5  # Up to so many values are compared as levels. Each level raises the correlation by chance.
# Above these correlations a covariate counts as a proxy of the treatment. Lower ones would flag more true confounders.
_PROXY_CORRELATION = 0.5  # Its levels explain a quarter of the treatment's variance.
_CONTINUOUS_PROXY_CORRELATION = 0.7  # A line in it explains about half.
_IMPLAUSIBLE_ABSENCE = 10  # Where so many units are expected, chance gives none about once in e^10 = 22,000 times.
_ROWS_PER_SHARED_LEVEL = 10  # With a level for nearly every row, any column would be a relabelling of any other.
_ROWS_TRIED_FIRST = 20  # Most columns differ within these, which spares a pass over the whole cohort.


def check_arms(a: Array, names: Sequence[str], label: str) -> None:
    """Refuse an arm with fewer than two sampled units. ``a`` (m,) numbers the arms in the order of ``names``."""
    for arm, name in enumerate(names):
        count = int((a == arm).sum())
        if count < 2:
            raise ValueError(
                f"{label} has {count} {name} units in phase 2, and an effect needs at least two in each arm. "
                "Check its coding, or sample more units from that arm."
            )


def check_role(covariates: Covariates, role: str, name: str, values: Array) -> None:
    """Refuse the outcome or the treatment among the covariates, under its own name or as a copy."""
    for covariate, column in covariates.columns.items():
        repeats_it = is_copy(column.values, values) or _has_same_levels(column, values)
        if covariate == name or (repeats_it and np.ptp(values) > 0):
            raise ValueError(
                f"Covariate {covariate!r} is the {role} {name!r}, or a copy of it. Adjusting for it "
                "makes the effect meaningless: remove it from the covariates. It may stay in the strata."
            )


def _has_same_levels(column: Column, values: Array) -> bool:
    """Whether the column is ``values`` (m,) under other labels, on so many rows that it is no coincidence."""
    n_levels = len(pd.unique(values))
    if len(values) < _ROWS_PER_SHARED_LEVEL * n_levels or column.missing.any():
        return False
    return is_relabelling(column.values, values)


def separates(levels: Array, y: Array) -> bool:
    """Whether all the outcomes ``y`` at one of the ``levels`` lie below all of those at another. Both are (m,)."""
    ranges = pd.Series(y).groupby(levels).agg(["min", "max"])
    return bool(ranges["max"].min() < ranges["min"].max())


def is_copy(column: Array, values: Array) -> bool:
    """Whether the column equals ``values`` or their complement, 1 - ``values``."""
    first_values = values[:_ROWS_TRIED_FIRST]
    if column[:_ROWS_TRIED_FIRST].tolist() not in (first_values.tolist(), (1 - first_values).tolist()):
        return False
    return bool(np.array_equal(column, values) or np.array_equal(column, 1 - values))


def check_proxies(sample: TwoPhaseSample) -> None:
    """Warn of a covariate that is a cheap reading of a costly arm. It is easily listed with the cheap columns.

    A continuous exposure has no arms, and is not checked.
    """
    if sample.treatment is not None:
        return
    share = sample.weight / sample.weight.sum()
    for (name, column), arm in product(sample.covariates.columns.items(), sample.free_arms):
        correlation = _correlation_if_proxy(column, sample.arm == arm, share)
        if correlation is not None:
            warn(
                f"Covariate {name!r} is a near-copy of the {sample.role} {sample.treatment_name!r} (correlation "
                f"{correlation:.2f}). If it is a proxy, it is no confounder, and adjusting for it ruins the overlap: "
                "list it among the strata or the auxiliary columns instead.",
                OverlapWarning,
                safe=True,
            )
            return


def _correlation_if_proxy(column: Column, in_arm: Array, weight: Array) -> float | None:
    """The column's weighted correlation with being in the arm, if it is as high as a proxy's. The arrays are (m,)."""
    known = ~column.missing
    values = column.values[known]
    a = in_arm[known].astype(float)
    if len(values) < _FEWEST_TO_CORRELATE or np.ptp(values) == 0 or np.ptp(a) == 0:
        return None
    share = weight[known] / max(weight[known].sum(), TINY)
    levels, level_of_unit = np.unique(values, return_inverse=True)
    if len(levels) <= _MOST_PROXY_LEVELS:
        correlation = _correlation_ratio(level_of_unit, a, share)
        threshold = _PROXY_CORRELATION
    elif column.levels is None:
        correlation = _absolute_correlation(values, a, share)
        threshold = _CONTINUOUS_PROXY_CORRELATION
    else:
        return None
    return correlation if correlation > threshold else None


def _correlation_ratio(level: Array, a: Array, share: Array) -> float:
    """eta = sqrt(Var E[a | level] / Var a). All are (n_units,), and the weights ``share`` add up to 1."""
    a = a - share @ a
    variance_between = np.sum(np.bincount(level, share * a) ** 2 / np.bincount(level, share))
    return float(np.sqrt(variance_between / (share @ a**2)))


def _absolute_correlation(x: Array, a: Array, share: Array) -> float:
    """|r| = sqrt(Cov(x, a)^2 / (Var x Var a)). All are (n_units,), and the weights ``share`` add up to 1."""
    a = a - share @ a
    x = x - share @ x
    variance_explained = (share @ (a * x)) ** 2 / (share @ x**2)
    return float(np.sqrt(variance_explained / (share @ a**2)))


def check_strata(design: Design) -> None:
    """Refuse a sampling stratum without a sampled unit, and warn of those with very few."""
    _refuse_empty_strata(design)
    sizes = design.stratum_sizes
    n_sampled = design.stratum_sampled
    sparse = np.flatnonzero((n_sampled < _VERY_FEW_SAMPLED) & (n_sampled < sizes))
    if len(sparse):
        start = f"{len(sparse)} strata have fewer than {_VERY_FEW_SAMPLED} sampled units"
        end = "Their variance is estimated from very little data. Merge each with a similar one."
        warn(
            f"{start} ({design.strata.describe(sparse)}) to stand for {sizes[sparse].sum()} phase-1 units. {end}",
            SamplingWarning,
            safe=f"{start} ({WITHHELD}). {end}",
        )


def _refuse_empty_strata(design: Design) -> None:
    sizes = design.stratum_sizes
    empty = np.flatnonzero(design.stratum_sampled == 0)
    if len(empty) == 0:
        return
    hold_all_unsampled = sizes[empty].sum() == design.n - design.m
    are_a_minority = 2 * len(empty) < design.strata.count
    if hold_all_unsampled and are_a_minority:
        raise ValueError(
            f"No unit was sampled in the strata {design.strata.describe(empty)}, which hold every unsampled unit, so "
            "this looks like a placeholder from a join. The weights need each unit's true stratum: pass as strata "
            "the phase-1 columns from which they were built."
        )
    raise ValueError(
        f"No unit was sampled in {len(empty)} of the {len(sizes)} strata ({design.strata.describe(empty)}; "
        f"{sizes[empty].sum()} phase-1 units), so phase 2 says nothing about them. Merge each such stratum "
        "with a similar one. Strata must be built on discrete phase-1 columns, never on a phase-2 column. "
        "Leave out any column that marks who was drawn, such as a subcohort."
    )


def check_phase2_is_measured(covariates: Covariates, names: list[str]) -> None:
    """Look for sampled rows that lack all the phase-2 columns ``names``.

    A learner that takes missing values would quietly leave such rows unadjusted.
    """
    # Where no row is sampled at all, the error below points to the sampling indicator.
    if not names and covariates.n_rows > 0:
        return
    is_blank = np.ones(covariates.n_rows, dtype=bool)
    for name in names:
        is_blank &= covariates.columns[name].missing
        if not is_blank.any():
            return
    if is_blank.all():
        raise ValueError(
            f"The phase-2 columns {listing(names)} are missing on every sampled row. Check that the sampling "
            "indicator is 1 for the units that were measured."
        )
    warn(
        f"{is_blank.sum()} sampled rows lack every phase-2 column ({listing(names)}), so nothing adjusts them for "
        "those confounders. If they were never measured, mark them as not sampled but as invited (invited, or "
        "invited_col).",
        SamplingWarning,
    )


def is_placeholder(values: Array, sample: TwoPhaseSample) -> bool:
    """Whether all unsampled units share one of the ``values`` (n,), although the design says that many should differ.

    If the value were real, each sampled unit that differs from it would have been left out with the chance 1 - q.
    """
    unsampled_values = values[~sample.design.sampled]
    if len(unsampled_values) == 0:
        return False
    filler = unsampled_values[0]
    if np.isnan(filler):
        all_share_it = np.isnan(unsampled_values).all()
        differs = ~np.isnan(values[sample.rows])
    else:
        all_share_it = (unsampled_values == filler).all()
        differs = values[sample.rows] != filler
    return bool(all_share_it and np.sum(1 - sample.design.q[differs]) > _IMPLAUSIBLE_ABSENCE)


def may_be_filled(values: Array, sample: TwoPhaseSample) -> bool:
    """Whether all unsampled units share one of the ``values`` (n,), and some sampled unit with q < 1 has another.

    A rare yes from a costly column, such as ``marker > 3``, looks like that. It is always safe to take it as costly.
    Blanks are no filler here, unlike in `is_placeholder`.
    """
    design = sample.design
    of_unsampled = values[design.unsampled]
    if len(of_unsampled) == 0 or not np.all(of_unsampled == of_unsampled[0]):
        return False
    return bool(np.any((values[design.rows] != of_unsampled[0]) & (design.q < 1)))


def _is_missing_only_if_unsampled(column: Column, sample: TwoPhaseSample) -> bool:
    """Whether no sampled unit lacks the phase-1 column, although a random sample would hold many that do."""
    missing = column.missing
    expected_in_sample = missing.sum() * sample.m / sample.n
    return bool(expected_in_sample > _IMPLAUSIBLE_ABSENCE and not missing[sample.rows].any())


def check_phase1_columns(phase1: Covariates, sample: TwoPhaseSample) -> None:
    """Refuse a phase-1 column that reveals who was sampled, and check the values of the auxiliary columns.

    Such a column would bias any enrichment g that is learned from it.
    """
    for name, column in phase1.columns.items():
        if _is_missing_only_if_unsampled(column, sample) or is_placeholder(column.values, sample):
            raise ValueError(
                f"Phase-1 column {name!r} is missing or constant on unsampled units but not on sampled ones, "
                "so it looks like a phase-2 column. List it under phase 2 (in a regression, make it missing on the "
                "unsampled rows), or fill it in for every unit. If every unit with another value was measured, add it "
                "to the strata. If people have several rows in a Cox model, name them as id."
            )
    auxiliary = phase1.select(name for name in phase1.names if name not in sample.covariates.columns)
    check_covariates(auxiliary.take(sample.design.counted))
