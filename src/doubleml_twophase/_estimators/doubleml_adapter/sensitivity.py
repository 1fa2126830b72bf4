"""DoubleML's sensitivity analysis, from enriched elements."""

from typing import Any, Self

import numpy as np

from ..._results import sensitivity
from ..._results.fitted import fit_of
from .base import TwoPhaseBase


class EnrichedSensitivity(TwoPhaseBase):
    """DoubleML bounds the bias from sigma^2 = E[(Y - mu)^2] and nu^2 = E[alpha^2], alpha being the representer."""

    # Whether nu^2 is the debiased estimate in every repetition, and not the plug-in one.
    _nu2_is_orthogonal: bool

    def _sensitivity_element_est(self, preds: Any) -> dict[str, Any]:
        """DoubleML's hook for sigma^2 and nu^2, their scores (n,), and the Riesz representer alpha (n,)."""
        fit = fit_of(self)
        design = fit.sample.design
        score = fit.scores[self._i_rep]
        elements = sensitivity.Elements.of(score, self._estimand)
        if not elements.is_orthogonal:
            self._nu2_is_orthogonal = False
        representer = score.target.representer(score.units, self._estimand) / elements.mean_weight
        entry_of_row = score.enrichment.positions()
        return {
            "sigma2": elements.sigma2,
            "nu2": elements.nu2,
            "riesz_rep": design.on_all_rows(representer),
            "psi_sigma2": elements.psi_sigma2[entry_of_row] * design.survey_weight(),
            "psi_nu2": elements.psi_nu2[entry_of_row] * design.survey_weight(),
        }

    def construct_framework(self) -> Any:
        framework = super().construct_framework()
        # DoubleML's scaled score is minus the influence function. Unless the bias's has that sign too, the
        # standard errors of the lower and the upper bound change places.
        if self._sensitivity_implemented:
            framework.sensitivity_elements["psi_max_bias"] *= -1
        return framework

    def sensitivity_analysis(
        self, cf_y: float = 0.03, cf_d: float = 0.03, rho: float = 1.0, level: float = 0.95, null_hypothesis: Any = 0.0
    ) -> Self:
        """Bound the effect under unmeasured confounding, as DoubleML does.

        ``sensitivity_bounds`` gives the bounds as a table, and for any estimand.

        Parameters
        ----------
        cf_y : float, default=0.03
            The share of the outcome's residual variance that the unmeasured confounder explains.
        cf_d : float, default=0.03
            Its strength on the side of the treatment: the share that it explains of the variance of the Riesz
            representer. For the ATE, that is the signed inverse probability weight.
        rho : float, default=1.0
            The correlation of the errors that it causes in those two. 1 is the worst case.
        level : float, default=0.95
            The confidence level of the bounds' one-sided limits.
        null_hypothesis : float, default=0.0
            The effect to which the robustness values refer. They are the share ``cf_y = cf_d`` at which a bound, or its
            confidence limit, reaches it.

        Returns
        -------
        self
            The model, whose ``sensitivity_summary``, ``sensitivity_params`` and ``sensitivity_plot`` now show the
            result.
        """
        sensitivity.refuse_unsupported(fit_of(self).sample)
        if not self._sensitivity_implemented:
            raise NotImplementedError("The arms' means have no sensitivity analysis. Use sensitivity_bounds.")
        if not self._nu2_is_orthogonal:
            sensitivity.warn_of_fallback()
        null = np.full(1, null_hypothesis, dtype=float)
        super().sensitivity_analysis(float(cf_y), float(cf_d), float(rho), level, null)
        return self
