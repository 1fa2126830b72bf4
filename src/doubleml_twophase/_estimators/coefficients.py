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
        """One row for each coefficient. ``exponentiate`` gives odds, rate or hazard ratios."""
        fit = table_of(self)
        return _table(fit, fit.coefficients, fit.terms.names, alpha, exponentiate)

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        hide_from_maketables("params")
        return self.summary()["estimate"]

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self.summary()["std_error"]

    @property
    def pvalues(self) -> pd.Series:
        """Their two-sided p-values."""
        return self.summary()["p_value"]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Their intervals, with the lower limits in column 0 and the upper in column 1."""
        return self.summary(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """Their covariance. For a sum or a test use ``contrast`` or ``wald_test``, which correct its own leverage."""
        fit = table_of(self)
        return pd.DataFrame(fit.coefficients.covariance[0].copy(), fit.terms.names, fit.terms.names)

    def wald_test(self, terms: Any) -> pd.Series:
        """The ``statistic``, ``df`` and ``p_value`` for all coefficients of a term, or of several, being zero.

        A term is named as in the formula, or by its columns alone. A single coefficient's name serves too.
        The statistic is Wald's chi-square. With few clusters or units, the p-value allows for those and is larger.
        """
        fit = table_of(self)
        names = _coefficients_of(fit, terms)
        label = terms if isinstance(terms, str) else ", ".join(terms)
        estimates = fit.contrasts_for_joint_test(names, label=label)
        return pd.Series(estimates.wald_test(len(names)), ["statistic", "df", "p_value"])

    def contrast(self, weights: Any, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Sums of the coefficients times weights: a dict by name, or a matrix with a row for each sum."""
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
        """The cohort's mean prediction if some columns had given values for everyone. It rests on the model.

        Parameters
        ----------
        at : dict
            For each column, a value or a list of them. Every combination gets a row. With {}, none is set.
        reference : value or dict, optional
            What to compare each row with. The table then has the means, the differences and, if all means are
            positive, the ratios.
        horizon, start : optional
            For a Cox model, as in `predict`.
        alpha, joint : optional
            With ``joint``, the 1 - ``alpha`` intervals of a measure hold for all its rows at once.
        """
        return margins(table_of(self), at, reference, horizon, start, alpha, check_flag(joint, "joint"))

    @carried_over(TABLE_PREDICT)
    def predict(self, data: Any, *, horizon: Any = None, start: Any = 0, alpha: float = 0.05) -> pd.DataFrame:
        """For each row of ``data``, the mean outcome or, from a Cox model, the absolute risk of the event.

        Parameters
        ----------
        data : data frame or dict
            The profiles, with every column of the formula's right side, and any offset or baseline strata.
        horizon : number, timedelta or list of them
            For a Cox model, the time by which the risk is wanted. A list adds a level to the index. Each competing
            event gets a Cox model with the same terms, and the risk is then the cumulative incidence.
        start : number or timedelta
            The risk is that of someone who has had no event of any kind by this time. It is on the horizon's scale.
        alpha : float
            The intervals have the level 1 - ``alpha``. They are those of the mean or risk, and not of one outcome.
        """
        return predict(table_of(self), data, horizon, start, alpha)

    def report(self, path: str | Path, *, title: str | None = None) -> Path:
        """Write a self-contained HTML page with the table, warnings, design, settings and versions; return its path."""
        return written(path, render_regression(self, title))
