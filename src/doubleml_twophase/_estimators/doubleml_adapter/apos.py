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
    """The average potential outcome in each of several arms, from a two-phase sample. Used like ``DoubleMLAPOS``.

    ``coef`` and ``summary`` hold the arms' means, and ``causal_contrast`` gives their differences. The estimator is
    cross-fitted augmented inverse probability weighting (AIPW). The arms' probabilities come from one model, so they
    add up to 1.

    The effect is causal if no confounder is unmeasured, and if every unit could have been in each arm (positivity).

    Parameters
    ----------
    obj_dml_data : DoubleMLTwoPhaseData
        The data, with the role of each column and the sampling design.
    ml_g : "auto", learner or list of those, default="auto"
        The model of the outcome given the confounders, for each arm. ``"auto"`` is the built-in ridge regression, which
        needs no tuning. A scikit-learn learner is used as given. A list is stacked: its members are averaged, with the
        weights that give the least sampling-weighted loss out of fold.
    ml_m : "auto", classifier or list of those, default="auto"
        The multiclass model of the arm given the confounders, which gives the generalised propensity scores.
    treatment_levels : list
        The label of every arm, with the reference first. It is required.
    n_folds : int, default=5
        The number of folds of cross-fitting. Each unit is predicted by models that were trained on the other folds. 1
        turns cross-fitting off. Given any other number, ``"auto"`` leaves out each unit or cluster alone or, with
        learned enrichment, whole folds of a tenth at most. It keeps to folds that you set.
    n_rep : int, default=1
        How often the cross-fitting is repeated on new folds. The repetitions are pooled by their median. More of them
        make the result depend less on the seed.
    score : str, default="APO"
        The population whose means are estimated: ``"APO"`` for everyone, ``"ATO"`` for overlap weights, or
        ``"ATT[label]"`` for those in one arm.
    enrichment : "strata", "learned" or regressor, default="strata"
        How the unsampled units add precision, by augmenting the weighted phase-2 estimate. ``"strata"`` uses only the
        sampling stratum of each. ``"learned"`` uses a regression on all phase-1 columns, which gains where they predict
        the costly ones. A regressor takes the place of that built-in regression.
    stabilize : bool, default=False
        Whether to stack your learners with the built-in model, so that they count only as far as they predict better.
        Recommended for any flexible learner.
    ps_processor_config : PSProcessorConfig, optional
        DoubleML's settings for clipping the propensity scores, at 0.01 by default, and for their isotonic calibration.
        The calibration uses the sampling weights.
    draw_sample_splitting : bool, default=True
        Whether to draw the folds when the model is built. Set False to give them with ``set_sample_splitting``.
    random_state : int, optional
        Seeds the folds, every learner that has no seed of its own, tuning and the bootstrap. Set it for a reproducible
        result.
    ml_q : "auto" or classifier, optional
        Estimates the probabilities of entering phase 2, for data with ``unknown_probabilities=True``. For data with
        ``invited_col`` it estimates those of responding. Either way, the costly columns must be missing at random given
        the phase-1 columns. By default such data use ``"auto"``, and other data refuse it.
    check_learners : bool, default=True
        Whether to compare the learners with a baseline, and raise a ``LearnerWarning`` if they predict poorly. The
        check never changes the estimate.
    progress : bool, default=False
        Whether to show a progress bar.
    missing : "indicator", optional
        The missing-indicator method, for gaps in the covariates. It fills the gaps in each covariate, and adjusts for
        whether the value was missing. It is not needed for the blanks of phase-2 columns on unsampled rows.
    horizon : number or timedelta, optional
        For a censored time-to-event outcome: the time by which risks are compared. ``ml_g`` then models the hazard of
        the event.
    ml_c : "auto", classifier or list of those, optional
        The model of the hazard of censoring, for inverse probability of censoring weighting (IPCW). By default it is
        the same as ``ml_g``.
    bias_allowance : bool, default=True
        Whether to widen the standard errors of ``"auto"`` for the bias that its shrinkage may leave. The factor is 1.41
        at most. With False they are those of sampling alone. ``diagnostics.standard_errors`` shows both.

    Examples
    --------
    The covariate ``x`` is measured for 40% of the cohort. The true differences are 1 and 2.

    >>> import numpy as np
    >>> import pandas as pd
    >>> from doubleml_twophase import DoubleMLTwoPhaseAPOS, DoubleMLTwoPhaseData
    >>> rng = np.random.default_rng(0)
    >>> cohort = pd.DataFrame({"arm": rng.integers(3, size=1500), "x": rng.standard_normal(1500), "q": 0.4})
    >>> cohort["y"] = cohort["arm"] + cohort["x"] + rng.standard_normal(1500)
    >>> cohort["x"] = cohort["x"].where(rng.random(1500) < 0.4)
    >>> data = DoubleMLTwoPhaseData(cohort, y_col="y", d_cols="arm", phase2_cols=["x"], prob_col="q")
    >>> model = DoubleMLTwoPhaseAPOS(data, treatment_levels=[0, 1, 2], random_state=0).fit()
    >>> print(model.causal_contrast(reference_levels=0).summary.round(2))
            coef  std err      t  P>|t|  2.5 %  97.5 %
    1 vs 0  0.95     0.11   9.05    0.0   0.75    1.16
    2 vs 0  1.86     0.10  18.32    0.0   1.66    2.06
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
        """The labels of the arms, in the order of ``coef``."""
        return list(self._levels)

    @property
    def n_treatment_levels(self) -> int:
        """The number of arms."""
        return len(self._levels)

    @property
    def summary(self) -> pd.DataFrame:
        """A table of each arm's mean outcome, with its standard error, test and 95% interval."""
        if self._fit is None:
            return pd.DataFrame(super().summary)
        columns = {"coef": self.coef, "std err": self.se, "t": self.t_stat, "P>|t|": self.pval}
        return pd.DataFrame(columns, self.treatment_levels).join(self.confint())

    def confint(self, joint: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Give confidence intervals for the arms' means.

        Parameters
        ----------
        joint : bool, default=False
            Whether the intervals are simultaneous, so that they hold for all arms at once. Call ``bootstrap`` first.
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        DataFrame
            A row for each arm, with the lower and the upper limit.
        """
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
        """Cross-fit the nuisance functions, and estimate each arm's mean.

        Parameters
        ----------
        n_jobs_cv : int, optional
            The number of parallel workers, shared by the fits of all arms and folds. -1 uses all processors.
        store_predictions : bool, default=True
            Whether to keep the nuisance functions' held-out predictions in ``predictions``. They are NaN on the
            unsampled rows.
        external_predictions : dict, optional
            Held-out predictions of your own, in place of a learner's. The keys are the arm's label, and then ``"ml_m"``
            or ``"ml_g"`` (also called ``"ml_g_d_lvl1"``). Each array has a row for every phase-1 unit and a column for
            each repetition. Only the sampled rows are read. With three or more arms, give ``"ml_m"`` for all or none.
        store_models : bool, default=False
            Whether to keep each fold's fitted learners in ``models``.
        n_jobs_models : int, optional
            The number of workers if ``n_jobs_cv`` is not given.

        Returns
        -------
        self
            The fitted model.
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
        """Estimate the treatment effects: each other arm's mean less that of a reference arm.

        Parameters
        ----------
        reference_levels : label or list of labels
            The arm to compare with, or several. Two references are compared with each other only once.

        Returns
        -------
        DoubleMLFramework
            The differences, named as in ``"1 vs 0"``, with ``summary``, ``confint`` and ``bootstrap``.
        """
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
