"""The DoubleML model of a treatment with several arms."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from doubleml.double_ml_framework import DoubleMLCore, DoubleMLFramework

from ..._columns.arms import check_categories
from ..._columns.labels import place_of
from ..._common import Array, RandomState, listing
from ..._conventions import DOUBLEML_MODEL, carried_over
from ..._learners.learners import Learner
from ..._results.fitted import fit_of
from ..._results.pairs import pair_weights
from ..._sample.regression import OUTCOME, TREATMENT
from ..._scores.inference import Estimates
from ..._targets.arm_means import ArmMeans
from ..._targets.estimands import ATE, Estimand
from ..arm_effects import ArmEffects
from .data import DoubleMLTwoPhaseData
from .framework import TwoPhaseFramework
from .model import TwoPhaseModel

# DoubleMLAPOS's names for a level's outcome model, and for that of all other levels, on which nothing depends.
_OWN_LEVEL, _OTHER_LEVELS = "ml_g_d_lvl1", "ml_g_d_lvl0"


class DoubleMLTwoPhaseAPOS(ArmEffects, TwoPhaseModel):
    """Each arm's mean outcome under two-phase sampling, used like ``DoubleMLAPOS``.

    ``coef`` and ``summary`` hold the means, and ``causal_contrast`` gives their differences. The arms' chances come
    from one model, so they add up to 1. The other arguments are those of `DoubleMLTwoPhaseWATE`.

    Parameters
    ----------
    obj_dml_data : DoubleMLTwoPhaseData
        The sample.
    ml_g, ml_m : "auto", learner or list of those
        The model of the outcome in each arm, and a multiclass classifier of the arm.
    treatment_levels : list
        Every arm, with the reference first.
    score : str
        The population: ``"APO"`` for everyone, ``"ATO"`` for the overlap, or ``"ATT[label]"`` for one arm's.
    """

    _target = ArmMeans()

    @carried_over(DOUBLEML_MODEL)
    def __init__(
        self,
        obj_dml_data: DoubleMLTwoPhaseData,
        ml_g: Any = "auto",
        ml_m: Any = "auto",
        treatment_levels: Any = (),
        n_folds: int = 5,
        n_rep: int = 1,
        score: Any = "APO",
        *,
        enrichment: Any = "strata",
        stabilize: bool = False,
        ps_processor_config: Any = None,
        draw_sample_splitting: bool = True,
        random_state: RandomState = None,
        ml_q: Any = None,
        check_learners: bool = True,
        progress: bool = False,
        missing: str | None = None,
        horizon: Any = None,
        ml_c: Any = None,
        bias_allowance: bool = True,
    ) -> None:
        self._levels = check_categories(() if treatment_levels is None else treatment_levels, "treatment_levels") or ()
        self._set_up(locals(), categories=self._levels)

    @property
    def _slots(self) -> dict[str, tuple[str, Sequence[int]]]:  # type: ignore[override]
        return {"ml_g": (OUTCOME, self._sample.arm_order), "ml_m": (TREATMENT, self._sample.arm_order)}

    @property
    def treatment_levels(self) -> list[Any]:
        """The arms, in the order of ``coef``."""
        return list(self._levels)

    @property
    def n_treatment_levels(self) -> int:
        """Their number."""
        return len(self._levels)

    @property
    def summary(self) -> pd.DataFrame:
        """Each arm's mean, with its test and interval."""
        if self._fit is None:
            return pd.DataFrame(super().summary)
        columns = {"coef": self.coef, "std err": self.se, "t": self.t_stat, "P>|t|": self.pval}
        return pd.DataFrame(columns, self.treatment_levels).join(self.confint())

    def confint(self, joint: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Intervals for the arms' means. Joint ones need a ``bootstrap`` first."""
        return super().confint(joint, level).set_axis(self.treatment_levels)

    def _resolved(self, score: Any) -> Estimand:
        return super()._resolved(ATE if score == "APO" else score)

    def _coefficients(self, n_ratios: int) -> Array:
        return np.eye(n_ratios)[list(self._sample.arm_order)]

    def _coefficient_estimates(self) -> Estimates:
        return fit_of(self).ratios([self._estimand]).linear(self._coefficients(len(self._levels)))

    def _places(self, labels: list[Any], argument: str) -> list[int]:
        places = [place for label in labels if (place := place_of(label, self._levels)) is not None]
        if len(set(places)) < len(labels):
            raise ValueError(f"{argument} must be one or more of {listing(self._levels, 10)}, each once, not {labels}.")
        return places

    def _only_learner(self, params_name: str) -> Learner:
        raise NotImplementedError(
            "The learners of several arms cannot be set or tuned one by one. Give each learner its parameters, or "
            "pass a GridSearchCV or a list of learners."
        )

    def fit(
        self,
        n_jobs_cv: int | None = None,
        store_predictions: bool = True,
        external_predictions: Any = None,
        store_models: bool = False,
        *,
        n_jobs_models: int | None = None,
    ) -> Self:
        """Fit the model. ``external_predictions`` has, by level, ``"ml_m"`` and ``"ml_g"`` (or ``"ml_g_d_lvl1"``).

        The fits of all arms and folds share one pool of workers, whose size is ``n_jobs_cv`` or else ``n_jobs_models``.
        """
        if isinstance(external_predictions, dict):
            places = self._places(list(external_predictions), "The keys of external_predictions")
            external_predictions = {
                self._dml_data.d_cols[place]: {
                    "ml_g" if name == _OWN_LEVEL else name: values
                    for name, values in own.items()
                    if name != _OTHER_LEVELS
                }
                for place, own in zip(places, external_predictions.values(), strict=True)
            }
        return super().fit(
            n_jobs_models if n_jobs_cv is None else n_jobs_cv, store_predictions, external_predictions, store_models
        )

    def causal_contrast(self, reference_levels: Any) -> Any:
        """Every other arm less each of these, as a framework with ``summary``, ``confint`` and ``bootstrap``."""
        design, levels = fit_of(self).sample.design, self.treatment_levels
        references = list(reference_levels) if np.ndim(reference_levels) else [reference_levels]
        if not (places := self._places(references, "reference_levels")):
            raise ValueError(f"reference_levels must be one or more of {listing(levels, 10)}, but is empty.")
        pairs = [(k, base) for j, base in enumerate(places) for k in range(len(levels)) if k not in places[: j + 1]]
        weights = np.array([np.eye(len(levels))[k] - np.eye(len(levels))[base] for k, base in pairs])
        # Each arm's mean has its own allowance for bias, and so has each contrast.
        by_pair = np.array([pair_weights(levels, levels[base], levels[k]) for k, base in pairs])
        effects = fit_of(self).effects([self._estimand]).linear(by_pair)
        of_sampling = self.framework.scaled_psi / self._coefficient_estimates().stretch.T
        scores = np.einsum("ck,nkr->ncr", weights, of_sampling) * effects.stretch.T
        standard_errors = np.linalg.norm(scores, axis=0) / design.n
        core = DoubleMLCore(weights @ self.all_coef, standard_errors, np.full(len(pairs), float(design.n)), scores)
        plain = DoubleMLFramework(core, [f"{levels[k]} vs {levels[base]}" for k, base in pairs])
        return TwoPhaseFramework(plain, effects.interval_dof, design.n_independent, self._seed)
