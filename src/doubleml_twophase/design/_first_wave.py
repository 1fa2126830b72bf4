"""The first wave of a validation study, planned from a regression of everyone on the error-prone columns.

Strata that hold the error-prone term leave it no variance, although the true one has some. So a part of each stratum's
variance is taken as that of an error which no stratum can tell.
"""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from .._common import Array, listing
from .._regression.fit import TableFit
from .._results import variance
from .._results.fitted import AnyFit
from ._pilot import mean_squared_weights
from ._spread import Spread

# Without a guess, a proxy among the strata is trusted for half of the variance, as a machine's confidence is.
_DEFAULT_RELIABILITY = 0.5
_ROUNDING = 1e-8  # Of a column's range.


def with_errors(spread: Spread, fit: AnyFit, names: Sequence[Any], correlation: Any, by_unit: bool) -> Spread:
    """The ``spread`` of the coefficients with these ``names``, with rho^2 v + (1 - rho^2) v_error for v.

    A given ``correlation`` rho applies to every coefficient, in the allocation and in predicted standard errors. The
    default applies in the allocation alone, and only to columns that are constant within the strata.
    """
    is_first_wave = isinstance(fit, TableFit) and fit.sample.design.is_census and not by_unit
    if correlation is not None:
        _check(correlation, is_first_wave)
    if not is_first_wave:
        return spread
    assert isinstance(fit, TableFit)
    of_errors = error_variances(fit, names)
    if correlation is not None:
        reliability = correlation**2
        return spread.map(lambda variances: reliability * variances + (1 - reliability) * of_errors)

    in_strata = [name for name in names if _is_fixed_by_strata(fit, name)]
    reliability = np.where(np.isin(names, in_strata), _DEFAULT_RELIABILITY, 1)[:, None]
    doubt = (
        f"These standard errors take {listing(in_strata)} to be exact. If it stands in for a column that phase 2 will "
        "measure, they may be half the true ones. Pass a guess at its correlation with that as proxy_correlation=..., "
        "or 1 if it is exact."
    )
    variances = reliability * spread.variances + (1 - reliability) * of_errors
    return replace(spread, variances=variances, doubt_about_se=doubt if in_strata else None)


def error_variances(fit: TableFit, names: Sequence[Any]) -> Array:
    """E[phi^2] E[r^2 | stratum] / E[r^2], as (n_coefficients, n_strata), times the mean squared survey weight.

    A coefficient's influence phi is its column, less what the other terms explain, times the residual r. This is its
    variance in each stratum if that column were pure error of the same size.
    """
    design = fit.sample.design
    squared_residuals = fit.state.residuals(fit.rows) ** 2
    relative_size = design.stratum_means(squared_residuals) / np.average(squared_residuals, weights=design.weight)
    influences = np.array([influence.full_data for (influence,) in variance.by_effect(fit, names)])
    mean_squares = np.average(influences**2, axis=1, weights=design.weight)
    return np.outer(mean_squares, relative_size * mean_squared_weights(design))


def _is_fixed_by_strata(fit: TableFit, name: str) -> bool:
    """Whether a coefficient's column varies, but in no stratum."""
    design = fit.sample.design
    column = fit.terms.in_formulas_columns(fit.rows.x)[:, fit.terms.place(name)]
    if name == "Intercept":
        return False
    return bool(np.allclose(column, design.stratum_means(column)[design.stratum], atol=_ROUNDING * np.ptp(column)))


def _check(correlation: Any, is_first_wave: bool) -> None:
    if not (isinstance(correlation, Real) and 0 < float(correlation) <= 1):
        raise ValueError(f"proxy_correlation must be a number above 0 and at most 1, not {correlation!r}.")
    if not is_first_wave:
        raise ValueError(
            "proxy_correlation is for a first wave by stratum, from a regression of everyone on the error-prone "
            "columns with sampling_prob=1. A pilot shows the errors itself: leave it out."
        )
