"""What fitting a regression gives, whichever models did it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._common import Array
from .._sample.regression import Regression
from .glm import solve


@dataclass(frozen=True)
class Linearised:
    """One model, to first order: how its coefficients move its predictions, and how its training units move those.

    ``jacobians`` has, by row of the predictions, their derivatives at the ``test`` units (units x coefficients).
    ``scores`` are the ``training`` units' estimating functions for each unit of their weight. ``share`` is the
    model's weight in its stack, and ``training_jacobian`` is for the training units as they were seen.
    """

    test: Array | slice
    jacobians: dict[int, Array]
    training: Array | slice
    scores: Array
    hessian: Array
    share: float = 1.0
    training_jacobian: Array | None = None

    def influence(self, slopes: Array) -> Array:
        """-J12 J22^-1 u for each training unit, from slopes (rows x quantities x m). The paper's sign is wrong."""
        return self.pull(self.gradient(slopes))

    def gradient(self, slopes: Array) -> Array:
        return np.asarray(sum(slopes[row][:, self.test] @ jacobian for row, jacobian in self.jacobians.items()))

    def pull(self, gradient: Array) -> Array:
        return np.asarray(self.share * solve(self.hessian, gradient.T).T @ self.scores.T)


@dataclass(frozen=True)
class Sum:
    """The models behind predictions that are the first ones plus a multiple of the second."""

    first: Iterable[Linearised]
    second: Iterable[Linearised]
    multiple: float

    def __iter__(self) -> Iterator[Linearised]:
        yield from self.first
        yield from (replace(one, share=self.multiple * one.share) for one in self.second)


@dataclass(frozen=True)
class Fitted:
    """One repetition of one regression. ``by_fold`` is each fold's predictions for all units (folds x rows x m).

    ``shares`` are the weights of the learners in their stack. ``models`` lists them by fold and part, where they
    are kept. ``unmemorised`` is ``by_fold`` with held-out predictions from a user's learners, which may fit their own
    training units perfectly. ``straight`` are the held-out predictions of the built-in model without curves or
    products.
    """

    by_fold: Array
    linearised: Iterable[Linearised] = ()
    shares: dict[str, float] = field(default_factory=dict)
    models: list[list[Any]] = field(default_factory=list)
    unmemorised: Array | None = None
    straight: Array | None = None

    @classmethod
    def given(cls, regression: Regression, repetition: int, n_folds: int) -> "Fitted":
        rows = np.array([regression.given[row][repetition] for row in range(regression.n_rows)])
        return cls(np.broadcast_to(rows, (n_folds, *rows.shape)))


def by_row(regression: Regression, jacobian: Array, row: int = 0) -> dict[int, Array]:
    """One model's derivatives, by the row of the predictions that they belong to."""
    if regression.is_multinomial:
        return dict(enumerate(jacobian))
    return {0: -jacobian, 1: jacobian} if regression.kind == "arms" else {row: jacobian}
