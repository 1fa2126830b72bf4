"""Whether a subpopulation was defined by a column that only phase 2 knows.

Then only sampled units could be left out, and the rest of phase 2 stands for unsampled units from outside it too.
"""

import numpy as np
import pandas as pd

from .._common import Array, listing
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, warn

# A subpopulation that phase 1 knows should hardly ever be doubted.
_SURE_Z = 5.0  # A normal deviate lies further out less than once in a million times.
_IMPLAUSIBLE_P = 1e-5
USE_SUBSET = "For a subpopulation that only phase 2 can tell, keep every row and pass subset=... (subset_col)."


def refuse_domain(sample: TwoPhaseSample, purpose: str) -> None:
    """Refuse a subset that only phase 2 knows, for a ``purpose`` that needs its unsampled members."""
    if sample.whole is not None:
        raise ValueError(
            f"{purpose} needs to know every unit of the cohort that is analysed, and the subset {sample.subset_name!r} "
            "is read on the sampled rows only. If it is known for everyone, give the other units a survey weight of 0 "
            "in its place. If it is costly, use a fit to the whole cohort."
        )


def check_zero_weights(
    name: str, live: Array, sampled: Array, rate: Array, clusters: Array, is_estimated: bool
) -> None:
    """Warn if the units of survey weight zero were sampled more often than ``rate``, their chances, implies.

    The arrays cover phase 1, and ``live`` marks the units of positive weight. Where the chances are unknown, any
    phase-1 group may have been sampled more often, but hardly in full.
    """
    left_out = np.flatnonzero(~live & (rate > 0))
    drawn = sampled[left_out]
    rate = rate[left_out]
    units_per_draw = _units_per_draw(clusters, sampled, left_out)
    log_chance_of_all = np.log(rate).sum() / units_per_draw
    is_drawn_in_full = drawn.all() and log_chance_of_all < np.log(_IMPLAUSIBLE_P)

    # The last factor allows for rates that were estimated from the units of positive weight.
    sd = np.sqrt((units_per_draw * rate) @ (1 - rate) * len(live) / live.sum())
    is_drawn_too_often = drawn.sum() - rate.sum() > _SURE_Z * (sd + units_per_draw)
    if is_drawn_in_full or (is_drawn_too_often and not is_estimated):
        warn(
            f"The survey weight {name!r} is zero on sampled rows far more often than on unsampled ones, as if a "
            f"phase-2 column had decided who is left out. The estimate is then biased. {USE_SUBSET}",
            SamplingWarning,
            safe=True,
        )


def _units_per_draw(clusters: Array, sampled: Array, rows: Array) -> float:
    """How many of these rows enter phase 2 together: 1 or, if it took whole clusters, sum size^2 / sum size."""
    if len(rows) == 0 or np.isin(clusters[sampled], clusters[~sampled]).any():
        return 1.0
    sizes = np.bincount(clusters[rows])
    return float(sizes @ sizes / len(rows))


def check_dropped_rows(sample: TwoPhaseSample) -> None:
    """Warn if rows seem to have been dropped for their value of a phase-2 column.

    That leaves a trace only if the column is still there, and the rows still have their old numbers.
    """
    index = sample.index
    if index is None or sample.design.is_census or isinstance(index, pd.RangeIndex) or index.dtype.kind != "i":
        return
    columns = sample.covariates.columns
    phase2_names = [name for name in columns if name not in sample.phase1_names]
    constant = [name for name in phase2_names if np.ptp(columns[name].values) == 0]
    if constant and index.is_monotonic_increasing and index[-1] - index[0] >= sample.n:
        warn(
            f"The phase-2 column {listing(constant)} is constant, and the index has gaps, as if rows had been dropped "
            f"for their value of it. The estimate is then biased. {USE_SUBSET} If not, leave the column out.",
            SamplingWarning,
            safe=True,
        )
