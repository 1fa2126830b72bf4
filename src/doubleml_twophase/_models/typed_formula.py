"""A formula as it was typed: its terms, the names that it reads, and the errors that quote it."""

import builtins
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._columns.covariates import Covariates
from .._common import listing, suggestion
from .._warnings import TwoPhaseWarning, warn
from . import syntax
from .names import other_spellings, users_values

Result = TypeVar("Result")
UNNAMED = {"outcome": "Y", "treatment": "T"}


class TypedFormula:
    """``argument`` is the name under which the user passed it.

    An error offers the ``suggested`` columns, which are by default the covariates.
    """

    def __init__(self, text: str, covariates: Covariates, argument: str, suggested: Sequence[str] = ()) -> None:
        self._text = text
        self._covariates = covariates
        self._argument = argument
        self._suggested = list(suggested or covariates.names)
        try:
            self.left_text, self.left, self._right = syntax.parse(text, covariates.names)
        except ValueError as error:
            raise self._failure(error) from error
        self._factors = list(dict.fromkeys(factor for term in self._right for factor in term.factors))

    @property
    def bare_names(self) -> list[str]:
        return [factor.expr for factor in self._factors if syntax.is_bare(factor)]

    def add_intercept(self) -> None:
        from formulaic.parser.types import Factor, Term

        if not any(term.degree == 0 for term in self._right):
            self._right.insert(0, Term([Factor("1", eval_method="literal")]))

    def check_left_side(self, roles: Sequence[str], names: dict[str, str]) -> None:
        """It may only name what the model predicts (one of ``roles``), which the estimator takes from its data."""
        if not self.left_text:
            return
        if self.left is not None and syntax.is_bare(self.left):
            name = self.left.expr
            is_taken = name in self._covariates.columns or name in names.values()
            for role in roles:
                if name == names[role] or (not is_taken and UNNAMED[role] in (name, names[role])):
                    return
        raise ValueError(
            f"The left side of {self._argument}={self._text!r} must be the bare {roles[0]}, {names[roles[0]]!r}, or "
            f"be left out: the model is always fitted to the {roles[0]} that fit() is given. To analyse another "
            "variable or a transformed one, pass that to fit()."
        )

    @property
    def variables(self) -> set[str]:
        """Every name on the right side."""
        return {name for factor in self._factors for name in syntax.names_in(factor)}

    @property
    def columns_of_terms(self) -> dict[str, set[str]]:
        """For each term, the covariates that it reads."""
        return {
            term_label(term): {name for one in term.factors for name in self._columns_of(one)} for term in self._right
        }

    def _columns_of(self, factor: Any) -> list[str]:
        names = syntax.names_in(factor)
        return [name for name in self._covariates.names if name in names]

    @property
    def as_levels(self) -> list[str]:
        """The numbers that C() or factor() reads as levels."""
        pattern = r"\b(?:C|factor)\(\s*`?([^`,()]+?)`?\s*[,)]"
        found = {name for one in self._factors for name in re.findall(pattern, one.expr)}
        return [name for name, column in self._covariates.columns.items() if name in found and column.levels is None]

    def _frame(self, covariates: Covariates) -> pd.DataFrame:
        """Whole numbers are levels under their own names, 2 and not 2.0."""
        kinds = {name: np.dtype(self._covariates.columns[name].dtype).kind for name in self.as_levels}
        types = {name: bool if kind == "b" else np.int64 for name, kind in kinds.items() if kind in "biu"}
        types = {name: types[name] for name in covariates.names if name in types}
        return covariates.as_categorical().astype(types).reindex(pd.RangeIndex(covariates.n_rows))

    def _callers_values(self, wanted: set[str], standard: set[str], n_units: int) -> dict[str, Any]:
        """Looked up during the fit and never pickled, so that the estimator can be pickled and cloned."""
        scope = users_values(wanted, set(re.findall(r"(\w+)\s*\(", self._text)), standard)
        for name, value in scope.items():
            shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", None)
            if isinstance(shape, tuple) and shape[:1] in ((n_units,), (self._covariates.n_rows,)):
                raise self._failure(
                    f"{name!r} holds a row per unit but is no covariate, so its rows cannot be matched with the "
                    "sampled units. Pass it in phase1 or phase2."
                )
        return scope

    def _with_users_values(
        self, work: Callable[[dict[str, Any]], Result], n_units: int, other_columns: Collection[str] = ()
    ) -> Result:
        from formulaic.transforms import TRANSFORMS

        free = self.variables - {*self._covariates.names, *other_columns}
        standard = {name for name in free if name in TRANSFORMS or hasattr(builtins, name)}
        scope = self._callers_values(free, standard, n_units)
        try:
            return work(scope)
        except ValueError:
            if not (hiding := sorted(standard & set(scope))):
                raise
        # The script uses a name such as log for something else.
        result = work({name: value for name, value in scope.items() if name not in hiding})
        if own := [name for name in hiding if getattr(scope[name], "__module__", None) != "math"]:
            warn(
                f"{self._argument}={self._text!r} fails with your own {listing(own)}, so the standard function of "
                "that name was used. Rename yours.",
                TwoPhaseWarning,
            )
        return result

    def _warn_of(self, doubts: Sequence[str]) -> None:
        for doubt in dict.fromkeys(doubts):
            warn(f"{self._argument}={self._text!r} {doubt}", TwoPhaseWarning)

    def _undefined(self, terms: list[str]) -> ValueError:
        return ValueError(
            f"The term {listing(terms)} of {self._argument} is NaN or infinite for some units. Change it."
        )

    def _failure(self, cause: Any) -> ValueError:
        if unknown := re.search(r"name '(\w+)' is not defined", str(cause)):
            cause = f"{unknown[1]!r} is neither a column nor a name of yours. {suggestion(unknown[1], self._suggested)}"
        return ValueError(
            f"{self._argument}={self._text!r} could not be evaluated: {cause}{other_spellings(self._text)}\nIt may use "
            f"the covariates {listing(self._suggested, 15)}, and your own functions and constants; put a name with "
            "spaces, dots or brackets in backticks."
        )


def term_label(term: Any) -> str:
    """The intercept's is empty."""
    return ":".join(factor.expr for factor in term.factors) if term.degree else ""
