"""A fitted regression: the estimates and variances of its coefficients, and of any functions of them.

A quantity with the gradient g in the coefficients has the influence g' J^-1 U, for the information J and a unit's score
U. Its variance is the design's, of that influence once it is enriched, plus what makes up for leverage.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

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
from .._scores.raked import Raked
from .._targets.estimands import as_list
from .._warnings import SamplingWarning, warn
from .quantities import Quantities
from .solver import Family, Rows, State
from .terms import Terms

# A margin's variance has the spread of the predictions too, which holds what the residuals lose to a term for each of
# many clusters. So the leverage of a margin that rests on k units or clusters is taken as at most this over k.
_MOST_UNITS_LOST_TO_A_MARGIN = 2
# Terms for so many clusters are fixed effects, whose rows need no warning. Those of fewer may be a treatment's.
_FEWEST_FOR_FIXED_EFFECTS = 10


@dataclass(frozen=True)
class TableFit:
    """``state`` is at the solution under the enrichment's weights. A raked fit has the ``cohort_information`` too.

    In the methods, ``gradients`` is (n_quantities, n_terms), as in `Quantities`.
    """

    sample: TwoPhaseSample
    family: Family
    terms: Terms
    rows: Rows
    state: State
    enrichment: Enrichment
    cohort_information: Array | None = None

    @cached_property
    def share(self) -> Array:
        """(m,) each sampled unit's weight over n."""
        return self.enrichment.weight / self.sample.n

    @cached_property
    def influence(self) -> Array:
        """J^-1 U, as (n_terms, m): the influence on the solver's coefficients, were everyone measured."""
        return self._over_information(self.state.scores(self.rows))

    @cached_property
    def coefficients(self) -> Estimates:
        """The formula's coefficients."""
        to_coefficients = self.terms.to_coefficients
        quantities = Quantities(to_coefficients @ self.state.coef, to_coefficients, self.terms.names)
        return self.estimates(quantities, are_coefficients=True)

    def combinations(self, matrix: Array, names: Sequence[str]) -> Estimates:
        """``matrix`` (n_combinations, n_terms) times the formula's coefficients.

        Each has its own leverage and degrees of freedom, so a term that cancels out has no say in its interval.
        """
        values = matrix @ self.coefficients.point
        gradients = matrix @ self.terms.to_coefficients
        return self.estimates(Quantities(values, gradients, names))

    def contrasts_for_joint_test(self, names: Sequence[str], label: str) -> Estimates:
        """Combinations of these coefficients that are all 0 if those are, and do not depend on the reference level."""
        selection = self._selection(names)
        gradients = selection @ self.terms.to_coefficients
        axes = axes_of_leverage(
            self._influence_at_sd(gradients), self._observed_terms(gradients), self._projection.cluster
        )
        return self.combinations(axes @ selection, [label] * len(names))

    def estimates(self, quantities: Quantities, link: str | None = None, are_coefficients: bool = False) -> Estimates:
        """The quantities with their covariance and degrees of freedom. Any warning about them is raised here.

        ``link`` is the scale of their intervals, by default that of the family.
        """
        design = self.sample.design
        gradients = quantities.gradients
        influence = gradients @ self.influence + quantities.direct_influence
        spread = self._spread(influence, gradients)

        influence_at_sd = self._influence_at_sd(gradients)
        leverage = self._leverage(influence_at_sd, quantities.are_means)
        covariance = spread.covariance + self._covariance_lost_to_leverage(leverage, gradients, influence_at_sd)
        covariance = covariance + self._covariance_lost_to_levels(gradients)
        estimates, support = infer(
            design,
            [Solution(quantities.values, spread, covariance)],
            self._footing(influence_at_sd, leverage, gradients),
            dof=np.where(leverage.compares_clusters, np.inf, design.dof),
            on_log_scale=(link or self.family.link) != "identity",
        )

        support.warn_if_few(quantities.names)
        may_be_fixed_effects = are_coefficients and self._n_fitted_clusters >= _FEWEST_FOR_FIXED_EFFECTS
        if not may_be_fixed_effects:
            _warn_if_clusters_are_compared(quantities.names, leverage)
        if self.sample.drawn_design.unbounded_q is not None:
            enriched = self.enrichment.of_sampled(influence)
            review_bounds(self.sample, self.enrichment, enriched, influence, quantities.names, estimates.se)
        return estimates

    def overlooked_leverage(self, gradients: Array) -> Array:
        """The share (n_quantities,) of each variance that the residuals lose, if too small to be made up for."""
        return self._leverage(self._influence_at_sd(gradients), are_means=False).overlooked

    def _spread(self, influence: Array, gradients: Array) -> Spread:
        """The design's spread of the enriched ``influence`` (n_quantities, m).

        A raked fit adds g' (J_cohort^-1 - J^-1) B'z, with z the raking's features and B the scores' slopes on them. So
        what the raking explains, whose spread is the whole cohort's, is divided by the cohort's information. Over the
        sample's J it would carry J's noise, and a standard error could fall below that of the cohort measured in full.
        Stratum means keep J, as in R's survey.
        """
        if self.cohort_information is None:
            return self.enrichment.spread(influence)
        assert isinstance(self.enrichment, Raked)
        influence_in_cohort = solve(self.cohort_information, self.state.scores(self.rows).T)
        return self.enrichment.spread(influence, also_explained=gradients @ (influence_in_cohort - self.influence))

    def _over_information(self, values: Array) -> Array:
        """J^-1 times each unit's values, from (m, n_terms) to (n_terms, m)."""
        return solve(self.state.information, values.T)

    def _observed_terms(self, gradients: Array) -> Array:
        """W g' J^-1 U / n, as (n_quantities, m): each unit's weighted influence through the coefficients."""
        return np.asarray((gradients @ self.influence) * self.share)

    def _influence_at_sd(self, gradients: Array) -> Array:
        """W g' J^-1 c, as (n_quantities, m): each unit's weighted influence, were its residual one SD of the model.

        c is the root of the unit's information, and W here is its weight under the design.
        """
        roots = self.state.information_roots(self.rows)
        return np.asarray((gradients @ self._over_information(roots)) * self.sample.weight)

    @cached_property
    def _projection(self) -> Projection:
        """From errors to residuals, with the design's weights. Raking moves those too little to matter here."""
        design = self.sample.design
        clusters = None if design.clusters is None else design.clusters[design.rows]
        return Projection.of(self.state.information_roots(self.rows), design.weight, clusters)

    @cached_property
    def _n_fitted_clusters(self) -> int:
        """How many clusters the fitted units belong to, or 0 without clusters."""
        cluster = self._projection.cluster
        return 0 if cluster is None else len(np.unique(cluster))

    @cached_property
    def _has_cluster_terms(self) -> bool:
        return has_term_for_each_cluster(self.rows.x, self._projection.cluster)

    def _leverage(self, influence_at_sd: Array, are_means: bool) -> Leverage:
        """The share of each quantity's variance that the residuals lose, and how much of that is to be made up."""
        design = self.sample.design
        lost = self._projection.lost_variance(influence_at_sd)
        if are_means:
            lost = np.minimum(lost, _MOST_UNITS_LOST_TO_A_MARGIN / effective_units(design, influence_at_sd))
        return Leverage.of(design, influence_at_sd, lost, self.enrichment.leverage, self._has_cluster_terms)

    def _covariance_lost_to_leverage(
        self, leverage: Leverage, gradients: Array, influence_at_sd: Array
    ) -> Array | float:
        """(n_quantities, n_quantities), or 0. Only the coefficients' part of a variance loses any."""
        gaining = leverage.gaining
        if len(gaining) == 0:
            return 0.0
        influence = gradients[gaining] @ self.influence
        variances = self._spread(influence, gradients[gaining]).covariance.diagonal()
        variances_if_independent = influence**2 @ self.share**2
        correlation = self._projection.correlation_of_losses(influence_at_sd[gaining])
        return leverage.added_covariance(variances, variances_if_independent, correlation)

    def _covariance_lost_to_levels(self, gradients: Array) -> Array | float:
        """What is added to the coefficients' part of a covariance for absorbed fixed effects, or 0."""
        factor = self.family.variance_factor(self.sample, len(self.terms.names))
        if not isinstance(self.enrichment, Raked):  # In simulations, raked intervals are wide enough without it.
            factor *= self.state.factor_for_unequal_chances(self.sample.design.q)
        if factor == 1:
            return 0.0
        return (factor - 1) * self._spread(gradients @ self.influence, gradients).covariance

    def _footing(self, influence_at_sd: Array, leverage: Leverage, gradients: Array) -> Footing:
        """For the degrees of freedom: each unit's expected influence, the leverage, and what one more event changes.

        A comparison of single clusters rests on their units.
        """
        footing = Footing(influence_at_sd, leverage.made_up, self._event_squares(gradients))
        if not leverage.compares_clusters.any():
            return footing
        independent_units = Parts(self._observed_terms(gradients), np.ones(self.sample.m), 1)
        return footing._replace(by_units=(leverage.compares_clusters, independent_units.spread))

    def _event_squares(self, gradients: Array) -> Array:
        """(n j)^2 for each quantity, with j its change from one more event, in the stratum where that is largest."""
        if not self.sample.binary_outcome:
            return np.zeros(len(gradients))
        scores_without_event = self.state.scores(self.rows.with_outcome(np.zeros(self.sample.m)))
        scores_with_event = self.state.scores(self.rows.with_outcome(np.ones(self.sample.m)))
        jumps = gradients @ self._over_information(scores_with_event - scores_without_event)
        return largest_square(self.sample, jumps * event_weights(self.sample))

    def _selection(self, names: Sequence[Any]) -> Array:
        """(n_names, n_terms), which picks these of the formula's coefficients."""
        places = [self.terms.place(name) for name in names]
        return np.eye(len(self.terms.names))[places]

    # A coefficient stands where an effect has its estimand, so that plans and diagnostics serve both.
    def estimands(self, given: Any) -> list[Any]:
        """These coefficients' names as the table spells them, or all of its names for None."""
        names = self.terms.names if given is None else as_list(given)
        return [self.terms.names[self.terms.place(name)] for name in names]

    def effect_index(self, names: Sequence[Any]) -> pd.Index:
        return pd.Index(names)

    def effects(self, names: Sequence[Any]) -> Estimates:
        return self.coefficients.linear(self._selection(names))


def _warn_if_clusters_are_compared(names: Sequence[str], leverage: Leverage) -> None:
    compared = dict.fromkeys(compress(names, leverage.compares_clusters))
    if compared:
        warn(
            f"Each cluster has a term of its own, so the standard error of {listing(compared)} treats the units as "
            "independent. It holds for these very clusters, and says nothing of others. To compare kinds of cluster, "
            "put the kind in the formula in place of the cluster.",
            SamplingWarning,
        )
