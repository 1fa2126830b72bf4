"""Every term that debiasing may use: the columns, their curves, and products of two or three of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .._columns.covariates import Covariates
from .._common import Array, chunks
from .expansion import VALUES_AT_ONCE, curve_rotations, hinges
from .levels import Pooling
from .scaling import Scaling

CURVE_PARTS = 6
# Even steps of a normal variable, as deciles would miss how much a square bends in the tails.
_KNOTS = ndtr(np.linspace(-2.4, 2.4, 13))
# In standard deviations, so that one wild value cannot decide a product, or a coefficient.
_LARGEST_FACTOR = 3.0
_LARGEST_COLUMN = 5.0


class Term(NamedTuple):
    """A column or a product of columns. With ``part``, that component of the one column's curve."""

    columns: tuple[int, ...]
    part: int | None = None

    @property
    def is_plain(self) -> bool:
        return len(self.columns) == 1 and self.part is None


@dataclass(frozen=True)
class Dictionary:
    """It depends on the covariates alone, so one serves every fold. ``names`` are those of the scaled columns."""

    pooling: Pooling
    scaling: Scaling
    names: list[str]
    curves: dict[int, tuple[Array, Array]]

    @classmethod
    def of(cls, covariates: Covariates) -> "tuple[Dictionary, Array, Array]":
        """With the values of its columns (columns x units) and of its curves (curved columns x parts x units)."""
        pooling = Pooling.of(covariates)
        matrix, names = pooling(covariates).encode(drop_first=False)
        scaling = Scaling(matrix, np.ones(len(matrix)))
        dictionary = cls(pooling, scaling, [names[j] for j in scaling.sources], {})
        x, curved = dictionary._scaled(matrix), np.flatnonzero(scaling.continuous)
        values = np.empty((len(curved), CURVE_PARTS, len(matrix)), dtype=np.float32)
        for some in chunks(len(curved), max(VALUES_AT_ONCE // len(matrix), 1)):
            knots = np.sort(x[curved[some]])[:, np.round(_KNOTS * (len(matrix) - 1)).astype(int)]
            basis = hinges(x[curved[some]], knots)
            rotations = curve_rotations(basis, CURVE_PARTS)
            values[some] = rotations @ basis
            dictionary.curves.update(zip(curved[some].tolist(), zip(knots, rotations, strict=True), strict=True))
        return dictionary, x, values

    def at(self, covariates: Covariates) -> "Values":
        return Values(self, self._scaled(self.pooling.matrix(covariates)))

    def _scaled(self, matrix: Array) -> Array:
        return np.ascontiguousarray(np.clip(self.scaling(matrix), -_LARGEST_COLUMN, _LARGEST_COLUMN).T)


class Values:
    """The terms of some units. A curve is worked out once, as every fold wants much the same ones."""

    def __init__(self, dictionary: Dictionary, x: Array) -> None:
        self._dictionary, self._x, self._factors = dictionary, x, factors(x)
        self._curves: dict[int, Array] = {}

    def __call__(self, terms: Sequence[Term]) -> Array:
        """Terms x units."""
        values = np.empty((len(terms), self._x.shape[1]))
        for row, ((first, *others), part) in zip(values, terms, strict=True):
            row[:] = self._curve(first)[part] if part is not None else (self._factors if others else self._x)[first]
            for j in others:
                row *= self._factors[j]
        return values

    def _curve(self, column: int) -> Array:
        if column not in self._curves:
            knots, rotation = self._dictionary.curves[column]
            self._curves[column] = rotation @ hinges(self._x[None, column], knots[None])[0]
        return self._curves[column]


def factors(x: Array) -> Array:
    return np.asarray(np.clip(x, -_LARGEST_FACTOR, _LARGEST_FACTOR))
