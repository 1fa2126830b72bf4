"""What the standalone estimators with cross-fitted learners share."""

from collections.abc import Mapping
from typing import Any, ClassVar

import pandas as pd

from .._common import check_count, check_flag, check_fraction
from .._crossfit.library import Library
from .._engine.arm_chances import PropensityProcessing
from .._engine.censoring_learners import censoring_library
from .._engine.engine import Engine
from .._engine.learning import Learning
from .._parallel import Execution
from .._results.fitted import fit_of
from .._sample.folds import resolve_folds
from .._sample.sample import TwoPhaseSample
from .._targets.target import Target
from .._weights.sampling_model import SamplingModel
from .nuisance_models import ModelsByRepetition, NuisanceModels
from .standalone import Standalone

# Stands in for no clipping, since a score of exactly 0 cannot be inverted.
_LEAST_PROPENSITY = 1e-12


def checked_clip(min_propensity: Any) -> float:
    return check_fraction(min_propensity or _LEAST_PROPENSITY, "min_propensity", upper=0.5)


class CrossFitted(Standalone):
    """An estimator whose nuisances are predicted by cross-fitting. A subclass names its target and its learners."""

    _target: Target
    # For each of the target's nuisances, the name of the setting that holds its learners.
    _learner_names: ClassVar[Mapping[str, str]]

    def _clip(self) -> float:
        """The least propensity score that is used. By default nothing is clipped."""
        return 0.0

    def _n_repetitions(self) -> int:
        if self.mc_iters is None:
            return 1
        return check_count(self.mc_iters, "mc_iters", minimum=1)

    def _check_settings(self) -> None:
        check_flag(self.stabilize, "stabilize")
        self._n_repetitions()  # Checks mc_iters.
        check_flag(self.bias_allowance, "bias_allowance")
        self._clip()  # Checks min_propensity, where that is a setting.

    def _engine(self, sample: TwoPhaseSample) -> Engine:
        self._nuisance_models = NuisanceModels()  # Empty until the fitted models are asked for.
        return Engine(
            target=self._target,
            method=self._learning(sample),
            enrichment=self.enrichment,
            seed=self.random_state,
            sampling=SamplingModel(self.model_sampling, "model_sampling"),
            allows_for_bias=bool(self.bias_allowance),
        )

    def _learning(self, sample: TwoPhaseSample) -> Learning:
        """The learners of each nuisance, and the folds on which they are cross-fitted."""
        stabilize = bool(self.stabilize)
        libraries = {
            nuisance: Library.of(getattr(self, setting), setting, stabilize)
            for nuisance, setting in self._learner_names.items()
        }
        return Learning(
            sample=sample,
            libraries=libraries,
            all_folds=resolve_folds(sample, self.cv, self._n_repetitions(), self.random_state),
            processing=PropensityProcessing(self._clip()),
            seed=self.random_state,
            check_learners=self.check_learners,
            execution=Execution(self.n_jobs, self.progress),
            censoring=censoring_library(self.model_censoring, "model_censoring", stabilize, self.horizon),
        )

    def _models(self, nuisance: str) -> ModelsByRepetition:
        """The fitted models of one nuisance, by repetition, fold and arm."""
        fit = fit_of(self)
        fixed = self._fitted_with
        models: NuisanceModels = fixed._nuisance_models
        return models.of(fixed._fitted_engine, fit)[nuisance]

    def _models_without_arms(self, nuisance: str) -> list[list[Any]]:
        """The same by repetition and fold, for a nuisance that has a single model in each fold."""
        return [[model for (model,) in by_fold] for by_fold in self._models(nuisance)]

    @property
    def learner_weights_(self) -> pd.DataFrame:
        """The weight that each learner got in its stack, as a table by nuisance function and learner."""
        return fit_of(self).learner_weights
