"""Whether an effect can be told apart from the levels of a category, such as schools."""

import numpy as np
import pandas as pd

from .._columns import coding
from .._common import Array
from .._sample.folds import Folds
from .._sample.groupings import Grouping
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, warn

_FEWEST_CLUSTERS = 3  # Of two clusters, any two numbers are a fixed effect already.


def refuse_levels_that_fix_the_treatment(sample: TwoPhaseSample, *terms: Array) -> None:
    """Refuse a category within whose levels the treatment never varies, unless its chances are known.

    Working models may leave the levels out. So if their ``terms``, each (m, n_terms), are given, the treatment must
    also be a linear combination of one model's.
    """
    if sample.propensity is not None:
        return
    for grouping in sample.groupings:
        if grouping.distinct(sample.a).max() > 1:
            continue
        if not terms or any(_spans(model_terms, sample.a) for model_terms in terms):
            raise ValueError(
                f"Among the sampled units, the {sample.role} {sample.treatment_name!r} never varies within a level of "
                f"{grouping.label}, so its effect cannot be told from theirs. Remove {grouping.label} from the "
                "covariates. If whole groups were treated, pass them as clusters, and adjust for columns that describe "
                "them."
            )


def _spans(terms: Array, values: Array) -> bool:
    """Whether least squares on ``terms`` (m, n_terms) fits ``values`` (m,) exactly."""
    coefficients = np.linalg.lstsq(terms, values, rcond=None)[0]
    return bool(np.allclose(terms @ coefficients, values))


def warn_of_numbered_clusters(sample: TwoPhaseSample, clusters: pd.Series) -> None:
    """Warn of a numeric covariate that equals the labels in the phase-1 column ``clusters``."""
    labels = coding.numbers_or_none(clusters.iloc[sample.rows])
    if labels is None or len(np.unique(labels)) < _FEWEST_CLUSTERS:
        return
    for name, column in sample.covariates.columns.items():
        if column.levels is None and np.array_equal(column.values, labels):
            warn(
                f"Covariate {name!r} holds the clusters' labels, and is read as a measurement. That does not adjust "
                "for the differences between clusters. For a fixed effect of each, convert it with "
                ".astype('category').",
                SamplingWarning,
                safe=True,
            )


def warn_if_folds_hide_levels(sample: TwoPhaseSample, folds: Folds) -> None:
    """Warn if the user's folds keep clusters whole where the package's own would split them."""
    if sample.design.clusters is None or sample.fold_clusters is not None or folds.count == 1:
        return
    cluster_codes, _ = pd.factorize(sample.design.clusters[sample.rows])
    n_folds_of_cluster = Grouping([], cluster_codes).distinct(folds.sampled_labels)
    if n_folds_of_cluster.max() == 1:
        warn(
            "The folds hold whole clusters, so no model is trained on the levels of a covariate that lies within the "
            "clusters it predicts for. Units are still compared within levels, but if the effect differs between "
            "levels, those with a balanced treatment count more. Pass a number of folds, which split the clusters.",
            SamplingWarning,
            safe=True,
        )
