"""Figures of a regression."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, listing
from .._regression import hazard_checks
from .._results.fitted import table_of
from ._axes import axis_label, new_axes
from ._plots import plot_effects

_N_TIME_TICKS = 7


def plot_coefficients(models: Any, *, exponentiate: bool = False, alpha: float = 0.05, ax: Any = None) -> Any:
    """A forest plot of a regression's coefficients, with their confidence intervals.

    The intercept is left out, unless it is the only term.

    Parameters
    ----------
    models : TwoPhaseGLM, TwoPhaseCox or dict
        A fitted regression. To compare several, pass a dict of them, whose keys make the legend.
    exponentiate : bool, default=False
        Whether to draw odds ratios, rate ratios or hazard ratios, on a logarithmic axis, in place of the coefficients.
    alpha : float, default=0.05
        One minus the confidence level, so 0.05 gives 95% intervals.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on. ``ax.figure.savefig(path)`` saves the figure.

    Examples
    --------
    >>> from doubleml_twophase import TwoPhaseGLM, datasets, diagnostics
    >>> cohort = datasets.make_dgp1(n=2000, m=600, random_state=0).frame
    >>> model = TwoPhaseGLM("y ~ a + w", family="binomial").fit(cohort, strata=["a", "y", "v1"])
    >>> ax = diagnostics.plot_coefficients(model, exponentiate=True)
    >>> print([label.get_text() for label in ax.get_yticklabels()], ax.lines[0].get_xdata().round(1))
    ['a', 'w'] [7.9 3.3]
    """
    if not isinstance(models, Mapping):
        models = {"": models}
    tables = {}
    for name, model in models.items():
        terms = _plotted_terms(model)
        tables[name] = model.summary(alpha, exponentiate).loc[terms]
    ax = plot_effects(tables, ax=ax)
    if exponentiate:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(_minor_tick_label)
    return ax


def _plotted_terms(model: Any) -> list[str]:
    """All terms but the intercept, unless that is the only one."""
    terms = [term for term in table_of(model).terms.names if term != "Intercept"]
    return terms or ["Intercept"]


def _minor_tick_label(value: float, position: int | None) -> str:
    """Between the powers of ten on a logarithmic axis, only twice and five times a power get a label."""
    leading_digit = f"{value:e}"[0]
    return f"{value:g}" if leading_digit in ("2", "5") else ""


def plot_proportional_hazards(model: Any, term: Any = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
    """Check a Cox model's proportional hazards: the log hazard ratio of one term over time.

    The points are the scaled Schoenfeld residuals, and the curve is their weighted smooth. It is level if the hazards
    are proportional. Its pointwise band has the design-based variance. The dashed line is the fitted coefficient. The
    axis of time is stretched so that the events are spread evenly.

    Parameters
    ----------
    model : TwoPhaseCox
        A fitted Cox model.
    term : str, optional
        The name of the coefficient to draw. By default it is the first.
    alpha : float, default=0.05
        One minus the confidence level, so 0.05 gives a 95% band.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on. ``ax.figure.savefig(path)`` saves the figure.

    Examples
    --------
    >>> from doubleml_twophase import TwoPhaseCox, datasets, diagnostics
    >>> model = TwoPhaseCox("days ~ unfavourable + age")
    >>> model = model.fit(datasets.wilms_study().frame, event="relapse", strata=["relapse", "local_unfavourable"])
    >>> ax = diagnostics.plot_proportional_hazards(model, "unfavourable")
    >>> print(ax.get_ylabel())
    Log hazard ratio of unfavourable
    """
    fit = table_of(model)
    name, *others = fit.terms.names[:1] if term is None else fit.terms.coefficients_of(term) or fit.estimands([term])
    if others and term not in fit.terms.names:
        raise ValueError(f"The term {term!r} has several coefficients. Name one of {listing([name, *others])}.")
    curve = hazard_checks.coefficient_over_time(fit, name, alpha)
    residuals = hazard_checks.scaled_schoenfeld_residuals(fit, name)
    ax = new_axes(ax)
    ax.plot(residuals.index, residuals, ".", color="0.7", markersize=3)
    _draw_curve(ax, curve, "")
    ax.axhline(model.params[name], color="0.2", linestyle="--", linewidth=1)
    _space_evenly(ax, curve.index.unique().to_numpy())
    ax.set(xlabel=axis_label(fit.sample.outcome_name), ylabel=f"Log hazard ratio of {axis_label(name)}")
    return ax


def _space_evenly(ax: Any, times: Array) -> None:
    """Scale the x axis so that these increasing ``times`` are equally far apart."""
    places = np.linspace(0, 1, len(times))
    scale = partial(np.interp, xp=times, fp=places), partial(np.interp, xp=places, fp=times)
    ax.set_xscale("function", functions=scale)
    ax.set_xticks(np.interp(np.linspace(0, 1, _N_TIME_TICKS), places, times))
    ax.xaxis.set_major_formatter("{x:.4g}")
    ax.set_xlim(times[0], times[-1])


def plot_margins(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """Draw a regression's predictive margins, such as a dose-response curve, with their confidence band.

    The horizontal axis is the first column that ``margins`` set. Each combination of the other columns gets a curve of
    its own. Categories, and numbers with fewer than three values, are drawn as points with intervals.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of a regression's ``margins``. If it was made with a ``reference``, pass one measure, as in
        ``table.loc["ratio"]``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on. ``ax.figure.savefig(path)`` saves the figure.

    Examples
    --------
    >>> from doubleml_twophase import TwoPhaseGLM, datasets, diagnostics
    >>> cohort = datasets.make_dgp1(n=2000, m=600, random_state=0).frame
    >>> model = TwoPhaseGLM("y ~ a + w", family="binomial").fit(cohort, strata=["a", "y", "v1"])
    >>> ax = diagnostics.plot_margins(model.margins({"w": [-1, 0, 1]}))
    >>> print(ax.get_xlabel(), ax.lines[0].get_ydata().round(2))
    w [0.15 0.32 0.55]
    """
    if not isinstance(table, pd.DataFrame) or "ci_lower" not in table or "measure" in table.index.names:
        raise TypeError("Pass the table of model.margins(...) or, if it has a reference, table.loc['difference'].")
    ax = new_axes(ax)
    x_name, *group_names = table.index.names
    for key, margins in _grouped(table, group_names):
        is_numeric = margins.index.get_level_values(0).dtype.kind in "iuf"
        # A line between two values, such as 0 and 1, would suggest that there are others between them.
        if is_numeric and len(margins) > 2:
            _draw_curve(ax, margins, axis_label(key))
        else:
            _draw_points(ax, margins, axis_label(key))
    ax.set(xlabel=axis_label(x_name or ""), ylabel="Estimate with confidence band")
    if group_names:
        ax.legend(title=axis_label(tuple(group_names)), frameon=False)
    return ax


def _grouped(table: pd.DataFrame, levels: list[Any]) -> Any:
    """Pairs of a key and its rows, for each combination of these levels of the index. Without levels, one pair."""
    if not levels:
        return [("", table)]
    if len(levels) == 1:
        return table.groupby(level=levels[0], sort=False)
    return table.groupby(level=levels, sort=False)


def _draw_curve(ax: Any, margins: pd.DataFrame, label: str) -> None:
    """A line with its band, along the numbers in the first level of the index."""
    margins = margins.iloc[margins.index.get_level_values(0).argsort()]
    x = margins.index.get_level_values(0)
    (line,) = ax.plot(x, margins["estimate"], label=label)
    ax.fill_between(x, margins["ci_lower"], margins["ci_upper"], color=line.get_color(), alpha=0.2, linewidth=0)


def _draw_points(ax: Any, margins: pd.DataFrame, label: str) -> None:
    """A point with its interval, for each category in the first level of the index."""
    categories = [axis_label(value) for value in margins.index.get_level_values(0)]
    (points,) = ax.plot(categories, margins["estimate"], "o", label=label)
    ax.vlines(categories, margins["ci_lower"], margins["ci_upper"], color=points.get_color())
