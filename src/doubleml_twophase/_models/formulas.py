"""A working model's formula, read as formulaic reads it."""

import ast
import builtins
import re
import sys
import sysconfig
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd

from .._columns.covariates import Covariates
from .._common import Array, listing
from .._warnings import TwoPhaseWarning, warn
from . import operators

_LIBRARIES = (str(Path(__file__).parents[1]), *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))
_BACKTICKED = re.compile(r"`([^`]*)`")
_UNNAMED = {"outcome": "Y", "treatment": "T"}


class Formula:
    """``argument`` is the name under which the user passed it. ``coded`` is as in `Operators`.

    Once it is evaluated, ``terms`` has each column's term, and `at` gives the same columns for other rows.
    """

    def __init__(
        self, text: str, covariates: Covariates, argument: str, coded: Mapping[str, Sequence[Any]] | None = None
    ) -> None:
        import formulaic

        self._text, self._covariates, self._argument, self._coded = text, covariates, argument, coded or {}
        try:
            available = {"__formulaic_variables_available__": covariates.names}
            parsed = formulaic.Formula(operators.with_powers(text), _context=available)
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            raise self._failure(error) from error
        self._left, self._right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
        if not isinstance(self._right, formulaic.SimpleFormula):
            raise ValueError(f"{argument}={text!r} has several parts. Give one sum of terms, without '|'.")
        self._factors = [factor for term in self._right for factor in term.factors]
        self._scope: dict[str, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_scope": None}

    @property
    def bare_names(self) -> list[str]:
        return [factor.expr for factor in self._factors if factor.eval_method.value == "lookup"]

    @property
    def left(self) -> list[tuple[str, bool]]:
        """The left side's factors, and whether each is a bare name."""
        factors = (factor for term in self._left or () for factor in getattr(term, "factors", ()))
        return [(factor.expr, factor.eval_method.value == "lookup") for factor in factors]

    def check_left_side(self, roles: Sequence[str], names: dict[str, str]) -> None:
        """It may only name what the model predicts (one of ``roles``), which the estimator takes from its data."""
        if self._left is None:
            return
        factors = [factor for term in self._left for factor in getattr(term, "factors", [None, None])]
        if len(factors) == 1 and factors[0].eval_method.value == "lookup":
            name = factors[0].expr
            is_taken = name in self._covariates.columns or name in names.values()
            for role in roles:
                if name == names[role] or (not is_taken and _UNNAMED[role] in (name, names[role])):
                    return
        raise ValueError(
            f"The left side of {self._argument}={self._text!r} must be the bare {roles[0]}, {names[roles[0]]!r}, or "
            f"be left out: the model is always fitted to the {roles[0]} that fit() is given. To analyse another "
            "variable or a transformed one, pass that to fit()."
        )

    @property
    def variables(self) -> set[str]:
        """Every name on the right side. formulaic's own list cuts a name such as bmi.base at its dot."""
        names = set()
        for factor in self._factors:
            if factor.eval_method.value == "lookup":
                names.add(factor.expr)
            elif factor.eval_method.value == "python":
                names.update(_BACKTICKED.findall(factor.expr))
                for node in ast.walk(ast.parse(_BACKTICKED.sub("(...)", factor.expr).strip(), mode="eval")):
                    if isinstance(node, ast.Name):
                        names.add(node.id)
                    elif isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q":
                        names.update(str(given.value) for given in node.args if isinstance(given, ast.Constant))
        return names

    def evaluate(self, names: dict[str, str], n_units: int) -> tuple[Array, list[str], bool]:
        """The columns (sampled units x terms) other than the intercept, their names, and whether there is one."""
        from formulaic.transforms import TRANSFORMS

        free = self.variables - set(self._covariates.names)
        bare = [name for name in self.bare_names if name in free]
        if modelled := [name for role, name in names.items() if name in free and name != _UNNAMED[role]]:
            raise self._failure(f"{listing(modelled)} is no covariate. Each arm has its own outcome model already.")
        if bare:
            raise self._failure(f"{listing(bare)} is not a phase-1 or phase-2 covariate.")
        standard = {name for name in free if name in TRANSFORMS or hasattr(builtins, name)}
        scope = self._callers_values(free, standard, n_units)
        try:
            return self._columns(scope)
        except ValueError:
            if not (hiding := sorted(standard & set(scope))):
                raise
        # The script uses a name such as log for something else.
        columns = self._columns({name: value for name, value in scope.items() if name not in hiding})
        if own := [name for name in hiding if getattr(scope[name], "__module__", None) != "math"]:
            warn(
                f"{self._argument}={self._text!r} fails with your own {listing(own)}, so the standard function of "
                "that name was used. Rename yours.",
                TwoPhaseWarning,
            )
        return columns

    def at(self, covariates: Covariates) -> Array:
        """With the knots and levels of the evaluated rows."""
        frame = self._frame(covariates)
        scope = self._callers_values(self._wanted, set(), -1) if self._scope is None else self._scope
        try:
            matrix = self._spec.get_model_matrix(
                frame, context=scope | {operators.NAME: operators.Operators(frame, {})}
            )
        except Exception as error:
            raise self._failure(error) from error
        return np.asarray(matrix, dtype=float)[:, self._kept]

    @property
    def as_levels(self) -> list[str]:
        """The numbers that C() reads as levels."""
        found = {name for one in self._factors for name in re.findall(r"\bC\(\s*`?([^`,()]+?)`?\s*[,)]", one.expr)}
        return [name for name, column in self._covariates.columns.items() if name in found and column.levels is None]

    def _frame(self, covariates: Covariates) -> pd.DataFrame:
        """Whole numbers are levels under their own names, 2 and not 2.0."""
        kinds = {name: np.dtype(self._covariates.columns[name].dtype).kind for name in self.as_levels}
        types = {name: bool if kind == "b" else np.int64 for name, kind in kinds.items() if kind in "biu"}
        return covariates.as_categorical().astype(types).reindex(pd.RangeIndex(covariates.n_rows))

    def _callers_values(self, wanted: set[str], standard: set[str], n_units: int) -> dict[str, Any]:
        """Looked up during the fit and never pickled, so that the estimator can be pickled and cloned."""
        called = set(re.findall(r"(\w+)\s*\(", self._text))
        scope: dict[str, Any] = {}
        for depth, frame in enumerate(_users_frames()):
            for variables in (frame.f_locals, frame.f_globals):
                for name in wanted - set(scope) - (standard if depth else set()):
                    if name in variables and (name not in called or callable(variables[name])):
                        scope[name] = variables[name]
        for name, value in scope.items():
            shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", None)
            if isinstance(shape, tuple) and shape[:1] in ((n_units,), (self._covariates.n_rows,)):
                raise self._failure(
                    f"{name!r} holds a row per unit but is no covariate, so its rows cannot be matched with the "
                    "sampled units. Pass it in phase1 or phase2."
                )
        return scope

    def _columns(self, scope: dict[str, Any]) -> tuple[Array, list[str], bool]:
        frame = self._frame(self._covariates)
        try:
            values, columns, doubts = self._materialise(self._right, frame, scope)
        except ValueError as error:
            # Some code takes no floats or categories, such as a function that looks a code up in an array.
            failing = {factor.expr for factor in self._factors if self._fails(factor, frame, scope)}
            try:
                values, columns, doubts = self._materialise(self._right, frame, scope, failing)
            except ValueError:
                raise error from error.__cause__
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
        for doubt in dict.fromkeys(doubts):
            warn(f"{self._argument}={self._text!r} {doubt}", TwoPhaseWarning)
        return values, names, len(names) < len(columns)

    def _fails(self, factor: Any, frame: pd.DataFrame, scope: dict[str, Any]) -> bool:
        from formulaic.parser.types import Term

        try:
            self._materialise([Term([factor])], frame, scope)
        except ValueError:
            return True
        return False

    def _materialise(
        self, terms: Any, frame: pd.DataFrame, scope: dict[str, Any], narrowed: Collection[str] = ()
    ) -> tuple[Array, list[tuple[str, str]], list[str]]:
        """The values, each column's name and term, and what to warn of. ``narrowed`` are factors' code."""
        from formulaic import SimpleFormula
        from formulaic.parser.types import Factor, Term

        own, as_written = operators.Operators(frame, self._coded), dict[str, str]()

        def rewritten(factor: Any) -> Any:
            if factor.eval_method.value != "python":
                return factor
            code = operators.rewritten(factor.expr, self._covariates.names if factor.expr in narrowed else ())
            as_written[code] = factor.expr
            return Factor(code, eval_method="python")

        def restored(text: str) -> str:
            for code in sorted(as_written, key=len, reverse=True):
                text = text.replace(code, as_written[code])
            return text

        try:
            formula = SimpleFormula([Term([rewritten(factor) for factor in term.factors]) for term in terms])
            context = scope | {operators.NAME: own}
            matrix = formula.get_model_matrix(frame, context=context, na_action="raise", output="numpy")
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
            if name == ":".join(factor.expr for factor in term.factors)
            and any(factor.expr in as_written for factor in term.factors)
            and not column.any()
        ]
        if idle and not own.doubts:
            own.doubts.append(f"has the term {listing(idle)}, which is zero for every sampled unit. Check its values.")
        labels = {term: ":".join(factor.expr for factor in term.factors) * (term.degree > 0) for _, term in columns}
        return values, [(restored(name), restored(labels[term])) for name, term in columns], own.doubts

    def _undefined(self, terms: list[str]) -> ValueError:
        return ValueError(
            f"The term {listing(terms)} of {self._argument} is NaN or infinite for some units. Change it."
        )

    def _failure(self, cause: Any) -> ValueError:
        return ValueError(
            f"{self._argument}={self._text!r} could not be evaluated: {cause}\nIt may use the covariates "
            f"{listing(self._covariates.names, 15)}, and your own functions and constants; put a name with spaces, "
            "dots or brackets in backticks."
        )


def _users_frames() -> Iterator[FrameType]:
    """The code that called this package, then the user's code that called that, and so on."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES[0]):
        frame = frame.f_back
    caller = frame
    while frame is not None:
        if frame is caller or not frame.f_code.co_filename.startswith(_LIBRARIES):
            yield frame
        frame = frame.f_back
