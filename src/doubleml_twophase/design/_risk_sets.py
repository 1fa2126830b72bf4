"""The matched risk sets of a nested case-control design: whom they hold, and with what chance a unit is drawn."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._common import Array

# Relative to a caliper's width. A distance that exceeds the width only by rounding error still matches.
_CALIPER_ROUNDING = 1e-12
# Stands in for zero where every eligible control is taken. Its logarithm is finite, so running sums can be subtracted.
_LEAST_CHANCE_PASSED_OVER = 1e-30


class Caliper(NamedTuple):
    """A control's value may differ from its case's by at most ``width``."""

    values: Array  # (n_units,)
    width: float


@dataclass(frozen=True)
class RiskSets:
    """Unit i is in the risk set of case j if start[i] < stop[j] <= stop[i], and it is within every caliper.

    All arrays are (n_units,). ``start`` and ``stop`` come from `ranked_spans`, so that rule also holds a risk set to
    its case's matching ``group``. ``n_controls`` is how many to draw for a unit that is a case.
    """

    is_case: Array
    start: Array
    stop: Array
    group: Array
    calipers: list[Caliper]
    n_controls: Array
    index: pd.Index | None


def ranked_spans(spans: Array, group: Array) -> Array:
    """Times of entry and exit, (2, n_units), as integers that are ordered by matching group and then by time."""
    ranks = np.unique(spans.ravel(), return_inverse=True)[1]
    # Every rank is below spans.size, so no two groups overlap.
    return np.asarray(group.astype(np.int64) * spans.size + ranks.reshape(spans.shape))


def draw_controls(sets: RiskSets, rng: np.random.Generator) -> Array:
    """How often each unit is drawn, as (n_units,), if every case gets a simple random sample from its risk set."""
    times_drawn = np.zeros(len(sets.is_case), dtype=int)
    for case, members in _members_by_case(sets):
        wanted = sets.n_controls[case]
        # One more than needed, in random order, since the case itself may be among them.
        n_drawn = min(wanted + 1, len(members))
        drawn = members[rng.choice(len(members), n_drawn, replace=False)]
        controls = drawn[drawn != case][:wanted]
        times_drawn[controls] += 1
    return times_drawn


def inclusion_probabilities(sets: RiskSets) -> Array:
    """Samuelsen's q = 1 - prod_j (1 - c_j / r_j) over the risk sets j that hold a unit, and 1 for a case.

    Of r_j eligible controls, c_j are drawn. The result is (n_units,).
    """
    log_never_drawn = _log_never_drawn_by_case(sets) if sets.calipers else _log_never_drawn_by_running_sum(sets)
    # abs() and not a minus sign, which would give -0.0 to a unit that is in no risk set.
    return np.where(sets.is_case, 1.0, np.abs(np.expm1(log_never_drawn)))


def _log_never_drawn_by_case(sets: RiskSets) -> Array:
    """sum_j log(1 - c_j / r_j) over the risk sets that hold each unit, as (n_units,), one risk set at a time."""
    log_never_drawn = np.zeros(len(sets.is_case))
    for case, members in _members_by_case(sets):
        log_never_drawn[members] += _log_passed_over(sets, case, len(members))
    return log_never_drawn


def _log_never_drawn_by_running_sum(sets: RiskSets) -> Array:
    """The same sum without calipers. A unit is then in the risk sets of all cases between its entry and its exit."""
    cases = np.flatnonzero(sets.is_case)
    log_passed_over = _log_passed_over(sets, cases, _numbers_at_risk(sets))
    order = np.argsort(sets.stop[cases], kind="stable")
    case_times = sets.stop[cases[order]]
    running_sum = np.append(0, np.cumsum(log_passed_over[order]))
    at_entry = running_sum[np.searchsorted(case_times, sets.start, "right")]
    at_exit = running_sum[np.searchsorted(case_times, sets.stop, "right")]
    return np.asarray(at_exit - at_entry)


def _log_passed_over(sets: RiskSets, case: Array | int, set_size: Array | int) -> Array:
    """log(1 - c / r): the log chance that one of a case's r eligible controls is not among the c that are drawn.

    ``case`` is one row or (n_cases,) of them, and ``set_size`` is the size of each one's risk set.
    """
    # A case is in its own risk set unless its event came at its very entry.
    is_in_own_set = sets.start[case] < sets.stop[case]
    n_eligible = np.where(is_in_own_set, set_size - 1, set_size)
    passed_over = 1 - sets.n_controls[case] / np.maximum(n_eligible, 1)
    return np.asarray(np.log(np.maximum(passed_over, _LEAST_CHANCE_PASSED_OVER)))


def _numbers_at_risk(sets: RiskSets) -> Array:
    """The size of each case's risk set without regard to calipers, as (n_cases,)."""
    case_times = sets.stop[sets.is_case]
    n_entered = np.searchsorted(np.sort(sets.start), case_times)
    n_left = np.searchsorted(np.sort(sets.stop), case_times)
    return np.asarray(n_entered - n_left)


def _members_by_case(sets: RiskSets) -> Iterator[tuple[int, Array]]:
    """Each case's row, with the rows of its matched risk set, which as a rule holds the case itself."""
    cases = np.flatnonzero(sets.is_case)
    by_exit = np.argsort(sets.stop, kind="stable")
    start_by_exit = sets.start[by_exit]
    # In order of exit, the units of a case's group who have not left by its time are those from first to end.
    firsts = np.searchsorted(sets.stop[by_exit], sets.stop[cases])
    ends = np.cumsum(np.bincount(sets.group))[sets.group[cases]]
    for case, first, end, n_at_risk in zip(cases, firsts, ends, _numbers_at_risk(sets), strict=True):
        members = by_exit[first:end]
        # Without late entry, this spares a pass over the cohort for every case.
        if n_at_risk < len(members):
            has_entered = start_by_exit[first:end] < sets.stop[case]
            members = members[has_entered]
        for values, width in sets.calipers:
            is_near = np.abs(values[members] - values[case]) <= width * (1 + _CALIPER_ROUNDING)
            members = members[is_near]
        yield int(case), members
