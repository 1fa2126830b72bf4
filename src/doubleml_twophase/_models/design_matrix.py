"""A working model's design matrix, from a list of columns or a formula."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._columns.covariates import Column, Covariates, unused_name
from .._columns.labels import tidy
from .._common import Array, listing
from .._sample.gaps import REMEDY
from .._sample.regression import OUTCOME, TREATMENT
from .._sample.sample import TwoPhaseSample
from .formulas import Formula
from .linear_algebra import standardize, with_intercept


@dataclass(frozen=True)
class DesignMatrix:
    """An intercept and standardised columns, for the sampled units.

    A model for all arms at once has ``by_arm`` (arms x units x terms): each unit's row, were it in that arm.
    """

    matrix: Array
    names: list[str]
    by_arm: Array | None = None

    def take(self, rows: Array | slice) -> "DesignMatrix":
        return DesignMatrix(self.matrix[rows], self.names, None if self.by_arm is None else self.by_arm[:, rows])


def build_designs(sample: TwoPhaseSample, propensity_terms: Any, outcome_terms: Any) -> dict[str, DesignMatrix]:
    """The propensity model's and the outcome model's."""
    if propensity_terms is outcome_terms or (isinstance(outcome_terms, str) and outcome_terms == str(propensity_terms)):
        shared = _build_design(sample, propensity_terms, "propensity_terms", ("treatment", "outcome"))
        return {TREATMENT: shared, OUTCOME: shared}
    return {
        TREATMENT: _build_design(sample, propensity_terms, "propensity_terms", ("treatment",)),
        OUTCOME: _build_design(sample, outcome_terms, "outcome_terms", ("outcome",)),
    }


def build_pooled_designs(sample: TwoPhaseSample, propensity_terms: Any, outcome_terms: Any) -> dict[str, DesignMatrix]:
    """The outcome's has the treatment as a term: 0 and 1 for two arms, and a category for more."""
    propensity = _build_design(sample, propensity_terms, "propensity_terms", ("treatment",))
    units, arms = np.arange(sample.m), np.arange(sample.n_arms)
    covariates, codes = sample.covariates.take(np.tile(units, len(arms))), np.repeat(arms, sample.m)
    name, labels = unused_name(sample.treatment_name, covariates.columns), list(sample.arm_labels)
    if len(arms) == 2:
        treatment, coded = Column(codes.astype(float), None, np.dtype(float)), {name: labels}
    else:
        treatment, coded = Column(codes, [tidy(label) for label in labels], object), {}
    covariates = replace(covariates, columns=covariates.columns | {name: treatment})
    in_every_arm = replace(sample, covariates=covariates, treatment_name="")
    outcome = _build_design(in_every_arm, _with_terms(outcome_terms, [name]), "outcome_terms", ("outcome",), coded)
    by_arm = outcome.matrix.reshape(len(arms), sample.m, -1)
    return {TREATMENT: propensity, OUTCOME: DesignMatrix(by_arm[sample.arm, units], outcome.names, by_arm)}


def build_censoring_design(sample: TwoPhaseSample, terms: Any) -> DesignMatrix:
    return _build_design(sample, terms, "censoring_terms", ("outcome",))


def _with_terms(terms: Any, names: list[str]) -> Any:
    """The main effects of these columns added. None has them all already."""
    if isinstance(terms, str):
        return " + ".join([terms, *(f"`{name}`" for name in names)])
    return None if terms is None else list(dict.fromkeys([*map(str, terms), *names]))


def _build_design(
    sample: TwoPhaseSample,
    terms: Any,
    argument: str,
    predicts: tuple[str, ...],
    coded: Mapping[str, Sequence[Any]] | None = None,
) -> DesignMatrix:
    """From None (all main effects), a list of columns or a formula."""
    covariates = sample.covariates
    if sample.indicators and terms is not None:
        used = Formula(terms, covariates, argument).variables if isinstance(terms, str) else set(map(str, terms))
        terms = _with_terms(terms, [flag for name, flag in sample.indicators.items() if name in used])
    if isinstance(terms, str):
        formula = Formula(terms, covariates, argument, coded)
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
        return DesignMatrix(matrix / np.maximum(np.sqrt((matrix**2).mean(axis=0)), 1e-300), names)
    centre, scale = standardize(matrix)
    return DesignMatrix(with_intercept((matrix - centre) / scale), ["Intercept", *names])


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
        f"take. {REMEDY}"
    )
