"""The fitted nuisance models of `TwoPhaseWATE`. A fit keeps only predictions, so they are made again when asked for."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._columns.tables import as_table
from .._common import Array, listing
from .._crossfit.library import Library
from .._crossfit.stack import Stack, stacks_of
from .._engine.engine import Engine
from .._engine.learning import Learning
from .._models.builtin import BuiltIn
from .._models.fitted import Fitted
from .._sample.regression import TREATMENT
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._warnings import LearnerWarning, silenced, warn
from .labelled import classes_of, with_labels


class StackedModel:
    """One fold's stack. ``weights`` has each member's share, and ``learners`` your own fitted learners."""

    def __init__(self, stack: Stack, part: int, sample: TwoPhaseSample) -> None:
        self._stack = stack
        self._part = part
        self._known = sample.covariates
        self._order = list(sample.arm_order)
        self.weights = stack.fitted.shares
        self.learners = [one.model for one in stack.fitted.models[stack.fold][part] if not isinstance(one, BuiltIn)]
        if stack.regression.kind == "arms":
            self.classes_, self.learners = classes_of(sample), [with_labels(one, sample) for one in self.learners]

    def _rows(self, X: Any) -> Array:
        if "auto" in self.weights and self._stack.regression.exposure is not None and self._stack.exposure is None:
            raise ValueError(
                "The built-in model predicts the outcome at the predicted exposure, and ml_m has no model for that, "
                "since its predictions were external. The sampled units' predictions are in model.predictions."
            )
        table, names = as_table(X, "X"), self._known.names
        if isinstance(table.source, np.ndarray) and len(table.names) == len(names):
            table = replace(table, names=names)
        if absent := [name for name in names if name not in table.names]:
            raise ValueError(f"X lacks the covariates {listing(absent)}. It needs {listing(names, 10)}.")
        covariates = self._known.recode(table.select(names).arrays(), len(table))
        if gaps := [name for name in covariates.incomplete() if not self._known.columns[name].missing.any()]:
            raise ValueError(f"X has missing values in {listing(gaps)}, unlike the fit. Pass the sampled rows only.")
        return self._stack.of_part(self._part, covariates)

    def predict(self, X: Any) -> Array:
        """The probability or mean for each row. ``X`` has the covariates by name, or phase 1's then phase 2's."""
        if self._stack.regression.is_multinomial:
            raise ValueError("Each of the arms has a probability. Use predict_proba.")
        return np.asarray(self._rows(X)[-1])

    def predict_proba(self, X: Any) -> Array:
        """For each row, the probabilities of 0 and of 1, or of each listed arm."""
        if not self._stack.regression.binary:
            raise ValueError("The outcome is not binary, so it has no probabilities. Use predict.")
        rows = self._rows(X)
        return np.vstack([1 - rows, rows]).T if len(rows) == 1 else rows[self._order].T

    def __repr__(self) -> str:
        return f"StackedModel({', '.join(f'{name}: {weight:.2f}' for name, weight in self.weights.items())})"


def built_in_model(fit: Fit, repetition: int, fitted: Fitted, fold: int, part: int) -> StackedModel:
    """The built-in model of one of the fit's regressions or hazards, without the learners that it is stacked with."""
    model = fitted.models[fold][part][-1]
    regression = model.problem.regression
    exposure = None
    if regression.exposure is not None:
        treatment = fit.regressions[TREATMENT]
        of_treatment = fit.fitted[repetition][treatment.name]
        exposure = Stack(treatment, of_treatment, fold) if of_treatment.models else None
    alone = Fitted(fitted.by_fold, shares={"auto": 1.0}, models=[[[model]] * len(regression.parts)])
    sample = replace(fit.sample, covariates=model.covariates, phase1=None)
    return StackedModel(Stack(regression, alone, 0, exposure), part, sample)


class NuisanceModels:
    _models: dict[str, list[list[tuple[Any, ...]]]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def of(self, engine: Engine, fit: Fit) -> dict[str, list[list[tuple[Any, ...]]]]:
        """By nuisance, repetition, fold and arm."""
        if fit.sample.is_censored:
            raise NotImplementedError(
                "With a censored outcome the models are fitted to person-period rows, and cannot be shown. scores() "
                "has each unit's propensity score and predicted risks."
            )
        if not fit.sample.covariates.names:
            raise ValueError("Without covariates no learner is fitted. scores() has each arm's share and mean.")
        if self._models is None:
            method = engine.method
            assert isinstance(method, Learning)
            keeping = replace(method, check_learners=False, execution=replace(method.execution, keep_models=True))
            with silenced():  # The fit has raised these warnings already.
                again = replace(engine, method=keeping).fit(fit.sample)
            _warn_if_not_reproduced(fit, again)
            self._models = {name: [] for name in fit.regressions}
            for by_label, folds in zip(again.fitted, method.all_folds, strict=True):
                fitted = {name: by_label[regression.name] for name, regression in fit.regressions.items()}
                by_fold = [stacks_of(fit.regressions, fitted, fold) for fold in range(folds.count)]
                for name, library in method.libraries.items():
                    shown = [_shown(stacks[name], library, fit.sample) for stacks in by_fold if name in stacks]
                    self._models[name].append(shown)
        return self._models


def _shown(stack: Stack, library: Library, sample: TwoPhaseSample) -> tuple[Any, ...]:
    models = (StackedModel(stack, part, sample) for part in range(len(stack.regression.parts)))
    return tuple(one if library.is_stack or stack.regression.is_multinomial else one.learners[0] for one in models)


def _warn_if_not_reproduced(fit: Fit, again: Fit) -> None:
    used, new = ([own for score in one.scores for own in score.units.predictions.values()] for one in (fit, again))
    if any(np.abs(after - before).max() > 1e-6 * np.abs(before).max() for before, after in zip(used, new, strict=True)):
        warn(
            "These models were fitted again with the same folds and seeds, but predict differently from those "
            "behind the estimate. A learner draws random numbers that its random_state does not control.",
            LearnerWarning,
        )
