"""Each unit's doubly robust score, for a second stage of the user's own."""

import numpy as np
import pandas as pd

from .._scores.fit import Fit
from .treatment import treatment_results


def score_table(fit: Fit) -> pd.DataFrame:
    """The table of ``scores()``, with a row for each phase-1 unit. The predictions are averaged over repetitions."""
    sample = fit.sample
    pi = np.mean([score.units.pi for score in fit.scores], axis=0)
    mu = np.mean([score.units.mu for score in fit.scores], axis=0)
    scores = treatment_results(sample).score_columns(fit, pi, mu)
    columns = {"sampled": sample.design.sampled} | scores | sample.design.columns()
    index = None if sample.index is None else sample.index.copy()
    return pd.DataFrame(columns, index=index)
