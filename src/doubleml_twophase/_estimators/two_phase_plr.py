"""The partially linear model in EconML's conventions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from .._common import RandomState
from .._conventions import ECONML_PLR, carried_over
from .._intake.roles import Coding
from .._sample.regression import OUTCOME, TREATMENT
from .._targets.slope import Slope
from .cross_fitted import CrossFitted


class TwoPhasePLR(CrossFitted):
    """The effect per unit of a continuous exposure, by double machine learning in the partially linear model.

    ``ate()`` is the slope, and ``ate(T0=, T1=)`` the slope times their distance. Where the effect is not the same for
    all units and doses, the slope is a weighted mean of them. The other arguments are those of `TwoPhaseWATE`.

    Parameters
    ----------
    model_y, model_t : "auto", learner or list of those
        The models of the outcome and of the exposure, each given the covariates alone. A learner is used as given; a
        list is stacked on its out-of-fold weighted loss.
    horizon : number or timedelta, optional
        For a censored outcome: the time by which the risk has this slope. ``model_y`` must then be a regressor.
    model_censoring : "auto", classifier or list of those, optional
        The model of the hazards of censoring and of the event, given the covariates and the exposure.
    """

    _target = Slope()
    _foreign_settings = ECONML_PLR
    _learner_names: ClassVar[Mapping[str, str]] = {TREATMENT: "model_t", OUTCOME: "model_y"}

    @carried_over(ECONML_PLR)
    def __init__(
        self,
        model_y: Any = "auto",
        model_t: Any = "auto",
        cv: Any = 5,
        mc_iters: int | None = 1,
        *,
        enrichment: Any = "strata",
        stabilize: bool = False,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        model_sampling: Any = None,
        check_learners: bool = True,
        progress: bool = False,
        missing: str | None = None,
        horizon: Any = None,
        model_censoring: Any = None,
        bias_allowance: bool = True,
    ) -> None:
        self.model_y = model_y
        self.model_t = model_t
        self.cv = cv
        self.mc_iters = mc_iters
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
        self.bias_allowance = bias_allowance

    def _with_treatment_coding(self, codes: Coding) -> Coding:
        return replace(codes, is_continuous=True)

    @property
    def models_t(self) -> list[list[Any]]:
        """The fitted models of the exposure, by repetition and fold. They are fitted again on first use."""
        return self._models_without_arms(TREATMENT)

    @property
    def models_y(self) -> list[list[Any]]:
        """The same for the outcome."""
        return self._models_without_arms(OUTCOME)
