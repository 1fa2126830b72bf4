"""The DoubleML model of a yes/no treatment with a yes/no instrument."""

from typing import Any

from ..._common import RandomState, check_flag
from ..._conventions import DOUBLEML_MODEL, carried_over
from ..._sample.regression import OUTCOME, TREATMENT, UPTAKE
from ..._targets.instrumented import LocalEffect
from ..instrument_effects import InstrumentEffects
from .data import DoubleMLTwoPhaseData
from .model import TwoPhaseModel
from .settings import Settings
from .slots import Slot

_ALL_SUBGROUPS = {"always_takers": True, "never_takers": True}


class DoubleMLTwoPhaseIIVM(InstrumentEffects, TwoPhaseModel):
    """The local average treatment effect under two-phase sampling, used like ``DoubleMLIIVM``.

    The other arguments are those of `DoubleMLTwoPhaseWATE`.

    Parameters
    ----------
    obj_dml_data : DoubleMLTwoPhaseData
        The sample, with a yes/no instrument in ``z_cols``.
    ml_g, ml_r : "auto", learner or list of those
        The models of the outcome and of the treatment, for each value of the instrument.
    ml_m : "auto", classifier or list of those
        The model of the instrument.
    score : "LATE"
        The only score.
    subgroups : dict, optional
        Set ``"always_takers"`` or ``"never_takers"`` to False if there are none.
    """

    @carried_over(DOUBLEML_MODEL)
    def __init__(
        self,
        obj_dml_data: DoubleMLTwoPhaseData,
        ml_g: Any = "auto",
        ml_m: Any = "auto",
        ml_r: Any = "auto",
        n_folds: int = 5,
        n_rep: int = 1,
        score: str = "LATE",
        subgroups: dict[str, bool] | None = None,
        *,
        ps_processor_config: Any = None,
        enrichment: Any = "strata",
        stabilize: bool = False,
        draw_sample_splitting: bool = True,
        random_state: RandomState = None,
        ml_q: Any = None,
        check_learners: bool = True,
        progress: bool = False,
        missing: str | None = None,
        bias_allowance: bool = True,
    ) -> None:
        if score != "LATE":
            raise ValueError(f"score={score!r} is not supported. The score is always 'LATE'.")
        self._subgroups_of_units = _checked_subgroups(subgroups)
        self._target = LocalEffect(
            always_takers=self._subgroups_of_units["always_takers"],
            never_takers=self._subgroups_of_units["never_takers"],
        )
        settings = Settings(
            learners={"ml_g": ml_g, "ml_m": ml_m, "ml_r": ml_r},
            ps_processor_config=ps_processor_config,
            n_folds=n_folds,
            n_rep=n_rep,
            score=score,
            enrichment=enrichment,
            stabilize=stabilize,
            draw_sample_splitting=draw_sample_splitting,
            random_state=random_state,
            ml_q=ml_q,
            check_learners=check_learners,
            progress=progress,
            missing=missing,
            horizon=None,
            ml_c=None,
            bias_allowance=bias_allowance,
        )
        self._set_up(obj_dml_data, settings)

    @property
    def subgroups(self) -> dict[str, bool]:
        """Whether there may be always-takers, and never-takers."""
        return dict(self._subgroups_of_units)

    def _settings_of_treatment(self) -> dict[str, Any]:
        return {"subgroups": self.subgroups}

    @property
    def _slots(self) -> dict[str, Slot]:
        return {
            "ml_g0": Slot("ml_g", OUTCOME, rows=[0]),
            "ml_g1": Slot("ml_g", OUTCOME, rows=[1]),
            "ml_m": Slot("ml_m", TREATMENT, rows=[1], is_propensity=True),
            "ml_r0": Slot("ml_r", UPTAKE, rows=[0]),
            "ml_r1": Slot("ml_r", UPTAKE, rows=[1]),
        }


def _checked_subgroups(subgroups: Any) -> dict[str, bool]:
    """With both keys. One that is left out is True."""
    given = {} if subgroups is None else subgroups
    if not isinstance(given, dict) or not set(given) <= set(_ALL_SUBGROUPS):
        raise ValueError(f"subgroups must be a dict such as {_ALL_SUBGROUPS}, not {subgroups!r}.")
    return {name: check_flag(value, name) for name, value in (_ALL_SUBGROUPS | given).items()}
