"""A fitted regression: its coefficients, their influence, and what they give reason to doubt."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._checks.support import FEW_UNITS_PER_TERM
from .._common import Array, listing, suggestion
from .._models.builtin import refuse_too_many_columns
from .._models.glm import solve
from .._models.phase1 import MOST_PHASE1_COLUMNS, Scaler, known_covariates
from .._sample.sample import TwoPhaseSample
from .._scores.bounds import review_bounds
from .._scores.enrichment import Enrichment
from .._scores.inference import Estimates
from .._scores.information import may_hide_events, unseen_events, warn_if_few
from .._targets.estimands import as_list
from .._warnings import SamplingWarning, safe_count, warn
from .imputed import expected_scores
from .solver import Family, Rows, State, solved
from .terms import Terms
from .weighting import Raked, by_design


@dataclass(frozen=True)
class TableFit:
    """``share`` is each sampled unit's weight over n."""

    sample: TwoPhaseSample
    family: Family
    terms: Terms
    rows: Rows
    state: State
    share: Array
    enrichment: Enrichment

    def _solved(self, scores: Array) -> Array:
        return solve(self.state.information, scores.T)

    @cached_property
    def influence(self) -> Array:
        """Of the solver's coefficients, were everyone measured, as terms x sampled units."""
        return self._solved(self.state.scores(self.rows))

    @cached_property
    def coefficients(self) -> Estimates:
        back = self.terms.to_coefficients
        return self.estimates(back @ self.state.coef, back, self.terms.names)

    def estimates(self, values: Array, gradients: Array, names: Sequence[str], other: Any = 0.0) -> Estimates:
        """Of functions of the coefficients that may have ``other`` influence too, with any warning about them."""
        design, influence, unseen = self.sample.design, gradients @ self.influence + other, np.zeros(1)
        enriched = self.enrichment.values(influence)
        parts = design.independent_parts(enriched, self.enrichment)
        estimates = Estimates(values[None], parts.covariance[None], design.dof)
        if may_hide_events(self.sample):
            without, with_event = (self.state.scores(replace(self.rows, y=np.full(design.m, y))) for y in (0.0, 1.0))
            unseen = unseen_events(design, gradients @ self._solved(with_event - without))
        warn_if_few(names, parts.dof(unseen))
        if design.unbounded_q is not None:
            review_bounds(self.enrichment, enriched, influence, names, estimates.se)
        return estimates

    def place(self, name: Any) -> int:
        if name not in (names := self.terms.names):
            raise ValueError(f"{name!r} is no coefficient of the regression. {suggestion(name, names)}")
        return names.index(name)

    # A coefficient stands where an effect has its estimand, so that plans and diagnostics serve both.
    def estimands(self, given: Any) -> list[Any]:
        return [self.terms.names[self.place(name)] for name in (self.terms.names if given is None else as_list(given))]

    def effect_index(self, names: Sequence[Any]) -> pd.Index:
        return pd.Index(names)

    def effects(self, names: Sequence[Any]) -> Estimates:
        return self.coefficients.linear(np.eye(len(self.terms.names))[[self.place(name) for name in names]])


def fit_table(
    sample: TwoPhaseSample, family: Family, terms: Terms, rows: Rows, learns: bool, uses_strata: bool
) -> TableFit:
    def fitted(weight: Array, enrichment: Enrichment, start: Array | None = None) -> TableFit:
        share = weight / sample.n
        state, drift = solved(family, rows, share, family.start(rows, share) if start is None else start)
        if drift is not None:
            raise _separation(terms, drift, sample.outcome_name)
        return TableFit(sample, family, terms, rows, state, share, enrichment)

    fit = fitted(*by_design(sample, uses_strata))
    # Estimated probabilities need the raking: that is what protects against their errors.
    if (learns or sample.design.is_estimated) and not sample.design.is_census:
        features = expected_scores(sample, terms, fit.state, rows)
        if sample.design.is_estimated:
            features = np.hstack([features, Scaler.of(known_covariates(sample))(slice(None))])
        raked = Raked(sample, features)
        fit = fitted(raked.weight, raked, fit.state.coef)
    _ = fit.coefficients  # Solved now, so that the model keeps any warning about them.
    return fit


def check(sample: TwoPhaseSample, family: Family, terms: Terms, rows: Rows) -> None:
    """What can be refused before any model is fitted."""
    (count, kind), size = family.check(sample, rows), len(terms.names)
    if sample.phase1 is not None and not sample.design.is_census:
        refuse_too_many_columns(known_covariates(sample), "Learned enrichment", MOST_PHASE1_COLUMNS)
    if count < FEW_UNITS_PER_TERM * size:
        text = (
            f"Phase 2 has {{}} {kind} of {{!r}} for {size} coefficients. With fewer than {FEW_UNITS_PER_TERM} for "
            "each, estimates can be biased and intervals too short. Name fewer terms, or measure more units."
        )
        shown, safe = (text.format(own, sample.outcome_name) for own in (count, safe_count(count)))
        warn(shown, SamplingWarning, safe=safe)


def _separation(terms: Terms, drift: Array, outcome: str) -> ValueError:
    names = terms.moved_by(drift[:, None])
    return ValueError(
        f"Separation: among the sampled units, {listing(names)} predicts {outcome!r} perfectly for some, as when a "
        "level has no event. Its coefficient is then infinite. Merge that level with another, leave the term out, or "
        "measure more units."
    )
