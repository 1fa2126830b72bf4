"""What a plan draws from: a cohort's strata, or its single units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, group_sums, listing
from .._results.fitted import AnyFit
from ._cohort import Cohort
from ._inputs import per_stratum
from ._spread import Spread
from ._strata import read_strata


@dataclass(frozen=True)
class Cells:
    """``sizes`` and ``response`` have an entry for each cell, and the other arrays one for each unit.

    ``codes`` are the units' strata, or None if each is a cell. ``counts`` marks those of positive weight, and
    ``drawn`` those that were invited or measured. With ``is_self_weighting``, their chances were equal within strata.
    """

    sizes: pd.Series
    response: Array
    codes: Array | None
    counts: Array
    drawn: Array
    index: pd.Index | None
    is_self_weighting: bool = True

    @classmethod
    def of_cohort(cls, cohort: Cohort, spread: Spread, response_rate: Any) -> tuple["Cells", Spread]:
        """With the spread, which is given by unit, by cell."""
        codes, counts = None, cohort.weight > 0
        sizes = _unit_sizes(counts, cohort.index)
        if "strata" in cohort.tables:
            found, sizes, _ = read_strata(cohort.tables["strata"])
            codes, sizes = found, pd.Series(np.bincount(found[counts]), sizes.index, name="n")
            spread = spread.map(lambda by_unit: group_sums(by_unit, found, len(sizes)) / sizes.to_numpy())
        response = _response_rates(response_rate, sizes)
        return cls(sizes, response, codes, counts, np.zeros(cohort.n, dtype=bool), cohort.index), spread

    @classmethod
    def of_pilot(cls, fit: AnyFit, spread: Spread, response_rate: Any, by_unit: bool) -> tuple["Cells", Spread]:
        """With the spread in the cells' order."""
        design, index = fit.sample.design, fit.sample.index
        counts, drawn, q, seen = design.survey_weight() > 0, design.sampled, design.q, np.ones(design.strata.count)
        if design.invitation is not None and (invited := design.stratum_invited) is not None:
            drawn, q = design.invitation.invited & counts, design.invitation.q[design.rows]
            seen = design.stratum_sampled / invited
        if by_unit:
            codes, sizes, seen = None, _unit_sizes(counts, index), seen[design.strata.codes]
        else:
            order = design.strata.sorted_order()
            codes, seen = np.argsort(order)[design.strata.codes], seen[order]
            spread = spread.map(lambda own: own[:, order])
            sizes = pd.Series(design.stratum_sizes[order], design.strata.labels()[order], name="n")
        is_known = not design.is_estimated or design.stratum_invited is not None
        is_self_weighting = is_known and np.allclose(q, design.stratum_means(q)[design.stratum])
        response = _response_rates(seen if response_rate is None else response_rate, sizes)
        return cls(sizes, response, codes, counts, drawn, index, is_self_weighting), spread

    @property
    def n(self) -> int:
        return int(self.sizes.sum())

    @property
    def are_units(self) -> bool:
        return self.codes is None

    @property
    def done(self) -> Array:
        """How many of each cell were drawn."""
        if self.codes is None:
            return self.drawn.astype(int)
        return np.bincount(self.codes[self.drawn], minlength=len(self.sizes))

    def strata(self) -> Array:
        if self.codes is None:
            raise ValueError(
                "This plan is by unit, so it has no strata to allocate to. Draw with "
                "draw_poisson(plan.probabilities(size)), and add a wave with its previous=... argument."
            )
        return self.codes


def _unit_sizes(counts: Array, index: pd.Index | None) -> pd.Series:
    return pd.Series(counts.astype(int), index, name="n")


def _response_rates(rates: Any, sizes: pd.Series) -> Array:
    values = per_stratum(rates, "response_rate", sizes)
    if not (values.min() > 0 and values.max() <= 1):
        raise ValueError(f"response_rate must be a share in (0, 1], not {listing(np.unique(values))}.")
    return values
