"""Each unit's doubly robust score, for a second stage of the user's own."""

import numpy as np
import pandas as pd

from .._common import Array
from .._scores.fit import Fit
from .._targets.arm_means import InverseWeighted, Standardised
from .._targets.estimands import ATE


def effect_scores(fit: Fit) -> tuple[Array, Array]:
    """The ATE's N_1 - N_0, averaged over repetitions: of the sampled units (m), and enriched (n).

    The correction for estimated working models is left out, since it belongs to their overall mean only.
    """
    if isinstance(fit.target, InverseWeighted | Standardised):
        raise ValueError("This method has no doubly robust scores. Fit with method='edr'.")
    full_data, enriched = np.zeros(fit.sample.m), np.zeros(fit.sample.n)
    for score in fit.scores:
        function = score.terms([ATE])
        own, everyone = function(score.units), score.enriched(function)
        full_data += own[1] - own[0]
        enriched += (everyone[1] - everyone[0])[score.enrichment.positions()]
    return full_data / len(fit.scores), enriched / len(fit.scores)


def score_table(fit: Fit) -> pd.DataFrame:
    sample, (full_data, enriched) = fit.sample, effect_scores(fit)

    on_all_rows = sample.design.on_all_rows
    mu = np.mean([score.units.mu for score in fit.scores], axis=0)
    columns = {
        "sampled": sample.design.sampled,
        "enriched_score": enriched,
        "score": on_all_rows(full_data),
        "weight": on_all_rows(sample.weight, 0.0),
        "propensity": on_all_rows(np.mean([score.units.pi[1] for score in fit.scores], axis=0)),
        **{f"outcome_{name}": on_all_rows(own) for name, own in zip(sample.arm_names, mu, strict=True)},
        **sample.design.columns(),
    }
    return pd.DataFrame(columns, index=None if sample.index is None else sample.index.copy())
