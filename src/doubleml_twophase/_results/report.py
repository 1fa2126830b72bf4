"""A fit as text and as HTML."""

from html import escape

import pandas as pd

from .._common import listing
from .._scores.fit import Fit

_SCHEMES = {"poisson": "Poisson sampling", "srswor": "stratified SRSWOR", "estimated": "estimated probabilities"}


def _facts(fit: Fit) -> list[str]:
    sample = fit.sample
    costly = [name for name in sample.covariates.names if name not in sample.phase1_names]
    return [
        f"{sample.m:,} of {sample.n:,} units in phase 2; {_SCHEMES[sample.scheme]}; {sample.strata.count:,} strata",
        f"Phase-1 covariates: {listing(sample.phase1_names) or 'none'}",
        f"Phase-2 covariates: {listing(costly) or 'none'}",
    ]


def _number(value: float) -> str:
    return f"{value:.4g}"


def as_text(title: str, fit: Fit, table: pd.DataFrame) -> str:
    return "\n".join([title, *_facts(fit), "", table.to_string(float_format=_number)])


def as_html(title: str, fit: Fit, table: pd.DataFrame) -> str:
    lines = "<br>".join(escape(line) for line in _facts(fit))
    return f"<div><p><strong>{escape(title)}</strong><br>{lines}</p>{table.to_html(float_format=_number)}</div>"
