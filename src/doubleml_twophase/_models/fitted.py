"""What fitting a regression gives, whichever models did it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from .._common import Array
from .._sample.regression import Regression
from .linear_algebra import solve


@dataclass(frozen=True)
class Linearised:
    """One model, to first order: how its coefficients move its predictions, and how its training units move those.

    ``jacobians`` has, by row of the predictions, their derivatives at the sampled units (units x coefficients).
    The arms' chances sum to 1, so their rows are counted from the second arm.
    ``scores`` are the ``training`` units' estimating functions for each unit of their weight.
    """

    jacobians: dict[int, Array]
    training: Array | slice
    scores: Array
    hessian: Array

    def influence(self, slopes: Array) -> Array:
        """-J12 J22^-1 u for each training unit, from slopes (rows x quantities x m). The paper's sign is wrong."""
        gradient = sum(slopes[row] @ jacobian for row, jacobian in self.jacobians.items())
        return np.asarray(solve(self.hessian, np.transpose(gradient)).T @ self.scores.T)


class Influential(Protocol):
    """A model whose ``training`` units move its predictions, and through their slopes some sums."""

    @property
    def training(self) -> Array | slice: ...

    def influence(self, slopes: Array) -> Array: ...


@dataclass(frozen=True)
class Fitted:
    """One repetition of one regression. ``by_fold`` is each fold's predictions for all units (folds x rows x m).

    ``shares`` are the weights of the learners in their stack. ``models`` lists them by fold and part, where they
    are kept. ``slope`` times the exposure was taken off the outcome that they learnt.
    In ``by_fold``, the built-in model and a continuous exposure stand at each unit's held-out prediction, which has
    seen the other folds. ``outside`` has the same shape, and takes those from each fold's own models too. Learned
    enrichment needs that. ``joint_effect`` is for hazards: see `with_changing_effects`.
    """

    by_fold: Array
    linearised: Iterable[Influential] = ()
    shares: dict[str, float] = field(default_factory=dict)
    models: list[list[Any]] = field(default_factory=list)
    slope: float = 0.0
    outside: Array | None = None
    joint_effect: Array | None = None

    @classmethod
    def given(cls, regression: Regression, repetition: int, n_folds: int) -> "Fitted":
        rows = np.array([regression.given[row][repetition] for row in range(regression.n_rows)])
        by_fold = np.broadcast_to(rows, (n_folds, *rows.shape))
        return cls(by_fold, outside=by_fold)


def by_row(regression: Regression, jacobian: Array, row: int = 0) -> dict[int, Array]:
    """One model's derivatives, by the row of the predictions that they belong to."""
    return dict(enumerate(jacobian[1:])) if regression.is_multinomial else {row: jacobian}
