"""EconML's ``T0`` and ``T1``: from which arm to which an effect runs.

An arm's place is its position in ``labels``, which has the arms as the caller listed them.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np

from .._columns.labels import parse_number, place_of
from .._common import Array, listing
from .._warnings import TwoPhaseWarning, warn


class _Arm(int):
    """The default of ``T0`` or ``T1``. Its type tells it from a 0 or 1 that the caller passed."""


# The first and the second arm in the list, unless there are more than two and the labels 0 and 1 are among them.
UNTREATED = _Arm(0)
TREATED = _Arm(1)
# The first in the list, however the arms are labelled.
REFERENCE = _Arm(0)


def pair_weights(labels: Sequence[Any], T0: Any, T1: Any) -> Array:
    """A weight for each contrast of the listed arms: 1 if it runs from T0 to T1, -1 if the other way, and else 0.

    A continuous exposure has one label and one slope, whose weight is T1 - T0.
    """
    named = [value for value in (T0, T1) if not isinstance(value, _Arm)]
    if any(np.ndim(value) for value in named):
        raise ValueError(f"T0 and T1 must each be one treatment level ({listing(labels)}), not an array.")
    if len(labels) == 1:
        if not all(_is_finite_number(value) for value in named):
            raise ValueError(f"T0 and T1 must be values of the exposure, not {listing(named)}.")
        return np.array([float(T1 - T0)])

    named_places = iter(_named_places(labels, named))
    start = _default_place(labels, T0) if isinstance(T0, _Arm) else next(named_places)
    end = _default_place(labels, T1) if isinstance(T1, _Arm) else next(named_places)
    if start == end:
        # As in EconML, naming one arm twice asks for zero. A default counts as naming the arm that has it for a label.
        is_named_twice = len(named) == 2 or all(place_of(value, labels) == start for value in (T0, T1))
        if T0 is REFERENCE or not is_named_twice:
            remedy = "Name another arm." if T0 is REFERENCE else "Name both T0 and T1."
            raise ValueError(f"The arm {labels[start]!r} would be compared with itself. {remedy}")
    signs = {(start, end): 1, (end, start): -1}
    return np.array([signs.get(pair, 0) for pair in combinations(range(len(labels)), 2)])


def _named_places(labels: Sequence[Any], named: list[Any]) -> list[int]:
    """The places of the arms that the caller named: by label or, where they cannot be meant as labels, by position."""
    places = [place_of(value, labels) for value in named]
    unknown = [value for value, place in zip(named, places, strict=True) if place is None]
    if not unknown:
        return [place for place in places if place is not None]
    if _are_positions(labels, named, n_unknown=len(unknown)):
        return [int(value) for value in named]
    raise _no_level(unknown, labels)


def _are_positions(labels: Sequence[Any], named: list[Any], n_unknown: int) -> bool:
    """Whether the ``named`` values, of which ``n_unknown`` are no labels, stand for positions in the list."""
    # Among numbers, a 2 could be a dose that nobody got. Only EconML's 0 and 1 then stand for arms.
    has_numeric_label = any(parse_number(label) is not None for label in labels)
    n_positions = 2 if has_numeric_label else len(labels)
    if not all(value in range(n_positions) for value in named):
        return False
    if n_unknown == len(named):
        return True
    # One value is also a label. Only 0 and 1 together, for two arms, are then still read as positions.
    return len(labels) == 2 and len(set(named)) == 2


def _default_place(labels: Sequence[Any], default: _Arm) -> int:
    """The place of the arm that a default stands for, with a warning if its label and its position disagree."""
    position = int(default)
    place_of_0 = place_of(0, labels)
    place_of_1 = place_of(1, labels)
    if len(labels) == 2 or default is REFERENCE or place_of_0 is None or place_of_1 is None:
        return position
    place = place_of_0 if position == 0 else place_of_1
    if place != position:
        ordinal = "first" if position == 0 else "second"
        warn(
            f"T{position} is taken as the arm labelled {position}, as in EconML, and not as {labels[position]!r}, "
            f"which is listed {ordinal}. Name both T0 and T1 to confirm this.",
            TwoPhaseWarning,
        )
    return place


def arm_weights(labels: Sequence[Any], weights: Mapping[Any, Any]) -> Array:
    """A weight for each of the labels, as (n_arms,). Those that ``weights`` leaves out get 0."""
    places = [place_of(label, labels) for label in weights]
    unknown = [label for label, place in zip(weights, places, strict=True) if place is None]
    if unknown:
        raise _no_level(unknown, labels)
    if len(set(places)) < len(places):
        raise ValueError(f"The weights name an arm twice: {listing(weights, 10)}. Give each arm one weight.")
    values = list(weights.values())
    if not all(_is_finite_number(value) for value in values) or not any(values):
        raise ValueError(f"The arms' weights must be finite numbers, not all zero, but are {dict(weights)!r}.")
    return np.bincount(np.array(places), np.array(values, dtype=float), len(labels))


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, Real) and isfinite(value)


def _no_level(unknown: list[Any], labels: Sequence[Any]) -> ValueError:
    return ValueError(f"{listing(unknown)} is no level of the treatment, which has {listing(labels, 10)}.")
