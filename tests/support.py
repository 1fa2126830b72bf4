"""What several test modules share."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LinearRegression, LogisticRegression

from doubleml_twophase import DoubleMLTwoPhaseData, DoubleMLTwoPhaseWATE, TwoPhaseWATE
from doubleml_twophase.datasets import Study

ROOT = Path(__file__).parent.parent
LOGIT = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-10)
ALL_V = [f"v{j}" for j in range(1, 9)]
CASES = ["binary_poisson", "continuous_srswor"]


def case(name):
    frame = pd.read_csv(ROOT / "tests" / "cases" / f"{name}.csv")
    others = {"y", "a", "stratum", "v1", "sampled", "q", "fold"}
    roles = {"y_col": "y", "d_cols": "a", "phase1_cols": ["v1"], "phase2_cols": [c for c in frame if c not in others]}
    roles |= {"sampled_col": "sampled", "prob_col": "q" if "q" in frame else None, "strata_cols": ["stratum"]}
    return Study(frame, roles)


def expected(name, method):
    table = pd.read_csv(ROOT / "tests" / "cases" / "expected.csv")
    return table[(table["case"] == name) & (table["method"] == method)].set_index("estimand")


def outcome_model(name):
    return LOGIT if name.startswith("binary") else LinearRegression()


def pairs(labels):
    labels = np.asarray(labels)
    return [(np.flatnonzero(labels != k), np.flatnonzero(labels == k)) for k in np.unique(labels)]


def logit_estimator(**settings):
    return TwoPhaseWATE(LOGIT, LOGIT, **{"random_state": 0, "check_learners": False} | settings)


def doubleml_model(study, ml_g=LOGIT, ml_m=LOGIT, **settings):
    data = DoubleMLTwoPhaseData(study.frame, **study.roles)
    return DoubleMLTwoPhaseWATE(data, ml_g, ml_m, **{"random_state": 0, "check_learners": False} | settings)


def numbers(model):
    return model.wate_summary()[["estimate", "std_error"]].to_numpy()


def assert_same(first, second, tolerance=1e-9):
    np.testing.assert_allclose(numbers(first), numbers(second), rtol=0, atol=tolerance)


def assert_calibrated(errors, standard_errors):
    """Within 3.5 Monte Carlo errors: at most the bias of a finite sample, and standard errors that match the spread."""
    errors, count = np.asarray(errors), len(errors)
    spread = errors.std(axis=0, ddof=1)
    assert np.all(np.abs(errors.mean(axis=0)) < spread * (0.2 + 3.5 / np.sqrt(count)))
    np.testing.assert_allclose(np.mean(standard_errors, axis=0), spread, rtol=3.5 / np.sqrt(2 * count))


class NeverFitted(ClassifierMixin, BaseEstimator):
    def fit(self, X, y, sample_weight=None):
        raise AssertionError("A model was fitted before the input was refused.")

    def predict_proba(self, X):
        raise AssertionError("It was never fitted.")


NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")


def words_in(text):
    return NUMBER.sub("#", text).split()


def numbers_in(text):
    return [float(number.replace(",", "")) for number in NUMBER.findall(text)]
