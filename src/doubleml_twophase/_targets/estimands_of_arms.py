"""What an estimand's name means for a treatment with two arms, or with more."""

import re
from collections.abc import Mapping
from typing import Any

from .._columns.labels import place_of
from .._common import listing
from .estimands import ATE, ATO, ATT, ATU, STANDARD, Estimand, OneArm, as_list, by_name, resolve

_NAME_WITH_LABEL = re.compile(r"ATT\[(.*)\]", re.IGNORECASE | re.DOTALL)


def among_arms(estimands: Any, arms: Mapping[int, Any]) -> list[Estimand]:
    """The estimands that the user asked for, or for None the usual ones.

    ``arms`` has each arm's label by its number, in the order in which they were listed.
    """
    if estimands is None:
        return [ATE, *_arm_populations(arms), ATO] if len(arms) > 2 else list(STANDARD)
    resolved = []
    for estimand in as_list(estimands):
        resolved += _meaning(estimand, arms)
    return resolved


def _arm_populations(arms: Mapping[int, Any]) -> list[Estimand]:
    """ATT[label] for each arm."""
    return [OneArm(f"ATT[{label}]", ATT.h, ATT.h_prime, arm) for arm, label in arms.items()]


def _meaning(estimand: Any, arms: Mapping[int, Any]) -> list[Estimand]:
    """What one name or `Estimand` stands for."""
    match = _NAME_WITH_LABEL.fullmatch(estimand) if isinstance(estimand, str) else None
    if match:
        place = place_of(match[1], list(arms.values()))
        if place is None:
            raise _no_such_estimand(estimand, arms)
        populations = _arm_populations(arms) if len(arms) > 2 else [ATU, ATT]
        return [populations[place]]
    if len(arms) == 2:
        return [resolve(estimand)]
    return _meaning_beyond_two_arms(estimand, arms)


def _meaning_beyond_two_arms(estimand: Any, arms: Mapping[int, Any]) -> list[Estimand]:
    """The ATT stands for the population of each arm in turn, and the ATU for that of the first."""
    populations = _arm_populations(arms)
    meanings = {ATE: [ATE], ATO: [ATO], ATT: populations, ATU: populations[:1]}
    meanings |= {population: [population] for population in populations}
    key = estimand if isinstance(estimand, Estimand) else by_name(str(estimand))
    if key is None or key not in meanings:
        raise _no_such_estimand(estimand, arms)
    return meanings[key]


def _no_such_estimand(estimand: Any, arms: Mapping[int, Any]) -> ValueError:
    names = [population.name for population in _arm_populations(arms)]
    return ValueError(
        f"{getattr(estimand, 'name', estimand)!r} is no estimand for {len(arms)} arms. Use 'ATE', 'ATO', or the "
        f"population of one arm: {listing(names, 10)}."
    )
