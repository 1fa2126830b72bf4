"""The warnings that the package raises, and how a result comes to keep them."""

import sys
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain
from pathlib import Path
from types import FrameType
from typing import TypeVar

Result = TypeVar("Result")

_PACKAGE = str(Path(__file__).parent)
# A report says nothing of a group smaller than this, so that it cannot identify anyone.
FEWEST_UNITS = 10
WITHHELD = "[withheld]"


class TwoPhaseWarning(UserWarning):
    """Base class of the package's warnings. Each says why a result may be wrong, and what to do."""

    _safe: str | None = None


class SamplingWarning(TwoPhaseWarning):
    """The sampling design, or the data's account of it, is doubtful."""


class OverlapWarning(TwoPhaseWarning):
    """Treatment or sampling probabilities come too close to 0 or 1."""


class LearnerWarning(TwoPhaseWarning):
    """A learner's predictions are poor enough to bias the estimate or its standard error."""


class SeparationWarning(TwoPhaseWarning):
    """A logistic working model has no finite maximum-likelihood estimate."""


# The lists that are collecting warnings, outermost first. warnings.catch_warnings would not do, since it obeys the
# user's filters and is shared between threads.
_recorders: ContextVar[tuple[list[TwoPhaseWarning], ...]] = ContextVar("recorders", default=())
_is_silenced: ContextVar[bool] = ContextVar("is_silenced", default=False)


def warn(message: str, category: type[TwoPhaseWarning], *, safe: str | bool = False) -> None:
    """Warn at the line that called the package, which is the one the user wrote.

    ``safe`` is the message for a report: without any unit's value, or a small group's label or size. True says that
    the message is that already. Without it, a report withholds the message's figures and labels.
    """
    warning = category(message)
    if safe is True:
        warning._safe = message
    elif safe:
        warning._safe = safe
    else:
        warning._safe = None
    _raise(warning)


def safe_count(count: int) -> str:
    """A number of units as a report may give it."""
    return f"{count:,}" if count >= FEWEST_UNITS else f"fewer than {FEWEST_UNITS}"


def _raise(warning: TwoPhaseWarning) -> None:
    """Hand the warning to every recorder, and show it unless it is a repeat or warnings are silenced."""
    recorders = _recorders.get()
    # A column that is read twice would say the same thing twice.
    already_recorded = recorders[-1] if recorders else []
    is_repeated = any(str(earlier) == str(warning) for earlier in already_recorded)
    for recorder in recorders:
        recorder.append(warning)
    if is_repeated or _is_silenced.get():
        return
    warnings.warn(str(warning), type(warning), stacklevel=_user_stack_level(sys._getframe()))


def _user_stack_level(start: FrameType) -> int:
    """The stack level just beyond the outermost frame of the package, where ``start`` is level 1."""
    outermost = 0
    for level, (frame, _) in enumerate(traceback.walk_stack(start), start=1):
        if frame.f_code.co_filename.startswith(_PACKAGE):
            outermost = level
    return outermost + 1


@contextmanager
def recording() -> Iterator[list[TwoPhaseWarning]]:
    """Collect the warnings of this thread. They are still shown as usual."""
    recorded: list[TwoPhaseWarning] = []
    token = _recorders.set((*_recorders.get(), recorded))
    try:
        yield recorded
    finally:
        _recorders.reset(token)


def distinct(*groups: Iterable[TwoPhaseWarning]) -> tuple[TwoPhaseWarning, ...]:
    """Each warning once, in order."""
    by_class_and_text = {(type(warning), str(warning)): warning for warning in chain.from_iterable(groups)}
    return tuple(by_class_and_text.values())


@contextmanager
def silenced() -> Iterator[list[TwoPhaseWarning]]:
    """Collect the warnings of this thread in place of raising them."""
    held: list[TwoPhaseWarning] = []
    recorders_token = _recorders.set((held,))
    silenced_token = _is_silenced.set(True)
    try:
        yield held
    finally:
        _recorders.reset(recorders_token)
        _is_silenced.reset(silenced_token)


def run_holding_warnings(job: Callable[[], Result]) -> tuple[Result, list[TwoPhaseWarning]]:
    """The job's result and its warnings, which `release` raises later.

    Raised in a worker, they would reach neither the user nor the fit.
    """
    with silenced() as held:
        return job(), held


def release(held: Iterable[TwoPhaseWarning]) -> None:
    """Raise warnings that were held back."""
    for warning in distinct(held):
        _raise(warning)
