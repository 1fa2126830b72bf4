"""Wald's test that several quantities are all zero, where their covariance may rest on few units or clusters.

The estimates v are (n_tested,), and their covariance C is (n_tested, n_tested).
"""

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc, fdtri, ndtri

from .._common import TINY, Array, two_sided

_JITTER = 1e-10  # Lets a correlation matrix that is singular to rounding be factorised.


def wald_statistic(values: Array, covariance: Array) -> float:
    """v' C^-1 v. It is taken in standard errors, so that no quantity's unit makes the covariance look singular."""
    standardised, correlation = _in_standard_errors(values, covariance)
    return float(standardised @ np.linalg.pinv(correlation) @ standardised)


def squared_normal_scores(values: Array, covariance: Array, inverse_dof: Array) -> float:
    """sum z^2, with z the normal score that has the same p-value as t.

    Wald's statistic is sum t^2, where each quantity's t is taken given those before it. A t has 1 / ``inverse_dof``
    (n_tested,) degrees of freedom, and those with the most come first. So a level of two clusters does not take away
    the power of the test for the others.
    """
    order = np.argsort(inverse_dof, kind="stable")
    dof = np.divide(1, inverse_dof, out=np.full(len(inverse_dof), np.inf), where=inverse_dof > 0)
    standardised, correlation = _in_standard_errors(values[order], covariance[np.ix_(order, order)])
    root = np.linalg.cholesky(correlation + _JITTER * np.eye(len(order)))
    t = np.linalg.solve(root, standardised)
    tail_probability = two_sided(t, dof[order]) / 2
    z = ndtri(np.maximum(tail_probability, TINY))
    return float(np.sum(z**2))


def wald_p_value(statistic: float, n_tested: int, design_dof: float) -> float:
    """The upper tail of the statistic W, under chi-square with k = ``n_tested`` degrees of freedom.

    If the design has finite degrees of freedom d, it is that of W (d - k + 1) / (d k) under F(k, d - k + 1), which is
    Korn and Graubard's adjustment for a covariance from few clusters.
    """
    if not np.isfinite(design_dof):
        return float(chdtrc(n_tested, statistic))
    residual_dof = design_dof - n_tested + 1
    f_statistic = statistic * residual_dof / design_dof / n_tested
    return float(fdtrc(n_tested, residual_dof, f_statistic))


def wald_critical_value(alpha: float, n_tested: int, design_dof: float) -> float:
    """The statistic whose `wald_p_value` is ``alpha``."""
    if not np.isfinite(design_dof):
        return float(chdtri(n_tested, alpha))
    residual_dof = design_dof - n_tested + 1
    if residual_dof <= 0:
        raise ValueError(f"This test needs {n_tested} degrees of freedom. There are too few clusters.")
    return float(fdtri(n_tested, residual_dof, 1 - alpha) * n_tested * design_dof / residual_dof)


def _in_standard_errors(values: Array, covariance: Array) -> tuple[Array, Array]:
    """The values over their standard errors, and their correlation."""
    se = np.sqrt(np.maximum(covariance.diagonal(), TINY))
    return values / se, covariance / np.outer(se, se)
