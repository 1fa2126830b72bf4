"""The warnings that the package raises."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class TwoPhaseWarning(UserWarning):
    """Base class of the package's warnings. Each says why a result may be wrong, and what to do."""


class SamplingWarning(TwoPhaseWarning):
    """The sampling design, or the data's account of it, is doubtful."""


class OverlapWarning(TwoPhaseWarning):
    """Treatment or sampling probabilities come too close to 0 or 1."""


class LearnerWarning(TwoPhaseWarning):
    """A learner's predictions are poor enough to bias the estimate or its standard error."""


class SeparationWarning(TwoPhaseWarning):
    """A logistic working model has no finite maximum-likelihood estimate."""


def warn(message: str, category: type[TwoPhaseWarning]) -> None:
    """Warn at the first line outside the package, which is the one the user wrote."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
