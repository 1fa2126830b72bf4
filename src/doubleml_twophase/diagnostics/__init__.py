"""Tables and figures for any fitted estimator, and a cohort's Table 1."""

from ._censoring import plot_risk_curves
from ._describe import describe
from ._plots import plot_balance, plot_effects, plot_overlap, plot_precision, plot_sensitivity
from ._regression_plots import plot_coefficients, plot_margins, plot_proportional_hazards
from ._tables import balance, effective_sizes, influential_units, learners, overlap, standard_errors, strata

__all__ = [
    "balance",
    "describe",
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
    "plot_proportional_hazards",
    "plot_risk_curves",
    "plot_sensitivity",
    "standard_errors",
    "strata",
]
