"""The DoubleML model of a continuous exposure."""

from typing import Any

from ..._common import RandomState
from ..._conventions import DOUBLEML_MODEL, Instead, carried_over
from ..._sample.regression import OUTCOME, TREATMENT
from ..._targets.slope import Slope
from .data import DoubleMLTwoPhaseData
from .model import TwoPhaseModel
from .settings import Settings
from .slots import Slot

_PARTIALLING_OUT = "The score is always 'partialling out', which needs ml_l and ml_m only."


class DoubleMLTwoPhasePLR(TwoPhaseModel):
    """The effect per unit of a continuous exposure under two-phase sampling, used like ``DoubleMLPLR``.

    The other arguments are those of `DoubleMLTwoPhaseWATE`.

    Parameters
    ----------
    obj_dml_data : DoubleMLTwoPhaseData
        The sample.
    ml_l, ml_m : "auto", learner or list of those
        The models of the outcome and of the exposure, each given the covariates alone.
    score : "partialling out"
        The only score.
    horizon : number or timedelta, optional
        For a censored outcome: the time by which the risk has this slope. ``ml_l`` must then be a regressor.
    ml_c : "auto", classifier or list of those, optional
        The model of the hazards of censoring and of the event, given the covariates and the exposure.
    """

    _target = Slope()

    @carried_over(DOUBLEML_MODEL | {"ml_g": Instead(_PARTIALLING_OUT)})
    def __init__(
        self,
        obj_dml_data: DoubleMLTwoPhaseData,
        ml_l: Any = "auto",
        ml_m: Any = "auto",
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
        horizon: Any = None,
        ml_c: Any = None,
        bias_allowance: bool = True,
    ) -> None:
        if score != "partialling out":
            raise ValueError(f"score={score!r} is not supported. {_PARTIALLING_OUT}")
        settings = Settings(
            learners={"ml_l": ml_l, "ml_m": ml_m},
            n_folds=n_folds,
            n_rep=n_rep,
            score=score,
            enrichment=enrichment,
            stabilize=stabilize,
            ps_processor_config=None,  # An exposure has no propensity score to clip.
            draw_sample_splitting=draw_sample_splitting,
            random_state=random_state,
            ml_q=ml_q,
            check_learners=check_learners,
            progress=progress,
            missing=missing,
            horizon=horizon,
            ml_c=ml_c,
            bias_allowance=bias_allowance,
        )
        self._set_up(obj_dml_data, settings, is_continuous=True)

    @property
    def _slots(self) -> dict[str, Slot]:
        return {"ml_l": Slot("ml_l", OUTCOME, rows=[0]), "ml_m": Slot("ml_m", TREATMENT, rows=[0])}
