"""Which levels of an event indicator mean the event, a competing event, and censoring.

Levels are compared by their *keys*, which ignore spelling: see `_key`.
"""

import re
from dataclasses import dataclass, replace
from math import isnan
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, listing
from .._warnings import FEWEST_UNITS, SamplingWarning, warn
from . import coding
from .labels import is_missing_mark, tidy

CENSORED = 0
EVENT = 1
COMPETING = 2
_ROLES = {EVENT: "the event", COMPETING: "competing", CENSORED: "censored"}
_MOST_LISTED = 12  # A message names so many levels at most, to stay readable.
_WORD_SEPARATOR = re.compile(r"[\s_]+|(?<=[^\W\d])-(?=[^\W\d])")  # Spaces, underscores, or a hyphen between letters.
# These patterns meet text in lower case, with single spaces between its words.
_SOUNDS_CENSORED = re.compile(
    r"^(censor|cens$|alive|living|survived|no event|event free|none$)|\b(censored|lost|ltfu|withdr[ae]w|drop(ped)? ?out"
    r"|emigrat|moved|administrative|end of (the )?(study|follow)|study end|completed (the )?(study|follow))"
)
_SOUNDS_UNKNOWN = re.compile(r"unknown|missing")
_MISSING_CODES = (9, 99, 999, 9999)  # The usual numbers for "unknown", beside negative ones.
# A column's name that speaks of censoring, but not as in "uncensored" or "not censored".
_FLAG_NAME = re.compile(r"(?<!un)(?<!no)(?<!not )(?<!non )(censor|cnsr|\bcens\b)")


@dataclass(frozen=True)
class Endings:
    """Each row's level (-1 where missing), the levels as the column spells them, and the role of each."""

    codes: Array
    levels: list[Any]
    roles: list[int]
    event_keys: list[Any]  # The sorted `_key` of each level that the caller named as the event.

    def take(self, rows: Array | slice) -> "Endings":
        return replace(self, codes=self.codes[rows])

    @property
    def status(self) -> Array:
        """Each row's role, CENSORED, EVENT or COMPETING, and NaN where it is missing."""
        return coding.spread(self.roles, self.codes)

    def describe(self, safe: bool) -> str:
        """How many units had each level, by role. ``safe`` withholds the label and the size of a small group."""
        counts = np.bincount(self.codes, minlength=len(self.levels))
        is_withheld = (counts < FEWEST_UNITS) & safe
        if is_withheld.any():
            # Exact counts of the others would give a small one away.
            sizes = [f"about {round(count, -1):,}" for count in counts.tolist()]
        else:
            sizes = [f"{count:,}" for count in counts.tolist()]
        commonest_first = sorted(range(len(counts)), key=lambda code: (-counts[code], str(self.levels[code])))
        parts = []
        for role, role_name in _ROLES.items():
            role_codes = [code for code in commonest_first if self.roles[code] == role]
            if role_codes:
                parts.append(f"{role_name}: {self._list_levels(role_codes, sizes, is_withheld)}")
            elif role == CENSORED:
                parts.append(f"{role_name}: nobody")
        return "; ".join(parts)

    def _list_levels(self, codes: list[int], sizes: list[str], is_withheld: Array) -> str:
        """The levels with these codes, which come commonest first, and their sizes. The rarest share one entry."""
        shown = [code for code in codes if not is_withheld[code]][:_MOST_LISTED]
        items = [f"{listing([self.levels[code]])} ({sizes[code]})" for code in shown]
        rest = codes[len(shown) :]
        if rest:
            rest_name = "other levels" if shown else "levels"
            rest_size = f"fewer than {FEWEST_UNITS} each" if is_withheld[rest].all() else "smaller"
            items.append(f"{rest_name} ({rest_size})")
        return ", ".join(items)


def _words(text: str) -> str:
    """The text in lower case, with single spaces between its words and no full stop. If nothing is left, as it was."""
    words = _WORD_SEPARATOR.sub(" ", text.casefold()).strip().removesuffix(".")
    return words if words else text


def _key(level: Any, exact: bool = False) -> Any:
    """What a level is compared by.

    1, 1.0, "1", True and "yes" have the same key. Unless ``exact``, so have "Follow-up" and "follow up".
    """
    level = tidy(level)
    number = coding.number_of(level)
    if number is not None and not isnan(number):
        return number
    if isinstance(level, str) and not exact:
        return _words(level)
    return level


def _keys(levels: list[Any], exact: bool = False) -> list[Any]:
    return [_key(level, exact) for level in levels]


def _as_list(levels: Any) -> list[Any]:
    if levels is None:
        return []
    return list(levels) if pd.api.types.is_list_like(levels) else [levels]


def _is_plainly_censored(key: Any) -> bool:
    return bool(key == 0 or str(key).startswith("censor"))


def _sounds_censored(key: Any) -> bool:
    return isinstance(key, str) and _SOUNDS_CENSORED.search(key) is not None


def _sounds_unknown(key: Any) -> bool:
    if isinstance(key, float):
        return key < 0 or key in _MISSING_CODES
    return is_missing_mark(key) or _SOUNDS_UNKNOWN.fullmatch(str(key)) is not None


@dataclass(frozen=True)
class _Indicator:
    """An event indicator's levels beside those that the caller named, each also as keys."""

    label: str  # How messages name the column.
    is_named_like_flag: bool  # Whether its name suggests that it marks censoring, not the event.
    codes: Array  # (n_rows,) each row's position in ``levels``, or -1.
    levels: list[Any]  # As the column spells them.
    keys: list[Any]  # Of each of ``levels``.
    declared_keys: list[Any]  # Of a categorical column's levels, whether they occur or not.
    other_keys: list[Any]  # The distinct ``keys`` that are not the event.
    named_events: list[Any]  # As the caller spells them in event_level.
    event_keys: list[Any]  # Of each of ``named_events``.
    named_censored: list[Any]  # As the caller spells them in censored_level.
    censored_keys: list[Any]  # Of each of ``named_censored``.

    @classmethod
    def of(cls, column: pd.Series, event_level: Any, censored_level: Any) -> "_Indicator":
        codes, levels = coding.factorize(column)
        named_events = [1] if event_level is None else _as_list(event_level)
        named_censored = _as_list(censored_level)
        # A caller who gives two spellings different roles means them to differ.
        exact = bool(set(_keys(named_events)) & set(_keys(named_censored)))
        keys = _keys(levels, exact)
        event_keys = _keys(named_events, exact)
        return cls(
            label=f"The event indicator {column.name!r}",
            is_named_like_flag=_FLAG_NAME.search(_words(str(column.name))) is not None,
            codes=codes,
            levels=levels,
            keys=keys,
            declared_keys=_keys(list(coding.declared_ranks(column)), exact),
            other_keys=[key for key in dict.fromkeys(keys) if key not in event_keys],
            named_events=named_events,
            event_keys=event_keys,
            named_censored=named_censored,
            censored_keys=_keys(named_censored, exact),
        )

    def spelled(self, keys: list[Any]) -> str:
        """The levels with these keys as the column spells them, for a message."""
        levels = [self.levels[self.keys.index(key)] for key in keys]
        return listing(sorted(levels, key=str), _MOST_LISTED)

    def is_doubtful_cause(self, key: Any) -> bool:
        """Whether a level is unlikely to be a competing event, going by the column's name or as a code for unknown."""
        return self.is_named_like_flag or _sounds_unknown(key)

    def endings(self, censored: list[Any]) -> Endings:
        """With ``censored`` as the keys that mean censoring. Every other level beside the event competes."""
        roles = []
        for key in self.keys:
            if key in self.event_keys:
                roles.append(EVENT)
            elif key in censored:
                roles.append(CENSORED)
            else:
                roles.append(COMPETING)
        return Endings(self.codes.astype(np.int32), self.levels, roles, sorted(set(self.event_keys), key=str))


def _read_indicator(column: pd.Series, event_level: Any, censored_level: Any) -> _Indicator:
    """The indicator, once it is clear which of its levels are the event."""
    indicator = _Indicator.of(column, event_level, censored_level)
    if event_level is None:
        _check_default_coding(indicator)
    if not set(indicator.event_keys) & set(indicator.keys):
        raise ValueError(
            f"{indicator.label} holds no event: its levels are {listing(indicator.levels)}. Check it, and event_level."
        )
    absent = _absent_levels(indicator, indicator.named_events, indicator.event_keys, excused=indicator.censored_keys)
    if absent:
        unnamed = [key for key in indicator.other_keys if key != 0 and key not in indicator.censored_keys]
        _warn_of_misspelling(indicator, "event_level", absent, unnamed)
    return indicator


def _check_default_coding(indicator: _Indicator) -> None:
    """Without event_level, the column must be coded 0/1, and 1 is the event."""
    if set(indicator.keys) == {1, 2}:
        raise ValueError(
            f"{indicator.label} is coded 1/2, so it is unclear which is the event. If 1 is censored and 2 the event, "
            "as in R's Surv, set event_level=2."
        )
    if not set(indicator.keys) <= {0, 1}:
        raise ValueError(
            f"{indicator.label} has the levels {listing(indicator.levels)}. Name the event of interest with "
            "event_level=..., and what means censored with censored_level=... Each takes a list, and all other levels "
            "compete."
        )
    if indicator.is_named_like_flag:
        warn(
            f"{indicator.label} is named like a censoring flag, but 1 is read as the event. If 1 means censored, the "
            "results are wrong: set event_level=0. Otherwise confirm the reading with event_level=1.",
            SamplingWarning,
        )


def _absent_levels(indicator: _Indicator, named: list[Any], named_keys: list[Any], excused: list[Any]) -> list[Any]:
    """The ``named`` levels that the column neither holds nor declares, apart from those whose key is ``excused``."""
    known = [*indicator.keys, *indicator.declared_keys, *excused]
    return [level for level, key in zip(named, named_keys, strict=True) if key not in known]


def _censored_as_named(indicator: _Indicator) -> list[Any]:
    """The keys that censored_level lists, checked against the column."""
    censored = indicator.censored_keys
    competing = [key for key in indicator.other_keys if key not in censored]
    # 0 may be absent, which is how to say that nobody was censored.
    recognised = {0, *indicator.other_keys, *indicator.declared_keys}
    is_unrecognised = len(censored) > 0 and len(competing) > 0 and recognised.isdisjoint(censored)
    is_also_event = not set(censored).isdisjoint(indicator.event_keys)
    if is_unrecognised or is_also_event:
        raise ValueError(
            f"censored_level={listing(indicator.named_censored)} is not among the levels beside the event "
            f"({indicator.spelled(indicator.other_keys)}) in {indicator.label.replace('The', 'the', 1)}. Name those "
            "that mean censored or, if nobody was, set censored_level=[]."
        )
    absent = _absent_levels(indicator, indicator.named_censored, censored, excused=[0.0])
    if absent:
        _warn_of_misspelling(indicator, "censored_level", absent, competing)
    doubtful = [key for key in competing if indicator.is_doubtful_cause(key) or _sounds_censored(key) or key == 0]
    _warn_of_competing(indicator, doubtful)
    return censored


def _censored_as_guessed(indicator: _Indicator) -> list[Any]:
    """The keys that mean censoring when censored_level is not given. Every real guess is warned of."""
    candidates = [key for key in indicator.other_keys + indicator.declared_keys if key not in indicator.event_keys]
    if any(_is_plainly_censored(key) for key in candidates):
        return _censored_by_wording(indicator)
    return _censored_by_elimination(indicator)


def _censored_by_wording(indicator: _Indicator) -> list[Any]:
    """For a column that has 0 or "censored", which need no guess. Levels such as "lost" are guessed to join them."""
    censored = [key for key in indicator.other_keys if _is_plainly_censored(key) or _sounds_censored(key)]
    guessed = [key for key in censored if not _is_plainly_censored(key)]
    _warn_of_censored(indicator, guessed, censored)
    competing = [key for key in indicator.other_keys if key not in censored]
    # Numbered causes beside 0 are the usual coding of competing events. A word could mean anything.
    doubtful = [key for key in competing if isinstance(key, str) or indicator.is_doubtful_cause(key)]
    _warn_of_competing(indicator, doubtful, guessed_censored=censored)
    return censored


def _censored_by_elimination(indicator: _Indicator) -> list[Any]:
    """For a column without 0 or "censored" beside the event. Its only other level, if any, means censored.

    That is no guess for the second level of 0/1, of R's 1/2, or of "dead" and "alive".
    """
    censored = indicator.other_keys
    if len(censored) > 1:
        raise ValueError(
            f"{indicator.label} has the levels {indicator.spelled(censored)} beside the event, and it is unclear "
            "which mean censored. List all that do in censored_level=[...]; the rest then count as competing "
            "events."
        )
    is_usual_coding = indicator.event_keys in ([0], [2]) and censored == [1]
    if not is_usual_coding:
        guessed = [key for key in censored if not _sounds_censored(key)]
        _warn_of_censored(indicator, guessed, censored)
    return censored


def _warn_of_misspelling(indicator: _Indicator, argument: str, absent: list[Any], unnamed: list[Any]) -> None:
    """A listed level may be ``absent`` by chance. It is a typo only if an ``unnamed`` key is left for it to mean."""
    if not unnamed:
        return
    warn(
        f"{indicator.label} has no level {listing(absent)}, which {argument} lists, but has "
        f"{indicator.spelled(unnamed)}. Correct the spelling in {argument}, or take it off the list.",
        SamplingWarning,
    )


def _warn_of_censored(indicator: _Indicator, guessed: list[Any], censored: list[Any]) -> None:
    """Say which of the ``censored`` keys were only ``guessed`` to mean censoring, if any."""
    if not guessed:
        return
    certain = [key for key in censored if key not in guessed]
    warn(
        f"{indicator.label} has {indicator.spelled(guessed)}, which is read as censored: the event could still come, "
        f"unseen. Confirm that with censored_level=[{indicator.spelled(censored)}] or, if it is a competing event "
        f"that rules yours out, set censored_level=[{indicator.spelled(certain)}].",
        SamplingWarning,
    )


def _warn_of_competing(indicator: _Indicator, doubtful: list[Any], guessed_censored: list[Any] | None = None) -> None:
    """Say which keys are read as competing events but may be none. A guess at censored_level is offered to confirm."""
    if not doubtful:
        return
    message = (
        f"{indicator.label} has {indicator.spelled(doubtful)}, which is read as a competing event that rules yours "
        "out. If those units were only no longer followed, the risks are too low: list every level that means "
        "censored in censored_level=[...]. If they had the event, list them in event_level=[...]."
    )
    if guessed_censored is not None:
        message += f" Otherwise confirm with censored_level=[{indicator.spelled(guessed_censored)}]."
    warn(message, SamplingWarning)


def read_endings(column: pd.Series, event_level: Any, censored_level: Any) -> Endings:
    """How each unit's follow-up ended. ``event_level`` and ``censored_level`` are each a level, a list, or None."""
    indicator = _read_indicator(column, event_level, censored_level)
    censored = _censored_as_guessed(indicator) if censored_level is None else _censored_as_named(indicator)
    return indicator.endings(censored)


def read_cases(column: pd.Series, event_level: Any, censored_level: Any) -> Array:
    """1 for the event, NaN where missing, and otherwise 0. Drawing a sample needs no more of how the others ended."""
    indicator = _read_indicator(column, event_level, censored_level)
    is_event = [key in indicator.event_keys for key in indicator.keys]
    return coding.spread(is_event, indicator.codes)
