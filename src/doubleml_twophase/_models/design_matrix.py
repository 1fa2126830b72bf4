"""A working model's design matrix, from a list of columns or a formula."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._common import Array, listing
from .._sample.covariates import Covariates
from .glm import standardize, with_intercept


@dataclass(frozen=True)
class Design:
    """An intercept and standardised columns, for the sampled units."""

    matrix: Array
    names: list[str]

    def take(self, rows: Array) -> "Design":
        return Design(self.matrix[rows], self.names)


def build_design(covariates: Covariates, terms: Any, argument: str) -> Design:
    """From None (all main effects), a list of columns or a formula."""
    if isinstance(terms, str):
        matrix, names = _from_formula(covariates, terms, argument)
        if "Intercept" not in names:
            return Design(matrix / np.maximum(np.sqrt((matrix**2).mean(axis=0)), 1e-300), names)
        keep = [j for j, name in enumerate(names) if name != "Intercept"]
        matrix, names = matrix[:, keep], [names[j] for j in keep]
    else:
        if terms is not None:
            covariates = _select(covariates, [str(name) for name in terms], argument)
        matrix, names = covariates.encoded
        if np.isnan(matrix).any():
            raise _missing_values(covariates.incomplete())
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


def _from_formula(covariates: Covariates, formula: str, argument: str) -> tuple[Array, list[str]]:
    import formulaic

    try:
        parsed = formulaic.Formula(formula)
        # The left side can only be the treatment or the outcome, which the estimator already has.
        parsed = getattr(parsed, "rhs", parsed)
        used = {str(variable) for variable in parsed.required_variables}
        if incomplete := [name for name in covariates.incomplete() if name in used]:
            raise _missing_values(incomplete)
        frame = parsed.get_model_matrix(covariates.as_categorical(), context={}, na_action="ignore")
    except formulaic.errors.FormulaicError as error:
        raise ValueError(
            f"{argument}={formula!r} could not be evaluated: {error}\nIt may use the covariates "
            f"{listing(covariates.names, 15)}; put a name with spaces or brackets in backticks."
        ) from error
    matrix, names = np.asarray(frame, dtype=float), list(frame.columns)
    if undefined := [name for name, ok in zip(names, np.isfinite(matrix).all(axis=0), strict=True) if not ok]:
        raise ValueError(f"The term {listing(undefined)} of {argument} is NaN or infinite for some units. Change it.")
    return matrix, names
