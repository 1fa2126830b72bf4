"""How a fit came about, fixed when it was made, so that no later change of settings can misdescribe it."""

import re
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from platform import python_version
from typing import Any

from sklearn.base import clone

from .._learners.inspection import is_estimator
from .._warnings import TwoPhaseWarning

_LIBRARIES = ("doubleml-twophase", "numpy", "pandas", "scipy", "scikit-learn")
# An object's address differs in a copy of the model.
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


@dataclass(frozen=True)
class Provenance:
    title: str
    settings: dict[str, str]
    seed: int
    versions: dict[str, str]
    warnings: tuple[TwoPhaseWarning, ...]

    @classmethod
    def of(
        cls,
        title: str,
        settings: dict[str, Any],
        seed: int,
        warnings: tuple[TwoPhaseWarning, ...],
        libraries: tuple[str, ...] = (),
    ) -> "Provenance":
        names = dict.fromkeys([*_LIBRARIES, *libraries, *_libraries_of(list(settings.values()))])
        versions = {"Python": python_version()} | {name: found for name in names if (found := _version(name))}
        return cls(title, described(settings), seed, versions, warnings)

    def changed(self, settings: dict[str, Any]) -> list[str]:
        """The settings that are no longer those of the fit."""
        return [name for name, text in described(settings).items() if text != self.settings.get(name)]


def described(settings: dict[str, Any]) -> dict[str, str]:
    return {name: _ADDRESS.sub("", _describe(value)) for name, value in settings.items()}


def _describe(value: Any) -> str:
    """In words that hold no rows: folds and arrays are only named."""
    if is_estimator(value):
        parameters = value.get_params(deep=True).values()
        holds_rows = any(map(_holds_rows, parameters))
        return f"{type(value).__name__}(...)" if holds_rows else " ".join(repr(value).split())
    if _holds_rows(value):
        return "given by the user"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_describe, value))}]"
    return repr(value)


def _holds_rows(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_rows, value)) or (len(value) > 50 and not isinstance(value[0], str))
    return bool(getattr(value, "shape", ())) or hasattr(value, "test_fold")


def _libraries_of(value: Any) -> list[str]:
    if isinstance(value, list | tuple):
        return [name for item in value for name in _libraries_of(item)]
    parts = [value, *value.get_params(deep=True).values()] if is_estimator(value) else []
    return sorted(
        {type(part).__module__.partition(".")[0] for part in parts if is_estimator(part)}
        - {"sklearn", "doubleml_twophase"}
    )


@cache
def _version(name: str) -> str | None:
    try:
        return version(name)
    except PackageNotFoundError:
        return getattr(sys.modules.get(name), "__version__", None)


def detached(setting: Any) -> Any:
    """A learner, or a list, that the user's later changes do not reach. A benchmark's refit needs that."""
    if isinstance(setting, list):
        return [detached(item) for item in setting]
    if is_estimator(setting):
        # One that cannot be cloned gets its message where learners are checked.
        with suppress(TypeError, RuntimeError, AttributeError):
            return clone(setting)
    return setting
