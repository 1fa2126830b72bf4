"""Figures of a regression."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._results.fitted import table_of
from ._plots import axis_label, new_axes, plot_effects


def plot_coefficients(models: Any, *, exponentiate: bool = False, alpha: float = 0.05, ax: Any = None) -> Any:
    """A forest plot of a fitted regression, or of a dict of them. The intercept is left out."""
    tables = {}
    for name, model in (models if isinstance(models, Mapping) else {"": models}).items():
        kept = [term for term in table_of(model).terms.names if term != "Intercept"] or ["Intercept"]
        tables[name] = model.summary(alpha, exponentiate).loc[kept]
    ax = plot_effects(tables, ax=ax)
    if exponentiate:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
    return ax


def plot_margins(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """A table from ``margins`` as a curve with its band, along its first column and for each value of the others.

    Of a table with a reference, pass one measure, as in ``table.loc["ratio"]``.
    """
    if not isinstance(table, pd.DataFrame) or "ci_lower" not in table or "measure" in table.index.names:
        raise TypeError("Pass the table of model.margins(...) or, if it has a reference, table.loc['difference'].")
    ax, (along, *others) = new_axes(ax), table.index.names
    for key, own in table.groupby(level=others if others[1:] else others[0], sort=False) if others else [("", table)]:
        places = own.index.get_level_values(0)
        if places.dtype.kind in "iuf" and len(own) > 2:
            own, places = own.iloc[places.argsort()], places.sort_values()
            (line,) = ax.plot(places, own["estimate"], label=axis_label(key))
            ax.fill_between(places, own["ci_lower"], own["ci_upper"], color=line.get_color(), alpha=0.2, linewidth=0)
        else:
            (line,) = ax.plot(places := list(map(axis_label, places)), own["estimate"], "o", label=axis_label(key))
            ax.vlines(places, own["ci_lower"], own["ci_upper"], color=line.get_color())
    ax.set(xlabel=axis_label(along or ""), ylabel="Estimate with confidence band")
    if others:
        ax.legend(title=axis_label(tuple(others)), frameon=False)
    return ax
