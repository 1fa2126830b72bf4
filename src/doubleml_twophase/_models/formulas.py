"""A formula's columns for some units, as formulaic works them out."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._columns.covariates import Covariates
from .._common import Array, listing
from .._warnings import TwoPhaseWarning, warn
from . import cohort_values, operators, syntax
from .cohort_values import Remembered, without_wrapper
from .names import as_in_r
from .typed_formula import UNNAMED, Result, TypedFormula, term_label

# From some columns' names to a stand-in for the cohort that has those columns.
Cohort = Callable[[list[str]], Covariates]
# How formulaic names a factor that has missing values.
_FACTOR_WITH_NULLS = re.compile(r"(?:^|`: )`(.*)` contains null values")


class _ModelMatrix(NamedTuple):
    """The columns of some terms, the intercept included. Names and terms are as the user wrote them."""

    values: Array  # (n_sampled, n_columns)
    names: list[str]  # Of each column.
    terms: list[str]  # The label of each column's term.
    doubts: list[str]  # What to warn of.


class Formula(TypedFormula):
    """A formula that can be evaluated. ``coded`` is as in `Operators`.

    Once it is evaluated, ``terms`` has each column's term, and `at` gives the same columns for other rows.
    ``loose`` then has the factors that read the other rows, and could not be frozen at the cohort's values.
    """

    def __init__(
        self,
        text: str,
        covariates: Covariates,
        argument: str,
        coded: Mapping[str, Sequence[Any]] | None = None,
        suggested: Sequence[str] = (),
    ) -> None:
        super().__init__(text, covariates, argument, suggested)
        self._coded = coded or {}
        self._scope: dict[str, Any] | None = None
        self._remembered = Remembered()
        self.loose: list[Any] = []

    def __getstate__(self) -> dict[str, Any]:
        # The user's own functions may not be picklable. `_fitted_scope` looks them up again.
        return vars(self) | {"_scope": None}

    @property
    def reads_the_cohort(self) -> bool:
        """Whether any factor was frozen at the cohort's values."""
        return not self._remembered.is_empty

    def warn_of_loose_factors(self) -> None:
        if self.loose:
            warn(
                f"{listing(factor.expr for factor in self.loose)} reads the other rows in a way that cannot be "
                "weighted, so it refers to the measured units without weights, and not to the cohort. Write it with "
                "fixed numbers or, if its columns are known for everyone, compute it as a column of the data.",
                TwoPhaseWarning,
                safe=True,
            )

    def evaluate(
        self, names: dict[str, str], n_units: int, cohort: Cohort | None = None
    ) -> tuple[Array, list[str], bool]:
        """The columns (sampled units x terms) other than the intercept, their names, and whether there is one.

        ``names`` has the names of the outcome and the treatment, by role, and ``n_units`` is the cohort's size.
        With a ``cohort``, means, quantiles, ranks and knots are its own.
        """
        free_names = self.variables - set(self._covariates.names)
        modelled = [name for role, name in names.items() if name in free_names and name != UNNAMED[role]]
        if modelled:
            raise self._failure(f"{listing(modelled)} is no covariate. Each arm has its own outcome model already.")
        unknown = [name for name in self.bare_names if name in free_names]
        if unknown:
            raise self._failure(f"{listing(unknown)} is not a phase-1 or phase-2 covariate.")
        return self._with_users_values(partial(self._columns, cohort), n_units)

    def values_of_expression(self, dates: Mapping[str, pd.Series], cohort: Cohort | None = None) -> Any:
        """The values of a formula that is one expression, uncoded. ``dates`` are columns beside the covariates."""
        (factor,) = [factor for factor in self._factors if syntax.is_code(factor)]
        frame = self._frame(self._covariates).assign(**dates)
        if cohort is None:
            cohort = self._covariates.select
        evaluate = partial(self._factor_values, factor, frame, cohort)
        return self._with_users_values(evaluate, n_units=None, other_columns=dates)

    def _factor_values(self, factor: Any, frame: pd.DataFrame, cohort: Cohort, scope: dict[str, Any]) -> Any:
        """One factor's values from the columns as they are or, if its code fails on those, from narrowed columns."""
        return _or_else(
            lambda: self._run_factor(factor, frame, cohort, scope, is_narrowed=False),
            lambda: self._run_factor(factor, frame, cohort, scope, is_narrowed=True),
        )

    def _run_factor(
        self, factor: Any, frame: pd.DataFrame, cohort: Cohort, scope: dict[str, Any], is_narrowed: bool
    ) -> Any:
        """Freeze one factor at the cohort's values, evaluate it, and warn of what its operators doubt."""
        code = self._code(factor, scope, is_narrowed=is_narrowed, is_remembered=True)
        frame_operators = operators.Operators(frame, {})
        try:
            self._freeze_at_cohort({factor: code}, frame, scope, cohort)
            values = _evaluated(scope | {operators.NAME: frame_operators}, code, frame, self._remembered)
        except Exception as error:
            raise self._failure(str(error).replace(code, factor.expr)) from error
        self._warn_of(frame_operators.doubts)
        return without_wrapper(values)

    def at(self, covariates: Covariates) -> Array:
        """The columns of `evaluate` for other rows, (n_rows, n_columns), with the evaluated rows' knots and levels.

        A term that is not defined for a row is not finite there.
        """
        frame = self._frame(covariates)
        context = _context(self._fitted_scope, frame, self._remembered)
        try:
            with np.errstate(all="ignore"):
                matrix = self._spec.get_model_matrix(frame, context=context, na_action="ignore")
        except Exception as error:
            raise self._failure(error) from error
        return np.asarray(matrix, dtype=float)[:, self._kept_columns]

    def unseen_level(self, covariates: Covariates) -> str | None:
        """The first factor that gives these rows a level which the evaluated rows lack, or None.

        `at` would set all of that factor's indicators to zero.
        """
        frame = self._frame(covariates)
        for code, written in self._as_written.items():
            levels = self._fitted_levels(code)
            if levels is None:
                continue
            values = _evaluated(self._fitted_scope, code, frame, self._remembered)
            if not pd.Series(without_wrapper(values)).isin(levels).all():
                return str(written)
        return None

    def _fitted_levels(self, code: str) -> Any:
        """The levels that the factor with this code had in the evaluated rows. None if it is no category."""
        if code not in self._spec.encoder_state:
            return None
        _, state = self._spec.encoder_state[code]
        return state.get("categories")

    @property
    def _fitted_scope(self) -> dict[str, Any]:
        """The user's values with which the formula was evaluated. After unpickling, they are looked up by name."""
        if self._scope is None:
            return self._callers_values(self._scope_names, standard=set(), n_units=None)
        return self._scope

    def _columns(self, cohort: Cohort | None, scope: dict[str, Any]) -> tuple[Array, list[str], bool]:
        """What `evaluate` returns, given the user's values. It also keeps what `at` needs."""
        frame = self._frame(self._covariates)
        matrix = _or_else(
            lambda: self._materialise(frame, scope, cohort, self._right),
            lambda: self._materialise_narrowed(frame, scope, cohort),
        )
        kept = [j for j in range(len(matrix.names)) if not _is_intercept(matrix, j)]
        has_intercept = len(kept) < len(matrix.names)
        values = matrix.values[:, kept]
        names = [matrix.names[j] for j in kept]

        self.terms = [matrix.terms[j] for j in kept]
        self._kept_columns = kept
        self._scope = scope
        self._scope_names = set(scope)

        is_finite = np.isfinite(values).all(axis=0)
        if not is_finite.all():
            raise self._undefined([names[j] for j in np.flatnonzero(~is_finite)])
        self._warn_of(matrix.doubts)
        return values, names, has_intercept

    def _code(self, factor: Any, scope: dict[str, Any], *, is_narrowed: bool, is_remembered: bool) -> str:
        """The code that is run in place of the factor.

        If ``is_narrowed``, its columns are booleans, integers or text. If ``is_remembered``, its calls can be frozen.
        """
        narrowed = self._covariates.names if is_narrowed else []
        if not is_remembered:
            return operators.rewritten(factor.expr, narrowed)
        through_memory = partial(cohort_values.through_memory, stateful=_stateful_transforms(scope))
        return operators.rewritten(factor.expr, narrowed, through_memory)

    def _freeze_at_cohort(
        self, codes: Mapping[Any, str], frame: pd.DataFrame, scope: dict[str, Any], cohort: Cohort
    ) -> None:
        """Remember what each factor's code takes from the cohort, and list in ``loose`` those for which that fails.

        Factors that read fewer columns go first, since the others may contain them.
        """
        evaluate = partial(_evaluated, scope)
        self._remembered = Remembered()
        self.loose = []
        for factor in sorted(codes, key=lambda factor: len(self._columns_of(factor))):
            code = codes[factor]
            names = self._columns_of(factor)
            # A run on the sampled units shows which calls read the other rows.
            from_sample = cohort_values.learnt(code, evaluate, frame, Remembered())
            # Dates are no covariates, so no stand-in has them.
            dates = set(frame.columns) - set(names)
            reads_dates = not dates.isdisjoint(syntax.names_in(factor))
            if from_sample.is_empty or reads_dates:
                remembered = self._remembered
            else:
                remembered = cohort_values.learnt(code, evaluate, self._frame(cohort(names)), self._remembered)

            if remembered.covers(from_sample) and cohort_values.is_by_row(code, evaluate, frame, remembered):
                self._remembered = remembered
            else:
                self.loose.append(factor)

    def _materialise_narrowed(self, frame: pd.DataFrame, scope: dict[str, Any], cohort: Cohort | None) -> _ModelMatrix:
        """The right side's columns, with narrowed covariates for each factor that fails on its own.

        Some code takes no floats or categories, such as a function that looks a code up in an array.
        """
        from formulaic.parser.types import Term

        failing = []
        for factor in self._factors:
            try:
                self._materialise(frame, scope, cohort, [Term([factor])])
            except ValueError:
                failing.append(factor)
        return self._materialise(frame, scope, cohort, self._right, narrowed=failing)

    def _materialise(
        self,
        frame: pd.DataFrame,
        scope: dict[str, Any],
        cohort: Cohort | None,
        terms: Any,
        narrowed: Collection[Any] = (),
    ) -> _ModelMatrix:
        """Have formulaic work out the columns of these terms. The factors in ``narrowed`` get narrowed covariates."""
        factors = [factor for term in terms for factor in term.factors]
        codes = {}
        for factor in factors:
            if syntax.is_code(factor):
                is_narrowed = factor in narrowed
                codes[factor] = self._code(factor, scope, is_narrowed=is_narrowed, is_remembered=cohort is not None)
        self._as_written = {code: factor.expr for factor, code in codes.items()}

        frame_operators = operators.Operators(frame, self._coded)
        try:
            if cohort is not None:
                self._freeze_at_cohort(codes, frame, scope, cohort)
            matrix = _with_codes(terms, codes).get_model_matrix(
                frame,
                context=_context(scope | {operators.NAME: frame_operators}, frame, self._remembered),
                na_action="raise",
                output="numpy",
                transform_state=dict(self._remembered.state),
            )
            values = np.asarray(matrix, dtype=float)
            if len(values) != len(frame):
                raise ValueError("It does not give one value for each sampled unit.")
        except Exception as error:
            raise self._explained(error) from error
        self._spec = matrix.model_spec

        columns = [(name, entry.term) for entry in self._spec.structure for name in entry.columns]
        names = [self._restored(name) for name, _ in columns]
        term_labels = [self._restored(term_label(term)) for _, term in columns]
        doubts = frame_operators.doubts
        zero_terms = self._zero_terms(columns, values)
        if zero_terms and not doubts:
            doubts = [f"has the term {listing(zero_terms)}, which is zero for every sampled unit. Check its values."]
        return _ModelMatrix(values, names, term_labels, doubts)

    def _zero_terms(self, columns: list[tuple[str, Any]], values: Array) -> list[str]:
        """The terms with code of the user's that are zero for every unit. ``columns`` has each column's name and term.

        A column for a level is not judged, since an empty cell of two categories is no mistake.
        """
        zero_terms = []
        for (name, term), column in zip(columns, values.T, strict=True):
            is_whole_term = name == term_label(term)
            has_code = any(factor.expr in self._as_written for factor in term.factors)
            if is_whole_term and has_code and not column.any():
                zero_terms.append(self._restored(name))
        return zero_terms

    def _restored(self, text: str) -> str:
        """The text with each factor as the user wrote it, in place of the code that was run."""
        # The longest go first, since one factor's code may contain another's.
        for code in sorted(self._as_written, key=len, reverse=True):
            text = text.replace(code, self._as_written[code])
        return text

    def _explained(self, error: Exception) -> ValueError:
        """An error from evaluating the terms, as one that quotes what the user wrote."""
        cause = self._restored(str(error))
        if with_nulls := _FACTOR_WITH_NULLS.search(cause):
            return self._undefined([with_nulls[1]])
        return self._failure(cause)


def _is_intercept(matrix: _ModelMatrix, column: int) -> bool:
    """Whether a column is the intercept. Its name alone does not tell, since a covariate may have the same."""
    if matrix.terms[column] == "":
        return True
    return matrix.names[column] == "Intercept" and bool((matrix.values[:, column] == 1).all())


def _stateful_transforms(scope: dict[str, Any]) -> list[str]:
    """The names of the functions, such as scale and bs, for which formulaic itself keeps what they learn."""
    from formulaic.transforms import TRANSFORMS

    functions = as_in_r() | TRANSFORMS | scope
    return [name for name, function in functions.items() if hasattr(function, "__is_stateful_transform__")]


def _with_codes(terms: Any, codes: Mapping[Any, str]) -> Any:
    """A formula of formulaic's with these terms, in which each factor in ``codes`` is replaced by its code."""
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    new_terms = []
    for term in terms:
        factors = []
        for factor in term.factors:
            factors.append(Factor(codes[factor], eval_method="python") if factor in codes else factor)
        new_terms.append(Term(factors))
    return SimpleFormula(new_terms)


def _context(scope: dict[str, Any], frame: pd.DataFrame, remembered: Remembered) -> dict[str, Any]:
    """The names that code may use, beside the columns' and formulaic's own. Those in ``scope`` take precedence."""
    frame_operators = operators.Operators(frame, {}, checks_labels=False)
    rewriting_names = {operators.NAME: frame_operators, cohort_values.NAME: remembered}
    return as_in_r() | rewriting_names | scope


def _evaluated(scope: dict[str, Any], code: str, frame: pd.DataFrame, remembered: Remembered) -> Any:
    """One factor's values, before any coding of its levels. What is not finite is left for the caller to refuse."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.layered_mapping import LayeredMapping
    from formulaic.utils.stateful_transforms import stateful_eval

    columns = LayeredMapping(frame, name="data")
    names = LayeredMapping(columns, _context(scope, frame, remembered), TRANSFORMS)
    with np.errstate(all="ignore"):
        return stateful_eval(code, names, metadata={}, state=remembered.state, spec=None)


def _or_else(first: Callable[[], Result], second: Callable[[], Result]) -> Result:
    """The result of ``first`` or, if that raises a ValueError, of ``second``. If both do, the error is the first's."""
    try:
        return first()
    except ValueError as error:
        try:
            return second()
        except ValueError:
            raise error from error.__cause__
