"""Diagnostics of a continuous exposure A, whose slope rests on the residual A - E[A | X].

``m`` is the number of sampled units. `_treatment.py` lists the functions that `_arms.py` has too.
"""

from typing import Any

import numpy as np
import pandas as pd

from .._common import TINY, Array
from .._results.fitted import estimand_of, fit_of
from .._scores.fit import Fit
from .._targets.estimands import Estimand
from ._axes import axis_label
from ._quantiles import QUANTILE_LEVELS, weighted_quantiles

BALANCE_MEASURE = "correlation"


def _residual(fit: Fit) -> Array:
    """A - E[A | X], (m,), with the predictions averaged over the repetitions."""
    predicted = np.mean([score.units.pi[0] for score in fit.scores], axis=0)
    return np.asarray(fit.sample.a - predicted)


def exposure_and_residual(fit: Fit) -> dict[str, Array]:
    """A and A - E[A | X], each (m,), under the names that tables and figures give them."""
    return {fit.sample.exposure_role: fit.sample.a, "residual": _residual(fit)}


def analysis_weights(fit: Fit, estimand: Estimand) -> Array:
    """The design weight times (A - E[A | X])^2, (m,). The slope is the only estimand."""
    return np.asarray(fit.sample.weight * _residual(fit) ** 2)


def balance_columns(model: Any, estimand: Any, covariates: Array) -> dict[str, Array]:
    """Each covariate's correlation with the exposure, unweighted and in the cohort, and with its residual."""
    fit = fit_of(model)
    sample = fit.sample
    estimand_of(model, estimand)  # Refuses any but the slope.
    return {
        "phase2_only": _weighted_correlations(covariates, sample.a, np.ones(sample.m)),
        "before": _weighted_correlations(covariates, sample.a, sample.weight),
        "after": _weighted_correlations(covariates, _residual(fit), sample.weight),
    }


def _weighted_correlations(covariates: Array, exposure: Array, weight: Array) -> Array:
    """cov(x, a) / sqrt(var(x) var(a)) for each covariate x, among the units that have it. It is 0 if x is constant.

    ``covariates`` is (m, n_columns), with NaN where a value is missing. ``exposure`` and ``weight`` are (m,), and the
    result is (n_columns,).
    """
    is_observed = ~np.isnan(covariates)
    share = is_observed * weight[:, None]
    share = share / np.maximum(share.sum(axis=0), TINY)
    x = _centred(np.nan_to_num(covariates), share)
    a = _centred(exposure[:, None], share)
    covariance = (share * x * a).sum(axis=0)
    x_variance = (share * x**2).sum(axis=0)
    a_variance = (share * a**2).sum(axis=0)
    # Unlike max and min, fmax and fmin skip missing values.
    varies = np.fmax.reduce(covariates) > np.fmin.reduce(covariates)
    correlation = np.divide(covariance, np.sqrt(x_variance * a_variance), out=np.zeros(len(covariance)), where=varies)
    return np.asarray(correlation)


def _centred(values: Array, share: Array) -> Array:
    """values - sum_i share_i values_i. ``share`` and the result are (m, n_columns), and ``values`` may be (m, 1)."""
    return np.asarray(values - (share * values).sum(axis=0))


def overlap_table(fit: Fit) -> pd.DataFrame:
    """The quantiles and the standard deviation in the cohort, of the exposure and of its residual."""
    weight = fit.sample.weight
    variables = exposure_and_residual(fit)
    rows = []
    for values in variables.values():
        sd = np.cov(values, aweights=weight) ** 0.5
        rows.append([*weighted_quantiles(values, weight), sd])
    return pd.DataFrame(rows, index=list(variables), columns=[*QUANTILE_LEVELS, "sd"])


def draw_overlap(ax: Any, fit: Fit, bins: int) -> None:
    """Histograms of the exposure and of its residual, both centred so that their spreads can be compared."""
    weight = fit.sample.weight
    for name, values in exposure_and_residual(fit).items():
        centred = values - np.average(values, weights=weight)
        ax.hist(centred, bins, weights=weight, density=True, alpha=0.55, label=name)
    ax.set(xlabel=f"{axis_label(fit.sample.treatment_name)}, less its mean")


def unit_columns(fit: Fit, columns: dict[str, Any], effect: Array) -> dict[str, Any]:
    """Each unit's exposure and residual, before the other ``columns``. The slope is the only effect."""
    return exposure_and_residual(fit) | columns
