"""Times that differ only by rounding are one time, as with ``timefix`` in R's survival."""

from dataclasses import dataclass

import numpy as np

from .._columns.follow_up import SINGLE_PRECISION
from .._common import Array

_TOLERANCE = np.sqrt(np.finfo(float).eps)  # R's tolerance, as a share of the mean time.


def _may_be_in_single_precision(times: Array) -> bool:
    """Whether single precision holds every time exactly. Whole numbers do not tell, since they are exact in either."""
    with np.errstate(over="ignore"):
        return bool(np.all(times == times.astype(np.float32)) and np.any(times % 1 != 0))


@dataclass(frozen=True)
class Ties:
    """Runs of times that each lie within the tolerance of the next. ``first`` stands for a run.

    A run takes in any time from ``lowest`` to ``highest``. All three are sorted.
    """

    first: Array
    lowest: Array
    highest: Array

    @classmethod
    def of(cls, columns: list[Array]) -> "Ties":
        """The runs among the times of all these columns together."""
        times = np.unique(np.concatenate(columns))
        tolerance = np.full(len(times), _TOLERANCE * np.abs(times).mean())
        if any(map(_may_be_in_single_precision, columns)):
            tolerance = np.maximum(tolerance, SINGLE_PRECISION * np.abs(times))
        starts_run = np.diff(times, prepend=-np.inf) > tolerance
        ends_run = np.append(starts_run[1:], True)
        return cls(times[starts_run], (times - tolerance)[starts_run], (times + tolerance)[ends_run])

    def snapped(self, times: Array | float) -> Array:
        """Each time as the first of its run. A time outside every run stays as it is."""
        run = np.maximum(np.searchsorted(self.lowest, times, "right") - 1, 0)
        is_in_run = (self.lowest[run] <= times) & (times <= self.highest[run])
        return np.where(is_in_run, self.first[run], times)
