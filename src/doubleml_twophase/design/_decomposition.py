"""A fit's variance, taken apart."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks.subpopulation import refuse_domain
from .._common import Array, group_sums
from .._results import variance
from .._results.fitted import estimand_of, fit_of
from .._sample.design import Design
from ._pilot import check_draw


def variance_split(model: Any, estimands: Any = None) -> pd.DataFrame:
    """Each effect's variance, as the part that remains if everyone is measured and the part due to subsampling.

    With clusters, phase 2 is taken to have drawn units one by one, unless it holds whole clusters only.
    """
    fit = fit_of(model)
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
    if fit.sample.is_continuous:
        raise NotImplementedError(
            "enrichment_gain splits a difference between arms, which a continuous exposure does not have. For the "
            "total gain, compare Plan.from_fit(model).predicted_se(...) with and without enriched=False."
        )
    check_draw(fit)
    tables = [_gains(fit.sample.design, parts) for parts in variance.components(fit, estimand_of(model, estimand))]
    return tables[0] if len(tables) == 1 else pd.concat(tables, keys=fit.sample.contrast_names, names=["contrast"])


def _gains(design: Design, parts: Array) -> pd.DataFrame:
    codes, count, squares = design.stratum, design.strata.count, design.weight**2 * design.q
    total, odds, *sums = group_sums(np.vstack([np.ones(design.m), 1 / design.q - 1, parts]) * squares, codes, count)
    factor = np.bincount(design.strata.codes, design.survey_weight() ** 2, count) * odds / total / design.n**2
    # Taking g from phi saves g (2 phi - g). g is a mean under the weights, but the saving goes by their squares.
    means = design.stratum_means(parts)
    saved = factor * means[:, None] * (2 * np.array(sums) / total - means)
    columns = {
        "residual_mean": means[0],
        "heterogeneity_mean": means[1],
        "gain_residual": saved[0, 0],
        "gain_heterogeneity": saved[1, 1],
        "gain_cross": saved[0, 1] + saved[1, 0],
        "gain": saved.sum(axis=(0, 1)),
    }
    return design.strata.table(columns)
