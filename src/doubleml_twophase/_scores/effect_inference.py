"""One effect's inference and summary, under the names and display arguments that EconML uses."""

from typing import Any

import numpy as np
import pandas as pd

from .inference import Estimates


class EffectInference:
    """Inference on one effect, under the names that EconML uses."""

    def __init__(self, name: str, estimates: Estimates) -> None:
        self._name = name
        self._estimates = estimates

    @property
    def mean_point(self) -> float:
        """The estimate."""
        return float(self._estimates.point[0])

    @property
    def stderr_mean(self) -> float:
        """Its standard error."""
        return float(self._estimates.se[0])

    def zstat(self, *, value: float | None = 0.0) -> float:
        """The test statistic for the hypothesis that the effect equals ``value``."""
        return float(self._estimates.z(value or 0.0)[0])

    def pvalue(self, *, value: float | None = 0.0) -> float:
        """The two-sided p-value for the hypothesis that the effect equals ``value``."""
        return float(self._estimates.p_value(value or 0.0)[0])

    def conf_int_mean(self, alpha: float | None = 0.05) -> tuple[float, float]:
        """The 1 - ``alpha`` confidence interval."""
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
        """All of the above as a table with one row. EconML's ``tol`` has no effect: the interval is not simulated."""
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
