"""The partially linear model with an instrument, in EconML's conventions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from .._common import RandomState
from .._conventions import ECONML_PLIV, carried_over
from .._intake.roles import Coding
from .._sample.regression import OUTCOME, TREATMENT, UPTAKE
from .._targets.instrumented import InstrumentedSlope
from .instrumented import WithInstrument


class TwoPhasePLIV(WithInstrument):
    """The effect per unit of a treatment, by double machine learning in the partially linear model with an instrument.

    The treatment and the instrument may each be a measurement or yes/no. ``ate()`` is the slope, and ``ate(T0=, T1=)``
    the slope times their distance. The other arguments are those of `TwoPhaseWATE`.

    Parameters
    ----------
    model_y, model_t, model_z : "auto", learner or list of those
        The models of the outcome, the treatment and the instrument, each given the covariates alone.
    """

    _target = InstrumentedSlope()
    _foreign_settings = ECONML_PLIV
    _learner_names: ClassVar[Mapping[str, str]] = {TREATMENT: "model_z", OUTCOME: "model_y", UPTAKE: "model_t"}

    @carried_over(ECONML_PLIV)
    def __init__(
        self,
        model_y: Any = "auto",
        model_t: Any = "auto",
        model_z: Any = "auto",
        *,
        cv: Any = 5,
        mc_iters: int | None = 1,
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
        self.model_y = model_y
        self.model_t = model_t
        self.model_z = model_z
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
        self.bias_allowance = bias_allowance

    def _with_treatment_coding(self, codes: Coding) -> Coding:
        return replace(codes, is_continuous=True)

    @property
    def models_y(self) -> list[list[Any]]:
        """The fitted models of the outcome, by repetition and fold. They are fitted again on first use."""
        return self._models_without_arms(OUTCOME)

    @property
    def models_t(self) -> list[list[Any]]:
        """The same for the treatment."""
        return self._models_without_arms(UPTAKE)

    @property
    def models_z(self) -> list[list[Any]]:
        """The same for the instrument."""
        return self._models_without_arms(TREATMENT)
