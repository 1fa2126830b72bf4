"""A regression's terms: their columns for any units, on a scale that suits the solver, and what makes them unusable."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from .._columns import coding
from .._columns.covariates import Covariates
from .._columns.follow_up import FollowUp
from .._common import Array, group_sums, listing, suggestion
from .._models.cohort_values import stand_in
from .._models.formulas import Formula
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, warn
from .columns import Reading
from .solver import Rows

# A column is taken as a sum of the earlier ones if they leave less than this share of it, as in R.
_LEFT_OVER = 1e-7
_MOST_LEVELS_PER_UNIT = 0.9  # With more, nearly every unit would be fitted by a coefficient of its own.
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
        variables = _with_seen_levels_only(sample.covariates.select(reading.variables))
        self.formula = Formula(text, variables, "formula", None, reading.all_names)
        if absorbs_constant:
            self.formula.add_intercept()
        _refuse_measurements_as_levels(self.formula.as_levels, sample)
        self._refuse_unseen_levels(reading, sample)
        self._warn_of_levels_missed_in_subset(reading, sample)
        values, names, has_intercept = self.formula.evaluate({}, sample.n, partial(_cohort, reading, sample))
        if not (sample.design.is_census and np.ptp(sample.weight) == 0):
            self.formula.warn_of_loose_factors()
        _refuse_single_levels(self.formula.bare_names, variables)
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

    def of_sampled(self, sample: TwoPhaseSample) -> Rows:
        return self.rows(sample.covariates, sample.y, sample.follow_up, self.values)

    def rows(self, covariates: Covariates, y: Array, follow_up: FollowUp | None, values: Array | None = None) -> Rows:
        """``values`` are the formula's columns, if they are at hand.

        Imputed covariates may leave a term such as log(a - b) undefined. The sampled units' mean then stands in.
        """
        if values is None:
            values = self.formula.at(covariates.select(self.variables))
            if not (is_defined := np.isfinite(values)).all():
                values = np.where(is_defined, values, self.values.mean(axis=0))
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

    def coefficients_of(self, name: Any) -> list[str]:
        """The coefficients of this term or name. Failing that, those of the terms that read just these columns."""
        pairs = list(zip(self.names, self.terms, strict=True))
        if found := [own for own, term in pairs if _spelling(name) in (_spelling(own), _spelling(term))]:
            return found
        columns = self.formula.columns_of_terms
        wanted = {part.strip(" `") for part in str(name).split(":")}
        return [own for own, term in pairs if columns.get(term) == wanted]

    def place(self, name: Any) -> int:
        if name in self.names:
            return self.names.index(name)
        spellings = list(map(_spelling, self.names))
        if spellings.count(_spelling(name)) != 1:
            remedy = suggestion(name, self.names)
            if (term := str(name).partition("[")[0]) != name and term in self.terms:
                remedy = f"That term has {listing(self.coefficients_of(term), 15)}. Its reference level's is 0."
            raise ValueError(f"{name!r} is no coefficient of the regression. {remedy}")
        return spellings.index(_spelling(name))

    def moved_by(self, directions: Array) -> list[str]:
        """The coefficients with a part in these directions of the solver's (terms x directions)."""
        sizes = np.linalg.norm(self.to_coefficients @ directions, axis=1) / np.linalg.norm(self.to_coefficients, axis=1)
        sizes *= np.array(self.names) != "Intercept"
        return [self.names[j] for j in np.flatnonzero(sizes > 0.1 * sizes.max())]

    def _warn_of_levels_missed_in_subset(self, reading: Reading, sample: TwoPhaseSample) -> None:
        """No refusal, since what a subset holds on the unsampled rows may be wrong."""
        if sample.whole is None or reading.is_member[~sample.whole.design.sampled].all():
            return
        is_member = reading.is_member & (sample.whole.design.survey_weight() > 0)
        for name, levels in self._unseen_levels(reading, is_member, sample.rows):
            if name in self.variables:
                warn(
                    f"No sampled unit of the subset has the level {listing(levels)} of {name!r}, although unsampled "
                    "ones do. The table says nothing of it, and the reference level may be another. Merge it with a "
                    "similar level, or leave it out of the subset.",
                    SamplingWarning,
                )

    def _refuse_unseen_levels(self, reading: Reading, sample: TwoPhaseSample) -> None:
        """A baseline stratum has no coefficient, so phase 2 may miss some, as it does matched sets.

        Learned enrichment could not then impute their units as it does the sampled ones.
        """
        for name, levels in self._unseen_levels(reading, sample.design.counted, sample.rows):
            is_term = name in self.variables
            if is_term or sample.phase1 is not None:
                other_way = "" if is_term else " With known probabilities, enrichment='strata' can do without it."
                raise ValueError(
                    f"No sampled unit has the level {listing(levels)} of {name!r}, so phase 2 says nothing of it. "
                    f"Merge it with a similar level, or measure some of its units.{other_way}"
                )

    def _unseen_levels(self, reading: Reading, rows: Array | slice, sampled: Array) -> Iterator[tuple[str, list[Any]]]:
        """For each cheap column of levels, those that occur in these rows but not in the ``sampled`` ones, if any."""
        phase1 = reading.columns.phase1
        for column in () if phase1 is None else phase1.columns():
            if self.has_levels(column.name):
                codes, levels = coding.factorize(column)
                if len(unseen := np.setdiff1d(codes[rows], codes[sampled])):
                    yield column.name, [levels[code] for code in unseen]


def _with_seen_levels_only(covariates: Covariates) -> Covariates:
    """A category may declare levels that only units outside a subset have."""
    columns = dict(covariates.columns)
    for name, column in covariates.columns.items():
        if column.order is not None and column.levels is not None:
            columns[name] = replace(column, order=[level for level in column.order if level in column.levels])
    return replace(covariates, columns=columns)


def _refuse_single_levels(names: list[str], covariates: Covariates) -> None:
    """formulaic gives such a term no column, so it would vanish without a word."""
    for name in names:
        if len(covariates.columns[name].levels or ()) == 1:
            raise ValueError(
                f"Among the sampled units, {name!r} is the same for all of them, so its coefficient cannot be "
                "estimated. Leave it out of the formula."
            )


def _refuse_measurements_as_levels(names: list[str], sample: TwoPhaseSample) -> None:
    for name in names:
        if (count := len(np.unique(sample.covariates.columns[name].values))) > _MOST_LEVELS_PER_UNIT * sample.m:
            raise ValueError(
                f"{name!r} has {count:,} different values among {sample.m:,} sampled units, so it cannot be read as "
                f"levels. For a slope leave out C(); for groups write pd.qcut({name}, 4)."
            )


def _spelling(name: Any) -> list[str]:
    """Without what may differ between two ways to write one name: spaces, quotes, ^, a level's .0, factors' order."""
    text = "".join(str(name).replace("`", "").replace('"', "'").replace("^", "**").split())
    return sorted(text.replace(".0]", "]").split(":"))


def _cohort(reading: Reading, sample: TwoPhaseSample, names: list[str]) -> Covariates:
    """A stand-in with these columns: from all of phase 1 if they are cheap, and else from the weighted phase 2."""
    known, weights, rows = sample.covariates.select(names), sample.weight, sample.design.counted
    of_phase1 = sample.design.survey_weight(rows)
    if set(names) <= set(sample.phase1_names):
        known, weights = known.recode(reading.columns.phase1.select(names).arrays(rows), len(of_phase1)), of_phase1
    return stand_in(known, weights, len(of_phase1))


def _independent(rooted: Array, names: list[str], terms: list[str]) -> list[int]:
    if len(names) >= len(rooted):
        raise ValueError(
            f"The formula has {len(names)} coefficients, for {len(rooted)} sampled units. Name fewer terms."
        )
    triangle, sizes = np.asarray(np.linalg.qr(rooted, mode="r")), np.linalg.norm(rooted, axis=0)
    is_new, last = np.abs(triangle.diagonal()) > _LEFT_OVER * sizes, dict(zip(terms, names, strict=True))
    for j in np.flatnonzero(~is_new).tolist():
        pairs = zip(_SPANNING_SPLINE.findall(names[j]), _SPANNING_SPLINE.findall(last[terms[j]]), strict=True)
        if any(number == last_number for number, last_number in pairs):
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
