"""The built-in model's predictions for units that it was not fitted to."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from .._columns.covariates import Covariates
from .._common import Array
from .._models.builtin import BuiltIn, fit_together
from .._models.glm import inverse_link, variance_function
from .._models.levels import level_shifts
from .._models.relevance import QUICK, Budget
from .._parallel import one_thread
from .._sample.folds import Training
from .._sample.regression import Regression


@dataclass(frozen=True)
class Part:
    """One model, with the rows that it was fitted to and those that it predicts for.

    With ``leaves_out``, each of the latter is predicted without its one of the ``groups``. ``exposure`` is that at
    which they are predicted, and ``share`` the model's weight in its stack.
    """

    model: BuiltIn
    training: Array
    test: Array
    covariates: Covariates
    groups: Array
    leaves_out: bool
    exposure: Array | None = None
    share: float = 1.0

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @property
    def without(self) -> Array | None:
        return self.groups if self.leaves_out else None

    def _rows(self) -> Iterator[tuple[Array | None, list[Array], Array]]:
        """For each row of the predictions: the arm or exposure, the designs and the indexes."""
        regression, products = self.model.problem.regression, self.model.products(self.covariates)
        arms = (np.full(len(self.test), arm) for arm in range(regression.n_rows))
        for at in [self.exposure] if regression.arm is None else arms:
            designs = self.model.designs(products, at)
            yield at, designs, self.model.indexes(designs, self.without)

    def predictions(self) -> Array:
        model, regression = self.model, self.model.problem.regression
        found = [model.means(self._with_levels(indexes), at) for at, _, indexes in self._rows()]
        return regression.as_rows(found[0]) if regression.arm is None else np.array(found)

    def _with_levels(self, indexes: Array) -> Array:
        """The arms' chances may differ between levels that are too rare for an indicator."""
        model = self.model
        for name in model.encoder.pooling.common if model.problem.regression.kind == "arms" else ():
            if self.without is not None and len(self.test) == len(self.training):
                for index, (_, fit) in zip(indexes, model.fits, strict=True):
                    chance = inverse_link(index, True)
                    score, curvature = fit.precision * (fit.y - chance), fit.precision * chance * (1 - chance)
                    index += level_shifts(self.covariates.columns[name].values, self.without, score, curvature)
        return indexes

    @cached_property
    def _linearised(self) -> tuple[list[Array], Array]:
        """Under the posterior's metric: each row's derivatives, and the training units' scores for a unit of weight."""
        model, problem, ((_, fit),) = self.model, self.model.problem, self.model.fits
        scale = self.share * problem.standardisation[1]
        jacobians = [
            fit.root @ design * (scale * variance_function(inverse_link(index, fit.binary), fit.binary))
            for _, (design,), (index,) in self._rows()
        ]
        designs = model.designs(model.products(model.covariates), problem.seen)
        residuals = fit.y - inverse_link(model.indexes(designs, model.groups)[0], fit.binary)
        return jacobians, fit.root @ designs[0] * (fit.precision * residuals / problem.weights)

    def bias_variance(self, slopes: Array) -> Array:
        """For each sum, the squared bias that the prior expects of the terms' shrinkage."""
        ((_, fit),), pairs = self.model.fits, zip(slopes[..., self.test], self._linearised[0], strict=True)
        return np.asarray((sum(slope @ jacobian.T for slope, jacobian in pairs) @ fit.root) ** 2 @ fit.penalty)

    def influence(self, slopes: Array) -> Array:
        """How each training unit's outcome moves the sums, through the predictions that do not leave it out."""
        (jacobians, scores), slopes = self._linearised, slopes[..., self.test]
        pairs = list(zip(slopes, jacobians, strict=True))
        influence = np.asarray(sum(slope @ jacobian.T for slope, jacobian in pairs) @ scores)
        if (groups := self.without) is None:
            return influence
        if groups.max() + 1 == len(groups):
            return np.asarray(influence - sum(slope * np.einsum("ij,ij->j", own, scores) for slope, own in pairs))
        members = csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
        for quantity, row in enumerate(influence):
            gradients = members @ np.transpose(sum(slope[quantity] * own for slope, own in pairs))
            row -= np.einsum("ji,ij->j", gradients[groups], scores)
        return influence


@dataclass(frozen=True)
class HeldOut:
    """One regression's built-in models: a single one, or one for each of the user's folds."""

    parts: Sequence[Part]

    def __iter__(self) -> Iterator[Part]:
        return iter(self.parts)

    def of_fold(self, fold: int) -> BuiltIn:
        return self.parts[fold % len(self.parts)].model

    def at(self, exposure: Array) -> "HeldOut":
        return HeldOut([replace(part, exposure=exposure[part.test]) for part in self.parts])

    def leaving_out(self) -> "HeldOut":
        return HeldOut([replace(part, leaves_out=True) for part in self.parts])

    def with_share(self, share: float) -> "HeldOut":
        return HeldOut([replace(part, share=share) for part in self.parts])

    def for_outcome(self, values: Array) -> "HeldOut":
        return HeldOut([replace(one, model=one.model.refitted(values[one.training]), share=1.0) for one in self.parts])

    def predictions(self) -> Array:
        """Rows x units."""
        with one_thread():
            found = np.concatenate([part.predictions() for part in self.parts], axis=-1)
        return np.asarray(found[:, np.argsort(np.concatenate([part.test for part in self.parts]))])


def hold_out(
    covariates: Covariates,
    regressions: Sequence[Regression],
    training: Training,
    easing: float = 1.0,
    budget: Budget = QUICK,
) -> list[HeldOut]:
    """Each unit or cluster is left out alone, unless the folds are the user's, or there is one and nothing is."""
    everyone, clusters = np.arange(covariates.n_rows), covariates.clusters
    splits = [(training.rows.any(axis=0), everyone, training.whole)]
    if training.whole is None:
        splits = [(training.rows[k], everyone[training.labels == k], own) for k, own in enumerate(training.weights)]
    groups, by_split = everyone if clusters is None else pd.factorize(clusters)[0], []
    for inside, test, weights in splits:
        assert weights is not None
        rows = np.flatnonzero(inside)
        seen = covariates if inside.all() else covariates.take(rows)
        wanted = covariates if len(test) == len(everyone) else covariates.take(test)
        models = fit_together(
            seen, [one.take(rows) for one in regressions], weights[rows], groups[rows], easing, budget
        )
        leaves_out = training.whole is not None and training.count > 1
        by_split.append([Part(model, rows, test, wanted, groups[test], leaves_out) for model in models])
    return [HeldOut(parts) for parts in zip(*by_split, strict=True)]


def leave_one_out(covariates: Covariates, regressions: Sequence[Regression], weights: Array) -> list[Array]:
    """Each regression's predictions. An outcome's are made at the exposure that the first one predicts."""
    count = covariates.n_rows
    training = Training(np.zeros(count, dtype=np.intp), np.ones((2, count), dtype=bool), weights, weights, weights)
    found: list[Array] = []
    for regression, own in zip(regressions, hold_out(covariates, regressions, training), strict=True):
        found.append((own if regression.exposure is None else own.at(found[0][0])).predictions())
    return found
