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
    """Each effect's variance, as the part that remains if everyone is measured and the part due to subsampling.

    With clusters, phase 2 is taken to have drawn units one by one, unless it holds whole clusters only.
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
    """By stratum, the variance that stratum means save a doubly robust estimator under Poisson sampling.

    ``gain`` is p_k (1/q_k - 1) E[phi | S = k]^2 / n. That mean is ``residual_mean`` plus ``heterogeneity_mean``,
    so ``gain`` is the sum of ``gain_residual``, ``gain_heterogeneity`` and ``gain_cross``. Stratified SRSWOR
    makes the same saving by design. With survey weights, each unit counts by the square of its weight. With
    three or more arms, the table has the strata of each pair in turn.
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
