"""Double machine learning in EconML's conventions."""

from collections.abc import Mapping
from typing import Any, ClassVar

from .._common import RandomState
from .._conventions import ECONML_MODEL, carried_over
from .._results.fitted import fit_of
from .._results.policy_tree import PolicyTree, TreeData
from .._sample.regression import OUTCOME, TREATMENT
from .._targets.arm_means import ArmMeans
from .._targets.target import Target
from .arm_effects import ArmEffects
from .cross_fitted import CrossFitted, checked_clip


class TwoPhaseWATE(ArmEffects, CrossFitted):
    """Weighted average treatment effects by double machine learning, without DoubleML.

    Parameters
    ----------
    model_propensity, model_regression : "auto", learner or list of those
        The models of the treatment and, for each arm, of the outcome. A learner is used as given; a list is
        stacked on its out-of-fold weighted loss.
    cv : int, splitter or list of (train, test)
        The folds, over all phase-1 rows. 1 turns cross-fitting off. Given any other number, "auto" leaves out each
        unit or cluster alone or, with learned enrichment, whole folds of a tenth at most, as far as clusters allow.
    mc_iters : int
        Repetitions of the cross-fitting, pooled by their median as in DoubleML.
    min_propensity : float
        Propensity scores are clipped to [min_propensity, 1 - min_propensity].
    enrichment : "strata", "learned" or regressor
        Whether phase 1 enters through stratum means, or through a regression on all its columns.
    stabilize : bool
        Stack the learners with a regularised baseline. Recommended for any flexible learner.
    n_jobs : int, optional
        Parallel fits, through joblib.
    random_state : int, optional
        Seeds the folds and every unseeded learner.
    model_sampling : "auto" or classifier, optional
        Estimates the sampling probabilities where they are unknown or, with ``invited``, those of responding
        (by default with "auto"). It implies learned enrichment.
    check_learners : bool
        Compare the learners with a baseline, and warn if they predict poorly.
    progress : bool
        Show a progress bar.
    missing : "indicator", optional
        Fills the gaps in each covariate, and adjusts for whether the value was missing.
    horizon : number or timedelta, optional
        For a censored outcome: the time by which risks are compared. ``model_regression`` then models the
        event's hazard.
    model_censoring : "auto", classifier or list of those, optional
        The model of the hazard of censoring. By default, the same as ``model_regression``.
    categories : list, optional
        The arms of a treatment with three or more. The first is the reference.
    bias_allowance : bool
        Widen the standard errors of "auto" for the bias that its shrinkage may leave, by a factor of 1.41 at most.
        With False they are those of sampling alone. ``diagnostics.standard_errors`` shows both.
    """

    _target: Target = ArmMeans()
    _learner_names: ClassVar[Mapping[str, str]] = {TREATMENT: "model_propensity", OUTCOME: "model_regression"}

    @carried_over(ECONML_MODEL)
    def __init__(
        self,
        model_propensity: Any = "auto",
        model_regression: Any = "auto",
        cv: Any = 5,
        mc_iters: int | None = 1,
        min_propensity: float = 0.01,
        enrichment: Any = "strata",
        stabilize: bool = False,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        *,
        model_sampling: Any = None,
        check_learners: bool = True,
        progress: bool = False,
        missing: str | None = None,
        horizon: Any = None,
        model_censoring: Any = None,
        categories: Any = None,
        bias_allowance: bool = True,
    ) -> None:
        self.model_propensity = model_propensity
        self.model_regression = model_regression
        self.cv = cv
        self.mc_iters = mc_iters
        self.min_propensity = min_propensity
        self.enrichment = enrichment
        self.stabilize = stabilize
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.model_sampling = model_sampling
        self.check_learners = check_learners
        self.progress = progress
        self.missing = missing
        self.horizon = horizon
        self.model_censoring = model_censoring
        self.categories = categories
        self.bias_allowance = bias_allowance

    def _clip(self) -> float:
        return checked_clip(self.min_propensity)

    def policy_tree(
        self, features: Any, depth: int = 2, *, phase: int | None = None, cost: float = 0.0, **tree_params: Any
    ) -> PolicyTree:
        """A tree of whom to treat so that the cohort's mean outcome, less the cost, is highest.

        Features known for everyone use the enriched scores of all rows. If one is known in phase 2 only, the sampled
        rows are used with their weights. ``phase`` is as in ``gate``, ``cost`` as in ``policy_value``, and
        ``tree_params`` go to the tree. Its ``value`` is what it gains, on units that it was not grown on.
        """
        fit = fit_of(self)
        return PolicyTree(TreeData.of(fit, features, depth, cost, phase, tree_params, self._provenance.seed)).fit()

    @property
    def models_propensity(self) -> list[list[Any]]:
        """The fitted propensity models, by repetition and fold: your learner, or a stack with ``predict_proba``.

        To keep the estimator small, the nuisance models are fitted again on first use, and are never pickled.
        """
        return self._models_without_arms(TREATMENT)

    @property
    def models_regression(self) -> list[list[tuple[Any, ...]]]:
        """The fitted outcome models, by repetition and fold, each a tuple with one for every listed arm."""
        arm_order = fit_of(self).sample.arm_order

        def as_listed(by_arm: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(by_arm[arm] for arm in arm_order)

        return [[as_listed(by_arm) for by_arm in by_fold] for by_fold in self._models(OUTCOME)]
