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
from .follow_up import matches_unsampled_time, unsampled_times_vary

_SURE_Z = 5.0  # A normal deviate lies further out less than once in a million times.
_STRONG_ODDS_RATIO = 2.0  # A large sample shows smaller differences surely, such as those of a noisy stand-in.
_CUT_QUANTILES = (0.2, 0.8)  # A measurement is compared in each tail, since a design may have favoured both.


@dataclass(frozen=True)
class Variable:
    """The outcome or the treatment, whose phase the user's ``argument`` declares.

    ``values`` and a censored outcome's ``time`` cover phase 1.
    """

    label: str
    argument: str
    values: Array
    is_discrete: bool
    time: Array | None = None

    def _could_be_real(self, sample: TwoPhaseSample) -> bool:
        """Whether what the unsampled rows share is a value that measured units have too."""
        if not self.is_discrete:
            return False
        first_unsampled = sample.design.sampled.argmin()
        has_same_value = self.values[sample.rows] == self.values[first_unsampled]
        return bool((has_same_value & matches_unsampled_time(self.time, sample.design)).any())

    def holds_placeholder(self, sample: TwoPhaseSample, cheap: Iterable[Table]) -> bool:
        """Whether the unsampled rows hold one filler, or what one of the ``cheap`` columns says."""
        proxy = filled_from(self.values, cheap, sample)
        if proxy is not None:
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
        design = sample.design
        could_be_real = self._could_be_real(sample)
        if could_be_real and design.is_estimated and design.invitation is None:
            if not unsampled_times_vary(self.time, design):
                warn(
                    f"{self.label} has one value on all unsampled rows. It is taken as real, so every unit with "
                    f"another value was measured: set {self.argument}=1 to confirm this. If it only stands for "
                    "'not measured', the estimate is biased: make it missing on those rows.",
                    SamplingWarning,
                    safe=True,
                )
            return False
        if could_be_real and _weights_exceed_cohort(1 / design.q, design.stratum_sizes.sum()):
            return False  # Then it is the probabilities that are wrong, which their own check says.
        warn_of_placeholder(self.label, self.argument, could_be_real)
        return True

    def warn_if_it_drove_sampling(self, sample: TwoPhaseSample) -> None:
        """Warn if a variable declared to be of phase 2 seems to have decided who was measured.

        Estimated probabilities leave such a variable out.
        """
        if not self._unsampled_rows_seem_real(sample):
            return
        cohort_values = self.values[~np.isnan(self.values)]
        sampled_values = self.values[sample.rows]
        weights = 1 / sample.design.q
        cuts = np.unique(sampled_values)[:-1] if self.is_discrete else np.quantile(sampled_values, _CUT_QUANTILES)
        if any(_shares_differ(cohort_values > cut, sampled_values > cut, weights) for cut in cuts):
            warn(
                f"{self.label} is very different on the unsampled rows, as if it had decided who was measured. "
                f"With {self.argument}=2 the estimated probabilities ignore that, which biases the estimate. If "
                f"those rows hold real values, set {self.argument}=1; if not, make them missing.",
                SamplingWarning,
                safe=True,
            )

    def _unsampled_rows_seem_real(self, sample: TwoPhaseSample) -> bool:
        """Whether most of them hold a value, and those are neither a filler nor levels that no sampled unit has."""
        unsampled = ~sample.design.sampled
        unsampled_values = self.values[unsampled & ~np.isnan(self.values)]
        if 2 * len(unsampled_values) <= unsampled.sum():
            return False
        if np.ptp(unsampled_values) == 0 and not self._could_be_real(sample):
            return False
        return not self.is_discrete or bool(np.isin(unsampled_values, self.values[sample.rows]).all())


def _weights_exceed_cohort(weights: Array, n: int) -> bool:
    """Whether the design weights w (m,) surely add up to more than n. Their sum has the variance sum w (w - 1)."""
    return bool(weights.sum() - n > _SURE_Z * np.sqrt(weights @ (weights - 1)))


def _shares_differ(in_cohort: Array, in_sample: Array, weights: Array) -> bool:
    """Whether the share p of a yes/no variable differs, surely and strongly, between the cohort and phase 2.

    ``in_sample`` and its ``weights`` are (m,). The standard error is sqrt(p (1 - p) sum w^2) / sum w, with the share
    that makes it larger.
    """
    cohort_share = np.mean(in_cohort)
    sample_share = np.average(in_sample, weights=weights)
    unit_variance = max(cohort_share * (1 - cohort_share), sample_share * (1 - sample_share))
    standard_error = np.sqrt(unit_variance * (weights @ weights)) / weights.sum()
    is_sure = abs(sample_share - cohort_share) > _SURE_Z * standard_error
    # The odds ratio is the quotient of these two, of which one may be zero.
    cross_products = [cohort_share * (1 - sample_share), sample_share * (1 - cohort_share)]
    is_strong = max(cross_products) > _STRONG_ODDS_RATIO * min(cross_products)
    return bool(is_sure and is_strong)


def warn_of_placeholder(label: str, argument: str, could_be_real: bool = False) -> None:
    if could_be_real:
        remedy = (
            "If instead every unit with another value was measured, the estimate is biased: add it to the strata, "
            f"and give those units the probability 1. Otherwise set {argument}=2 to confirm the placeholder."
        )
    else:
        remedy = f"Set {argument}=2 to confirm this, or correct those rows."
    warn(
        f"{label} seems to hold a placeholder on the unsampled rows, so it is taken as measured in phase 2 only. "
        f"{remedy}",
        SamplingWarning,
        safe=True,
    )
