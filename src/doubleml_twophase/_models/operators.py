"""The operators of a formula's Python code, made to go by a column's values and not by how it is stored.

``age * smoker`` is rewritten as ``_operators_.calculate("mul", age, smoker)``, and `Operators` then does the work.
"""

import ast
import operator
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._columns.coding import binary_code
from .._columns.labels import parse_number, tidy
from .._common import listing

# What rewritten code calls its `Operators`.
NAME = "_operators_"
# A name in backticks, or a string in single or double quotes.
QUOTED = r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
# For each operator of Python's syntax, the name of its function in the operator module.
_ARITHMETIC = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.Pow: "pow",
    ast.USub: "neg",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
}
_LOGIC = {ast.BitAnd: "and_", ast.BitOr: "or_", ast.Invert: "invert"}
_COMPARISONS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
# Which method of `Operators` takes which operators.
_BY_METHOD: dict[str, Mapping[Any, str]] = {"calculate": _ARITHMETIC, "combine": _LOGIC, "compare": _COMPARISONS}
# The comparison that says the same once its two sides have changed places.
_MIRRORED = {"eq": "eq", "ne": "ne", "lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}
# Code inside these cannot see the names that formulaic supplies, so it is not rewritten.
OWN_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_LARGEST_EXACT_INTEGER = 2**53  # Beyond this, a float cannot hold every integer.
_MOST_LEVELS_SHOWN = 10  # A message lists no more levels than this, so that it stays readable.


def with_powers(formula: str) -> str:
    """R's ^ as **. It is done on the text, since a parser would give ^ the low precedence of an exclusive or."""
    return re.sub(rf"{QUOTED}|\^", lambda match: "**" if match[0] == "^" else match[0], formula)


def rewritten(code: str, narrowed: Collection[str] = (), further: Callable[[ast.AST], ast.AST] | None = None) -> str:
    """The code with each operator as a call to `Operators`, and the columns ``narrowed`` passed to `Operators.narrow`.

    ``further`` is another change to make to its syntax tree.
    """
    code, placeholders = _without_backticks(code)
    narrowed_names = set(narrowed)
    for name in narrowed:
        if f"`{name}`" in placeholders:
            narrowed_names.add(placeholders[f"`{name}`"])

    tree = ast.parse(code.strip(), mode="eval")
    tree = _Rewriter(narrowed_names).visit(tree)
    code = ast.unparse(tree if further is None else further(tree))
    for backticked, placeholder in placeholders.items():
        code = code.replace(placeholder, backticked)
    return code


def _without_backticks(code: str) -> tuple[str, dict[str, str]]:
    """The code as valid Python, with a placeholder for each name in backticks, and the placeholder of each."""
    placeholders: dict[str, str] = {}

    def replacement(match: re.Match[str]) -> str:
        quoted = match[0]
        if not quoted.startswith("`"):
            return quoted
        if quoted not in placeholders:
            placeholders[quoted] = f"{NAME}{len(placeholders)}_"
        return placeholders[quoted]

    python_code = re.sub(QUOTED, replacement, code)
    return python_code, placeholders


class _Rewriter(ast.NodeTransformer):
    """Turns operators, and the ``narrowed`` names, into calls to `Operators`, from the innermost outwards."""

    def __init__(self, narrowed: set[str]) -> None:
        self._narrowed = narrowed

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, OWN_SCOPES):
            return node
        node = self.generic_visit(node)
        match node:
            # a + b, a < b
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return _operation(node, op, left, right)
            # -a, ~a
            case ast.UnaryOp(op, operand):
                return _operation(node, op, operand)
            # a.isin(labels)
            case ast.Call(ast.Attribute(column, "isin"), [labels], []):
                return _call("isin", column, labels)
            # a.eq(b), a.lt(b)
            case ast.Call(ast.Attribute(left, name), [right], []) if name in _COMPARISONS.values():
                return _call("compare", ast.Constant(name), left, right)
            # a, Q("a")
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(name)]) if name in self._narrowed:
                return _call("narrow", node)
            # array[a], where a has just been narrowed
            case ast.Subscript(ast.Name(), ast.Call(ast.Attribute(ast.Name(owner), "narrow")) as key) if owner == NAME:
                # A yes/no column that indexes an array of the user's is a position, not a mask: to_booleans is False.
                key.args.append(ast.Constant(False))
        return node


def _operation(node: ast.AST, op: ast.AST, *operands: ast.expr) -> ast.AST:
    """The call that replaces an operation, or the node as it is if `Operators` does not take its operator."""
    for method, function_names in _BY_METHOD.items():
        if type(op) in function_names:
            return _call(method, ast.Constant(function_names[type(op)]), *operands)
    return node


def _call(method: str, *arguments: Any) -> ast.Call:
    """The syntax tree of ``_operators_.method(*arguments)``."""
    function = ast.Attribute(ast.Name(NAME, ast.Load()), method, ast.Load())
    return ast.Call(function, list(arguments), [])


class Operators:
    """What rewritten code calls in place of its operators. A ``name`` is that of a function in the operator module.

    ``coded`` has the labels of columns that hold 0 and 1 in their place. ``doubts`` gathers what to warn of.
    ``checks_labels`` is for the rows of a fit. Later rows, such as a margin's, need not have every label.
    """

    def __init__(self, frame: pd.DataFrame, coded: Mapping[str, Sequence[Any]], checks_labels: bool = True) -> None:
        self._frame = frame
        self._coded = coded
        self._checks_labels = checks_labels
        self.doubts: list[str] = []

    def calculate(self, name: str, *operands: Any) -> Any:
        """Arithmetic in which yes counts as 1 and no as 0, and in which no product of integers overflows."""
        function = getattr(operator, name)
        if any(_is_text(operand) for operand in operands):
            return function(*operands)
        if name == "pow" and all(_as_yes_no(operand) is not None for operand in operands):
            self.doubts.append("raises one yes/no column to the power of another. For an exclusive or, write a != b.")
        may_overflow = name in ("mul", "pow")
        numbers = [_as_number(operand, keeps_integers=not may_overflow) for operand in operands]
        return function(*numbers)

    def combine(self, name: str, *operands: Any) -> Any:
        """&, | and ~ as and, or and not for yes/no values. On other whole numbers they work bit by bit."""
        function = getattr(operator, name)
        if not any(is_column(operand) for operand in operands):
            return function(*operands)
        booleans = [operand if isinstance(operand, bool) else _as_yes_no(operand) for operand in operands]
        if all(boolean is not None for boolean in booleans):
            return function(*booleans)

        remedy = "Put each comparison in brackets, as in (age > 50) & (sex == 1)."
        if not all(_is_whole(operand) for operand in operands):
            raise ValueError(f"&, | and ~ need yes/no values. {remedy}")
        self.doubts.append(f"applies &, | or ~ to numbers that are no yes/no column, so it works bit by bit. {remedy}")
        integers = [operand.astype(np.int64) if is_column(operand) else int(operand) for operand in operands]
        return function(*integers)

    def compare(self, name: str, left: Any, right: Any) -> Any:
        """A comparison. A single value beside a column is read as one of that column's labels, if it is one."""
        function = getattr(operator, name)
        if isinstance(right, pd.Series) and np.isscalar(left):
            return self.compare(_MIRRORED[name], right, left)
        if not (isinstance(left, pd.Series) and np.isscalar(right)):
            return function(left, right)
        if name in ("eq", "ne"):
            is_equal = self.isin(left, [right])
            return is_equal if name == "eq" else ~is_equal

        column = self._labelled(left, [right])
        if column.dtype == object:
            self.doubts.append(f"orders {_called(left)} by the alphabet. Make it an ordered categorical, or use isin.")
        stored = _stored_value(column, right)
        return function(column, right if stored is None else stored)

    def isin(self, column: Any, labels: Iterable[Any]) -> Any:
        """Whether each of the column's values is one that a label stands for."""
        if not isinstance(column, pd.Series) or isinstance(labels, str):
            return column.isin(labels)
        labels = list(labels)
        column = self._labelled(column, labels)
        stored_values = []
        absent = []
        for label in labels:
            stored = _stored_value(column, label)
            if stored is None:
                absent.append(label)
            else:
                stored_values.append(stored)
        if absent and self._checks_labels:
            self._report_absent(column, absent, all_are_absent=not stored_values)
        return column.isin(stored_values)

    def _report_absent(self, column: pd.Series, absent: list[Any], all_are_absent: bool) -> None:
        """Note a doubt about labels that the column does not hold, or refuse them if it holds none that was given.

        Numbers that a measurement does not take are never refused, since they may be absent by chance.
        """
        fault = (
            f"compares {_called(column)} with {listing(absent)}, which no sampled unit has. "
            f"Choose from {listing(_levels(column), _MOST_LEVELS_SHOWN)}."
        )
        is_measurement = _is_numeric(column) and column.name not in self._coded
        may_be_chance = is_measurement and all(isinstance(label, Real) for label in absent)
        if all_are_absent and not may_be_chance:
            raise ValueError(f"It {fault}")
        self.doubts.append(fault)

    def narrow(self, column: pd.Series, to_booleans: bool = True) -> pd.Series:
        """The column as booleans, integers or text, where it can be, for code that fails on floats or categories."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            if column.dtype.ordered:
                return column
            if not all(isinstance(level, Real) for level in column.dtype.categories):
                return column.astype(object)
            column = column.astype(float)
        if to_booleans:
            booleans = _as_yes_no(column)
            if booleans is not None:
                return booleans
        return column.astype(np.int64) if _is_whole(column) else column

    def _labelled(self, column: pd.Series, compared_with: list[Any]) -> pd.Series:
        """A coded column with its labels in place of 0 and 1. Any other column is returned as it is.

        The codes stay if the labels are words and nothing that the column is ``compared_with`` is text.
        """
        name = str(column.name)
        # A column that is computed from a coded one may have kept its name.
        if name not in self._coded or not np.array_equal(column, self._frame[name]):
            return column
        labels = [tidy(label) for label in self._coded[name]]
        codes = column.to_numpy(dtype=int)
        numbers = [parse_number(label) for label in labels]
        if None not in numbers:
            return pd.Series(np.array(numbers)[codes], index=column.index, name=name)
        if any(isinstance(value, str) for value in compared_with):
            return pd.Series(np.array(labels, dtype=object)[codes], index=column.index, dtype=object, name=name)
        return column


def _called(column: pd.Series) -> str:
    """What a message calls the column."""
    return "a term" if column.name is None else repr(column.name)


def is_column(values: Any) -> bool:
    """Whether it is a Series or a one-dimensional array."""
    return isinstance(values, pd.Series | np.ndarray) and values.ndim == 1


def _is_numeric(values: Any) -> bool:
    """Whether an array or a Series is stored as booleans, integers or floats."""
    return values.dtype.kind in "biuf"


def _is_text(values: Any) -> bool:
    """Whether it is a string, or a column that holds neither numbers nor yes/no values."""
    if not is_column(values):
        return isinstance(values, str)
    return not _is_numeric(values) and _as_yes_no(values) is None


def _is_whole(values: Any) -> bool:
    """Whether all values are whole numbers, and small enough for a float to hold exactly."""
    array = np.asarray(values)
    if not _is_numeric(array):
        return False
    return bool(np.all((array % 1 == 0) & (np.abs(array) < _LARGEST_EXACT_INTEGER)))


def _levels(column: pd.Series) -> list[Any]:
    """A category's declared levels, or any other column's distinct values in the order of their appearance."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.dtype.categories)
    return list(column.drop_duplicates().tolist())


def _as_yes_no(values: Any) -> Any:
    """A column as booleans, or None if it is no yes/no column."""
    if not is_column(values):
        return None
    if _is_numeric(values):
        if not np.isin(values, (0, 1)).all():
            return None
        return values == 1
    column = pd.Series(values)
    codes = {level: binary_code(level) for level in _levels(column)}
    if None in codes.values():
        return None
    yes_levels = [level for level, code in codes.items() if code == 1]
    return column.isin(yes_levels)


def _as_number(values: Any, keeps_integers: bool) -> Any:
    """A numeric or yes/no column as floats. With ``keeps_integers``, int64 stays, so that it can still index."""
    if not is_column(values) or values.dtype.kind == "f":
        return values
    if keeps_integers and values.dtype == np.int64:
        return values
    if _is_numeric(values):
        return values.astype(float)
    return _as_yes_no(values).astype(float)


def _stored_value(column: pd.Series, label: Any) -> Any:
    """The value of the column that the label stands for, or None."""
    if _is_numeric(column):
        return _stored_number(column, tidy(label))
    return _stored_level(column, tidy(label))


def _stored_number(column: pd.Series, label: Any) -> Any:
    """The value of a numeric column that the label stands for, or None. In a 0/1 column, "yes" stands for 1."""
    number = parse_number(label)
    if number is None and _as_yes_no(column) is not None:
        number = binary_code(label)
    if number is None:
        return None
    # A column that was stored in single precision holds 0.1 as 0.10000000149. Large whole numbers, such as the date
    # 20200315, would be rounded to their neighbours instead.
    candidates = [number, float(np.float32(number))] if number % 1 > 0 else [number]
    for candidate in candidates:
        is_equal = column == candidate
        if is_equal.any():
            return column[is_equal].iloc[0]
    return None


def _stored_level(column: pd.Series, label: Any) -> Any:
    """The level that equals the label, or else the only one that reads as the same number or answer, or None."""
    levels = _levels(column)
    if label in levels:
        return levels[levels.index(label)]
    read = parse_number if _as_yes_no(column) is None else binary_code
    meaning = read(label)
    if meaning is None:
        return None
    synonyms = [level for level in levels if read(level) == meaning]
    return synonyms[0] if len(synonyms) == 1 else None
