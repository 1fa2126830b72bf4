"""Pointwise intervals and joint bands for a risk curve, or for the difference of two.

An array of limits is (2, n_times), with the lower ones first.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._common import Array, quantile
from .._scores.inference import Estimates

_RISK_MARGIN = 1e-12  # A repetition's risk is kept so far from 0 and 1, where its log odds would be infinite.
_PLACEHOLDER_RISK = 0.5  # Has finite log odds. It stands in at the times whose limits are not made on that scale.


def table_with_limits(curve: Estimates, dof: Array, alpha: float, is_risk: bool) -> pd.DataFrame:
    """A row for each time, with the estimate, its standard error, its interval and the band.

    ``dof`` (n_times,) are the degrees of freedom of the variances. Without ``is_risk``, the curve is a difference.
    """
    widening = _band_widening(dof, curve.dof, alpha)
    widened = curve.transformed(curve.values, np.diag(widening))
    interval = curve.interval_through("identity", alpha)
    band = widened.interval_through("identity", alpha, joint=True)
    if is_risk:
        # The log-odds scale suits the few events of early times, but is useless within a standard error of 0 or 1.
        is_interior = np.minimum(curve.point, 1 - curve.point) > curve.se
        logit_interval = _with_finite_log_odds(curve, is_interior).interval_through("logit", alpha)
        logit_band = _with_finite_log_odds(widened, is_interior).interval_through("logit", alpha, joint=True)
        interval = _monotone_risk_limits(np.where(is_interior, logit_interval, interval))
        band = _monotone_risk_limits(np.where(is_interior, logit_band, band))
    else:
        interval = np.clip(interval, -1, 1)
        band = np.clip(band, -1, 1)
    names = ["estimate", "std_error", "ci_lower", "ci_upper", "band_lower", "band_upper"]
    return pd.DataFrame(np.array([curve.point, curve.se, *interval, *band]).T, columns=names)


def _band_widening(dof: Array, design_dof: float, alpha: float) -> Array:
    """The factor t(p, min(dof, design_dof)) / t(p, design_dof) for each time's standard error, as (n_times,).

    t is Student's quantile, at Bonferroni's level p = 1 - alpha / (2 n_times). A band reaches far into the tails,
    where the noise of the standard errors matters.
    """
    level = 1 - alpha / 2 / len(dof)
    return np.asarray(quantile(level, np.minimum(dof, design_dof)) / quantile(level, design_dof))


def _with_finite_log_odds(curve: Estimates, is_interior: Array) -> Estimates:
    """The curve with every risk strictly between 0 and 1. Only the times that ``is_interior`` marks keep theirs."""
    risks = np.clip(curve.values, _RISK_MARGIN, 1 - _RISK_MARGIN)
    return replace(curve, values=np.where(is_interior, risks, _PLACEHOLDER_RISK))


def _monotone_risk_limits(limits: Array) -> Array:
    """The limits within [0, 1], and increasing in time.

    A lower limit becomes the least from its time on, and an upper one the greatest up to its time. So they only widen.
    """
    lower, upper = np.clip(limits, 0, 1)
    lower = np.minimum.accumulate(lower[::-1])[::-1]
    upper = np.maximum.accumulate(upper)
    return np.array([lower, upper])
