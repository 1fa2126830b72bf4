"""Tables and figures for any fitted estimator."""

from ._plots import plot_balance, plot_effects, plot_overlap, plot_precision, plot_risk_curves, plot_sensitivity
from ._tables import balance, effective_sizes, influential_units, learners, overlap, strata

__all__ = [
    "balance",
    "effective_sizes",
    "influential_units",
    "learners",
    "overlap",
    "plot_balance",
    "plot_effects",
    "plot_overlap",
    "plot_precision",
    "plot_risk_curves",
    "plot_sensitivity",
    "strata",
]
