"""A regression's terms: their columns for any units, and the names of their coefficients."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from .._columns.covariates import Covariates
from .._columns.follow_up import FollowUp
from .._common import Array, group_sums, listing, suggestion
from .._models.cohort_values import stand_in
from .._models.formulas import Formula
from .._sample.sample import TwoPhaseSample
from . import levels
from .basis import LEFT_OVER, Basis
from .columns import Reading
from .groupings import Groupings
from .histories import CARRY_FORWARD, Intervals
from .solver import History, Rows

_MOVED_SHARE = 0.1  # A refusal names the coefficients that move by more than this share of the one that moves most.


@dataclass(frozen=True, eq=False)
class Terms:
    """A formula's right side, as evaluated on the sampled units. The solver sees its orthonormal ``basis``."""

    formula: Formula
    covariates: Covariates  # The sampled units'.
    variables: list[str]  # The covariates that the formula reads.
    extras: dict[str, list[str]]  # The covariates that are an offset, an entry or baseline strata, by role.
    categories: set[str]  # The covariates that are read as levels, be they text or numbers.
    strata: pd.Index | None  # The baseline strata that phase 2 has, if the model has any.
    values: Array  # (m, n_columns) the formula's columns, without the intercept
    basis: Basis
    names: list[str]  # Of each coefficient.
    terms: list[str]  # The label of each coefficient's term.
    groupings: Groupings | None  # Those whose fixed effects are absorbed.
    instruments: "Terms | None" = None  # The first stage's terms, in two-stage least squares.
    # If people have several rows: the sampled people's, the formula's columns on those, and everyone's in phase 1.
    # ``values`` are then those of each person's last row.
    intervals: Intervals | None = None
    interval_values: Array | None = None
    known_intervals: Intervals | None = None

    @classmethod
    def of(cls, reading: Reading, sample: TwoPhaseSample, absorbs_constant: bool) -> "Terms":
        """The regression's terms, with any instruments."""
        parts = reading.parts
        terms = cls._evaluated(parts.regression, reading, sample, absorbs_constant)
        if parts.first_stage is None:
            return terms
        return replace(terms, instruments=cls._evaluated(parts.first_stage, reading, sample, absorbs_constant))

    @classmethod
    def _evaluated(cls, text: str, reading: Reading, sample: TwoPhaseSample, absorbs_constant: bool) -> "Terms":
        """Evaluate the formula ``text``, and refuse terms whose coefficients phase 2 cannot estimate."""
        intervals = None if reading.histories is None else reading.histories.of(sample.rows)
        seen = sample.covariates if intervals is None else intervals.covariates
        weight = sample.weight if intervals is None else _interval_weights(intervals, sample)
        _refuse_blanks(seen, "" if intervals is None else f" {CARRY_FORWARD}")
        variables = _with_seen_levels_only(seen.select(reading.variables))
        formula = Formula(text, variables, "formula", None, reading.all_names)
        if absorbs_constant:
            formula.add_intercept()

        strata_names = reading.extras.get("baseline_strata", [])
        labelled = [name for name, column in sample.covariates.columns.items() if column.levels is not None]
        categories = {*labelled, *formula.as_levels, *strata_names}
        levels.refuse_measurements_as_levels(formula.as_levels, sample)
        levels.refuse_unseen_levels(categories, reading, sample)
        levels.warn_of_levels_missed_in_subset(categories, reading, sample)

        values, column_names, has_intercept = formula.evaluate(
            {}, sample.n, partial(_cohort, reading, sample, intervals)
        )
        sample_is_the_cohort = sample.design.is_census and np.ptp(sample.weight) == 0
        if not sample_is_the_cohort:
            formula.warn_of_loose_factors()
        levels.refuse_single_levels(formula.bare_names, variables)

        intercept = ["Intercept"] if has_intercept or absorbs_constant else []
        column_names = intercept + column_names
        column_terms = intercept + formula.terms
        basis = Basis.of(values, weight, column_names, column_terms, len(intercept), absorbs_constant)
        if not basis.estimated:
            raise ValueError(f"formula={text!r} has no term to estimate. Name one on its right side.")

        terms = cls(
            formula=formula,
            covariates=sample.covariates,
            variables=reading.variables,
            extras=reading.extras,
            categories=categories,
            strata=_stratum_keys(seen, strata_names).unique() if strata_names else None,
            values=values,
            basis=basis,
            names=[column_names[j] for j in basis.estimated],
            terms=[column_terms[j] for j in basis.estimated],
            groupings=reading.groupings,
        )
        if reading.histories is not None and intervals is not None:
            known = None if sample.phase1 is None else reading.histories.as_phase1_knows(seen)
            at_last = values[intervals.runs.last]
            terms = replace(terms, values=at_last, intervals=intervals, interval_values=values, known_intervals=known)
        if strata_names:
            _refuse_terms_constant_within_strata(terms, terms.of_sampled(sample).intervals)
        return terms

    @property
    def seen(self) -> Covariates:
        """The covariates on every fitted row."""
        return self.covariates if self.intervals is None else self.intervals.covariates

    @property
    def at_entry(self) -> Covariates:
        """Each sampled unit's covariates when its follow-up starts."""
        return self.covariates if self.intervals is None else self.seen.take(self.intervals.runs.first)

    def in_formulas_columns(self, x: Array) -> Array:
        """From the solver's columns to those of the formula's coefficients. Both are (n_rows, n_terms).

        Where the constant is absorbed they come out centred, so that only differences are the formula's.
        """
        return np.asarray(solve_triangular(self.to_coefficients, x.T, trans="T").T)

    def baseline_labels(self, numbers: Array) -> pd.DataFrame:
        """The values of the baseline strata's columns, with a row for each of the strata's ``numbers``."""
        labels = pd.DataFrame(index=range(len(numbers)))
        if self.strata is not None:
            for level, name in enumerate(self.extras["baseline_strata"]):
                values = self.strata.get_level_values(level).to_numpy()[numbers]
                labels[name] = replace(self.seen.columns[name], values=values).as_given()
        return labels

    @property
    def to_coefficients(self) -> Array:
        """(n_terms, n_terms), which takes the solver's coefficients to the formula's."""
        return self.basis.to_coefficients

    @property
    def places(self) -> list[int]:
        """The columns of ``values`` that have a coefficient."""
        n_intercepts = self.basis.n_intercepts
        return [j - n_intercepts for j in self.basis.kept if j >= n_intercepts]

    @property
    def reads_the_cohort(self) -> bool:
        """Whether a term or an instrument takes a mean, a quantile or the like."""
        return self.formula.reads_the_cohort or (self.instruments is not None and self.instruments.reads_the_cohort)

    @property
    def endogenous_names(self) -> list[str]:
        """The coefficients whose terms are not their own instruments."""
        return [] if self.instruments is None else [name for name in self.names if name not in self.instruments.names]

    @property
    def excluded_names(self) -> list[str]:
        """The instruments that are no terms of the regression."""
        return [] if self.instruments is None else [name for name in self.instruments.names if name not in self.names]

    @property
    def instrument_only_columns(self) -> set[str]:
        if self.instruments is None:
            return set()
        return (self.instruments.formula.variables & set(self.variables)) - self.formula.variables

    def of_sampled(self, sample: TwoPhaseSample) -> Rows:
        rows = self.of_sampled_at(sample, sample.covariates, self.values)
        if self.intervals is None or self.interval_values is None:
            return rows
        return replace(rows, history=self._history(self.intervals, self.interval_values))

    def of_sampled_at(self, sample: TwoPhaseSample, covariates: Covariates, values: Array) -> Rows:
        """The sampled units' rows with these ``covariates``, at which the formula has the columns ``values``."""
        rows = self._rows(covariates, sample.y, sample.follow_up, values)
        if self.instruments is not None:
            rows = rows.with_extra("instruments", self.instruments.basis.orthonormal(self.instruments.values))
        if self.groupings is not None:
            rows = rows.with_extra("levels", self.groupings.levels[sample.rows])
        return rows

    def of_imputed(self, covariates: Covariates, y: Array, follow_up: FollowUp | None, levels: Array | None) -> Rows:
        """Any units' rows at imputed covariates. ``levels`` are theirs, if fixed effects are absorbed."""
        rows = self._rows(covariates, y, follow_up, self._values_at(covariates))
        if self.instruments is not None:
            values = self.instruments._values_at(covariates)
            rows = rows.with_extra("instruments", self.instruments.basis.orthonormal(values))
        return rows if levels is None else rows.with_extra("levels", levels)

    def of_profiles(self, covariates: Covariates, values: Array) -> Rows:
        """Rows to predict for, which have no outcome."""
        return self._rows(covariates, np.zeros(covariates.n_rows), None, values)

    def with_known_history(self, rows: Rows, covariates: Covariates, units: Array) -> Rows:
        """The ``rows`` of these ``units`` of the cohort, with the history that phase 1 knows.

        Each unit keeps its ``covariates`` throughout, but for the cheap ones that are known to change.
        """
        if self.known_intervals is None:
            return rows
        intervals = self.known_intervals.take(units)
        constant = covariates.take(intervals.runs.unit)
        by_interval = replace(constant, columns=constant.columns | intervals.covariates.columns)
        history = self._history(intervals._replace(covariates=by_interval), self._values_at(by_interval))
        return replace(rows, history=history)

    def _history(self, intervals: Intervals, values: Array) -> History:
        rows = self._rows(intervals.covariates, intervals.y, None, values)
        return History(intervals.runs, replace(rows, time=intervals.exit).with_extra("entry", intervals.entry))

    def _rows(self, covariates: Covariates, y: Array, follow_up: FollowUp | None, values: Array) -> Rows:
        """Any units' data, without instruments and levels. ``values`` are the formula's columns for them."""
        extras = {role: covariates.columns[names[0]].values for role, names in self.extras.items()}
        if self.strata is not None:
            keys = _stratum_keys(covariates, self.extras["baseline_strata"])
            extras["baseline_strata"] = self.strata.get_indexer(keys)
        time = None if follow_up is None else follow_up.time
        return Rows(self.basis.orthonormal(values), y, time, extras)

    def _values_at(self, covariates: Covariates) -> Array:
        """The formula's columns, as (n_units, n_columns).

        Imputed covariates may leave a term such as log(a - b) undefined. The sampled units' mean then stands in.
        """
        values = self.formula.at(covariates.select(self.variables))
        is_defined = np.isfinite(values)
        if is_defined.all():
            return values
        return np.where(is_defined, values, self.values.mean(axis=0))

    def has_levels(self, name: str) -> bool:
        return name in self.categories

    def is_discrete(self, name: str) -> bool:
        """Whether a covariate has levels, or takes no more than two values."""
        return self.has_levels(name) or len(np.unique(self.covariates.columns[name].values)) <= 2

    def coefficients_of(self, name: Any) -> list[str]:
        """The coefficients of this term or name. Failing that, those of the terms that read just these columns."""
        term_of_coefficient = list(zip(self.names, self.terms, strict=True))
        spelling = _spelling(name)
        by_label = [
            coefficient
            for coefficient, term in term_of_coefficient
            if spelling in (_spelling(coefficient), _spelling(term))
        ]
        if by_label:
            return by_label
        columns_of_terms = self.formula.columns_of_terms
        wanted = {column.strip(" `") for column in str(name).split(":")}
        return [coefficient for coefficient, term in term_of_coefficient if columns_of_terms.get(term) == wanted]

    def place(self, name: Any) -> int:
        """The position of a coefficient, by its name or by another spelling of that."""
        if name in self.names:
            return self.names.index(name)
        spellings = [_spelling(coefficient) for coefficient in self.names]
        if spellings.count(_spelling(name)) == 1:
            return spellings.index(_spelling(name))
        term, _, _ = str(name).partition("[")
        names_a_level = term != name and term in self.terms
        if names_a_level:
            remedy = f"That term has {listing(self.coefficients_of(term), 15)}. Its reference level's is 0."
        else:
            remedy = suggestion(name, self.names)
        raise ValueError(f"{name!r} is no coefficient of the regression. {remedy}")

    def moved_by(self, directions: Array) -> list[str]:
        """The formula's coefficients, but for the intercept, that change along some ``directions`` of the solver's.

        ``directions`` is (n_terms, n_directions). Each change is relative to its coefficient's own scale.
        """
        changes = np.linalg.norm(self.to_coefficients @ directions, axis=1)
        relative_changes = changes / np.linalg.norm(self.to_coefficients, axis=1)
        relative_changes[np.array(self.names) == "Intercept"] = 0
        is_moved = relative_changes > _MOVED_SHARE * relative_changes.max()
        return [self.names[j] for j in np.flatnonzero(is_moved)]


def with_values(covariates: Covariates, name: str, values: Array | float) -> Covariates:
    """The covariates with one column set to ``values``: one for each row, or one for all. A category takes codes."""
    column = covariates.columns[name]
    new_values = np.broadcast_to(values, covariates.n_rows).astype(column.values.dtype)
    return replace(covariates, columns=covariates.columns | {name: replace(column, values=new_values)})


def _stratum_keys(covariates: Covariates, names: list[str]) -> pd.Index:
    """Each row's combination of the values of these columns."""
    return pd.MultiIndex.from_arrays([covariates.columns[name].values for name in names])


def _refuse_blanks(covariates: Covariates, further_advice: str) -> None:
    incomplete = covariates.incomplete()
    if incomplete:
        raise ValueError(
            f"{listing(incomplete)} is missing on {covariates.columns[incomplete[0]].missing.sum()} sampled "
            "rows. Impute it several times and pool the fits; or mark those units as not sampled but as invited, so "
            f"that their non-response is modelled.{further_advice}"
        )


def _refuse_terms_constant_within_strata(terms: Terms, rows: Rows) -> None:
    """Refuse any combination of the columns that has no variance within the baseline strata."""
    stratum = rows.baseline_stratum
    stratum_means = group_sums(rows.x.T, stratum, 0) / np.bincount(stratum)
    within = rows.x - stratum_means.T[stratum]
    variances, directions = np.linalg.eigh(within.T @ within / len(within))
    names = terms.moved_by(directions[:, variances < LEFT_OVER**2])
    if names:
        raise ValueError(
            f"{listing(names)} does not vary within the levels of {listing(terms.extras['baseline_strata'])}, whose "
            "baseline hazards take its place. Leave it out of the formula."
        )


def _with_seen_levels_only(covariates: Covariates) -> Covariates:
    """Without the declared levels that no unit here has, such as those of units outside a subset."""
    columns = dict(covariates.columns)
    for name, column in covariates.columns.items():
        if column.order is not None and column.levels is not None:
            columns[name] = replace(column, order=[level for level in column.order if level in column.levels])
    return replace(covariates, columns=columns)


def _spelling(name: Any) -> list[str]:
    """Without what may differ between two ways to write one name: spaces, quotes, ^, a level's .0, factors' order."""
    text = str(name).replace("`", "").replace('"', "'").replace("^", "**")
    without_spaces = "".join(text.split())
    factors = without_spaces.replace(".0]", "]").split(":")
    return sorted(factors)


def _interval_weights(intervals: Intervals, sample: TwoPhaseSample) -> Array:
    """Each sampled person's weight, shared among their rows by length of time, as (n_rows,)."""
    return np.asarray(sample.weight[intervals.runs.unit] * intervals.share_of_follow_up)


def _cohort(reading: Reading, sample: TwoPhaseSample, intervals: Intervals | None, names: list[str]) -> Covariates:
    """A stand-in with these columns: from all of phase 1 if they are cheap, and else from the weighted phase 2.

    Columns that change over time come from the sampled people's ``intervals``.
    """
    counted = sample.design.counted
    survey_weight = sample.design.survey_weight(counted)
    cohort_size = len(survey_weight)
    if intervals is not None and not set(names).isdisjoint(intervals.changing()):
        return stand_in(intervals.covariates.select(names), _interval_weights(intervals, sample), cohort_size)
    of_sampled = sample.covariates.select(names)
    are_cheap = set(names) <= set(sample.phase1_names)
    if not are_cheap:
        return stand_in(of_sampled, sample.weight, cohort_size)
    of_cohort = of_sampled.recode(reading.columns.phase1.select(names).arrays(counted), cohort_size)
    return stand_in(of_cohort, survey_weight, cohort_size)
