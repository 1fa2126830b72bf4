"""The warnings that the package raises, and how a result comes to keep them."""

import sys
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")

_PACKAGE = str(Path(__file__).parent)
# A report says nothing of a group smaller than this.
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


# Not warnings.catch_warnings, which obeys the user's filters and is shared between threads.
_recorders: ContextVar[tuple[list[TwoPhaseWarning], ...]] = ContextVar("recorders", default=())
_in_job: ContextVar[bool] = ContextVar("in_job", default=False)


def warn(message: str, category: type[TwoPhaseWarning], *, safe: str | bool = False) -> None:
    """Warn at the line that called the package, which is the one the user wrote.

    ``safe`` is the message for a report: without any unit's value, or a small group's label or size. True says that
    the message is that already. Without it, a report withholds the message's figures and labels.
    """
    warning = category(message)
    warning._safe = message if safe is True else safe or None
    _raise(warning)


def safe_count(count: int) -> str:
    return f"{count:,}" if count >= FEWEST_UNITS else f"fewer than {FEWEST_UNITS}"


def _raise(warning: TwoPhaseWarning) -> None:
    recorders = _recorders.get()
    # A column that is read twice would say the same thing twice.
    is_repeated = bool(recorders) and any(str(one) == str(warning) for one in recorders[-1])
    for recorder in recorders:
        recorder.append(warning)
    if is_repeated or _in_job.get():
        return
    frames = enumerate(traceback.walk_stack(sys._getframe()), 1)
    outermost = max(level for level, (frame, _) in frames if frame.f_code.co_filename.startswith(_PACKAGE))
    warnings.warn(str(warning), type(warning), stacklevel=outermost + 1)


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
    return tuple({(type(one), str(one)): one for group in groups for one in group}.values())


@contextmanager
def silenced() -> Iterator[list[TwoPhaseWarning]]:
    """Collect the warnings of this thread in place of raising them."""
    held: list[TwoPhaseWarning] = []
    recorders, in_job = _recorders.set((held,)), _in_job.set(True)
    try:
        yield held
    finally:
        _recorders.reset(recorders)
        _in_job.reset(in_job)


def run_holding_warnings(job: Callable[[], Result]) -> tuple[Result, list[TwoPhaseWarning]]:
    """For a worker, whose warnings would reach neither the user nor the fit. `release` raises them later."""
    with silenced() as held:
        return job(), held


def release(held: Iterable[TwoPhaseWarning]) -> None:
    """Raise warnings that were held back."""
    for warning in distinct(held):
        _raise(warning)
