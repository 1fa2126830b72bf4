"""Each unit's doubly robust score, for a second stage of the user's own."""

import numpy as np
import pandas as pd

from .._common import Array
from .._scores.fit import Fit
from .._targets.arm_means import InverseWeighted, Standardised
from .._targets.estimands import ATE


def effect_scores(fit: Fit) -> tuple[Array, Array]:
    """The ATE's N_k - N_0 for each listed arm k after the first, averaged over repetitions.

    The results are the sampled units' full-data scores (n_arms - 1, m) and the enriched ones (n_arms - 1, n).
    The correction for estimated working models is left out, since it belongs to their overall mean only.
    """
    if isinstance(fit.target, InverseWeighted | Standardised):
        raise ValueError("This method has no doubly robust scores. Fit with method='edr'.")
    first, *later = fit.sample.arm_order
    full_data_sum = np.zeros((len(later), fit.sample.m))
    enriched_sum = np.zeros((len(later), fit.sample.n))
    for score in fit.scores:
        terms_of = score.terms([ATE])
        full_data = terms_of(score.units)
        enriched = score.enriched(terms_of)
        full_data_sum += full_data[later] - full_data[first]
        enriched_sum += (enriched[later] - enriched[first])[:, score.enrichment.positions()]
    n_repetitions = len(fit.scores)
    return full_data_sum / n_repetitions, enriched_sum / n_repetitions


def score_table(fit: Fit) -> pd.DataFrame:
    """The table of ``scores()``, with a row for each phase-1 unit. The predictions are averaged over repetitions."""
    sample = fit.sample
    pi = np.mean([score.units.pi for score in fit.scores], axis=0)
    mu = np.mean([score.units.mu for score in fit.scores], axis=0)
    scores = _exposure_columns(fit, pi, mu) if sample.is_continuous else _arm_columns(fit, pi, mu)
    columns = {"sampled": sample.design.sampled} | scores | sample.design.columns()
    index = None if sample.index is None else sample.index.copy()
    return pd.DataFrame(columns, index=index)


def _exposure_columns(fit: Fit, pi: Array, mu: Array) -> dict[str, Array]:
    """The residuals Y - E[Y | X] and T - E[T | X], each (n,). Those means are ``mu`` and ``pi``, each (1, m)."""
    sample = fit.sample
    design = sample.design
    outcome = np.mean([score.units.y for score in fit.scores], axis=0)
    return {
        "outcome_residual": design.on_all_rows(outcome - mu[0]),
        "exposure_residual": design.on_all_rows(sample.a - pi[0]),
        "weight": design.on_all_rows(sample.weight, 0.0),
    }


def _arm_columns(fit: Fit, pi: Array, mu: Array) -> dict[str, Array]:
    """The scores and the predictions behind them, each (n,). ``pi`` and ``mu`` are (n_arms, m)."""
    sample = fit.sample
    design = sample.design
    full_data, enriched = effect_scores(fit)
    later_arms = sample.arm_order[1:]
    # Of two arms, the treated one goes without saying.
    suffixes = {1: ""} if sample.n_arms == 2 else {arm: f"_{sample.arm_names[arm]}" for arm in sample.arm_order}

    columns = {}
    for arm, scores in zip(later_arms, enriched, strict=True):
        columns[f"enriched_score{suffixes[arm]}"] = scores
    for arm, scores in zip(later_arms, full_data, strict=True):
        columns[f"score{suffixes[arm]}"] = design.on_all_rows(scores)
    columns["weight"] = design.on_all_rows(sample.weight, 0.0)
    for arm, suffix in suffixes.items():
        columns[f"propensity{suffix}"] = design.on_all_rows(pi[arm])
    for arm in sample.arm_order:
        columns[f"outcome_{sample.arm_names[arm]}"] = design.on_all_rows(mu[arm])
    return columns
