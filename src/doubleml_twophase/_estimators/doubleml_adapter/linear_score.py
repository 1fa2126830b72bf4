"""The engine's solution, written as DoubleML's linear score psi = psi_a theta + psi_b."""

from typing import Any

import numpy as np
from doubleml.double_ml_score_mixins import LinearScoreMixin

from ..._common import Array
from ..._results.fitted import fit_of
from ..._scores.score import Score
from ..._targets.estimands import Estimand
from ..._targets.units import Units
from .base import TwoPhaseBase
from .slots import held_out_predictions
from .stored_models import stored_models


def enriched_denominator(score: Score, estimand: Estimand) -> Array:
    """D of theta = E[N] / E[D], enriched, as (n_entries,). It is the first ratio's, which all the arms share."""

    def first_denominator(units: Units) -> Array:
        _, denominators = score.target.terms(units, estimand)
        return denominators[:1]

    return np.asarray(score.enriched(first_denominator)[0])


def implied_numerator(theta: float, influence: Array, denominator: Array, mean_denominator: Array) -> Array:
    """N = influence E[D] + theta D, so that E[N] / E[D] is theta and (N - theta D) / E[D] is the influence.

    So N holds any correction for the nuisances that the influence does. ``influence``, D and N are (n_entries,).
    """
    return np.asarray(influence * mean_denominator + theta * denominator)


class EnrichedScore(LinearScoreMixin, TwoPhaseBase):  # type: ignore[misc]
    """DoubleML solves this score for ``coef``. `SurveyInference` then takes the standard error from it."""

    def _nuisance_est(
        self, smpls: Any, n_jobs_cv: Any, external_predictions: Any, return_models: bool = False
    ) -> tuple[dict[str, Array], dict[str, Any]]:
        """DoubleML's hook for fitting the nuisances. The engine has fitted them, so this only reads its results."""
        return self._score_elements(), self._nuisance_results(return_models)

    def _score_elements(self) -> dict[str, Array]:
        """psi_a = -w D and psi_b = w N, each (n,), where w is the survey weight."""
        fit = fit_of(self)
        score = fit.scores[self._i_rep]
        ratios, influence_of_ratios, _ = score.solved_and_widened([self._estimand])
        contrast = self._coefficients(len(ratios))[self._i_treat]
        # DoubleML takes the standard error from psi, so the allowance for bias must multiply the influence.
        allowance = self._coefficient_estimates().stretch[self._i_rep, self._i_treat]
        theta = float(contrast @ ratios)
        influence = contrast @ (influence_of_ratios * allowance)

        denominator = enriched_denominator(score, self._estimand)
        numerator = implied_numerator(theta, influence, denominator, score.mean(denominator))
        entry_of_row = score.enrichment.positions()  # Rows with the same enriched terms may share an entry.
        survey_weight = fit.sample.design.survey_weight()
        return {
            "psi_a": -denominator[entry_of_row] * survey_weight,
            "psi_b": numerator[entry_of_row] * survey_weight,
        }

    def _nuisance_results(self, return_models: bool) -> dict[str, Any]:
        """For each nuisance, its predictions (n,) and targets (n,), NaN where a row has none, and its models."""
        fit = fit_of(self)
        design = fit.sample.design
        predictions = {}
        targets = {}
        models = {}
        for name, slot in self._slots.items():
            response, held_out = held_out_predictions(fit, slot, self._i_rep, self._i_treat)
            predictions[name] = design.on_all_rows(held_out)
            targets[name] = design.on_all_rows(np.where(response.applies, response.target, np.nan))
            if return_models:
                models[name] = stored_models(fit, slot, self._i_rep, self._i_treat, self.n_folds)
        return {"predictions": predictions, "targets": targets, "models": models if return_models else None}
