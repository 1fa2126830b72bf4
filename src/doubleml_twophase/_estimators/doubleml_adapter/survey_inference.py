"""DoubleML's standard errors, intervals, tests and bootstrap under a survey's design and degrees of freedom."""

from typing import Any, Self

import numpy as np
from doubleml.double_ml import DoubleML

from ..._common import Array, two_sided
from ..._results.fitted import fit_of
from ..._sample.sample import TwoPhaseSample
from ..._scores.inference import Estimates
from .framework import TwoPhaseFramework


class SurveyInference(DoubleML):  # type: ignore[misc]
    _sample: TwoPhaseSample
    _seed: int

    def _coefficient_estimates(self) -> Estimates:
        """Of what ``coef`` holds."""
        raise NotImplementedError

    def bootstrap(self, method: str = "normal", n_rep_boot: int = 500) -> Self:
        """DoubleML's multiplier bootstrap over rows or clusters, for ``confint(joint=True)`` and ``p_adjust``."""
        fit_of(self)
        self._framework.bootstrap(method, n_rep_boot)
        return self

    @property
    def pval(self) -> Array:
        """The two-sided p-value; from Student's t where the interval is."""
        return two_sided(self.t_stat, self._coefficient_estimates().interval_dof)

    def _se_causal_pars(self) -> tuple[Any, Any]:
        psi, slope = self._psi[:, self._i_rep, self._i_treat], self._psi_deriv[:, self._i_rep, self._i_treat]
        return np.linalg.norm(fit_of(self).sample.design.as_independent_rows(psi)) / abs(slope.sum()), self._sample.n

    def construct_framework(self) -> Any:
        framework, design = super().construct_framework(), fit_of(self).sample.design
        elements = framework.sensitivity_elements
        for scores in [framework.scaled_psi, *([elements["psi_max_bias"]] if elements else [])]:
            for j, r in np.ndindex(scores.shape[1:]):
                scores[:, j, r] = design.as_independent_rows(scores[:, j, r])
        return TwoPhaseFramework(
            framework, self._coefficient_estimates().interval_dof, design.n_independent, self._seed
        )
