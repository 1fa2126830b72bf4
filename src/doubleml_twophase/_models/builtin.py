"""The models behind "auto" and ``stabilize``: linear, smooth, and trees on top of the smooth fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._columns.covariates import Covariates
from .._common import Array
from .._parallel import one_thread
from .._sample.folds import Training
from .._sample.regression import Regression
from .expansion import Candidates
from .fitted import Linearised, by_row
from .glm import inverse_link, penalty_share
from .levels import LevelEffects, Pooling
from .multinomial import JointSmooth, chances_of
from .smooth import SmoothModel
from .trees import Trees, trees_can_help

MOST_COLUMNS = 2_000


@dataclass(frozen=True)
class BuiltIn:
    with_trees: bool

    @property
    def names(self) -> list[str]:
        return ["linear", "smooth", "trees"] if self.with_trees else ["linear", "smooth"]

    def fit(
        self, covariates: Covariates, target: Array, weights: Array, binary: bool, seed: int, a: Array | None = None
    ) -> "FittedBuiltIn":
        regression = Regression("", target, "binary" if binary else "continuous", a)
        return fit_together(covariates, [regression], weights, seed, [self.with_trees])[0]


@dataclass(frozen=True)
class FittedBuiltIn:
    names: list[str]
    pooling: Pooling
    smooth: SmoothModel
    level_effects: list[LevelEffects]
    trees: Trees | None

    def predict(self, covariates: Covariates, a: Array | None = None) -> Array:
        """One row of predictions for each name."""
        matrix = self.pooling.matrix(covariates)
        with one_thread():
            linear, smooth = self.smooth.indexes(matrix, a) + sum(effects(covariates) for effects in self.level_effects)
            boosted = smooth if self.trees is None else smooth + self.trees.step(matrix, a)
        return inverse_link(np.array([linear, smooth, boosted])[: len(self.names)], self.smooth.binary)


@dataclass(frozen=True)
class FittedArms(FittedBuiltIn):
    """The chances of three or more arms. Each arm's level effects and trees add to its log chance."""

    by_arm: Sequence[FittedBuiltIn] = ()

    @classmethod
    def of(
        cls,
        arms: Sequence[FittedBuiltIn],
        covariates: Covariates,
        a: Array,
        weights: Array,
        seed: int,
        with_trees: bool,
    ) -> "FittedArms":
        pooling = arms[0].pooling
        matrix, effects = pooling.matrix(covariates), [one for arm in arms for one in arm.level_effects]
        with one_thread():
            joint: Any = JointSmooth([arm.smooth for arm in arms], matrix, a, weights)
            fitted = cls(BuiltIn(with_trees).names, pooling, joint, effects, None, list(arms))
            grown = [
                replace(arm, trees=Trees(arm.smooth, matrix, 1.0 * (a == k), chance, weights, None, seed))
                if with_trees and trees_can_help(arm.smooth, len(a))
                else arm
                for k, (arm, chance) in enumerate(zip(arms, fitted.predict(covariates)[1], strict=True))
            ]
        return replace(fitted, by_arm=grown)

    def predict(self, covariates: Covariates, a: Array | None = None) -> Array:
        """Names x arms x rows."""
        matrix = self.pooling.matrix(covariates)
        with one_thread():
            indexes = self.smooth.indexes(matrix)[[0, 1, 1]]
            for k, arm in enumerate(self.by_arm):
                indexes[:, k] += sum(effects(covariates) for effects in arm.level_effects)
                indexes[2, k] += 0 if arm.trees is None else arm.trees.step(matrix, None)
        return chances_of(indexes[: len(self.names)])


def encoded_width(covariates: Covariates) -> int:
    return int(Pooling.of(covariates).matrix(covariates.take(slice(1))).shape[1])


def refuse_too_many_columns(covariates: Covariates, user: str, most: int = MOST_COLUMNS) -> None:
    if (width := encoded_width(covariates)) > most:
        raise ValueError(
            f"{user} takes at most {most:,} columns, counting one for each level of a category, but there "
            f"are {width:,}. Leave out or summarise some columns."
        )


def fit_together(
    covariates: Covariates,
    targets: Sequence[Regression],
    weights: Array,
    seed: int,
    with_trees: Sequence[bool] | None = None,
) -> list[FittedBuiltIn]:
    """A model for each target. They share the work on the covariates."""
    with_trees = with_trees or [False] * len(targets)
    if (arms := targets[0]).is_multinomial:
        # Terms and penalties are chosen for each arm against the rest.
        split = [Regression(arms.name, 1.0 * (arms.values == k), "binary") for k in range(arms.n_rows)]
        found = fit_together(
            covariates, [*split, *targets[1:]], weights, seed, [False] * len(split) + [*with_trees[1:]]
        )
        joint = FittedArms.of(found[: len(split)], covariates, arms.values, weights, seed, with_trees[0])
        return [joint, *found[len(split) :]]
    pooling = Pooling.of(covariates)
    matrix, fitted = pooling.matrix(covariates), []
    with one_thread():
        candidates = Candidates(matrix, weights)
        models = [
            SmoothModel(one.binary, one.is_outcome).fit(matrix, one.values, weights, one.arm, candidates)
            for one in targets
        ]
        for target, smooth, has_trees in zip(targets, models, with_trees, strict=True):
            y, a = target.values, target.arm
            events = y if target.is_outcome and target.binary else None
            share = penalty_share(matrix.shape[1] + 1, weights, a is None and not target.is_outcome, events)
            # Bias needs errors in both models. It is removed through the outcome's, whose noise is not inverted.
            smooth.undersmooth(share**3 if target.is_outcome else share, matrix, y, weights, a)
            grows_trees = has_trees and trees_can_help(smooth, len(y))
            level_effects, trees = [], None
            if pooling.common or grows_trees:
                index = smooth.indexes(matrix, a)[1]
                # Fitted after the arms' effect, these would take in its bias. Fixed effects follow instead.
                for name in pooling.common if a is None else ():
                    level_effects.append(LevelEffects.fit(name, covariates, y, index, weights, target.binary))
                    index = index + level_effects[-1](covariates)
                if grows_trees:
                    trees = Trees(smooth, matrix, y, inverse_link(index, target.binary), weights, a, seed)
            fitted.append(FittedBuiltIn(BuiltIn(has_trees).names, pooling, smooth, level_effects, trees))
    return fitted


@dataclass(frozen=True)
class LinearisedFolds:
    """Each fold's built-in model, worked out when it is needed, since the matrices are large."""

    covariates: Covariates
    regression: Regression
    training: Training
    models: Sequence[FittedBuiltIn]
    share: float

    def __iter__(self) -> Iterator[Linearised]:
        regression, matrix = self.regression, None
        for k, (model, rows) in enumerate(zip(self.models, self.training.rows, strict=True)):
            if matrix is None or model.pooling.common:
                matrix = model.pooling.matrix(self.covariates)
            test, smooth, own = self.training.labels == k, model.smooth, regression.take(rows)
            if regression.arm is None:
                jacobians = by_row(regression, smooth.jacobian(matrix[test]))
            else:
                jacobians = {arm: smooth.jacobian(matrix[test], np.full(test.sum(), arm)) for arm in range(own.n_rows)}
            scores, fitted = smooth.scores(matrix[rows], own.values, self.training.weights[k, rows], own.arm)
            yield Linearised(test, jacobians, rows, scores, smooth.smooth.hessian, self.share, fitted)
