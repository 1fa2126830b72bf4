"""EconML's ``T0`` and ``T1``: from which arm to which an effect runs."""

from collections.abc import Sequence
from itertools import combinations
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np

from .._common import Array, listing
from .._sample.sample import TwoPhaseSample


class _Arm(int):
    """A default, which means the arm in that place of the list however it is labelled."""


UNTREATED, TREATED = _Arm(0), _Arm(1)


def pair_weights(labels: Sequence[Any], T0: Any, T1: Any) -> Array:
    """Over the contrasts of the listed arms: 1 for the one from T0 to T1, or -1 if that runs the other way.

    For a continuous exposure it is the number of units from T0 to T1.
    """
    given = [value for value in (T0, T1) if not isinstance(value, _Arm)]
    if any(np.ndim(value) for value in given):
        raise ValueError(f"T0 and T1 must each be one treatment level ({listing(labels)}), not an array.")
    if len(labels) == 1:
        if not all(isinstance(value, Real) and isfinite(value) for value in given):
            raise ValueError(f"T0 and T1 must be values of the exposure, not {listing(given)}.")
        return np.array([float(T1 - T0)])
    # 0 and 1 stand for the arms unless they could be read as labels.
    levels = list(labels if any(value in labels for value in given) else range(len(labels)))
    if unknown := [value for value in given if value not in levels]:
        raise ValueError(f"{listing(unknown)} is no level of the treatment, which has {listing(labels)}.")
    pair = tuple(value if isinstance(value, _Arm) else levels.index(value) for value in (T0, T1))
    return np.array([(one == pair) - (one == pair[::-1]) for one in combinations(range(len(labels)), 2)])


def listed_labels(sample: TwoPhaseSample) -> list[Any]:
    return [sample.arm_labels[arm] for arm in sample.arm_order]
