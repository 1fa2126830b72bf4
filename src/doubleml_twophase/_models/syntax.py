"""A formula's text: its two sides, the names in them, and whatever was typed but would do nothing."""

import ast
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from .operators import QUOTED, with_powers

_BACKTICKED = re.compile(r"`([^`]*)`")
_BRACKET_OR_TILDE = re.compile(rf"{QUOTED}|[()\[\]{{}}~]")  # Quoted text is matched whole, so that it is skipped.
# In formulaic's errors: the colours and brackets that mark the place, and its tips.
_TERMINAL_MARKS = re.compile(r"\x1b\[[\d;]*m|[⧛⧚]")
_TIP = re.compile(r" \(tip: .*?\)")
_INSIDE_I = "Arithmetic, comparisons and chains of calls go inside I(), as in I(x / 10) and I(x > 2)."
# Between terms, these operators cross or remove. Where that changes nothing, the arithmetic beside them was meant.
_AS_ARITHMETIC = {"**": "^", "*": "*", ":": "*", "-": "-"}


class Sides(NamedTuple):
    """The two sides of a formula.

    ``left`` is one of formulaic's factors. It is None if ``left_text`` is empty, or joins terms with an operator.
    """

    left_text: str
    left: Any
    right: Any  # formulaic's sum of terms


def parse(text: str, columns: Sequence[str]) -> Sides:
    """Parse a formula, in which a dot stands for those of the ``columns`` that the left side does not read.

    A ValueError gives only its cause. The caller adds which formula it was.
    """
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
        cause = _TIP.sub("", str(error))
        cause = _TERMINAL_MARKS.sub("", cause)
        raise ValueError(f"{cause}\n{_INSIDE_I}") from error
    if not isinstance(right, formulaic.SimpleFormula):
        raise ValueError("It has several parts. Give one sum of terms, without '|'.")
    for node in _operations(tree):
        _refuse_if_idle(node)
    return Sides(left_text.strip(), left, right)


def names_in(factor: Any) -> set[str]:
    """The names of the columns, functions and constants that a factor reads.

    formulaic's own list would not do, since it cuts a name such as bmi.base at its dot.
    """
    if is_bare(factor):
        return {factor.expr}
    if not is_code(factor):
        return set()
    names = set(_BACKTICKED.findall(factor.expr))
    # A name in backticks is no Python, so an ellipsis takes its place.
    code = _BACKTICKED.sub("(...)", factor.expr).strip()
    for node in ast.walk(ast.parse(code, mode="eval")):
        if isinstance(node, ast.Name):
            names.add(node.id)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q":
            # Q("has.dm") quotes a column's name.
            names.update(str(argument.value) for argument in node.args if isinstance(argument, ast.Constant))
    return names


def is_bare(factor: Any) -> bool:
    """Whether the factor is a name alone, such as age."""
    return bool(factor.eval_method.value == "lookup")


def is_code(factor: Any) -> bool:
    """Whether the factor is Python code, such as log(age), and so neither a name alone nor a literal."""
    return bool(factor.eval_method.value == "python")


def tokens_of(text: str) -> list[str]:
    """The right side's names and calls, and each character of its operators."""
    from formulaic.parser.algos.tokenize import tokenize

    _, right_text = _split(with_powers(text))
    tokens = []
    for token in tokenize(right_text):
        if token.kind.value == "operator":
            tokens.extend(list(token.token))
        else:
            tokens.append(token.token)
    return tokens


def _split(text: str) -> tuple[str, str]:
    """The text before and after the first ~ outside quotes and brackets. Without such a ~, all is the right side."""
    depth = 0
    for match in _BRACKET_OR_TILDE.finditer(text):
        symbol = match[0]
        if symbol in ("(", "[", "{"):
            depth += 1
        elif symbol in (")", "]", "}"):
            depth -= 1
        elif symbol == "~" and depth == 0:
            return text[: match.start()], text[match.end() :]
    return "", text


def _only_factor(text: str) -> Any:
    """The text as one of formulaic's factors, or None if it joins terms with an operator."""
    from formulaic.parser import DefaultFormulaParser

    tree = DefaultFormulaParser(include_intercept=False).get_ast(text)
    return None if _is_operation(tree) else tree.to_factor()


def _is_operation(node: Any) -> bool:
    """Whether a node of formulaic's syntax tree applies an operator. Any other node is a token."""
    return hasattr(node, "operator")


def _operations(node: Any) -> Iterator[Any]:
    """Every operation at or below a node of formulaic's syntax tree, each before its operands."""
    if _is_operation(node):
        yield node
        for operand in node.args:
            yield from _operations(operand)


def _is_idle(node: Any) -> bool:
    """Whether an operation that looks like arithmetic just gives its first operand's terms, as x^2 gives x."""
    if node.operator.symbol not in _AS_ARITHMETIC or len(node.args) != 2:
        return False
    # What an operation does to a dot depends on the data's columns, so it is no mistake if it does nothing here.
    if any(operation.operator.symbol == "." for operation in _operations(node)):
        return False
    first_operand, second_operand = node.args
    first_terms = set(first_operand.to_terms())
    second_terms = set(second_operand.to_terms())
    if set(node.to_terms()) != first_terms:
        return False
    # "- 1" is no arithmetic, even where there is no intercept to remove.
    return any(str(term) != "1" for term in second_terms)


def _refuse_if_idle(node: Any) -> None:
    """Refuse an operation that does nothing to the terms, and show how to write the arithmetic that was meant."""
    if not _is_idle(node):
        return
    symbol = node.operator.symbol
    first_operand, second_operand = node.args
    if symbol == "-":
        # In a + b - c, the difference that was meant is b - c.
        first_operand = _last_of_sum(first_operand)
    typed = f"{_as_arithmetic(first_operand)} {_AS_ARITHMETIC[symbol]} {_as_arithmetic(second_operand)}"
    raise ValueError(
        f"Its part {typed!r} does nothing, since outside I() the operators cross and remove terms. For a power, a "
        f"product or a difference, write I({typed})."
    )


def _last_of_sum(node: Any) -> Any:
    """The last operand if the node is a sum, and else the node itself."""
    if _is_operation(node) and node.operator.symbol == "+":
        return node.args[-1]
    return node


def _as_arithmetic(node: Any) -> str:
    """A node as the text of the arithmetic that it resembles, with each operation in brackets."""
    if not _is_operation(node):
        return str(node.token)
    symbol = _AS_ARITHMETIC.get(node.operator.symbol, node.operator.symbol)
    operands = [_as_arithmetic(operand) for operand in node.args]
    return "(" + f" {symbol} ".join(operands) + ")"
