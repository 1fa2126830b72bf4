"""The results of a regression, under the names that statsmodels uses."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, check_flag, listing
from .._conventions import TABLE_MARGINS, TABLE_PREDICT, carried_over
from .._regression.fit import TableFit
from .._regression.margins import margins
from .._regression.predictions import predict
from .._report.markup import written
from .._report.sections import render_regression
from .._results.fitted import table_of
from .._scores.inference import Estimates
from .._warnings import TwoPhaseWarning, warn
from .printed import Printed
from .publication import Publishable, hide_from_maketables


def _table(fit: TableFit, estimates: Estimates, index: Any, alpha: float, exponentiate: Any) -> pd.DataFrame:
    """The estimates with their tests and intervals, as they are or exponentiated."""
    if not check_flag(exponentiate, "exponentiate"):
        return estimates.table(index, alpha)
    if fit.family.link == "identity" and fit.sample.binary_outcome:
        warn(
            f"This is a linear model of the yes/no outcome {fit.sample.outcome_name!r}, so its exponentiated "
            "coefficients are no odds ratios. For those, set family='binomial'.",
            TwoPhaseWarning,
        )
    return estimates.exponentiated(index, alpha)


def _coefficients_of(fit: TableFit, terms: Any) -> list[str]:
    """The names of the coefficients of one term or of several, each once."""
    if isinstance(terms, str):
        terms = [terms]
    names: list[str] = []
    for term in terms:
        of_term = fit.terms.coefficients_of(term)
        if not of_term:
            raise ValueError(
                f"{term!r} is no term of the formula. Those are {listing(dict.fromkeys(fit.terms.terms), 15)}."
            )
        names += of_term
    if not names:
        raise ValueError("The list of terms is empty. Name at least one.")
    return list(dict.fromkeys(names))


def _contrast_matrix(fit: TableFit, weights: Any) -> tuple[Array, pd.Index]:
    """The matrix L of the sums L beta, as (n_sums, n_coefficients), and the index of its rows in ``weights``.

    Weights with names are put in the places of those coefficients, and all other coefficients get 0.
    """
    n_coefficients = len(fit.terms.names)
    is_single_sum = isinstance(weights, Mapping | pd.Series) or np.ndim(weights) < 2
    frame = pd.DataFrame([weights] if is_single_sum else weights)
    has_names = not isinstance(frame.columns, pd.RangeIndex)
    if has_names:
        named_weights = frame.to_numpy(float)
        places = [fit.terms.place(name) for name in frame.columns]
        frame = pd.DataFrame(named_weights @ np.eye(n_coefficients)[places], index=frame.index)
    if frame.shape[1] != n_coefficients or not np.isfinite(frame.to_numpy(float)).all():
        raise ValueError(
            f"weights must be a dict of numbers by coefficient, or a matrix with {n_coefficients} columns."
        )
    return frame.to_numpy(float), frame.index


def _name_of_sum(weights: Array, coefficient_names: list[str]) -> str:
    """Such as "+1 [age] -2 [sex]", from a weight for each coefficient."""
    return " ".join(f"{weights[j]:+g} [{coefficient_names[j]}]" for j in np.flatnonzero(weights))


class Coefficients(Printed, Publishable):
    """Results that a regression offers once it is fitted. Coefficients have formulaic's names."""

    _fit: TableFit | None = None

    def summary(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Tabulate the coefficients, with their design-based standard errors, tests and confidence intervals.

        Parameters
        ----------
        alpha : float, default=0.05
            The significance level. Confidence intervals have the level ``1 - alpha``.
        exponentiate : bool, default=False
            Whether to exponentiate the estimates and their limits, which gives odds, rate or hazard ratios. The
            standard error stays on the log scale, and is named ``std_error_of_log``.

        Returns
        -------
        DataFrame
            A row for each coefficient, with the columns ``estimate``, ``std_error``, ``z``, ``p_value``, ``ci_lower``
            and ``ci_upper``.
        """
        fit = table_of(self)
        return _table(fit, fit.coefficients, fit.terms.names, alpha, exponentiate)

    @property
    def params(self) -> pd.Series:
        """The estimated coefficients, as a series by name."""
        hide_from_maketables("params")
        return self.summary()["estimate"]

    @property
    def bse(self) -> pd.Series:
        """The design-based standard errors of the coefficients, as a series by name."""
        return self.summary()["std_error"]

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value for each coefficient being zero, as a series by name."""
        return self.summary()["p_value"]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the confidence intervals of the coefficients.

        Parameters
        ----------
        alpha : float, default=0.05
            The significance level. Confidence intervals have the level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each coefficient, with the lower limit in column 0 and the upper in column 1.
        """
        return self.summary(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance matrix of the coefficients.

        For a sum of coefficients or a test, use ``contrast`` or ``wald_test``. They correct for the leverage of that
        very sum.

        Returns
        -------
        DataFrame
            A row and a column for each coefficient.
        """
        fit = table_of(self)
        return pd.DataFrame(fit.coefficients.covariance[0].copy(), fit.terms.names, fit.terms.names)

    def wald_test(self, terms: Any) -> pd.Series:
        """Test that all coefficients of a term, or of several terms, are zero.

        Parameters
        ----------
        terms : str or list of str
            Each term is named as in the formula, or by its columns alone. A single coefficient's name serves too.

        Returns
        -------
        Series
            Wald's chi-square as ``statistic``, with its ``df`` and ``p_value``. With few clusters or units, the p-value
            allows for those and is larger.
        """
        fit = table_of(self)
        names = _coefficients_of(fit, terms)
        label = terms if isinstance(terms, str) else ", ".join(terms)
        estimates = fit.contrasts_for_joint_test(names, label=label)
        return pd.Series(estimates.wald_test(len(names)), ["statistic", "df", "p_value"])

    def contrast(self, weights: Any, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Estimate linear combinations of the coefficients.

        Parameters
        ----------
        weights : dict, data frame or array
            For one combination, a dict of weights by the coefficient's name, such as ``{"age": 10}``. Coefficients that
            it leaves out have the weight 0. For several, a matrix with a row for each combination and a column for each
            coefficient.
        alpha : float, default=0.05
            The significance level. Confidence intervals have the level ``1 - alpha``.
        exponentiate : bool, default=False
            Whether to exponentiate the estimates and their limits, which gives odds, rate or hazard ratios. The
            standard error stays on the log scale, and is named ``std_error_of_log``.

        Returns
        -------
        DataFrame
            A row for each combination, with the columns ``estimate``, ``std_error``, ``z``, ``p_value``, ``ci_lower``
            and ``ci_upper``.
        """
        fit = table_of(self)
        matrix, index = _contrast_matrix(fit, weights)
        if isinstance(index, pd.RangeIndex):
            index = [_name_of_sum(row, fit.terms.names) for row in matrix]
        estimates = fit.combinations(matrix, [str(label) for label in index])
        return _table(fit, estimates, index, alpha, exponentiate)

    @carried_over(TABLE_MARGINS)
    def margins(
        self,
        at: Any,
        *,
        reference: Any = None,
        horizon: Any = None,
        start: Any = 0,
        alpha: float = 0.05,
        joint: bool = False,
    ) -> pd.DataFrame:
        """Estimate predictive margins: the cohort's mean prediction if some columns had given values for everyone.

        This is also called marginal standardisation or g-computation. It rests on the model being right.

        Parameters
        ----------
        at : dict
            For each column to set, a value or a list of them. Every combination gets a row. With ``{}``, no column is
            set.
        reference : value or dict, optional
            The setting to compare each row with. The table then has the means, the differences and, if all means are
            positive, the ratios.
        horizon : number, timedelta or list of those, optional
            For a Cox model, the time by which the risk is wanted. A list adds a level to the index. Each competing
            event gets a Cox model with the same terms, and the risk is then the cumulative incidence.
        start : number or timedelta, default=0
            For a Cox model, the risk is that of someone who has had no event of any kind by this time. It is on the
            scale of the horizon.
        alpha : float, default=0.05
            The significance level. Confidence intervals have the level ``1 - alpha``.
        joint : bool, default=False
            Whether the confidence intervals of a measure are simultaneous, so that they hold for all its rows at once.

        Returns
        -------
        DataFrame
            A row for each setting, with the columns ``estimate``, ``std_error``, ``z``, ``p_value``, ``ci_lower`` and
            ``ci_upper``. With a ``reference``, the index starts with the level ``measure``.
        """
        return margins(table_of(self), at, reference, horizon, start, alpha, check_flag(joint, "joint"))

    @carried_over(TABLE_PREDICT)
    def predict(self, data: Any, *, horizon: Any = None, start: Any = 0, alpha: float = 0.05) -> pd.DataFrame:
        """Predict the mean outcome for given covariates or, from a Cox model, the absolute risk of the event.

        Parameters
        ----------
        data : data frame or dict
            A row for each profile. It needs every column of the formula's right side, and any offset or baseline
            strata.
        horizon : number, timedelta or list of those, optional
            For a Cox model, the time by which the risk is wanted. A list adds a level to the index. Each competing
            event gets a Cox model with the same terms, and the risk is then the cumulative incidence.
        start : number or timedelta, default=0
            For a Cox model, the risk is that of someone who has had no event of any kind by this time. It is on the
            scale of the horizon.
        alpha : float, default=0.05
            The significance level. Confidence intervals have the level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each profile, with the columns ``estimate``, ``std_error``, ``z``, ``p_value``, ``ci_lower`` and
            ``ci_upper``. The interval is that of the mean or risk, and is no prediction interval for one outcome.
        """
        return predict(table_of(self), data, horizon, start, alpha)

    def report(self, path: str | Path, *, title: str | None = None) -> Path:
        """Write a self-contained HTML page with the table, warnings, design, settings and versions.

        Parameters
        ----------
        path : str or Path
            The file to write.
        title : str, optional
            The heading of the page, in place of the default one.

        Returns
        -------
        Path
            The file that was written.
        """
        return written(path, render_regression(self, title))
