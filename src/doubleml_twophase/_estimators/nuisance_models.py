"""The fitted nuisance models of `TwoPhaseWATE`. A fit keeps only predictions, so they are made again when asked for."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._columns.covariates import Covariates
from .._columns.tables import as_table
from .._common import Array, listing
from .._crossfit.crossfit import CrossFit, CrossFitter
from .._crossfit.library import Library
from .._engine.dml import DML
from .._engine.enriching import Enricher
from .._learners.learners import FittedLearner, Learner
from .._models.builtin import FittedBuiltIn
from .._scores.fit import Fit
from .._warnings import LearnerWarning, run_holding_warnings, warn


class StackedModel:
    """One fold's stack. ``weights`` has each member's share, and ``learners`` your own fitted learners."""

    def __init__(
        self, members: list[Any], weights: dict[str, float], known: Covariates, arm: int | None, binary: bool
    ) -> None:
        self.weights, self.learners = weights, [one.model for one in members if not isinstance(one, FittedBuiltIn)]
        self._members, self._known, self._arm, self._binary = members, known, arm, binary

    def predict(self, X: Any) -> Array:
        """The probability or mean for each row. ``X`` has the covariates by name, or phase 1's then phase 2's."""
        table, names = as_table(X, "X"), self._known.names
        if isinstance(table.source, np.ndarray) and len(table.names) == len(names):
            table = replace(table, names=names)
        if absent := [name for name in names if name not in table.names]:
            raise ValueError(f"X lacks the covariates {listing(absent)}. It needs {listing(names, 10)}.")
        covariates = self._known.recode(table.select(names).arrays(), len(table))
        if gaps := [name for name in covariates.incomplete() if not self._known.columns[name].missing.any()]:
            raise ValueError(f"X has missing values in {listing(gaps)}, unlike the fit. Pass the sampled rows only.")
        a = None if self._arm is None else np.full(len(table), float(self._arm))
        blocks = [
            one.predict(covariates, a) if isinstance(one, FittedBuiltIn) else one.predict(covariates)[None]
            for one in self._members
        ]
        return np.asarray(np.array(list(self.weights.values())) @ np.concatenate(blocks))

    def predict_proba(self, X: Any) -> Array:
        """The probabilities of 0 and of 1 for each row."""
        if not self._binary:
            raise ValueError("The outcome is not binary, so it has no probabilities. Use predict.")
        probability = self.predict(X)
        return np.column_stack([1 - probability, probability])

    def __repr__(self) -> str:
        return f"StackedModel({', '.join(f'{name}: {weight:.2f}' for name, weight in self.weights.items())})"


@dataclass(frozen=True)
class _Whole:
    """Makes cross-fitting keep the learner's way of preparing covariates, and not the bare model."""

    model: FittedLearner

    def predict(self, covariates: Covariates) -> Array:
        return self.model.predict(covariates)


class _KeptWhole(Learner):
    def fit(self, *args: Any, **kwargs: Any) -> Any:
        return _Whole(super().fit(*args, **kwargs))


def _keeping_whole(library: Library) -> Library:
    learners = (
        _KeptWhole(**{field.name: getattr(one, field.name) for field in fields(one) if field.init})
        for one in library.learners
    )
    return replace(library, learners=tuple(learners))


class NuisanceModels:
    def __init__(self, engine: DML) -> None:
        self._engine = engine
        self._models: dict[str, list[list[Any]]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_models": None}

    def of(self, fit: Fit) -> dict[str, list[list[Any]]]:
        """By nuisance, repetition and fold."""
        if fit.sample.is_censored:
            raise NotImplementedError(
                "With a censored outcome the models are fitted to person-period rows, and cannot be shown. scores() "
                "has each unit's propensity score and predicted risks."
            )
        if self._models is None:
            # The fit has raised these warnings already.
            cross_fits, _ = run_holding_warnings(lambda: self._cross_fit(fit))
            self._warn_if_not_reproduced(fit, cross_fits)
            self._models = {
                name: [[self._shown(fit, one, name, own) for own in one.models[name]] for one in cross_fits]
                for name in ("pi", "mu0", "mu1")
            }
        return self._models

    def _cross_fit(self, fit: Fit) -> list[CrossFit]:
        engine = self._engine
        enricher = Enricher(fit.sample, engine.enrichment, engine.seed)
        libraries = _keeping_whole(engine.propensity), _keeping_whole(engine.outcome)
        execution = replace(engine.execution, keep_models=True)
        fitter = CrossFitter(fit.sample, *libraries, engine.seed, engine.overrides, execution)
        return fitter.run(engine.all_folds, [enricher.training_weights(folds) for folds in engine.all_folds])

    def _shown(self, fit: Fit, cross_fit: CrossFit, name: str, members: Any) -> Any:
        if name not in cross_fit.stacking:
            return members.model
        library, arm = (self._engine.propensity, None) if name == "pi" else (self._engine.outcome, int(name[-1]))
        weights = dict(zip(library.names, cross_fit.stacking[name].tolist(), strict=True))
        return StackedModel(members, weights, fit.sample.covariates, arm, arm is None or fit.sample.binary_outcome)

    def _warn_if_not_reproduced(self, fit: Fit, cross_fits: list[CrossFit]) -> None:
        for score, folds, cross_fit in zip(fit.scores, self._engine.all_folds, cross_fits, strict=True):
            pi, mu0, mu1 = (
                cross_fit.by_fold[name][folds.sampled_labels, np.arange(fit.sample.m)] for name in ("pi", "mu0", "mu1")
            )
            again, used = [np.clip(pi, fit.clip, 1 - fit.clip), mu0, mu1], [score.units.pi, *score.units.mu]
            if any(np.abs(new - old).max() > 1e-6 * np.abs(old).max() for new, old in zip(again, used, strict=True)):
                warn(
                    "These models were fitted again with the same folds and seeds, but predict differently from those "
                    "behind the estimate. A learner draws random numbers that its random_state does not control.",
                    LearnerWarning,
                )
                return
