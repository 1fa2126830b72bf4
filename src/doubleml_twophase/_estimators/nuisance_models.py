"""The fitted nuisance models that a user can ask for. A fit keeps only predictions, so they are fitted again."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._common import Array
from .._crossfit.library import Library
from .._crossfit.stack import Stack, stacks_of
from .._engine.engine import Engine
from .._engine.learning import Learning
from .._models.fitted import Fitted
from .._results.censoring import refuse_models_under_censoring
from .._sample.regression import TREATMENT
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._warnings import LearnerWarning, silenced, warn
from .stacked_model import StackedModel

# A refit counts as different if a prediction moves by more than this share of its nuisance's largest prediction.
_REFIT_TOLERANCE = 1e-6

# One nuisance's models by repetition and fold. Each tuple has a model for every arm, or a single one for all arms.
ModelsByRepetition = list[list[tuple[Any, ...]]]


def built_in_model(fit: Fit, repetition: int, fitted: Fitted, fold: int, part: int) -> StackedModel:
    """The built-in model of one of the fit's regressions or hazards, without the learners that it is stacked with."""
    model = fitted.models[fold][part][-1]  # The built-in model is the last member of its stack.
    regression = model.problem.regression
    exposure = None
    if regression.exposure is not None:
        exposure = _exposure_stack(fit, repetition, fold)
    # A stack with this model as its only member, in its only fold.
    by_part = [[model]] * len(regression.parts)
    alone = Fitted(fitted.by_fold, shares={"auto": 1.0}, models=[by_part])
    stack = Stack(regression, alone, fold=0, exposure=exposure)
    sample = replace(fit.sample, covariates=model.covariates, phase1=None)
    return StackedModel(stack, part, sample)


def _exposure_stack(fit: Fit, repetition: int, fold: int) -> Stack | None:
    """The models that predict a continuous exposure in this fold, or None if the fit has none."""
    regression = fit.regressions[TREATMENT]
    fitted = fit.fitted[repetition][regression.name]
    if not fitted.models:
        return None
    return Stack(regression, fitted, fold)


class NuisanceModels:
    """The models behind one fit, which are fitted again on first use and then kept."""

    _models: dict[str, ModelsByRepetition] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """The models are never pickled, which keeps a saved estimator small."""
        return {}

    def of(self, engine: Engine, fit: Fit) -> dict[str, ModelsByRepetition]:
        """By nuisance, repetition, fold and arm. ``engine`` is the one that made ``fit``."""
        refuse_models_under_censoring(fit.sample)
        if not fit.sample.covariates.names:
            raise ValueError("Without covariates no learner is fitted. scores() has each arm's share and mean.")
        if self._models is None:
            self._models = _refitted_models(engine, fit)
        return self._models


def _refitted_models(engine: Engine, fit: Fit) -> dict[str, ModelsByRepetition]:
    """Repeat the fit with the same folds and seeds, this time keeping the models, and return them by nuisance."""
    method = engine.method
    assert isinstance(method, Learning)
    execution = replace(method.execution, keep_models=True)
    keeping_models = replace(method, check_learners=False, execution=execution)
    with silenced():  # The fit has raised these warnings already.
        refit = replace(engine, method=keeping_models).fit(fit.sample)
    _warn_if_not_reproduced(fit, refit)

    models: dict[str, ModelsByRepetition] = {nuisance: [] for nuisance in fit.regressions}
    for by_regression, folds in zip(refit.fitted, method.all_folds, strict=True):
        by_nuisance = {nuisance: by_regression[regression.name] for nuisance, regression in fit.regressions.items()}
        stacks_by_fold = [stacks_of(fit.regressions, by_nuisance, fold) for fold in range(folds.count)]
        for nuisance, library in method.libraries.items():
            # A nuisance whose predictions were given, such as a trial's chances, has no stacks.
            stacks = [of_fold[nuisance] for of_fold in stacks_by_fold if nuisance in of_fold]
            models[nuisance].append([_models_by_arm(stack, library, fit.sample) for stack in stacks])
    return models


def _models_by_arm(stack: Stack, library: Library, sample: TwoPhaseSample) -> tuple[Any, ...]:
    """One fold's models as the user sees them. A lone learner is shown itself, unless it is multinomial."""
    n_parts = len(stack.regression.parts)
    models = [StackedModel(stack, part, sample) for part in range(n_parts)]
    if library.is_stack or stack.regression.is_multinomial:
        return tuple(models)
    return tuple(model.learners[0] for model in models)


def _predictions(fit: Fit) -> list[Array]:
    """The sampled units' predictions, with an array for each repetition and nuisance."""
    predictions: list[Array] = []
    for score in fit.scores:
        predictions.extend(score.units.predictions.values())
    return predictions


def _warn_if_not_reproduced(fit: Fit, refit: Fit) -> None:
    for before, after in zip(_predictions(fit), _predictions(refit), strict=True):
        if np.abs(after - before).max() > _REFIT_TOLERANCE * np.abs(before).max():
            warn(
                "These models were fitted again with the same folds and seeds, but predict differently from those "
                "behind the estimate. A learner draws random numbers that its random_state does not control.",
                LearnerWarning,
            )
            return
