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
    """A super learner for a numeric outcome: a weighted average of regressors, chosen by cross-validation.

    This is also called stacking. The weights are those of the convex combination with the least cross-validated
    weighted squared error. The learners that get any weight are then fitted again to all rows. The cross-validation is
    within whatever rows ``fit`` is given, so it works without cross-fitting too.

    Parameters
    ----------
    learners : list of regressors, optional
        The candidates, with scikit-learn's interface. By default they are a linear regression and a random forest. The
        list cannot hold "auto".
    cv : int, default=5
        The number of cross-validation folds on which the stacking weights are chosen. It is at least 2.
    random_state : int, optional
        The seed of those folds, and of every learner that has no seed of its own.

    Attributes
    ----------
    weights_ : pandas.Series
        The stacking weight of each learner, by name. The weights are non-negative and add up to 1.
    n_features_in_ : int
        The number of covariates seen in ``fit``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sklearn.tree import DecisionTreeRegressor
    >>> from doubleml_twophase import SuperLearnerRegressor
    >>> rng = np.random.default_rng(0)
    >>> x = rng.standard_normal((200, 2))
    >>> y = x[:, 0] + rng.standard_normal(200)
    >>> stack = SuperLearnerRegressor([LinearRegression(), DecisionTreeRegressor(max_depth=2)], random_state=0)
    >>> print(stack.fit(x, y).predict([[1.0, 0.0]]).round(1))
    [0.8]
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the stacking weights by cross-validation, and fit the learners.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The covariates.
        y : array-like of shape (n_samples,)
            The outcome. No value may be missing or infinite.
        sample_weight : array-like of shape (n_samples,), optional
            The weight of each row, such as its inverse sampling probability. It enters the learners' fits and the
            cross-validated loss. By default all rows count alike.

        Returns
        -------
        SuperLearnerRegressor
            The fitted estimator itself.
        """
        target = np.asarray(y, dtype=float)
        n_unusable = np.sum(~np.isfinite(target))
        if n_unusable:
            raise ValueError(f"y is missing or infinite on {n_unusable} rows. Pass only the rows that have a value.")
        return self._fit(X, target, sample_weight)

    def predict(self, X: Any) -> Array:
        """Predict the outcome.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The covariates, with the same columns as in ``fit``.

        Returns
        -------
        numpy.ndarray of shape (n_samples,)
            The average of the learners' predictions under the stacking weights.
        """
        return self._blend(X)


class SuperLearnerClassifier(ClassifierMixin, _SuperLearner):  # type: ignore[misc]
    """A super learner for two classes: a weighted average of classifiers, chosen by cross-validation.

    This is also called stacking. The weights are those of the convex combination of probabilities with the least
    cross-validated weighted log loss. The learners that get any weight are then fitted again to all rows. The
    cross-validation is within whatever rows ``fit`` is given, so it works without cross-fitting too.

    Parameters
    ----------
    learners : list of classifiers, optional
        The candidates, with scikit-learn's interface. By default they are a logistic regression with next to no penalty
        and a random forest. The list cannot hold "auto".
    cv : int, default=5
        The number of cross-validation folds on which the stacking weights are chosen. It is at least 2.
    random_state : int, optional
        The seed of those folds, and of every learner that has no seed of its own.

    Attributes
    ----------
    weights_ : pandas.Series
        The stacking weight of each learner, by name. The weights are non-negative and add up to 1.
    n_features_in_ : int
        The number of covariates seen in ``fit``.
    classes_ : numpy.ndarray of shape (2,)
        The labels of the two classes, sorted.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sklearn.tree import DecisionTreeClassifier
    >>> from doubleml_twophase import SuperLearnerClassifier
    >>> rng = np.random.default_rng(0)
    >>> x = rng.standard_normal((200, 2))
    >>> y = x[:, 0] + rng.standard_normal(200) > 0
    >>> stack = SuperLearnerClassifier([LogisticRegression(), DecisionTreeClassifier(max_depth=2)], random_state=0)
    >>> print(stack.fit(x, y).predict_proba([[1.0, 0.0]]).round(1))
    [[0.2 0.8]]
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the stacking weights by cross-validation, and fit the learners.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The covariates.
        y : array-like of shape (n_samples,)
            The class of each row. There must be exactly two classes.
        sample_weight : array-like of shape (n_samples,), optional
            The weight of each row, such as its inverse sampling probability. It enters the learners' fits and the
            cross-validated loss. By default all rows count alike.

        Returns
        -------
        SuperLearnerClassifier
            The fitted estimator itself.
        """
        self.classes_, target = np.unique(np.asarray(y), return_inverse=True)
        if len(self.classes_) != 2:
            raise ValueError(
                f"y must have two classes, not {len(self.classes_)}. Use SuperLearnerRegressor for a number, and "
                "for three or more arms pass the estimator a list of classifiers."
            )
        return self._fit(X, target.astype(float), sample_weight)

    def predict_proba(self, X: Any) -> Array:
        """Predict the probability of each class.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The covariates, with the same columns as in ``fit``.

        Returns
        -------
        numpy.ndarray of shape (n_samples, 2)
            The average of the learners' probabilities under the stacking weights. The columns are in the order of
            ``classes_``.
        """
        probability = np.clip(self._blend(X), 0, 1)
        return np.column_stack([1 - probability, probability])

    def predict(self, X: Any) -> Array:
        """Predict the more probable class.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The covariates, with the same columns as in ``fit``.

        Returns
        -------
        numpy.ndarray of shape (n_samples,)
            For each row, one of the labels in ``classes_``.
        """
        is_second_class = self._blend(X) > 0.5
        return np.asarray(self.classes_[is_second_class.astype(int)])
