"""The validated two-phase sample on which every estimator works."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from .._common import Array
from .covariates import Covariates
from .strata import THIN_STRATUM, Strata

Scheme = Literal["poisson", "srswor", "estimated"]


@dataclass(frozen=True)
class Phase1:
    """What is known for every unit beyond its stratum. Kept only for learned enrichment."""

    covariates: Covariates
    outcome: Array | None


@dataclass(frozen=True)
class TwoPhaseSample:
    """``sampled``, ``treated`` and ``strata`` cover phase 1; ``y``, ``q`` and ``covariates`` the sampled rows."""

    sampled: Array
    treated: Array
    strata: Strata
    scheme: Scheme
    y: Array
    q: Array
    covariates: Covariates
    binary_outcome: bool
    phase1_names: list[str]
    index: pd.Index | None = None
    phase1: Phase1 | None = None
    estimated_q: Array | None = None
    outcome_name: str = "Y"
    treatment_name: str = "T"

    @property
    def n(self) -> int:
        return len(self.sampled)

    @property
    def m(self) -> int:
        return len(self.y)

    @cached_property
    def rows(self) -> Array:
        return np.flatnonzero(self.sampled)

    @cached_property
    def a(self) -> Array:
        return self.treated[self.rows].astype(float)

    @cached_property
    def weight(self) -> Array:
        return 1 / self.q

    @cached_property
    def stratum(self) -> Array:
        return self.strata.codes[self.rows].astype(np.intp)

    @cached_property
    def stratum_sizes(self) -> Array:
        return np.bincount(self.strata.codes, minlength=self.strata.count)

    @cached_property
    def stratum_sampled(self) -> Array:
        return np.bincount(self.stratum, minlength=self.strata.count)

    @cached_property
    def thin(self) -> Array:
        """Strata with too few sampled units for a training fold to estimate their mean."""
        return np.asarray(self.stratum_sampled < THIN_STRATUM)

    @property
    def is_census(self) -> bool:
        return self.m == self.n and bool(self.q.min() == 1)

    def with_srswor_probabilities(self) -> "TwoPhaseSample":
        return replace(self, q=self.stratum_sampled[self.stratum] / self.stratum_sizes[self.stratum])

    def subset(self, keep: Array) -> "TwoPhaseSample":
        """The sample without some phase-1 units. Under SRSWOR, m_k / n_k is worked out again."""
        kept = np.flatnonzero(keep[self.rows])
        phase1 = self.phase1
        if phase1 is not None:
            outcome = None if phase1.outcome is None else phase1.outcome[keep]
            phase1 = Phase1(phase1.covariates.take(np.flatnonzero(keep)), outcome)
        smaller = replace(
            self,
            sampled=self.sampled[keep],
            treated=self.treated[keep],
            strata=replace(self.strata, codes=self.strata.codes[keep]),
            y=self.y[kept],
            q=self.q[kept],
            covariates=self.covariates.take(kept),
            index=None,
            phase1=phase1,
            estimated_q=None if self.estimated_q is None else self.estimated_q[keep],
        )
        return smaller.with_srswor_probabilities() if self.scheme == "srswor" else smaller
