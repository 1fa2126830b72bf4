"""Which phase knows the outcome or the treatment, where the unsampled rows hold values.

If those rows all hold 0, either 0 stands for "not measured" or every unit with a 1 was measured. A known design can
tell the two apart. Without one nothing can, so the values are taken as they stand and the reading is stated.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._columns.tables import Table
from .._common import Array
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, warn
from .consistency import is_placeholder
from .copies import filled_from

_SURE_Z = 5.0
_STRONG_ODDS_RATIO = 2.0


@dataclass(frozen=True)
class Variable:
    """``values`` and a censored outcome's ``time`` cover phase 1. ``argument`` is the one that declares its phase."""

    label: str
    argument: str
    values: Array
    is_discrete: bool
    time: Array | None = None

    def _times_vary(self, sample: TwoPhaseSample) -> bool:
        return self.time is not None and bool(np.ptp(self.time[~sample.design.sampled]) > 0)

    def _could_be_real(self, sample: TwoPhaseSample) -> bool:
        """Whether what the unsampled rows share is a value that measured units have too."""
        first = sample.design.sampled.argmin()
        alike = self.values[sample.rows] == self.values[first]
        if self.time is not None and not self._times_vary(sample):
            alike &= self.time[sample.rows] == self.time[first]
        return self.is_discrete and bool(alike.any())

    def holds_placeholder(self, sample: TwoPhaseSample, cheap: Iterable[Table]) -> bool:
        """Whether the unsampled rows hold one filler, or what one of the ``cheap`` columns says."""
        if (proxy := filled_from(self.values, cheap, sample)) is not None:
            warn(
                f"{self.label} follows from {proxy!r} on every unsampled row, but not on the sampled ones, as if that "
                "had filled its gaps. So it is taken as measured in phase 2 only. Make it missing on the unsampled "
                f"rows, or set {self.argument}=2, to confirm this.",
                SamplingWarning,
                safe=True,
            )
            return True
        if not is_placeholder(self.values, sample):
            return False
        could_be_real, design = self._could_be_real(sample), sample.design
        if could_be_real and design.is_estimated and design.invitation is None:
            if not self._times_vary(sample):
                warn(
                    f"{self.label} has one value on all unsampled rows. It is taken as real, so every unit with "
                    f"another value was measured: set {self.argument}=1 to confirm this. If it only stands for "
                    "'not measured', the estimate is biased: make it missing on those rows.",
                    SamplingWarning,
                    safe=True,
                )
            return False
        weights = 1 / design.q
        if could_be_real and weights.sum() - design.stratum_sizes.sum() > _SURE_Z * np.sqrt(weights @ (weights - 1)):
            return False  # Then it is the probabilities that are wrong, which their own check says.
        warn_of_placeholder(self.label, self.argument, could_be_real)
        return True

    def warn_if_it_drove_sampling(self, sample: TwoPhaseSample) -> None:
        """For a variable declared to be of phase 2, which estimated probabilities therefore leave out."""
        known, unsampled = ~np.isnan(self.values), ~sample.design.sampled
        rest = self.values[unsampled & known]
        if 2 * len(rest) <= unsampled.sum() or (np.ptp(rest) == 0 and not self._could_be_real(sample)):
            return
        own, weights = self.values[sample.rows], 1 / sample.design.q
        if self.is_discrete and not np.isin(rest, own).all():
            return
        for cut in np.unique(own)[:-1] if self.is_discrete else np.quantile(own, [0.2, 0.8]):
            cohort, seen = np.mean(self.values[known] > cut), np.average(own > cut, weights=weights)
            error = np.sqrt(max(cohort * (1 - cohort), seen * (1 - seen)) * (weights @ weights)) / weights.sum()
            low, high = sorted((cohort * (1 - seen), seen * (1 - cohort)))
            if abs(seen - cohort) > _SURE_Z * error and high > _STRONG_ODDS_RATIO * low:
                warn(
                    f"{self.label} is very different on the unsampled rows, as if it had decided who was measured. "
                    f"With {self.argument}=2 the estimated probabilities ignore that, which biases the estimate. If "
                    f"those rows hold real values, set {self.argument}=1; if not, make them missing.",
                    SamplingWarning,
                    safe=True,
                )
                return


def warn_of_placeholder(label: str, argument: str, could_be_real: bool = False) -> None:
    remedy = f"Set {argument}=2 to confirm this, or correct those rows."
    if could_be_real:
        remedy = (
            "If instead every unit with another value was measured, the estimate is biased: add it to the strata, "
            f"and give those units the probability 1. Otherwise set {argument}=2 to confirm the placeholder."
        )
    warn(
        f"{label} seems to hold a placeholder on the unsampled rows, so it is taken as measured in phase 2 only. "
        f"{remedy}",
        SamplingWarning,
        safe=True,
    )
