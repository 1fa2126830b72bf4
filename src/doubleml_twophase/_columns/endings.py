"""Which levels of an event indicator mean the event, a competing event, and censoring."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, listing
from .._warnings import FEWEST_UNITS, SamplingWarning, warn
from . import coding
from .labels import is_missing_mark, parse_number, tidy

CENSORED, EVENT, COMPETING = 0, 1, 2
_ROLES = {EVENT: "the event", COMPETING: "competing", CENSORED: "censored"}
_MOST_LISTED = 12
# These patterns meet text in lower case, with single spaces between its words.
_SOUNDS_CENSORED = re.compile(
    r"^(censor|cens$|alive|living|survived|no event|event free|none$)|\b(censored|lost|ltfu|withdr[ae]w|drop(ped)? ?out"
    r"|emigrat|moved|administrative|end of (the )?(study|follow)|study end|completed (the )?(study|follow))"
)
_SOUNDS_UNKNOWN = re.compile(r"unknown|missing")
_MISSING_CODES = (9, 99, 999, 9999)
_FLAG_NAME = re.compile(r"(?<!un)(?<!no)(?<!not )(?<!non )(censor|cnsr|\bcens\b)")


@dataclass(frozen=True)
class Endings:
    """Each row's level (-1 where missing), the levels as the column spells them, and the role of each."""

    codes: Array
    levels: list[Any]
    roles: list[int]

    def take(self, rows: Array | slice) -> "Endings":
        return replace(self, codes=self.codes[rows])

    @property
    def status(self) -> Array:
        return coding.spread(self.roles, self.codes)

    def describe(self, safe: bool) -> str:
        """How many units had each level, by role. ``safe`` withholds the label and the size of a small group."""
        counts = np.bincount(self.codes, minlength=len(self.levels))
        small = (counts < FEWEST_UNITS) & safe
        # Exact counts of the others would give a small one away.
        sizes = [f"about {round(count, -1):,}" if small.any() else f"{count:,}" for count in counts.tolist()]
        order, parts = sorted(range(len(counts)), key=lambda j: (-counts[j], str(self.levels[j]))), []
        for role, name in _ROLES.items():
            own = [j for j in order if self.roles[j] == role]
            items = [f"{listing([self.levels[j]])} ({sizes[j]})" for j in own if not small[j]][:_MOST_LISTED]
            if rest := own[len(items) :]:
                each = f"fewer than {FEWEST_UNITS} each" if small[rest].all() else "smaller"
                items.append(f"{'other ' * bool(items)}levels ({each})")
            if items or role == CENSORED:
                parts.append(f"{name}: {', '.join(items) or 'nobody'}")
        return "; ".join(parts)


def _words(text: str) -> str:
    return re.sub(r"[\s_]+|(?<=[^\W\d])-(?=[^\W\d])", " ", text.casefold()).strip().removesuffix(".") or text


def _key(level: Any, exact: bool = False) -> Any:
    """1, 1.0, "1", True and "yes" are one level. Unless ``exact``, so are "Follow-up" and "follow up"."""
    level = tidy(level)
    for number in (coding.binary_code(level), parse_number(level)):
        if number is not None and number == number:
            return number
    return _words(level) if isinstance(level, str) and not exact else level


def _as_list(levels: Any) -> list[Any]:
    return [] if levels is None else list(levels) if pd.api.types.is_list_like(levels) else [levels]


def _sounds_censored(key: Any) -> bool:
    return isinstance(key, str) and _SOUNDS_CENSORED.search(key) is not None


def _sounds_unknown(key: Any) -> bool:
    if isinstance(key, float):
        return key < 0 or key in _MISSING_CODES
    return is_missing_mark(key) or _SOUNDS_UNKNOWN.fullmatch(str(key)) is not None


class _Indicator:
    """A column's levels and the caller's, as keys that ignore spelling."""

    def __init__(self, column: pd.Series, event_level: Any, censored_level: Any) -> None:
        self.label = f"The event indicator {column.name!r}"
        self.sounds_like_flag = _FLAG_NAME.search(_words(str(column.name))) is not None
        self.codes, self.levels = coding.factorize(column)
        events, self.named_censored = _as_list(1 if event_level is None else event_level), _as_list(censored_level)
        # A caller who gives two spellings different roles means them to differ.
        self.exact = bool(set(map(_key, events)) & set(map(_key, self.named_censored)))
        self.keys, self.events = self._keys(self.levels), self._keys(events)
        self.declared = self._keys(list(coding.declared_ranks(column)))
        self.others = [key for key in dict.fromkeys(self.keys) if key not in self.events]
        if event_level is None:
            self._check_default_coding()
        if not set(self.events) & set(self.keys):
            raise ValueError(
                f"{self.label} holds no event: its levels are {listing(self.levels)}. Check it, and event_level."
            )
        self._warn_of_absent("event_level", events, [key for key in self.others if key != 0])

    def _keys(self, levels: list[Any]) -> list[Any]:
        return [_key(level, self.exact) for level in levels]

    def _spelled(self, keys: list[Any]) -> str:
        return listing(sorted((self.levels[self.keys.index(key)] for key in keys), key=str), _MOST_LISTED)

    def _check_default_coding(self) -> None:
        if set(self.keys) == {1, 2}:
            raise ValueError(
                f"{self.label} is coded 1/2, so it is unclear which is the event. If 1 is censored and 2 the event, "
                "as in R's Surv, set event_level=2."
            )
        if not set(self.keys) <= {0, 1}:
            raise ValueError(
                f"{self.label} has the levels {listing(self.levels)}. Name the event of interest with event_level=..., "
                "and what means censored with censored_level=... Each takes a list, and all other levels compete."
            )
        if self.sounds_like_flag:
            warn(
                f"{self.label} is named like a censoring flag, but 1 is read as the event. If 1 means censored, the "
                "results are wrong: set event_level=0. Otherwise confirm the reading with event_level=1.",
                SamplingWarning,
            )

    def _warn_of_absent(self, argument: str, named: list[Any], unnamed: list[Any]) -> None:
        """A level may be missing by chance. It is a misspelling only if another is left for it to mean."""
        known = [*self.keys, *self.declared, *self._keys(self.named_censored if argument == "event_level" else [0])]
        absent = [level for level, key in zip(named, self._keys(named), strict=True) if key not in known]
        if absent and (unnamed := [key for key in unnamed if key not in self._keys(self.named_censored)]):
            warn(
                f"{self.label} has no level {listing(absent)}, which {argument} lists, but has "
                f"{self._spelled(unnamed)}. Correct the spelling in {argument}, or take it off the list.",
                SamplingWarning,
            )

    def censored_as_named(self) -> list[Any]:
        censored = self._keys(self.named_censored)
        competing = [key for key in self.others if key not in censored]
        # 0 may be absent, which is how to say that nobody was censored.
        is_unknown = censored and competing and not set(censored) & {0, *self.others, *self.declared}
        if is_unknown or set(censored) & set(self.events):
            raise ValueError(
                f"censored_level={listing(self.named_censored)} is not among the levels beside the event "
                f"({self._spelled(self.others)}) in {self.label.replace('The', 'the', 1)}. Name those that mean "
                "censored or, if nobody was, set censored_level=[]."
            )
        self._warn_of_absent("censored_level", self.named_censored, competing)
        self._warn_of_competing(
            [key for key in competing if self._is_doubtful(key) or _sounds_censored(key) or key == 0]
        )
        return censored

    def censored_as_guessed(self) -> list[Any]:
        """0 and "censored" need no guess, nor does the second level of 0/1, of R's 1/2, or of "dead" and "alive"."""

        def is_plain(key: Any) -> bool:
            return bool(key == 0 or str(key).startswith("censor"))

        if not any(is_plain(key) for key in (*self.others, *self.declared) if key not in self.events):
            if len(self.others) > 1:
                raise ValueError(
                    f"{self.label} has the levels {self._spelled(self.others)} beside the event, and it is unclear "
                    "which mean censored. List all that do in censored_level=[...]; the rest then count as competing "
                    "events."
                )
            is_usual = (self.events, self.others) in (([0], [1]), ([2], [1]))
            self._warn_of_censored([key for key in self.others if not (is_usual or _sounds_censored(key))], self.others)
            return self.others
        censored = [key for key in self.others if is_plain(key) or _sounds_censored(key)]
        self._warn_of_censored([key for key in censored if not is_plain(key)], censored)
        # Numbered causes beside 0 are the usual coding of competing events. A word could mean anything.
        competing = [key for key in self.others if key not in censored]
        self._warn_of_competing([key for key in competing if isinstance(key, str) or self._is_doubtful(key)], censored)
        return censored

    def _is_doubtful(self, key: Any) -> bool:
        return self.sounds_like_flag or _sounds_unknown(key)

    def _warn_of_censored(self, guessed: list[Any], censored: list[Any]) -> None:
        if guessed:
            rest = [key for key in censored if key not in guessed]
            warn(
                f"{self.label} has {self._spelled(guessed)}, which is read as censored: the event could still come, "
                f"unseen. Confirm that with censored_level=[{self._spelled(censored)}] or, if it is a competing event "
                f"that rules yours out, set censored_level=[{self._spelled(rest)}].",
                SamplingWarning,
            )

    def _warn_of_competing(self, doubtful: list[Any], guessed: list[Any] | None = None) -> None:
        if doubtful:
            confirm = "" if guessed is None else f" Otherwise confirm with censored_level=[{self._spelled(guessed)}]."
            warn(
                f"{self.label} has {self._spelled(doubtful)}, which is read as a competing event that rules yours out. "
                "If those units were only no longer followed, the risks are too low: list every level that means "
                f"censored in censored_level=[...]. If they had the event, list them in event_level=[...].{confirm}",
                SamplingWarning,
            )

    def endings(self, censored: list[Any]) -> Endings:
        roles = [EVENT if key in self.events else CENSORED if key in censored else COMPETING for key in self.keys]
        return Endings(self.codes.astype(np.int32), self.levels, roles)


def read_endings(column: pd.Series, event_level: Any, censored_level: Any) -> Endings:
    """Each of the two arguments is a level, a list of them, or None."""
    indicator = _Indicator(column, event_level, censored_level)
    censored = indicator.censored_as_guessed() if censored_level is None else indicator.censored_as_named()
    return indicator.endings(censored)


def read_cases(column: pd.Series, event_level: Any, censored_level: Any) -> Array:
    """1 for the event, NaN where missing, and otherwise 0. To a design it is all one how the others ended."""
    endings = _Indicator(column, event_level, censored_level).endings([])
    return coding.spread([role == EVENT for role in endings.roles], endings.codes)
