"""DoubleML's standard errors, intervals, tests and bootstrap under a survey's design and degrees of freedom."""

from typing import Any, Self

import numpy as np
from doubleml.double_ml import DoubleML
from doubleml.double_ml_framework import DoubleMLFramework
from scipy.special import ndtr, stdtr

from ..._common import Array, Stream, check_count, generator, listing
from ..._results.fitted import fit_of
from ..._sample.sample import TwoPhaseSample
from ..._scores.inference import quantile
from . import bootstrap


class StudentFramework(DoubleMLFramework):  # type: ignore[misc]
    """DoubleML takes normal quantiles, so each level is swapped for the one whose normal quantile is Student's."""

    dof: float

    @property
    def all_pvals(self) -> Array:
        return np.asarray(2 * stdtr(self.dof, -np.abs(self.all_t_stats)))

    def confint(self, joint: bool = False, level: float = 0.95) -> Any:
        table = super().confint(joint, level)
        if not joint:
            margin = quantile((1 + level) / 2, self.dof) * self.all_ses
            table.loc[:, :] = np.median([self.all_thetas - margin, self.all_thetas + margin], axis=2).T
        return table

    def _calc_sensitivity_analysis(self, cf_y: float, cf_d: float, rho: float, level: float) -> Any:
        inside = isinstance(level, float) and 0 < level < 1
        widened = min(float(ndtr(quantile(level, self.dof))), 1 - 1e-15) if inside else level
        return super()._calc_sensitivity_analysis(cf_y, cf_d, rho, widened)


class SurveyInference(DoubleML):  # type: ignore[misc]
    _sample: TwoPhaseSample
    _seed: int

    def bootstrap(self, method: str = "normal", n_rep_boot: int = 500) -> Self:
        """DoubleML's multiplier bootstrap over rows or clusters, for ``confint(joint=True)`` and ``p_adjust``."""
        fit_of(self)
        if method not in bootstrap.METHODS:
            raise ValueError(f"method must be one of {listing(bootstrap.METHODS)}, not {method!r}.")
        draws, framework = check_count(n_rep_boot, "n_rep_boot", minimum=1), self._framework
        count = self._sample.design.n_independent
        statistics = [
            bootstrap.t_statistics(
                framework.scaled_psi[:count, 0, r],
                method,
                draws,
                generator(self._seed, Stream.BOOTSTRAP, r),
                self._sample.design.dof,
            )
            for r in range(self.n_rep)
        ]
        framework._boot_t_stat = np.array(statistics).T[:, None, :]
        framework._boot_method, framework._n_rep_boot = method, draws
        return self

    @property
    def pval(self) -> Array:
        """The two-sided p-value; with clusters or survey weights, from Student's t."""
        dof, t = self._sample.design.dof, -np.abs(self.t_stat)
        return np.asarray(2 * (ndtr(t) if np.isinf(dof) else stdtr(dof, t)))

    def _se_causal_pars(self) -> tuple[Any, Any]:
        psi, slope = self._psi[:, self._i_rep, 0], self._psi_deriv[:, self._i_rep, 0]
        return np.linalg.norm(self._sample.design.as_independent_rows(psi)) / abs(slope.sum()), self._sample.n

    def construct_framework(self) -> Any:
        framework, sample = super().construct_framework(), self._sample
        if np.isinf(sample.design.dof):
            return framework
        elements = framework.sensitivity_elements
        for scores in [framework.scaled_psi, *([elements["psi_max_bias"]] if elements else [])]:
            for r in range(self.n_rep):
                scores[:, 0, r] = sample.design.as_independent_rows(scores[:, 0, r])
        student = StudentFramework(framework.dml_core, framework.treatment_names)
        student.dof = sample.design.dof
        return student
