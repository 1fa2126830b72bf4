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
    """Weighted average treatment effects from weighted logistic and linear working models.

    Parameters
    ----------
    method : {"edr", "sdr", "eiw", "siw", "gcomp"}
        Enriched (e) or simply weighted (s); doubly robust (dr) or inverse probability weighted (iw). "gcomp"
        averages the predictions of one outcome model for both arms, which must be right unless the chances of
        treatment are known.
    enrichment : "strata", "learned" or regressor
        Whether phase 1 enters through stratum means, or through a regression on all its columns.
    jackknife_groups : int, optional
        Runs the delete-d jackknife with this many groups. The paper uses 20.
    random_state : int, optional
        Seeds the jackknife's groups and learned enrichment.
    propensity_terms, outcome_terms : list of columns or formula, optional
        Each model's terms, such as ``"age + I(age**2) + sex"``. By default, the main effect of every covariate.
        With "gcomp" the treatment's main effect is added, and a formula may use the treatment by its name.
    penalty : {"ridge", "firth"}, optional
        For separation or a small phase 2. The ridge penalty is set by marginal likelihood.
    variance : {"sandwich", "influence", "jackknife"}
        The sandwich allows for the estimation of the working models; the plain influence function does not.
    bias_correction : bool
        Whether the jackknife, if it runs, corrects the estimate.
    model_sampling : "auto" or classifier, optional
        Estimates the sampling probabilities where they are unknown or, with ``invited``, those of responding
        (by default with "auto"). It implies learned enrichment.
    n_jobs : int, optional
        Parallel jackknife fits, through joblib.
    progress : bool
        Show the jackknife's progress.
    missing : "indicator", optional
        Fills the gaps in each covariate, and adjusts for whether the value was missing.
    horizon : number or timedelta, optional
        For a censored outcome, with "edr": the time by which risks are compared. ``outcome_terms`` are then those
        of the event's hazard.
    censoring_terms : list of columns or formula, optional
        The terms of the hazard of censoring. By default, ``outcome_terms``.
    categories : list, optional
        The arms of a treatment with three or more. The first is the reference.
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
