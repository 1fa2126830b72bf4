"""Times that differ only by rounding are one time, as with ``timefix`` in R's survival."""

from dataclasses import dataclass

import numpy as np

from .._columns.follow_up import SINGLE_PRECISION
from .._common import Array

_TOLERANCE = np.sqrt(np.finfo(float).eps)  # R's tolerance, as a share of the mean time.


def _may_be_in_single_precision(times: Array) -> bool:
    """Whole numbers are exact in either."""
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
        times = np.unique(np.concatenate(columns))
        tolerance = np.full(len(times), _TOLERANCE * np.abs(times).mean())
        if any(map(_may_be_in_single_precision, columns)):
            tolerance = np.maximum(tolerance, SINGLE_PRECISION * np.abs(times))
        starts = np.diff(times, prepend=-np.inf) > tolerance
        ends = np.append(starts[1:], True)
        return cls(times[starts], (times - tolerance)[starts], (times + tolerance)[ends])

    def snapped(self, times: Array | float) -> Array:
        """A time outside every run stays as it is."""
        run = np.maximum(np.searchsorted(self.lowest, times, "right") - 1, 0)
        return np.where((self.lowest[run] <= times) & (times <= self.highest[run]), self.first[run], times)
