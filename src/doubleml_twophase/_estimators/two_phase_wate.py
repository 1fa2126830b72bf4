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
    """Average treatment effects from a two-phase sample, by double machine learning.

    The estimator is augmented inverse probability weighting (AIPW), which is doubly robust. Its nuisance functions, the
    propensity score and the outcome regression, are cross-fitted. The sampled units are weighted by the inverse of
    their probability of entering phase 2, and the rest of the cohort adds precision.

    One fit gives the effect in everyone (ATE), the treated (ATT), the untreated (ATU) and under overlap weights (ATO).
    The effect is causal if no confounder is unmeasured, and if every unit could have been in each arm (positivity). The
    class follows EconML's conventions, and does not need DoubleML.

    Parameters
    ----------
    model_propensity : "auto", learner or list of those, default="auto"
        The model of the propensity score: the probability of treatment given the confounders. ``"auto"`` is the
        built-in ridge regression, which needs no tuning. A scikit-learn learner is used as given. A list is stacked:
        its members are averaged, with the weights that give the least sampling-weighted loss out of fold.
    model_regression : "auto", learner or list of those, default="auto"
        The model of the outcome given the confounders, for each arm. It takes the same kinds of value as
        ``model_propensity``.
    cv : int, splitter or list of (train, test), default=5
        The folds of cross-fitting, over all phase-1 rows. Each unit is predicted by models that were trained on the
        other folds. 1 turns cross-fitting off. Given any other number, ``"auto"`` leaves out each unit or cluster
        alone. With learned enrichment it leaves out whole folds of a tenth at most, as far as clusters allow.
    mc_iters : int, default=1
        How often the cross-fitting is repeated on new folds. The repetitions are pooled by their median, as in
        DoubleML. More of them make the result depend less on the seed.
    min_propensity : float, default=0.01
        Estimated propensity scores are clipped to between ``min_propensity`` and ``1 - min_propensity``. This bounds
        the inverse probability weights where positivity nearly fails, that is, where some units have almost no chance
        of an arm.
    enrichment : "strata", "learned" or regressor, default="strata"
        How the unsampled units add precision, by augmenting the weighted phase-2 estimate. ``"strata"`` uses only the
        sampling stratum of each. ``"learned"`` uses a regression on all phase-1 columns, which gains where they predict
        the costly ones. A regressor takes the place of that built-in regression.
    stabilize : bool, default=False
        Whether to stack your learners with the built-in model, so that they count only as far as they predict better.
        Recommended for any flexible learner.
    n_jobs : int, optional
        The number of models fitted in parallel, through joblib. -1 uses all processors.
    random_state : int, optional
        Seeds the folds and every learner that has no seed of its own. Set it for a reproducible result.
    model_sampling : "auto" or classifier, optional
        Estimates the probabilities of entering phase 2 where they are unknown. The costly columns must then be missing
        at random: who was measured may depend on the phase-1 columns only. With ``invited`` in ``fit``, it models the
        probability of responding instead, by default with ``"auto"``. It implies learned enrichment.
    check_learners : bool, default=True
        Whether to compare the learners with a baseline, and raise a ``LearnerWarning`` if they predict poorly. The
        check never changes the estimate.
    progress : bool, default=False
        Whether to show a progress bar.
    missing : "indicator", optional
        The missing-indicator method, for gaps in the covariates. It fills the gaps in each covariate, and adjusts for
        whether the value was missing. It is not needed for the blanks of phase-2 columns on unsampled rows.
    horizon : number or timedelta, optional
        For a censored time-to-event outcome: the time by which risks are compared. ``model_regression`` then models the
        hazard of the event.
    model_censoring : "auto", classifier or list of those, optional
        The model of the hazard of censoring, for inverse probability of censoring weighting (IPCW). By default it is
        the same as ``model_regression``.
    categories : list, optional
        The labels of the arms, for a treatment with three or more. The first is the reference.
    bias_allowance : bool, default=True
        Whether to widen the standard errors of ``"auto"`` for the bias that its shrinkage may leave. The factor is 1.41
        at most. With False they are those of sampling alone. ``diagnostics.standard_errors`` shows both.

    Examples
    --------
    Most confounders are measured for about 600 of 2,000 units. ``fit_args`` holds the columns and the design.

    >>> from doubleml_twophase import TwoPhaseWATE, datasets
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = TwoPhaseWATE(random_state=0).fit(**study.fit_args)
    >>> print(model.summary(["ATE", "ATT"]).round(3))
         estimate  std_error       z  p_value  ci_lower  ci_upper
    ATE     0.416      0.031  13.326      0.0     0.354     0.477
    ATT     0.474      0.034  13.955      0.0     0.408     0.541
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
        """Learn a treatment rule, as a shallow decision tree.

        The tree says whom to treat so that the cohort's mean outcome, less the cost, is highest. Features that are
        known for everyone use the enriched scores of all rows. If one is known in phase 2 only, the sampled rows are
        used with their weights.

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
            Further arguments of scikit-learn's ``DecisionTreeClassifier``. ``min_samples_leaf`` is 8 by default.

        Returns
        -------
        PolicyTree
            The fitted tree. Its ``predict`` gives the advice, and its ``value`` is what it gains on units that it was
            not grown on.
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
