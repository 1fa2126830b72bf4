"""What a DoubleML model of this package holds, for the classes that each replace some of DoubleML's methods."""

from typing import Any

from doubleml.double_ml import DoubleML

from ..._common import Array
from ..._results.fitted import HoldsFit, fit_of
from ..._sample.sample import TwoPhaseSample
from ..._scores.inference import Estimates
from ..._targets.target import Target
from ..._weights.sampling_model import SamplingModel
from .censoring import Censoring
from .model_data import ModelData
from .slots import Slot


class TwoPhaseBase(HoldsFit, DoubleML):  # type: ignore[misc]
    """While DoubleML's ``fit`` calls a hook, ``_i_rep`` is the repetition at hand and ``_i_treat`` the coefficient."""

    _target: Target  # Each model's class states it.

    # `TwoPhaseModel._set_up` sets these, and ``_estimand``.
    _dml_data: ModelData
    _sample: TwoPhaseSample
    _seed: int
    _learner: dict[str, Any]
    _stabilize: bool
    _sampling: SamplingModel
    _ps_processor_config: Any
    _enrichment: Any
    _checks_learners: bool
    _progress: bool
    _allows_for_bias: bool
    _missing: str | None
    _censoring: Censoring

    @property
    def _slots(self) -> dict[str, Slot]:
        """What each of DoubleML's names for a nuisance stands for."""
        raise NotImplementedError

    @property
    def _learner_arguments(self) -> dict[str, str]:
        """For each of the target's nuisances, the argument that holds its learner."""
        return {slot.nuisance: slot.learner for slot in self._slots.values()}

    def _coefficients(self, n_ratios: int) -> Array:
        """What ``coef`` holds, as weights (n_coefs, n_ratios) on the target's ratios."""
        return fit_of(self).target.contrasts(n_ratios)

    def _coefficient_estimates(self) -> Estimates:
        """The engine's estimates of what ``coef`` holds."""
        return fit_of(self).effects([self._estimand])
