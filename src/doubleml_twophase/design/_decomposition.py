"""A fit's variance, taken apart."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks.subpopulation import refuse_domain
from .._common import Array, group_sums
from .._results import variance
from .._results.fitted import any_fit_of, estimand_of, fit_of
from .._sample.design import Design
from ._arms import stack_contrasts
from ._exposure import refuse_gain_of_exposure
from ._pilot import check_draw


def variance_split(model: Any, estimands: Any = None) -> pd.DataFrame:
    """Split each effect's variance into its phase-1 and phase-2 parts.

    The first part would remain if everyone were measured. The second is due to subsampling, so it is the most that more
    measurement could remove. With clusters, phase 2 is taken to have drawn units one by one, unless it holds whole
    clusters only.

    Parameters
    ----------
    model : fitted estimator
        An estimator of effects, such as `TwoPhaseWATE`, or a regression (`TwoPhaseGLM` or `TwoPhaseCox`). A fit to a
        ``subset`` is refused.
    estimands : str, Estimand or list of them, optional
        The effects to show. By default they are the model's usual ones, which for a binary treatment are the ATE, ATT,
        ATU and ATO. For a regression, name coefficients; by default all are shown.

    Returns
    -------
    pandas.DataFrame
        One row for each effect or coefficient, with these columns:

        - ``full_data``: the variance if everyone were measured.
        - ``subsampling``: the variance that measuring only a subsample adds.
        - ``total``: their sum.
        - ``subsampling_share``: the share of the total that is due to subsampling.
        - ``se`` and ``full_data_se``: the square roots of ``total`` and of ``full_data``.

    Examples
    --------
    >>> from doubleml_twophase import ParametricTwoPhaseWATE, datasets, design
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    >>> print(design.variance_split(model, "ATE")[["se", "full_data_se", "subsampling_share"]].round(3))
            se  full_data_se  subsampling_share
    ATE  0.028         0.023              0.332
    """
    fit = any_fit_of(model)
    refuse_domain(fit.sample, "A split of the variance")
    resolved = fit.estimands(estimands)
    parts = variance.split(fit, resolved).T
    table = pd.DataFrame(parts, fit.effect_index(resolved), ["full_data", "subsampling"])
    total = table.sum(axis=1)
    return table.assign(
        total=total,
        subsampling_share=table["subsampling"] / total,
        se=np.sqrt(total),
        full_data_se=np.sqrt(table["full_data"]),
    )


def enrichment_gain(model: Any, estimand: Any = None) -> pd.DataFrame:
    """The variance that enrichment saves in each stratum.

    Enrichment corrects the weighted subsample by what phase 1 knows of everyone, here by stratum means. The saving is
    that of a doubly robust (AIPW) estimator under Poisson sampling, in which each unit is drawn independently.
    Stratified sampling without replacement makes the same saving by design.

    In stratum k the gain is p_k (1/q_k - 1) m_k^2 / n. Here p_k is the stratum's share of the n units, q_k its sampling
    probability, and m_k its mean of the full-data influence function. With survey weights, each unit counts by the
    square of its weight.

    Parameters
    ----------
    model : fitted estimator
        An estimator of effects, such as `TwoPhaseWATE`. A continuous exposure and a fit to a ``subset`` are refused.
    estimand : str or Estimand, optional
        The effect whose variance is taken apart. By default it is the model's own estimand, which for most is the ATE.

    Returns
    -------
    pandas.DataFrame
        One row for each stratum. With three or more arms, the table has the strata of each pair of arms in turn. The
        columns are:

        - ``residual_mean``: the part of m_k that comes from the outcome's residuals.
        - ``heterogeneity_mean``: the rest of m_k, which comes from the stratum's effect differing from the average.
        - ``gain_residual``, ``gain_heterogeneity`` and ``gain_cross``: the variance saved through the first part,
          through the second, and through their product.
        - ``gain``: the sum of those three.

    Examples
    --------
    The share of the whole saving that is made in each stratum of treatment ``a`` and outcome ``y``:

    >>> from doubleml_twophase import ParametricTwoPhaseWATE, datasets, design
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    >>> gain = design.enrichment_gain(model)["gain"]
    >>> print((gain.groupby(["a", "y"]).sum() / gain.sum()).round(2))
    a  y
    0  0    0.40
       1    0.20
    1  0    0.08
       1    0.31
    Name: gain, dtype: float64
    """
    fit = fit_of(model)
    refuse_gain_of_exposure(fit.sample)
    check_draw(fit)
    parts_by_contrast = variance.components(fit, estimand_of(model, estimand))
    tables = [_gain_table(fit.sample.design, parts) for parts in parts_by_contrast]
    return stack_contrasts(tables, fit.sample.contrast_names)


def _gain_table(design: Design, parts: Array) -> pd.DataFrame:
    """One contrast's rows. ``parts`` is (2, n_sampled): the residual and the heterogeneity part of its influence."""
    means = design.stratum_means(parts)
    saved = _variance_saved(design, parts, means)
    columns = {
        "residual_mean": means[0],
        "heterogeneity_mean": means[1],
        "gain_residual": saved[0, 0],
        "gain_heterogeneity": saved[1, 1],
        "gain_cross": saved[0, 1] + saved[1, 0],
        "gain": saved.sum(axis=(0, 1)),
    }
    return design.strata.table(columns)


def _variance_saved(design: Design, parts: Array, means: Array) -> Array:
    """saved[i, j, k] = (sum_k w^2) E_k[1/q - 1] g_ik (2 E_k[phi_j] - g_jk) / n^2, as (2, 2, n_strata).

    Subtracting g from phi lowers its square by g (2 phi - g). ``parts`` holds the phi_j, as (2, n_sampled), and
    ``means`` their stratum means g, as (2, n_strata). Those are means under the survey weights w, but the saving goes
    by w^2, so E_k is the mean in stratum k under w^2.
    """
    n_strata = design.strata.count
    squared_weight = design.weight**2 * design.q  # w^2 / q
    total = np.bincount(design.stratum, squared_weight, n_strata)
    total_odds = np.bincount(design.stratum, (1 / design.q - 1) * squared_weight, n_strata)
    part_means = group_sums(parts * squared_weight, design.stratum, n_strata) / total
    cohort_total = np.bincount(design.strata.codes, design.survey_weight() ** 2, n_strata)
    factor = cohort_total * total_odds / total / design.n**2
    return np.asarray(factor * means[:, None] * (2 * part_means - means))
