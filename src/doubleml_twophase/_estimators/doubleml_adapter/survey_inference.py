"""DoubleML's standard errors, intervals, tests and bootstrap under a survey's design and degrees of freedom."""

from typing import Any, Self

import numpy as np
from doubleml.double_ml import DoubleML
from doubleml.double_ml_framework import DoubleMLFramework
from scipy.special import ndtr, stdtr

from ..._common import Array, Stream, check_count, chunks, generator, listing
from ..._results.fitted import fit_of
from ..._sample.sample import TwoPhaseSample
from ..._scores.inference import quantile

_METHODS = ("Bayes", "normal", "wild")
_MOST_MULTIPLIERS = 2_000_000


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
        if method not in _METHODS:
            raise ValueError(f"method must be one of {listing(_METHODS)}, not {method!r}.")
        draws, framework = check_count(n_rep_boot, "n_rep_boot", minimum=1), self._framework
        design = self._sample.design
        statistics = [
            _t_statistics(influence, method, draws, generator(self._seed, Stream.BOOTSTRAP, r), design.dof)
            for r, influence in enumerate(framework.scaled_psi[: design.n_independent, 0].T)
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


def _multipliers(method: str, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    if method == "Bayes":
        return rng.standard_exponential(shape) - 1
    normal = rng.standard_normal(shape)
    return normal if method == "normal" else np.asarray(normal / np.sqrt(2) + (rng.standard_normal(shape) ** 2 - 1) / 2)


def _t_statistics(influence: Array, method: str, draws: int, rng: np.random.Generator, dof: float) -> Array:
    """Finite ``dof`` adds the noise of the standard error, which makes the statistics Student's t."""
    total = np.zeros(draws)
    for part in chunks(len(influence), max(_MOST_MULTIPLIERS // draws, 1)):
        total += _multipliers(method, (draws, part.stop - part.start), rng) @ influence[part]
    if np.isfinite(dof):
        total /= np.sqrt(rng.chisquare(dof, draws) / dof)
    return np.asarray(total / np.linalg.norm(influence))
