"""The built-in model's predictions for units that it was not fitted to."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from .._columns.covariates import Covariates
from .._common import Array, without_caches
from .._models.builtin import BuiltIn, fit_together
from .._models.glm import inverse_link, variance_function
from .._models.levels import level_shifts
from .._models.selection import ROUGH, Budget
from .._models.shortfall import Shortfall
from .._parallel import one_thread
from .._sample.folds import Training
from .._sample.regression import TREATMENT, Regression


@dataclass(frozen=True)
class Part:
    """One model, with the rows that it was fitted to and those that it predicts for.

    With ``leaves_out``, each of the latter is predicted without its one of the ``groups``. ``exposure`` is that at
    which they are predicted, and ``share`` the model's weight in its stack. An outcome's model knows the
    ``treatment``'s that was learnt with it. With ``refits``, one for each of the ``folds``, each unit is predicted by
    the one that left out its whole fold. `influence` still follows ``model``, which the refits lie around.
    """

    model: BuiltIn
    training: Array
    test: Array
    covariates: Covariates
    groups: Array
    leaves_out: bool
    treatment: BuiltIn | None = None
    exposure: Array | None = None
    share: float = 1.0
    folds: Training | None = None
    refits: Sequence[BuiltIn] = ()

    __getstate__ = without_caches

    def predictions(self) -> Array:
        def indexes(designs: list[Array]) -> Array:
            return self._with_levels(self._held_out_indexes(designs))

        return self.model.predict_rows(indexes, self.covariates, self.exposure)

    def _held_out_indexes(self, designs: list[Array]) -> Array:
        if self.folds is None or not self.refits:
            return self.model.indexes(designs, self.groups if self.leaves_out else None)
        indexes = np.empty((len(designs), len(self.test)))
        for fold, model in enumerate(self.refits):
            is_tested = self.folds.labels == fold
            indexes[:, is_tested] = model.indexes([design[:, is_tested] for design in designs])
        return indexes

    def refitted_on(self, folds: Training | None) -> "Part":
        """With a model for each of these folds, fitted outside it with that fold's weights."""
        if folds is None:
            return self
        weights, refits = folds.weights * folds.rows, []
        with one_thread():
            by_ridge = [] if folds.added_scores is None else folds.added_scores(self.model, weights)
        for fold, weight in enumerate(weights):
            refits.append(self.model.reweighted(weight, added_scores=[by_fold[fold] for by_fold in by_ridge]))
        return replace(self, folds=folds, refits=refits)

    def _with_levels(self, indexes: Array) -> Array:
        """The arms' chances may differ between levels that are too rare for an indicator."""
        model = self.model
        for name in model.encoder.pooling.common if model.problem.regression.kind == "arms" else ():
            if self.leaves_out and len(self.test) == len(self.training):
                for index, (_, fit) in zip(indexes, model.fits, strict=True):
                    chance = inverse_link(index, True)
                    score, curvature = fit.precision * (fit.y - chance), fit.precision * chance * (1 - chance)
                    index += level_shifts(self.covariates.columns[name].values, self.groups, score, curvature)
        return indexes

    @cached_property
    def _linearised(self) -> tuple[list[Array], Array]:
        """Under the posterior's metric: each row's derivatives, and the training units' scores for a unit of weight."""
        model, problem, ((_, fit),) = self.model, self.model.problem, self.model.fits
        scale = self.share * problem.standardisation.scale
        jacobians = [
            fit.whitened(own) * (scale * variance_function(inverse_link(fit.coef @ own, fit.binary), fit.binary))
            for _, (own,) in model.designs_by_row(self.covariates, self.exposure)
        ]
        designs = model.training_designs()
        residuals = fit.y - inverse_link(model.indexes(designs, model.groups)[0], fit.binary)
        return jacobians, fit.whitened(designs[0]) * (fit.precision * residuals / problem.weights)

    def influence(self, slopes: Array) -> Array:
        """How each training unit's outcome moves the sums, through the predictions that do not leave it out."""
        (jacobians, scores), slopes = self._linearised, slopes[..., self.test]
        pairs = list(zip(slopes, jacobians, strict=True))
        influence = np.asarray(sum(slope @ jacobian.T for slope, jacobian in pairs) @ scores)
        if not self.leaves_out:
            return influence
        if (groups := self.groups).max() + 1 == len(groups):
            return np.asarray(influence - sum(slope * np.einsum("ij,ij->j", own, scores) for slope, own in pairs))
        members = csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
        for quantity, row in enumerate(influence):
            gradients = members @ np.transpose(sum(slope[quantity] * own for slope, own in pairs))
            row -= np.einsum("ji,ij->j", gradients[groups], scores)
        return influence


def plain_predictions(model: BuiltIn, covariates: Covariates, exposure: Array | None) -> Array:
    """A model's predictions, with no unit left out. They have a row for each arm, or a single one."""
    units = np.arange(covariates.n_rows)
    with one_thread():
        return Part(model, units, units, covariates, units, leaves_out=False, exposure=exposure).predictions()


@dataclass(frozen=True)
class HeldOut:
    """One regression's built-in models: a single one, or one for each of the user's folds."""

    parts: Sequence[Part]

    def __iter__(self) -> Iterator[Part]:
        return iter(self.parts)

    def of_fold(self, fold: int) -> BuiltIn:
        part = self.parts[fold % len(self.parts)]
        return part.refits[fold] if part.refits else part.model

    def refitted_on(self, training: Training) -> "HeldOut":
        """For learned enrichment a single model is refitted outside each fold. The user's folds have theirs already."""
        is_needed = training.serves_enrichment and len(self.parts) == 1
        return HeldOut([self.parts[0].refitted_on(training)]) if is_needed else self

    def leaving_out(self, groups: Array) -> "HeldOut":
        """A single model that leaves out these groups of units, in place of each unit or cluster."""
        (part,) = self.parts
        return HeldOut([replace(part, model=replace(part.model, groups=groups[part.training]), groups=groups)])

    def at(self, exposure: Array | None) -> "HeldOut":
        return self if exposure is None else HeldOut([replace(one, exposure=exposure[one.test]) for one in self.parts])

    def changed(self, **settings: Any) -> "HeldOut":
        return HeldOut([replace(part, **settings) for part in self.parts])

    def for_outcome(self, values: Array) -> "HeldOut":
        parts = (replace(part, model=part.model.refitted(values[part.training]), share=1.0) for part in self.parts)
        return HeldOut([part.refitted_on(part.folds) for part in parts])

    def predictions(self) -> Array:
        with one_thread():
            return self._joined([part.predictions() for part in self.parts])

    @cached_property
    def shortfall(self) -> Shortfall | None:
        """Of an outcome's models, if the treatment's were learnt with them."""
        by_part = []
        with one_thread():
            for part in self.parts:
                if part.treatment is None:
                    return None
                by_part.append(Shortfall.of(part.treatment, part.model, part.covariates, part.exposure))
        return Shortfall(*map(self._joined, zip(*by_part, strict=True)))

    def _joined(self, by_part: Sequence[Array]) -> Array:
        """From arrays with each part's units on the last axis, one with all units."""
        order = np.argsort(np.concatenate([part.test for part in self.parts]))
        return np.asarray(np.concatenate(by_part, axis=-1)[..., order])


def hold_out(
    covariates: Covariates, regressions: Mapping[str, Regression], training: Training, budget: Budget
) -> dict[str, HeldOut]:
    """Each unit or cluster is left out alone, unless the folds are the user's, or there is one and nothing is."""
    groups = _groups(covariates)
    leaves_out = training.whole is not None and training.count > 1
    parts: dict[str, list[Part]] = {name: [] for name in regressions}
    for is_training, test, weights in _splits(training):
        rows = np.flatnonzero(is_training)
        seen = covariates if is_training.all() else covariates.take(rows)
        wanted = covariates if len(test) == covariates.n_rows else covariates.take(test)
        of_rows = [regression.take(rows) for regression in regressions.values()]
        models = dict(zip(regressions, fit_together(seen, of_rows, weights[rows], groups[rows], budget), strict=True))
        for name, model in models.items():
            parts[name].append(Part(model, rows, test, wanted, groups[test], leaves_out, models.get(TREATMENT)))
    return {name: HeldOut(of_name) for name, of_name in parts.items()}


def _splits(training: Training) -> list[tuple[Array, Array, Array]]:
    """For each fit of the built-in model: a mask of its training units, the units that it predicts, and the weights."""
    everyone = np.arange(len(training.labels))
    if training.whole is not None:
        return [(np.asarray(training.rows.any(axis=0)), everyone, training.whole)]
    return [
        (training.rows[fold], everyone[training.labels == fold], weights)
        for fold, weights in enumerate(training.weights)
    ]


def leave_one_out(covariates: Covariates, regressions: Mapping[str, Regression], weights: Array) -> dict[str, Array]:
    """Each regression's predictions. One that holds the exposure fixed predicts at the predicted exposure."""
    everyone = np.arange(covariates.n_rows)
    groups = _groups(covariates)
    models = fit_together(covariates, list(regressions.values()), weights, groups, ROUGH)
    predictions: dict[str, Array] = {}
    for (name, regression), model in zip(regressions.items(), models, strict=True):
        exposure = None if regression.exposure is None else predictions[TREATMENT][0]
        part = Part(model, everyone, everyone, covariates, groups, leaves_out=True, exposure=exposure)
        predictions[name] = HeldOut([part]).predictions()
    return predictions


def _groups(covariates: Covariates) -> Array:
    return np.arange(covariates.n_rows) if covariates.clusters is None else pd.factorize(covariates.clusters)[0]
