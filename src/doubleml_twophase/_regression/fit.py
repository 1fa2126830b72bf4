"""A fitted regression: its coefficients, their influence, and what they give reason to doubt."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._checks.support import FEW_UNITS_PER_TERM
from .._common import Array, listing
from .._models.builtin import refuse_too_many_columns
from .._models.glm import solve
from .._models.phase1 import MOST_PHASE1_COLUMNS, Scaler, known_covariates
from .._sample.sample import TwoPhaseSample
from .._scores.bounds import warn_if_moved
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
    coefficients: Estimates = field(default_factory=lambda: Estimates(np.empty((1, 0)), np.empty((1, 0, 0))))

    def influence(self, scores: Array | None = None) -> Array:
        """Of the solver's coefficients, were everyone measured, as terms x sampled units."""
        return solve(self.state.information, (self.state.scores(self.rows) if scores is None else scores).T)

    def estimates(self, values: Array, influence: Array, names: Sequence[str], jumps: Array | None) -> Estimates:
        """With a warning of those that rest on little. ``jumps`` is what one more event would add to the influence."""
        design, enriched = self.sample.design, self.enrichment.values(influence)
        estimates = Estimates(values[None], design.covariance(enriched, self.enrichment)[None], design.dof)
        unseen = 0.0 if jumps is None else unseen_events(design, jumps)
        warn_if_few(names, design.variance_dof(enriched, self.enrichment, unseen))
        if design.unbounded_q is not None:
            warn_if_moved(self.enrichment, enriched, names, estimates.se)
        return estimates

    @cached_property
    def jumps(self) -> Array | None:
        """What an event adds to each unit's `influence`, where the design may hide some."""
        if not may_hide_events(self.sample):
            return None
        scores = (self.state.scores(replace(self.rows, y=np.full(self.sample.m, y))) for y in (0.0, 1.0))
        return self.influence(np.diff(list(scores), axis=0)[0])

    def with_coefficients(self) -> "TableFit":
        back = self.terms.to_coefficients
        jumps = None if self.jumps is None else back @ self.jumps
        return replace(
            self, coefficients=self.estimates(back @ self.state.coef, back @ self.influence(), self.terms.names, jumps)
        )

    def place(self, name: Any) -> int:
        if name not in (names := self.terms.names):
            close = get_close_matches(str(name), names, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The coefficients are {listing(names, 15)}."
            raise ValueError(f"{name!r} is no coefficient of the regression. {hint}")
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
    return fit.with_coefficients()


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
