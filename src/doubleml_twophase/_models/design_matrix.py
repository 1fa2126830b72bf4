"""A working model's design matrix, from a list of columns or a formula."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._common import Array, listing
from .._sample.covariates import Covariates
from .._sample.sample import TwoPhaseSample
from .formulas import Formula
from .glm import standardize, with_intercept


@dataclass(frozen=True)
class Design:
    """An intercept and standardised columns, for the sampled units."""

    matrix: Array
    names: list[str]

    def take(self, rows: Array) -> "Design":
        return Design(self.matrix[rows], self.names)


def build_designs(sample: TwoPhaseSample, propensity_terms: Any, outcome_terms: Any) -> tuple[Design, Design]:
    """The propensity model's and the outcome model's."""
    if propensity_terms is outcome_terms or (isinstance(outcome_terms, str) and outcome_terms == str(propensity_terms)):
        shared = _build_design(sample, propensity_terms, "propensity_terms", ("treatment", "outcome"))
        return shared, shared
    return (
        _build_design(sample, propensity_terms, "propensity_terms", ("treatment",)),
        _build_design(sample, outcome_terms, "outcome_terms", ("outcome",)),
    )


def _build_design(sample: TwoPhaseSample, terms: Any, argument: str, predicts: tuple[str, ...]) -> Design:
    """From None (all main effects), a list of columns or a formula."""
    covariates = sample.covariates
    if isinstance(terms, str):
        formula = Formula(terms, covariates, argument)
        modelled = {"outcome": sample.outcome_name, "treatment": sample.treatment_name}
        formula.check_left_side(predicts, modelled)
        if incomplete := [name for name in covariates.incomplete() if name in formula.variables]:
            raise _missing_values(incomplete)
        matrix, names, has_intercept = formula.evaluate(modelled, sample.n)
    else:
        if terms is not None:
            covariates = _select(covariates, [str(name) for name in terms], argument)
        (matrix, names), has_intercept = covariates.encoded, True
        if np.isnan(matrix).any():
            raise _missing_values(covariates.incomplete())
    # The working models leave whatever is called Intercept unpenalised.
    names = ["`Intercept`" if name == "Intercept" else name for name in names]
    if not has_intercept:
        return Design(matrix / np.maximum(np.sqrt((matrix**2).mean(axis=0)), 1e-300), names)
    centre, scale = standardize(matrix)
    return Design(with_intercept((matrix - centre) / scale), ["Intercept", *names])


def _select(covariates: Covariates, names: list[str], argument: str) -> Covariates:
    if unknown := [name for name in names if name not in covariates.columns]:
        raise ValueError(
            f"{argument} uses {listing(unknown)}, which is not a phase-1 or phase-2 covariate. "
            f"Choose from {listing(covariates.names, 15)}."
        )
    return covariates.select(names)


def _missing_values(names: list[str]) -> ValueError:
    return ValueError(
        f"Covariate {listing(names)} has missing values (NaN) on sampled rows, which a working model cannot "
        "take. Impute them, or use TwoPhaseWATE with a learner that accepts them, such as LightGBM."
    )
