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
    """Average effects of a binary treatment from a two-phase sample, used like ``DoubleMLIRM``.

    The estimator is augmented inverse probability weighting (AIPW), which is doubly robust. Its nuisance functions, the
    propensity score and the outcome regression, are cross-fitted. The sampled units are weighted by the inverse of
    their probability of entering phase 2, and the rest of the cohort adds precision.

    The effect is causal if no confounder is unmeasured, and if every unit could have been in each arm (positivity).

    Parameters
    ----------
    obj_dml_data : DoubleMLTwoPhaseData
        The data, with the role of each column and the sampling design.
    ml_g : "auto", learner or list of those, default="auto"
        The model of the outcome given the confounders, for each arm. ``"auto"`` is the built-in ridge regression, which
        needs no tuning. A scikit-learn learner is used as given. A list is stacked: its members are averaged, with the
        weights that give the least sampling-weighted loss out of fold.
    ml_m : "auto", learner or list of those, default="auto"
        The model of the propensity score: the probability of treatment given the confounders. It takes the same kinds
        of value as ``ml_g``.
    n_folds : int, default=5
        The number of folds of cross-fitting. Each unit is predicted by models that were trained on the other folds. 1
        turns cross-fitting off. Given any other number, ``"auto"`` leaves out each unit or cluster alone or, with
        learned enrichment, whole folds of a tenth at most. It keeps to folds that you set.
    n_rep : int, default=1
        How often the cross-fitting is repeated on new folds. The repetitions are pooled by their median. More of them
        make the result depend less on the seed.
    score : str or Estimand, default="ATE"
        The estimand behind ``coef`` and ``summary``. It is ``"ATE"`` (everyone), ``"ATT"`` or ``"ATTE"`` (the treated),
        ``"ATU"`` (the untreated), ``"ATO"`` (overlap weights), ``"entropy"`` or an `Estimand`. ``wate_summary`` gives
        the others from the same fit.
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
    >>> from doubleml_twophase import DoubleMLTwoPhaseData, DoubleMLTwoPhaseWATE, datasets
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> data = DoubleMLTwoPhaseData(study.frame, **study.roles)
    >>> model = DoubleMLTwoPhaseWATE(data, score="ATTE", random_state=0).fit()
    >>> print(model.summary.round(3))
        coef  std err       t  P>|t|  2.5 %  97.5 %
    a  0.474    0.034  13.955    0.0  0.408   0.541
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
        """Learn a treatment rule, as a shallow decision tree.

        The tree says whom to treat so that the cohort's mean outcome, less the cost, is highest, whatever the
        ``score``. Features that are known for everyone use the enriched scores of all rows. If one is known in phase 2
        only, the sampled rows are used with their weights.

        Parameters
        ----------
        features : data frame
            The numeric columns on which the tree may split. Give their values, not their names. For categories without
            an order, give indicators.
        depth : int, default=2
            The greatest depth of the tree.
        phase : 1 or 2, optional
            The phase in which the features are known. 1 uses every row, which is more precise, and 2 uses the sampled
            rows alone. Set 2 if any part is costly. By default the unsampled rows are used only if they are complete
            and agree with the weighted sampled rows. A group, or a column of few values, must also follow from the
            strata and the model's phase-1 columns.
        cost : float, default=0.0
            What treating one unit costs, in the outcome's unit. It is subtracted for each unit that is treated.
        **tree_params : dict
            Further arguments of scikit-learn's ``DecisionTreeClassifier``. The defaults are DoubleML's:
            ``min_samples_leaf=8``, and pruning with ``ccp_alpha=0.01``.

        Returns
        -------
        DoubleMLPolicyTree
            The fitted tree. Its ``predict`` gives the advice, and its ``value`` is what it gains on units that it was
            not grown on.
        """
        return policy.grown(TreeData.of(fit_of(self), features, depth, cost, phase, tree_params, self._seed))
