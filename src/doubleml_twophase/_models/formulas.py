"""A working model's formula, read as formulaic reads it."""

import ast
import builtins
import re
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd

from .._columns.covariates import Covariates
from .._common import Array, listing
from .._warnings import TwoPhaseWarning, warn

_LIBRARIES = (str(Path(__file__).parents[1]), *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))
_BACKTICKED = re.compile(r"`([^`]*)`")
_UNNAMED = {"outcome": "Y", "treatment": "T"}


class Formula:
    """``argument`` is the name under which the user passed it."""

    def __init__(self, text: str, covariates: Covariates, argument: str) -> None:
        import formulaic

        self._text, self._covariates, self._argument = text, covariates, argument
        try:
            parsed = formulaic.Formula(text, _context={"__formulaic_variables_available__": covariates.names})
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            raise self._failure(error) from error
        self._left, self._right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
        if not isinstance(self._right, formulaic.SimpleFormula):
            raise ValueError(f"{argument}={text!r} has several parts. Give one sum of terms, without '|'.")
        self._factors = [factor for term in self._right for factor in term.factors]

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
        bare = [factor.expr for factor in self._factors if factor.eval_method.value == "lookup" and factor.expr in free]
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

    def _callers_values(self, wanted: set[str], standard: set[str], n_units: int) -> dict[str, Any]:
        """Looked up during the fit and never kept, so that the estimator can be pickled and cloned."""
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
        try:
            matrix = self._materialise(self._covariates.as_categorical(), scope)
        except ValueError as error:
            try:
                # Some expressions need the columns' own types, such as I(smoker & diabetic).
                matrix = self._materialise(self._covariates.as_given(), scope)
            except ValueError:
                raise error from error.__cause__
        # The intercept is known by its term or its ones, as a covariate may have the same name.
        columns = [(name, row.term.degree) for row in matrix.model_spec.structure for name in row.columns]
        values = np.asarray(matrix, dtype=float)
        keep = [
            j
            for j, (name, degree) in enumerate(columns)
            if degree > 0 and not (name == "Intercept" and (values[:, j] == 1).all())
        ]
        values, names = values[:, keep], [columns[j][0] for j in keep]
        if undefined := [name for name, ok in zip(names, np.isfinite(values).all(axis=0), strict=True) if not ok]:
            raise self._undefined(undefined)
        return values, names, len(names) < len(columns)

    def _materialise(self, frame: pd.DataFrame, scope: dict[str, Any]) -> Any:
        try:
            matrix = self._right.get_model_matrix(frame, context=scope, na_action="raise", output="numpy")
            if len(np.asarray(matrix, dtype=float)) != len(frame):
                raise ValueError("It does not give one value for each sampled unit.")
        except Exception as error:
            if null := re.search(r"(?:^|`: )`(.*)` contains null values", str(error)):
                raise self._undefined([null[1]]) from error
            raise self._failure(error) from error
        return matrix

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
