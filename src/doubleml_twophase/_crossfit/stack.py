"""One fold's fitted models as a function of the covariates."""

from dataclasses import dataclass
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
    """``parts`` has the members of each part of the regression. ``update`` is for missed confounding."""

    regression: Regression
    parts: list[list[Any]]
    shares: dict[str, float]
    update: Update | None

    @classmethod
    def of(cls, regression: Regression, fitted: Fitted, debiased: Debiased | None, fold: int) -> "Stack":
        update = debiased.updates[fold] if debiased is not None and regression.is_outcome else None
        return cls(regression, fitted.models[fold], fitted.shares, update)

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
        return self.regression.as_rows(stacked if self.update is None else self.update(stacked, covariates, part))
