"""The partially linear DoubleML model with an instrument."""

from typing import Any

from ..._common import RandomState
from ..._conventions import DOUBLEML_MODEL, Instead, carried_over
from ..._sample.regression import OUTCOME, TREATMENT, UPTAKE
from ..._targets.instrumented import InstrumentedSlope
from ..instrument_effects import InstrumentEffects
from .data import DoubleMLTwoPhaseData
from .model import TwoPhaseModel
from .settings import Settings
from .slots import Slot

_PARTIALLING_OUT = "The score is always 'partialling out', which needs ml_l, ml_m and ml_r only."


class DoubleMLTwoPhasePLIV(InstrumentEffects, TwoPhaseModel):
    """The effect per unit of a treatment, with one instrument, under two-phase sampling. Used like ``DoubleMLPLIV``.

    The other arguments are those of `DoubleMLTwoPhaseWATE`.

    Parameters
    ----------
    obj_dml_data : DoubleMLTwoPhaseData
        The sample, with one instrument in ``z_cols``.
    ml_l, ml_m, ml_r : "auto", learner or list of those
        The models of the outcome, the instrument and the treatment, each given the covariates alone.
    score : "partialling out"
        The only score.
    """

    _target = InstrumentedSlope()

    @carried_over(DOUBLEML_MODEL | {"ml_g": Instead(_PARTIALLING_OUT)})
    def __init__(
        self,
        obj_dml_data: DoubleMLTwoPhaseData,
        ml_l: Any = "auto",
        ml_m: Any = "auto",
        ml_r: Any = "auto",
        *,
        n_folds: int = 5,
        n_rep: int = 1,
        score: str = "partialling out",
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
        if score != "partialling out":
            raise ValueError(f"score={score!r} is not supported. {_PARTIALLING_OUT}")
        settings = Settings(
            learners={"ml_l": ml_l, "ml_m": ml_m, "ml_r": ml_r},
            ps_processor_config=None,  # Nothing is divided by the instrument's mean, so it is not clipped.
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
        self._set_up(obj_dml_data, settings, is_continuous=True)

    @property
    def _slots(self) -> dict[str, Slot]:
        return {
            "ml_l": Slot("ml_l", OUTCOME, rows=[0]),
            "ml_m": Slot("ml_m", TREATMENT, rows=[0]),
            "ml_r": Slot("ml_r", UPTAKE, rows=[0]),
        }
