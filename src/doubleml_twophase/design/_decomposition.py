"""A fit's variance, taken apart."""

from typing import Any

import numpy as np
import pandas as pd

from .._results import variance
from .._results.fitted import estimand_of
from .._targets.estimands import resolve_many
from ._spread import unweighted_fit


def variance_split(model: Any, estimands: Any = None) -> pd.DataFrame:
    """Each estimand's variance, as the part that remains if everyone is measured and the part due to subsampling."""
    fit, resolved = unweighted_fit(model), resolve_many(estimands)
    parts = [variance.split(fit, estimand) for estimand in resolved]
    table = pd.DataFrame(parts, [estimand.name for estimand in resolved], ["full_data", "subsampling"])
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
    makes the same saving by design.
    """
    fit = unweighted_fit(model)
    sample = fit.sample
    residual, heterogeneity = variance.mean_components(fit, estimand_of(model, estimand))
    factor = sample.design.stratum_sizes * sample.design.stratum_means(sample.weight - 1) / sample.n**2
    columns = {
        "residual_mean": residual,
        "heterogeneity_mean": heterogeneity,
        "gain_residual": factor * residual**2,
        "gain_heterogeneity": factor * heterogeneity**2,
        "gain_cross": 2 * factor * residual * heterogeneity,
        "gain": factor * (residual + heterogeneity) ** 2,
    }
    return sample.design.strata.table(columns)
