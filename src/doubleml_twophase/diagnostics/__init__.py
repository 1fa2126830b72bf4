"""Tables and figures for any fitted estimator."""

from ._censoring import plot_risk_curves
from ._plots import plot_balance, plot_effects, plot_overlap, plot_precision, plot_sensitivity
from ._regression_plots import plot_coefficients, plot_margins
from ._tables import balance, effective_sizes, influential_units, learners, overlap, standard_errors, strata

__all__ = [
    "balance",
    "effective_sizes",
    "influential_units",
    "learners",
    "overlap",
    "plot_balance",
    "plot_coefficients",
    "plot_effects",
    "plot_margins",
    "plot_overlap",
    "plot_precision",
    "plot_risk_curves",
    "plot_sensitivity",
    "standard_errors",
    "strata",
]
