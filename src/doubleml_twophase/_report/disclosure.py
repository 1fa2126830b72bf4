"""Keeping single units out of a report: what describes fewer than `FEWEST_UNITS` is pooled or withheld."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._sample.sample import TwoPhaseSample

FEWEST_UNITS = 10
_MOST_STRATA = 40
_WITHHELD = "[withheld]"


def rare_levels(sample: TwoPhaseSample) -> list[tuple[str, Any]]:
    """Each category, with its column, that few sampled units have."""
    rare = []
    for name, column in sample.covariates.columns.items():
        if column.levels is not None:
            counts = np.bincount(column.values[column.values >= 0], minlength=len(column.levels))
            rare += [(name, column.levels[j]) for j in np.flatnonzero(counts < FEWEST_UNITS)]
    return rare


def without_rare_labels(message: str, sample: TwoPhaseSample) -> str:
    """A warning without the labels of small strata and rare categories, in each form that messages give them."""
    for k in np.flatnonzero(sample.design.stratum_sizes < FEWEST_UNITS):
        message = message.replace(sample.design.strata.describe(np.array([k])), _WITHHELD)
    for name, level in rare_levels(sample):
        if str(level) not in message and repr(level) not in message:
            continue
        # site=A, and formulaic's site[T.A] and C(site)[A].
        before = rf"({re.escape(name)}(?:=|[^\s\[]*\[(?:T\.)?))"
        message = re.sub(rf"{before}{re.escape(str(level))}(?!\w)", rf"\1{_WITHHELD}", message)
        if isinstance(level, str) and level not in sample.covariates.columns:
            message = message.replace(repr(level), _WITHHELD)
    message = re.sub(r"(?<=The survey strata ).*(?= have a single cluster)", _WITHHELD, message)
    return re.sub(r"(?<=among its levels) \([^)]*\)", "", message)


def pooled_strata(table: pd.DataFrame) -> pd.DataFrame:
    """The stratum table with one row for all small strata, and for the smallest of very many."""
    names = [str(name) for name in table.index.names]
    shown = (table["n"] >= FEWEST_UNITS) & (table["n"].rank(method="first", ascending=False) <= _MOST_STRATA)
    keys = [key if table.index.nlevels > 1 else (key,) for key in table.index[shown]]
    labels = [", ".join(f"{name} = {_label(value)}" for name, value in zip(names, key, strict=True)) for key in keys]
    kept, rest = table[shown].set_axis(labels), table[~shown]
    if len(rest):
        label = f"{len(rest):,} smaller {'strata' if len(rest) > 1 else 'stratum'}"
        pooled = rest.sum().to_frame(label).T.assign(q=np.nan)
        if "invited" in pooled:
            pooled["response_rate"] = pooled["m"] / pooled["invited"]
        # The share of the variance that a few units bear says how extreme they are.
        kept = pd.concat([kept, pooled if rest["n"].sum() >= FEWEST_UNITS else pooled[["n", "m"]]])
    return kept


def _label(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) and not value.is_integer() else str(value)
