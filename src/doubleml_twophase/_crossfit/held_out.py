"""The built-in model's predictions for units that it was not fitted to."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._columns.covariates import Covariates
from .._common import Array
from .._models.builtin import BuiltIn, fit_together
from .._models.selection import ROUGH, Budget
from .._models.shortfall import Shortfall
from .._parallel import one_thread
from .._sample.folds import Training
from .._sample.regression import TREATMENT, Regression
from .split_model import SplitModel


@dataclass(frozen=True)
class HeldOut:
    """One regression's built-in models: a single one, or one for each of the user's folds.

    Each of the m sampled units is a test unit of exactly one.
    """

    splits: Sequence[SplitModel]

    def __iter__(self) -> Iterator[SplitModel]:
        return iter(self.splits)

    def of_fold(self, fold: int) -> BuiltIn:
        """The model that predicts for this fold. A single one that was not refitted serves them all."""
        if len(self.splits) > 1:
            return self.splits[fold].model
        (split,) = self.splits
        return split.refits[fold] if split.refits else split.model

    def refitted_on(self, training: Training) -> "HeldOut":
        """For learned enrichment a single model is refitted outside each fold. The user's folds have theirs already."""
        if not training.serves_enrichment or len(self.splits) > 1:
            return self
        (split,) = self.splits
        return HeldOut([split.refitted_on(training)])

    def leaving_out(self, groups: Array) -> "HeldOut":
        """A single model that leaves out these ``groups`` (m,) of units, in place of each unit or cluster."""
        (split,) = self.splits
        model = replace(split.model, groups=groups[split.training])
        return HeldOut([replace(split, model=model, groups=groups)])

    def at(self, exposure: Array | None) -> "HeldOut":
        """The same models, predicting at these values (m,) of a continuous exposure."""
        if exposure is None:
            return self
        return HeldOut([replace(split, exposure=exposure[split.test]) for split in self.splits])

    def changed(self, **fields: Any) -> "HeldOut":
        """With these fields replaced in every `SplitModel`."""
        return HeldOut([replace(split, **fields) for split in self.splits])

    def for_outcome(self, values: Array) -> "HeldOut":
        """The same terms and penalties, fitted to another outcome (m,) and standing alone in their stack."""
        splits = []
        for split in self.splits:
            model = split.model.refitted(values[split.training])
            splits.append(replace(split, model=model, share=1.0).refitted_on(split.folds))
        return HeldOut(splits)

    def predictions(self) -> Array:
        """(n_rows, m), with a row for each arm or a single one."""
        with one_thread():
            return self._joined([split.predictions() for split in self.splits])

    @cached_property
    def shortfall(self) -> Shortfall | None:
        """The errors that shrinkage may have left, if these are an outcome's models, learnt with the treatment's."""
        by_split = []
        with one_thread():
            for split in self.splits:
                if split.treatment is None:
                    return None
                by_split.append(Shortfall.of(split.treatment, split.model, split.covariates, split.exposure))
        return Shortfall(
            of_treatment=self._joined([shortfall.of_treatment for shortfall in by_split]),
            of_outcome=self._joined([shortfall.of_outcome for shortfall in by_split]),
            shared_noise=self._joined([shortfall.shared_noise for shortfall in by_split]),
        )

    def _joined(self, by_split: Sequence[Array]) -> Array:
        """From an array (..., n_test) for each split, one (..., m) with the units in the sample's order."""
        order = np.argsort(np.concatenate([split.test for split in self.splits]))
        return np.asarray(np.concatenate(by_split, axis=-1)[..., order])


def hold_out(
    covariates: Covariates, regressions: Mapping[str, Regression], training: Training, budget: Budget
) -> dict[str, HeldOut]:
    """The built-in models of these regressions, learnt together, by name.

    On the user's own folds, each fold has its own fit. Otherwise there is one fit, which leaves out each unit or
    cluster in turn, or nothing if there is a single fold.
    """
    groups = _independent_groups(covariates)
    leaves_out = training.whole is not None and training.count > 1
    splits: dict[str, list[SplitModel]] = {name: [] for name in regressions}
    for train, test, weights in _splits(training):
        train_regressions = [regression.take(train) for regression in regressions.values()]
        models = fit_together(_take(covariates, train), train_regressions, weights[train], groups[train], budget)
        by_name = dict(zip(regressions, models, strict=True))
        treatment = by_name.get(TREATMENT)
        test_covariates = _take(covariates, test)
        for name, model in by_name.items():
            splits[name].append(SplitModel(model, train, test, test_covariates, groups[test], leaves_out, treatment))
    return {name: HeldOut(splits[name]) for name in regressions}


class _Split(NamedTuple):
    train: Array  # (n_training,) positions among the sampled units
    test: Array  # (n_test,) likewise
    weights: Array  # (m,)


def _splits(training: Training) -> list[_Split]:
    """One for each fit of the built-in model."""
    if training.whole is not None:
        trains_any_fold = training.rows.any(axis=0)
        everyone = np.arange(len(training.labels))
        return [_Split(np.flatnonzero(trains_any_fold), everyone, training.whole)]
    return [
        _Split(np.flatnonzero(training.rows[fold]), np.flatnonzero(training.labels == fold), training.weights[fold])
        for fold in range(training.count)
    ]


def _take(covariates: Covariates, rows: Array) -> Covariates:
    """For all rows it is the same object, by which a model knows that it has their terms already."""
    return covariates if len(rows) == covariates.n_rows else covariates.take(rows)


def leave_one_out(covariates: Covariates, regressions: Mapping[str, Regression], weights: Array) -> dict[str, Array]:
    """A rough fit's predictions (n_rows, n_units) of each regression, each without its own unit or cluster.

    A regression that holds the exposure fixed predicts at the predicted exposure, so the treatment's must come first.
    """
    everyone = np.arange(covariates.n_rows)
    groups = _independent_groups(covariates)
    models = fit_together(covariates, list(regressions.values()), weights, groups, ROUGH)
    predictions: dict[str, Array] = {}
    for (name, regression), model in zip(regressions.items(), models, strict=True):
        exposure = None if regression.exposure is None else predictions[TREATMENT][0]
        split = SplitModel(model, everyone, everyone, covariates, groups, leaves_out=True, exposure=exposure)
        predictions[name] = HeldOut([split]).predictions()
    return predictions


def _independent_groups(covariates: Covariates) -> Array:
    """Each unit's cluster, numbered from 0, as (n_units,). Without clusters every unit is its own."""
    if covariates.clusters is None:
        return np.arange(covariates.n_rows)
    return np.asarray(pd.factorize(covariates.clusters)[0])
