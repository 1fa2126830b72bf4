"""A weighted super learner, as scikit-learn estimators."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted

from .._columns.covariates import Covariates
from .._columns.tables import as_table
from .._common import Array, RandomState, Stream, check_count, generator, root_seed, small_seed
from .._sample.folds import inner_folds
from .library import Library
from .losses import stacking_weights

# All but unpenalised: enough to keep the coefficients finite under separation.
_WEAK_PENALTY_C = 1e4
_WEAK_PENALTY_ALPHA = 1e-7  # The same for a thousand units, as alpha = 1 / (C n).


def _weakly_penalised_logit() -> Any:
    """scikit-learn is replacing C with alpha."""
    has_alpha = "alpha" in LogisticRegression().get_params()
    penalty = {"alpha": _WEAK_PENALTY_ALPHA} if has_alpha else {"C": _WEAK_PENALTY_C}
    return LogisticRegression(**penalty, solver="newton-cholesky")


class _SuperLearner(BaseEstimator):  # type: ignore[misc]
    _prepares_covariates = True
    # Set on its clone by an estimator whose data are clustered.
    _clusters: Array | None = None

    def __init__(self, learners: Any = None, cv: int = 5, random_state: RandomState = None) -> None:
        self.learners = learners
        self.cv = cv
        self.random_state = random_state

    def _library(self) -> Library:
        learners = self.learners
        if learners is None and is_classifier(self):
            logit = _weakly_penalised_logit()
            learners = [make_pipeline(StandardScaler(), logit), RandomForestClassifier(min_samples_leaf=10)]
        elif learners is None:
            learners = [LinearRegression(), RandomForestRegressor(min_samples_leaf=5, max_features=1 / 3)]
        library = Library.of(learners, "learners")
        if library.has_built_in:
            raise ValueError("A super learner cannot hold 'auto'. Pass the list ['auto', ...] to the estimator itself.")
        return library

    def _fit(self, X: Any, target: Array, sample_weight: Any) -> Self:
        table, library, binary = as_table(X, "X"), self._library(), is_classifier(self)
        covariates, seed = Covariates.clean(table.arrays(), len(table)), root_seed(self.random_state)
        weights = np.ones(len(target)) if sample_weight is None else np.asarray(sample_weight, dtype=float)
        library.check(covariates, binary=binary, weighted=bool(np.ptp(weights) > 0))
        count = min(check_count(self.cv, "cv", minimum=2), len(target))
        labels = inner_folds(target * binary, self._clusters, count, generator(seed, Stream.INNER_FOLDS))
        held_out = np.empty((len(library.learners), len(target)))
        for k in np.unique(labels).tolist():
            train, test = np.flatnonzero(labels != k), np.flatnonzero(labels == k)
            data, new = (covariates.take(train), target[train], weights[train]), covariates.take(test)
            for j, learner in enumerate(library.learners):
                held_out[j, test] = learner.fit(*data, small_seed(seed, Stream.LEARNERS, j, k)).predict(new)
        mix = stacking_weights(held_out, target, weights, binary)
        self._members = [
            (mix[j], learner.fit(covariates, target, weights, small_seed(seed, Stream.LEARNERS, j)))
            for j, learner in enumerate(library.learners)
            if mix[j] > 0
        ]
        self._covariates = covariates
        self.weights_ = pd.Series(mix, index=library.names, name="weight")
        self.n_features_in_ = len(table.names)
        return self

    def _blend(self, X: Any) -> Array:
        check_is_fitted(self)
        table = as_table(X, "X")
        covariates = self._covariates.recode(table.arrays(), len(table))
        return np.asarray(sum(weight * member.predict(covariates) for weight, member in self._members))


class SuperLearnerRegressor(RegressorMixin, _SuperLearner):  # type: ignore[misc]
    """The convex combination of regressors with the least cross-validated weighted squared error.

    It cross-validates within whatever rows it is given, so it works without cross-fitting too.

    Parameters
    ----------
    learners : list, optional
        By default, a linear model and a random forest.
    cv : int
        The folds on which the weights are chosen.
    random_state : int, optional
        Seeds those folds and every unseeded learner.

    Attributes
    ----------
    weights_ : pandas.Series
        The weight of each learner.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        return self._fit(X, np.asarray(y, dtype=float), sample_weight)

    def predict(self, X: Any) -> Array:
        return self._blend(X)


class SuperLearnerClassifier(ClassifierMixin, _SuperLearner):  # type: ignore[misc]
    """The convex combination of binary classifiers with the least cross-validated weighted log loss.

    The arguments are those of `SuperLearnerRegressor`. The default is a logistic model and a random forest.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        self.classes_, target = np.unique(np.asarray(y), return_inverse=True)
        if len(self.classes_) != 2:
            raise ValueError(
                f"y must have two classes, not {len(self.classes_)}. Use SuperLearnerRegressor for a number, and "
                "for three or more arms pass the estimator a list of classifiers."
            )
        return self._fit(X, target.astype(float), sample_weight)

    def predict_proba(self, X: Any) -> Array:
        probability = np.clip(self._blend(X), 0, 1)
        return np.column_stack([1 - probability, probability])

    def predict(self, X: Any) -> Array:
        return np.asarray(self.classes_[(self._blend(X) > 0.5).astype(int)])
