"""A formula's text: its two sides, the names in them, and whatever was typed but would do nothing."""

import ast
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from .operators import QUOTED, with_powers

_BACKTICKED = re.compile(r"`([^`]*)`")
_TERMINAL_MARKS = re.compile(r"\x1b\[[\d;]*m|[⧛⧚]")
_INSIDE_I = "Arithmetic, comparisons and chains of calls go inside I(), as in I(x / 10) and I(x > 2)."
# Between terms these cross or remove. Where that changes nothing, arithmetic was meant.
_AS_ARITHMETIC = {"**": "^", "*": "*", ":": "*", "-": "-"}


class Sides(NamedTuple):
    """``left`` is one of formulaic's factors; or None, if ``left_text`` is empty or has an operator of terms."""

    left_text: str
    left: Any
    right: Any  # formulaic's sum of terms


def parse(text: str, columns: Sequence[str]) -> Sides:
    """A dot stands for those of the ``columns`` that the left side does not read. An error says only its cause."""
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    left_text, right_text = _split(with_powers(text))
    try:
        left = _only_factor(left_text) if left_text.strip() else None
        on_the_left = set() if left is None else names_in(left)
        available = [name for name in columns if name not in on_the_left]
        context = {"__formulaic_variables_available__": available}
        right = formulaic.Formula(right_text, _context=context)
        tree = DefaultFormulaParser().get_ast(right_text, context=context)
    except SyntaxError as error:
        code = (error.text or "").strip()
        raise ValueError(f"{code!r} is no Python code. {_INSIDE_I} R's ! is ~, and na.rm is not needed.") from error
    except formulaic.errors.FormulaicError as error:
        cause = _TERMINAL_MARKS.sub("", re.sub(r" \(tip: .*?\)", "", str(error)))
        raise ValueError(f"{cause}\n{_INSIDE_I}") from error
    if not isinstance(right, formulaic.SimpleFormula):
        raise ValueError("It has several parts. Give one sum of terms, without '|'.")
    for node in _operations(tree):
        _refuse_if_idle(node)
    return Sides(left_text.strip(), left, right)


def names_in(factor: Any) -> set[str]:
    """Of columns, functions and constants. formulaic's own list cuts a name such as bmi.base at its dot."""
    if factor.eval_method.value != "python":
        return {factor.expr} if is_bare(factor) else set()
    names = set(_BACKTICKED.findall(factor.expr))
    for node in ast.walk(ast.parse(_BACKTICKED.sub("(...)", factor.expr).strip(), mode="eval")):
        if isinstance(node, ast.Name):
            names.add(node.id)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q":
            names.update(str(given.value) for given in node.args if isinstance(given, ast.Constant))
    return names


def is_bare(factor: Any) -> bool:
    """Whether it is a name alone."""
    return bool(factor.eval_method.value == "lookup")


def tokens_of(text: str) -> list[str]:
    """The right side's names and calls, and each character of its operators."""
    from formulaic.parser.algos.tokenize import tokenize

    tokens = list(tokenize(_split(with_powers(text))[1]))
    return [part for token in tokens for part in (token.token if token.kind.value == "operator" else [token.token])]


def _split(text: str) -> tuple[str, str]:
    """At the first ~ outside quotes and brackets. Without one, all is the right side."""
    depth = 0
    for found in re.finditer(rf"{QUOTED}|[()\[\]{{}}~]", text):
        depth += (found[0] in "([{") - (found[0] in ")]}")
        if found[0] == "~" and depth == 0:
            return text[: found.start()], text[found.end() :]
    return "", text


def _only_factor(text: str) -> Any:
    """None if the text has an operator of terms."""
    from formulaic.parser import DefaultFormulaParser

    tree = DefaultFormulaParser(include_intercept=False).get_ast(text)
    return None if hasattr(tree, "operator") else tree.to_factor()


def _operations(node: Any) -> Iterator[Any]:
    if hasattr(node, "operator"):
        yield node
        for operand in node.args:
            yield from _operations(operand)


def _refuse_if_idle(node: Any) -> None:
    """An operator is idle if it gives its first operand's terms. Beside a dot that hangs on the data, and is let be."""
    symbol = node.operator.symbol
    has_dot = any(one.operator.symbol == "." for one in _operations(node))
    if symbol not in _AS_ARITHMETIC or len(node.args) != 2 or has_dot:
        return
    first, second = (set(operand.to_terms()) for operand in node.args)
    if set(node.to_terms()) != first or all(str(term) == "1" for term in second):
        return
    before = _last_of_sum(node.args[0]) if symbol == "-" else node.args[0]
    typed = f"{_as_arithmetic(before)} {_AS_ARITHMETIC[symbol]} {_as_arithmetic(node.args[1])}"
    raise ValueError(
        f"Its part {typed!r} does nothing, since outside I() the operators cross and remove terms. For a power, a "
        f"product or a difference, write I({typed})."
    )


def _last_of_sum(node: Any) -> Any:
    return node.args[-1] if hasattr(node, "operator") and node.operator.symbol == "+" else node


def _as_arithmetic(node: Any) -> str:
    if not hasattr(node, "operator"):
        return str(node.token)
    symbol = _AS_ARITHMETIC.get(node.operator.symbol, node.operator.symbol)
    return f"({f' {symbol} '.join(map(_as_arithmetic, node.args))})"
