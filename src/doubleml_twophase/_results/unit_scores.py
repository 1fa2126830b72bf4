"""Each unit's doubly robust score, for a second stage of the user's own."""

import numpy as np
import pandas as pd

from .._common import Array
from .._scores.fit import Fit
from .._scores.standardised import StandardisedScore
from .._targets.estimands import ATE


def effect_scores(fit: Fit) -> tuple[Array, Array]:
    """The ATE's N_1 - N_0, averaged over repetitions: of the sampled units (m), and enriched (n).

    The correction for estimated working models is left out, since it belongs to their overall mean only.
    """
    if not fit.scores[0].doubly_robust or isinstance(fit.scores[0], StandardisedScore):
        raise ValueError("This method has no doubly robust scores. Fit with method='edr'.")
    full_data, enriched = np.zeros(fit.sample.m), np.zeros(fit.sample.n)
    for score in fit.scores:
        function = score.arm_terms([ATE])
        own, everyone = function(score.units), score.enriched(function)
        full_data += own[1] - own[0]
        enriched += (everyone[1] - everyone[0])[score.enrichment.positions()]
    return full_data / len(fit.scores), enriched / len(fit.scores)


def score_table(fit: Fit) -> pd.DataFrame:
    sample, (full_data, enriched) = fit.sample, effect_scores(fit)

    def on_all_rows(values: Array, elsewhere: float = np.nan) -> Array:
        spread = np.full(sample.n, elsewhere)
        spread[sample.rows] = values
        return spread

    mu = np.mean([score.units.mu for score in fit.scores], axis=0)
    columns = {
        "sampled": sample.sampled,
        "enriched_score": enriched,
        "score": on_all_rows(full_data),
        "weight": on_all_rows(sample.weight, 0.0),
        "propensity": on_all_rows(np.mean([score.units.pi for score in fit.scores], axis=0)),
        "outcome_untreated": on_all_rows(mu[0]),
        "outcome_treated": on_all_rows(mu[1]),
    }
    if sample.survey is not None:
        columns |= {"survey_weight": sample.survey.weight, "cluster": sample.survey.cluster}
    return pd.DataFrame(columns, index=None if sample.index is None else sample.index.copy())
