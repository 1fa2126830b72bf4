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
    """The sample with its covariates' gaps filled and flagged. A cheap covariate's indicator is cheap too."""
    covariates, indicators = _filled_and_flagged(sample.covariates, sample.weight)
    phase1 = sample.phase1
    if phase1 is not None:
        of_everyone, _ = _filled_and_flagged(phase1.covariates, sample.design.survey_weight())
        phase1 = replace(phase1, covariates=of_everyone)
    cheap_indicators = [indicators[name] for name in sample.phase1_names if name in indicators]
    phase1_names = [*sample.phase1_names, *cheap_indicators]
    return replace(sample, covariates=covariates, phase1=phase1, phase1_names=phase1_names, indicators=indicators)


def _filled_and_flagged(covariates: Covariates, weight: Array) -> tuple[Covariates, dict[str, str]]:
    """The covariates without gaps and with indicators, and for each that had a gap the name of its indicator."""
    columns = dict(covariates.columns)
    indicators = {}
    for name in covariates.incomplete():
        column = columns[name]
        missing = column.missing
        if missing.all():
            raise ValueError(f"Covariate {name!r} is missing on every sampled row. Leave it out.")
        columns[name] = _filled(column, missing, weight)
        indicators[name] = unused_name(f"{name}_missing", columns)
        columns[indicators[name]] = Column(missing.astype(float), None, np.dtype(float))
    return replace(covariates, columns=columns), indicators


def _filled(column: Column, missing: Array, weight: Array) -> Column:
    """A number's gaps get its weighted mean, and a category's its weighted mode. The indicator absorbs that choice."""
    known = column.values[~missing]
    known_weight = weight[~missing]
    is_number = column.levels is None
    fill = np.average(known, weights=known_weight) if is_number else np.bincount(known, known_weight).argmax()
    return replace(column, values=np.where(missing, fill, column.values))
