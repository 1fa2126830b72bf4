"""A subgroup whose members only phase 2 need know: a domain, in the words of survey sampling."""

from dataclasses import dataclass, fields, replace
from typing import Protocol

import numpy as np

from .._common import Array
from .design import Design, Entries, Parts, RowScores, Spread
from .survey import Survey


class Enriching(Entries, Protocol):
    """What gives every phase-1 unit of a design a value, from those of its sampled units."""

    design: Design
    leverage: Array | float

    def values(self, values: Array) -> Array: ...


@dataclass(frozen=True, kw_only=True)
class Domain(Survey):
    """The sampled members, each weighted by the part of the cohort that it stands for. All other rows have weight 0.

    Models see a weighted file, so q is 1 and `is_census` holds. Every variance is that of the whole design under its
    ``enrichment``, with a score of 0 for the sampled units outside the subgroup. A member's weight here is ``scale``
    times its weight there. ``enrichment`` is None until the weights are final.
    """

    enrichment: Enriching | None = None
    scale: float = 1.0

    @property
    def _enrichment(self) -> Enriching:
        assert self.enrichment is not None
        return self.enrichment

    @property
    def own_leverage(self) -> Array:
        """For each sampled member, the larger of the whole design's own leverage and that of its enrichment."""
        whole = self._enrichment.design
        leverage = np.maximum(whole.own_leverage, self._enrichment.leverage)
        is_member = self.sampled[whole.rows]
        return np.asarray(leverage[is_member])

    def as_drawn(self) -> Survey:
        """The members with the same w / q, but with the whole design's q and strata."""
        whole = self._enrichment.design
        q = whole.on_all_rows(whole.q, 0.0)
        survey = Survey(**{field.name: getattr(self, field.name) for field in fields(Survey)})
        weights = self.weights * q
        return replace(survey, weights=weights, q=q[self.rows], strata=whole.strata, unbounded_q=whole.unbounded_q)

    def _enriched(self, scores: Array) -> Array:
        """From scores (n_scores, n) to the whole design's entries (n_scores, n_entries), with the same weighted sum."""
        rows = self._enrichment.design.rows
        is_member = self.sampled[rows]
        return self._enrichment.values(self.scale * scores[:, rows] * is_member)

    def _enriched_by_row(self, score: Array) -> Array:
        """From one score (n,), its enriched value (n,) for every phase-1 unit."""
        by_entry = self._enriched(score[None])[0]
        return np.asarray(by_entry[self._enrichment.positions()])

    def independent_parts(self, scores: Array, entries: Entries | None = None) -> Parts:
        by_row = scores if entries is None else scores[:, entries.positions()]
        return self._enrichment.design.independent_parts(self._enriched(by_row), self._enrichment)

    def spread(self, scores_of: RowScores, n_scores: int) -> Spread:
        return self.independent_parts(scores_of(np.arange(self.n))).spread

    def variance_parts(self, score: Array) -> Array:
        return self._enrichment.design.variance_parts(self._enriched_by_row(score))

    def as_independent_rows(self, weighted_scores: Array) -> Array:
        score = np.divide(weighted_scores, self.weights, out=np.zeros(self.n), where=self.sampled)
        whole = self._enrichment.design
        return whole.as_independent_rows(whole.survey_weight() * self._enriched_by_row(score))

    def dof_of(self, part: Array) -> float:
        if self.enrichment is None:
            return super().dof_of(part)
        whole = self.enrichment.design
        part_of_whole = np.isin(whole.rows, self.rows[part])
        return whole.dof_of(part_of_whole)
