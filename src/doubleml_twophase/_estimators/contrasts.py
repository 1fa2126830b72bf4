"""EconML's ``T0`` and ``T1``: from which arm to which an effect runs."""

from typing import Any

import numpy as np

from .._common import listing


class _Arm(int):
    """A default, which means its arm however the treatment is labelled."""


UNTREATED, TREATED = _Arm(0), _Arm(1)


def direction(T0: Any, T1: Any, labels: list[Any]) -> int:
    """1 from untreated to treated, -1 the other way, and 0 within an arm."""
    given = [value for value in (T0, T1) if not isinstance(value, _Arm)]
    if any(np.ndim(value) for value in given):
        raise ValueError(f"T0 and T1 must each be one treatment level ({listing(labels)}), not an array.")
    # 0 and 1 stand for the arms unless they could be read as labels.
    levels = labels if any(value in labels for value in given) else [0, 1]
    if unknown := [value for value in given if value not in levels]:
        raise ValueError(f"{listing(unknown)} is no level of the treatment, which has {listing(labels)}.")
    start, end = (value if isinstance(value, _Arm) else levels.index(value) for value in (T0, T1))
    return end - start
