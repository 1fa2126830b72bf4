"""Each unit's doubly robust score, for a second stage of the user's own."""

import numpy as np
import pandas as pd

from .._common import Array
from .._scores.fit import Fit
from .._targets.arm_means import InverseWeighted, Standardised
from .._targets.estimands import ATE


def effect_scores(fit: Fit) -> tuple[Array, Array]:
    """The ATE's N_k - N_0 for each later arm k, averaged over repetitions: of the sampled units, and enriched.

    The correction for estimated working models is left out, since it belongs to their overall mean only.
    """
    if isinstance(fit.target, InverseWeighted | Standardised):
        raise ValueError("This method has no doubly robust scores. Fit with method='edr'.")
    first, *later = fit.sample.arm_order
    full_data, enriched = np.zeros((len(later), fit.sample.m)), np.zeros((len(later), fit.sample.n))
    for score in fit.scores:
        function = score.terms([ATE])
        own, everyone = function(score.units), score.enriched(function)
        full_data += own[later] - own[first]
        enriched += (everyone[later] - everyone[first])[:, score.enrichment.positions()]
    return full_data / len(fit.scores), enriched / len(fit.scores)


def score_table(fit: Fit) -> pd.DataFrame:
    sample = fit.sample
    pi = np.mean([score.units.pi for score in fit.scores], axis=0)
    mu = np.mean([score.units.mu for score in fit.scores], axis=0)
    columns = (_residual_columns if sample.is_continuous else _score_columns)(fit, pi, mu)
    columns = {"sampled": sample.design.sampled} | columns | sample.design.columns()
    return pd.DataFrame(columns, index=None if sample.index is None else sample.index.copy())


def _residual_columns(fit: Fit, pi: Array, mu: Array) -> dict[str, Array]:
    sample, spread = fit.sample, fit.sample.design.on_all_rows
    return {
        "outcome_residual": spread(np.mean([score.units.y for score in fit.scores], axis=0) - mu[0]),
        "exposure_residual": spread(sample.a - pi[0]),
        "weight": spread(sample.weight, 0.0),
    }


def _score_columns(fit: Fit, pi: Array, mu: Array) -> dict[str, Array]:
    sample, (full_data, enriched) = fit.sample, effect_scores(fit)
    spread, order, names = sample.design.on_all_rows, sample.arm_order, sample.arm_names
    # Of two arms, the treated one goes without saying.
    suffixes = {1: ""} if sample.n_arms == 2 else {arm: f"_{names[arm]}" for arm in order}
    return {
        **{f"enriched_score{suffixes[arm]}": own for arm, own in zip(order[1:], enriched, strict=True)},
        **{f"score{suffixes[arm]}": spread(own) for arm, own in zip(order[1:], full_data, strict=True)},
        "weight": spread(sample.weight, 0.0),
        **{f"propensity{suffix}": spread(pi[arm]) for arm, suffix in suffixes.items()},
        **{f"outcome_{names[arm]}": spread(mu[arm]) for arm in order},
    }
