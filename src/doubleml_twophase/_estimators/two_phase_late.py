"""The local average treatment effect in EconML's conventions."""

from collections.abc import Mapping
from typing import Any, ClassVar

from .._common import RandomState, check_flag
from .._conventions import ECONML_LATE, carried_over
from .._sample.regression import OUTCOME, TREATMENT, UPTAKE
from .._targets.instrumented import LocalEffect
from .._targets.target import Target
from .cross_fitted import checked_clip
from .instrumented import WithInstrument


class TwoPhaseLATE(WithInstrument):
    """The local average treatment effect of a yes/no treatment, with a yes/no instrument, by double machine learning.

    ``ate()`` is the LATE: the average effect among the compliers, whose treatment the instrument decides. The other
    arguments are those of `TwoPhaseWATE`.

    Parameters
    ----------
    model_instrument : "auto", classifier or list of those
        The model of the instrument, given the covariates.
    model_regression, model_treatment : "auto", learner or list of those
        The models of the outcome and of the treatment, for each value of the instrument.
    always_takers : bool
        Set False if nobody can be treated while the instrument is 0. A sample without such units shows that itself.
    never_takers : bool
        Set False if everyone is treated where the instrument is 1. Likewise.
    min_propensity : float
        The instrument's chances are clipped to [min_propensity, 1 - min_propensity].
    """

    _foreign_settings = ECONML_LATE
    _learner_names: ClassVar[Mapping[str, str]] = {
        TREATMENT: "model_instrument",
        OUTCOME: "model_regression",
        UPTAKE: "model_treatment",
    }

    @carried_over(ECONML_LATE)
    def __init__(
        self,
        model_instrument: Any = "auto",
        model_regression: Any = "auto",
        model_treatment: Any = "auto",
        *,
        always_takers: bool = True,
        never_takers: bool = True,
        cv: Any = 5,
        mc_iters: int | None = 1,
        min_propensity: float = 0.01,
        enrichment: Any = "strata",
        stabilize: bool = False,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        model_sampling: Any = None,
        check_learners: bool = True,
        progress: bool = False,
        missing: str | None = None,
        bias_allowance: bool = True,
    ) -> None:
        self.model_instrument = model_instrument
        self.model_regression = model_regression
        self.model_treatment = model_treatment
        self.always_takers = always_takers
        self.never_takers = never_takers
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
        self.bias_allowance = bias_allowance

    @property
    def _target(self) -> Target:  # type: ignore[override]
        return LocalEffect(
            always_takers=check_flag(self.always_takers, "always_takers"),
            never_takers=check_flag(self.never_takers, "never_takers"),
        )

    def _clip(self) -> float:
        return checked_clip(self.min_propensity)

    @property
    def models_instrument(self) -> list[list[Any]]:
        """The fitted models of the instrument, by repetition and fold. They are fitted again on first use."""
        return self._models_without_arms(TREATMENT)

    @property
    def models_regression(self) -> list[list[tuple[Any, ...]]]:
        """The same for the outcome, each a tuple with the models at the instrument's values 0 and 1."""
        return self._models(OUTCOME)

    @property
    def models_treatment(self) -> list[list[tuple[Any, ...]]]:
        """The same for the treatment."""
        return self._models(UPTAKE)
