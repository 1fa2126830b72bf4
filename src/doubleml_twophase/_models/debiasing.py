"""Remove the confounding that both models missed, by regressing the outcome's residuals on many terms at once.

The bias of a doubly robust estimate is the product of the two models' errors. Models that are tuned to predict leave
out every weak term, and those add up. So each fold's outcome model gets an update, fitted to that fold's training
units and shrunk far less than prediction would ask. The treatment's model is left alone, since its noise is inverted.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from .._columns.covariates import Covariates
from .._common import Array
from .._parallel import one_thread
from .._sample.folds import Training
from .._sample.regression import Regression
from .dictionary import Dictionary, Term, Values
from .fitted import Linearised
from .glm import GLM, fit_glm, information_weights, variance_function
from .screening import Screened, screen
from .smooth import fitting_weights

# The prior variance of a standardised term's coefficient, in log odds or residual variances, is at most this.
_LARGEST_VARIANCE = 0.5
# So that a rare product is not let off the penalty.
_LEAST_MEAN_SQUARE = 0.02
# Keeps an arm's intercept finite where it has no events.
_FREE_PENALTY = 1e-2
_SMALLEST_PROBABILITY = 1e-9
_TOLERANCE = 0.05


@dataclass(frozen=True)
class Update:
    """One fold's change to the outcome's predictions. Its coefficients are the controls', and then the terms'.

    The first controls are an intercept for each row of the predictions. Any others hold the treatment fixed in the
    fit, and are no part of a prediction.
    """

    dictionary: Dictionary
    terms: list[Term]
    centres: Array
    model: GLM

    def __call__(self, predictions: Array, covariates: Covariates, row: int) -> Array:
        return self.apply(predictions, self.basis(self.dictionary.at(covariates)), row)

    def basis(self, units: Values) -> Array:
        return np.asarray(units(self.terms) - self.centres[:, None])

    def apply(self, predictions: Array, basis: Array, row: Array | int) -> Array:
        shift = self.model.coef[row] + self.model.coef[len(self.model.coef) - len(basis) :] @ basis
        return np.asarray(
            expit(logit(np.clip(predictions, 0, 1)) + shift) if self.model.binary else predictions + shift
        )


@dataclass(frozen=True)
class Debiaser:
    """What each fold has chosen to fit, for this outcome and for any other that is confounded alike.

    ``controls`` (rows x m) enter the fit without a penalty: the arms, or 1 and what is not predicted of an exposure.
    """

    dictionary: Dictionary
    covariates: Covariates
    training: Training
    controls: Array
    screened: list[Screened]

    @classmethod
    def of(
        cls, covariates: Covariates, regressions: Sequence[Regression], predictions: Sequence[Array], training: Training
    ) -> "Debiaser | None":
        """From each fold's predictions of the treatment and the outcome. None if no covariate varies."""
        (treatment, outcome), screened = regressions, []
        with one_thread():
            dictionary, x, curves = Dictionary.of(covariates)
            if not len(x):
                return None
            # Two arms' indicators say the same.
            rows = slice(int(treatment.n_rows == 2), None)
            seen = 1.0 * (treatment.values == np.arange(treatment.n_rows)[:, None])
            seen = seen if treatment.kind == "arms" else treatment.values[None]
            values = np.vstack([seen[rows], outcome.values])
            binary = np.array([treatment.binary] * (len(values) - 1) + [outcome.binary])[:, None]
            for inside, own, pi, mu in zip(training.rows, training.weights, *predictions, strict=True):
                means, weights = np.vstack([pi[rows], outcome.observed(mu)[0]]), information_weights(own * inside)
                squares = np.average((values - means) ** 2, axis=1, weights=weights, keepdims=True)
                variances = np.where(binary, means * (1 - means), squares)
                screened.append(screen(dictionary, x, curves, values, means, variances, weights))
        if outcome.arm is None:
            controls = np.vstack([np.ones(len(outcome.values)), (seen - training.held_out(predictions[0]))[rows]])
        else:
            controls = 1.0 * (outcome.arm == np.arange(outcome.n_rows)[:, None])
        return cls(dictionary, covariates, training, controls, screened)

    def fit(
        self, outcome: Regression, by_fold: Array, unmemorised: Array | None = None, models: Iterable[Linearised] = ()
    ) -> "tuple[Array, Debiased]":
        """Each fold's updated predictions. Residuals are taken from ``unmemorised`` where that is given."""
        updated, updates, residuals = np.empty(by_fold.shape), [], np.empty((len(by_fold), by_fold.shape[-1]))
        rows = np.arange(outcome.n_rows)[:, None]
        with one_thread():
            units = self.dictionary.at(self.covariates)
            for k, own in enumerate(by_fold if unmemorised is None else unmemorised):
                before = outcome.observed(own)[0]
                update, basis = self._update(k, outcome, before, units)
                updated[k] = update.apply(by_fold[k], basis, rows)
                after = update.apply(before, np.vstack([self.controls[outcome.n_rows :], basis]), _arms(outcome))
                residuals[k] = outcome.values - after
                updates.append(update)
        held_out = self.training.held_out
        return updated, Debiased(self, outcome, updates, residuals, held_out(by_fold), held_out(updated), models)

    def weights(self, k: int, outcome: Regression) -> Array:
        inside = self.training.rows[k]
        return fitting_weights(self.training.weights[k, inside], outcome.take(inside).arm)

    def _update(self, k: int, outcome: Regression, before: Array, units: Values) -> tuple[Update, Array]:
        inside, weights, screened = self.training.rows[k], self.weights(k, outcome), self.screened[k]
        basis = units(screened.terms)
        centres = basis[:, inside] @ weights / weights.sum()
        basis -= centres[:, None]
        offset, y = before[inside], outcome.values[inside]
        information = weights @ variance_function(offset, outcome.binary)
        sizes = np.maximum(np.einsum("ij,ij->i", basis, basis) / basis.shape[1], _LEAST_MEAN_SQUARE)
        penalty = sizes * (information / screened.room + 1 / _LARGEST_VARIANCE)
        penalty = np.append(np.full(len(self.controls), _FREE_PENALTY * outcome.binary), penalty)
        if outcome.binary:
            offset = logit(np.clip(offset, _SMALLEST_PROBABILITY, 1 - _SMALLEST_PROBABILITY))
        design = np.vstack([self.controls[:, inside], basis[:, inside]]).T
        model = fit_glm(design, y, weights, outcome.binary, penalty=penalty, offset=offset, tolerance=_TOLERANCE)
        return Update(self.dictionary, screened.terms, centres, model), basis


def _arms(outcome: Regression) -> Array | int:
    return 0 if outcome.arm is None else outcome.arm


@dataclass(frozen=True)
class Debiased:
    """The updates, each fold's residuals after its own, and the held-out predictions ``before`` and ``after``.

    Iterating over it linearises each fold's update, together with the ``models`` that it builds on.
    """

    debiaser: Debiaser
    outcome: Regression
    updates: list[Update]
    residuals: Array
    before: Array
    after: Array
    models: Iterable[Linearised]

    def for_outcome(self, values: Array, predictions: Array) -> "tuple[Array, Debiased]":
        """The same terms, fitted to another outcome's held-out predictions."""
        training = self.debiaser.training
        by_fold = np.broadcast_to(predictions, (training.count, *predictions.shape))
        updated, debiased = self.debiaser.fit(replace(self.outcome, values=values), by_fold)
        return training.held_out(updated), debiased

    def parts_by_term(self, slopes: Array) -> dict[Term, float]:
        """How much each term adds to the sum of slopes (rows x m) times the predictions."""
        debiaser, parts = self.debiaser, defaultdict[Term, float](float)
        units = debiaser.dictionary.at(debiaser.covariates)
        by_unit = (slopes * variance_function(self.after, self.outcome.binary)).sum(axis=0)
        for k, update in enumerate(self.updates):
            test = debiaser.training.labels == k
            by_term = update.model.coef[len(debiaser.controls) :] * (update.basis(units)[:, test] @ by_unit[test])
            for term, part in zip(update.terms, by_term.tolist(), strict=True):
                parts[term] += part
        return parts

    def __iter__(self) -> Iterator[Linearised]:
        debiaser, binary, training = self.debiaser, self.outcome.binary, self.debiaser.training
        units, earlier = debiaser.dictionary.at(debiaser.covariates), iter(self.models)
        for k, update in enumerate(self.updates):
            inside, test, basis = training.rows[k], training.labels == k, update.basis(units)
            design = np.vstack([debiaser.controls[:, inside], basis[:, inside]]) * debiaser.weights(k, self.outcome)
            jacobians = {}
            for row, after in enumerate(self.after[:, test]):
                intercepts = np.broadcast_to(np.eye(len(debiaser.controls))[:, [row]], debiaser.controls[:, test].shape)
                jacobians[row] = (np.vstack([intercepts, basis[:, test]]) * variance_function(after, binary)).T
            residuals = self.residuals[k, inside] / training.weights[k, inside]
            first = next(earlier, None)
            yield _LinearisedUpdate(
                test, jacobians, inside, design.T, update.model.hessian, residuals=residuals, first=first
            )


@dataclass(frozen=True, kw_only=True)
class _LinearisedUpdate(Linearised):
    """Here ``scores`` still lack their factor, the ``residuals``. ``first`` is the model that was updated."""

    residuals: Array
    first: Linearised | None

    def influence(self, slopes: Array) -> Array:
        per_residual = super().influence(slopes)
        influence: Array = per_residual * self.residuals
        if (first := self.first) is not None and first.training_jacobian is not None:
            # The update takes back whatever part of the first model's error it can fit.
            influence += first.pull(first.gradient(slopes) - per_residual @ first.training_jacobian)
        return influence
