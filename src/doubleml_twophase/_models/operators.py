"""The operators of a formula's Python code, made to go by a column's values and not by how it is stored."""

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
QUOTED = r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow", ast.USub: "neg"}
_ARITHMETIC |= {ast.FloorDiv: "floordiv", ast.Mod: "mod"}
_LOGIC = {ast.BitAnd: "and_", ast.BitOr: "or_", ast.Invert: "invert"}
_COMPARISONS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_KINDS: dict[str, Mapping[Any, str]] = {"calculate": _ARITHMETIC, "combine": _LOGIC, "compare": _COMPARISONS}
OWN_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_LARGEST_EXACT_INTEGER = 2**53


def with_powers(formula: str) -> str:
    """R's ^ as **. It is done on the text, since a parser would give ^ the low precedence of an exclusive or."""
    return re.sub(rf"{QUOTED}|\^", lambda found: "**" if found[0] == "^" else found[0], formula)


def rewritten(code: str, narrowed: Collection[str] = (), further: Callable[[ast.AST], ast.AST] | None = None) -> str:
    """The code with each operator as a call to `Operators`, and the columns ``narrowed`` passed through it.

    ``further`` is another change to make to its tree.
    """
    backticked: dict[str, str] = {}

    def hide(found: re.Match[str]) -> str:
        return backticked.setdefault(found[0], f"{NAME}{len(backticked)}_") if found[0][0] == "`" else found[0]

    tree = ast.parse(re.sub(QUOTED, hide, code).strip(), mode="eval")
    tree = _Rewriter({*narrowed, *(backticked.get(f"`{name}`", name) for name in narrowed)}).visit(tree)
    code = ast.unparse(tree if further is None else further(tree))
    for name, stand_in in backticked.items():
        code = code.replace(stand_in, name)
    return code


class _Rewriter(ast.NodeTransformer):
    def __init__(self, narrowed: set[str]) -> None:
        self._narrowed = narrowed

    def visit(self, node: ast.AST) -> Any:
        # formulaic's names cannot be seen from inside these.
        if isinstance(node, OWN_SCOPES):
            return node
        match node := self.generic_visit(node):
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self._operation(node, op, left, right)
            case ast.UnaryOp(op, operand):
                return self._operation(node, op, operand)
            case ast.Call(ast.Attribute(column, "isin"), [labels], []):
                return _call("isin", column, labels)
            case ast.Call(ast.Attribute(left, name), [right], []) if name in _COMPARISONS.values():
                return _call("compare", ast.Constant(name), left, right)
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(name)]) if name in self._narrowed:
                return _call("narrow", node)
            case ast.Subscript(ast.Name(), ast.Call(ast.Attribute(ast.Name(owner), "narrow")) as key) if owner == NAME:
                # A yes/no column that indexes an array of the user's is a position, not a mask.
                key.args.append(ast.Constant(False))
        return node

    def _operation(self, node: ast.AST, op: ast.AST, *operands: ast.expr) -> ast.AST:
        for kind, names in _KINDS.items():
            if type(op) in names:
                return _call(kind, ast.Constant(names[type(op)]), *operands)
        return node


def _call(method: str, *arguments: Any) -> ast.Call:
    return ast.Call(ast.Attribute(ast.Name(NAME, ast.Load()), method, ast.Load()), list(arguments), [])


class Operators:
    """``coded`` has the labels of columns that hold 0 and 1 in their place. ``doubts`` gathers what to warn of."""

    def __init__(self, frame: pd.DataFrame, coded: Mapping[str, Sequence[Any]]) -> None:
        self._frame, self._coded = frame, coded
        self.doubts: list[str] = []

    def calculate(self, name: str, *operands: Any) -> Any:
        """True counts as 1, and no product overflows."""
        if any(map(_is_text, operands)):
            return getattr(operator, name)(*operands)
        if name == "pow" and all(_as_yes_no(one) is not None for one in operands):
            self.doubts.append("raises one yes/no column to the power of another. For an exclusive or, write a != b.")
        return getattr(operator, name)(
            *(_as_number(one, keeps_integers=name not in ("mul", "pow")) for one in operands)
        )

    def combine(self, name: str, *operands: Any) -> Any:
        if not any(map(is_column, operands)):
            return getattr(operator, name)(*operands)
        answers = [one if isinstance(one, bool) else _as_yes_no(one) for one in operands]
        if all(one is not None for one in answers):
            return getattr(operator, name)(*answers)
        remedy = "Put each comparison in brackets, as in (age > 50) & (sex == 1)."
        if not all(map(_is_whole, operands)):
            raise ValueError(f"&, | and ~ need yes/no values. {remedy}")
        self.doubts.append(f"applies &, | or ~ to numbers that are no yes/no column, so it works bit by bit. {remedy}")
        return getattr(operator, name)(*(one.astype(np.int64) if is_column(one) else int(one) for one in operands))

    def compare(self, name: str, left: Any, right: Any) -> Any:
        if isinstance(right, pd.Series) and np.isscalar(left):
            return self.compare({"lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}.get(name, name), right, left)
        if not (isinstance(left, pd.Series) and np.isscalar(right)):
            return getattr(operator, name)(left, right)
        if name in ("eq", "ne"):
            return self.isin(left, [right]) == (name == "eq")
        column = self._labelled(left, [right])
        if column.dtype == object:
            self.doubts.append(f"orders {_called(left)} by the alphabet. Make it an ordered categorical, or use isin.")
        held = _held(column, right)
        return getattr(operator, name)(column, right if held is None else held)

    def isin(self, column: Any, labels: Iterable[Any]) -> Any:
        if not isinstance(column, pd.Series) or isinstance(labels, str):
            return column.isin(labels)
        labels = list(labels)
        column = self._labelled(column, labels)
        held = [_held(column, label) for label in labels]
        if absent := [label for label, found in zip(labels, held, strict=True) if found is None]:
            fault = (
                f"compares {_called(column)} with {listing(absent)}, which no sampled unit has. "
                f"Choose from {listing(_levels(column), 10)}."
            )
            is_measurement = column.dtype.kind in "biuf" and column.name not in self._coded
            if len(absent) == len(labels) and not (is_measurement and all(isinstance(x, Real) for x in absent)):
                raise ValueError(f"It {fault}")
            self.doubts.append(fault)
        return column.isin([found for found in held if found is not None])

    def narrow(self, column: pd.Series, to_booleans: bool = True) -> pd.Series:
        """For code that fails on floats and categories: booleans, integers or text, as the values allow."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            if column.dtype.ordered:
                return column
            if not all(isinstance(level, Real) for level in column.dtype.categories):
                return column.astype(object)
            column = column.astype(float)
        if to_booleans and (answers := _as_yes_no(column)) is not None:
            return answers
        return column.astype(np.int64) if _is_whole(column) else column

    def _labelled(self, column: pd.Series, others: list[Any]) -> pd.Series:
        """A coded column by its labels, unless these are words and it is compared with its codes."""
        name = str(column.name)
        if name not in self._coded or not np.array_equal(column, self._frame[name]):
            return column
        labels, codes = [tidy(label) for label in self._coded[name]], column.to_numpy(dtype=int)
        if None not in (numbers := [parse_number(label) for label in labels]):
            return pd.Series(np.array(numbers)[codes], column.index, name=name)
        if any(isinstance(other, str) for other in others):
            return pd.Series(np.array(labels, dtype=object)[codes], column.index, object, name)
        return column


def _called(column: pd.Series) -> str:
    return "a term" if column.name is None else repr(column.name)


def is_column(values: Any) -> bool:
    return isinstance(values, pd.Series | np.ndarray) and values.ndim == 1


def _is_text(values: Any) -> bool:
    if not is_column(values):
        return isinstance(values, str)
    return values.dtype.kind not in "biuf" and _as_yes_no(values) is None


def _is_whole(values: Any) -> bool:
    array = np.asarray(values)
    return array.dtype.kind in "biuf" and bool(np.all((array % 1 == 0) & (np.abs(array) < _LARGEST_EXACT_INTEGER)))


def _levels(column: pd.Series) -> list[Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.dtype.categories)
    return list(column.drop_duplicates().tolist())


def _as_yes_no(values: Any) -> Any:
    """A column as booleans, or None if it is no yes/no column."""
    if not is_column(values):
        return None
    if values.dtype.kind in "biuf":
        return values == 1 if np.isin(values, (0, 1)).all() else None
    column = pd.Series(values)
    codes = {level: binary_code(level) for level in _levels(column)}
    return None if None in codes.values() else column.isin([level for level in codes if codes[level]])


def _as_number(values: Any, keeps_integers: bool) -> Any:
    if not is_column(values) or values.dtype.kind == "f" or (keeps_integers and values.dtype == np.int64):
        return values
    return (values if values.dtype.kind in "biu" else _as_yes_no(values)).astype(float)


def _held(column: pd.Series, label: Any) -> Any:
    """The value of the column that the label stands for, or None."""
    number = parse_number(label := tidy(label))
    if column.dtype.kind in "biuf":
        if number is None and _as_yes_no(column) is not None:
            number = binary_code(label)
        if number is None:
            return None
        # A column that was stored in single precision holds 0.1 as 0.10000000149.
        with np.errstate(over="ignore"):
            held = [value for value in (number, float(np.float32(number))) if (column == value).any()]
        return column[column == held[0]].iloc[0] if held else None
    levels = _levels(column)
    if label in levels:
        return levels[levels.index(label)]
    read = parse_number if _as_yes_no(column) is None else binary_code
    same = [level for level in levels if read(label) is not None and read(level) == read(label)]
    return same[0] if len(same) == 1 else None
