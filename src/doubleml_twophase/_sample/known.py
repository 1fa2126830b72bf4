"""Everything that is known for every unit, as columns for a model."""

from dataclasses import replace

import numpy as np

from .._common import Array
from .covariates import Column, Covariates
from .phase1 import known_covariates, stratum_indicators, unused_name
from .sample import TwoPhaseSample


def with_number(covariates: Covariates, name: str, values: Array) -> Covariates:
    column = Column(np.asarray(values, dtype=float), None, np.dtype(float))
    return replace(covariates, columns=covariates.columns | {unused_name(name, covariates.columns): column})


def with_treatment(covariates: Covariates, treated: Array | None) -> Covariates:
    return covariates if treated is None else with_number(covariates, "treatment", treated)


def design_covariates(sample: TwoPhaseSample) -> Covariates:
    """The known covariates, with the stratum and the survey weight, which may carry what no other column does."""
    known = known_covariates(sample)
    if sample.survey is not None and np.ptp(weight := sample.survey.weight[sample.rows]) > 1e-9:
        known = with_number(known, "log_weight", np.log(np.maximum(sample.survey.weight, weight.min())))
    columns = dict(known.columns)
    if n_strata := stratum_indicators(sample, slice(0)).shape[1]:
        columns[unused_name("stratum", columns)] = Column(sample.strata.codes, list(range(n_strata)), "category")
    return replace(known, columns=columns)
