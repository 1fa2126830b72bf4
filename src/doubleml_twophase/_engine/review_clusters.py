"""Clusters that the fit knows of, but has not adjusted for."""

import numpy as np

from .._common import TINY, Array, effective_size, is_constant_within, quantile
from .._scores.allowances import TOLERATED_BIAS
from .._scores.fit import Fit
from .._targets.arm_means import InverseWeighted, Standardised
from .._warnings import TwoPhaseWarning, warn

_FALSE_ALARM_RATE = 0.0005


def review_clusters(fit: Fit) -> None:
    """The check compares the treatment's residuals with the outcome's, so it needs a model of each."""
    has_both_models = not isinstance(fit.target, InverseWeighted | Standardised)
    if fit.sample.design.clusters is not None and has_both_models:
        _warn_if_clusters_confound(fit, fit.sample.design.clusters[fit.sample.rows])


def _warn_if_clusters_confound(fit: Fit, cluster: Array) -> None:
    """Warn if the outcome's residual has one slope on the treatment's overall, and another within clusters.

    ``cluster`` is (m,). A treatment that is given by cluster has no comparison within them.
    """
    sample = fit.sample
    if is_constant_within(sample.a, cluster):
        return
    of_treatment, (of_outcome,) = fit.residuals()
    if any(_slopes_differ(of_outcome, of_treatment[arm], sample.weight, cluster) for arm in sample.free_arms):
        warn(
            f"The effect of the {sample.role} within clusters differs from that across them, so the clusters may "
            "confound it. Naming them as clusters adjusts for nothing. If it was assigned within each, also list them "
            "among the phase-1 covariates, as a categorical column.",
            TwoPhaseWarning,
            safe=True,
        )


def _slopes_differ(y: Array, x: Array, weight: Array, cluster: Array) -> bool:
    """Hausman's test, with clustered errors. The gap must also be large enough to matter. All arrays are (m,)."""
    overall, influence_overall = _slope(y, x, weight, np.zeros_like(cluster))
    within, influence_within = _slope(y, x, weight, cluster)
    se_overall = np.linalg.norm(np.bincount(cluster, influence_overall))
    se_of_gap = np.linalg.norm(np.bincount(cluster, influence_overall - influence_within))
    critical_t = quantile(1 - _FALSE_ALARM_RATE / 2, _effective_clusters(x, weight, cluster))
    return bool(abs(overall - within) > max(critical_t * se_of_gap, TOLERATED_BIAS * se_overall))


def _within(values: Array, weight: Array, group: Array) -> Array:
    """The values less their group's weighted mean. All are (m,)."""
    means = np.bincount(group, weight * values) / np.maximum(np.bincount(group, weight), TINY)
    return np.asarray(values - means[group])


def _slope(y: Array, x: Array, weight: Array, group: Array) -> tuple[float, Array]:
    """b = sum W x y / sum W x^2 within groups, and each unit's influence W x (y - b x) / sum W x^2. All are (m,)."""
    x = _within(x, weight, group)
    y = _within(y, weight, group)
    sum_of_squares = max(weight @ x**2, TINY)
    slope = weight @ (x * y) / sum_of_squares
    return float(slope), weight * x * (y - slope * x) / sum_of_squares


def _effective_clusters(x: Array, weight: Array, cluster: Array) -> float:
    """The degrees of freedom of a slope on ``x`` (m,) within clusters: the effective number that inform it, less 1."""
    information = np.bincount(cluster, weight * _within(x, weight, cluster) ** 2)
    return max(effective_size(information) - 1, 1)
