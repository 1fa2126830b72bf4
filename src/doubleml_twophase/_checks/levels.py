"""Whether an effect can be told apart from the levels of a category, such as schools."""

import numpy as np
import pandas as pd

from .._columns import coding
from .._common import Array
from .._sample.folds import Folds
from .._sample.groupings import Grouping
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, warn


def refuse_levels_that_fix_the_treatment(sample: TwoPhaseSample, *terms: Array) -> None:
    """Working models may leave the levels out: then the ``terms`` (units x terms) of none of them fix the treatment."""
    for one in sample.groupings if sample.propensity is None else ():
        if one.distinct(sample.a).max() == 1 and (not terms or any(_spans(own, sample.a) for own in terms)):
            raise ValueError(
                f"Among the sampled units, the treatment {sample.treatment_name!r} never varies within a level of "
                f"{one.label}, so its effect cannot be told from theirs. Remove {one.label} from the covariates. If "
                "whole groups were treated, pass them as clusters, and adjust for columns that describe them."
            )


def _spans(terms: Array, values: Array) -> bool:
    return bool(np.allclose(terms @ np.linalg.lstsq(terms, values, rcond=None)[0], values))


def warn_of_numbered_clusters(sample: TwoPhaseSample, clusters: pd.Series) -> None:
    if (labels := coding.numbers_or_none(clusters.iloc[sample.rows])) is None or len(np.unique(labels)) < 3:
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
    """The user's folds may keep clusters whole where the package's own would not."""
    if sample.design.clusters is None or sample.fold_clusters is not None or folds.count == 1:
        return
    clusters = Grouping([], pd.factorize(sample.design.clusters[sample.rows])[0])
    if clusters.distinct(folds.sampled_labels).max() == 1:
        warn(
            "The folds hold whole clusters, so no model is trained on the levels of a covariate that lies within the "
            "clusters it predicts for. Units are still compared within levels, but if the effect differs between "
            "levels, those with a balanced treatment count more. Pass a number of folds, which split the clusters.",
            SamplingWarning,
            safe=True,
        )
