"""Sites whose rates of response differ, and which stand in a column that a table's call does not name."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._checks.labelled_groups import FEWEST_SITES, LARGE_SITE, count_of
from .._common import TINY, Array, group_sums
from .._sample.design import Design
from .._sample.sample import TwoPhaseSample
from .._scores.allowances import TOLERATED_BIAS
from .._warnings import SamplingWarning, warn

_IMPLAUSIBLE_Z = 3.3  # One estimate in a thousand passes this by chance.


def warn_of_response_by_group(
    sample: TwoPhaseSample, weighted_influence: Array, se: Array, unused: Iterable[tuple[str, Array]]
) -> None:
    """Warn if weighting each group of an ``unused`` column (n,) up to its invited units would move an estimate.

    The influence, times each unit's share of the weight, is (n_estimates, m).
    """
    whole = sample.whole or sample
    design = whole.design
    if design.estimated_q is None:
        return
    influence = np.zeros((len(se), whole.m))  # Those outside a subset have none.
    influence[:, np.searchsorted(whole.rows, sample.rows)] = weighted_influence
    for name, group in unused:
        if not FEWEST_SITES <= count_of(group) <= design.m / LARGE_SITE:
            continue
        shift, noise = _shift_by_reweighting(influence, group, design)
        if np.any(np.abs(shift) > np.maximum(_IMPLAUSIBLE_Z * noise, TOLERATED_BIAS * se)):
            warn(
                f"Who was measured differs between the values of {name!r}. The call does not name that column, so "
                "the results are biased by it. If they are sites or other groups, list that column in auxiliary.",
                SamplingWarning,
                safe=True,
            )
            return


def _shift_by_reweighting(influence: Array, group: Array, design: Design) -> tuple[Array, Array]:
    """How far each estimate moves if every ``group`` (n,) is weighted up to its invited units, and its SD by chance.

    A unit's gap g is its weight as one of the invited, less its weight as one of the measured. The shift is
    sum_c sum_{i in c} t_i (G_c - g_i) / I_c. Here t is the sampled units' weighted ``influence`` (n_estimates, m), G_c
    the total gap of group c, and I_c the weight of its invited. A unit's own gap says nothing of its group.
    Both results are (n_estimates,).
    """
    invitation = design.invitation
    assert invitation is not None
    n_groups = count_of(group)
    as_invited = np.divide(design.survey_weight(), invitation.q, out=np.zeros(design.n), where=invitation.invited)
    gap = as_invited - design.on_all_rows(design.weight, 0.0)
    of_invited = np.bincount(group, as_invited) + TINY

    totals = group_sums(influence, group[design.rows], n_groups) / of_invited
    own_parts = group_sums(influence * gap[design.rows], group[design.rows], n_groups) / of_invited
    shift = totals @ np.bincount(group, gap) - own_parts.sum(axis=1)
    variance = totals**2 @ _variance_of_totals(gap, group, design.clusters) + np.sum(own_parts**2, axis=1)
    return shift, np.sqrt(variance)


def _variance_of_totals(values: Array, group: Array, clusters: Array | None) -> Array:
    """For each group, the sum of the squares of its units' values or of its clusters' totals. All arrays are (n,)."""
    if clusters is None:
        return np.bincount(group, values**2)
    by_cell = pd.Series(values).groupby([group, clusters]).sum()
    return np.bincount(by_cell.index.get_level_values(0), by_cell**2)
