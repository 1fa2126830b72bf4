"""What a censored outcome changes in the DoubleML models.

A sample has a ``follow_up`` whenever the data have an event column. It ``is_censored`` only if some sampled unit's
outcome at the horizon is unknown.
"""

from dataclasses import dataclass
from typing import Any

from ..._crossfit.library import Library
from ..._engine.censoring_learners import censoring_library
from ..._results.provenance import detached
from ..._sample.regression import OUTCOME
from ..._sample.sample import TwoPhaseSample
from ..._scores.fit import Fit
from .slots import Slot


@dataclass(frozen=True)
class Censoring:
    """The user's ``horizon``, a copy of their ``ml_c``, and the ``library`` made of that. Each may be None."""

    horizon: Any
    ml_c: Any
    library: Library | None

    @classmethod
    def of(cls, horizon: Any, ml_c: Any, stabilize: bool) -> "Censoring":
        """It refuses an ``ml_c`` without a horizon."""
        learner = detached(ml_c)
        return cls(horizon, learner, censoring_library(learner, "ml_c", stabilize, horizon))

    def settings(self) -> dict[str, Any]:
        """Those that were given, for the record of a fit."""
        settings = {"horizon": self.horizon, "ml_c": self.ml_c}
        return {name: value for name, value in settings.items() if value is not None}


def refuse_external_outcome(sample: TwoPhaseSample, slot: Slot) -> None:
    """Refuse the user's own predictions of an outcome that has a follow-up."""
    if sample.follow_up is not None and slot.nuisance == OUTCOME:
        raise NotImplementedError(
            f"With a censored outcome, {slot.learner} is fitted with the hazards. Give "
            "external_predictions for ml_m only."
        )


def refuse_params_of_hazards(sample: TwoPhaseSample, slot: Slot) -> None:
    """Refuse to set or tune ``ml_g`` where it models hazards. A slope's ``ml_l`` never does."""
    if sample.follow_up is not None and slot.learner == "ml_g":
        raise NotImplementedError(
            "With a censored outcome ml_g models hazards, and cannot be set or tuned by arm. Give the learner its "
            "parameters, or pass a GridSearchCV or a list of learners as ml_g."
        )


def allows_log_loss_of_outcome(sample: TwoPhaseSample) -> bool:
    """Under censoring the predictions are compared with the outcome's stand-in, which need not be 0 or 1."""
    return not sample.is_censored


def name_of_fitted_models(fit: Fit, slot: Slot) -> str:
    """The name under which the fit keeps the slot's models. Under censoring, ``ml_g`` is the event hazard's."""
    if fit.sample.is_censored and slot.learner == "ml_g":
        return "event hazard"
    return fit.regressions[slot.nuisance].name
