"""Levels of a Cox model's column in which phase 2 has cases alone, as a small centre may in a case-cohort study."""

import numpy as np

from .._common import Array, listing
from .._warnings import SamplingWarning, warn
from .fit import TableFit

_LEAST_CONTROL_WEIGHT = 2  # With less, most units without an event were measured, and few can be missing from a level.
_FEW_CONTROLS = 3  # A level may lack so many sampled controls by chance.


def warn_of_levels_with_cases_alone(fit: TableFit) -> None:
    """Warn of such a level if a few sampled controls would outweigh its cases. Its hazard is then far too high.

    Where most controls were measured, such a level really has few of them, and nothing is said.
    """
    is_case = fit.rows.y == 1
    if fit.rows.time is None or is_case.all():
        return
    control_weight = np.mean(1 / fit.sample.as_drawn.q[~is_case])
    if control_weight < _LEAST_CONTROL_WEIGHT:
        return
    # A baseline stratum with one case has no say in the coefficients, and matched sets that lost their controls abound.
    fewest_cases = dict.fromkeys(fit.terms.extras.get("baseline_strata", []), 2)
    fewest_cases |= {name: 1 for name in fit.terms.variables if fit.terms.is_discrete(name)}
    for name, fewest in fewest_cases.items():
        column = fit.sample.covariates.columns[name]
        n_cases = _size_if_all_are_cases(column.values, is_case)
        is_doubtful = (n_cases >= fewest) & (n_cases < _FEW_CONTROLS * control_weight)
        if is_doubtful.any():
            levels = listing(np.unique(np.asarray(column.as_given())[is_doubtful].astype(str)))
            advice = (
                "Those without one are then missing from its risk sets, so its hazard and the risks are too high. "
                "Merge it with a similar level, or leave it out with subset."
            )
            warn(
                f"Where {name!r} is {levels}, every sampled unit has the event. {advice}",
                SamplingWarning,
                safe=f"In a level of {name!r}, every sampled unit has the event. {advice}",
            )


def _size_if_all_are_cases(values: Array, is_case: Array) -> Array:
    """For each unit, how many share its value, or 0 if any of those is no case. All arrays are (m,)."""
    _, level, size = np.unique(values, return_inverse=True, return_counts=True)
    has_control = np.bincount(level, ~is_case) > 0
    return np.asarray(np.where(has_control, 0, size)[level])
