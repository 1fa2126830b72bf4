"""Case-cohort and nested case-control samples."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._columns.tables import check_aligned
from .._common import Array, RandomState, Stream, check_count, generator, root_seed
from .._warnings import SamplingWarning, warn
from ._case_columns import read_cases, read_risk_sets
from ._drawing import choose_within_strata
from ._inputs import per_stratum, read_tables, whole_numbers
from ._risk_sets import draw_controls, inclusion_probabilities
from ._strata import read_strata

# A share of the cohort. If more could never be drawn, the analysis leans on an assumption that the user should hear of.
_MANY_NEVER_DRAWN = 0.01
# A size that exceeds a whole number only by rounding error, as 0.07 * 100 does, is not rounded up.
_SIZE_ROUNDING = 1e-9


def draw_case_cohort(
    event: Any,
    size: Any = None,
    *,
    fraction: Any = None,
    strata: Any = None,
    event_level: Any = None,
    censored_level: Any = None,
    random_state: RandomState = None,
) -> pd.DataFrame:
    """Every case, and a random subcohort of everyone.

    Parameters
    ----------
    event : column
        How each unit's follow-up ended, coded as for the estimators.
    size, fraction : number or array_like
        Give one: the subcohort's number of units, or its share of the cohort. With ``strata``, either may have an
        entry for each stratum, and a single size is spread in proportion.
    strata : column or columns, optional
        Draws the subcohort within these.
    event_level, censored_level : optional
        As for the estimators, so each may be a list. Units with a competing event are not cases.
    random_state : int, optional
        The seed.

    Returns
    -------
    pandas.DataFrame
        For each unit: ``sampled``, its probability ``q``, and whether it is a ``case`` and in the ``subcohort``.
    """
    if (size is None) == (fraction is None):
        raise ValueError("Give the subcohort either as size, a number of units, or as fraction, a share of the cohort.")
    tables = read_tables(event=event, strata=strata)
    index = check_aligned(tables)
    is_case = read_cases(tables["event"], event_level, censored_level)
    codes, sizes, _ = read_strata(np.zeros(len(is_case)) if strata is None else strata)
    wanted = _subcohort_sizes(size, fraction, sizes)

    rng = generator(root_seed(random_state), Stream.DRAW)
    subcohort = choose_within_strata(codes, wanted, np.ones(len(is_case), dtype=bool), rng)
    sampling_fraction = wanted / sizes.to_numpy()
    q = np.where(is_case, 1.0, sampling_fraction[codes])
    return pd.DataFrame({"sampled": is_case | subcohort, "q": q, "case": is_case, "subcohort": subcohort}, index=index)


def _subcohort_sizes(size: Any, fraction: Any, sizes: pd.Series) -> Array:
    """How many units to draw from each stratum, from whichever of ``size`` and ``fraction`` is given."""
    available = sizes.to_numpy()
    if isinstance(size, Real):
        wanted = _proportional_counts(check_count(size, "size", minimum=1), available)
    elif size is not None:
        wanted = whole_numbers(size, "size", sizes)
    else:
        unrounded = per_stratum(fraction, "fraction", sizes) * available
        wanted = np.ceil(unrounded - _SIZE_ROUNDING).astype(int)
    if wanted.min() < 1 or (wanted > available).any():
        raise ValueError(
            f"The subcohort would have {wanted.tolist()} of {available.tolist()} units. Every stratum needs at least "
            "one, and no more than it has: correct size, or give a fraction in (0, 1]."
        )
    return wanted


def _proportional_counts(total: int, sizes: Array) -> Array:
    """Whole numbers near total n_k / n, as (n_strata,). Their running sum is rounded, so they add up to ``total``."""
    running_size = np.append(0, np.cumsum(sizes))
    running_count = np.round(running_size * total / sizes.sum())
    return np.asarray(np.diff(running_count), dtype=int)


def nested_case_control_probabilities(
    time: Any,
    event: Any,
    controls: Any = 1,
    *,
    entry: Any = None,
    matching: Any = None,
    calipers: Any = None,
    event_level: Any = None,
    censored_level: Any = None,
) -> pd.Series:
    """Each unit's probability of ever entering a nested case-control sample (Samuelsen 1997).

    It is 1 for a case, and otherwise 1 - prod_j (1 - c_j / r_j) over the cases j for whom the unit was one of
    the r_j eligible controls, of whom c_j are drawn. Eligible are all others who match the case and are followed at
    its time.

    Parameters
    ----------
    time, event : column
        The follow-up of every unit in the cohort, coded as for the estimators.
    controls : int or column
        The controls drawn for each case. A column has a row for every unit, of which only the cases' are read, or
        for the cases only.
    entry : column, optional
        When each unit came under observation, on the scale of ``time``, which may then be age or hold dates. A unit
        is eligible for the cases after its entry.
    matching : column or columns, optional
        What a control must share with its case.
    calipers : list of (column, width), optional
        Columns in which a control may differ from its case by at most the width: a number, or a timedelta for dates.
    event_level, censored_level : optional
        As for the estimators.
    """
    sets = read_risk_sets(time, event, controls, entry, matching, calipers, event_level, censored_level)
    q = inclusion_probabilities(sets)
    _warn_of_never_drawn(q)
    return pd.Series(q, sets.index, name="q")


def draw_nested_case_control(
    time: Any,
    event: Any,
    controls: Any = 1,
    *,
    entry: Any = None,
    matching: Any = None,
    calipers: Any = None,
    event_level: Any = None,
    censored_level: Any = None,
    random_state: RandomState = None,
) -> pd.DataFrame:
    """Every case, and for each some controls who are still followed at its time.

    The arguments are those of `nested_case_control_probabilities`. The result has, for each unit, ``sampled``, its
    probability ``q``, whether it is a ``case``, and the ``times_control`` that it was drawn.
    """
    sets = read_risk_sets(time, event, controls, entry, matching, calipers, event_level, censored_level)
    times_control = draw_controls(sets, generator(root_seed(random_state), Stream.DRAW))
    q = inclusion_probabilities(sets)
    _warn_of_never_drawn(q)
    sampled = sets.is_case | (times_control > 0)
    columns = {"sampled": sampled, "q": q, "case": sets.is_case, "times_control": times_control}
    return pd.DataFrame(columns, index=sets.index)


def _warn_of_never_drawn(q: Array) -> None:
    never = q <= 0
    if never.mean() > _MANY_NEVER_DRAWN:
        warn(
            f"{never.sum()} units ({never.mean():.1%}) could never be drawn: no case that they match came while "
            "they were followed. Their q is 0. The analysis can only assume that their costly variables are like "
            "those of other units; without them, the effect would be that among the rest. Looser matching leaves "
            "fewer.",
            SamplingWarning,
        )
