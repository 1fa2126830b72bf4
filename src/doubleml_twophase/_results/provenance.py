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

# Every fit records the versions of these.
_LIBRARIES = ("doubleml-twophase", "numpy", "pandas", "scipy", "scikit-learn")
# Learners can come from these two of them, whose modules are not named as their distributions are.
_RECORDED_MODULES = {"sklearn", "doubleml_twophase"}
# A longer list is taken to have an entry for each row of the data, unless it starts with text, as a list of names does.
_LONGEST_LISTED_SETTING = 50
# An object's address differs in a copy of the model.
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


@dataclass(frozen=True)
class Provenance:
    """What a fit records of itself. ``settings`` are held as text, and ``versions`` are by library."""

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
        """The record of a fit. ``libraries`` are those that the estimator uses beyond the usual ones."""
        learner_libraries = _libraries_of(list(settings.values()))
        versions = _versions([*_LIBRARIES, *libraries, *learner_libraries])
        return cls(title, described(settings), seed, versions, warnings)

    def changed(self, settings: dict[str, Any]) -> list[str]:
        """The settings that are no longer those of the fit."""
        return [name for name, text in described(settings).items() if text != self.settings.get(name)]


def described(settings: dict[str, Any]) -> dict[str, str]:
    """Each setting as text that is the same for a copy of the model."""
    return {name: _ADDRESS.sub("", _describe(value)) for name, value in settings.items()}


def _describe(value: Any) -> str:
    """A setting as text that shows no row of the data. Folds and arrays are only said to be given."""
    if is_estimator(value):
        return _describe_learner(value)
    if _holds_rows(value):
        return "given by the user"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_describe, value))}]"
    return repr(value)


def _describe_learner(learner: Any) -> str:
    """The learner's repr on one line, or only its class if a parameter could show rows of the data."""
    parameters = learner.get_params(deep=True).values()
    if any(_holds_rows(parameter) for parameter in parameters):
        return f"{type(learner).__name__}(...)"
    return " ".join(repr(learner).split())


def _holds_rows(value: Any) -> bool:
    """Whether a value may have an entry for each row of the data, as an array, a long list or a PredefinedSplit has."""
    if isinstance(value, list | tuple):
        if any(_holds_rows(item) for item in value):
            return True
        return len(value) > _LONGEST_LISTED_SETTING and not isinstance(value[0], str)
    is_array = bool(getattr(value, "shape", ()))
    return is_array or hasattr(value, "test_fold")


def _libraries_of(setting: Any) -> list[str]:
    """The further libraries that the learners in a setting come from, with those of the learners inside them."""
    if isinstance(setting, list | tuple):
        libraries = []
        for item in setting:
            libraries += _libraries_of(item)
        return libraries
    if not is_estimator(setting):
        return []
    parameters = setting.get_params(deep=True).values()
    learners = [setting, *filter(is_estimator, parameters)]
    modules = {type(learner).__module__.partition(".")[0] for learner in learners}
    return sorted(modules - _RECORDED_MODULES)


def _versions(libraries: list[str]) -> dict[str, str]:
    """The version of Python, and of each of these libraries that states one."""
    versions = {"Python": python_version()}
    for name in libraries:
        if library_version := _version(name):
            versions[name] = library_version
    return versions


@cache
def _version(name: str) -> str | None:
    try:
        return version(name)
    except PackageNotFoundError:
        return getattr(sys.modules.get(name), "__version__", None)


def detached(setting: Any) -> Any:
    """A copy of a learner or a list, which the user's later changes do not reach. Other settings are not copied.

    A sensitivity benchmark refits the model, and must do so with the learners of the first fit.
    """
    if isinstance(setting, list):
        return [detached(item) for item in setting]
    if is_estimator(setting):
        # One that cannot be cloned gets its message where learners are checked.
        with suppress(TypeError, RuntimeError, AttributeError):
            return clone(setting)
    return setting
