"""The paper's four estimators with parametric working models, and standardisation."""

from collections.abc import Callable
from typing import Any

from .._common import RandomState, check_choice, check_count, check_flag, root_seed
from .._engine.engine import Engine
from .._engine.enriching import is_learned
from .._engine.parametric import Parametric
from .._models.working_models import PENALTIES
from .._parallel import Execution
from .._sample.sample import TwoPhaseSample
from .._scores.score import Jackknife
from .._targets.arm_means import ArmMeans, InverseWeighted, Standardised
from .._targets.target import Target
from .._weights.sampling_model import SamplingModel
from .arm_effects import ArmEffects
from .standalone import Standalone

TARGETS: dict[str, Target] = dict.fromkeys(("siw", "eiw"), InverseWeighted())
TARGETS |= dict.fromkeys(("sdr", "edr"), ArmMeans()) | {"gcomp": Standardised()}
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

    def _engine(self) -> Callable[[TwoPhaseSample], Engine]:
        method = check_choice(self.method, "method", TARGETS)
        variance = check_choice(self.variance, "variance", VARIANCES)
        groups = self.jackknife_groups
        if variance == "jackknife" and groups is None:
            raise ValueError("variance='jackknife' needs the number of groups. Set jackknife_groups=20, say.")
        if method.startswith("s") and (is_learned(self.enrichment) or self.model_sampling is not None):
            raise ValueError(
                f"method={method!r} is not enriched, but learned enrichment and estimated sampling probabilities "
                f"need that. Use method='e{method[1:]}'."
            )
        if self.horizon is not None and method != "edr":
            raise NotImplementedError(f"A censored outcome needs method='edr', not {method!r}.")
        if self.censoring_terms is not None and self.horizon is None:
            raise ValueError("censoring_terms is for a censored outcome. Set horizon and pass event, or drop it.")
        terms = self.propensity_terms, self.outcome_terms, self.censoring_terms
        penalty = None if self.penalty is None else check_choice(self.penalty, "penalty", PENALTIES)
        flags = variance != "influence", method == "gcomp", not method.endswith("iw"), variance == "jackknife"
        models = Parametric(*terms, penalty, *flags)
        corrects_bias, jackknife = check_flag(self.bias_correction, "bias_correction"), None
        if groups is not None:
            jackknife = Jackknife(check_count(groups, "jackknife_groups", 2), corrects_bias, variance == "jackknife")
        seed, sampling = root_seed(self.random_state), SamplingModel(self.model_sampling, "model_sampling")

        def engine(sample: TwoPhaseSample) -> Engine:
            if not (enriches := not method.startswith("s")) and sample.design.is_estimated:
                raise ValueError(
                    f"method={method!r} is not enriched, but the standard error under non-response needs that. Use "
                    f"method='e{method[1:]}'."
                )
            execution = Execution(self.n_jobs, self.progress)
            return Engine(TARGETS[method], models, self.enrichment, seed, sampling, enriches, jackknife, execution)

        return engine
