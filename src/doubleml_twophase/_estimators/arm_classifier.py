"""A fitted classifier of the arms, under the user's labels."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import accuracy_score

from .._columns.labels import place_of
from .._common import Array
from .._sample.sample import TwoPhaseSample

# Attributes of a classifier that, with three or more classes, have a row for each.
_ROW_PER_CLASS = ("coef_", "intercept_")
# Methods that then return a column for each.
_COLUMN_PER_CLASS = ("predict_proba", "predict_log_proba", "decision_function")


class LabelledClassifier:
    """A classifier that was trained on the arms' numbers, shown under their labels.

    ``classes_`` are the arms as they were listed, and the probabilities and coefficients follow that order. Every
    other attribute is that of ``classifier``.
    """

    def __init__(self, classifier: Any, sample: TwoPhaseSample) -> None:
        self.classifier = classifier
        self.classes_ = classes_of(sample)
        self._order = list(sample.arm_order)

    def predict(self, X: Any) -> Array:
        most_likely = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[most_likely])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy of `predict`, for ``y`` under the user's labels."""
        return float(accuracy_score(y, self.predict(X), sample_weight=sample_weight))

    def __getattr__(self, name: str) -> Any:
        # Pickling and copying look up special methods before there is a classifier, which would recurse for ever.
        if name == "classifier" or name.startswith("__"):
            raise AttributeError(name)
        attribute = getattr(self.classifier, name)
        if len(self._order) <= 2:
            return attribute
        if name in _COLUMN_PER_CLASS:
            return lambda X: np.asarray(attribute(X))[:, self._order]
        if name in _ROW_PER_CLASS:
            return attribute[self._order]
        return attribute

    def __repr__(self) -> str:
        return repr(self.classifier)


def classes_of(sample: TwoPhaseSample) -> Array:
    """The arms' labels as they were listed, as (n_arms,)."""
    return np.asarray(pd.Index(sample.listed_labels))


def with_labels(model: Any, sample: TwoPhaseSample) -> Any:
    """The model under the user's labels. It stays bare if it is no classifier, or if its classes cannot be misread."""
    if not hasattr(model, "predict_proba"):
        return model
    is_listed_in_order = list(sample.arm_order) == sorted(sample.arm_order)
    if is_listed_in_order and _numbers_are_unambiguous(sample):
        return model
    return LabelledClassifier(model, sample)


def _numbers_are_unambiguous(sample: TwoPhaseSample) -> bool:
    """Whether each arm's number is also its label. With two arms, it is enough that it is not the other's label."""
    for arm in range(sample.n_arms):
        arm_with_that_label = place_of(arm, sample.arm_labels)
        if arm_with_that_label is None and sample.n_arms == 2:
            continue
        if arm_with_that_label != arm:
            return False
    return True
