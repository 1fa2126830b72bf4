"""What the standalone estimators with cross-fitted learners share."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import pandas as pd

from .._common import check_count, check_flag, root_seed
from .._crossfit.hazards import censoring_library
from .._crossfit.library import Library
from .._engine.arm_chances import PropensityProcessing
from .._engine.engine import Engine
from .._engine.learning import Learning
from .._parallel import Execution
from .._results.fitted import fit_of
from .._sample.folds import resolve_folds
from .._sample.sample import TwoPhaseSample
from .._targets.target import Target
from .._weights.sampling_model import SamplingModel
from .nuisance_models import NuisanceModels
from .standalone import Standalone


class CrossFitted(Standalone):
    _target: Target
    # The settings that hold each nuisance's learners.
    _learner_names: ClassVar[Mapping[str, str]]

    def _clip(self) -> float:
        return 0.0

    def _engine(self) -> Callable[[TwoPhaseSample], Engine]:
        seed, stabilize = root_seed(self.random_state), check_flag(self.stabilize, "stabilize")
        repetitions = 1 if self.mc_iters is None else check_count(self.mc_iters, "mc_iters", minimum=1)
        allows_for_bias = check_flag(self.bias_allowance, "bias_allowance")
        processing, sampling = PropensityProcessing(self._clip()), SamplingModel(self.model_sampling, "model_sampling")

        def engine(sample: TwoPhaseSample) -> Engine:
            libraries = {
                name: Library.of(getattr(self, setting), setting, stabilize)
                for name, setting in self._learner_names.items()
            }
            folds, execution = resolve_folds(sample, self.cv, repetitions, seed), Execution(self.n_jobs, self.progress)
            censoring = censoring_library(self.model_censoring, "model_censoring", stabilize, self.horizon)
            method = Learning(sample, libraries, folds, processing, seed, self.check_learners, execution, censoring)
            self._nuisance_models = NuisanceModels()
            return Engine(self._target, method, self.enrichment, seed, sampling, allows_for_bias=allows_for_bias)

        return engine

    def _models(self, nuisance: str) -> list[list[tuple[Any, ...]]]:
        fit, fixed = fit_of(self), self._fitted_with
        models: NuisanceModels = fixed._nuisance_models
        return models.of(fixed._fitted_engine, fit)[nuisance]

    @property
    def learner_weights_(self) -> pd.DataFrame:
        """The weight that each learner got in its stack."""
        return fit_of(self).learner_weights
