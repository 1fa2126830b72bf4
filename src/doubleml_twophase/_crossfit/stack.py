"""One fold's fitted models as a function of the covariates."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._columns.covariates import Covariates
from .._common import Array
from .._models.builtin import BuiltIn
from .._models.fitted import Fitted
from .._sample.regression import TREATMENT, Regression


@dataclass(frozen=True)
class Stack:
    """``exposure`` is the stack that predicts a continuous one, if the outcome's models hold it fixed."""

    regression: Regression
    fitted: Fitted
    fold: int
    exposure: "Stack | None" = None

    def __call__(self, covariates: Covariates) -> Array:
        """All rows of the predictions."""
        return np.concatenate([self.of_part(part, covariates) for part in range(len(self.regression.parts))])

    def of_part(self, part: int, covariates: Covariates) -> Array:
        at = None if self.regression.arm is None else np.full(covariates.n_rows, part)
        added: Array | float = 0.0
        if self.exposure is not None:
            added = self.fitted.slope * (at := self.exposure(covariates)[0])
        members = [
            one.predict(covariates, at) if isinstance(one, BuiltIn) else one.predict(covariates) + added
            for one in self.fitted.models[self.fold][part]
        ]
        return self.regression.as_rows(np.tensordot(list(self.fitted.shares.values()), members, 1))


def stacks_of(regressions: Mapping[str, Regression], fitted: Mapping[str, Fitted], fold: int) -> dict[str, Stack]:
    """Of the nuisances whose models were kept, and can predict without anything that was given."""
    stacks: dict[str, Stack] = {}
    for name, regression in regressions.items():
        if regression.given or not fitted[name].models:
            continue
        if regression.exposure is None or "auto" not in fitted[name].shares:
            stacks[name] = Stack(regression, fitted[name], fold)
        elif TREATMENT in stacks:
            stacks[name] = Stack(regression, fitted[name], fold, exposure=stacks[TREATMENT])
    return stacks
