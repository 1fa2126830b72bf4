"""Find the parts of a learner that accept weights and then ignore them, by trying them on a few rows."""

import random
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import StackingClassifier, StackingRegressor
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC, NuSVC

from .._common import Array
from .inspection import children, is_predictor, kind_of
from .weighting import BAGGING, fit_weighted, names_weights
from .wrappers import copy_of

TRIAL_ROWS = 50
_ORDERS = 4
_EXPECTED_SHIFT = 0.25
_SKLEARN = (
    "calibration",
    "compose",
    "dummy",
    "ensemble",
    "linear_model",
    "model_selection",
    "neural_network",
    "pipeline",
    "tree",
)
_KNOWN_TO_WEIGH = ("lightgbm.", "xgboost.", "catboost.", "doubleml_twophase.", *(f"sklearn.{m}" for m in _SKLEARN))


def check_uses_weights(learner: Any, features: pd.DataFrame, target: Array, label: str) -> None:
    """Refuse a seeded learner only on evidence: a part that cannot be tried, or learns nothing here, passes."""
    for part in _doubtful_parts(learner):
        # libsvm calibrates its probabilities without the weights, and NuSVC cannot be fitted to the trial's rows.
        is_libsvm = isinstance(part, SVC | NuSVC) and part.probability is True
        with _no_trace():
            ignores = is_libsvm or _ignores_weights(part, features, target, label)
        if ignores:
            name = type(part).__name__
            remedy = (
                f"Use CalibratedClassifierCV({name}()) in place of probability=True."
                if is_libsvm
                else "Use the learner inside it directly, or one whose fit passes sample_weight on."
            )
            raise ValueError(
                f"{label}: {name} accepts sample_weight, but its predictions do not follow the "
                f"weights. It would describe phase 2 and not the cohort, which biases the estimate. {remedy}"
            )


def _doubtful_parts(learner: Any) -> Iterator[Any]:
    """Those whose own code decides whether the weights count, and is not known to be right."""
    if not (getattr(learner.fit, "__module__", None) or "").startswith(_KNOWN_TO_WEIGH) and names_weights(learner):
        yield learner
        return
    parts = children(learner)
    if isinstance(learner, Pipeline):
        parts = parts[-1:]
    elif isinstance(learner, StackingClassifier | StackingRegressor):
        # The members only make features for the final fit, as a calibrated classifier does for its calibration.
        parts = [learner.final_estimator] if learner.final_estimator is not None else []
    elif isinstance(learner, CalibratedClassifierCV):
        parts = []
    elif isinstance(learner, BAGGING) and learner.bootstrap:
        # A member that takes no weights gets resampled rows.
        parts = [part for part in parts if names_weights(part)]
    for part in parts:
        if is_predictor(part) or kind_of(part) is not None:
            yield from _doubtful_parts(part)


def _ignores_weights(part: Any, features: pd.DataFrame, target: Array, label: str) -> bool:
    # The user's columns come second: a part behind a scaler may be erratic, or very slow, on them unscaled.
    invented = pd.DataFrame(np.random.default_rng(0).standard_normal((TRIAL_ROWS, 3)), columns=["x0", "x1", "x2"])
    for rows in (invented, features):
        try:
            verdict = _trial(part, rows, target, label)
        except Exception:
            continue
        if verdict is not None:
            return verdict
    return False


def _trial(part: Any, rows: pd.DataFrame, target: Array, label: str) -> bool | None:
    """Whether weighting rows does much less than repeating them; None if repeating them does little.

    Each row comes four times, twice with a low and twice with a high target. Weights of 1 to 3, like one low and
    three high copies, should move the mean prediction from 1/2 to 3/4 of the way from low to high.
    """
    classifies = hasattr(part, "predict_proba") or kind_of(part) == "classifier"
    low, high = (0, 1) if classifies or np.ptp(target) == 0 else (target.min(), target.max())

    def level(order: Array, n_high: int, high_weight: float = 1.0) -> float:
        copies, is_high = rows.iloc[order // 4].reset_index(drop=True), order % 4 < n_high
        data = copies, np.where(is_high, high, low), np.where(is_high, high_weight, 1.0)
        model = fit_weighted(copy_of(part), *data, label)
        predictions = np.asarray(model.predict_proba(rows))[:, 1] if classifies else model.predict(rows)
        return float((np.mean(predictions) - low) / (high - low))

    # A noisy learner can fail once by chance, so it must fail in every order of the rows, and be steady across them.
    plain = []
    for seed in range(_ORDERS):
        order = np.random.default_rng(seed).permutation(4 * TRIAL_ROWS)
        weighted = level(order, n_high=2, high_weight=3.0)
        if abs(weighted - 0.5 - _EXPECTED_SHIFT) < 0.05:
            return False
        plain.append(level(order, n_high=2))
        by_repeating = level(order, n_high=3) - plain[-1]
        if not by_repeating > 0.4 * _EXPECTED_SHIFT:
            return None
        if weighted - plain[-1] > 0.6 * by_repeating or np.ptp(plain) > 0.6 * _EXPECTED_SHIFT:
            return False
    return True


@contextmanager
def _no_trace() -> Iterator[None]:
    """A trial's warnings are about invented data, and its random draws must not move the user's."""
    numpy_state, python_state = np.random.get_state(), random.getstate()  # noqa: NPY002
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        np.random.set_state(numpy_state)  # noqa: NPY002
        random.setstate(python_state)
