"""The draw of phase 2 as the caller declares it, and whether the data agree."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import pdtr, pdtrc

from .._checks.representation import check_represents_cohort
from .._columns import coding
from .._columns.tables import Table, single_column
from .._common import Array, listing
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, warn
from . import design_columns

# Files often hold m_k / n_k rounded to a few digits.
_SRSWOR_RELATIVE_TOLERANCE = 1e-4
_SRSWOR_ABSOLUTE_TOLERANCE = 1e-6
_IMPLAUSIBLE_Z = 4.0
_IMPLAUSIBLE_P = 1e-5

MISSING_DESIGN = (
    "The sampling design is missing. Pass the probabilities of entering phase 2 (sampling_prob, or prob_col), the "
    "sampling strata (strata, or strata_cols), or both. If the subsample was not designed, have the probabilities "
    "estimated (model_sampling='auto', or unknown_probabilities=True). A file of phase-2 rows with their final "
    "weights needs only those, as survey_weight (survey_weight_col)."
)


def read_sampled(tables: dict[str, Table], is_designed: bool) -> Array:
    if "sampled" in tables:
        column = single_column(tables["sampled"], "The sampling indicator")
        return design_columns.read_indicator(column, tables.get("phase2"))
    if not is_designed:
        return np.ones(len(tables["T"]), dtype=bool)
    remedy = "Pass the sampling indicator (sampled, or sampled_col)."
    phase2 = tables.get("phase2")
    if phase2 is not None and len(phase2) != len(tables["T"]):
        raise ValueError(f"phase2 has no rows for some units, so it does not show who was sampled. {remedy}")
    if phase2 is not None and phase2.names:
        costly = phase2.columns()
    else:
        both = [*tables["Y"].columns(), *tables["T"].columns()]
        costly = iter([column for column in both if not coding.is_measured(column).all()] or both[:1])
    first = next(costly)
    measured = coding.is_measured(first)
    for column in costly:
        if not np.array_equal(measured, coding.is_measured(column)):
            raise ValueError(
                f"The phase-2 columns {first.name!r} and {column.name!r} are missing on different rows, so "
                f"they do not show without doubt who was sampled. {remedy}"
            )
    if measured.all() and (
        "sampling_prob" not in tables or coding.numbers(next(tables["sampling_prob"].columns()), "q").min() < 1
    ):
        raise ValueError(f"No phase-2 value is missing, so the data do not show who was sampled. {remedy}")
    return measured


def read_invited(table: Table, sampled: Array) -> Array:
    column = single_column(table, "The invitation indicator")
    invited = design_columns.read_indicator(column, None, "invitation", "that were drawn")
    if (uninvited := sampled & ~invited).any():
        raise ValueError(
            f"{uninvited.sum()} units were measured but not invited according to {column.name!r} (first at position "
            f"{uninvited.argmax()}). invited marks everyone who was drawn, and sampled those of them who were "
            "measured: check that they are not swapped. A volunteer has no known probability, so mark it as "
            "not sampled."
        )
    return invited


@dataclass(frozen=True)
class Draw:
    """Who was drawn, whether or not they responded. Its arrays cover the ``units`` of positive weight."""

    units: Array | slice
    drawn: Array
    stratum: Array
    probability: Array | None
    cluster: Array | None

    @classmethod
    def of(cls, sample: TwoPhaseSample, drawn: Array, probability: Array | None) -> "Draw":
        everyone = sample.survey is None or sample.survey.weight.min() > 0
        units = slice(None) if everyone else np.flatnonzero(sample.survey_weight() > 0)
        probability, cluster = (None if whole is None else whole[units] for whole in (probability, sample.clusters))
        return cls(units, drawn[units], sample.strata.codes[units], probability, cluster)

    def shares(self, sample: TwoPhaseSample) -> Array:
        """m_k / n_k."""
        return np.asarray(np.bincount(self.stratum[self.drawn], minlength=sample.strata.count) / sample.stratum_sizes)

    def is_srswor(self, sample: TwoPhaseSample) -> bool:
        if self.probability is None:
            return True
        shares = self.shares(sample)
        tolerance = np.maximum(_SRSWOR_RELATIVE_TOLERANCE * shares, _SRSWOR_ABSOLUTE_TOLERANCE)
        return all(
            np.all(np.abs(self.probability[rows] - shares[self.stratum[rows]]) <= tolerance[self.stratum[rows]])
            for rows in (self.drawn, slice(None))
        )

    def _weights(self, sample: TwoPhaseSample) -> Array:
        own = (
            self.shares(sample)[self.stratum[self.drawn]] if self.probability is None else self.probability[self.drawn]
        )
        return np.asarray(1 / own)

    def _design_effect(self, weights: Array) -> float:
        """How much the draw can inflate a variance: about 1 if it took units, and their size if it took clusters."""
        if self.cluster is None:
            return 1.0
        surprise = np.full(len(self.drawn), -1.0)
        surprise[self.drawn] += weights
        return float(max(np.sum(np.bincount(self.cluster, surprise) ** 2) / max(surprise @ surprise, 1e-300), 1.0))

    def check_probabilities(self, sample: TwoPhaseSample, label: str) -> None:
        """Warn if this sample could hardly have been drawn with these probabilities."""
        assert self.probability is not None
        weights, n = self._weights(sample), len(self.drawn)
        effect = self._design_effect(weights)
        spread = np.sqrt(effect * max(np.sum(1 / self.probability) - n, 0.0))
        if abs(weights.sum() - n) > _IMPLAUSIBLE_Z * spread + 1e-6 * n:
            warn(
                f"The sum of delta/q, the sampled units' weights, is {weights.sum():,.0f} but should be near the "
                f"{n:,} phase-1 units (give or take {spread:,.0f}). {label} may not be the probability with which "
                "this sample was drawn, or rows may be missing. Check it, or pass the strata alone. If some who "
                "were drawn did not respond, say who was invited (invited, or invited_col).",
                SamplingWarning,
            )
            return
        expected = np.bincount(self.stratum, self.probability, sample.strata.count)
        sizes, counts = sample.stratum_sizes, np.bincount(self.stratum[self.drawn], minlength=sample.strata.count)
        # Poisson tails bound those of a sum of Bernoulli draws, for the sampled and for the unsampled.
        tail = np.minimum(
            _poisson_tail(counts / effect, expected / effect),
            _poisson_tail((sizes - counts) / effect, (sizes - expected) / effect),
        )
        if len(odd := np.flatnonzero(tail < _IMPLAUSIBLE_P / len(tail))):
            warn(
                f"In the strata {sample.strata.describe(odd)}, {listing(counts[odd])} units were sampled where "
                f"{label} implies {listing(expected[odd].round(1))}, so the sum of delta/q misses their size. Check "
                "the probabilities, and that the strata use phase-1 columns only.",
                SamplingWarning,
            )

    def check_represents(self, sample: TwoPhaseSample, known: Mapping[str, pd.Series], remedy: dict[str, str]) -> None:
        weights = self._weights(sample)
        values = {label: column.iloc[self.units] for label, column in known.items()}
        rows, effect = np.flatnonzero(self.drawn), self._design_effect(weights)
        check_represents_cohort(values, rows, weights, self.stratum, self.probability, remedy, effect)


def _poisson_tail(count: Array, mean: Array) -> Array:
    mean = np.maximum(mean, 0.0)
    at_least = np.where(count >= 1, pdtrc(np.maximum(np.floor(count) - 1, 0), mean), 1.0)
    return np.asarray(np.minimum(pdtr(np.ceil(count), mean), at_least))
