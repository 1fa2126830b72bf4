"""The validated two-phase sample on which every estimator works."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from .._columns.covariates import Covariates
from .._columns.follow_up import FollowUp
from .._columns.strata import THIN_STRATUM, Strata
from .._common import Array
from .survey import Survey

Scheme = Literal["poisson", "srswor", "estimated"]


@dataclass(frozen=True)
class Phase1:
    """What is known for every unit beyond its stratum. Kept only for learned enrichment."""

    covariates: Covariates
    outcome: Array | None
    follow_up: FollowUp | None = None

    def take(self, rows: Array) -> "Phase1":
        outcome = None if self.outcome is None else self.outcome[rows]
        return Phase1(self.covariates.take(rows), outcome, self.follow_up and self.follow_up.take(rows))


@dataclass(frozen=True)
class Invitation:
    """Who was drawn, and with what known probability, where not all of them were measured. It covers phase 1.

    Without ``is_designed`` nobody drew anything, and every unit counts as invited.
    """

    invited: Array
    q: Array
    is_designed: bool = True


@dataclass(frozen=True)
class TwoPhaseSample:
    """What each phase knows.

    ``sampled``, ``strata``, ``survey``, ``invitation`` and ``estimated_q`` cover phase 1, and so does ``treated``,
    which is None if the treatment is measured in phase 2. ``a``, ``y``, ``q``, ``covariates`` and ``follow_up``
    cover the sampled rows. A unit of survey weight zero counts as not sampled. ``indicators`` names, for a
    covariate whose gaps were filled, the covariate that flags them.
    """

    sampled: Array
    treated: Array | None
    strata: Strata
    scheme: Scheme
    a: Array
    y: Array
    q: Array
    covariates: Covariates
    binary_outcome: bool
    phase1_names: list[str]
    index: pd.Index | None = None
    phase1: Phase1 | None = None
    estimated_q: Array | None = None
    invitation: Invitation | None = None
    survey: Survey | None = None
    follow_up: FollowUp | None = None
    indicators: dict[str, str] = field(default_factory=dict)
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

    def survey_weight(self, rows: Array | slice = slice(None)) -> Array:
        """w of some phase-1 rows. It is 1 without a survey, and sums to n with one."""
        if self.survey is not None:
            return np.asarray(self.survey.weight[rows])
        return np.broadcast_to(1.0, len(range(self.n)[rows]) if isinstance(rows, slice) else len(rows))

    @cached_property
    def weight(self) -> Array:
        """w / q: how much of the cohort each sampled unit stands for."""
        return self.survey_weight(self.rows) / self.q

    @property
    def clusters(self) -> Array | None:
        """The cluster of every phase-1 row, if units are not independent."""
        return self.survey.cluster if self.survey is not None and self.survey.is_clustered else None

    @property
    def dof(self) -> float:
        return np.inf if self.survey is None else self.survey.dof

    def independent_parts(self, scores: Array) -> Array:
        """From scores z (rows x phase-1 units), terms whose cross-products sum to the covariance of sum w z."""
        return scores if self.survey is None else self.survey.deviations(scores)

    @cached_property
    def stratum(self) -> Array:
        return self.strata.codes[self.rows].astype(np.intp)

    @cached_property
    def stratum_sizes(self) -> Array:
        codes = self.strata.codes if self.survey is None else self.strata.codes[self.survey.weight > 0]
        return np.bincount(codes, minlength=self.strata.count)

    @cached_property
    def stratum_totals(self) -> Array:
        """Each stratum's sum of survey weights."""
        if self.survey is None:
            return self.stratum_sizes
        return np.bincount(self.strata.codes, self.survey.weight, self.strata.count)

    @cached_property
    def stratum_sampled(self) -> Array:
        return np.bincount(self.stratum, minlength=self.strata.count)

    @property
    def stratum_invited(self) -> Array | None:
        """None unless the design had non-response."""
        if self.invitation is None or not self.invitation.is_designed:
            return None
        return np.bincount(self.strata.codes[self.invitation.invited], minlength=self.strata.count)

    @cached_property
    def thin(self) -> Array:
        """Strata with too few sampled units for a training fold to estimate their mean."""
        return np.asarray(self.stratum_sampled < THIN_STRATUM)

    @property
    def is_census(self) -> bool:
        return bool(self.q.min() == 1 and self.m == self.stratum_sizes.sum())

    @cached_property
    def is_censored(self) -> bool:
        """Whether some sampled unit's outcome at the horizon is unknown."""
        return self.follow_up is not None and bool(self.follow_up.is_censored.any())

    def with_srswor_probabilities(self) -> "TwoPhaseSample":
        return replace(self, q=self.stratum_sampled[self.stratum] / self.stratum_sizes[self.stratum])

    def subset(self, keep: Array, survey: Survey | None = None) -> "TwoPhaseSample":
        """The sample without some phase-1 units. Under SRSWOR, m_k / n_k is worked out again."""
        kept, invitation = np.flatnonzero(keep[self.rows]), self.invitation
        smaller = replace(
            self,
            sampled=self.sampled[keep],
            treated=None if self.treated is None else self.treated[keep],
            strata=replace(self.strata, codes=self.strata.codes[keep]),
            a=self.a[kept],
            y=self.y[kept],
            q=self.q[kept],
            covariates=self.covariates.take(kept),
            index=None,
            phase1=self.phase1 and self.phase1.take(np.flatnonzero(keep)),
            estimated_q=None if self.estimated_q is None else self.estimated_q[keep],
            invitation=invitation and replace(invitation, invited=invitation.invited[keep], q=invitation.q[keep]),
            survey=survey,
            follow_up=self.follow_up and self.follow_up.take(kept),
        )
        return smaller.with_srswor_probabilities() if self.scheme == "srswor" else smaller
