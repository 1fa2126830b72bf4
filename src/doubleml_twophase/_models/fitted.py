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

    ``jacobians`` has an entry for each row of the predictions that the model makes. The arms' chances sum to 1, so
    their rows are counted from the second arm.
    """

    jacobians: dict[int, Array]  # each (m, n_coefficients): d prediction / d coef, at the sampled units
    training: Array | slice  # the sampled units that it was fitted to
    scores: Array  # (n_training, n_coefficients) their estimating functions u, not times their sampling weights
    hessian: Array  # (n_coefficients, n_coefficients) -J22

    def influence(self, slopes: Array) -> Array:
        """The sandwich term -J12 J22^-1 u of each training unit, as (n_quantities, n_training).

        ``slopes`` (n_rows, n_quantities, m) are the derivatives of some sums with respect to each prediction. By the
        chain rule they give J12, those with respect to the coefficients. The paper prints this term with a plus.
        """
        gradient = sum(slopes[row] @ jacobian for row, jacobian in self.jacobians.items())
        return np.asarray(solve(self.hessian, np.transpose(gradient)).T @ self.scores.T)


class Influential(Protocol):
    """A model that can say how its ``training`` units move sums of its predictions: see `Linearised.influence`."""

    @property
    def training(self) -> Array | slice: ...

    def influence(self, slopes: Array) -> Array: ...


@dataclass(frozen=True)
class Fitted:
    """One repetition of one regression.

    ``by_fold`` (n_folds, n_rows, m) has each fold's predictions for all sampled units. In it, the built-in model and a
    continuous exposure stand at each unit's held-out prediction, which has seen the other folds. ``outside`` has the
    same shape, and takes those from each fold's own models too. Learned enrichment needs that.
    """

    by_fold: Array
    linearised: Iterable[Influential] = ()  # the models that add a sandwich term
    shares: dict[str, float] = field(default_factory=dict)  # the learners' weights in their stack
    models: list[list[Any]] = field(default_factory=list)  # by fold and part, where they are kept
    slope: float = 0.0  # This times the exposure was taken off the outcome that the learners learnt.
    outside: Array | None = None
    joint_effect: Array | None = None  # for hazards: see `with_changing_effects`

    @classmethod
    def given(cls, regression: Regression, repetition: int, n_folds: int) -> "Fitted":
        """The predictions that came with the regression and need no model. They are the same in every fold."""
        predictions = np.array([regression.given[row][repetition] for row in range(regression.n_rows)])
        by_fold = np.broadcast_to(predictions, (n_folds, *predictions.shape))
        return cls(by_fold, outside=by_fold)


def by_row(regression: Regression, jacobian: Array, row: int = 0) -> dict[int, Array]:
    """One model's derivatives, as `Linearised.jacobians`. A multinomial model gives every arm's but the first's."""
    if regression.is_multinomial:
        return dict(enumerate(jacobian[1:]))
    return {row: jacobian}
