"""DoubleML's standard errors, intervals, tests and bootstrap under a survey's design and degrees of freedom."""

from typing import Any, Self

import numpy as np

from ..._common import Array, two_sided
from ..._results.fitted import fit_of
from ..._sample.design import Design
from .base import TwoPhaseBase
from .framework import TwoPhaseFramework


def standard_error(psi: Array, psi_derivative: Array, design: Design) -> Any:
    """sqrt(Var(sum psi)) / |sum psi'|, from the score psi (n,) and its derivative psi' (n,) in theta.

    The design answers for the variance: it turns psi into values whose squares sum to it.
    """
    return np.linalg.norm(design.as_independent_rows(psi)) / abs(psi_derivative.sum())


def _make_rows_independent(scores: Array, design: Design) -> None:
    """Replace each column of ``scores`` (n, n_coefs, n_repetitions) by the design's independent rows, in place."""
    for coef, repetition in np.ndindex(scores.shape[1:]):
        scores[:, coef, repetition] = design.as_independent_rows(scores[:, coef, repetition])


class SurveyInference(TwoPhaseBase):
    """DoubleML takes the rows of a score as independent, so it is given rows that are."""

    def bootstrap(self, method: str = "normal", n_rep_boot: int = 500) -> Self:
        """Run DoubleML's multiplier bootstrap, over rows or clusters.

        ``confint(joint=True)`` and ``p_adjust`` use its draws. It is seeded by ``random_state``.

        Parameters
        ----------
        method : {"normal", "wild", "Bayes"}, default="normal"
            The distribution of the random multipliers.
        n_rep_boot : int, default=500
            The number of bootstrap draws.

        Returns
        -------
        self
            The model, with the draws stored.
        """
        fit_of(self)  # Refuses a model that is not fitted.
        self._framework.bootstrap(method, n_rep_boot)
        return self

    @property
    def pval(self) -> Array:
        """The two-sided p-value of each coefficient. It is from Student's t where the confidence interval is."""
        return two_sided(self.t_stat, self._coefficient_estimates().interval_dof)

    def _se_causal_pars(self) -> tuple[Any, Any]:
        """DoubleML's hook for one standard error. The second value is the n by which it scales variances."""
        psi = self._psi[:, self._i_rep, self._i_treat]
        psi_derivative = self._psi_deriv[:, self._i_rep, self._i_treat]
        return standard_error(psi, psi_derivative, fit_of(self).sample.design), self._sample.n

    def construct_framework(self) -> Any:
        framework = super().construct_framework()
        design = fit_of(self).sample.design
        _make_rows_independent(framework.scaled_psi, design)
        if framework.sensitivity_elements:
            _make_rows_independent(framework.sensitivity_elements["psi_max_bias"], design)
        dof = self._coefficient_estimates().interval_dof
        return TwoPhaseFramework(framework, dof, design.n_independent, self._seed)
