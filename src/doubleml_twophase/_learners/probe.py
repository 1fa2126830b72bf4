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

TRIAL_ROWS = 50  # The distinct rows of a trial. So few keep its fits cheap.
_INVENTED_COLUMNS = ["x0", "x1", "x2"]
_COPIES = 4  # Of each row. Two or three of them get the high target.
_HIGH_WEIGHT = 3.0  # With this weight, two high copies beside two low ones count as three beside one.
_N_ORDERS = 4  # A noisy learner can fail once by chance, so it must fail in so many random orders of the rows.

# A trial measures the mean prediction on a scale from 0, the low target, to 1, the high one.
_UNWEIGHTED_MEAN = 0.5  # Two high copies of four.
_EXPECTED_SHIFT = 0.25  # The weights, or a third high copy, should move the mean from 1/2 to 3/4.
_MEAN_TOLERANCE = 0.05  # A weighted mean this near to 3/4 passes at once, so a sound learner costs one fit.
_LEAST_SHIFT = 0.4 * _EXPECTED_SHIFT  # A part that a third high copy moves no further learns too little to judge.
_PASSING_SHARE = 0.6  # A part passes if the weights move it by more than this share of what the third copy does.
_MOST_NOISE = 0.6 * _EXPECTED_SHIFT  # A part whose unweighted mean varies more between orders passes as too noisy.

# The modules whose estimators are known to use the weights that they accept, and are not tried.
_KNOWN_TO_WEIGH = (
    "lightgbm.",
    "xgboost.",
    "catboost.",
    "doubleml_twophase.",
    "sklearn.calibration",
    "sklearn.compose",
    "sklearn.dummy",
    "sklearn.ensemble",
    "sklearn.linear_model",
    "sklearn.model_selection",
    "sklearn.neural_network",
    "sklearn.pipeline",
    "sklearn.tree",
)


def check_uses_weights(learner: Any, features: pd.DataFrame, target: Array, label: str) -> None:
    """Refuse a seeded learner if a part of it ignores the weights. ``features`` has `TRIAL_ROWS` of the user's rows.

    It is refused only on evidence: a part that cannot be tried, or learns nothing in the trial, passes.
    """
    for part in _doubtful_parts(learner):
        name = type(part).__name__
        # libsvm calibrates its probabilities without the weights, and NuSVC cannot be fitted to the trial's rows.
        if isinstance(part, SVC | NuSVC) and part.probability is True:
            remedy = f"Use CalibratedClassifierCV({name}()) in place of probability=True."
        elif _ignores_weights(part, features, target, label):
            remedy = "Use the learner inside it directly, or one whose fit passes sample_weight on."
        else:
            continue
        raise ValueError(
            f"{label}: {name} accepts sample_weight, but its predictions do not follow the "
            f"weights. It would describe phase 2 and not the cohort, which biases the estimate. {remedy}"
        )


def _doubtful_parts(learner: Any) -> Iterator[Any]:
    """The parts whose own code decides whether the weights count, and is not known to be right."""
    module_of_fit = getattr(learner.fit, "__module__", None) or ""
    if not module_of_fit.startswith(_KNOWN_TO_WEIGH) and names_weights(learner):
        yield learner
        return
    for part in _children_that_must_weigh(learner):
        if is_predictor(part) or kind_of(part) is not None:
            yield from _doubtful_parts(part)


def _children_that_must_weigh(learner: Any) -> list[Any]:
    """The estimators inside the learner that must use the weights, if its predictions are to follow them."""
    if isinstance(learner, Pipeline):
        return children(learner)[-1:]
    if isinstance(learner, StackingClassifier | StackingRegressor):
        # The members only make features for the final fit.
        return [] if learner.final_estimator is None else [learner.final_estimator]
    if isinstance(learner, CalibratedClassifierCV):
        # The classifier only makes a feature for its calibration, which is weighted.
        return []
    if isinstance(learner, BAGGING) and learner.bootstrap:
        # A member that takes no weights gets resampled rows.
        return [member for member in children(learner) if names_weights(member)]
    return children(learner)


def _ignores_weights(part: Any, features: pd.DataFrame, target: Array, label: str) -> bool:
    """The first verdict of a trial on invented rows and a trial on the user's. False if neither gives one."""
    normal_draws = np.random.default_rng(0).standard_normal((TRIAL_ROWS, len(_INVENTED_COLUMNS)))
    invented = pd.DataFrame(normal_draws, columns=_INVENTED_COLUMNS)
    with _no_trace():
        # The user's columns come second: a part behind a scaler may be erratic, or very slow, on them unscaled.
        for rows in (invented, features):
            try:
                verdict = _fails_trial(part, rows, target, label)
            except Exception:
                continue
            if verdict is not None:
                return verdict
    return False


def _fails_trial(part: Any, rows: pd.DataFrame, target: Array, label: str) -> bool | None:
    """Whether weighting rows does much less than repeating them; None if repeating them does little.

    Each row comes four times, twice with a low and twice with a high target. Weights of 1 to 3, like one low and
    three high copies, should move the mean prediction from 1/2 to 3/4 of the way from low to high.
    A part fails only if it does so in every order of the rows, and is steady across those orders.
    """
    unweighted_means = []
    for seed in range(_N_ORDERS):
        order = np.random.default_rng(seed).permutation(_COPIES * TRIAL_ROWS)
        weighted_mean = _mean_prediction(part, rows, target, order, label, n_high=2, high_weight=_HIGH_WEIGHT)
        if abs(weighted_mean - _UNWEIGHTED_MEAN - _EXPECTED_SHIFT) < _MEAN_TOLERANCE:
            return False

        unweighted_mean = _mean_prediction(part, rows, target, order, label, n_high=2)
        repeated_mean = _mean_prediction(part, rows, target, order, label, n_high=3)
        shift_by_repeating = repeated_mean - unweighted_mean
        if np.isnan(shift_by_repeating) or shift_by_repeating <= _LEAST_SHIFT:
            return None

        shift_by_weighting = weighted_mean - unweighted_mean
        if shift_by_weighting > _PASSING_SHARE * shift_by_repeating:
            return False
        unweighted_means.append(unweighted_mean)
        if np.ptp(unweighted_means) > _MOST_NOISE:
            return False
    return True


def _mean_prediction(
    part: Any, rows: pd.DataFrame, target: Array, order: Array, label: str, n_high: int, high_weight: float = 1.0
) -> float:
    """(mean prediction - low) / (high - low), after a fit to copies of the rows with a low or a high target.

    ``order`` is a permutation of all copies, (_COPIES * TRIAL_ROWS,). Of each row's copies, ``n_high`` have the high
    target and the weight ``high_weight``. Low and high are the extremes of the user's ``target``, or else 0 and 1.
    """
    is_classifier = hasattr(part, "predict_proba") or kind_of(part) == "classifier"
    if is_classifier or np.ptp(target) == 0:
        low = 0
        high = 1
    else:
        low = target.min()
        high = target.max()

    row_number, copy_number = np.divmod(order, _COPIES)
    copies = rows.iloc[row_number].reset_index(drop=True)
    is_high = copy_number < n_high
    trial_target = np.where(is_high, high, low)
    trial_weights = np.where(is_high, high_weight, 1.0)

    model = fit_weighted(copy_of(part), copies, trial_target, trial_weights, label)
    predictions = np.asarray(model.predict_proba(rows))[:, 1] if is_classifier else model.predict(rows)
    return float((np.mean(predictions) - low) / (high - low))


@contextmanager
def _no_trace() -> Iterator[None]:
    """Hide a trial's warnings, which are about invented data, and undo its draws from the global generators."""
    numpy_state = np.random.get_state()  # noqa: NPY002
    python_state = random.getstate()
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        np.random.set_state(numpy_state)  # noqa: NPY002
        random.setstate(python_state)
