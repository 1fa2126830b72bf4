"""A fitted regression: its coefficients, their influence, and what they give reason to doubt."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._common import Array, listing
from .._models.linear_algebra import solve
from .._sample.design import Parts, Spread
from .._sample.sample import TwoPhaseSample
from .._scores.bounds import review_bounds
from .._scores.enrichment import Enrichment
from .._scores.infer import Solution, infer
from .._scores.inference import Estimates
from .._scores.information import Footing, effective_units, event_weights, largest_square
from .._scores.leverage import Leverage, Projection, axes_of_leverage, has_term_for_each_cluster
from .._scores.weighting import Raked
from .._targets.estimands import as_list
from .._warnings import SamplingWarning, warn
from .solver import Family, Rows, State
from .terms import Terms

# A margin's variance has the spread of the predictions too. That holds what the residuals lose to a term for each of
# many clusters. So a margin is corrected only as far as it rests on a few: by this many, over their number.
_MOST_UNITS_LOST_TO_A_MARGIN = 2
# Terms for so many clusters are fixed effects, whose rows need no warning. Those of fewer may be a treatment's.
_FEWEST_FOR_FIXED_EFFECTS = 10


class Quantities(NamedTuple):
    """Functions of the coefficients. ``gradients`` are in the solver's coefficients, not in the formula's.

    A margin also has a ``direct_influence``, through the units that it averages over and through a baseline hazard. Its
    error from that is the mean over the cohort of those values. With ``are_means``, the leverage is capped.
    """

    values: Array  # (n_quantities,)
    gradients: Array  # (n_quantities, n_terms)
    names: Sequence[str]
    direct_influence: Array | float = 0.0  # (n_quantities, m)
    are_means: bool = False

    def logarithms(self) -> "Quantities":
        by_row = self.values[:, None]
        return Quantities(np.log(self.values), self.gradients / by_row, self.names, self.direct_influence / by_row)

    def differences(self, first: Array, second: Array) -> "Quantities":
        """Of margins, by their positions. Each difference has the name of its first."""
        values, gradients, direct_influence = (
            part[first] - part[second] for part in (self.values, self.gradients, np.asarray(self.direct_influence))
        )
        return Quantities(values, gradients, [self.names[j] for j in first], direct_influence)


@dataclass(frozen=True)
class TableFit:
    """``state`` is at the solution under the enrichment's weights. A raked fit has the ``cohort_information`` too."""

    sample: TwoPhaseSample
    family: Family
    terms: Terms
    rows: Rows
    state: State
    enrichment: Enrichment
    cohort_information: Array | None = None

    @cached_property
    def share(self) -> Array:
        """Each sampled unit's weight over n."""
        return self.enrichment.weight / self.sample.n

    def _solved(self, scores: Array) -> Array:
        return solve(self.state.information, scores.T)

    @cached_property
    def influence(self) -> Array:
        """Of the solver's coefficients, were everyone measured, as terms x sampled units."""
        return self._solved(self.state.scores(self.rows))

    @cached_property
    def coefficients(self) -> Estimates:
        back = self.terms.to_coefficients
        return self.estimates(Quantities(back @ self.state.coef, back, self.terms.names), are_coefficients=True)

    def estimates(self, quantities: Quantities, link: str | None = None, are_coefficients: bool = False) -> Estimates:
        """With any warning about them. ``link`` is the scale of their intervals, by default that of the family."""
        design, gradients = self.sample.design, quantities.gradients
        influence = gradients @ self.influence + quantities.direct_influence
        spread = self._spread(influence, gradients)
        usual_terms = self._usual_terms(gradients)
        leverage = self._leverage(usual_terms, quantities.are_means)
        covariance = spread.covariance + self._gained_covariance(leverage, gradients, usual_terms)
        estimates, support = infer(
            design,
            [Solution(quantities.values, spread, covariance)],
            self._footing(usual_terms, leverage, gradients),
            dof=np.where(leverage.compares_clusters, np.inf, design.dof),
            on_log_scale=(link or self.family.link) != "identity",
        )
        support.warn_if_few(quantities.names)
        if not are_coefficients or design.n_independent < _FEWEST_FOR_FIXED_EFFECTS:
            _warn_if_clusters_are_compared(quantities.names, leverage)
        if self.sample.drawn_design.unbounded_q is not None:
            enriched = self.enrichment.of_sampled(influence)
            review_bounds(self.sample, self.enrichment, enriched, influence, quantities.names, estimates.se)
        return estimates

    def _usual_terms(self, gradients: Array) -> Array:
        """w g' J^-1 c, as (n_quantities, m): each unit's weighted influence, were its residual one SD of the model."""
        return np.asarray(gradients @ self._solved(self.state.information_roots(self.rows)) * self.sample.weight)

    @cached_property
    def _projection(self) -> Projection:
        """With the design's weights. Raking moves those too little to matter for a leverage."""
        design = self.sample.design
        clusters = None if design.clusters is None else design.clusters[design.rows]
        return Projection.of(self.state.information_roots(self.rows), design.weight, clusters)

    @cached_property
    def _has_cluster_terms(self) -> bool:
        return has_term_for_each_cluster(self.rows.x, self._projection.cluster)

    def _leverage(self, usual_terms: Array, are_means: bool) -> Leverage:
        design = self.sample.design
        lost = self._projection.lost_variance(usual_terms)
        if are_means:
            lost = np.minimum(lost, _MOST_UNITS_LOST_TO_A_MARGIN / effective_units(design, usual_terms))
        return Leverage.of(design, usual_terms, lost, self.enrichment.leverage, self._has_cluster_terms)

    def _gained_covariance(self, leverage: Leverage, gradients: Array, usual_terms: Array) -> Array | float:
        """What makes up for leverage. Only the part of a variance that comes from the coefficients gains."""
        gaining = leverage.gaining
        if not len(gaining):
            return 0.0
        influence = gradients[gaining] @ self.influence
        variances = self._spread(influence, gradients[gaining]).covariance.diagonal()
        if_independent = influence**2 @ self.share**2
        correlation = self._projection.correlation_of_losses(usual_terms[gaining])
        return leverage.added_covariance(variances, if_independent, correlation)

    def _footing(self, usual_terms: Array, leverage: Leverage, gradients: Array) -> Footing:
        """The variance of a comparison of single clusters rests on their units."""
        footing = Footing(usual_terms, leverage.corrected, self._event_squares(gradients))
        if not leverage.compares_clusters.any():
            return footing
        of_units = Parts(gradients @ self.influence * self.share, np.ones(self.sample.m), 1).spread
        return footing._replace(by_units=(leverage.compares_clusters, of_units))

    def combinations(self, matrix: Array, names: Sequence[str]) -> Estimates:
        """Of the coefficients, with a row of weights for each. A term that cancels out has no say in its interval."""
        return self.estimates(Quantities(matrix @ self.coefficients.point, matrix @ self.terms.to_coefficients, names))

    def jointly(self, names: Sequence[str], label: str) -> Estimates:
        """Combinations of these coefficients that are all 0 if those are, and do not depend on the reference level."""
        chosen = np.eye(len(self.terms.names))[[self.terms.place(name) for name in names]]
        gradients = chosen @ self.terms.to_coefficients
        observed_terms = gradients @ self.influence * self.share
        axes = axes_of_leverage(self._usual_terms(gradients), observed_terms, self._projection.cluster)
        return self.combinations(axes @ chosen, [label] * len(names))

    def _event_squares(self, gradients: Array) -> Array:
        """(n j)^2 for each quantity, with j its change from one more event, in the stratum where that is largest."""
        design = self.sample.design
        if not self.sample.binary_outcome:
            return np.zeros(len(gradients))
        without, with_event = (self.state.scores(replace(self.rows, y=np.full(design.m, y))) for y in (0.0, 1.0))
        jumps = gradients @ self._solved(with_event - without)
        return largest_square(self.sample, jumps * event_weights(self.sample))

    def _spread(self, influence: Array, gradients: Array) -> Spread:
        """A raked fit adds (J_cohort^-1 - J^-1) B'z, to divide what the raking explains by the cohort's information.

        z are the raking's features, and B the scores' slopes on them.
        That part's spread is the whole cohort's. Over the information J of the sample, it would carry J's noise, and a
        standard error could fall below that of the cohort measured in full. Stratum means keep J, as in R's survey.
        """
        if self.cohort_information is None:
            return self.enrichment.spread(influence)
        assert isinstance(self.enrichment, Raked)
        by_cohort = solve(self.cohort_information, self.state.scores(self.rows).T)
        return self.enrichment.spread(influence, also_explained=gradients @ (by_cohort - self.influence))

    # A coefficient stands where an effect has its estimand, so that plans and diagnostics serve both.
    def estimands(self, given: Any) -> list[Any]:
        return [
            self.terms.names[self.terms.place(name)] for name in (self.terms.names if given is None else as_list(given))
        ]

    def effect_index(self, names: Sequence[Any]) -> pd.Index:
        return pd.Index(names)

    def effects(self, names: Sequence[Any]) -> Estimates:
        return self.coefficients.linear(np.eye(len(self.terms.names))[[self.terms.place(name) for name in names]])


def _warn_if_clusters_are_compared(names: Sequence[str], leverage: Leverage) -> None:
    if compared := dict.fromkeys(compress(names, leverage.compares_clusters)):
        warn(
            f"Each cluster has a term of its own, so the standard error of {listing(compared)} treats the units as "
            "independent. It holds for these very clusters, and says nothing of others. To compare kinds of cluster, "
            "put the kind in the formula in place of the cluster.",
            SamplingWarning,
        )
