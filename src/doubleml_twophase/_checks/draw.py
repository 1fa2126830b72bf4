"""Whether the data agree with the draw of phase 2 that the caller declares."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import pdtr, pdtrc

from .._columns import coding
from .._columns.follow_up import FollowUp
from .._common import TINY, Array, listing
from .._sample.design import Design
from .._warnings import SamplingWarning, warn
from .follow_up import warn_if_lost_were_not_drawn
from .representation import check_represents_cohort
from .subpopulation import USE_SUBSET

# Files often hold m_k / n_k rounded to a few digits.
_SRSWOR_RELATIVE_TOLERANCE = 1e-4
_SRSWOR_ABSOLUTE_TOLERANCE = 1e-6
_SUM_TOLERANCE = 1e-6  # Relative. It allows for rounding where the sum of the weights has next to no variance.
# A right design should hardly ever be doubted.
_IMPLAUSIBLE_Z = 4.0  # A normal deviate lies further out about once in 16,000 times.
_IMPLAUSIBLE_P = 1e-5
ONLY_SAMPLED_ROWS = (
    "If the data hold only the sampled rows, put the others back, and name any subgroup with subset=... (subset_col); "
    "or pass survey_weight=1/q (survey_weight_col), with no sampling indicator, probabilities or strata."
)


class Draw:
    """Who was drawn, whether or not they responded.

    ``units`` are the phase-1 rows of positive weight, and ``drawn``, ``stratum``, ``probability`` and ``cluster``
    cover those. ``counts`` are the numbers m_k drawn in each stratum, and ``shares`` are m_k / n_k.
    """

    def __init__(self, design: Design, drawn: Array, probability: Array | None) -> None:
        self.design = design
        self.units = design.counted
        self.drawn = drawn[self.units]
        self.stratum = design.strata.codes[self.units]
        self.probability = None if probability is None else probability[self.units]
        self.cluster = None if design.clusters is None else design.clusters[self.units]
        self.counts = np.bincount(self.stratum[self.drawn], minlength=design.strata.count)
        self.shares = self.counts / design.stratum_sizes

    def is_srswor(self) -> bool:
        """Whether any declared probabilities are m_k / n_k, as when a fixed number is drawn from each stratum."""
        if self.probability is None:
            return True
        tolerance = np.maximum(_SRSWOR_RELATIVE_TOLERANCE * self.shares, _SRSWOR_ABSOLUTE_TOLERANCE)
        # The drawn units go first: they usually settle it, without a pass over the whole cohort.
        for rows in (self.drawn, slice(None)):
            stratum = self.stratum[rows]
            if not np.all(np.abs(self.probability[rows] - self.shares[stratum]) <= tolerance[stratum]):
                return False
        return True

    def _chances(self, group: Array) -> Array:
        """q for the units that ``group`` marks: as declared, or else their stratum's sampling fraction."""
        if self.probability is None:
            return np.asarray(self.shares[self.stratum[group]])
        return np.asarray(self.probability[group])

    def _weights(self) -> Array:
        """The design weights 1 / q of the drawn units."""
        return 1 / self._chances(self.drawn)

    def _design_effect(self, weights: Array) -> float:
        """How much the draw can inflate a variance: about 1 if it took units, and their size if it took clusters.

        With r = delta / q - 1, it is sum over the clusters of (sum r)^2, divided by sum r^2, and at least 1.
        """
        if self.cluster is None:
            return 1.0
        residual = np.full(len(self.drawn), -1.0)
        residual[self.drawn] += weights
        variance_by_cluster = np.sum(np.bincount(self.cluster, residual) ** 2)
        variance_by_unit = max(residual @ residual, TINY)
        return float(max(variance_by_cluster / variance_by_unit, 1.0))

    def check_probabilities(self, label: str, drivers: Sequence[pd.Series]) -> bool:
        """Warn if this sample could hardly have been drawn with these probabilities, and say if the cause is plain.

        The sum of delta / q has the mean n and the variance sum (1 / q - 1), times the design effect.
        ``drivers`` are the columns by which a design may have taken some units for certain.
        """
        assert self.probability is not None
        n = len(self.drawn)
        weights = self._weights()
        total = weights.sum()
        design_effect = self._design_effect(weights)
        sd = np.sqrt(design_effect * max(np.sum(1 / self.probability) - n, 0.0))
        if abs(total - n) > _IMPLAUSIBLE_Z * sd + _SUM_TOLERANCE * n:
            cause = self._cause_of_excess(drivers, weights, design_effect) if total > n else None
            general_remedy = (
                f"{label} may not be the probability with which this sample was drawn: correct it or, if it was the "
                "same within each stratum, pass the strata alone. If some who were drawn did not respond, say who was "
                f"invited (invited, or invited_col). If rows were dropped, put them back. {USE_SUBSET}"
            )
            remedy = general_remedy if cause is None else cause
            warn(
                f"The sum of delta/q, the sampled units' weights, is {total:,.0f} but should be near the "
                f"{n:,} phase-1 units (give or take {sd:,.0f}). {remedy}",
                SamplingWarning,
                safe=True,
            )
            return cause is not None
        self._check_stratum_counts(label, design_effect)
        return False

    def _check_stratum_counts(self, label: str, design_effect: float) -> None:
        """Warn of strata in which the number drawn is far from the sum of q, with Bonferroni's bound over them."""
        strata = self.design.strata
        sizes = self.design.stratum_sizes
        expected = np.bincount(self.stratum, self.probability, strata.count)
        # Poisson tails bound those of a sum of Bernoulli draws, for the sampled and for the unsampled.
        p_of_sampled = _poisson_tail(self.counts / design_effect, expected / design_effect)
        p_of_unsampled = _poisson_tail((sizes - self.counts) / design_effect, (sizes - expected) / design_effect)
        p_values = np.minimum(p_of_sampled, p_of_unsampled)
        odd = np.flatnonzero(p_values < _IMPLAUSIBLE_P / len(p_values))
        if len(odd):
            warn(
                f"In the strata {strata.describe(odd)}, {listing(self.counts[odd])} units were sampled. "
                f"{label} implies {listing(expected[odd].round(1))}, so the sum of delta/q misses their size. Check "
                "the probabilities, and that the strata use phase-1 columns only.",
                SamplingWarning,
            )

    def _cause_of_excess(self, drivers: Sequence[pd.Series], weights: Array, design_effect: float) -> str | None:
        """Why the weights add up to too much, with the remedy, if the data show it plainly."""
        if self.drawn.all():
            return f"Every row is sampled, although some had a probability below 1. {ONLY_SAMPLED_ROWS}"
        for column in drivers:
            is_certain = self._has_level_drawn_in_full(column)
            if is_certain.all():
                continue
            corrected = np.where(is_certain, 1, weights)
            sd = np.sqrt((design_effect * corrected) @ (corrected - 1))
            if abs(corrected.sum() - len(self.drawn)) < _IMPLAUSIBLE_Z * sd:
                return (
                    f"Every unit with some value of {column.name!r} was sampled, as the cases of a case-cohort study "
                    "are, so their probability is 1. Give them that, and the subcohort's fraction to the others only."
                )
        return None

    def _has_level_drawn_in_full(self, column: pd.Series) -> Array:
        """For each drawn unit, whether everyone who shares its value of the phase-1 column was drawn too."""
        codes, _ = coding.factorize(column)
        codes = codes[self.units]
        # A missing value has the code -1, and counts as one more level.
        n_undrawn = np.bincount(codes[~self.drawn] + 1, minlength=codes.max() + 2)
        return np.asarray(n_undrawn[codes[self.drawn] + 1] == 0)

    def _could_miss(self, group: Array) -> bool:
        """Whether chance could leave all of the ``group`` undrawn: exp(-sum q / design effect) is not tiny."""
        expected = self._chances(group).sum()
        return bool(expected < -np.log(_IMPLAUSIBLE_P) * self._design_effect(self._weights()))

    def warn_if_lost_were_missed(self, follow_up: FollowUp | None) -> bool:
        """Warn if controls were drawn only from the units that stayed, and say whether they were."""
        return warn_if_lost_were_not_drawn(follow_up, self.units, self.drawn, self._could_miss)

    def check_represents(self, known: Mapping[str, pd.Series], remedy: dict[str, str]) -> None:
        """Warn if the weighted draw differs from the cohort in a ``known`` column. Both arguments are by label."""
        if not isinstance(self.units, slice):
            known = {label: column.iloc[self.units] for label, column in known.items()}
        rows = np.flatnonzero(self.drawn)
        weights = self._weights()
        design_effect = self._design_effect(weights)
        check_represents_cohort(known, rows, weights, self.stratum, self.probability, remedy, design_effect)


def _poisson_tail(count: Array, mean: Array) -> Array:
    """min(P(X <= count), P(X >= count)) for X ~ Poisson(mean), as (n_strata,). Rounding a count enlarges each tail."""
    mean = np.maximum(mean, 0.0)
    at_most = pdtr(np.ceil(count), mean)
    at_least = np.where(count >= 1, pdtrc(np.maximum(np.floor(count) - 1, 0), mean), 1.0)
    return np.asarray(np.minimum(at_most, at_least))
