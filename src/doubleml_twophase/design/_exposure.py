"""All that differs, in planning, between a continuous exposure and arms.

A regression without a treatment also has ``is_continuous``, since it has no arms either.
"""

import numpy as np
import pandas as pd

from .._checks.consistency import is_copy
from .._columns import coding
from .._columns.covariates import Covariates, with_number
from .._common import Array
from .._models.builtin import fit_one
from .._models.phase1 import rows_to_fit
from .._sample.sample import TwoPhaseSample
from ._spread import log_size

# With more values than this, a treatment whose arms are not listed is taken for a continuous exposure.
_MOST_ARMS = 10


def refuse_exposure_without_pilot(treatment: pd.Series) -> None:
    n_values = len(coding.factorize(treatment)[1])
    if n_values > _MOST_ARMS:
        raise ValueError(
            f"The treatment {treatment.name!r} has {n_values:,} different values, but a plan from phase 1 compares "
            "arms. For a continuous exposure, measure a pilot, fit TwoPhasePLR to it, and use Plan.from_fit or "
            "unit_probabilities(..., pilot=...)."
        )


def refuse_gain_of_exposure(sample: TwoPhaseSample) -> None:
    if sample.is_continuous or sample.has_instrument:
        study = "a model with an instrument" if sample.has_instrument else "a continuous exposure"
        raise NotImplementedError(
            f"enrichment_gain splits a difference between arms, which {study} does not have. For the "
            "total gain, compare Plan.from_fit(model).predicted_se(...) with and without enriched=False."
        )


def is_pilots_treatment(sample: TwoPhaseSample, treatment: pd.Series, codes: Array, has_weight: Array) -> bool:
    """Whether a column, whose distinct values ``codes`` numbers, agrees with the pilot on the units that have weight.

    A treatment that is measured in phase 2 cannot be compared, and passes.
    """
    if sample.treatment is None:
        return True
    if sample.is_continuous:
        return bool(np.allclose(sample.treatment[has_weight], coding.numbers(treatment, "T")[has_weight]))
    # However the arms are spelt, the units must fall into the same groups.
    pilots_groups = pd.factorize(sample.treatment[has_weight])[0]
    given_groups = pd.factorize(codes[has_weight])[0]
    return bool(np.array_equal(pilots_groups, given_groups))


def with_exposure_distance(covariates: Covariates, sample: TwoPhaseSample) -> Covariates:
    """With a column for how unusual each unit's exposure is, if phase 1 knows a continuous one.

    The slope's influence function grows with the distance from the exposure that the covariates predict.
    """
    exposure = sample.exposure_of_everyone
    if exposure is None:
        return covariates
    return with_number(covariates, "distance", _log_distance(exposure, covariates))


def _log_distance(exposure: Array, covariates: Covariates) -> Array:
    """The `log_size` of |T - E[T | phase 1]|, as (n_units,). A column that copies the exposure is left out."""
    names = [name for name, column in covariates.columns.items() if not is_copy(column.values, exposure)]
    predictors = covariates.select(names)
    rows = rows_to_fit(len(exposure))
    model = fit_one(predictors.take(rows), exposure[rows], np.ones(len(rows)), binary=False)
    distance = np.abs(exposure - model.predict(predictors))
    return log_size(distance, distance.mean())
