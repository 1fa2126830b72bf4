"""DoubleML's sensitivity analysis, from enriched elements."""

from typing import Any, Self

import numpy as np
from doubleml.double_ml import DoubleML

from ..._results import sensitivity
from ..._results.fitted import fit_of
from ..._sample.sample import TwoPhaseSample
from ..._targets.estimands import Estimand


class EnrichedSensitivity(DoubleML):  # type: ignore[misc]
    _sample: TwoPhaseSample
    _estimand: Estimand
    _nu2_is_orthogonal: bool

    def _sensitivity_element_est(self, preds: Any) -> dict[str, Any]:
        score = fit_of(self).scores[self._i_rep]
        elements, positions = sensitivity.Elements.of(score, self._estimand), score.enrichment.positions()
        self._nu2_is_orthogonal &= elements.is_orthogonal
        representer = score.target.representer(score.units, self._estimand) / elements.mean_weight
        design, psi = fit_of(self).sample.design, {"psi_sigma2": elements.psi_sigma2, "psi_nu2": elements.psi_nu2}
        found = {"sigma2": elements.sigma2, "nu2": elements.nu2, "riesz_rep": design.on_all_rows(representer)}
        return found | {name: values[positions] * design.survey_weight() for name, values in psi.items()}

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
        """DoubleML's analysis, for ``sensitivity_summary`` and ``sensitivity_plot``. See ``sensitivity_bounds``."""
        sensitivity.refuse_unsupported(fit_of(self).sample)
        if not self._sensitivity_implemented:
            raise NotImplementedError("The arms' means have no sensitivity analysis. Use sensitivity_bounds.")
        if not self._nu2_is_orthogonal:
            sensitivity.warn_of_fallback()
        null = np.full(1, null_hypothesis, dtype=float)
        super().sensitivity_analysis(float(cf_y), float(cf_d), float(rho), level, null)
        return self
