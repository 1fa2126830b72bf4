"""Figures. Each draws on the Matplotlib axes it is given, or on new ones, and returns them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._common import check_count, listing
from .._results import sensitivity
from .._results.fitted import chosen, estimand_of, fit_of
from .._results.subgroups import SubgroupEffects
from ..design import Plan
from ._axes import axis_label, new_axes
from ._tables import BALANCE_LIMIT, balance
from ._treatment import treatment_diagnostics

_MARKERS = "osD^vP"
_ROW_SHARE = 0.7  # The intervals of one row spread over this share of its height, so that a gap parts the rows.
_POINTS_PER_INCH = 72
_LARGEST_FONT = 9  # In points. A covariate's label is smaller if its row is too low for this.
# The default budgets, as shares of the cost of measuring everyone. They are closest where the curves are steepest.
_BUDGET_SHARES = np.geomspace(0.05, 1, 40)
_LINE_STYLES = {"neyman": "-", "equal": "--", "proportional": "-."}
_BENCHMARK_ROOM = 1.25  # The axes reach this multiple of the strongest benchmark, so that its mark lies inside them.
_STRONGEST_CONFOUNDING = 0.99  # The axes end here at the latest, since the bound is infinite at cf_d = 1.
_CONTOUR_POINTS = 120  # The bound is evaluated at so many points along each axis.


def plot_effects(results: Any, *, alpha: float = 0.05, ax: Any = None) -> Any:
    """A forest plot of effects: their estimates with confidence intervals.

    A vertical line marks no effect. It is at 0, or at 1 for ratios.

    Parameters
    ----------
    results : fitted estimator, pandas.DataFrame, SubgroupEffects or dict
        An estimator of effects, the result of its ``gate``, or one of its tables. A table needs the columns
        ``estimate``, ``ci_lower`` and ``ci_upper``. To compare several, pass a dict of them, whose keys make the
        legend.
    alpha : float, default=0.05
        One minus the confidence level, so 0.05 gives 95% intervals. A table keeps the intervals that it has.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on. ``ax.figure.savefig(path)`` saves the figure.

    Examples
    --------
    >>> from doubleml_twophase import ParametricTwoPhaseWATE, datasets, diagnostics
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    >>> ax = diagnostics.plot_effects(model)
    >>> print([label.get_text() for label in ax.get_yticklabels()])
    ['ATE', 'ATT', 'ATU', 'ATO']
    """
    if not isinstance(results, Mapping):
        results = {"": results}
    tables = {name: _interval_table(result, alpha) for name, result in results.items()}
    rows = _distinct_rows(tables)
    row_height = 0.25 + 0.15 * len(tables)
    ax = new_axes(ax, height=1.4 + len(rows) * row_height)
    for j, (name, table) in enumerate(tables.items()):
        offset = _ROW_SHARE * ((j + 0.5) / len(tables) - 0.5)
        y = np.array([rows.index(row) for row in table.index]) + offset
        marker = _MARKERS[j % len(_MARKERS)]
        (points,) = ax.plot(table["estimate"], y, marker, label=axis_label(name))
        ax.hlines(y, table["ci_lower"], table["ci_upper"], color=points.get_color())
    is_ratio = all("std_error_of_log" in table for table in tables.values())
    no_effect = 1 if is_ratio else 0
    measure = "Ratio" if is_ratio else "Estimate"
    ax.axvline(no_effect, color="grey", linewidth=0.8)
    ax.set_yticks(range(len(rows)), [axis_label(row) for row in rows])
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"{measure} with confidence interval")
    if len(tables) > 1:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=min(len(tables), 3), frameon=False)
    return ax


def _interval_table(result: Any, alpha: float) -> pd.DataFrame:
    """Any result that `plot_effects` takes, as a table with the columns estimate, ci_lower and ci_upper."""
    if isinstance(result, SubgroupEffects):
        return result.confint(level=1 - alpha).set_axis(["ci_lower", "estimate", "ci_upper"], axis=1)
    if not isinstance(result, pd.DataFrame):
        fit_of(result)  # Refuses anything but a fitted estimator of effects.
        return result.wate_summary(alpha=alpha)
    if not {"estimate", "ci_lower", "ci_upper"} <= set(result.columns):
        raise ValueError("A table needs the columns estimate, ci_lower and ci_upper, as wate_summary() has.")
    return result


def _distinct_rows(tables: dict[Any, pd.DataFrame]) -> list[Any]:
    """The labels of the tables' rows, each once, in the order in which they first appear."""
    labels = []
    for table in tables.values():
        labels.extend(table.index)
    return list(dict.fromkeys(labels))


def plot_overlap(model: Any, *, bins: int = 30, ax: Any = None) -> Any:
    """Histograms of the propensity score in each arm, to check overlap (positivity).

    The sampled units are weighted, so that the histograms describe the cohort. For a continuous exposure they show the
    exposure and its residual given the covariates. `overlap` gives the same as a table.

    Parameters
    ----------
    model : fitted estimator
        An estimator of effects, such as `TwoPhaseWATE`, `ParametricTwoPhaseWATE` or `TwoPhasePLR`.
    bins : int, default=30
        The number of bins in each histogram.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on. ``ax.figure.savefig(path)`` saves the figure.

    Examples
    --------
    >>> from doubleml_twophase import ParametricTwoPhaseWATE, datasets, diagnostics
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    >>> ax = diagnostics.plot_overlap(model, bins=10)
    >>> print(ax.get_xlabel())
    Propensity score
    """
    fit = fit_of(model)
    ax = new_axes(ax)
    bins = check_count(bins, "bins", minimum=1)
    treatment_diagnostics(fit).draw_overlap(ax, fit, bins)
    ax.set(ylabel="Density, weighted to the cohort")
    ax.legend(frameon=False)
    return ax


def plot_balance(model: Any, estimand: Any = None, *, top: int | None = None, ax: Any = None) -> Any:
    """A Love plot: each covariate's absolute standardised mean difference, before and after weighting.

    The figures are those of `balance`. A dashed line marks 0.1, below which a covariate is commonly taken as balanced.

    Parameters
    ----------
    model : fitted estimator
        An estimator of effects, such as `TwoPhaseWATE`, `ParametricTwoPhaseWATE` or `TwoPhasePLR`.
    estimand : str or Estimand, optional
        The effect whose propensity score weights are applied, such as "ATO" for overlap weights. By default it is the
        model's own estimand, which for most is the ATE.
    top : int, optional
        The number of covariates to show. Those with the largest difference, before or after weighting, are kept. By
        default all are shown.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on. ``ax.figure.savefig(path)`` saves the figure.

    Examples
    --------
    >>> from doubleml_twophase import ParametricTwoPhaseWATE, datasets, diagnostics
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    >>> ax = diagnostics.plot_balance(model, top=2)
    >>> print([label.get_text() for label in ax.get_yticklabels()])
    ['v1', 'w']
    """
    table = balance(model, estimand)[["before", "after"]].abs()
    if top is not None:
        largest = table.max(axis=1).nlargest(check_count(top, "top", minimum=1))
        table = table.loc[largest.index]
    table = table.sort_values("before")
    ax = new_axes(ax, height=1.5 + 0.17 * len(table))
    y = np.arange(len(table))
    ax.plot(table["before"], y, "o", markerfacecolor="none", markersize=5, label="before weighting")
    estimand_name = axis_label(estimand_of(model, estimand).name)
    ax.plot(table["after"], y, "o", markersize=5, label=f"after {estimand_name} weighting")
    ax.axvline(BALANCE_LIMIT, color="grey", linestyle="--", linewidth=0.8)
    ax.set_yticks(y, [axis_label(name) for name in table.index], fontsize=_font_size(ax, len(table)))
    measure = treatment_diagnostics(fit_of(model)).BALANCE_MEASURE
    ax.set(ylim=(-0.7, len(table) - 0.3), xlim=(0, None), xlabel=f"Absolute {measure}")
    ax.grid(axis="y", linewidth=0.4, alpha=0.5)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def _font_size(ax: Any, n_rows: int) -> float:
    """A size in points at which the labels of so many rows do not overlap."""
    points_per_row: float = _POINTS_PER_INCH * ax.bbox.height / ax.figure.dpi / n_rows
    return min(_LARGEST_FONT, 0.9 * points_per_row)


def plot_precision(source: Any, estimand: Any = None, *, budgets: Any = None, costs: Any = 1.0, ax: Any = None) -> Any:
    """The predicted standard error against the size or cost of phase 2.

    There is a curve for each of Neyman, equal and proportional allocation. A dotted line marks the standard error with
    everyone measured.

    Parameters
    ----------
    source : fitted estimator or design.Plan
        A plan, or a pilot from which `design.Plan.from_fit` makes one.
    estimand : str or Estimand, optional
        The effect or coefficient whose standard error is drawn. By default it is the model's own estimand, a
        regression's last coefficient, or a plan's first effect.
    budgets : array-like, optional
        The phase-2 sizes to draw or, with ``costs``, the total costs. By default there are 40, from 5% to 100% of the
        cost of measuring everyone.
    costs : float or array-like of shape (n_strata,), default=1.0
        The cost of measuring one unit, overall or in each stratum.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on. ``ax.figure.savefig(path)`` saves the figure.

    Examples
    --------
    >>> from doubleml_twophase import ParametricTwoPhaseWATE, datasets, diagnostics
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    >>> ax = diagnostics.plot_precision(model, budgets=[300, 600, 1200])
    >>> neyman = ax.lines[0]
    >>> print(neyman.get_label(), neyman.get_ydata().round(3))
    Neyman allocation [0.033 0.027 0.024]
    """
    is_plan = isinstance(source, Plan)
    plan = source if is_plan else Plan.from_fit(source, [chosen(source, estimand)[-1]])
    census_se = plan.predicted_se(1.0)
    name = census_se.index[0]
    if is_plan and estimand is not None:
        name = _name_in_plan(plan, estimand, census_se.index)
    budgets = _BUDGET_SHARES * plan.full_cost(costs) if budgets is None else np.sort(budgets)
    ax = new_axes(ax)
    for rule, style in _LINE_STYLES.items():
        standard_errors = []
        for budget in budgets:
            probabilities = plan.probabilities(budget, rule, costs=costs)
            standard_errors.append(plan.predicted_se(probabilities)[name])
        ax.plot(budgets, standard_errors, style, label=f"{rule.capitalize()} allocation")
    ax.axhline(census_se[name], color="grey", linestyle=":", label="Everyone measured")
    unit = "Phase-2 size" if np.all(np.asarray(costs) == 1) else "Cost of phase 2"
    ax.set(xlabel=unit, ylabel=f"Predicted standard error of the {axis_label(name)}", ylim=(0, None))
    ax.legend(frameon=False)
    return ax


def _name_in_plan(plan: Plan, estimand: Any, planned_names: pd.Index) -> Any:
    """What the plan calls an estimand or a coefficient, which the user may have named in another way."""
    if estimand in planned_names:
        return estimand
    name = estimand_of(plan, estimand).name
    if name not in planned_names:
        raise ValueError(
            f"The plan is not for the {name} but for {listing(planned_names)}. Name one of those, or make a plan with "
            f"estimands={name!r}."
        )
    return name


def plot_sensitivity(
    model: Any, estimand: Any = None, *, benchmarks: Any = None, limit: float = 0.15, rho: float = 1.0, ax: Any = None
) -> Any:
    """A contour plot of how far unmeasured confounding could move the effect towards zero.

    The axes are the strength of a hidden confounder. ``cf_y`` is the share of the outcome's residual variance that it
    explains, and ``cf_d`` its counterpart for the treatment. The contours are those of the bound on the effect: the
    lower bound of a positive estimate, or the upper bound of a negative one. A red contour marks where the bound
    reaches zero. It is the bound itself, and not a confidence limit for it.

    Parameters
    ----------
    model : fitted estimator
        An estimator of effects that has ``sensitivity_bounds``, such as `TwoPhaseWATE`.
    estimand : str or Estimand, optional
        The effect to bound. By default it is the model's own estimand, which for most is the ATE.
    benchmarks : dict, optional
        Results of the model's ``sensitivity_benchmark``, under the names to show. Each is marked at the strength of its
        observed covariates.
    limit : float, default=0.15
        The largest ``cf_d`` and ``cf_y`` to draw. The axes reach further if a benchmark needs it.
    rho : float, default=1.0
        The correlation between the errors that the confounder causes in the models of the outcome and of the treatment.
        1 is the worst case.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on. ``ax.figure.savefig(path)`` saves the figure.

    Examples
    --------
    >>> from doubleml_twophase import ParametricTwoPhaseWATE, datasets, diagnostics
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    >>> ax = diagnostics.plot_sensitivity(model, "ATE", limit=0.4)
    >>> print(ax.get_title())
    Lower bound of the ATE
    """
    estimand = estimand_of(model, estimand)
    points = {name: table.iloc[0] for name, table in (benchmarks or {}).items()}
    effect_and_bias = sensitivity.effect_and_max_bias(fit_of(model), estimand)
    ax = new_axes(ax, height=5)
    limit = _axis_limit(limit, points)
    grid = np.linspace(0, limit, _CONTOUR_POINTS)
    cf_d, cf_y = np.meshgrid(grid, grid)
    is_positive = effect_and_bias.point[0] > 0
    towards_zero = -1.0 if is_positive else 1.0
    # At a level of 0.5 this is the bound itself, and not a confidence limit for it.
    bound = sensitivity.bound(effect_and_bias, towards_zero * sensitivity.strength(cf_y, cf_d, rho), 0.5)
    contours = ax.contour(cf_d, cf_y, bound, colors="grey", linewidths=0.8, linestyles="solid")
    ax.clabel(contours, fontsize=8)
    if bound.min() < 0 < bound.max():
        ax.contour(cf_d, cf_y, bound, [0], colors="C3", linewidths=2)
    for name, point in points.items():
        _mark_benchmark(ax, name, point, limit)
    ax.set(xlabel="cf_d: confounding of the treatment", ylabel="cf_y: confounding of the outcome")
    ax.set_title(f"{'Lower' if is_positive else 'Upper'} bound of the {axis_label(estimand.name)}")
    return ax


def _axis_limit(limit: float, points: dict[Any, pd.Series]) -> float:
    """The largest cf_d and cf_y to draw: the user's ``limit``, or more if a benchmark needs it."""
    for point in points.values():
        limit = max(limit, _BENCHMARK_ROOM * point[["cf_d", "cf_y"]].max())
    return min(limit, _STRONGEST_CONFOUNDING)


def _mark_benchmark(ax: Any, name: Any, point: pd.Series, limit: float) -> None:
    """A diamond under the benchmark's name, which runs towards the middle of the figure."""
    ax.plot(point["cf_d"], point["cf_y"], "D", color="C0", clip_on=False)
    ax.annotate(
        axis_label(name),
        (point["cf_d"], point["cf_y"]),
        xytext=(0, 7),
        textcoords="offset points",
        ha="right" if point["cf_d"] > limit / 2 else "left",
    )
