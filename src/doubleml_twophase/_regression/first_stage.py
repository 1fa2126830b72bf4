"""The first stage of two-stage least squares: its table, its strength, and a set that holds however weak it is."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._common import Array, check_fraction, listing
from .._models.linear_algebra import solve
from .._scores.anderson_rubin import WEAK_F, Intervals, anderson_rubin_set
from .._scores.inference import Estimates, checked_alpha
from .._scores.wald import wald_critical_value
from .._warnings import SamplingWarning, silenced, warn
from .absorbed import Absorbed
from .fit import TableFit
from .solver import Rows
from .terms import Terms
from .two_stage import LINEAR, first_stage_coefficients


def _instruments_of(fit: TableFit) -> Terms:
    if fit.terms.instruments is None:
        raise ValueError("The formula has no instrument. Write one in brackets, as in 'y ~ x + [t ~ z]'.")
    return fit.terms.instruments


def _on_instruments(fit: TableFit, response: Array) -> TableFit:
    """Least squares of the sampled units' ``response`` (m,) on the instruments, with the fit's weights and levels."""
    terms = _instruments_of(fit)
    assert fit.rows.instruments is not None
    family = replace(fit.family, plain=LINEAR) if isinstance(fit.family, Absorbed) else LINEAR
    extras = {role: values for role, values in fit.rows.extras.items() if role == "levels"}
    rows = Rows(fit.rows.instruments, response, None, extras)

    at_zero = family.at(rows, fit.share, np.zeros(len(terms.names)))
    coef = solve(at_zero.information, fit.share @ at_zero.scores(rows))
    sample = replace(fit.sample, y=response, binary_outcome=False)
    return TableFit(sample, family, terms, rows, family.at(rows, fit.share, coef), fit.enrichment)


def _of_excluded(fit: TableFit, regression: TableFit) -> Estimates:
    """The coefficients that the excluded instruments have in a ``regression`` on all instruments."""
    with silenced():  # The table has raised any warning about the design.
        return regression.effects(fit.terms.excluded_names)


def _endogenous_column(fit: TableFit, name: str) -> Array:
    """The sampled units' values (m,) of an endogenous term, in the formula's unit."""
    return np.asarray(fit.terms.in_formulas_columns(fit.rows.x)[:, fit.terms.place(name)])


def first_stage_table(fit: TableFit, alpha: float) -> pd.DataFrame:
    """A row for each excluded instrument or, with several endogenous terms, for each of those and each instrument."""
    _instruments_of(fit)
    tables = {}
    for name in fit.terms.endogenous_names:
        estimates = _of_excluded(fit, _on_instruments(fit, _endogenous_column(fit, name)))
        tables[name] = estimates.table(fit.terms.excluded_names, alpha)
    if len(tables) > 1:
        return pd.concat(tables, names=["term", "instrument"])
    return next(iter(tables.values()))


def first_stage_f(fit: TableFit) -> dict[str, float]:
    """For each endogenous term, Sanderson and Windmeijer's (2016) F, with the design's covariance.

    That tests the excluded instruments on this term's residual from two-stage least squares on the other terms. With
    one endogenous term it is the usual F. There is none if the clusters are too few for that test.
    """
    endogenous = fit.terms.endogenous_names
    n_excluded = len(fit.terms.excluded_names)
    if fit.sample.design.dof < n_excluded:
        return {}
    from_orthonormal = np.linalg.inv(fit.terms.to_coefficients)
    columns = fit.rows.x @ from_orthonormal
    fitted = fit.state.information_roots(fit.rows) @ from_orthonormal

    statistics = {}
    for name in endogenous:
        is_other = np.array(fit.terms.names) != name
        residual = columns[:, ~is_other]
        if len(endogenous) > 1:
            on_others = first_stage_coefficients(fitted[:, is_other], fitted[:, ~is_other], fit.share)
            residual = residual - columns[:, is_other] @ on_others
        statistic, _, _ = _of_excluded(fit, _on_instruments(fit, residual[:, 0])).wald_test(n_excluded)
        statistics[name] = statistic / (n_excluded - len(endogenous) + 1)
    return statistics


def warn_of_weak_instruments(fit: TableFit) -> None:
    if fit.terms.instruments is None:
        return
    statistics = first_stage_f(fit)
    if not statistics:
        warn(
            "There are too few clusters for so many instruments, so their strength cannot be judged. Many weak ones "
            "bias the estimate toward least squares. Use fewer, or combine them into a score.",
            SamplingWarning,
            safe=True,
        )
        return
    for name in [name for name in statistics if statistics[name] < WEAK_F]:
        remedy = "Report robust_confset(), which does." if len(statistics) == 1 else "Find stronger instruments."
        warn(
            f"The instruments of {name!r} are weak: the first-stage F is {statistics[name]:.1f}, below {WEAK_F}. "
            f"Its coefficient can be far off, and its standard error and interval do not hold. {remedy}",
            SamplingWarning,
        )


def robust_confidence_set(fit: TableFit, level: float) -> Intervals:
    """The values theta of the endogenous coefficient at which the excluded instruments do not predict y - theta t.

    For leverage, both regressions' covariance is multiplied by the first stage's ratio of corrected to plain variance.
    Coefficients' intervals overlook a small leverage, to agree with other software. This set does not.
    """
    instruments = _instruments_of(fit)
    alpha = checked_alpha(1 - check_fraction(level, "level"))
    name, *others = fit.terms.endogenous_names
    if others:
        raise NotImplementedError(
            f"robust_confset is for one endogenous term, but there are {listing([name, *others])}. Keep one."
        )
    reduced_form = _on_instruments(fit, fit.rows.y - fit.rows.offset)
    first_stage = _on_instruments(fit, _endogenous_column(fit, name))

    to_excluded = instruments.to_coefficients[[instruments.place(name) for name in fit.terms.excluded_names]]
    n_excluded = len(to_excluded)
    means = np.array([to_excluded @ regression.state.coef for regression in (reduced_form, first_stage)])
    influence = np.vstack([to_excluded @ regression.influence for regression in (reduced_form, first_stage)])
    covariance = fit.enrichment.spread(influence).covariance

    corrected = _of_excluded(fit, first_stage)
    compares_single_clusters = np.isinf(corrected.dof).any() and np.isfinite(fit.sample.design.dof)
    if compares_single_clusters:
        raise ValueError(
            "Each cluster has an instrument of its own, so clustering leaves no residual to test them with. For this "
            "set, fit again without clusters."
        )
    fully_corrected = corrected.se**2 / (1 - first_stage.overlooked_leverage(to_excluded))
    gain = np.mean(fully_corrected / covariance.diagonal()[n_excluded:])
    # The design's degrees of freedom are shared among the instruments. Those of an instrument's own few units are not.
    dof = min(np.min(corrected.dof), np.min(corrected.support_dof) + n_excluded - 1)
    critical_value = wald_critical_value(alpha, n_excluded, float(dof))
    return anderson_rubin_set(means, gain * covariance, critical_value)
