"""Conditional logistic regression: a logit with an intercept for each matched set, which conditioning removes.

Given that k of a set's units are cases, the chance that they are the ones seen is exp(the cases' sum of eta) / B, for
eta = x' coef + offset. B adds that up over all ways to pick k units. With T the cases' sum of x, the set's score is
T - E[T], and its information Var(T).

Each unit gets an equal part of its set's score, so a set counts with its units' mean weight. The sets are the clusters.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._columns.tables import as_table
from .._common import Array, group_sums, is_constant_within, listing
from .._sample.sample import TwoPhaseSample
from .absorbed import Absorbed
from .columns import Reading
from .groupings import UNKNOWN, Counts, Groupings
from .runs import Runs
from .solver import Family, Rows, State

_SAME_LOG_WEIGHT = 1e-4  # Logarithms of weights that differ by less are equal but for rounding in a file.
_WIDEST_LOGS = 15  # Logarithms this far apart are of weights that differ three million times.
_AS_DRAWN = (
    "If the controls were drawn at random for each case, as in a nested case-control study, fit to the sets' rows "
    "alone, with sampling_prob=1. To use the weights instead, leave out the sets and fit TwoPhaseCox or a plain logit."
)


def with_sets_as_clusters(reading: Reading) -> Reading:
    """Unless the caller has named clusters. A unit outside all sets is a cluster of its own."""
    groupings = reading.groupings
    assert groupings is not None
    if len(groupings.names) > 1:
        raise NotImplementedError(
            f"A logit can condition on one grouping, but not on {listing(groupings.names)}. Write those with large "
            "levels as C(...) among the terms, or use family='gaussian' or 'poisson'."
        )
    if reading.columns.clusters is not None:
        return reading
    (sets,) = groupings.levels.T
    labels = np.where(sets == UNKNOWN, groupings.n_levels + np.arange(len(sets)), sets)
    return replace(reading, columns=replace(reading.columns, clusters=as_table(labels, groupings.names[0])))


def in_discordant_sets(sets: Array, y: Array) -> Array:
    """Whether each unit's set has both a case and a control. The others say nothing. All are (n_units,)."""
    return np.asarray((np.bincount(sets, y)[sets] > 0) & (np.bincount(sets, 1 - y)[sets] > 0))


@dataclass(frozen=True)
class Matched(Absorbed):
    """The logit ``plain``, conditional on the number of cases in each level of the one grouping."""

    @classmethod
    def of(cls, plain: Family, groupings: Groupings, sample: TwoPhaseSample) -> "Matched":
        groupings.refuse_blanks(sample)
        if not sample.binary_outcome:
            raise ValueError(
                f"With matched sets, the outcome {sample.outcome_name!r} must be 1 for a case and 0 for a control. "
                "Recode it, or name the cases with event_level."
            )
        sets = groupings.levels[sample.rows, 0]
        _refuse_other_designs(sample, sets, groupings.names[0])
        _refuse_sets_across_clusters(sample, sets, groupings.names[0])
        counts = Counts.of(groupings, sample, is_informative=in_discordant_sets(sets, sample.y))
        return cls(plain, groupings, counts, plain.link, plain.measure)

    def check(self, sample: TwoPhaseSample, rows: Rows) -> tuple[int, str]:
        if np.ptp(rows.offset) > _WIDEST_LOGS:
            raise ValueError(
                f"The offset runs from {np.min(rows.offset):g} to {np.max(rows.offset):g}, so it looks like a sampling "
                "weight itself. An offset is added to the log odds. Pass its logarithm: offset=np.log(...)."
            )
        sets = rows.levels[:, 0]
        n_compared = int(np.minimum(np.bincount(sets, rows.y), np.bincount(sets, 1 - rows.y)).sum())
        if n_compared == 0:
            raise ValueError(
                f"No level of {listing(self.groupings.names)} has both a sampled case and a sampled control, so there "
                "is nothing to compare. Give each case and its controls one label."
            )
        return n_compared, "matched cases"

    def se_inflation_from_levels(self, sample: TwoPhaseSample) -> float:
        raise NotImplementedError(
            "A plan draws single units, and matched sets must be measured whole. Plan from a model without sets."
        )

    def variance_factor(self, sample: TwoPhaseSample, n_terms: int) -> float:
        """No level is estimated, so none uses up a degree of freedom."""
        return 1.0

    def informative_weight(self, rows: Rows, weight: Array) -> Array:
        return np.asarray(weight * in_discordant_sets(rows.levels[:, 0], rows.y))

    def at(self, rows: Rows, weight: Array, coef: Array) -> State:
        """l = sum_sets W (sum y eta - log B) and J = sum_sets W Var(T), with W the set's mean weight."""
        sets = rows.levels[:, 0]
        n_cases = np.bincount(sets, rows.y)[sets].astype(np.intp) * in_discordant_sets(sets, rows.y)
        eta = rows.x @ coef + rows.offset
        objective = 0.0
        information = np.zeros((len(coef), len(coef)))
        scores = np.zeros(rows.x.shape)
        for k in np.unique(n_cases[n_cases > 0]).tolist():
            units = np.flatnonzero(n_cases == k)
            units = units[np.argsort(sets[units], kind="stable")]
            runs = Runs(np.unique(sets[units], return_counts=True)[1])
            x = rows.x[units]
            moments = moments_of_total(x, eta[units], runs, k)
            total = runs.totals(rows.y[units, None] * x)
            set_weight = runs.totals(weight[units]) / runs.counts
            objective += set_weight @ (runs.totals(rows.y[units] * eta[units]) - moments.log_normaliser)
            information += np.tensordot(set_weight, moments.covariance, axes=1)
            scores[units] = ((total - moments.mean) / runs.counts[:, None])[runs.unit]
        return _MatchedState(coef, float(objective), information, self, rows, scores)


class Moments(NamedTuple):
    """Of T in each set."""

    log_normaliser: Array  # (n_sets,) log B
    mean: Array  # (n_sets, n_terms)
    covariance: Array  # (n_sets, n_terms, n_terms)


def moments_of_total(x: Array, eta: Array, runs: Runs, k: int) -> Moments:
    """For sets with ``k`` cases each, whose units' ``x`` (n_units, n_terms) and ``eta`` (n_units,) come in ``runs``.

    It is the recursion of Gail, Lubin and Rubinstein (1981). Each unit in turn joins its set. A pick of c units then
    either leaves it out, or is the unit with a pick of c - 1 earlier ones. So T is a mixture of those two.
    """
    n_sets = len(runs.counts)
    n_terms = x.shape[1]
    # The second axis is for picks of 0 to k units.
    log_normaliser = np.full((n_sets, k + 1), -np.inf)
    log_normaliser[:, 0] = 0
    mean = np.zeros((n_sets, k + 1, n_terms))
    covariance = np.zeros((n_sets, k + 1, n_terms, n_terms))
    for n_earlier in range(runs.counts.max()):
        sets = np.flatnonzero(runs.counts > n_earlier)
        joining = runs.first[sets] + n_earlier
        largest_pick = min(n_earlier + 1, k)
        picks = (sets, slice(1, largest_pick + 1))
        smaller_picks = (sets, slice(largest_pick))

        log_with_unit = log_normaliser[smaller_picks] + eta[joining, None]
        log_normaliser[picks] = np.logaddexp(log_normaliser[picks], log_with_unit)
        chance = np.exp(log_with_unit - log_normaliser[picks])[..., None]
        gap = mean[smaller_picks] + x[joining, None] - mean[picks]
        between = (chance * (1 - chance) * gap)[..., None] * gap[..., None, :]
        covariance[picks] += chance[..., None] * (covariance[smaller_picks] - covariance[picks]) + between
        mean[picks] += chance * gap
    return Moments(log_normaliser[:, k], mean[:, k], covariance[:, k])


@dataclass(frozen=True)
class _MatchedState(State):
    """``fitted_scores`` (m, n_terms) are those of the fitted ``rows``."""

    coef: Array
    objective: float
    information: Array
    family: Matched
    rows: Rows
    fitted_scores: Array

    def scores(self, rows: Rows) -> Array:
        if rows is self.rows:
            return self.fitted_scores
        return self.family.at(rows, np.ones(len(rows.y)), self.coef).scores(rows)

    def _shares(self, rows: Rows) -> Array:
        """p (n_units,): each unit's share of its set's exp(eta)."""
        eta = pd.Series(rows.x @ self.coef + rows.offset)
        odds = np.exp(eta - eta.groupby(rows.levels[:, 0]).transform("max"))
        return np.asarray(odds / odds.groupby(rows.levels[:, 0]).transform("sum"))

    def residuals(self, rows: Rows) -> Array:
        """y - k p. With one case in a set, k p is exactly the unit's chance of being that."""
        sets = rows.levels[:, 0]
        return np.asarray(rows.y - np.bincount(sets, rows.y)[sets] * self._shares(rows))

    def information_roots(self, rows: Rows) -> Array:
        """c = sqrt(p k (n - k) / (n - 1)) (x - sum p x) in a set of n. It is exact for one case, and at coef = 0."""
        sets = rows.levels[:, 0]
        size = np.bincount(sets)[sets]
        n_cases = np.bincount(sets, rows.y)[sets]
        share = self._shares(rows)
        mean = group_sums(share * rows.x.T, sets, 0).T[sets]
        variance = share * n_cases * (size - n_cases) / np.maximum(size - 1, 1)
        return np.asarray(np.sqrt(variance)[:, None] * (rows.x - mean))


def _refuse_other_designs(sample: TwoPhaseSample, sets: Array, name: str) -> None:
    """Require log w = a_set + b y of the weights, since such a draw only shifts each set's intercept.

    Weights cannot undo any other draw within a small set. ``sets`` is (m,).
    """
    design = sample.drawn_design
    if design.is_estimated:
        raise NotImplementedError(f"Estimated probabilities differ within the sets of {name!r}. {_AS_DRAWN}")
    if (sample.whole or sample).phase1 is not None and not design.is_census:
        raise NotImplementedError("Learned enrichment is not offered for matched sets. Use enrichment='strata'.")

    frame = pd.DataFrame({"log_weight": np.log(sample.weight), "y": sample.y})
    log_weight, y = (frame - frame.groupby(sets).transform("mean")).to_numpy().T
    (slope,) = np.linalg.lstsq(y[:, None], log_weight)[0]
    if np.abs(log_weight - slope * y).max() > _SAME_LOG_WEIGHT:
        raise ValueError(
            f"The weights differ within the sets of {name!r}, and not by the outcome alone. A conditional logit "
            f"weights whole sets. {_AS_DRAWN}"
        )


def _refuse_sets_across_clusters(sample: TwoPhaseSample, sets: Array, name: str) -> None:
    design = sample.drawn_design
    clusters = sample.rows if design.clusters is None else design.clusters[sample.rows]
    if not is_constant_within(clusters, sets):
        raise ValueError(
            f"Some sets of {name!r} span several clusters or survey strata. Leave out clusters, so that the sets are "
            "the clusters. That holds also if a person is in several sets of a nested case-control study."
        )
