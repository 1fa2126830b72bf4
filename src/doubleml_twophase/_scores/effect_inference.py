"""One effect's inference and summary, under the names and display arguments that EconML uses."""

from typing import Any

import numpy as np
import pandas as pd

from .inference import Estimates


class EffectInference:
    """One effect with its standard error, test and confidence interval, under the names that EconML uses.

    ``ate_inference``, ``wate_inference`` and ``contrast`` of a fitted estimator of effects return it.

    Examples
    --------
    >>> from doubleml_twophase import ParametricTwoPhaseWATE, datasets
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> effect = ParametricTwoPhaseWATE().fit(**study.fit_args).ate_inference()
    >>> lower, upper = effect.conf_int_mean(alpha=0.1)
    >>> print(f"{effect.mean_point:.2f}, from {lower:.2f} to {upper:.2f}")
    0.41, from 0.36 to 0.45
    """

    def __init__(self, name: str, estimates: Estimates) -> None:
        self._name = name
        self._estimates = estimates

    @property
    def mean_point(self) -> float:
        """The point estimate of the effect."""
        return float(self._estimates.point[0])

    @property
    def stderr_mean(self) -> float:
        """The standard error of the estimated effect."""
        return float(self._estimates.se[0])

    def zstat(self, *, value: float | None = 0.0) -> float:
        """Give the test statistic for the hypothesis that the effect equals ``value``.

        Parameters
        ----------
        value : float, default=0.0
            The effect under the null hypothesis.

        Returns
        -------
        float
            The estimate less ``value``, divided by the standard error.
        """
        return float(self._estimates.z(value or 0.0)[0])

    def pvalue(self, *, value: float | None = 0.0) -> float:
        """Test the hypothesis that the effect equals ``value``.

        Parameters
        ----------
        value : float, default=0.0
            The effect under the null hypothesis.

        Returns
        -------
        float
            The two-sided p-value. It is from Student's t where the confidence interval is.
        """
        return float(self._estimates.p_value(value or 0.0)[0])

    def conf_int_mean(self, alpha: float | None = 0.05) -> tuple[float, float]:
        """Give the confidence interval of the effect.

        Parameters
        ----------
        alpha : float, default=0.05
            The significance level. Confidence intervals have the level ``1 - alpha``.

        Returns
        -------
        tuple of float
            The lower and the upper confidence limit.
        """
        lower, upper = self._estimates.interval(0.05 if alpha is None else alpha)
        return float(lower[0]), float(upper[0])

    def summary(
        self,
        alpha: float | None = 0.05,
        value: float | None = 0.0,
        decimals: int | None = None,
        tol: float | None = None,
        output_names: Any = None,
        treatment_names: Any = None,
    ) -> pd.DataFrame:
        """Tabulate the estimate, its standard error, its test and its confidence interval.

        Parameters
        ----------
        alpha : float, default=0.05
            The significance level. Confidence intervals have the level ``1 - alpha``.
        value : float, default=0.0
            The effect under the null hypothesis.
        decimals : int, optional
            The number of decimals to round to. By default nothing is rounded.
        tol : float, optional
            Ignored. It is EconML's tolerance for a simulated interval, and this interval is not simulated.
        output_names : str or list of str, optional
            The outcome's name, for the table's heading.
        treatment_names : str or list of str, optional
            The treatment's name, for the table's heading.

        Returns
        -------
        DataFrame
            One row, with the columns ``estimate``, ``std_error``, ``z``, ``p_value``, ``ci_lower`` and ``ci_upper``.
        """
        table = self._estimates.table([self._name], 0.05 if alpha is None else alpha, value=value or 0.0)
        return styled(table, decimals, treatment_names, output_names)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().to_html())


def styled(table: pd.DataFrame, decimals: int | None, treatment_names: Any, output_names: Any) -> pd.DataFrame:
    """The table rounded to any ``decimals``, and headed "Effect of ... on ..." as far as there are names."""
    heading = "Effect"
    if treatment_names is not None:
        heading += f" of {_joined(treatment_names)}"
    if output_names is not None:
        heading += f" on {_joined(output_names)}"
    if treatment_names is not None or output_names is not None:
        table = table.rename_axis(columns=heading)
    return table if decimals is None else table.round(decimals)


def _joined(names: Any) -> str:
    """One name, or several with commas between them."""
    return ", ".join(str(name) for name in np.atleast_1d(names))
