"""The missing-indicator method: a gap in a covariate is filled, and flagged by a column of its own."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._columns.covariates import Column, Covariates, unused_name
from .._common import Array, check_choice
from .sample import TwoPhaseSample

REMEDY = (
    "Impute them; set missing='indicator', which adjusts for whether each value is missing; or use TwoPhaseWATE "
    "with a learner that accepts them, such as LightGBM or a pipeline with a SimpleImputer."
)


def check_missing(missing: Any) -> bool:
    """Whether gaps are to be flagged."""
    return missing is not None and check_choice(missing, "missing", ("raise", "indicator")) == "indicator"


def with_indicators(sample: TwoPhaseSample) -> TwoPhaseSample:
    covariates, indicators = _flagged(sample.covariates, sample.weight)
    phase1 = sample.phase1
    if phase1 is not None:
        phase1 = replace(phase1, covariates=_flagged(phase1.covariates, sample.design.survey_weight())[0])
    cheap = [*sample.phase1_names, *(indicators[name] for name in sample.phase1_names if name in indicators)]
    return replace(sample, covariates=covariates, phase1=phase1, phase1_names=cheap, indicators=indicators)


def _flagged(covariates: Covariates, weight: Array) -> tuple[Covariates, dict[str, str]]:
    """A number's gaps get the cohort's mean and a category's its commonest level, which the indicator then absorbs."""
    columns, indicators = dict(covariates.columns), {}
    for name in covariates.incomplete():
        column = columns[name]
        missing = column.missing
        if missing.all():
            raise ValueError(f"Covariate {name!r} is missing on every sampled row. Leave it out.")
        known, own = column.values[~missing], weight[~missing]
        fill = np.average(known, weights=own) if column.levels is None else np.bincount(known, own).argmax()
        columns[name] = replace(column, values=np.where(missing, fill, column.values))
        indicators[name] = unused_name(f"{name}_missing", columns)
        columns[indicators[name]] = Column(missing.astype(float), None, np.dtype(float))
    return replace(covariates, columns=columns), indicators
