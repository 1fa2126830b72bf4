"""The DoubleML model of a binary treatment."""

from typing import Any

from ..._common import RandomState
from ..._conventions import DOUBLEML_MODEL, carried_over
from ..._results.fitted import fit_of
from ..._results.policy_tree import TreeData
from ..._sample.regression import OUTCOME, TREATMENT
from ..._targets.arm_means import ArmMeans
from ..arm_effects import ArmEffects
from . import policy
from .data import DoubleMLTwoPhaseData
from .model import TwoPhaseModel
from .settings import Settings
from .slots import Slot


class DoubleMLTwoPhaseWATE(ArmEffects, TwoPhaseModel):
    """Weighted average treatment effects under two-phase sampling, used like ``DoubleMLIRM``.

    Parameters
    ----------
    obj_dml_data : DoubleMLTwoPhaseData
        The sample.
    ml_g, ml_m : "auto", learner or list of those
        The models of the outcome, for each arm, and of the treatment. A learner is used as given; a list is
        stacked on its out-of-fold weighted loss.
    n_folds : int
        1 turns cross-fitting off. Otherwise "auto" leaves out each unit or cluster alone or, with learned
        enrichment, whole folds of a tenth at most. It keeps to folds that you set.
    n_rep : int
        Repetitions of the cross-fitting.
    score : str or Estimand
        The estimand behind ``coef`` and ``summary``. ``wate_summary`` gives the others from the same fit.
    enrichment : "strata", "learned" or regressor
        Whether phase 1 enters through stratum means, or through a regression on all its columns.
    stabilize : bool
        Stack the learners with a regularised baseline. Recommended for any flexible learner.
    ps_processor_config : PSProcessorConfig, optional
        Clipping (0.01 by default) and isotonic calibration, which is weighted, of the propensity scores.
    draw_sample_splitting : bool
        Set False to give the folds with ``set_sample_splitting``.
    random_state : int, optional
        Seeds the folds, every unseeded learner, tuning and the bootstrap.
    ml_q : "auto" or classifier, optional
        Estimates the sampling probabilities of data with ``unknown_probabilities=True``, or those of
        responding for data with ``invited_col``; "auto" by default.
    check_learners : bool
        Compare the learners with a baseline, and warn if they predict poorly.
    progress : bool
        Show a progress bar.
    missing : "indicator", optional
        Fills the gaps in each covariate, and adjusts for whether the value was missing.
    horizon : number or timedelta, optional
        For a censored outcome: the time by which risks are compared. ``ml_g`` then models the event's hazard.
    ml_c : "auto", classifier or list of those, optional
        The model of the hazard of censoring. By default, the same as ``ml_g``.
    bias_allowance : bool
        Widen the standard errors of "auto" for the bias that its shrinkage may leave, by a factor of 1.41 at most.
        With False they are those of sampling alone. ``diagnostics.standard_errors`` shows both.
    """

    _target = ArmMeans()

    @carried_over(DOUBLEML_MODEL)
    def __init__(
        self,
        obj_dml_data: DoubleMLTwoPhaseData,
        ml_g: Any = "auto",
        ml_m: Any = "auto",
        n_folds: int = 5,
        n_rep: int = 1,
        score: Any = "ATE",
        enrichment: Any = "strata",
        stabilize: bool = False,
        ps_processor_config: Any = None,
        draw_sample_splitting: bool = True,
        random_state: RandomState = None,
        *,
        ml_q: Any = None,
        check_learners: bool = True,
        progress: bool = False,
        missing: str | None = None,
        horizon: Any = None,
        ml_c: Any = None,
        bias_allowance: bool = True,
    ) -> None:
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
        self._set_up(obj_dml_data, settings)

    @property
    def _slots(self) -> dict[str, Slot]:
        return {
            "ml_g0": Slot("ml_g", OUTCOME, rows=[0]),
            "ml_g1": Slot("ml_g", OUTCOME, rows=[1]),
            "ml_m": Slot("ml_m", TREATMENT, rows=[1], is_propensity=True),
        }

    def policy_tree(
        self, features: Any, depth: int = 2, *, phase: int | None = None, cost: float = 0.0, **tree_params: Any
    ) -> Any:
        """DoubleML's tree of whom to treat so that the cohort's mean outcome is highest, whatever the ``score``.

        Features known for everyone use the enriched scores of all rows. If one is known in phase 2 only, the sampled
        rows are used with their weights. ``phase`` is as in ``gate``, ``cost`` as in ``policy_value``, and
        ``tree_params`` go to the tree, with DoubleML's pruning by default. Its ``value`` is what it gains, on units
        that it was not grown on.
        """
        return policy.grown(TreeData.of(fit_of(self), features, depth, cost, phase, tree_params, self._seed))
