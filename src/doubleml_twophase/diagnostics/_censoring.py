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
    """Adjusted cumulative incidence curves: each arm's risk over time, or their difference.

    The dark band holds the pointwise confidence limits, which are valid at each time alone. The light band is the joint
    (simultaneous) one, which is valid at all the times of a curve at once. The model's ``risk_curve`` gives the same as
    a table.

    Parameters
    ----------
    model : fitted estimator
        An estimator of a treatment's effect on a censored outcome, fitted with ``event`` and a ``horizon``.
    estimand : str or Estimand, optional
        The population to which the risks are standardised, such as "ATT" for the treated. By default it is the model's
        own estimand, which for most is the ATE.
    times : array-like, optional
        The times at which the risk is estimated. By default they are the ends of the periods into which follow-up is
        cut, the last being the horizon.
    difference : bool, default=False
        Whether to draw the risk differences between the arms, in place of each arm's risk.
    alpha : float, default=0.05
        One minus the confidence level, so 0.05 gives 95% bands.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on. ``ax.figure.savefig(path)`` saves the figure.

    Examples
    --------
    >>> import numpy as np
    >>> from doubleml_twophase import ParametricTwoPhaseWATE, diagnostics
    >>> rng = np.random.default_rng(0)
    >>> age, drug, sampled = rng.normal(60, 10, 1000), rng.random(1000) < 0.5, rng.random(1000) < 0.5
    >>> death, dropout = rng.exponential(np.where(drug, 10, 5)), rng.exponential(20, 1000)
    >>> model = ParametricTwoPhaseWATE(horizon=3).fit(
    ...     np.minimum(death, dropout), drug, event=death < dropout, phase2=age, sampled=sampled, sampling_prob=0.5
    ... )
    >>> ax = diagnostics.plot_risk_curves(model, times=[1, 2, 3])
    >>> for curve in ax.lines[:2]:
    ...     print(curve.get_label(), curve.get_ydata().round(2))
    untreated [0.17 0.31 0.43]
    treated [0.11 0.21 0.27]
    """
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
