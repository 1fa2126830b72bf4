"""The paper's four estimators with parametric working models, and standardisation."""

from typing import Any

from .._common import RandomState, check_choice, check_count, check_flag, root_seed
from .._engine.engine import Engine
from .._engine.enriching import is_learned
from .._engine.parametric import Parametric
from .._models.working_models import PENALTIES
from .._parallel import Execution
from .._sample.sample import TwoPhaseSample
from .._scores.jackknife import Jackknife
from .._targets.arm_means import ArmMeans, InverseWeighted, Standardised
from .._targets.target import Target
from .._weights.sampling_model import SamplingModel
from .arm_effects import ArmEffects
from .standalone import Standalone

# What a fully measured unit contributes under each method.
TARGETS: dict[str, Target] = {
    "siw": InverseWeighted(),
    "eiw": InverseWeighted(),
    "sdr": ArmMeans(),
    "edr": ArmMeans(),
    "gcomp": Standardised(),
}
# The methods that weight phase 2 and do not enrich it.
_SIMPLY_WEIGHTED = ("siw", "sdr")
# The methods that use no model of the outcome.
_INVERSE_WEIGHTED = ("siw", "eiw")
VARIANCES = ("sandwich", "influence", "jackknife")


class ParametricTwoPhaseWATE(ArmEffects, Standalone):
    """Average treatment effects from a two-phase sample, with logistic and linear working models.

    It offers inverse probability weighting (IPW), its doubly robust augmented form (AIPW), and g-computation. The
    working models are fitted to phase 2 with the sampling weights, and without cross-fitting.

    The effect is causal if no confounder is unmeasured, and if every unit could have been in each arm (positivity).

    Parameters
    ----------
    method : {"edr", "sdr", "eiw", "siw", "gcomp"}, default="edr"
        The estimator. Those that end in ``dr`` are doubly robust (AIPW), and those that end in ``iw`` are inverse
        probability weighted. The first letter says whether phase 2 is simply weighted (``s``), or also enriched with
        the rest of the cohort (``e``). ``"gcomp"`` is g-computation, or standardisation: it averages the predictions of
        one outcome model for both arms. That model must be right, unless the probabilities of treatment are known.
    enrichment : "strata", "learned" or regressor, default="strata"
        How the unsampled units add precision, by augmenting the weighted phase-2 estimate. ``"strata"`` uses only the
        sampling stratum of each. ``"learned"`` uses a regression on all phase-1 columns, which gains where they predict
        the costly ones. A regressor takes the place of that built-in regression.
    jackknife_groups : int, optional
        Runs the delete-d jackknife, which fits again without each of this many groups of units. The paper uses 20. By
        default there is no jackknife.
    random_state : int, optional
        Seeds the jackknife's groups and learned enrichment.
    propensity_terms : list of columns or formula, optional
        The terms of the model of the propensity score, such as ``"age + I(age**2) + sex"``. By default they are the
        main effects of all covariates.
    outcome_terms : list of columns or formula, optional
        The terms of the model of the outcome. By default they are the main effects of all covariates. With ``"gcomp"``
        the treatment's main effect is added, and a formula may use the treatment by its name.
    penalty : "ridge" or "firth", optional
        Penalises the working models, for separation or a small phase 2. The ridge penalty is set by marginal
        likelihood. By default there is none.
    variance : {"sandwich", "influence", "jackknife"}, default="sandwich"
        How the standard errors are found. The sandwich allows for the estimation of the working models, and the plain
        influence function does not. ``"jackknife"`` needs ``jackknife_groups``.
    bias_correction : bool, default=True
        Whether the jackknife, if it runs, corrects the estimate for its small-sample bias.
    model_sampling : "auto" or classifier, optional
        Estimates the probabilities of entering phase 2 where they are unknown. The costly columns must then be missing
        at random: who was measured may depend on the phase-1 columns only. With ``invited`` in ``fit``, it models the
        probability of responding instead, by default with ``"auto"``. It implies learned enrichment.
    n_jobs : int, optional
        The number of jackknife fits run in parallel, through joblib. -1 uses all processors.
    progress : bool, default=False
        Whether to show the jackknife's progress.
    missing : "indicator", optional
        The missing-indicator method, for gaps in the covariates. It fills the gaps in each covariate, and adjusts for
        whether the value was missing. It is not needed for the blanks of phase-2 columns on unsampled rows.
    horizon : number or timedelta, optional
        For a censored time-to-event outcome: the time by which risks are compared. It needs ``method="edr"``.
        ``outcome_terms`` are then those of the hazard of the event.
    censoring_terms : list of columns or formula, optional
        The terms of the hazard of censoring, for inverse probability of censoring weighting (IPCW). By default they are
        the ``outcome_terms``.
    categories : list, optional
        The labels of the arms, for a treatment with three or more. The first is the reference.

    Examples
    --------
    In the formula, the dot stands for the main effects of all covariates.

    >>> from doubleml_twophase import ParametricTwoPhaseWATE, datasets
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = ParametricTwoPhaseWATE(outcome_terms=". + I(w^2)").fit(**study.fit_args)
    >>> print(model.arm_means("ATE").round(3))
                        estimate  std_error  ci_lower  ci_upper
    estimand arm
    ATE      untreated     0.204      0.013     0.179     0.230
             treated       0.611      0.024     0.563     0.659
    """

    def __init__(
        self,
        method: str = "edr",
        enrichment: Any = "strata",
        jackknife_groups: int | None = None,
        random_state: RandomState = None,
        *,
        propensity_terms: Any = None,
        outcome_terms: Any = None,
        penalty: str | None = None,
        variance: str = "sandwich",
        bias_correction: bool = True,
        model_sampling: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
        missing: str | None = None,
        horizon: Any = None,
        censoring_terms: Any = None,
        categories: Any = None,
    ) -> None:
        self.method = method
        self.enrichment = enrichment
        self.jackknife_groups = jackknife_groups
        self.random_state = random_state
        self.propensity_terms = propensity_terms
        self.outcome_terms = outcome_terms
        self.penalty = penalty
        self.variance = variance
        self.bias_correction = bias_correction
        self.model_sampling = model_sampling
        self.n_jobs = n_jobs
        self.progress = progress
        self.missing = missing
        self.horizon = horizon
        self.censoring_terms = censoring_terms
        self.categories = categories

    def _check_settings(self) -> None:
        method = check_choice(self.method, "method", TARGETS)
        variance = check_choice(self.variance, "variance", VARIANCES)
        if variance == "jackknife" and self.jackknife_groups is None:
            raise ValueError("variance='jackknife' needs the number of groups. Set jackknife_groups=20, say.")
        if method in _SIMPLY_WEIGHTED and (is_learned(self.enrichment) or self.model_sampling is not None):
            raise ValueError(
                f"method={method!r} is not enriched, but learned enrichment and estimated sampling probabilities "
                f"need that. Use method='e{method[1:]}'."
            )
        if self.horizon is not None and method != "edr":
            raise NotImplementedError(f"A censored outcome needs method='edr', not {method!r}.")
        if self.censoring_terms is not None and self.horizon is None:
            raise ValueError("censoring_terms is for a censored outcome. Set horizon and pass event, or drop it.")
        if self.penalty is not None:
            check_choice(self.penalty, "penalty", PENALTIES)
        check_flag(self.bias_correction, "bias_correction")
        if self.jackknife_groups is not None:
            check_count(self.jackknife_groups, "jackknife_groups", minimum=2)

    def _engine(self, sample: TwoPhaseSample) -> Engine:
        method = self.method.lower()
        variance = self.variance.lower()
        enriches = method not in _SIMPLY_WEIGHTED
        if not enriches and sample.design.is_estimated:
            raise ValueError(
                f"method={method!r} is not enriched, but the standard error under non-response needs that. Use "
                f"method='e{method[1:]}'."
            )
        return Engine(
            target=TARGETS[method],
            method=self._working_models(method, variance),
            enrichment=self.enrichment,
            seed=root_seed(self.random_state),
            sampling=SamplingModel(self.model_sampling, "model_sampling"),
            enriches=enriches,
            jackknife=self._jackknife(variance),
            execution=Execution(self.n_jobs, self.progress),
        )

    def _working_models(self, method: str, variance: str) -> Parametric:
        return Parametric(
            propensity_terms=self.propensity_terms,
            outcome_terms=self.outcome_terms,
            censoring_terms=self.censoring_terms,
            penalty=None if self.penalty is None else self.penalty.lower(),
            with_sandwich=variance != "influence",
            pools_arms=method == "gcomp",
            uses_outcome=method not in _INVERSE_WEIGHTED,
            jackknifes=variance == "jackknife",
        )

    def _jackknife(self, variance: str) -> Jackknife | None:
        """The jackknife runs whenever it has a number of groups, even if another method gives the variance."""
        if self.jackknife_groups is None:
            return None
        return Jackknife(
            groups=int(self.jackknife_groups),
            corrects_bias=bool(self.bias_correction),
            gives_variance=variance == "jackknife",
        )
