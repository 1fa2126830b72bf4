"""Figures. Each draws on the Matplotlib axes it is given, or on new ones, and returns them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._common import check_count
from .._results import sensitivity
from .._results.fitted import chosen, estimand_of, fit_of
from .._results.subgroups import SubgroupEffects
from ..design import Plan
from ._tables import balance, exposure_spreads, propensity_scores

_MARKERS = "osD^vP"
_LONGEST_LABEL = 40
_BALANCED = 0.1


def new_axes(ax: Any, height: float = 4.0) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("Figures need Matplotlib: pip install matplotlib.", name=error.name) from error
    return plt.subplots(figsize=(7, height), layout="constrained")[1]


def axis_label(name: Any) -> str:
    """Short enough to fit, and with dollar signs that Matplotlib will not read as mathematics."""
    text = ", ".join(map(str, name)) if isinstance(name, tuple) else str(name)
    return (text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…").replace("$", r"\$")


def _intervals(result: Any, alpha: float) -> pd.DataFrame:
    if isinstance(result, SubgroupEffects):
        return result.confint(level=1 - alpha).set_axis(["ci_lower", "estimate", "ci_upper"], axis=1)
    if not isinstance(result, pd.DataFrame):
        fit_of(result)
        return result.wate_summary(alpha=alpha)
    if not {"estimate", "ci_lower", "ci_upper"} <= set(result.columns):
        raise ValueError("A table needs the columns estimate, ci_lower and ci_upper, as wate_summary() has.")
    return result


def plot_effects(results: Any, *, alpha: float = 0.05, ax: Any = None) -> Any:
    """Estimates with intervals, from a fitted model, one of its tables, a ``gate`` result, or a dict of those."""
    tables = {
        name: _intervals(one, alpha)
        for name, one in (results if isinstance(results, Mapping) else {"": results}).items()
    }
    rows = list(dict.fromkeys(row for table in tables.values() for row in table.index))
    ax = new_axes(ax, 1.4 + len(rows) * (0.25 + 0.15 * len(tables)))
    for j, (name, table) in enumerate(tables.items()):
        y = np.array([rows.index(row) for row in table.index]) + 0.7 * ((j + 0.5) / len(tables) - 0.5)
        (points,) = ax.plot(table["estimate"], y, _MARKERS[j % len(_MARKERS)], label=axis_label(name))
        ax.hlines(y, table["ci_lower"], table["ci_upper"], color=points.get_color())
    is_ratio = all("std_error_of_log" in table for table in tables.values())
    ax.axvline(1 if is_ratio else 0, color="grey", linewidth=0.8)
    ax.set_yticks(range(len(rows)), [axis_label(row) for row in rows])
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"{'Ratio' if is_ratio else 'Estimate'} with confidence interval")
    if len(tables) > 1:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=min(len(tables), 3), frameon=False)
    return ax


def plot_risk_curves(
    model: Any,
    estimand: Any = None,
    *,
    times: Any = None,
    difference: bool = False,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Each arm's adjusted risk over time, or their difference, with pointwise limits and the joint band."""
    fit_of(model)
    table, ax = model.risk_curve(times, estimand, alpha), new_axes(ax)
    names, n_arms = list(table.index.unique("curve")), fit_of(model).sample.n_arms
    for name in names[n_arms:] if difference else names[:n_arms]:
        curve = table.loc[name]
        in_days = isinstance(curve.index, pd.TimedeltaIndex)
        time = curve.index / pd.Timedelta(days=1) if in_days else curve.index
        (line,) = ax.plot(time, curve["estimate"], "o-", markersize=3, label=axis_label(name))
        for kind, opacity in (("band", 0.12), ("ci", 0.2)):
            limits = curve[f"{kind}_lower"], curve[f"{kind}_upper"]
            ax.fill_between(time, *limits, color=line.get_color(), alpha=opacity, linewidth=0)
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.set(xlim=(0, None), xlabel="Days" if in_days else "Time", ylabel="Risk difference" if difference else "Risk")
    ax.set_title(f"{1 - alpha:.0%} limits: pointwise (dark) and joint (light)", fontsize="medium")
    ax.legend(frameon=False)
    return ax


def plot_overlap(model: Any, *, bins: int = 30, ax: Any = None) -> Any:
    """The propensity score's distribution in each arm of the cohort, as in `overlap`."""
    fit, ax = fit_of(model), new_axes(ax)
    pi, edges = propensity_scores(fit), np.linspace(0, 1, check_count(bins, "bins", minimum=1) + 1)
    if fit.sample.is_continuous:
        weight = fit.sample.weight
        for name, values in exposure_spreads(fit).items():
            ax.hist(
                values - np.average(values, weights=weight), bins, weights=weight, density=True, alpha=0.55, label=name
            )
        ax.set(
            xlabel=f"{axis_label(fit.sample.treatment_name)}, less its mean", ylabel="Density, weighted to the cohort"
        )
        ax.legend(frameon=False)
        return ax
    for name, inside in fit.sample.arms():
        ax.hist(pi[inside], edges, weights=fit.sample.weight[inside], density=True, alpha=0.55, label=axis_label(name))
    label = "Propensity score" if fit.sample.n_arms == 2 else "Propensity score of the unit's own arm"
    ax.set(xlim=(0, 1), xlabel=label, ylabel="Density, weighted to the cohort")
    ax.legend(frameon=False)
    return ax


def plot_balance(model: Any, estimand: Any = None, *, top: int | None = None, ax: Any = None) -> Any:
    """Absolute standardised differences before and after weighting. ``top`` keeps the largest ones."""
    table = balance(model, estimand)[["before", "after"]].abs()
    if top is not None:
        table = table.loc[table.max(axis=1).nlargest(check_count(top, "top", minimum=1)).index]
    table = table.sort_values("before")
    ax, y = new_axes(ax, 1.5 + 0.17 * len(table)), np.arange(len(table))
    ax.plot(table["before"], y, "o", markerfacecolor="none", markersize=5, label="before weighting")
    ax.plot(
        table["after"], y, "o", markersize=5, label=f"after {axis_label(estimand_of(model, estimand).name)} weighting"
    )
    ax.axvline(_BALANCED, color="grey", linestyle="--", linewidth=0.8)
    points_per_row = 72 * ax.bbox.height / ax.figure.dpi / len(table)
    ax.set_yticks(y, [axis_label(name) for name in table.index], fontsize=min(9, 0.9 * points_per_row))
    ax.set(ylim=(-0.7, len(table) - 0.3), xlim=(0, None), xlabel="Absolute standardised mean difference")
    ax.grid(axis="y", linewidth=0.4, alpha=0.5)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def plot_precision(source: Any, estimand: Any = None, *, budgets: Any = None, costs: Any = 1.0, ax: Any = None) -> Any:
    """The predicted standard error against the budget under three designs, from a fitted model or a `Plan`.

    For a regression, ``estimand`` names a coefficient; by default the last.
    """
    is_plan = isinstance(source, Plan)
    plan = source if is_plan else Plan.from_fit(source, chosen(source, estimand)[-1:])
    best = plan.predicted_se(1.0)
    name = best.index[0] if estimand is None or not is_plan else estimand
    if name not in best.index and (name := estimand_of(source, estimand).name) not in best.index:
        raise ValueError(f"The plan is not for the {name}. Make one with estimands={name!r}.")
    budgets = np.geomspace(0.05, 1, 40) * plan.full_cost(costs) if budgets is None else np.sort(budgets)
    ax = new_axes(ax)
    for rule, style in (("neyman", "-"), ("equal", "--"), ("proportional", "-.")):
        errors = [plan.predicted_se(plan.probabilities(budget, rule, costs=costs))[name] for budget in budgets]
        ax.plot(budgets, errors, style, label=f"{rule.capitalize()} allocation")
    ax.axhline(best[name], color="grey", linestyle=":", label="Everyone measured")
    unit = "Phase-2 size" if np.all(np.asarray(costs) == 1) else "Cost of phase 2"
    ax.set(xlabel=unit, ylabel=f"Predicted standard error of the {axis_label(name)}", ylim=(0, None))
    ax.legend(frameon=False)
    return ax


def plot_sensitivity(
    model: Any, estimand: Any = None, *, benchmarks: Any = None, limit: float = 0.15, rho: float = 1.0, ax: Any = None
) -> Any:
    """Contours of the bound nearer to zero, for cf_d and cf_y up to ``limit``.

    ``benchmarks`` maps names to results of ``sensitivity_benchmark``, which are marked.
    """
    resolved, points = (
        estimand_of(model, estimand),
        {name: table.iloc[0] for name, table in (benchmarks or {}).items()},
    )
    pair, ax = sensitivity.effect_and_max_bias(fit_of(model), resolved), new_axes(ax, 5)
    limit = min(max([limit, *(1.25 * point[["cf_d", "cf_y"]].max() for point in points.values())]), 0.99)
    cf_d, cf_y = np.meshgrid(*[np.linspace(0, limit, 120)] * 2)
    side = -1.0 if pair.point[0] > 0 else 1.0
    values = sensitivity.bound(pair, side * sensitivity.strength(cf_y, cf_d, rho), 0.5)
    ax.clabel(ax.contour(cf_d, cf_y, values, colors="grey", linewidths=0.8, linestyles="solid"), fontsize=8)
    if values.min() < 0 < values.max():
        ax.contour(cf_d, cf_y, values, [0], colors="C3", linewidths=2)
    for name, point in points.items():
        ax.plot(point["cf_d"], point["cf_y"], "D", color="C0", clip_on=False)
        ax.annotate(
            axis_label(name),
            (point["cf_d"], point["cf_y"]),
            xytext=(0, 7),
            textcoords="offset points",
            ha="right" if point["cf_d"] > limit / 2 else "left",
        )
    ax.set(xlabel="cf_d: confounding of the treatment", ylabel="cf_y: confounding of the outcome")
    ax.set_title(f"{'Lower' if side < 0 else 'Upper'} bound of the {axis_label(resolved.name)}")
    return ax
