"""A fitted classifier of the arms, under the user's labels."""

from typing import Any

import numpy as np
import pandas as pd

from .._columns.labels import place_of
from .._common import Array
from .._sample.sample import TwoPhaseSample

_BY_CLASS = ("coef_", "intercept_")
_SCORES = ("predict_proba", "predict_log_proba", "decision_function")


class LabelledClassifier:
    """``classes_`` are the listed arms, and order its probabilities and coefficients. The rest is ``classifier``'s."""

    def __init__(self, classifier: Any, sample: TwoPhaseSample) -> None:
        self.classifier, self.classes_, self._order = classifier, classes_of(sample), list(sample.arm_order)

    def predict(self, X: Any) -> Array:
        return np.asarray(self.classes_[self.predict_proba(X).argmax(axis=1)])

    def __getattr__(self, name: str) -> Any:
        if name == "classifier" or name.startswith("__"):
            raise AttributeError(name)
        own = getattr(self.classifier, name)
        if len(self._order) > 2 and name in _SCORES:
            return lambda X: np.asarray(own(X))[:, self._order]
        return own[self._order] if len(self._order) > 2 and name in _BY_CLASS else own

    def __repr__(self) -> str:
        return repr(self.classifier)


def classes_of(sample: TwoPhaseSample) -> Array:
    return np.asarray(pd.Index(sample.listed_labels))


def with_labels(model: Any, sample: TwoPhaseSample) -> Any:
    """Classifiers are trained on the arms' numbers. One is left bare where those cannot be misread as labels."""
    places = [place_of(arm, sample.arm_labels) for arm in range(sample.n_arms)]
    is_plain = all(place == arm or (place is None and sample.n_arms == 2) for arm, place in enumerate(places))
    is_listed = list(sample.arm_order) == sorted(sample.arm_order)
    return (
        model if (is_plain and is_listed) or not hasattr(model, "predict_proba") else LabelledClassifier(model, sample)
    )
