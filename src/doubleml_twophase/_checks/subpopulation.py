"""Whether a subpopulation was defined by a column that only phase 2 knows.

Then only sampled units could be left out, and the rest of phase 2 stands for unsampled units from outside it too.
"""

import numpy as np
import pandas as pd

from .._common import Array, listing
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, warn

_SURE_Z = 5.0
_IMPLAUSIBLE_P = 1e-5
USE_SUBSET = "For a subpopulation that only phase 2 can tell, keep every row and pass subset=... (subset_col)."


def refuse_domain(sample: TwoPhaseSample, purpose: str) -> None:
    """For what needs the subgroup's unsampled members."""
    if sample.whole is not None:
        raise ValueError(
            f"{purpose} needs to know every unit of the cohort that is analysed, and the subset {sample.subset_name!r} "
            "is read on the sampled rows only. If it is known for everyone, give the other units a survey weight of 0 "
            "in its place. If it is costly, use a fit to the whole cohort."
        )


def check_zero_weights(
    name: str, live: Array, sampled: Array, rate: Array, clusters: Array, is_estimated: bool
) -> None:
    """Were the units of weight zero sampled more often than ``rate``, their chances, implies?

    Where the chances are unknown, any phase-1 group may have been sampled more often, but hardly in full.
    """
    judged = np.flatnonzero(~live & (rate > 0))
    drawn, rate, at_once = sampled[judged], rate[judged], 1.0
    if len(judged) and not np.isin(clusters[sampled], clusters[~sampled]).any():
        sizes = np.bincount(clusters[judged])
        at_once = float(sizes @ sizes / len(judged))
    spread = np.sqrt(at_once * rate @ (1 - rate) * len(live) / live.sum())
    is_all = drawn.all() and np.log(rate).sum() / at_once < np.log(_IMPLAUSIBLE_P)
    if is_all or (not is_estimated and drawn.sum() - rate.sum() > _SURE_Z * (spread + at_once)):
        warn(
            f"The survey weight {name!r} is zero on sampled rows far more often than on unsampled ones, as if a "
            f"phase-2 column had decided who is left out. The estimate is then biased. {USE_SUBSET}",
            SamplingWarning,
            safe=True,
        )


def check_dropped_rows(sample: TwoPhaseSample) -> None:
    """Dropping them leaves a trace only if the column is still there, and the rows still have their old numbers."""
    index = sample.index
    if index is None or sample.design.is_census or isinstance(index, pd.RangeIndex) or index.dtype.kind != "i":
        return
    constant = [
        name
        for name, column in sample.covariates.columns.items()
        if name not in sample.phase1_names and np.ptp(column.values) == 0
    ]
    if constant and index.is_monotonic_increasing and index[-1] - index[0] >= sample.n:
        warn(
            f"The phase-2 column {listing(constant)} is constant, and the index has gaps, as if rows had been dropped "
            f"for their value of it. The estimate is then biased. {USE_SUBSET} If not, leave the column out.",
            SamplingWarning,
            safe=True,
        )
