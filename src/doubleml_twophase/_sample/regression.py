"""One regression on the sampled units."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy.special import expit, logit, softmax

from .._common import Array

Kind = Literal["arms", "binary", "continuous"]

# The names of the two nuisances that every effect has: what the covariates predict of the treatment and the outcome.
TREATMENT = "treatment"
OUTCOME = "outcome"

# Keeps an index finite where a probability is 0 or 1.
_SMALLEST_PROBABILITY = 1e-4


@dataclass(frozen=True)
class Regression:
    """Its predictions have a row for each arm's chance (kind "arms"), for its mean in each ``arm``, or else one row.

    ``name`` is for messages. ``is_outcome`` is said of every response but the treatment. ``given`` has, by row,
    predictions (repetitions x m) that need no model; with ``from_hazards`` they are the hazards' risks, and not the
    user's. ``exposure`` is each unit's, for a model that holds it fixed while it learns the rest.
    """

    name: str
    values: Array
    kind: Kind
    arm: Array | None = None
    n_rows: int = 1
    is_outcome: bool = False
    given: Mapping[int, Array] = field(default_factory=dict)
    exposure: Array | None = None
    from_hazards: bool = False

    @property
    def binary(self) -> bool:
        return self.kind != "continuous"

    @property
    def is_multinomial(self) -> bool:
        return self.kind == "arms" and self.n_rows > 2

    @property
    def is_given(self) -> bool:
        return len(self.given) == self.n_rows

    @property
    def parts(self) -> list[Array]:
        """The units of each fit, for a model that does not share anything between the arms."""
        if self.arm is None:
            return [np.ones(len(self.values), dtype=bool)]
        return [self.arm == arm for arm in range(self.n_rows)]

    def take(self, rows: Array) -> "Regression":
        arm, exposure = (None if own is None else own[rows] for own in (self.arm, self.exposure))
        return replace(self, values=self.values[rows], arm=arm, exposure=exposure, given={})

    def as_rows(self, predictions: Array) -> Array:
        """One model's predictions, with an axis for their rows before that of the units."""
        if self.kind != "arms":
            return predictions[..., None, :]
        return predictions if self.is_multinomial else np.stack([1 - predictions, predictions], axis=-2)

    def observed(self, predictions: Array) -> tuple[Array, Array]:
        """What was predicted of each unit as it was seen, and what that should have been."""
        units = np.arange(len(self.values))
        if self.kind == "arms":
            return predictions[..., self.values.astype(np.intp), units], np.ones(len(units))
        return predictions[..., 0 if self.arm is None else self.arm, units], self.values

    def to_indexes(self, predictions: Array) -> Array:
        """On a scale without bounds. The chances of arms become log ratios to the first one's."""
        if not self.binary:
            return predictions
        bounded = np.clip(predictions, _SMALLEST_PROBABILITY, 1 - _SMALLEST_PROBABILITY)
        return np.asarray(np.log(bounded[1:] / bounded[0]) if self.kind == "arms" else logit(bounded))

    def from_indexes(self, indexes: Array) -> Array:
        if self.kind != "arms":
            return expit(indexes) if self.binary else indexes
        if len(indexes) == 1:
            return self.as_rows(expit(indexes[0]))
        return np.asarray(softmax(np.vstack([np.zeros(indexes.shape[1]), indexes]), axis=0))
