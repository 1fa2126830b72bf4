"""A formula's columns for some units, as formulaic works them out."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._columns.covariates import Covariates
from .._common import Array, listing
from .._warnings import TwoPhaseWarning, warn
from . import cohort_values, operators, syntax
from .cohort_values import Remembered
from .names import as_in_r
from .typed_formula import UNNAMED, Result, TypedFormula, term_label

# From some columns' names to a stand-in for the cohort that has those columns.
Cohort = Callable[[list[str]], Covariates]


class Formula(TypedFormula):
    """``coded`` is as in `Operators`.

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

        With a ``cohort``, means, quantiles, ranks and knots are its own.
        """
        free = self.variables - set(self._covariates.names)
        bare = [name for name in self.bare_names if name in free]
        if modelled := [name for role, name in names.items() if name in free and name != UNNAMED[role]]:
            raise self._failure(f"{listing(modelled)} is no covariate. Each arm has its own outcome model already.")
        if bare:
            raise self._failure(f"{listing(bare)} is not a phase-1 or phase-2 covariate.")
        return self._with_users_values(partial(self._columns, cohort), n_units)

    def values_of_expression(self, dates: Mapping[str, pd.Series], cohort: Cohort | None = None) -> Any:
        """The values of a formula that is one expression, as they come. ``dates`` are columns beside the covariates."""
        (factor,) = [one for one in self._factors if one.eval_method.value == "python"]
        frame = self._frame(self._covariates).assign(**dates)

        def values(scope: dict[str, Any], is_narrowed: bool) -> Any:
            code, own = self._code(factor, scope, is_narrowed, True), operators.Operators(frame, {})
            try:
                self._freeze_at_cohort({factor: code}, frame, scope, cohort or self._covariates.select)
                found = _evaluated(scope | {operators.NAME: own}, code, frame, self._remembered)
            except Exception as error:
                raise self._failure(str(error).replace(code, factor.expr)) from error
            self._warn_of(own.doubts)
            return getattr(found, "__wrapped__", found)

        def narrowed_if_needed(scope: dict[str, Any]) -> Any:
            return _or_else(partial(values, scope, False), partial(values, scope, True))

        return self._with_users_values(narrowed_if_needed, -1, dates)

    def at(self, covariates: Covariates) -> Array:
        """With the knots and levels of the evaluated rows. A term that is not defined for a row is not finite."""
        frame = self._frame(covariates)
        context = _context(self._later_scope, frame, self._remembered)
        try:
            with np.errstate(all="ignore"):
                matrix = self._spec.get_model_matrix(frame, context=context, na_action="ignore")
        except Exception as error:
            raise self._failure(error) from error
        return np.asarray(matrix, dtype=float)[:, self._kept]

    def unseen_level(self, covariates: Covariates) -> str | None:
        """The first factor that gives these rows a level which the evaluated ones lack. `at` would take it for none."""
        frame = self._frame(covariates)
        for code, written in self._as_written.items():
            if (levels := self._spec.encoder_state.get(code, (None, {}))[1].get("categories")) is not None:
                values = _evaluated(self._later_scope, code, frame, self._remembered)
                if not pd.Series(getattr(values, "__wrapped__", values)).isin(levels).all():
                    return str(written)
        return None

    @property
    def _later_scope(self) -> dict[str, Any]:
        return self._callers_values(self._wanted, set(), -1) if self._scope is None else self._scope

    def _columns(self, cohort: Cohort | None, scope: dict[str, Any]) -> tuple[Array, list[str], bool]:
        materialise = partial(self._materialise, self._frame(self._covariates), scope, cohort)

        def with_failing_factors_narrowed() -> tuple[Array, list[tuple[str, str]], list[str]]:
            """Some code takes no floats or categories, such as a function that looks a code up in an array."""
            return materialise(self._right, [factor for factor in self._factors if _fails(materialise, factor)])

        values, columns, doubts = _or_else(partial(materialise, self._right), with_failing_factors_narrowed)
        # The intercept is known by its term or its ones, as a covariate may have the same name.
        keep = [
            j
            for j, (name, term) in enumerate(columns)
            if term and not (name == "Intercept" and (values[:, j] == 1).all())
        ]
        values, names, self.terms = values[:, keep], [columns[j][0] for j in keep], [columns[j][1] for j in keep]
        self._kept, self._scope, self._wanted = keep, scope, set(scope)
        if undefined := [names[j] for j in np.flatnonzero(~np.isfinite(values).all(axis=0))]:
            raise self._undefined(undefined)
        self._warn_of(doubts)
        return values, names, len(names) < len(columns)

    def _code(self, factor: Any, scope: dict[str, Any], is_narrowed: bool, is_remembered: bool) -> str:
        """What is run in place of the factor. If ``is_narrowed``, its columns are booleans, integers or text."""
        from formulaic.transforms import TRANSFORMS

        functions = (as_in_r() | TRANSFORMS | scope).items()
        stateful = [name for name, function in functions if hasattr(function, "__is_stateful_transform__")]
        further = partial(cohort_values.through_memory, stateful=stateful) if is_remembered else None
        return operators.rewritten(factor.expr, self._covariates.names if is_narrowed else (), further)

    def _freeze_at_cohort(
        self, codes: Mapping[Any, str], frame: pd.DataFrame, scope: dict[str, Any], cohort: Cohort
    ) -> None:
        """Remember what each factor takes from the cohort. Those of fewer columns go first, as others may hold them."""
        evaluate = partial(_evaluated, scope)
        self._remembered, self.loose = Remembered(), []
        for factor in sorted(codes, key=lambda factor: len(self._columns_of(factor))):
            code, names = codes[factor], self._columns_of(factor)
            of_sampled = cohort_values.learnt(code, evaluate, frame, Remembered())
            # Dates are no covariates, so no stand-in has them.
            has_dates = bool(syntax.names_in(factor) & set(frame) - set(names))
            remembered = self._remembered
            if not (of_sampled.is_empty or has_dates):
                remembered = cohort_values.learnt(code, evaluate, self._frame(cohort(names)), remembered)
            if remembered.covers(of_sampled) and cohort_values.is_by_row(code, evaluate, frame, remembered):
                self._remembered = remembered
            else:
                self.loose.append(factor)

    def _materialise(
        self,
        frame: pd.DataFrame,
        scope: dict[str, Any],
        cohort: Cohort | None,
        terms: Any,
        narrowed: Collection[Any] = (),
    ) -> tuple[Array, list[tuple[str, str]], list[str]]:
        """The values, each column's name and term, and what to warn of. ``narrowed`` are factors."""
        from formulaic import SimpleFormula
        from formulaic.parser.types import Factor, Term

        own = operators.Operators(frame, self._coded)
        computed = [factor for term in terms for factor in term.factors if factor.eval_method.value == "python"]
        codes = {factor: self._code(factor, scope, factor in narrowed, cohort is not None) for factor in computed}
        self._as_written = as_written = {code: factor.expr for factor, code in codes.items()}

        def rewritten(factor: Any) -> Any:
            return Factor(codes[factor], eval_method="python") if factor in codes else factor

        def restored(text: str) -> str:
            for code in sorted(as_written, key=len, reverse=True):
                text = text.replace(code, as_written[code])
            return text

        try:
            if cohort is not None:
                self._freeze_at_cohort(codes, frame, scope, cohort)
            formula = SimpleFormula([Term([rewritten(factor) for factor in term.factors]) for term in terms])
            context = _context(scope | {operators.NAME: own}, frame, self._remembered)
            settings = {"na_action": "raise", "output": "numpy", "transform_state": dict(self._remembered.state)}
            matrix = formula.get_model_matrix(frame, context=context, **settings)
            if len(values := np.asarray(matrix, dtype=float)) != len(frame):
                raise ValueError("It does not give one value for each sampled unit.")
        except Exception as error:
            if null := re.search(r"(?:^|`: )`(.*)` contains null values", cause := restored(str(error))):
                raise self._undefined([null[1]]) from error
            raise self._failure(cause) from error
        self._spec = matrix.model_spec
        columns = [(name, row.term) for row in self._spec.structure for name in row.columns]
        # Only a term's own code is judged: an empty cell of two categories is no mistake.
        idle = [
            restored(name)
            for (name, term), column in zip(columns, values.T, strict=True)
            if name == term_label(term)
            and any(factor.expr in as_written for factor in term.factors)
            and not column.any()
        ]
        if idle and not own.doubts:
            own.doubts.append(f"has the term {listing(idle)}, which is zero for every sampled unit. Check its values.")
        return values, [(restored(name), restored(term_label(term))) for name, term in columns], own.doubts


def _context(scope: dict[str, Any], frame: pd.DataFrame, remembered: Remembered) -> dict[str, Any]:
    """All names but the columns' and formulaic's own."""
    return as_in_r() | {operators.NAME: operators.Operators(frame, {}), cohort_values.NAME: remembered} | scope


def _evaluated(scope: dict[str, Any], code: str, frame: pd.DataFrame, remembered: Remembered) -> Any:
    """One factor's values, before any coding of its levels. What is not finite is left for the caller to refuse."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.layered_mapping import LayeredMapping
    from formulaic.utils.stateful_transforms import stateful_eval

    names = LayeredMapping(LayeredMapping(frame, name="data"), _context(scope, frame, remembered), TRANSFORMS)
    with np.errstate(all="ignore"):
        return stateful_eval(code, names, {}, remembered.state, None)


def _fails(materialise: Callable[[Any], Any], factor: Any) -> bool:
    from formulaic.parser.types import Term

    try:
        materialise([Term([factor])])
    except ValueError:
        return True
    return False


def _or_else(first: Callable[[], Result], second: Callable[[], Result]) -> Result:
    """If both fail, the error is the first one's."""
    try:
        return first()
    except ValueError as error:
        try:
            return second()
        except ValueError:
            raise error from error.__cause__
