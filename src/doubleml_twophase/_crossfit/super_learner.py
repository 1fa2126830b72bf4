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
from .._learners.learners import FittedLearner
from .._sample.folds import inner_folds
from .library import Library
from .losses import stacking_weights

# The default logistic model is all but unpenalised: just enough to keep its coefficients finite under separation.
_WEAK_PENALTY_C = 1e4
_WEAK_PENALTY_ALPHA = 1e-7  # The same for a thousand units, as alpha = 1 / (C n).
# The default forests. Larger leaves smooth more, and make probabilities of exactly 0 or 1 rarer.
_CLASSIFIER_LEAF_SIZE = 10
_REGRESSOR_LEAF_SIZE = 5  # This and the next are the customary values for a regression forest.
_REGRESSOR_FEATURE_SHARE = 1 / 3  # Of the covariates, tried at each split.


def _weakly_penalised_logit() -> Any:
    """A logistic regression with the weak penalty, given as C or as alpha, with which scikit-learn is replacing C."""
    if "alpha" in LogisticRegression().get_params():
        return LogisticRegression(alpha=_WEAK_PENALTY_ALPHA, solver="newton-cholesky")
    return LogisticRegression(C=_WEAK_PENALTY_C, solver="newton-cholesky")


def _default_learners(binary: bool) -> list[Any]:
    """A generalised linear model and a random forest."""
    if binary:
        return [
            make_pipeline(StandardScaler(), _weakly_penalised_logit()),
            RandomForestClassifier(min_samples_leaf=_CLASSIFIER_LEAF_SIZE),
        ]
    return [
        LinearRegression(),
        RandomForestRegressor(min_samples_leaf=_REGRESSOR_LEAF_SIZE, max_features=_REGRESSOR_FEATURE_SHARE),
    ]


def _cross_validated_predictions(
    library: Library, covariates: Covariates, target: Array, weights: Array, fold_labels: Array, seed: int
) -> Array:
    """Each learner's prediction for each row from a fit to the other folds, as (n_learners, n_rows).

    ``target``, ``weights`` and ``fold_labels`` are (n_rows,).
    """
    predictions = np.empty((len(library.learners), len(target)))
    for fold in np.unique(fold_labels).tolist():
        train = np.flatnonzero(fold_labels != fold)
        test = np.flatnonzero(fold_labels == fold)
        train_covariates = covariates.take(train)
        train_target = target[train]
        train_weights = weights[train]
        test_covariates = covariates.take(test)
        for position, learner in enumerate(library.learners):
            learner_seed = small_seed(seed, Stream.LEARNERS, position, fold)
            fitted = learner.fit(train_covariates, train_target, train_weights, learner_seed)
            predictions[position, test] = fitted.predict(test_covariates)
            del fitted  # A forest is large, and would otherwise stay in memory during the next fit.
    return predictions


def _refitted_members(
    library: Library, mix: Array, covariates: Covariates, target: Array, weights: Array, seed: int
) -> list[tuple[float, FittedLearner]]:
    """The stacking weight, and the fit to all rows, of each learner whose weight in ``mix`` is positive."""
    members = []
    for position, learner in enumerate(library.learners):
        if mix[position] > 0:
            learner_seed = small_seed(seed, Stream.LEARNERS, position)
            members.append((mix[position], learner.fit(covariates, target, weights, learner_seed)))
    return members


class _SuperLearner(BaseEstimator):  # type: ignore[misc]
    # By this mark, `inspection.is_super_learner` knows to pass it the covariates as the user gave them.
    _prepares_covariates = True
    # Set on its clone by an estimator whose data are clustered.
    _clusters: Array | None = None

    def __init__(self, learners: Any = None, cv: int = 5, random_state: RandomState = None) -> None:
        self.learners = learners
        self.cv = cv
        self.random_state = random_state

    def _library(self) -> Library:
        learners = self.learners
        if learners is None:
            learners = _default_learners(binary=is_classifier(self))
        library = Library.of(learners, "learners")
        if library.has_built_in:
            raise ValueError("A super learner cannot hold 'auto'. Pass the list ['auto', ...] to the estimator itself.")
        return library

    def _fit(self, X: Any, target: Array, sample_weight: Any) -> Self:
        """Choose the stacking weights on cross-validated predictions, then refit the learners that have any."""
        table = as_table(X, "X")
        library = self._library()
        binary = is_classifier(self)
        covariates = Covariates.clean(table.arrays(), len(table))
        seed = root_seed(self.random_state)
        weights = np.ones(len(target)) if sample_weight is None else np.asarray(sample_weight, dtype=float)
        library.check(covariates, binary=binary, weighted=bool(np.ptp(weights) > 0))

        n_folds = min(check_count(self.cv, "cv", minimum=2), len(target))
        # The folds are balanced by class. For a regression, all rows are of one class.
        classes = target if binary else 0 * target
        fold_labels = inner_folds(classes, self._clusters, n_folds, generator(seed, Stream.INNER_FOLDS))
        predictions = _cross_validated_predictions(library, covariates, target, weights, fold_labels, seed)
        mix = stacking_weights(predictions, target, weights, binary)

        self._members = _refitted_members(library, mix, covariates, target, weights, seed)
        self._covariates = covariates
        self.weights_ = pd.Series(mix, index=library.names, name="weight")
        self.n_features_in_ = len(table.names)
        return self

    def _blend(self, X: Any) -> Array:
        """sum_j a_j f_j(x), as (n_rows,), with the stacking weights a_j and the members' predictions f_j."""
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
        target = np.asarray(y, dtype=float)
        n_unusable = np.sum(~np.isfinite(target))
        if n_unusable:
            raise ValueError(f"y is missing or infinite on {n_unusable} rows. Pass only the rows that have a value.")
        return self._fit(X, target, sample_weight)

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
        is_second_class = self._blend(X) > 0.5
        return np.asarray(self.classes_[is_second_class.astype(int)])
