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
    """Draw a case-cohort sample: every case, and a random subcohort of the whole cohort.

    The subcohort is drawn without regard to the outcome, so it may hold some cases. Analyse the sample with the event
    indicator, and any strata of the subcohort, as ``strata``.

    Parameters
    ----------
    event : array-like of shape (n_units,)
        How each unit's follow-up ended: 1 for the event and 0 for censored. For any other coding, give ``event_level``.
        No value may be missing.
    size : int or array-like of shape (n_strata,), optional
        The number of units in the subcohort, in all or for each stratum. A single number is spread over the strata in
        proportion to their sizes. Give either this or ``fraction``.
    fraction : float or array-like of shape (n_strata,), optional
        The subcohort's share of the cohort, or of each stratum. The numbers of units are rounded up.
    strata : array-like or data frame, optional
        The columns within whose combinations the subcohort is drawn, for a stratified case-cohort design.
    event_level : label or list of labels, optional
        The value of ``event`` that makes a unit a case. By default it is 1. Units with a competing event are not cases.
    censored_level : label or list of labels, optional
        The value of ``event`` that means censored, as the estimators take it. It is seldom needed, since the design
        only has to know who is a case.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        The seed of the draw. Pass an integer to get the same sample every time.

    Returns
    -------
    pandas.DataFrame
        One row for each unit of the cohort, with these columns:

        - ``sampled``: whether the unit is in phase 2.
        - ``q``: its inclusion probability, which is 1 for a case.
        - ``case``: whether it had the event.
        - ``subcohort``: whether it is in the subcohort.

    Examples
    --------
    >>> from doubleml_twophase import design
    >>> died = [1] * 50 + [0] * 950
    >>> drawn = design.draw_case_cohort(died, size=100, random_state=0)
    >>> print(drawn.groupby("case").agg({"sampled": "sum", "subcohort": "sum", "q": "first"}))
           sampled  subcohort    q
    case
    False       93         93  0.1
    True        50          7  1.0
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

    Use it for a sample that has already been drawn, and describe the draw as it was made. Weighting by the inverse of
    these probabilities breaks the matching, so that every control serves for all cases.

    A case has the probability 1. For any other unit it is 1 - prod_j (1 - c_j / r_j). The product is over the cases j
    for whom the unit was one of the r_j eligible controls, of whom c_j were drawn. The eligible controls are all others
    who match the case and are still followed at its time.

    Parameters
    ----------
    time : array-like of shape (n_units,)
        The time of the event, or of the end of follow-up, for every unit in the cohort.
    event : array-like of shape (n_units,)
        How each unit's follow-up ended: 1 for the event and 0 for censored. For any other coding, give ``event_level``.
        No value may be missing.
    controls : int or array-like, default=1
        The number of controls drawn for each case. Where it varies, give a column. That has a row for every unit, of
        which only the cases' are read, or a row for each case.
    entry : array-like of shape (n_units,), optional
        When each unit came under observation (delayed entry, or left truncation). It is on the scale of ``time``, which
        may then be age or hold dates. A unit is eligible for the cases after its entry. By default everyone is followed
        from the start.
    matching : array-like or data frame, optional
        The columns, such as sex or centre, in which a control must match its case exactly.
    calipers : list of (column, width), optional
        The columns in which a control may differ from its case by at most the width, as in ``[(frame["age"], 2)]``. The
        width is a number, or a timedelta for dates.
    event_level : label or list of labels, optional
        The value of ``event`` that makes a unit a case. By default it is 1. Units with a competing event are not cases.
    censored_level : label or list of labels, optional
        The value of ``event`` that means censored, as the estimators take it. It is seldom needed, since the design
        only has to know who is a case.

    Returns
    -------
    pandas.Series
        The inclusion probability of each unit of the cohort. Pass it to ``fit`` as ``sampling_prob``. It is 0 for a
        unit that was in no case's risk set, and there is a warning if more than 1% of the cohort are such units.

    Examples
    --------
    The second unit could only be drawn for the first case, as one of five eligible controls.

    >>> from doubleml_twophase import design
    >>> years, died = [1, 2, 3, 4, 5, 6], [1, 0, 1, 0, 0, 0]
    >>> print(design.nested_case_control_probabilities(years, died, controls=1).round(2).tolist())
    [1.0, 0.2, 1.0, 0.47, 0.47, 0.47]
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
    """Draw a nested case-control sample: every case, and for each some controls who are still followed at its time.

    This is also called risk-set sampling or incidence density sampling. A unit may be drawn for several cases, and a
    control may later become a case.

    Parameters
    ----------
    time : array-like of shape (n_units,)
        The time of the event, or of the end of follow-up, for every unit in the cohort.
    event : array-like of shape (n_units,)
        How each unit's follow-up ended: 1 for the event and 0 for censored. For any other coding, give ``event_level``.
        No value may be missing.
    controls : int or array-like, default=1
        The number of controls drawn for each case. Where it varies, give a column. That has a row for every unit, of
        which only the cases' are read, or a row for each case.
    entry : array-like of shape (n_units,), optional
        When each unit came under observation (delayed entry, or left truncation). It is on the scale of ``time``, which
        may then be age or hold dates. A unit is eligible for the cases after its entry. By default everyone is followed
        from the start.
    matching : array-like or data frame, optional
        The columns, such as sex or centre, in which a control must match its case exactly.
    calipers : list of (column, width), optional
        The columns in which a control may differ from its case by at most the width, as in ``[(frame["age"], 2)]``. The
        width is a number, or a timedelta for dates.
    event_level : label or list of labels, optional
        The value of ``event`` that makes a unit a case. By default it is 1. Units with a competing event are not cases.
    censored_level : label or list of labels, optional
        The value of ``event`` that means censored, as the estimators take it. It is seldom needed, since the design
        only has to know who is a case.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        The seed of the draw. Pass an integer to get the same sample every time.

    Returns
    -------
    pandas.DataFrame
        One row for each unit of the cohort, with these columns:

        - ``sampled``: whether the unit is in phase 2.
        - ``q``: its probability of ever being drawn, as `nested_case_control_probabilities` gives it. Pass it to
          ``fit`` as ``sampling_prob``.
        - ``case``: whether it had the event.
        - ``times_control``: the number of cases for which it was drawn as a control.

    Examples
    --------
    >>> import numpy as np
    >>> from doubleml_twophase import design
    >>> years = np.random.default_rng(0).exponential(100, size=1000).clip(max=5)
    >>> drawn = design.draw_nested_case_control(years, years < 5, controls=2, random_state=0)
    >>> print(drawn.groupby("case").agg({"sampled": "sum", "q": "mean"}).round(2))
           sampled    q
    case
    False       96  0.1
    True        51  1.0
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
