"""The steps of the pipeline for a regression table, whose estimating function is its model's score."""

from dataclasses import dataclass, replace
from functools import partial

from .._checks.drawn_together import warn_of_rows_drawn_together
from .._checks.support import FEW_UNITS_PER_TERM
from .._common import Array, listing
from .._models.builtin import refuse_too_many_columns
from .._models.phase1 import MOST_PHASE1_COLUMNS, known_covariates
from .._sample.sample import TwoPhaseSample
from .._scores.enrichment import Enrichment, enrich
from .._scores.final_weights import Weighting
from .._scores.weighting import post_stratified
from .._warnings import SamplingWarning, safe_count, warn
from .bias import (
    warn_of_glm_bias,
    warn_of_lost_small_levels,
    warn_of_sets_as_strata,
    warn_of_small_levels,
    warn_of_small_risk_sets,
    warn_of_unclustered_sets,
)
from .case_only_levels import warn_of_levels_with_cases_alone
from .columns import Reading
from .first_stage import warn_of_weak_instruments
from .fit import TableFit
from .identification import refuse_unidentified
from .learned import RakedOnScores, raked_on_scores, solve_raked
from .offsets import refuse_if_not_logged, warn_if_not_logged
from .solver import Family, Rows, Solver
from .terms import Terms
from .unused_columns import warn_of_unused_entry, warn_of_unused_predictors


@dataclass(frozen=True)
class TableEquation:
    """sum W U = 0, with U the model's score and W the enrichment's weights."""

    sample: TwoPhaseSample
    terms: Terms
    solver: Solver
    uses_strata: bool

    def stratum_means(self) -> Enrichment:
        # The weights of a subset have had the strata's help already.
        return post_stratified(self.sample) if self.sample.whole is None else Enrichment(self.sample.design)

    def learned_enrichment(self) -> Enrichment:
        pilot = self.solve(enrich(self, learns=False, uses_strata=self.uses_strata))
        return raked_on_scores(self.sample, self.terms, self.solver, pilot.state)

    def solve(self, enrichment: Enrichment) -> TableFit:
        family = self.solver.family
        rows = self.solver.rows
        if isinstance(enrichment, RakedOnScores):
            solution = solve_raked(self.solver, enrichment)
            return TableFit(self.sample, family, self.terms, rows, solution.state, enrichment, solution.information)
        share = enrichment.weight / self.sample.n
        state = self.solver.solve(share, family.start(rows, share))
        warn_if_not_logged(self.solver, share, state)
        return TableFit(self.sample, family, self.terms, rows, state, enrichment)


@dataclass(frozen=True)
class TableSteps:
    """``terms`` are the formula's, and ``rows`` their values for the sampled units, under the design's weights."""

    sample: TwoPhaseSample
    weighting: Weighting
    reading: Reading
    family: Family
    terms: Terms
    rows: Rows

    @classmethod
    def checked(cls, sample: TwoPhaseSample, weighting: Weighting, reading: Reading, family: Family) -> "TableSteps":
        terms = Terms.of(reading, sample, family.absorbs_constant)
        rows = terms.of_sampled(sample)
        _check(sample, family, terms, rows)
        if reading.groupings is not None:
            absorbed = reading.groupings.as_sites(sample.whole or sample)
            weighting = replace(weighting, model=replace(weighting.model, absorbed=absorbed))
        return cls(sample, weighting, reading, family, terms, rows)

    def fit_nuisances(self, sample: TwoPhaseSample) -> None:
        """A table has none."""

    def equations(self, sample: TwoPhaseSample, nuisances: None) -> list[TableEquation]:
        """The one equation of a table. A term such as scale(w) is evaluated again if the weights have changed."""
        terms = self.terms
        rows = self.rows
        has_new_weights = sample.design.is_estimated or sample.whole is not None
        if has_new_weights and terms.reads_the_cohort:
            terms = Terms.of(self.reading, sample, self.family.absorbs_constant)
            rows = terms.of_sampled(sample)
        solver = Solver(self.family, rows, partial(_separation, terms, sample.outcome_name))
        return [TableEquation(sample, terms, solver, self.weighting.uses_strata)]

    def infer(self, nuisances: None, solutions: list[TableFit]) -> TableFit:
        (fit,) = solutions
        # Reading this property works out the variances. That is done now, so that the model keeps their warnings.
        _ = fit.coefficients
        return fit

    def review(self, fit: TableFit, nuisances: None) -> None:
        warn_of_small_risk_sets(fit)
        warn_of_levels_with_cases_alone(fit)
        warn_of_unclustered_sets(fit)
        warn_of_sets_as_strata(fit)
        warn_of_glm_bias(fit)
        warn_of_small_levels(fit)
        warn_of_lost_small_levels(fit)
        warn_of_weak_instruments(fit)
        warn_of_unused_predictors(fit, self.reading.unused)
        warn_of_unused_entry(fit, self.reading.unused)
        warn_of_rows_drawn_together(fit.sample.drawn_design, self.reading.unused)


def _check(sample: TwoPhaseSample, family: Family, terms: Terms, rows: Rows) -> None:
    """What can be refused or warned of before any model is fitted."""
    count, kind = family.check(sample, rows)
    refuse_if_not_logged(family, rows)
    refuse_unidentified(terms, family, rows, sample.weight)
    if sample.phase1 is not None and not sample.design.is_census:
        refuse_too_many_columns(known_covariates(sample), "Learned enrichment", MOST_PHASE1_COLUMNS)
    n_terms = len(terms.names)
    if count < FEW_UNITS_PER_TERM * n_terms:
        after_count = (
            f"{kind} of {sample.outcome_name!r} for {n_terms} coefficients. With fewer than {FEW_UNITS_PER_TERM} for "
            "each, estimates can be biased and intervals too short. Name fewer terms, or measure more units."
        )
        safe = f"Phase 2 has {safe_count(count)} {after_count}"
        warn(f"Phase 2 has {count} {after_count}", SamplingWarning, safe=safe)


def _separation(terms: Terms, outcome: str, last_step: Array) -> ValueError:
    """The error for a fit that does not converge. Its ``last_step`` (n_terms,) points on to infinity."""
    names = terms.moved_by(last_step[:, None])
    return ValueError(
        f"Separation: among the sampled units, {listing(names)} predicts {outcome!r} perfectly for some, as when a "
        "level has no event. Its coefficient is then infinite. Merge that level with another, leave it out with "
        "subset, leave the term out, or measure more units."
    )
