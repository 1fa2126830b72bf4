"""Whether the data agree with the draw of phase 2 that the caller declares."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import pdtr, pdtrc

from .._columns import coding
from .._columns.follow_up import FollowUp
from .._common import Array, listing
from .._sample.design import Design
from .._warnings import SamplingWarning, warn
from .representation import check_represents_cohort
from .subpopulation import USE_SUBSET

# Files often hold m_k / n_k rounded to a few digits.
_SRSWOR_RELATIVE_TOLERANCE = 1e-4
_SRSWOR_ABSOLUTE_TOLERANCE = 1e-6
_IMPLAUSIBLE_Z = 4.0
_IMPLAUSIBLE_P = 1e-5
ONLY_SAMPLED_ROWS = (
    "If the data hold only the sampled rows, put the others back, and name any subgroup with subset=... (subset_col); "
    "or pass survey_weight=1/q (survey_weight_col), with no sampling indicator, probabilities or strata."
)


class Draw:
    """Who was drawn, whether or not they responded, among the units of positive weight. ``shares`` are m_k / n_k."""

    def __init__(self, design: Design, drawn: Array, probability: Array | None) -> None:
        self.design, self.units = design, design.counted
        self.drawn, self.stratum = drawn[self.units], design.strata.codes[self.units]
        self.probability, self.cluster = (
            None if own is None else own[self.units] for own in (probability, design.clusters)
        )
        self.shares = np.bincount(self.stratum[self.drawn], minlength=design.strata.count) / design.stratum_sizes

    def is_srswor(self) -> bool:
        if self.probability is None:
            return True
        shares = self.shares
        tolerance = np.maximum(_SRSWOR_RELATIVE_TOLERANCE * shares, _SRSWOR_ABSOLUTE_TOLERANCE)
        return all(
            np.all(np.abs(self.probability[rows] - shares[self.stratum[rows]]) <= tolerance[self.stratum[rows]])
            for rows in (self.drawn, slice(None))
        )

    def _weights(self) -> Array:
        own = self.shares[self.stratum[self.drawn]] if self.probability is None else self.probability[self.drawn]
        return np.asarray(1 / own)

    def _design_effect(self, weights: Array) -> float:
        """How much the draw can inflate a variance: about 1 if it took units, and their size if it took clusters."""
        if self.cluster is None:
            return 1.0
        surprise = np.full(len(self.drawn), -1.0)
        surprise[self.drawn] += weights
        return float(max(np.sum(np.bincount(self.cluster, surprise) ** 2) / max(surprise @ surprise, 1e-300), 1.0))

    def check_probabilities(self, label: str, drivers: Sequence[pd.Series]) -> bool:
        """Warn if this sample could hardly have been drawn with these probabilities, and say if the cause is plain.

        ``drivers`` are the columns by which a design may have taken some units for certain.
        """
        assert self.probability is not None
        weights, n = self._weights(), len(self.drawn)
        effect = self._design_effect(weights)
        spread = np.sqrt(effect * max(np.sum(1 / self.probability) - n, 0.0))
        if abs(weights.sum() - n) > _IMPLAUSIBLE_Z * spread + 1e-6 * n:
            cause = self._plain_cause(drivers, weights, effect) if weights.sum() > n else None
            remedy = cause or (
                f"{label} may not be the probability with which this sample was drawn: correct it or, if it was the "
                "same within each stratum, pass the strata alone. If some who were drawn did not respond, say who was "
                f"invited (invited, or invited_col). If rows were dropped, put them back. {USE_SUBSET}"
            )
            warn(
                f"The sum of delta/q, the sampled units' weights, is {weights.sum():,.0f} but should be near the "
                f"{n:,} phase-1 units (give or take {spread:,.0f}). {remedy}",
                SamplingWarning,
                safe=True,
            )
            return cause is not None
        expected = np.bincount(self.stratum, self.probability, self.design.strata.count)
        sizes, counts = (
            self.design.stratum_sizes,
            np.bincount(self.stratum[self.drawn], minlength=self.design.strata.count),
        )
        # Poisson tails bound those of a sum of Bernoulli draws, for the sampled and for the unsampled.
        tail = np.minimum(
            _poisson_tail(counts / effect, expected / effect),
            _poisson_tail((sizes - counts) / effect, (sizes - expected) / effect),
        )
        if len(odd := np.flatnonzero(tail < _IMPLAUSIBLE_P / len(tail))):
            warn(
                f"In the strata {self.design.strata.describe(odd)}, {listing(counts[odd])} units were sampled. "
                f"{label} implies {listing(expected[odd].round(1))}, so the sum of delta/q misses their size. Check "
                "the probabilities, and that the strata use phase-1 columns only.",
                SamplingWarning,
            )
        return False

    def _plain_cause(self, drivers: Sequence[pd.Series], weights: Array, effect: float) -> str | None:
        """Of weights that add up to too much."""
        if self.drawn.all():
            return f"Every row is sampled, although some had a probability below 1. {ONLY_SAMPLED_ROWS}"
        for column in drivers:
            codes = coding.factorize(column)[0][self.units]
            is_certain = np.bincount(codes[~self.drawn] + 1, minlength=codes.max() + 2)[codes[self.drawn] + 1] == 0
            mended = np.where(is_certain, 1, weights)
            miss = abs(mended.sum() - len(codes))
            if not is_certain.all() and miss < _IMPLAUSIBLE_Z * np.sqrt(effect * mended @ (mended - 1)):
                return (
                    f"Every unit with some value of {column.name!r} was sampled, as the cases of a case-cohort study "
                    "are, so their probability is 1. Give them that, and the subcohort's fraction to the others only."
                )
        return None

    def misses_the_lost(self, follow_up: FollowUp | None) -> bool:
        """Warn if controls were drawn only from the units that stayed, which no model of sampling can repair."""
        if follow_up is None:
            return False
        lost, time = follow_up.is_censored[self.units], follow_up.time[self.units]
        first_drawn = time[lost & self.drawn].min(initial=follow_up.horizon)
        lost, controls = lost & (time < first_drawn), follow_up.event_seen[self.units] == 0
        # One filler on the unsampled rows is a placeholder, which has its own warning.
        if not (controls & ~lost & ~self.drawn).any() or np.ptp(time[~self.drawn]) == 0:
            return False
        chances = self.shares[self.stratum[lost]] if self.probability is None else self.probability[lost]
        if chances.sum() < -np.log(_IMPLAUSIBLE_P) * self._design_effect(self._weights()):
            return False
        when = "the horizon" if first_drawn == follow_up.horizon else f"time {first_drawn:.3g}"
        warn(
            f"None of the {lost.mean():.0%} of the cohort who were lost before {when} was sampled, as if controls "
            "had been drawn from those who stayed. The results are then biased, and neither more strata nor estimated "
            "probabilities repair that. Measure a random sample of the lost, as a stratum of their own. Or pass the "
            "sampled rows alone, with survey_weight=1/(q G): G is the chance of not being lost by the earlier of the "
            "unit's own time and the time of the draw, from a model of losses in the whole cohort; and q is that of "
            "being drawn if not lost.",
            SamplingWarning,
            safe=True,
        )
        return True

    def check_represents(self, known: Mapping[str, pd.Series], remedy: dict[str, str]) -> None:
        weights = self._weights()
        values = known if isinstance(self.units, slice) else {key: own.iloc[self.units] for key, own in known.items()}
        rows, effect = np.flatnonzero(self.drawn), self._design_effect(weights)
        check_represents_cohort(values, rows, weights, self.stratum, self.probability, remedy, effect)


def _poisson_tail(count: Array, mean: Array) -> Array:
    mean = np.maximum(mean, 0.0)
    at_least = np.where(count >= 1, pdtrc(np.maximum(np.floor(count) - 1, 0), mean), 1.0)
    return np.asarray(np.minimum(pdtr(np.ceil(count), mean), at_least))
