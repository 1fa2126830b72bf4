"""Weighted average treatment effects under two-phase sampling."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from . import datasets, design, diagnostics
from ._crossfit.super_learner import SuperLearnerClassifier, SuperLearnerRegressor
from ._estimators.parametric import ParametricTwoPhaseWATE
from ._estimators.pooling import pool
from ._estimators.regressions import TwoPhaseCox, TwoPhaseGLM
from ._estimators.two_phase_late import TwoPhaseLATE
from ._estimators.two_phase_pliv import TwoPhasePLIV
from ._estimators.two_phase_plr import TwoPhasePLR
from ._estimators.two_phase_wate import TwoPhaseWATE
from ._targets.estimands import Estimand
from ._warnings import LearnerWarning, OverlapWarning, SamplingWarning, SeparationWarning, TwoPhaseWarning

if TYPE_CHECKING:
    from ._estimators.doubleml_adapter.apos import DoubleMLTwoPhaseAPOS
    from ._estimators.doubleml_adapter.data import DoubleMLTwoPhaseData
    from ._estimators.doubleml_adapter.iivm import DoubleMLTwoPhaseIIVM
    from ._estimators.doubleml_adapter.pliv import DoubleMLTwoPhasePLIV
    from ._estimators.doubleml_adapter.plr import DoubleMLTwoPhasePLR
    from ._estimators.doubleml_adapter.wate import DoubleMLTwoPhaseWATE

__all__ = [
    "DoubleMLTwoPhaseAPOS",
    "DoubleMLTwoPhaseData",
    "DoubleMLTwoPhaseIIVM",
    "DoubleMLTwoPhasePLIV",
    "DoubleMLTwoPhasePLR",
    "DoubleMLTwoPhaseWATE",
    "Estimand",
    "LearnerWarning",
    "OverlapWarning",
    "ParametricTwoPhaseWATE",
    "SamplingWarning",
    "SeparationWarning",
    "SuperLearnerClassifier",
    "SuperLearnerRegressor",
    "TwoPhaseCox",
    "TwoPhaseGLM",
    "TwoPhaseLATE",
    "TwoPhasePLIV",
    "TwoPhasePLR",
    "TwoPhaseWATE",
    "TwoPhaseWarning",
    "datasets",
    "design",
    "diagnostics",
    "pool",
]
# The module of each class that needs DoubleML. It is imported on first use, so importing the package skips DoubleML.
_ADAPTER_MODULES = {
    "DoubleMLTwoPhaseData": "data",
    "DoubleMLTwoPhaseWATE": "wate",
    "DoubleMLTwoPhaseAPOS": "apos",
    "DoubleMLTwoPhasePLR": "plr",
    "DoubleMLTwoPhaseIIVM": "iivm",
    "DoubleMLTwoPhasePLIV": "pliv",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return version("doubleml-twophase")
    if name in _ADAPTER_MODULES:
        module = import_module(f"._estimators.doubleml_adapter.{_ADAPTER_MODULES[name]}", __name__)
        return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
