"""What a plan draws from: a cohort's strata, or its single units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, group_sums, listing
from .._results.fitted import AnyFit
from .._sample.design import Design
from ._cohort import Cohort
from ._inputs import per_stratum
from ._spread import Spread
from ._strata import read_strata


@dataclass(frozen=True)
class Cells:
    """The groups within which a plan gives all units one probability: the strata, or each unit by itself."""

    sizes: pd.Series  # (n_cells,) the number of units of positive weight
    response_rate: Array  # (n_cells,)
    codes: Array | None  # (n_units,) each unit's stratum, or None if each unit is a cell
    has_weight: Array  # (n_units,) whether its survey weight is positive
    drawn: Array  # (n_units,) whether it has been invited or measured
    index: pd.Index | None  # of the units
    is_self_weighting: bool = True  # whether those drawn had equal chances within each stratum

    @classmethod
    def of_cohort(cls, cohort: Cohort, spread: Spread, response_rate: Any) -> tuple["Cells", Spread]:
        """The cells before anyone is drawn, and the units' spread averaged within each."""
        has_weight = cohort.weight > 0
        if "strata" in cohort.tables:
            codes, all_sizes, _ = read_strata(cohort.tables["strata"])
            sizes = pd.Series(np.bincount(codes[has_weight]), all_sizes.index, name="n")
            spread = _averaged_by_stratum(spread, codes, sizes.to_numpy())
        else:
            codes = None
            sizes = _unit_sizes(has_weight, cohort.index)
        rates = _read_response_rates(response_rate, sizes)
        drawn = np.zeros(cohort.n, dtype=bool)
        return cls(sizes, rates, codes, has_weight, drawn, cohort.index), spread

    @classmethod
    def of_pilot(cls, fit: AnyFit, spread: Spread, response_rate: Any, by_unit: bool) -> tuple["Cells", Spread]:
        """The cells after a pilot, and the spread in their order. Strata are sorted by label."""
        design = fit.sample.design
        index = fit.sample.index
        has_weight = design.survey_weight() > 0
        drawn, q, observed_rates = _pilots_draw(design, has_weight)
        if by_unit:
            codes = None
            sizes = _unit_sizes(has_weight, index)
            observed_rates = observed_rates[design.strata.codes]
        else:
            order = design.strata.sorted_order()
            codes = np.argsort(order)[design.strata.codes]
            sizes = pd.Series(design.stratum_sizes[order], design.strata.labels()[order], name="n")
            observed_rates = observed_rates[order]
            spread = spread.map(lambda by_stratum: by_stratum[:, order])
        is_q_known = not design.is_estimated or design.stratum_invited is not None
        is_self_weighting = is_q_known and np.allclose(q, design.stratum_means(q)[design.stratum])
        rates = _read_response_rates(observed_rates if response_rate is None else response_rate, sizes)
        return cls(sizes, rates, codes, has_weight, drawn, index, is_self_weighting), spread

    @property
    def n(self) -> int:
        return int(self.sizes.sum())

    @property
    def are_units(self) -> bool:
        return self.codes is None

    @property
    def n_drawn(self) -> Array:
        """How many units of each cell have been invited or measured."""
        if self.codes is None:
            return self.drawn.astype(int)
        return np.bincount(self.codes[self.drawn], minlength=len(self.sizes))

    def require_strata(self) -> Array:
        """Each unit's stratum. A plan by unit is refused."""
        if self.codes is None:
            raise ValueError(
                "This plan is by unit, so it has no strata to allocate to. Draw with "
                "draw_poisson(plan.probabilities(size)), and add a wave with its previous=... argument."
            )
        return self.codes


def _pilots_draw(design: Design, has_weight: Array) -> tuple[Array, Array, Array]:
    """Who was drawn (n_units,), the measured units' chances of that (n_sampled,), and the response rates (n_strata,).

    In a design with non-response, to be drawn is to be invited. A fit to everyone, such as one to error-prone columns,
    has drawn nobody: it is the ground for a first wave.
    """
    if design.is_census:
        return np.zeros(design.n, dtype=bool), design.q, np.ones(design.strata.count)
    n_invited = design.stratum_invited
    if design.invitation is None or n_invited is None:
        return design.sampled, design.q, np.ones(design.strata.count)
    invited = design.invitation.invited & has_weight
    return invited, design.invitation.q[design.rows], design.stratum_sampled / n_invited


def _averaged_by_stratum(spread: Spread, codes: Array, sizes: Array) -> Spread:
    """From (n_effects, n_units) to (n_effects, n_strata). A unit of weight zero adds nothing to a sum or a size."""
    return spread.map(lambda by_unit: group_sums(by_unit, codes, len(sizes)) / sizes)


def _unit_sizes(has_weight: Array, index: pd.Index | None) -> pd.Series:
    """The sizes of cells that are single units: 1, or 0 for a unit of weight zero."""
    return pd.Series(has_weight.astype(int), index, name="n")


def _read_response_rates(rates: Any, sizes: pd.Series) -> Array:
    values = per_stratum(rates, "response_rate", sizes)
    if not (values.min() > 0 and values.max() <= 1):
        raise ValueError(f"response_rate must be a share in (0, 1], not {listing(np.unique(values))}.")
    return values
