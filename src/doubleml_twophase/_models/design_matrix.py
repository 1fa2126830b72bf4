"""A working model's design matrix, from a list of columns or a formula."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._columns.covariates import Column, Covariates, unused_name
from .._columns.labels import tidy
from .._common import TINY, Array, listing
from .._sample.gaps import REMEDY
from .._sample.regression import OUTCOME, TREATMENT
from .._sample.sample import TwoPhaseSample
from .formulas import Formula
from .linear_algebra import standardize, with_intercept

INTERCEPT = "Intercept"  # The working models leave whatever has this name unpenalised.


@dataclass(frozen=True)
class DesignMatrix:
    """An intercept and standardised columns, for the sampled units."""

    matrix: Array  # (n_units, n_terms)
    names: list[str]
    by_arm: Array | None = None  # (n_arms, n_units, n_terms) in one model for all arms: each unit's row in each arm

    def take(self, rows: Array | slice) -> "DesignMatrix":
        return DesignMatrix(self.matrix[rows], self.names, None if self.by_arm is None else self.by_arm[:, rows])


def build_designs(sample: TwoPhaseSample, propensity_terms: Any, outcome_terms: Any) -> dict[str, DesignMatrix]:
    """The propensity model's design and the outcome model's. With the same terms they share one."""
    is_same_formula = isinstance(outcome_terms, str) and outcome_terms == str(propensity_terms)
    if propensity_terms is outcome_terms or is_same_formula:
        shared = _build_design(sample, propensity_terms, "propensity_terms", ("treatment", "outcome"))
        return {TREATMENT: shared, OUTCOME: shared}
    return {
        TREATMENT: _build_design(sample, propensity_terms, "propensity_terms", ("treatment",)),
        OUTCOME: _build_design(sample, outcome_terms, "outcome_terms", ("outcome",)),
    }


def build_pooled_designs(sample: TwoPhaseSample, propensity_terms: Any, outcome_terms: Any) -> dict[str, DesignMatrix]:
    """As `build_designs`, but the outcome's design has the treatment as a term, so that one model serves all arms."""
    propensity = _build_design(sample, propensity_terms, "propensity_terms", ("treatment",))

    # The outcome's terms are evaluated on one copy of the sampled units for each arm.
    units = np.arange(sample.m)
    copies = sample.covariates.take(np.tile(units, sample.n_arms))
    arm_of_copy = np.repeat(np.arange(sample.n_arms), sample.m)
    name = unused_name(sample.treatment_name, copies.columns)
    treatment, coded = _treatment_column(name, arm_of_copy, list(sample.arm_labels), sample.n_arms)
    copies = replace(copies, columns=copies.columns | {name: treatment})
    in_every_arm = replace(sample, covariates=copies, treatment_name="")
    outcome = _build_design(in_every_arm, _with_terms(outcome_terms, [name]), "outcome_terms", ("outcome",), coded)

    by_arm = outcome.matrix.reshape(sample.n_arms, sample.m, -1)
    as_observed = by_arm[sample.arm, units]
    return {TREATMENT: propensity, OUTCOME: DesignMatrix(as_observed, outcome.names, by_arm)}


def _treatment_column(name: str, arm: Array, labels: list[Any], n_arms: int) -> tuple[Column, dict[str, list[Any]]]:
    """The arms as a covariate: 0 and 1 for two, and a category for more. With it come the labels of any 0 and 1."""
    if n_arms == 2:
        return Column(arm.astype(float), None, np.dtype(float)), {name: labels}
    return Column(arm, [tidy(label) for label in labels], object), {}


def build_censoring_design(sample: TwoPhaseSample, terms: Any) -> DesignMatrix:
    return _build_design(sample, terms, "censoring_terms", ("outcome",))


def _with_terms(terms: Any, names: list[str]) -> Any:
    """The terms, with the main effects of these columns added. None stands for all main effects, so it stays."""
    if terms is None:
        return None
    if isinstance(terms, str):
        return " + ".join([terms, *(f"`{name}`" for name in names)])
    return list(dict.fromkeys([*map(str, terms), *names]))


def _build_design(
    sample: TwoPhaseSample,
    terms: Any,
    argument: str,
    predicts: tuple[str, ...],
    coded: Mapping[str, Sequence[Any]] | None = None,
) -> DesignMatrix:
    """The design for ``terms``, which are None (all main effects), a list of columns or a formula.

    ``argument`` names them in messages, and ``predicts`` says what a formula's left side may be. ``coded`` has the
    labels of any column that holds 0 and 1 in their place.
    """
    terms = _with_missing_indicators(sample, terms, argument)
    if isinstance(terms, str):
        matrix, names, has_intercept = _formula_columns(sample, terms, argument, predicts, coded)
    else:
        matrix, names = _main_effects(sample.covariates, terms, argument)
        has_intercept = True
    # A covariate must not pass for the intercept.
    names = [f"`{name}`" if name == INTERCEPT else name for name in names]
    if not has_intercept:
        root_mean_square = np.sqrt((matrix**2).mean(axis=0))
        return DesignMatrix(matrix / np.maximum(root_mean_square, TINY), names)
    centre, scale = standardize(matrix)
    return DesignMatrix(with_intercept((matrix - centre) / scale), [INTERCEPT, *names])


def _with_missing_indicators(sample: TwoPhaseSample, terms: Any, argument: str) -> Any:
    """The terms, with the indicator of missing values of each covariate that they use and that has one."""
    if not sample.indicators or terms is None:
        return terms
    used = Formula(terms, sample.covariates, argument).variables if isinstance(terms, str) else set(map(str, terms))
    return _with_terms(terms, [indicator for name, indicator in sample.indicators.items() if name in used])


def _formula_columns(
    sample: TwoPhaseSample,
    terms: str,
    argument: str,
    predicts: tuple[str, ...],
    coded: Mapping[str, Sequence[Any]] | None,
) -> tuple[Array, list[str], bool]:
    """A formula's columns (n_units, n_columns), their names, and whether it also has an intercept.

    Means and knots are those of the sampled rows, unweighted, since only a working model's predictions are used.
    """
    formula = Formula(terms, sample.covariates, argument, coded)
    modelled = {"outcome": sample.outcome_name, "treatment": sample.treatment_name}
    formula.check_left_side(predicts, modelled)
    incomplete = [name for name in sample.covariates.incomplete() if name in formula.variables]
    if incomplete:
        raise _missing_values(incomplete)
    return formula.evaluate(modelled, sample.n)


def _main_effects(covariates: Covariates, terms: Any, argument: str) -> tuple[Array, list[str]]:
    """The encoded columns (n_units, n_columns) and their names, of the listed covariates or, for None, of all."""
    if terms is not None:
        covariates = _select(covariates, [str(name) for name in terms], argument)
    matrix, names = covariates.encoded
    if np.isnan(matrix).any():
        raise _missing_values(covariates.incomplete())
    return matrix, names


def _select(covariates: Covariates, names: list[str], argument: str) -> Covariates:
    unknown = [name for name in names if name not in covariates.columns]
    if unknown:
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
