"""EconML's ``T0`` and ``T1``: from which arm to which an effect runs."""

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
    """A default, which means the arm in that place of the list, unless several arms have the labels 0 and 1."""


UNTREATED, TREATED = _Arm(0), _Arm(1)
# The first in the list, however the arms are labelled.
REFERENCE = _Arm(0)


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
    found = iter(_places(labels, given))
    pair = tuple(_default(labels, value) if isinstance(value, _Arm) else next(found) for value in (T0, T1))
    is_named = all(place_of(value, labels) == pair[0] for value in (T0, T1))
    # As in EconML, naming one label twice asks for zero.
    if pair[0] == pair[1] and (T0 is REFERENCE or (len(given) < 2 and not is_named)):
        remedy = "Name another arm." if T0 is REFERENCE else "Name both T0 and T1."
        raise ValueError(f"The arm {labels[pair[0]]!r} would be compared with itself. {remedy}")
    return np.array([(one == pair) - (one == pair[::-1]) for one in combinations(range(len(labels)), 2)])


def _places(labels: Sequence[Any], given: list[Any]) -> list[int]:
    """By label or else, where they cannot be meant as labels, by position."""
    found = [place for value in given if (place := place_of(value, labels)) is not None]
    if len(found) == len(given):
        return found
    # Among numbers, a 2 could be a dose that nobody got. Only EconML's 0 and 1 then stand for arms.
    count = 2 if any(parse_number(label) is not None for label in labels) else len(labels)
    if all(value in range(count) for value in given) and (not found or (len(labels) == 2 and len(set(given)) == 2)):
        return [int(value) for value in given]
    raise _no_level([value for value in given if place_of(value, labels) is None], labels)


def _no_level(unknown: list[Any], labels: Sequence[Any]) -> ValueError:
    return ValueError(f"{listing(unknown)} is no level of the treatment, which has {listing(labels, 10)}.")


def _default(labels: Sequence[Any], default: _Arm) -> int:
    first, second = place_of(0, labels), place_of(1, labels)
    if len(labels) == 2 or default is REFERENCE or first is None or second is None:
        return int(default)
    if (place := (first, second)[default]) != default:
        warn(
            f"T{default} is taken as the arm labelled {default}, as in EconML, and not as {labels[default]!r}, which "
            f"is listed {('first', 'second')[default]}. Name both T0 and T1 to confirm this.",
            TwoPhaseWarning,
        )
    return place


def arm_weights(labels: Sequence[Any], weights: Mapping[Any, Any]) -> Array:
    """From a weight for some of the labels, one for each."""
    places = [place_of(label, labels) for label in weights]
    if unknown := [label for label, place in zip(weights, places, strict=True) if place is None]:
        raise _no_level(unknown, labels)
    if len(set(places)) < len(places):
        raise ValueError(f"The weights name an arm twice: {listing(weights, 10)}. Give each arm one weight.")
    if not all(isinstance(one, Real) and isfinite(one) for one in weights.values()) or not any(weights.values()):
        raise ValueError(f"The arms' weights must be finite numbers, not all zero, but are {dict(weights)!r}.")
    return np.bincount(np.array(places), np.array(list(weights.values()), dtype=float), len(labels))
