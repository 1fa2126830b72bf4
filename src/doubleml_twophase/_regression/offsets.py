"""An offset that is the time at risk itself, where its logarithm was meant."""

from dataclasses import replace

import numpy as np
from scipy.stats import skew

from .._common import TINY, Array
from .._warnings import TwoPhaseWarning, warn
from .solver import Family, Rows, Solver, State

_SKEW_OF_LOGS = -0.5  # Logarithms of times have a long lower tail. That of an exponential time has the skew -1.1.
_LOWER_TAIL = 0.2  # The share of the distinct values that shows it, whatever the end of follow-up does to the rest.
_FEWEST_FOR_SKEW = 3  # Fewer values have no skew.
_CONSTANT_RANGE = 1e-9  # An offset whose range is a smaller share of its largest value is taken as constant.
_WIDEST_LOGS = 30  # Logarithms this far apart are of times that differ ten trillion times.
_SURE_Z = 3.0  # Rejects a right offset in about one fit of 700.


def refuse_if_not_logged(family: Family, rows: Rows) -> None:
    """An offset too wide to be a logarithm would overflow the fit."""
    offset = rows.extras.get("offset")
    if family.link != "log" or offset is None:
        return
    if offset.min() >= 0 and np.ptp(offset) > _WIDEST_LOGS:
        raise ValueError(
            f"The offset runs from {offset.min():g} to {offset.max():g}, so it looks like the time at risk itself. An "
            "offset is added to the log of the rate. Pass its logarithm: offset=np.log(...)."
        )


def _is_shaped_like_logs(offset: Array) -> bool:
    """Times that are cut off by the end of a study are skewed to the left too, but their lower tail is short."""
    distinct = np.unique(offset)
    lower_tail = distinct[: int(_LOWER_TAIL * len(distinct))]
    has_long_tail = len(lower_tail) < _FEWEST_FOR_SKEW or skew(lower_tail) < _SKEW_OF_LOGS
    return bool(skew(offset) < _SKEW_OF_LOGS and has_long_tail)


def warn_if_not_logged(solver: Solver, share: Array, as_given: State) -> None:
    """If a Poisson table's offset is not shaped like a logarithm, and the counts speak for its logarithm."""
    rows = solver.rows
    offset = rows.extras.get("offset")
    if solver.family.link != "log" or offset is None:
        return
    is_constant = np.ptp(offset) < _CONSTANT_RANGE * offset.max()
    if offset.min() <= 0 or is_constant or _is_shaped_like_logs(offset):
        return
    logged = rows.with_extra("offset", np.log(offset))
    if_logged = replace(solver, rows=logged).solve(share, solver.family.start(logged, share))
    means = rows.y - as_given.residuals(rows)
    rival_means = rows.y - if_logged.residuals(logged)
    if _speak_for_rival(rows.y, means, rival_means, share):
        warn(
            "The counts follow the offset's logarithm far better than the offset, so it looks like the time at risk "
            "itself. An offset is added to the log of the rate, and the table is then wrong. Pass its logarithm: "
            "offset=np.log(...).",
            TwoPhaseWarning,
            safe=True,
        )


def _speak_for_rival(counts: Array, means: Array, rival_means: Array, share: Array) -> bool:
    """Whether the rival has the higher likelihood, and Cox's test of non-nested models rejects the ``means`` for it.

    That test sets the log likelihood ratio against its expectation under the ``means``. The difference is the sum of
    (y - mean) log(rival / mean), with each unit's ``share`` of the weight. All arrays are (m,).
    """
    log_ratio = np.log(np.maximum(rival_means, TINY) / np.maximum(means, TINY))
    log_likelihood_ratio = share @ (counts * log_ratio - (rival_means - means))
    statistic = np.sum(share * (counts - means) * log_ratio)
    # Residuals around the worse fit would count its misfit as noise.
    standard_error = np.linalg.norm(share * (counts - rival_means) * log_ratio)
    return bool(log_likelihood_ratio > 0 and statistic > _SURE_Z * standard_error)
