"""Find numbers such as -9 or 999 that stand for "missing" rather than for a measurement.

Throughout, ``distinct`` are a column's distinct values in order, and ``counts`` say how many units have each.
"""

import re

import numpy as np

from .._common import Array, some_rows

# 7 to 9, 77, 888, 96 to 99, 9998, 99.9 and so on; below zero also -1 to -6.
_CODE = re.compile(r"-?(9+[5-9]|9|6{2,}|7+|8+|9+\.9+)|-[1-6]")
# The commonest codes, which need less evidence: -9, 99, -999, 99.9 and so on.
_NINES = re.compile(r"-9+|9{2,}|-?9{2,}\.9+")
_LARGEST_INTEGERS = (2**15 - 1, 2**15, 2**31 - 1, 2**31, 2**63)  # The limits of integer types, which serve as codes.
_SYSTEM_MISSING_ABOVE = 1e36  # No measurement is so large, but some programs store a missing value as such a number.

_MOST_ROWS = 50_000  # Bounds the time of sorting. The column's two extremes are always kept.
_FEW_DISTINCT = 20  # With no more values a column may be a scale, which has no shape for a code to stand out from.

_TAIL = 20  # So many units next to a code give the scale of the tail. More would reach further into the bulk.
# In times that scale. In an exponential tail of known scale, a gap exceeds g with the chance exp(-g).
_IMPLAUSIBLE_GAP = 12
_IMPLAUSIBLE_LOG_GAP = 8

_FAR_OUT_RATIO = 10  # A code that is so many times the next value needs no other evidence.
_NORMAL_DECILE = 1.28  # The top decile of a normal distribution lies so many SDs above its median.
_MOST_SKEW = 1.4  # A bell's top decile is less than so many times as far from the median as its bottom decile.
_RUN_OUT_SDS = 4  # About 3 in 100,000 normal values lie so far above the median.
_RUN_OUT_GAP_SDS = 0.25  # Top-coding leaves no such gap below the top value.
_FEWEST_FAR_OUT = 3  # One or two units so far out may be real.

_FEWEST_NEGATIVE = 5  # Fewer small negative values may be real ones at the end of the range.
# How many times further the values must reach above zero than the codes do below it. Several negative values may be
# the lower end of a scale, and so need more.
_REACH_BESIDE_ONE_CODE = 5
_REACH_BESIDE_SEVERAL = 50

_NEIGHBOURS = 10  # On each side of a spike. Among whole numbers they include a round one, on which values heap too.
# A spike is so many times as common as its neighbours.
_SPIKE = 10  # Rounding makes some values commoner than others.
_SPIKE_IF_UNROUNDED = 3  # Among unrounded numbers, a few ties are already no chance.
# Numbers count as unrounded if they seldom tie, and most have more than one decimal.
_LEAST_SHARE_DISTINCT = 0.9
_MOST_SHARE_ROUND = 0.5


def find_missing_codes(values: Array) -> list[float]:
    """The values that both look like a code and stand apart from the rest of the column."""
    if ((values == 0) | (values == 1)).all():
        return []
    values = values[~np.isnan(values)]
    if len(values) > _MOST_ROWS:
        values = np.append(values[some_rows(len(values), _MOST_ROWS)], [values.min(), values.max()])
    distinct, counts = np.unique(values, return_counts=True)
    is_system_missing = (distinct < -_SYSTEM_MISSING_ABOVE) | (distinct > _SYSTEM_MISSING_ABOVE)
    codes = list(distinct[is_system_missing])
    distinct = distinct[~is_system_missing]
    counts = counts[~is_system_missing]
    if len(distinct) > 2:
        codes += _codes_beyond_a_gap(distinct[::-1], counts[::-1])
        codes += _codes_beyond_a_gap(distinct, counts)
        codes += _negative_codes(distinct, counts)
        codes += _spikes(distinct, counts)
        if _top_is_far_out(distinct, counts):
            codes.append(distinct[-1])
    return sorted({float(code) for code in codes})


def _looks_like_code(value: float) -> bool:
    return abs(value) in _LARGEST_INTEGERS or _CODE.fullmatch(_written(value)) is not None


def _is_nines(value: float) -> bool:
    return _NINES.fullmatch(_written(value)) is not None


def _written(value: float) -> str:
    """The value's digits, without the noise that single precision adds to 99.9."""
    return f"{value:.0f}" if value == round(value) else f"{value:.7g}"


def _codes_beyond_a_gap(distinct: Array, counts: Array) -> list[float]:
    """Codes at the start of ``distinct``, which runs from one end of the column inwards."""
    n_codes = 0
    for n_outer in range(1, len(distinct) - 1):
        code = distinct[n_outer - 1]
        if not _looks_like_code(code):
            break
        inner = slice(n_outer, n_outer + _TAIL)
        if _is_beyond_a_gap(code, counts[:n_outer].sum(), distinct[inner], counts[inner]):
            n_codes = n_outer
    return list(distinct[:n_codes])


def _is_beyond_a_gap(code: float, n_beyond: int, inner: Array, inner_counts: Array) -> bool:
    """Whether the gap from ``code`` to the next distinct values ``inner`` is too wide. ``n_beyond`` units lie past it.

    In an exponential tail, the gap after the i-th most extreme unit, times i, is exponential with the same mean for
    every i (Renyi). A code makes its gap far wider than the next ones imply. Top-coding piles units up but does not.
    """
    tail = np.repeat(inner, np.minimum(inner_counts, _TAIL))[:_TAIL]
    # Rounded values leave a gap of one step anyway, and their ties can make the tail's scale zero.
    step = np.median(np.abs(np.diff(inner)))
    gap = abs(code - tail[0]) - step
    scale = max(_tail_scale(tail, n_beyond), step / 2)
    is_apart = n_beyond * gap > _IMPLAUSIBLE_GAP * scale
    if is_apart and code > tail[0] and tail[-1] >= 0:
        # Costs and counts have tails that are exponential only on the log scale.
        log_tail = np.log1p(tail)
        log_gap = np.log1p(code) - log_tail[0]
        is_apart = n_beyond * log_gap > _IMPLAUSIBLE_LOG_GAP * _tail_scale(log_tail, n_beyond)
    return bool(is_apart)


def _tail_scale(tail: Array, n_beyond: int) -> float:
    """The mean of i |x_(i) - x_(i+1)| over the ``tail`` (n_units,), whose first unit has the rank i = n_beyond + 1."""
    ranks = n_beyond + np.arange(1, len(tail))
    return float(np.mean(np.abs(np.diff(tail)) * ranks))


def _top_is_far_out(distinct: Array, counts: Array) -> bool:
    """Whether the top value is a code that one stray value below it hides from the test of the gap.

    It is either ten times the next value, or repeated where a bell-shaped column has run out, as 99 is among ages.
    """
    top = distinct[-1]
    second = distinct[-2]
    if len(distinct) <= _FEW_DISTINCT or not _looks_like_code(top):
        return False
    ranks = np.cumsum(counts[:-1])
    bottom_decile, median, top_decile = distinct[np.searchsorted(ranks, np.array([0.1, 0.5, 0.9]) * ranks[-1])]
    sd = (top_decile - median) / _NORMAL_DECILE
    is_bell_shaped = 0 < top_decile - median < _MOST_SKEW * (median - bottom_decile)
    end_of_bell = max(median + _RUN_OUT_SDS * sd, second + _RUN_OUT_GAP_SDS * sd)
    is_past_the_bell = is_bell_shaped and counts[-1] >= _FEWEST_FAR_OUT and top > end_of_bell
    return bool(is_past_the_bell or top > _FAR_OUT_RATIO * second > 0)


def _negative_codes(distinct: Array, counts: Array) -> list[float]:
    """The negative values, if all of them are codes.

    Small negative codes leave no gap in a count or a cost. A scale from -3 to 3 must not be taken for that.
    """
    negative = distinct[distinct < 0]
    n_others = len(distinct) - len(negative)
    if len(negative) == 0 or n_others < 2 or not all(_looks_like_code(value) for value in negative):
        return []
    if all(_is_nines(value) for value in negative):
        return list(negative)
    reach = _REACH_BESIDE_ONE_CODE if len(negative) == 1 else _REACH_BESIDE_SEVERAL
    is_repeated = counts[: len(negative)].sum() >= _FEWEST_NEGATIVE
    reaches_far_above = distinct[-1] / reach >= -negative[0]
    return list(negative) if is_repeated and reaches_far_above else []


def _spikes(distinct: Array, counts: Array) -> list[float]:
    """Nines inside the range that are far commoner than their neighbours. The top may be top-coded, and is left out."""
    if len(distinct) <= _FEW_DISTINCT or counts.max() < _SPIKE_IF_UNROUNDED:
        return []
    factor = _SPIKE_IF_UNROUNDED if _is_unrounded(distinct, counts) else _SPIKE
    below_top = distinct[:-1]
    could_be_nines = (below_top <= -9) | (below_top >= 99)
    spikes = []
    for j in np.flatnonzero(could_be_nines & (counts[:-1] >= factor)):
        if not _is_nines(distinct[j]):
            continue
        counts_below = counts[max(j - _NEIGHBOURS, 0) : j]
        counts_above = counts[j + 1 : j + 1 + _NEIGHBOURS]
        # The second largest, so that one other spike nearby does not hide this one.
        usual = np.sort(np.concatenate([counts_below, counts_above]))[-2]
        if counts[j] >= factor * usual:
            spikes.append(distinct[j])
    return spikes


def _is_unrounded(distinct: Array, counts: Array) -> bool:
    seldom_ties = len(distinct) > _LEAST_SHARE_DISTINCT * counts.sum()
    return bool(seldom_ties and np.mean(distinct == distinct.round(1)) < _MOST_SHARE_ROUND)
