"""Checks that need more than one column: do the design and the data agree?"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from .._columns.covariates import Covariates
from .._common import Array, listing
from .._sample.design import Design
from .._sample.sample import TwoPhaseSample
from .._warnings import WITHHELD, OverlapWarning, SamplingWarning, warn
from .measurements import check_covariates

_VERY_FEW_SAMPLED = 5
_FEWEST_TO_CORRELATE = 30
_MOST_PROXY_LEVELS = 5
_PROXY_CORRELATION = 0.5
_CONTINUOUS_PROXY_CORRELATION = 0.7
_IMPLAUSIBLE_ABSENCE = 10
_ROWS_TRIED_FIRST = 20


def check_arms(a: Array, names: Sequence[str], label: str) -> None:
    for arm, name in enumerate(names):
        if (count := int((a == arm).sum())) < 2:
            raise ValueError(
                f"{label} has {count} {name} units in phase 2, and an effect needs at least two in each arm. "
                "Check its coding, or sample more units from that arm."
            )


def check_role(covariates: Covariates, role: str, name: str, values: Array) -> None:
    """The outcome or the treatment among the covariates, under its own name or as a copy."""
    for covariate, column in covariates.columns.items():
        if covariate == name or (is_copy(column.values, values) and np.ptp(values) > 0):
            raise ValueError(
                f"Covariate {covariate!r} is the {role} {name!r}, or a copy of it. Adjusting for it "
                "makes the effect meaningless: remove it from the covariates. It may stay in the strata."
            )


def check_proxies(sample: TwoPhaseSample) -> None:
    """A cheap reading of a costly treatment is easily listed with the other cheap columns."""
    if sample.treatment is not None:
        return
    share = sample.weight / sample.weight.sum()
    for (name, column), inside in product(sample.covariates.columns.items(), sample.in_arm[sample.n_arms == 2 :]):
        known = ~column.missing
        values, a, own = column.values[known], 1.0 * inside[known], share[known] / max(share[known].sum(), 1e-300)
        if len(values) < _FEWEST_TO_CORRELATE or np.ptp(values) == 0 or np.ptp(a) == 0:
            continue
        a, levels = a - own @ a, np.unique(values, return_inverse=True)[1]
        if levels.max() < _MOST_PROXY_LEVELS:
            explained, bar = np.sum(np.bincount(levels, own * a) ** 2 / np.bincount(levels, own)), _PROXY_CORRELATION
        elif column.levels is None:
            centred = values - own @ values
            explained, bar = (own @ (a * centred)) ** 2 / (own @ centred**2), _CONTINUOUS_PROXY_CORRELATION
        else:
            continue
        if (correlation := np.sqrt(explained / (own @ a**2))) > bar:
            warn(
                f"Covariate {name!r} is a near-copy of the treatment {sample.treatment_name!r} (correlation "
                f"{correlation:.2f}). If it is a proxy, it is no confounder, and adjusting for it ruins the overlap: "
                "list it among the strata or the auxiliary columns instead.",
                OverlapWarning,
                safe=True,
            )
            return


def is_copy(column: Array, values: Array) -> bool:
    first = values[:_ROWS_TRIED_FIRST]
    if column[:_ROWS_TRIED_FIRST].tolist() not in (first.tolist(), (1 - first).tolist()):
        return False
    return bool(np.array_equal(column, values) or np.array_equal(column, 1 - values))


def check_strata(design: Design) -> None:
    sizes, sampled = design.stratum_sizes, design.stratum_sampled
    empty = np.flatnonzero(sampled == 0)
    if len(empty) and sizes[empty].sum() == design.n - design.m and design.strata.count > 2 * len(empty):
        raise ValueError(
            f"No unit was sampled in the strata {design.strata.describe(empty)}, which hold every unsampled unit, so "
            "this looks like a placeholder from a join. The weights need each unit's true stratum: pass as strata "
            "the phase-1 columns from which they were built."
        )
    if len(empty):
        raise ValueError(
            f"No unit was sampled in {len(empty)} of the {len(sizes)} strata ({design.strata.describe(empty)}; "
            f"{sizes[empty].sum()} phase-1 units), so phase 2 says nothing about them. Merge each such stratum "
            "with a similar one. Strata must be built on discrete phase-1 columns, never on a phase-2 column."
        )
    few = np.flatnonzero((sampled < _VERY_FEW_SAMPLED) & (sampled < sizes))
    if len(few):
        start = f"{len(few)} strata have fewer than {_VERY_FEW_SAMPLED} sampled units"
        end = "Their variance is estimated from very little data. Merge each with a similar one."
        warn(
            f"{start} ({design.strata.describe(few)}) to stand for {sizes[few].sum()} phase-1 units. {end}",
            SamplingWarning,
            safe=f"{start} ({WITHHELD}). {end}",
        )


def check_phase2_is_measured(covariates: Covariates, names: list[str]) -> None:
    """A learner that takes missing values would quietly leave such rows unadjusted."""
    blank = np.full(covariates.n_rows, bool(names))
    for name in names:
        if not (blank := blank & covariates.columns[name].missing).any():
            return
    if blank.all():
        raise ValueError(
            f"The phase-2 columns {listing(names)} are missing on every sampled row. Check that the sampling "
            "indicator is 1 for the units that were measured."
        )
    if blank.any():
        warn(
            f"{blank.sum()} sampled rows lack every phase-2 column ({listing(names)}), so nothing adjusts them for "
            "those confounders. If they were never measured, mark them as not sampled but as invited (invited, or "
            "invited_col).",
            SamplingWarning,
        )


def is_placeholder(values: Array, sample: TwoPhaseSample) -> bool:
    """Whether all unsampled units share one value, although the design says that many should differ."""
    rest = values[~sample.design.sampled]
    if len(rest) == 0:
        return False
    if np.isnan(rest[0]):
        same, differing = np.isnan(rest).all(), ~np.isnan(values[sample.rows])
    else:
        same, differing = (rest == rest[0]).all(), values[sample.rows] != rest[0]
    return bool(same and np.sum(1 - sample.design.q[differing]) > _IMPLAUSIBLE_ABSENCE)


def check_phase1_columns(phase1: Covariates, sample: TwoPhaseSample) -> None:
    """A column that reveals who was sampled would bias any g that is learned from it."""
    for name, column in phase1.columns.items():
        missing = column.missing
        only_when_unsampled = missing.sum() * sample.m / sample.n > _IMPLAUSIBLE_ABSENCE
        if (only_when_unsampled and not missing[sample.rows].any()) or is_placeholder(column.values, sample):
            raise ValueError(
                f"Phase-1 column {name!r} is missing or constant on unsampled units but not on sampled ones, "
                "so it looks like a phase-2 column. List it under phase 2 (in a regression, make it missing on the "
                "unsampled rows), or fill it in for every unit. If every unit with another value was measured, add it "
                "to the strata."
            )
    auxiliary = phase1.select(name for name in phase1.names if name not in sample.covariates.columns)
    check_covariates(auxiliary.take(sample.design.counted))
