"""One fold's fitted models as a function of the covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._columns.covariates import Covariates
from .._common import Array
from .._models.builtin import FittedBuiltIn
from .._models.debiasing import Debiased, Update
from .._models.fitted import Fitted
from .._sample.regression import Regression


@dataclass(frozen=True)
class Stack:
    """``parts`` has the members of each part of the regression. ``update`` is for missed confounding.

    ``added`` is a multiple of another stack's predictions.
    """

    regression: Regression
    parts: list[list[Any]]
    shares: dict[str, float]
    update: Update | None = None
    added: "tuple[float, Stack] | None" = None

    def __call__(self, covariates: Covariates) -> Array:
        """All rows of the predictions."""
        return np.concatenate([self.of_part(part, covariates) for part in range(len(self.parts))])

    def of_part(self, part: int, covariates: Covariates) -> Array:
        arm = None if self.regression.arm is None else np.full(covariates.n_rows, part)
        blocks = [
            one.predict(covariates, arm) if isinstance(one, FittedBuiltIn) else one.predict(covariates)[None]
            for one in self.parts[part]
        ]
        stacked = np.tensordot(list(self.shares.values()), np.concatenate(blocks), 1)
        rows = self.regression.as_rows(stacked if self.update is None else self.update(stacked, covariates, part))
        return rows if self.added is None else np.asarray(rows + self.added[0] * self.added[1](covariates))


def stacks_of(
    regressions: Sequence[Regression], fitted: Sequence[Fitted], debiased: Debiased | None, slope: float, fold: int
) -> list[Stack | None]:
    """The treatment's and the outcome's, where models were kept. The latter lacks ``slope`` times the former."""
    treatment, outcome = (
        Stack(one, own.models[fold], own.shares) if own.models and not one.given else None
        for one, own in zip(regressions, fitted, strict=True)
    )
    if outcome is None or (slope and treatment is None):
        return [treatment, None]
    added = (slope, treatment) if slope and treatment is not None else None
    return [treatment, replace(outcome, update=None if debiased is None else debiased.updates[fold], added=added)]
