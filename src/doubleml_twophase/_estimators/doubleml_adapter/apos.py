"""The DoubleML model of a treatment with several arms."""

from typing import Any, Self

import numpy as np
import pandas as pd
from doubleml.double_ml_framework import DoubleMLCore, DoubleMLFramework

from ..._columns.arms import listed_arms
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
from .settings import Settings
from .slots import Slot

# DoubleMLAPOS's names for a level's outcome model, and for that of all other levels, on which nothing depends.
_OWN_LEVEL = "ml_g_d_lvl1"
_OTHER_LEVELS = "ml_g_d_lvl0"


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
        self._levels = listed_arms(treatment_levels, "treatment_levels")
        settings = Settings(
            learners={"ml_g": ml_g, "ml_m": ml_m},
            n_folds=n_folds,
            n_rep=n_rep,
            score=score,
            enrichment=enrichment,
            stabilize=stabilize,
            ps_processor_config=ps_processor_config,
            draw_sample_splitting=draw_sample_splitting,
            random_state=random_state,
            ml_q=ml_q,
            check_learners=check_learners,
            progress=progress,
            missing=missing,
            horizon=horizon,
            ml_c=ml_c,
            bias_allowance=bias_allowance,
        )
        self._set_up(obj_dml_data, settings, categories=self._levels)

    @property
    def _slots(self) -> dict[str, Slot]:
        arms = self._sample.arm_order
        return {
            "ml_g": Slot("ml_g", OUTCOME, rows=arms),
            "ml_m": Slot("ml_m", TREATMENT, rows=arms, is_propensity=True),
        }

    def _settings_of_treatment(self) -> dict[str, Any]:
        return {"treatment_levels": self._sample.listed_labels}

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

    def _estimand_of_score(self, score: Any) -> Estimand:
        return super()._estimand_of_score(ATE if score == "APO" else score)

    def _coefficients(self, n_ratios: int) -> Array:
        """Each coefficient is one arm's mean, in the order of ``treatment_levels``."""
        return np.eye(n_ratios)[list(self._sample.arm_order)]

    def _coefficient_estimates(self) -> Estimates:
        arm_means = fit_of(self).ratios([self._estimand])
        return arm_means.linear(self._coefficients(len(self._levels)))

    def _places(self, labels: list[Any], argument: str) -> list[int]:
        """Where each label is in ``treatment_levels``. An unknown or repeated one is refused."""
        places: list[int] = []
        for label in labels:
            place = place_of(label, self._levels)
            if place is None or place in places:
                raise ValueError(
                    f"{argument} must be one or more of {listing(self._levels, 10)}, each once, not {labels}."
                )
            places.append(place)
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
        if isinstance(external_predictions, dict):  # DoubleML refuses anything else but None.
            external_predictions = self._renamed_predictions(external_predictions)
        n_jobs = n_jobs_models if n_jobs_cv is None else n_jobs_cv
        return super().fit(n_jobs, store_predictions, external_predictions, store_models)

    def _renamed_predictions(self, by_level: dict[Any, Any]) -> dict[str, dict[str, Any]]:
        """External predictions under this model's names: the levels as text, and the outcome's model as "ml_g"."""
        places = self._places(list(by_level), "The keys of external_predictions")
        by_treatment = {}
        for place, by_name in zip(places, by_level.values(), strict=True):
            renamed = {}
            for name, predictions in by_name.items():
                if name == _OWN_LEVEL:
                    renamed["ml_g"] = predictions
                elif name != _OTHER_LEVELS:
                    renamed[name] = predictions
            by_treatment[self._dml_data.d_cols[place]] = renamed
        return by_treatment

    def causal_contrast(self, reference_levels: Any) -> Any:
        """Every other arm less each of these, as a framework with ``summary``, ``confint`` and ``bootstrap``."""
        fit = fit_of(self)
        design = fit.sample.design
        levels = self.treatment_levels
        labels = list(reference_levels) if np.ndim(reference_levels) else [reference_levels]
        references = self._places(labels, "reference_levels")
        if not references:
            raise ValueError(f"reference_levels must be one or more of {listing(levels, 10)}, but is empty.")
        pairs = _pairs_with(references, len(levels))

        # The same contrasts twice: as weights on the arms' means, and on the engine's effects of all pairs of arms.
        identity = np.eye(len(levels))
        on_means = np.array([identity[arm] - identity[reference] for arm, reference in pairs])
        on_effects = np.array([pair_weights(levels, levels[reference], levels[arm]) for arm, reference in pairs])
        effects = fit.effects([self._estimand]).linear(on_effects)

        scores = contrast_scores(
            self.framework.scaled_psi, on_means, self._coefficient_estimates().stretch, effects.stretch
        )
        core = DoubleMLCore(
            all_thetas=on_means @ self.all_coef,
            all_ses=np.linalg.norm(scores, axis=0) / design.n,
            var_scaling_factors=np.full(len(pairs), float(design.n)),
            scaled_psi=scores,
        )
        names = [f"{levels[arm]} vs {levels[reference]}" for arm, reference in pairs]
        return TwoPhaseFramework(DoubleMLFramework(core, names), effects.interval_dof, design.n_independent, self._seed)


def _pairs_with(references: list[int], n_arms: int) -> list[tuple[int, int]]:
    """(arm, reference) for each reference and every other arm. Two references are compared only once."""
    pairs = []
    for number, reference in enumerate(references):
        references_so_far = references[: number + 1]
        pairs += [(arm, reference) for arm in range(n_arms) if arm not in references_so_far]
    return pairs


def contrast_scores(scores: Array, contrasts: Array, allowance_of_means: Array, allowance_of_contrasts: Array) -> Array:
    """b_c sum_k C_ck psi_k / a_k, as (n, n_contrasts, n_repetitions).

    psi has the arms' ``scores`` (n, n_arms, n_repetitions), and C the ``contrasts`` (n_contrasts, n_arms). Each mean's
    score holds its factor for bias, a (n_repetitions, n_arms). A contrast has its own, b (n_repetitions, n_contrasts).
    """
    without_allowance = scores / allowance_of_means.T
    return np.asarray(np.einsum("ck,nkr->ncr", contrasts, without_allowance) * allowance_of_contrasts.T)
