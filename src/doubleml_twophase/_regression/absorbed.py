"""A linear or Poisson regression with absorbed fixed effects, whose linear predictor is x' coef + offset + D a.

At any coefficients the effects a are fitted, and x is centred within levels, with the weights of the information. By
Frisch, Waugh and Lovell, the plain model on those rows then has the coefficients' own scores and information.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._common import TINY, Array, listing
from .._models.links import LINKS
from .._models.newton import share_within
from .._sample.sample import TwoPhaseSample
from .._scores.leverage import share_to_correct
from .demeaning import indicators, level_effects, poisson_effects
from .groupings import Counts, Groupings, in_levels_with_events
from .parts import IF_INSTRUMENTS_WERE_MEANT
from .solver import Family, Predictions, Rows, State

_LONGEST_COEFFICIENT_STEP = 5.0  # In log rates. After a far longer one, the fixed effects could not be fitted at all.
_LOG_OF_NO_RATE = -300.0  # Stands for minus infinity, in a level without events.


@dataclass(frozen=True)
class Absorbed(Family):
    """The family ``plain`` with a fixed effect for each level of the ``groupings``."""

    plain: Family
    groupings: Groupings
    counts: Counts
    link: str
    measure: str
    absorbs_constant = True

    @classmethod
    def of(cls, plain: Family, groupings: Groupings, sample: TwoPhaseSample) -> "Absorbed":
        groupings.refuse_blanks(sample)
        is_informative = np.ones(sample.m, dtype=bool)
        if plain.link == "log":
            is_informative = in_levels_with_events(groupings.levels[sample.rows], sample.y)
        counts = Counts.of(groupings, sample, is_informative)
        return cls(plain, groupings, counts, plain.link, plain.measure)

    def check(self, sample: TwoPhaseSample, rows: Rows) -> tuple[int, str]:
        count, kind = self.plain.check(sample, rows)
        counts = self.counts
        if counts.n_comparisons <= rows.x.shape[1]:
            raise ValueError(
                f"The levels of {listing(self.groupings.names)} leave no sampled units to compare: "
                f"{counts.n_singletons} of {sample.m} are alone in theirs. Absorb broader levels, or measure several "
                f"units of each. {IF_INSTRUMENTS_WERE_MEANT}"
            )
        return min((count, kind), (counts.n_comparisons, "comparisons within levels"))

    def share_of_step(self, largest_change: float, largest_predictor: float) -> float:
        """A Poisson step may double the linear predictor, so that an outlying x is reached in a few steps."""
        if self.link != "log":
            return 1.0
        return share_within(largest_change, max(_LONGEST_COEFFICIENT_STEP, largest_predictor))

    def se_inflation_from_levels(self, sample: TwoPhaseSample) -> float:
        """sqrt((1 - levels / n) / (comparisons / m)), and at least 1.

        That is the factor by which the levels raise a standard error in phase 2, beyond what they do in the cohort.
        Each level uses up one unit, which is a larger share of a small sample.
        """
        kept_in_phase2 = self.counts.n_comparisons / (sample.m - self.counts.n_uninformative)
        levels = self.groupings.levels[sample.design.counted]
        kept_in_cohort = 1 - len(np.unique(levels)) / len(levels)
        return float(np.sqrt(max(kept_in_cohort / kept_in_phase2, 1)))

    def variance_factor(self, sample: TwoPhaseSample, n_terms: int) -> float:
        """As in fixest: N / (N - K) or, with clusters, (N - 1) / (N - K), for N units and K parameters."""
        n_units = self.counts.n_units
        numerator = n_units if sample.design.clusters is None else n_units - 1
        return numerator / (n_units - n_terms - self.counts.n_parameters)

    def informative_weight(self, rows: Rows, weight: Array) -> Array:
        """The ``weight`` (n_units,), but 0 in a Poisson model's levels without events."""
        if self.link == "log":
            return np.asarray(weight * in_levels_with_events(rows.levels, weight * rows.y))
        return weight

    def at(self, rows: Rows, weight: Array, coef: Array) -> State:
        dummies = indicators(rows.levels, self.groupings.n_levels)
        weight = self.informative_weight(rows, weight)
        index = rows.x @ coef + rows.offset
        if self.link == "log":
            effects = poisson_effects(rows.levels, self.groupings.n_levels, weight, rows.y, index)
            curvature = weight * np.exp(index + dummies @ effects)
        else:
            (effects,) = level_effects(dummies, weight, (rows.y - index)[:, None]).T
            curvature = weight

        x_effects = level_effects(dummies, curvature, rows.x)
        z_effects = None if rows.instruments is None else level_effects(dummies, curvature, rows.instruments)
        centring = _Centring(effects + x_effects @ coef, x_effects, z_effects, dummies.T @ weight > 0, self.link)
        plain = self.plain.at(centring(rows), weight, coef)
        return _AbsorbedState(coef, plain.objective, plain.information, plain, centring, self, rows, weight, curvature)


class _Centring(NamedTuple):
    """What each level takes off x and the instruments, and adds to the offset, so that the linear predictor stays."""

    offset_effects: Array  # (n_levels,)
    x_effects: Array  # (n_levels, n_terms)
    z_effects: Array | None  # (n_levels, n_instruments)
    is_fitted: Array  # (n_levels,)
    link: str

    def __call__(self, rows: Rows) -> Rows:
        """Any units' rows within levels. A unit in a level that was not fitted gets x = 0, and so has no score."""
        dummies = indicators(rows.levels, len(self.is_fitted))
        is_compared = dummies @ self.is_fitted == rows.levels.shape[1]
        offset = rows.offset + dummies @ self.offset_effects
        extras = {"offset": np.where(is_compared, offset, _LOG_OF_NO_RATE) if self.link == "log" else offset}
        if self.z_effects is not None:
            extras["instruments"] = (rows.instruments - dummies @ self.z_effects) * is_compared[:, None]
        x = (rows.x - dummies @ self.x_effects) * is_compared[:, None]
        return replace(rows, x=x, extras=extras)


@dataclass(frozen=True)
class _AbsorbedState(State):
    """``plain`` is the state of the centred rows. The last four fields are what it was fitted with.

    `expected` is x' coef alone, since each fixed effect holds the outcomes of its level's own few units.
    """

    coef: Array
    objective: float
    information: Array
    plain: State
    centring: _Centring
    family: Absorbed
    rows: Rows
    weight: Array  # (m,)
    curvature: Array  # (m,) the weight times the variance function

    def residuals(self, rows: Rows) -> Array:
        return self.plain.residuals(self.centring(rows))

    def scores(self, rows: Rows) -> Array:
        return self.plain.scores(self.centring(rows))

    def raking_scores(self, rows: Rows, residuals: Array | None = None) -> Array:
        return self.plain.raking_scores(self.centring(rows), residuals)

    def information_roots(self, rows: Rows) -> Array:
        return self.plain.information_roots(self.centring(rows))

    def among(self, is_kept: Array) -> State:
        return self.family.at(self.rows, self.weight * is_kept, self.coef)

    def leverage_on_levels(self) -> Array:
        """The sum over the groupings of each unit's share of its level's curvature, as (m,)."""
        dummies = indicators(self.rows.levels, self.family.groupings.n_levels)
        level_curvature = np.maximum(dummies.T @ self.curvature, TINY)
        return np.asarray(np.sum(self.curvature[:, None] / level_curvature[self.rows.levels], axis=1))

    def factor_for_unequal_chances(self, q: Array) -> float:
        """k_equal / k, which may lie on either side of 1. It is phased in, like every correction for leverage.

        k is the `_share_kept` under the fit's weights, and k_equal that under the same weights without 1 / q. The
        `variance_factor` is about 1 / k_equal, where 1 / k is needed. Levels within clusters take nothing from the
        clusters' totals. Of the other groupings, only the one with the most levels is looked at.
        """
        counts = self.family.counts
        n_crossing_levels = np.where(counts.is_nested, 0, counts.n_levels)
        if not n_crossing_levels.any():
            return 1.0
        is_fitted = self.curvature > 0
        level = self.rows.levels[is_fitted, n_crossing_levels.argmax()]
        weight = self.weight[is_fitted]
        variance = self.curvature[is_fitted] / weight
        kept = _share_kept(level, weight, variance)
        kept_if_equal = _share_kept(level, weight * q[is_fitted], variance)
        lost = np.asarray(1 - min(kept, kept_if_equal))
        return float(1 + share_to_correct(lost) * (kept_if_equal / kept - 1))

    def predictions(self, rows: Rows, share: Array) -> Predictions:
        """A unit moves their mean through the effects too: by its residual times D (D'CD)^-1 D' (share mu').

        C is the curvature, and mu' the slope of each prediction in its linear predictor.
        """
        centred = self.centring(rows)
        predictions = self.plain.predictions(centred, share)
        _, _, slope_of_mean = LINKS[self.family.link]
        mean_gradient = share * slope_of_mean(centred.x @ self.coef + centred.offset)
        per_curvature = np.divide(
            mean_gradient, self.curvature, out=np.zeros(len(mean_gradient)), where=self.curvature > 0
        )
        dummies = indicators(rows.levels, self.family.groupings.n_levels)
        (of_levels,) = level_effects(dummies, self.curvature, per_curvature[:, None]).T
        return predictions._replace(direct_influence=(dummies @ of_levels) * self.residuals(self.rows))


def _share_kept(level: Array, weight: Array, variance: Array) -> float:
    """The share of a coefficient's variance that the residuals keep, once each level is fitted. All arrays are (m,).

    A unit has the weight w, the model's ``variance`` v, and the share h = w v / C of its level's total C. Its residual
    keeps 1 - 2 h + v sum w h / C of its variance. Its centred regressor keeps s = 1 - 2 h + sum h^2, so the unit counts
    by w^2 v s. The sums are over its level.
    """
    total = np.bincount(level, weight * variance)[level]
    h = weight * variance / total
    kept_by_residual = 1 - 2 * h + variance * np.bincount(level, weight * h)[level] / total
    kept_by_regressor = 1 - 2 * h + np.bincount(level, h**2)[level]
    return float(np.average(kept_by_residual, weights=weight**2 * variance * kept_by_regressor))
