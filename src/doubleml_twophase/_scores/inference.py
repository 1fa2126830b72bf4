"""Estimates with their covariance, and the intervals and tests that follow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, ndtri

from .._common import Array, check_fraction, quantile, two_sided
from .._models.links import LINKS
from .._warnings import TwoPhaseWarning, warn
from .allowances import covariance_with_allowance, variance_with_allowance

_COLUMNS = ("estimate", "std_error", "z", "p_value", "ci_lower", "ci_upper")
JOINT_DRAWS = 100_000
# DoubleML pools repetitions by the median of their upper bounds at this critical value.
_POOLING_Z = 1.96
_JITTER = 1e-10  # Lets a correlation matrix that is singular to rounding be factorised.


@dataclass(frozen=True)
class Estimates:
    """Some quantities' estimates in each repetition. Finite degrees of freedom call for Student's t."""

    values: Array  # (n_repetitions, n_quantities)
    covariance: Array  # (n_repetitions, n_quantities, n_quantities) from sampling
    dof: Any = np.inf  # the design's, shared or one for each quantity
    bias: Array | None = None  # (n_repetitions, n_quantities) that the standard errors allow for
    support_dof: Any = np.inf  # one for each quantity whose variance rests on few units or events

    @property
    def point(self) -> Array:
        return _median(self.values)

    @property
    def all_se(self) -> Array:
        """By repetition, with the allowance."""
        return _standard_errors(np.diagonal(self.covariance, axis1=1, axis2=2), self.bias)

    def without_allowance(self) -> "Estimates":
        return replace(self, bias=None)

    @property
    def stretch(self) -> Array:
        """By repetition, the standard errors with the allowance over those without."""
        sampling = self.without_allowance().all_se
        return np.asarray(np.divide(self.all_se, sampling, out=np.ones(sampling.shape), where=sampling > 0))

    @property
    def interval_dof(self) -> Any:
        return np.minimum(self.dof, self.support_dof)

    @property
    def se(self) -> Array:
        if len(self.values) == 1:
            return np.asarray(self.all_se[0])
        return np.asarray((_median(self.values + _POOLING_Z * self.all_se) - self.point) / _POOLING_Z)

    def take(self, quantities: Array) -> "Estimates":
        dof, support_dof = (one[quantities] if np.ndim(one) else one for one in (self.dof, self.support_dof))
        bias = None if self.bias is None else self.bias[:, quantities]
        covariance = self.covariance[:, quantities[:, None], quantities]
        return Estimates(self.values[:, quantities], covariance, dof, bias, support_dof)

    def linear(self, matrix: Array) -> "Estimates":
        changed = self.transformed(self.values @ matrix.T, matrix)
        return replace(changed, dof=_fewest(self.dof, matrix), support_dof=_fewest(self.support_dof, matrix))

    def transformed(self, values: Array, jacobian: Array) -> "Estimates":
        """The delta method. ``jacobian`` is (n_new, n_quantities), or has one such for each repetition."""
        covariance = jacobian @ self.covariance @ jacobian.swapaxes(-1, -2)
        bias = None if self.bias is None else (jacobian @ self.bias[:, :, None])[:, :, 0]
        return replace(self, values=values, covariance=covariance, bias=bias)

    def map(self, function: Callable[[Array], Array], slope: Callable[[Array], Array]) -> "Estimates":
        """Each quantity through ``function``, by the delta method."""
        slopes = slope(self.values)
        covariance = self.covariance * slopes[:, :, None] * slopes[:, None, :]
        bias = None if self.bias is None else self.bias * slopes
        return replace(self, values=function(self.values), covariance=covariance, bias=bias)

    def linked(self, link: str) -> "Estimates":
        if link == "identity":
            return self
        function, _, slope = LINKS[link]
        return self.map(function, lambda values: 1 / slope(function(values)))

    def interval_through(self, link: str, alpha: float, joint: bool = False) -> Array:
        """Made on the link's scale, so that it stays within what is possible."""
        return LINKS[link][1](np.array(self.linked(link).interval(alpha, joint)))

    def z(self, value: float = 0.0) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(np.where(self.point == value, 0.0, (self.point - value) / self.se))

    def p_value(self, value: float = 0.0) -> Array:
        return np.where(self.dof > 0, two_sided(self.z(value), self.interval_dof), 1.0)

    def interval(
        self, alpha: float, joint: bool = False, basis: Array | None = None, draws: int = JOINT_DRAWS
    ) -> tuple[Array, Array]:
        """Bounds for each quantity, or for each row of ``basis`` times the quantities."""
        if (alpha := check_fraction(alpha, "alpha")) > 0.5:
            warn(
                f"You asked for a {100 * (1 - alpha):.3g}% interval. For a 95% one, set alpha=0.05 or, where the "
                "argument is a level, level=0.95.",
                TwoPhaseWarning,
            )
        values, se = self._singly(basis)
        dof = _fewest(self.interval_dof, basis)
        if joint:
            _, sampling_se = self.without_allowance()._singly(basis)
            pairs = zip(self.covariance, sampling_se, strict=True)
            critical = np.array([self._joint_critical(*pair, basis, alpha, draws) for pair in pairs])
        else:
            critical = quantile(1 - alpha / 2, dof)
        margin = np.where(np.asarray(dof) > 0, critical * se, np.inf)
        return _median(values - margin), _median(values + margin)

    def limit(self, critical: Array, basis: Array) -> Array:
        """For each row of ``basis``, its estimate moved by so many of its standard errors."""
        values, se = self._singly(basis)
        return _median(values + critical * se)

    def _singly(self, basis: Array | None) -> tuple[Array, Array]:
        """By repetition, the values and standard errors of many combinations, without their covariance."""
        if basis is None:
            return self.values, self.all_se
        variances = ((basis @ self.covariance) * basis).sum(axis=2)
        return self.values @ basis.T, _standard_errors(variances, None if self.bias is None else self.bias @ basis.T)

    def _joint_critical(self, covariance: Array, se: Array, basis: Array | None, alpha: float, draws: int) -> Array:
        """The quantile of the largest absolute t statistic. The draws are a fixed integration rule."""
        rng = np.random.default_rng(0)
        variances, directions = np.linalg.eigh(covariance)
        root = (directions * np.sqrt(np.maximum(variances, 0))) @ directions.T
        loadings = (root if basis is None else basis @ root) / np.where(se > 0, se, np.inf)[:, None]
        normal, largest = rng.standard_normal((len(root), draws)), np.zeros(draws)
        for block in np.array_split(loadings, len(loadings) * draws // 2_000_000 + 1):
            largest = np.maximum(largest, np.abs(block @ normal).max(axis=0))
        dof = np.maximum(_fewest(self.interval_dof, basis), 1)
        noise = (np.sqrt(rng.chisquare(own, draws) / own) if np.isfinite(own) else 1 for own in np.unique(dof))
        return np.asarray(np.array([np.quantile(largest / own, 1 - alpha) for own in noise])[_ranks(dof)])

    def wald_test(self, count: int) -> tuple[float, int, float]:
        """That the first ``count`` quantities are zero: the chi-square, its degrees of freedom and the p-value.

        The p-value is that of a smaller statistic where quantities rest on few units, and is F's with few clusters.
        """
        design_dof = np.min(self.dof)
        residual_dof = design_dof - count + 1
        if residual_dof < 1:
            raise ValueError(f"This test needs {count} degrees of freedom. There are too few clusters.")
        # The noise of a variance is 1 / dof. F allows for the design's, so only the rest is left to the normal scores.
        noise = np.maximum(1 / np.broadcast_to(self.support_dof, self.values.shape[1])[:count] - 1 / design_dof, 0)
        statistics, reduced = [], []
        for repetition, values in enumerate(self.values[:, :count]):
            covariance = self.covariance[repetition, :count, :count]
            if self.bias is not None:
                covariance = covariance_with_allowance(covariance, self.bias[repetition, :count])
            statistics.append(_wald_statistic(values, covariance))
            reduced.append(_squared_normal_scores(values, covariance, noise) if noise.any() else statistics[-1])
        tested = np.median(np.minimum(reduced, statistics))
        p_value = chdtrc(count, tested)
        if np.isfinite(design_dof):
            # Korn and Graubard's adjustment for a covariance from few clusters.
            p_value = fdtrc(count, residual_dof, tested * residual_dof / design_dof / count)
        return float(np.median(statistics)), count, float(p_value)

    def exponentiated(self, index: Sequence[Any] | pd.Index, alpha: float) -> pd.DataFrame:
        """The table of the ratios whose logarithms these are."""
        table, on_log_scale = self.table(index, alpha), ["estimate", "ci_lower", "ci_upper"]
        table[on_log_scale] = np.exp(table[on_log_scale])
        return table.rename(columns={"std_error": "std_error_of_log"})

    def table(
        self, index: Sequence[Any] | pd.Index, alpha: float = 0.05, joint: bool = False, value: float = 0.0
    ) -> pd.DataFrame:
        values = np.array([self.point, self.se, self.z(value), self.p_value(value), *self.interval(alpha, joint)]).T
        return pd.DataFrame(values, index, text_index(_COLUMNS))


def text_index(names: Sequence[str]) -> pd.Index:
    """pandas is much quicker to copy one than to make it. The copy is deep, since users may relabel it in place."""
    return _kept_index(tuple(names)).copy(deep=True)


@lru_cache
def _kept_index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)


def _wald_statistic(values: Array, covariance: Array) -> float:
    """v' C^-1 v. It is taken in standard errors, so that no quantity's unit makes the covariance look singular."""
    standardised, correlation = _in_standard_errors(values, covariance)
    return float(standardised @ np.linalg.pinv(correlation) @ standardised)


def _in_standard_errors(values: Array, covariance: Array) -> tuple[Array, Array]:
    """The values over their standard errors, and their correlation."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    return values / scale, covariance / np.outer(scale, scale)


def _squared_normal_scores(values: Array, covariance: Array, noise: Array) -> float:
    """Wald's statistic is a sum of squared t statistics, each given those before it. This is that of their z values.

    Each has 1 / ``noise`` degrees of freedom, and the best supported come first. So a level of two clusters does not
    take away the power of the test for the others.
    """
    order = np.argsort(noise, kind="stable")
    dof = np.divide(1, noise, out=np.full(len(noise), np.inf), where=noise > 0)
    standardised, correlation = _in_standard_errors(values[order], covariance[np.ix_(order, order)])
    root = np.linalg.cholesky(correlation + _JITTER * np.eye(len(order)))
    t = np.linalg.solve(root, standardised)
    return float(np.sum(ndtri(np.maximum(two_sided(t, dof[order]) / 2, 1e-300)) ** 2))


def _standard_errors(variances: Array, bias: Array | None) -> Array:
    variances = np.maximum(variances, 0)
    return np.asarray(np.sqrt(variances if bias is None else variance_with_allowance(variances, bias)))


def _fewest(dof: Any, matrix: Array | None) -> Any:
    """A combination has the fewest degrees of freedom among its parts."""
    if matrix is None or np.ndim(dof) == 0:
        return dof
    return np.where(matrix != 0, dof, np.inf).min(axis=1)


def _ranks(values: Any) -> Array:
    return np.unique(np.atleast_1d(values), return_inverse=True)[1]


def _median(values: Array) -> Array:
    return np.asarray(values[0] if len(values) == 1 else np.median(values, axis=0))


def styled(table: pd.DataFrame, decimals: int | None, treatment_names: Any, output_names: Any) -> pd.DataFrame:
    """A table under the display arguments of EconML's summaries."""
    parts = [
        f"{word} {', '.join(map(str, np.atleast_1d(names)))}"
        for word, names in (("of", treatment_names), ("on", output_names))
        if names is not None
    ]
    if parts:
        table = table.rename_axis(columns=f"Effect {' '.join(parts)}")
    return table if decimals is None else table.round(decimals)


class EffectInference:
    """Inference on one effect, under the names that EconML uses."""

    def __init__(self, name: str, estimates: Estimates) -> None:
        self._name, self._estimates = name, estimates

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
        """All of the above as a table with one row. EconML's ``tol`` has no effect, since the interval is exact."""
        table = self._estimates.table([self._name], 0.05 if alpha is None else alpha, value=value or 0.0)
        return styled(table, decimals, treatment_names, output_names)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().to_html())
