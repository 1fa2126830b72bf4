"""A table is given a whole data frame, but its design reads only the columns that are named."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._checks.labelled_groups import groups_in_table
from .._columns import coding
from .._columns.follow_up import as_days
from .._columns.tables import Table
from .._common import Array, listing
from .._sample.design import Design
from .._sample.sample import TwoPhaseSample
from .._scores.allowances import TOLERATED_BIAS
from .._warnings import SamplingWarning, warn
from .fit import TableFit
from .response_by_group import warn_of_response_by_group

_IMPLAUSIBLE_Z = 3.3  # One column in a thousand passes this by chance.
_MOSTLY = 0.5  # A site has rows in both phases. A costly column that was filled shares one value between them.
_MOST_LEVELS = 20  # Text with more is likely an identifier.
_FEWEST_CONTINUED_ROWS = 10  # Fewer could match by chance, where times are whole years.
_NEARLY_ALL = 0.9  # A person's follow-up may have gaps.


def warn_of_unused_predictors(fit: TableFit, unused: Table) -> None:
    if not fit.sample.drawn_design.is_census:
        weighted_influence = (fit.terms.to_coefficients @ fit.influence) * fit.share
        warn_of_unbalanced_columns(fit.sample, unused, weighted_influence, fit.coefficients.se)


def warn_of_unbalanced_columns(sample: TwoPhaseSample, unused: Table, weighted_influence: Array, se: Array) -> None:
    """Warn of columns that the weights leave unbalanced, if balancing one would move an estimate.

    That shift is the column's imbalance, times the slope of the estimate's influence on the column. The influence,
    times each unit's share of the weight, is (n_estimates, m). The other columns are then checked as labels of sites.
    """
    design = sample.drawn_design
    tolerated = TOLERATED_BIAS * se
    names = []
    for name, values in _cheap_numbers(unused, design):
        centred = values - np.average(values[design.rows], weights=design.weight)
        gap, gap_se, variance = _imbalance(centred, design)
        slope = weighted_influence @ centred[sample.rows] / variance
        shift = slope * gap
        if abs(gap) > _IMPLAUSIBLE_Z * gap_se and np.any(np.abs(shift) > tolerated):
            names.append(name)
    if names and not design.is_estimated:
        warn(
            f"The weighted phase 2 does not match the cohort in {listing(dict.fromkeys(names))}, and that moves the "
            "results. If who was measured depended on it, add it to the strata, or correct the probabilities. If it "
            "marks a subcohort, some who were drawn were not measured: pass all who were drawn as invited. If it was "
            "computed from a costly column, or is the random number of the draw, drop it from the data.",
            SamplingWarning,
            safe=True,
        )
    elif names:
        warn(
            f"Who was measured depends on {listing(dict.fromkeys(names))}, which the weights do not allow for, and "
            "the results are biased by it. Only the analysed cheap columns, the strata and auxiliary are used. If it "
            "is known for everyone, list it in auxiliary=[...]. If it was computed from a costly column, drop it.",
            SamplingWarning,
            safe=True,
        )
    # A column may be unbalanced only because it goes with a site, so look for such a site as well.
    other_groups = ((name, group) for name, group in _cheap_groups(unused, design) if name not in names)
    warn_of_response_by_group(sample, weighted_influence, se, other_groups)


def warn_of_unused_entry(fit: TableFit, unused: Table) -> None:
    """Warn if a Cox model has no entry, though a column starts each of a cluster's rows where the one before ended.

    That shows only where each cluster is one person.
    """
    design = fit.sample.design
    if fit.rows.time is None or "entry" in fit.rows.extras or design.clusters is None:
        return
    # A marginal model of repeated events rightly has no entry. It puts each event of a person in its own stratum.
    exit_before = _exit_before(fit.rows.time, design.clusters[design.rows], fit.rows.baseline_stratum)
    if len(exit_before) < _FEWEST_CONTINUED_ROWS:
        return
    continued_rows = fit.sample.rows[exit_before.index]
    for column in unused.columns():
        if not (coding.is_numeric(column) or column.dtype.kind == "m"):
            continue
        start = coding.to_float(column) if coding.is_numeric(column) else as_days(column).to_numpy()
        if np.isclose(start[continued_rows], exit_before).mean() > _NEARLY_ALL:
            warn(
                f"{column.name!r} starts each row where its cluster's row before ended, but every row is counted as at "
                f"risk from time 0, which biases the results. If the rows are a person's intervals, pass "
                f"entry={column.name!r}, and the person as id=...",
                SamplingWarning,
                safe=True,
            )


def _exit_before(exit_: Array, cluster: Array, stratum: Array) -> pd.Series:
    """The latest earlier exit in each row's cluster and stratum, indexed by the row's position in the arguments (m,).

    Rows without an earlier exit are left out, and of tied rows only the first is kept.
    """
    rows = pd.DataFrame({"exit": exit_, "cluster": cluster, "stratum": stratum}).drop_duplicates()
    return rows.sort_values("exit").groupby(["cluster", "stratum"])["exit"].shift().dropna()


def _cheap_groups(table: Table, design: Design) -> Iterator[tuple[str, Array]]:
    """The columns that may label groups, if most of their values occur in both phases, as a costly one's do not."""
    for name, group in groups_in_table(table):
        if np.isin(np.unique(group[design.rows]), group[~design.sampled]).mean() > _MOSTLY:
            yield name, group


def _imbalance(centred: Array, design: Design) -> tuple[float, float, float]:
    """For values (n,) with the weighted mean 0 in phase 2: their mean in the cohort, its SE, and their variance.

    Under non-response the invited are the better comparison, since the luck of their own draw is in both means.
    """
    if design.invitation is None:
        gap = np.average(centred, weights=design.survey_weight())
        chance = design.q
    else:
        invited = np.flatnonzero(design.invitation.invited)
        gap = np.average(centred[invited], weights=design.survey_weight(invited) / design.invitation.q[invited])
        chance = np.minimum(design.q / design.draw_probability, 1)
    noise = centred[design.rows] * design.weight * np.sqrt(1 - chance)
    if design.clusters is not None:
        noise = np.bincount(design.clusters[design.rows], noise)  # Whole clusters may respond or not.
    gap_se = np.linalg.norm(noise) / design.weight.sum()
    variance = np.average(centred[design.rows] ** 2, weights=design.weight)
    return float(gap), float(gap_se), float(variance)


def _cheap_numbers(table: Table, design: Design) -> Iterator[tuple[str, Array]]:
    """Complete columns, or the indicators of their levels, that vary among the sampled units and among the others.

    One that is constant on the unsampled rows was probably computed from a costly one.
    """
    for column in table.columns():
        for values in _as_numbers(column):
            if np.isfinite(values).all() and np.ptp(values[design.sampled]) > 0 and np.ptp(values[~design.sampled]) > 0:
                yield str(column.name), values


def _as_numbers(column: pd.Series) -> list[Array]:
    """A numeric column as it is, or an indicator (n,) for each level. Labels with blanks or many levels give none."""
    if coding.is_numeric(column):
        return [coding.to_float(column)]
    try:
        codes, levels = coding.factorize(column)
    except (TypeError, ValueError):
        return []  # No model reads it, so it may hold anything.
    if len(levels) > _MOST_LEVELS or codes.min() < 0:
        return []
    return [(codes == code).astype(float) for code in range(len(levels))]
