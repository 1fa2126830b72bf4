"""Diagnostics of a treatment with two or more arms.

``m`` is the number of sampled units. `_treatment.py` lists the functions that `_exposure.py` has too.
"""

from typing import Any

import numpy as np
import pandas as pd

from .._common import Array
from .._results.fitted import estimand_of, fit_of
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._targets.estimands import Estimand
from ._axes import axis_label
from ._quantiles import QUANTILE_LEVELS, weighted_quantiles

BALANCE_MEASURE = "standardised mean difference"
# A standard deviation below this share of a covariate's mean is rounding error: the covariate is constant in each arm.
_ROUNDING = 1e-12


def table_by_arm(sample: TwoPhaseSample, table: pd.DataFrame) -> pd.DataFrame:
    """A table whose rows are in the order of the arms' numbers, with the rows named and ordered as the user listed."""
    listed = table.iloc[list(sample.arm_order)]
    return listed.set_axis(pd.Index(sample.listed_arms, name="arm"))


def _scores_by_repetition(fit: Fit) -> Array:
    """The chance of treatment or, among several arms, of the unit's own arm, as (n_repetitions, m)."""
    sample = fit.sample
    if sample.n_arms == 2:
        return np.array([score.units.pi[1] for score in fit.scores])
    return np.array([score.units.pi[sample.arm, np.arange(sample.m)] for score in fit.scores])


def propensity_scores(fit: Fit) -> Array:
    """The score that tables and figures show, (m,): the mean of `_scores_by_repetition`."""
    return np.asarray(_scores_by_repetition(fit).mean(axis=0))


def analysis_weights(fit: Fit, estimand: Estimand) -> Array:
    """The design weight times h(pi) / pi_A, (m,).

    h is the estimand's tilting function, and pi_A the chance of the unit's own arm. The chances pi are (n_arms, m),
    averaged over the repetitions.
    """
    sample = fit.sample
    pi = np.mean([score.units.pi for score in fit.scores], axis=0)
    tilt, _ = estimand._tilt(pi)
    chance_of_own_arm = pi[sample.arm, np.arange(sample.m)]
    return np.asarray(sample.weight * tilt / chance_of_own_arm)


def balance_columns(model: Any, estimand: Any, covariates: Array) -> dict[str, Array]:
    """Each covariate's standardised mean difference: unweighted, in the cohort, and with the estimand's weights."""
    fit = fit_of(model)
    sample = fit.sample
    is_observed = ~np.isnan(covariates)
    values = np.nan_to_num(covariates)
    sd = _pooled_sd(values, is_observed, sample.arm, sample.in_arm * sample.weight)
    weights = {
        "phase2_only": np.ones(sample.m),
        "before": sample.weight,
        "after": analysis_weights(fit, estimand_of(model, estimand)),
    }
    columns = {}
    for name, weight in weights.items():
        means = _arm_means(values, is_observed, sample.in_arm * weight)
        columns[name] = _mean_difference(means) / sd
    return columns


def _arm_means(values: Array, is_observed: Array, arm_weights: Array) -> Array:
    """sum w x / sum w in each arm, over the units whose x is observed. It is NaN if the arm has none.

    ``values`` and ``is_observed`` are (m, n_columns), and a missing value is 0. ``arm_weights`` is (n_arms, m), and 0
    outside the arm. The result is (n_arms, n_columns).
    """
    total_weight = arm_weights @ is_observed
    means = np.full(total_weight.shape, np.nan)
    return np.asarray(np.divide(arm_weights @ values, total_weight, out=means, where=total_weight > 0))


def _pooled_sd(values: Array, is_observed: Array, arm: Array, arm_weights: Array) -> Array:
    """The root of the mean of the arms' variances, (n_columns,). ``arm`` is (m,), and the rest as in `_arm_means`.

    It is infinite for a covariate that varies in no arm, whose standardised difference is then 0.
    """
    means = _arm_means(values, is_observed, arm_weights)
    deviations = np.where(is_observed, values - means[arm], 0)
    variances = _arm_means(deviations**2, is_observed, arm_weights)
    sd = np.sqrt(variances.mean(axis=0))
    varies = sd > _ROUNDING * np.abs(means).max(axis=0)
    return np.where(varies, sd, np.inf)


def _mean_difference(means: Array) -> Array:
    """Treated minus untreated or, among several arms, highest minus lowest: (n_arms, n_columns) to (n_columns,)."""
    if len(means) == 2:
        return np.asarray(means[1] - means[0])
    return np.asarray(np.ptp(means, axis=0))


def overlap_table(fit: Fit) -> pd.DataFrame:
    """Each arm's quantiles of the propensity score in the cohort, and its shares that were clipped at either end."""
    sample = fit.sample
    by_repetition = _scores_by_repetition(fit)
    scores = by_repetition.mean(axis=0)
    # For each unit, the share of the repetitions that clipped its score.
    clipped_low = np.mean(by_repetition <= fit.clip, axis=0)
    clipped_high = np.mean(by_repetition >= 1 - fit.clip, axis=0)
    rows = []
    for in_arm in sample.in_arm:
        weight = sample.weight[in_arm]
        quantiles = weighted_quantiles(scores[in_arm], weight)
        share_low = np.average(clipped_low[in_arm], weights=weight)
        share_high = np.average(clipped_high[in_arm], weights=weight)
        rows.append([*quantiles, share_low, share_high])
    return table_by_arm(sample, pd.DataFrame(rows, columns=[*QUANTILE_LEVELS, "clipped_low", "clipped_high"]))


def draw_overlap(ax: Any, fit: Fit, bins: int) -> None:
    """A histogram of the propensity score for each arm, all with the same bins."""
    sample = fit.sample
    scores = propensity_scores(fit)
    edges = np.linspace(0, 1, bins + 1)
    for name, in_arm in sample.arms():
        ax.hist(scores[in_arm], edges, weights=sample.weight[in_arm], density=True, alpha=0.55, label=axis_label(name))
    label = "Propensity score" if sample.n_arms == 2 else "Propensity score of the unit's own arm"
    ax.set(xlim=(0, 1), xlabel=label)


def unit_columns(fit: Fit, columns: dict[str, Any], effect: Array) -> dict[str, Any]:
    """Each unit's arm, the other ``columns``, and its propensity score.

    Among several arms, the contrast that the unit moves most follows its arm. ``effect`` (m,) numbers that contrast.
    """
    sample = fit.sample
    arm_columns: dict[str, Any]
    if sample.n_arms == 2:
        arm_columns = {"instrument" if sample.has_instrument else "treated": sample.arm}
    else:
        arm_columns = {
            "arm": pd.Index(sample.arm_labels)[sample.arm],
            "contrast": pd.Index(sample.contrast_names)[effect],
        }
    return arm_columns | columns | {"propensity": propensity_scores(fit)}
