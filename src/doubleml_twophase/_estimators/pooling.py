"""Rubin's rules, for fits to several imputations of the same data."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._common import TINY, Array, check_flag, listing
from .._models.links import LINKS
from .._regression.fit import TableFit
from .._results.fitted import any_fit_of
from .._scores.inference import Estimates
from .._warnings import TwoPhaseWarning, warn

_FEWEST_IMPUTATIONS = 2  # One says nothing of the variance between them.
# Of a standard error. Other imputations would move the estimate by this much, which readers would notice.
_MOST_IMPUTATION_NOISE = 0.3
_NARROWER = 0.95  # An interval that is shorter by a twentieth covers about one point less.


class _Result(NamedTuple):
    """One imputation's quantities. Each array is (n_quantities,), and holds logarithms where ``is_ratio``."""

    index: pd.Index
    values: Array
    se: Array
    dof: Array
    is_ratio: Array
    link: Array  # The scale on which each interval was made.
    width: Array | float = 0.0  # Of a given table's intervals.


def pool(models: Iterable[Any], *, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
    """Combine the fits to several imputations of one data set, by Rubin's rules.

    This is the last step of multiple imputation. The estimates are averaged, and the variance between the imputations
    is added to the variance within them.

    Parameters
    ----------
    models : list of fitted estimators or of data frames
        One fitted regression or estimator of effects for each imputation, and at least two. It may instead hold a table
        from each, such as that of ``margins``, ``predict`` or ``contrast``. A table does not tell its degrees of
        freedom, so these are taken to be many.
    alpha : float, default=0.05
        The significance level. Confidence intervals have the level ``1 - alpha``.
    exponentiate : bool, default=False
        Whether to pool the coefficients, and then show them as odds, rate or hazard ratios.

    Returns
    -------
    DataFrame
        The rows and columns of ``summary``. Tests and intervals use Student's t, with the degrees of freedom of Barnard
        and Rubin (1999). Its ``attrs`` have those as ``"dof"``, and as ``"missing_share"`` the share of each variance
        that the missing values cause.

    Examples
    --------
    Five tables stand in for the results of five imputations.

    >>> import pandas as pd
    >>> from doubleml_twophase import pool
    >>> estimates = [0.50, 0.52, 0.47, 0.51, 0.49]
    >>> tables = [pd.DataFrame({"estimate": b, "std_error": 0.1, "z": b / 0.1}, ["drug"]) for b in estimates]
    >>> print(pool(tables).round(3))
          estimate  std_error      z  p_value  ci_lower  ci_upper
    drug     0.498      0.102  4.873      0.0     0.298     0.698
    """
    results = _results(models)
    first = results[0]
    values = np.array([result.values for result in results])
    within = np.mean([result.se**2 for result in results], axis=0)
    variance, missing_share = rubins_variance(values, within)
    dof = barnard_rubin_dof(len(results), missing_share, np.min([result.dof for result in results], axis=0))
    _review(values, missing_share, first.index)

    pooled = Estimates(values.mean(axis=0)[None], np.diag(variance)[None], dof)
    if check_flag(exponentiate, "exponentiate"):
        if first.is_ratio.any() or np.any(first.link != "identity"):
            raise ValueError("These tables hold risks, rates or ratios, and no logarithms. Leave out exponentiate.")
        table = pooled.exponentiated(first.index, alpha)
    else:
        table = _with_ratios(pooled.table(first.index, alpha), first.is_ratio)
        for link in set(first.link) - {"identity"}:
            rows = first.link == link
            table.loc[rows, ["ci_lower", "ci_upper"]] = (
                pooled.take(np.flatnonzero(rows)).interval_through(link, alpha).T
            )
        _warn_if_narrower(table, results)
    labels = first.index.tolist()
    table.attrs = {
        "dof": dict(zip(labels, dof.tolist(), strict=True)),
        "missing_share": dict(zip(labels, missing_share.tolist(), strict=True)),
    }
    return table


def rubins_variance(values: Array, within: Array) -> tuple[Array, Array]:
    """T = W + (1 + 1 / M) B, and the share (T - W) / T. Both are (n_quantities,), as the mean variance W is.

    B is the variance of the ``values`` (M, n_quantities) between the M imputations.
    """
    added = (1 + 1 / len(values)) * values.var(axis=0, ddof=1)
    return within + added, added / np.maximum(within + added, TINY)


def barnard_rubin_dof(n_imputations: int, missing_share: Array, complete_dof: Array) -> Array:
    """1 / (s^2 / (M - 1) + (d + 3) / ((d + 1) d (1 - s))), for the ``missing_share`` s and the ``complete_dof`` d."""
    of_imputations = missing_share**2 / (n_imputations - 1)
    of_data = (1 + 2 / (complete_dof + 1)) / (complete_dof * np.maximum(1 - missing_share, TINY))
    with np.errstate(divide="ignore"):
        return np.asarray(1 / (of_imputations + of_data))


def _results(models: Iterable[Any]) -> list[_Result]:
    """Refuses whatever cannot be the same analysis of several imputations."""
    is_single = isinstance(models, pd.DataFrame) or not isinstance(models, Iterable)
    given = [models] if is_single else list(models.values() if isinstance(models, dict) else models)
    if len(given) < _FEWEST_IMPUTATIONS:
        raise ValueError("pool takes a list of fits, one for each of at least two imputations. Twenty is usual.")
    if len({id(model) for model in given}) < len(given):
        raise ValueError(
            "The list holds one object several times. fit returns the estimator itself, so each fit replaced the one "
            "before. Make a new estimator for each imputation."
        )
    analyses = {_analysis(model) for model in given}
    if len(analyses) > 1:
        raise ValueError(
            f"pool is for one analysis of several imputations of the same units, but got {listing(sorted(analyses))}. "
            "Impute the blanks, keep every row, and fit the same model to each."
        )
    results = [_of_table(model) if isinstance(model, pd.DataFrame) else _of_model(model) for model in given]
    for result in results[1:]:
        if not result.index.equals(results[0].index):
            differing = result.index.symmetric_difference(results[0].index)
            raise ValueError(
                f"The fits do not have the same rows in the same order ({listing(differing) or 'the order differs'}). "
                "Use one formula, and give each category the same levels in every imputation."
            )
    return results


def _analysis(model: Any) -> str:
    """What must be the same for all imputations."""
    if isinstance(model, pd.DataFrame):
        return "a table"
    if isinstance(model, pd.Series):
        raise TypeError("pool takes fitted models or their tables of estimates. A Series or a test cannot be pooled.")
    fit = any_fit_of(model)
    kind = fit.family.measure.lower() if isinstance(fit, TableFit) else "effect"
    sample = fit.sample
    event = "" if sample.follow_up is None else f" to the event {sample.follow_up.endings.event_keys}"
    return f"{type(model).__name__} ({kind}) of {sample.outcome_name}{event} in {sample.n:,} units"


def _of_model(model: Any) -> _Result:
    fit = any_fit_of(model)
    estimands = fit.estimands(None)
    estimates = fit.coefficients if isinstance(fit, TableFit) else fit.effects(estimands)
    shape = estimates.point.shape
    dof = np.broadcast_to(estimates.interval_dof, shape)
    return _Result(
        fit.effect_index(estimands),
        estimates.point,
        estimates.se,
        dof,
        np.zeros(shape, dtype=bool),
        np.full(shape, "identity"),
    )


def _of_table(table: pd.DataFrame) -> _Result:
    """A row is a ratio if z se differs from its estimate, since its z tests the logarithm. That is what is pooled."""
    if not {"estimate", "std_error", "z"} <= set(table.columns):
        raise ValueError(
            "A table to pool needs the columns estimate, std_error and z. For hazard or odds ratios, make the tables "
            "without exponentiate, and use pool(..., exponentiate=True). Tests of several terms cannot be pooled."
        )
    estimate, se, z = table[["estimate", "std_error", "z"]].to_numpy(float).T
    is_ratio = (estimate > 0) & ~np.isclose(z * se, estimate, atol=0)
    values = np.log(estimate, out=estimate.copy(), where=is_ratio)
    se = np.divide(se, estimate, out=se.copy(), where=is_ratio)
    if not np.allclose((z * se)[is_ratio], values[is_ratio]):
        raise ValueError("The table's z is neither that of its estimates nor of their logarithms. Pass it unrounded.")
    width = np.asarray(table.get("ci_upper", 0) - table.get("ci_lower", 0))
    return _Result(table.index, values, se, np.full(len(table), np.inf), is_ratio, _links_of(table, is_ratio), width)


def _links_of(table: pd.DataFrame, is_ratio: Array) -> Array:
    """For each row but a ratio's, the scale on which its interval is symmetric. That of a risk is the logit."""
    links = np.full(len(table), "identity")
    if not {"ci_lower", "ci_upper"} <= set(table.columns):
        return links
    for link in ("logit", "log", "identity"):
        with np.errstate(all="ignore"):
            lower, middle, upper = LINKS[link][0](table[["ci_lower", "estimate", "ci_upper"]].to_numpy(float).T)
            links[np.isclose(middle - lower, upper - middle, atol=0) & ~is_ratio] = link
    return links


def _with_ratios(table: pd.DataFrame, is_ratio: Array) -> pd.DataFrame:
    """The table with its pooled logarithms turned back into ratios."""
    on_log_scale = ["estimate", "ci_lower", "ci_upper"]
    table.loc[is_ratio, on_log_scale] = np.exp(table.loc[is_ratio, on_log_scale])
    table.loc[is_ratio, "std_error"] *= table.loc[is_ratio, "estimate"]
    return table


def _warn_if_narrower(table: pd.DataFrame, results: list[_Result]) -> None:
    """Pooling adds variance, so a narrower interval has lost something that the given tables allowed for."""
    narrowest = np.min(np.array([result.width for result in results]), axis=0)
    if np.any(table["ci_upper"] - table["ci_lower"] < _NARROWER * narrowest):
        warn(
            "The pooled intervals are narrower than those in the tables. They are pointwise, at pool's own alpha, and "
            "do not allow for joint=True or for few degrees of freedom. To keep the latter, pool the models.",
            TwoPhaseWarning,
        )


def _review(values: Array, missing_share: Array, index: pd.Index) -> None:
    """Warn if the ``values`` (n_imputations, n_quantities) never differ, or if there are too few of them."""
    n_imputations = len(values)
    if not np.ptp(values, axis=0).any():
        warn(
            "Every fit has the same estimates, so the intervals do not allow for the blanks. If there were any, draw "
            "each imputation at random, with a seed of its own.",
            TwoPhaseWarning,
        )
    noise = np.sqrt(missing_share / (n_imputations + 1))  # sqrt(B / M) over sqrt(T)
    if noise.max() > _MOST_IMPUTATION_NOISE:
        warn(
            f"With {n_imputations} imputations, others would move the estimate of {listing(index[[noise.argmax()]])} "
            f"by about {noise.max():.1f} standard errors. Its interval allows for that. Use twenty or more.",
            TwoPhaseWarning,
        )
