"""The parts of a table's formula: y ~ terms + [endogenous ~ instruments] | absorbed fixed effects."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from .._models.operators import QUOTED
from .._models.typed_formula import TypedFormula

_MARK = re.compile(rf"{QUOTED}|[()\[\]{{}}~|+^:]")  # Quoted text is matched whole, so that it is skipped.
_AS_LEVELS = re.compile(r"(?:C|factor)\((.*)\)")  # Whatever is absorbed is read as levels anyway.
_STATA_INSTRUMENTS = re.compile(r"([\w\s]*\s)?[(\[][\w\s+]+=[\w\s+]+[)\]]")  # As in ivregress: x (t = z).
_ROUND_INSTRUMENTS = re.compile(r"\([\w\s+]*\w\s*~[\w\s+]+\)")
_VARYING_SLOPE = re.compile(r"\w+\[+\w[^`]*\]")  # As in fixest: firm[age].
_CROSSED = re.compile(r"\w+(\s*[*#]+\s*\w+)+")  # As in Stata: firm#year.

IF_INSTRUMENTS_WERE_MEANT = "If instruments were meant, as in R's ivreg, put them in brackets: 'y ~ x + [t ~ z]'."


class FormulaParts(NamedTuple):
    """``regression`` and ``first_stage`` are plain formulas, whose right sides have the regressors and the instruments.

    Both have the terms outside the brackets, which are their own instruments. ``every_term`` has all terms at once.
    ``absorbed`` has for each grouping the columns whose combinations are its levels.
    """

    regression: str
    every_term: str
    absorbed: list[list[str]]
    first_stage: str | None = None
    endogenous: str = ""

    @classmethod
    def of(cls, formula: str) -> "FormulaParts":
        terms, *after_bars = _split(formula, "|")
        if len(after_bars) > 1 or any(len(_split(part, "~")) > 1 for part in after_bars):
            raise ValueError(
                f"formula={formula!r} has too many parts. Instruments go in brackets, and only fixed effects after the "
                "bar, as in 'y ~ x + [t ~ z] | firm + year'."
            )
        if any(_STATA_INSTRUMENTS.fullmatch(term) for term in _split(terms, "~", "+")):
            raise ValueError(f"formula={formula!r} has Stata's (t = z). For instruments write 'y ~ x + [t ~ z]'.")
        if any(_ROUND_INSTRUMENTS.fullmatch(term) for term in _split(terms, "~", "+")):
            raise ValueError(f"formula={formula!r} needs square brackets around its instruments: 'y ~ x + [t ~ z]'.")
        absorbed = [_columns_of_grouping(text) for text in typed_groupings(formula)]

        brackets = list(_brackets_with_tilde(terms))
        if not brackets:
            return cls(terms, terms, absorbed)
        start, end = brackets[0]
        endogenous, *instruments = _split(terms[start + 1 : end - 1], "~")
        if len(brackets) > 1 or len(instruments) > 1 or not endogenous or not instruments[0]:
            raise ValueError(
                f"formula={formula!r} must have one pair of brackets, with all endogenous terms before their ~ and all "
                "instruments after it, as in 'y ~ x + [t1 + t2 ~ z1 + z2]'."
            )
        before = terms[:start]
        after = terms[end:]
        return cls(
            regression=f"{before}({endogenous}){after}",
            every_term=f"{before}({endogenous} + {instruments[0]}){after}",
            absorbed=absorbed,
            first_stage=f"{before}({instruments[0]}){after}",
            endogenous=endogenous,
        )


def typed_groupings(formula: str) -> list[str]:
    """What stands after the bar, as it was typed."""
    _, *after_bars = _split(formula, "|")
    return [text for part in after_bars for text in _split(part, "+")]


def _marks(text: str) -> Iterator[tuple[str, int, int]]:
    """Each bracket and operator outside quotes, with its position and the number of brackets around it."""
    depth = 0
    for match in _MARK.finditer(text):
        symbol = match[0]
        if symbol in (")", "]", "}"):
            depth -= 1
        yield symbol, match.start(), depth
        if symbol in ("(", "[", "{"):
            depth += 1


def _split(text: str, *separators: str) -> list[str]:
    """The pieces between the separators that stand outside quotes and brackets, without surrounding spaces."""
    cuts = [position for symbol, position, depth in _marks(text) if symbol in separators and depth == 0]
    return [text[start + 1 : end].strip() for start, end in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _brackets_with_tilde(text: str) -> Iterator[tuple[int, int]]:
    """The start and the end of each outermost [... ~ ...]."""
    start = 0
    for symbol, position, depth in _marks(text):
        if symbol == "[" and depth == 0:
            start = position
        elif symbol == "]" and depth == 0 and len(_split(text[start + 1 : position], "~")) > 1:
            yield start, position + 1


def _columns_of_grouping(text: str) -> list[str]:
    """From "firm" or, as in fixest, from "state^year". A colon serves as well."""
    if _VARYING_SLOPE.fullmatch(text):
        raise NotImplementedError(f"{text!r} is a varying slope, which is not absorbed. For few levels write C(g):x.")
    if _CROSSED.fullmatch(text):
        raise ValueError(f"For a fixed effect of each combination in {text!r}, join the columns with ^, as in fixest.")
    names = []
    for name in _split(text, "^", ":"):
        as_levels = _AS_LEVELS.fullmatch(name)
        names.append((as_levels[1] if as_levels else name).strip(" `"))
    return names


def refuse_endogenous_instruments(endogenous: TypedFormula, first_stage: TypedFormula) -> None:
    """Refuse a term that would be its own instrument, although it is made from an endogenous one."""
    for label, columns in first_stage.columns_of_terms.items():
        for source, its_columns in endogenous.columns_of_terms.items():
            if its_columns and label == source:
                raise ValueError(
                    f"{source!r} is given as endogenous, before the ~ in the brackets, and also as an instrument or a "
                    "term outside them. It can be only one. For a product with an exogenous x, write t + t:x and not "
                    "t*x: 'y ~ x + [t + t:x ~ z + z:x]'."
                )
            if its_columns and its_columns <= columns:
                raise ValueError(
                    f"The term {label!r} is made from the endogenous {source!r}, so it cannot be taken as exogenous. "
                    "Write it only in the brackets, before their ~, with an instrument for it: "
                    "'y ~ x + [t + t:x ~ z + z:x]'."
                )
