"""The design behind a Table 1, and which of its columns phase 1 knows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks.consistency import may_be_filled
from .._columns.covariates import Column, Covariates, unused_name
from .._columns.tables import Table, as_table, check_aligned
from .._common import TINY, Array, Stream, generator
from .._intake.build import build_sample
from .._intake.options import Options
from .._intake.roles import Coding, Columns, check_auxiliary_is_used
from .._intake.sampling_design import check_design_is_given
from .._intake.subset import Subset, counted_and_sampled
from .._regression.unused_columns import warn_of_unbalanced_columns
from .._results.description import Source
from .._sample.sample import TwoPhaseSample
from .._scores.final_weights import Weighting, enrichment_of_weights, with_final_weights
from .._warnings import SamplingWarning, warn

# A column is costly if its share of blanks is higher by more than this among the unsampled than among the sampled.
_MOST_EXCESS_BLANKS = 0.05
_MOST_UNMEASURED = 0.2  # A smaller share of sampled units without any costly value is taken for ordinary gaps.
_NO_TREATMENT = Coding(reads_treatment=False)


@dataclass(frozen=True)
class DescribedSample:
    """``is_member`` (n,) marks the rows to describe: the subset or, without one, everyone.

    Without ``knows_members``, it is valid on the sampled rows only.
    """

    sample: TwoPhaseSample
    phase2: Source
    is_member: Array
    knows_members: bool

    @classmethod
    def of(
        cls,
        described: Covariates,
        by: tuple[str, Column] | None,
        roles: dict[str, Any],
        weighting: Weighting,
        is_unplanned: bool,
    ) -> "DescribedSample":
        """``by`` has the groups' name and numbers, and ``roles`` the design's columns."""
        columns = described.columns | dict([by] if by else [])
        check_auxiliary_is_used(Columns(**roles), weighting.wants_learned or is_unplanned)
        given = _with_stand_in_outcome(Columns(**roles), columns, is_unplanned)
        sample = build_sample(replace(given, auxiliary=None), _NO_TREATMENT, unknown_probabilities=is_unplanned)

        # Now with the cheap columns, which the design is checked against and any model learns from.
        whole = sample.whole or sample
        if not whole.design.is_census:
            learns = weighting.learns(whole.design)
            given = replace(given, phase1=_learnt_from(columns, by, given.auxiliary, whole), auxiliary=None)
            sample = build_sample(given, _NO_TREATMENT, keep_phase1=learns, unknown_probabilities=is_unplanned)
        sample = with_final_weights(sample, weighting)
        phase2 = Source.of_phase2(enrichment_of_weights(sample, weighting.uses_strata))

        is_member = whole.design.survey_weight() > 0
        if given.subset is None:
            return cls(sample, phase2, is_member, knows_members=True)
        membership = Subset.read(given.subset).values
        is_complete = not np.isnan(membership[is_member]).any()
        knows_members = is_complete and (sample.whole is None or not may_be_filled(membership, whole))
        return cls(sample, phase2, is_member & (membership == 1), knows_members)

    @property
    def cohort(self) -> Source:
        return Source.of_cohort(self.sample.drawn_design)

    @property
    def is_measured_member(self) -> Array:
        return self.sample.design.sampled

    @property
    def units_stood_for(self) -> Array:
        """How many of the cohort's rows each measured member stands for, as (m,)."""
        return np.asarray(self.phase2.weight / self.sample.as_drawn.survey_weight(self.sample.rows))

    def warn_of_unused_predictors(self, described: Covariates, unused: Table) -> None:
        """Warn if being measured depends on an ``unused`` column, and that would move a costly column's mean."""
        costly = [name for name, column in described.columns.items() if not self.is_cheap(column)]
        if not costly or self.sample.drawn_design.is_census:
            return
        values, _ = described.select(costly).take(self.phase2.rows).encoded
        weight = self.phase2.weight[:, None] * ~np.isnan(values)
        share = weight / np.maximum(weight.sum(axis=0), TINY)
        weighted_influence = (share * np.nan_to_num(values - np.nansum(share * values, axis=0))).T
        se = np.sqrt(self.phase2.variance(weighted_influence * self.phase2.n / self.phase2.weight).diagonal())
        warn_of_unbalanced_columns(self.sample, unused, weighted_influence, se)

    def warn_of_unmeasured(self, described: Covariates) -> None:
        """Warn if many sampled units lack every costly column, as they do when ``sampled`` marks the invited.

        A design with estimated probabilities has said who was measured already.
        """
        blanks = [
            column.missing[self.phase2.rows] for column in described.columns.values() if not self.is_cheap(column)
        ]
        share = np.all(blanks, axis=0).mean() if blanks else 0.0
        if share > _MOST_UNMEASURED and not self.sample.drawn_design.is_estimated:
            warn(
                f"{share:.0%} of the sampled units have no costly column, and the figures are those of the others. If "
                "they were drawn but never measured, that can be biased. Then pass who was drawn as invited, and who "
                "was measured as sampled.",
                SamplingWarning,
            )

    def is_cheap(self, column: Column) -> bool:
        return _is_cheap(column, self.sample.whole or self.sample)


def _is_cheap(column: Column, sample: TwoPhaseSample) -> bool:
    """Whether the unsampled rows have the column about as often as the sampled ones, and not as a mere filler.

    With their weights times 1 - q, the sampled rows stand for the unsampled ones.
    """
    design = sample.design
    unsampled_weight = design.survey_weight() * ~design.sampled
    if not unsampled_weight.any():
        return True
    blank_if_unsampled = np.average(column.missing, weights=unsampled_weight)
    blank_if_sampled = np.average(column.missing[design.rows], weights=design.weight * (1 - design.q) + TINY)
    is_filled = may_be_filled(column.values, sample)
    return bool(blank_if_unsampled - blank_if_sampled <= _MOST_EXCESS_BLANKS and not is_filled)


def _with_stand_in_outcome(given: Columns, columns: dict[str, Column], is_unplanned: bool) -> Columns:
    """Every sample needs an outcome. This one is noise on the sampled rows, so no check or model can learn from it.

    Without a sampling indicator, the blanks of the described ``columns`` say who was sampled.
    """
    incomplete = {name: np.where(column.missing, np.nan, 0) for name, column in columns.items() if column.missing.any()}
    n_rows = len(next(iter(columns.values())).values)
    noise = generator(0, Stream.CHECK).standard_normal(n_rows)
    with_blanks = replace(given, Y=as_table(noise, "data"), phase2=_without_index(incomplete) if incomplete else None)
    tables = with_blanks.tables(required=("Y",))
    check_aligned(tables)
    is_designed = check_design_is_given(tables, is_unplanned)
    if not is_designed:
        return replace(given, Y=with_blanks.Y)
    is_counted, sampled = counted_and_sampled(tables, Options(unknown_probabilities=is_unplanned))
    outcome = as_table(np.where(sampled | ~is_counted, noise, np.nan), "data")
    return replace(given, Y=outcome, sampled=sampled if given.sampled is None else given.sampled)


def _learnt_from(
    columns: dict[str, Column], by: tuple[str, Column] | None, auxiliary: Table | None, sample: TwoPhaseSample
) -> Table | None:
    """The complete cheap columns and the auxiliary ones.

    If ``by`` is cheap, each auxiliary column also comes times each group's indicator, for the groups' own means.
    """
    counted = sample.design.counted
    cheap = {
        name: column
        for name, column in columns.items()
        if not column.missing[counted].any() and _is_cheap(column, sample)
    }
    known = {name: column.as_category() for name, column in cheap.items()}
    in_groups = []
    if by is not None and by[0] in cheap:
        name, groups = by
        known[name] = pd.Categorical([f"group {number:g}" for number in groups.values])
        in_groups = [groups.values == number for number in np.unique(groups.values[counted])[1:]]
    if auxiliary is not None:
        proxies = Covariates.clean(auxiliary.arrays(), sample.n)
        known |= {name: column.as_category() for name, column in proxies.columns.items()}
        matrix, names = proxies.encoded
        for name, values in zip(names, matrix.T, strict=True):
            for in_group in in_groups:
                known[unused_name(f"{name} in a group", known)] = values * in_group
    return _without_index(known) if known else None


def _without_index(columns: dict[str, Any]) -> Table:
    """A table whose rows are matched by position."""
    return replace(as_table(columns, "columns"), index=None)
