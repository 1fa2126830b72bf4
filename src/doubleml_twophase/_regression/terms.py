"""A regression's terms: their columns for any units, on a scale that suits the solver, and what makes them unusable."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from .._columns import coding
from .._columns.covariates import Covariates
from .._columns.follow_up import FollowUp
from .._columns.tables import Table
from .._common import Array, group_sums, listing
from .._models.formulas import Formula
from .._sample.sample import TwoPhaseSample
from .columns import Reading
from .solver import Rows

# A column is taken as a sum of the earlier ones if they leave less than this share of it, as in R.
_LEFT_OVER = 1e-7
# These bases sum to a constant, so beside an intercept their last column is their reference.
_SPANNING_SPLINE = re.compile(r"\b(?:cr|cs|cc)\(.*?\)\[(\d+)\]")


class Terms:
    """The solver sees orthonormal columns, and ``to_coefficients`` takes its solution back to the formula's.

    ``values`` are the formula's columns for the sampled units, and ``places`` those of them that have a coefficient.
    """

    def __init__(self, text: str, reading: Reading, sample: TwoPhaseSample, absorbs_constant: bool) -> None:
        self.covariates, self.variables, self.extras = sample.covariates, reading.variables, reading.extras
        if incomplete := sample.covariates.incomplete():
            raise ValueError(
                f"{listing(incomplete)} is missing on {sample.covariates.columns[incomplete[0]].missing.sum()} sampled "
                "rows. Fill it in; or mark those units as not sampled but as invited, so that their non-response is "
                "modelled."
            )
        self.formula = Formula(text, sample.covariates.select(reading.variables), "formula")
        values, names, has_intercept = self.formula.evaluate({}, sample.n)
        self._refuse_unseen_levels(reading.columns.phase1, sample)
        self._leads = int(has_intercept or absorbs_constant)
        names, terms = (["Intercept"] * self._leads + own for own in (names, self.formula.terms))
        share = np.sqrt(sample.weight / sample.weight.sum())[:, None]
        rooted = np.column_stack([np.ones((sample.m, self._leads)), values]) * share
        self._kept = _independent(rooted, names, terms)
        basis = solve_triangular(np.linalg.qr(rooted[:, self._kept], mode="r"), np.eye(len(self._kept)))
        # Without their first, the orthonormal columns are centred.
        own = slice(int(absorbs_constant), None)
        self._basis, self.to_coefficients = basis[:, own], basis[own, own]
        self.names, self.terms = ([labels[j] for j in self._kept[own]] for labels in (names, terms))
        if not self.names:
            raise ValueError(f"formula={text!r} has no term to estimate. Name one on its right side.")
        self.values, self.places = values, [j - self._leads for j in self._kept if j >= self._leads]
        self._strata = self._stratum_keys(sample.covariates).unique()
        if "baseline_strata" in self.extras:
            self._refuse_terms_of_the_strata(self.rows(sample.covariates, sample.y, None, values))

    def rows(self, covariates: Covariates, y: Array, follow_up: FollowUp | None, values: Array | None = None) -> Rows:
        """``values`` are the formula's columns, if they are at hand."""
        values = self.formula.at(covariates.select(self.variables)) if values is None else values
        x = np.column_stack([np.ones((len(values), self._leads)), values])[:, self._kept] @ self._basis
        extras = {role: covariates.columns[names[0]].values for role, names in self.extras.items()}
        if "baseline_strata" in extras:
            extras["baseline_strata"] = self._strata.get_indexer(self._stratum_keys(covariates))
        return Rows(x, y, None if follow_up is None else follow_up.time, extras)

    def _stratum_keys(self, covariates: Covariates) -> pd.Index:
        return pd.MultiIndex.from_arrays(
            [covariates.columns[name].values for name in self.extras.get("baseline_strata", ())] or [np.zeros(1)]
        )

    def has_levels(self, name: str) -> bool:
        numbered = (*self.formula.as_levels, *self.extras.get("baseline_strata", ()))
        return self.covariates.columns[name].levels is not None or name in numbered

    def is_discrete(self, name: str) -> bool:
        return self.has_levels(name) or len(np.unique(self.covariates.columns[name].values)) <= 2

    def changed(self, covariates: Covariates, name: str, values: Array | float) -> Covariates:
        column = covariates.columns[name]
        own = replace(column, values=np.broadcast_to(values, covariates.n_rows).astype(column.values.dtype))
        return replace(covariates, columns=covariates.columns | {name: own})

    def _refuse_terms_of_the_strata(self, rows: Rows) -> None:
        stratum = rows.extras["baseline_strata"]
        within = rows.x - (group_sums(rows.x.T, stratum, 0) / np.bincount(stratum)).T[stratum]
        sizes, directions = np.linalg.eigh(within.T @ within / len(within))
        if names := self.moved_by(directions[:, sizes < _LEFT_OVER**2]):
            raise ValueError(
                f"{listing(names)} does not vary within the levels of {listing(self.extras['baseline_strata'])}, whose "
                "baseline hazards take its place. Leave it out of the formula."
            )

    def moved_by(self, directions: Array) -> list[str]:
        """The coefficients with a part in these directions of the solver's (terms x directions)."""
        sizes = np.linalg.norm(self.to_coefficients @ directions, axis=1) / np.linalg.norm(self.to_coefficients, axis=1)
        sizes *= np.array(self.names) != "Intercept"
        return [self.names[j] for j in np.flatnonzero(sizes > 0.1 * sizes.max())]

    def _refuse_unseen_levels(self, phase1: Table | None, sample: TwoPhaseSample) -> None:
        for column in () if phase1 is None else phase1.columns():
            if self.has_levels(column.name):
                codes, levels = coding.factorize(column)
                if len(unseen := np.setdiff1d(codes[sample.design.counted], codes[sample.rows])):
                    raise ValueError(
                        f"No sampled unit has the level {listing(levels[j] for j in unseen)} of {column.name!r}, so "
                        "phase 2 says nothing of it. Merge it with a similar level, or measure some of its units."
                    )


def _independent(rooted: Array, names: list[str], terms: list[str]) -> list[int]:
    if len(names) >= len(rooted):
        raise ValueError(
            f"The formula has {len(names)} coefficients, for {len(rooted)} sampled units. Name fewer terms."
        )
    triangle, sizes = np.asarray(np.linalg.qr(rooted, mode="r")), np.linalg.norm(rooted, axis=0)
    is_new, last = np.abs(triangle.diagonal()) > _LEFT_OVER * sizes, dict(zip(terms, names, strict=True))
    for j in np.flatnonzero(~is_new).tolist():
        if _SPANNING_SPLINE.findall(names[j]) == (_SPANNING_SPLINE.findall(last[terms[j]]) or None):
            continue
        earlier = np.flatnonzero(is_new[:j])
        parts = np.abs(np.linalg.lstsq(rooted[:, earlier], rooted[:, j], rcond=None)[0]) * sizes[earlier]
        others = [names[k] for k in earlier[parts > 1e-4 * sizes[j]] if names[k] != "Intercept"]
        cause = f"follows from {listing(others)}" if others else "is the same for all of them"
        raise ValueError(
            f"Among the sampled units, {names[j]!r} {cause}, so its coefficient cannot be estimated. Leave out the "
            f"term {terms[j]!r} or one that repeats it, or merge the levels that no sampled unit has together."
        )
    return np.flatnonzero(is_new).tolist()
