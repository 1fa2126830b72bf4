"""The arguments that the DoubleML models share."""

from dataclasses import dataclass
from typing import Any

from ..._common import RandomState


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A constructor's arguments as the user gave them, still unchecked. `DoubleMLTwoPhaseWATE` describes each.

    No field has a default, so that a constructor cannot leave one out. ``learners`` are by argument.
    """

    learners: dict[str, Any]
    n_folds: int
    n_rep: int
    score: Any
    enrichment: Any
    stabilize: bool
    ps_processor_config: Any
    draw_sample_splitting: bool
    random_state: RandomState
    ml_q: Any
    check_learners: bool
    progress: bool
    missing: str | None
    horizon: Any
    ml_c: Any
    bias_allowance: bool
