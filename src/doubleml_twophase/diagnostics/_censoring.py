"""The figure of a censored outcome: its risk over time."""

from typing import Any

import pandas as pd

from .._results.fitted import fit_of
from ._axes import axis_label, new_axes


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
    n_arms = fit_of(model).sample.n_arms
    if not hasattr(model, "risk_curve"):
        raise TypeError(f"Risk curves compare the arms of a treatment, and {type(model).__name__} has none.")
    table = model.risk_curve(times, estimand, alpha)
    ax = new_axes(ax)
    # The arms' curves come first, and their differences follow.
    names = list(table.index.unique("curve"))
    drawn_names = names[n_arms:] if difference else names[:n_arms]
    in_days = isinstance(table.index.get_level_values("time"), pd.TimedeltaIndex)
    for name in drawn_names:
        _draw_risk_curve(ax, table.loc[name], axis_label(name), in_days)
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.set(xlim=(0, None), xlabel="Days" if in_days else "Time", ylabel="Risk difference" if difference else "Risk")
    ax.set_title(f"{1 - alpha:.0%} limits: pointwise (dark) and joint (light)", fontsize="medium")
    ax.legend(frameon=False)
    return ax


def _draw_risk_curve(ax: Any, curve: pd.DataFrame, label: str, in_days: bool) -> None:
    """A curve inside its light joint band and its darker pointwise limits. With ``in_days``, times are timedeltas."""
    time = curve.index / pd.Timedelta(days=1) if in_days else curve.index
    (line,) = ax.plot(time, curve["estimate"], "o-", markersize=3, label=label)
    colour = line.get_color()
    ax.fill_between(time, curve["band_lower"], curve["band_upper"], color=colour, alpha=0.12, linewidth=0)
    ax.fill_between(time, curve["ci_lower"], curve["ci_upper"], color=colour, alpha=0.2, linewidth=0)
