"""Losses, calibration, and the convex combination of predictions that loses least."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import logit

from .._common import TINY, Array
from .._models.glm import fit_glm
from .._models.linear_algebra import standardize, with_intercept

# Probabilities are kept this far from 0 and 1, so that logits are finite and no unit's log loss exceeds 13.8.
_SMALLEST_PROBABILITY = 1e-6
# Smaller differences count as rounding, and must not steer the result. It applies to predictions (as a share of their
# range), to losses, and to stacking weights.
_ROUNDING = 1e-9
# The errors' moments are scaled by at least this share of the largest, in case a learner makes no error at all.
_SMALLEST_RELATIVE_SCALE = 1e-12
_LOSS_TOLERANCE = 1e-12  # At which the optimiser stops. It is well below _ROUNDING, at which losses count as tied.
_MAX_ITERATIONS = 500  # Ends a search that does not converge. Its last point still competes with each single learner.

# From the stacking weights, (n_learners,), to the loss and its gradient.
Loss = Callable[[Array], tuple[float, Array]]


def _bounded(probability: Array) -> Array:
    return np.asarray(np.clip(probability, _SMALLEST_PROBABILITY, 1 - _SMALLEST_PROBABILITY))


def _bernoulli_likelihood(target: Array, probability: Array) -> Array:
    """p^y (1 - p)^(1 - y), kept away from 0 and 1. y is (n_units,), and p is (n_units,) or (n_learners, n_units)."""
    return _bounded(np.where(target == 1, probability, 1 - probability))


def unit_losses(target: Array, prediction: Array, binary: bool) -> Array:
    """Each unit's log loss, -log(p^y (1 - p)^(1 - y)), or if the target is not binary its squared error, (y - p)^2.

    The last axis of the target y, the prediction p and the result is the units'.
    """
    if not binary:
        return np.asarray((target - prediction) ** 2)
    return np.asarray(-np.log(_bernoulli_likelihood(target, prediction)))


def calibration_slope(target: Array, prediction: Array, weights: Array, binary: bool) -> float:
    """The slope b in the weighted regression E[y] = a + b p or, for a binary target, logit E[y] = a + b logit(p).

    The target y, the prediction p and the weights are (n_units,). A slope below 1 means overconfident predictions.
    """
    linear_predictor = logit(_bounded(prediction)) if binary else prediction
    regressor = linear_predictor[:, None]
    centre, scale = standardize(regressor, weights)
    design = with_intercept((regressor - centre) / scale)
    fit = fit_glm(design, target, weights / weights.mean(), binary)
    return float(fit.coef[1] / scale[0])


def stacking_weights(predictions: Array, target: Array, weights: Array, binary: bool) -> Array:
    """The a >= 0 with sum(a) = 1 for which a @ predictions has the least weighted log loss or squared error.

    ``predictions`` is (n_learners, n_units), ``target`` and ``weights`` are (n_units,), and a is (n_learners,).
    Of learners that agree, the first gets their weight, since any split would do and rounding must not choose it.
    """
    is_distinct = _differs_from_earlier(predictions, target)
    distinct_predictions = predictions[is_distinct]
    loss = _stacking_loss(distinct_predictions, target, weights, binary)
    mix = np.zeros(len(predictions))
    mix[is_distinct] = _minimise_on_simplex(loss, len(distinct_predictions))
    return mix


def _differs_from_earlier(predictions: Array, target: Array) -> Array:
    """Whether each learner's predictions differ from every earlier learner's by more than rounding, (n_learners,)."""
    largest_gaps = np.array([np.abs(predictions - row).max(axis=1) for row in predictions])
    tolerance = _ROUNDING * np.ptp(np.append(predictions, target))
    first_that_agrees = np.argmax(largest_gaps <= tolerance, axis=1)
    return np.asarray(first_that_agrees == np.arange(len(predictions)))


def _stacking_loss(predictions: Array, target: Array, weights: Array, binary: bool) -> Loss:
    """The weighted mean loss of the blended predictions, as a function of the stacking weights."""
    unit_shares = weights / weights.sum()
    if binary:
        likelihoods = _bernoulli_likelihood(target, predictions)
        return partial(_mixture_log_loss, likelihoods=likelihoods, unit_shares=unit_shares)
    moments = _scaled_error_moments(predictions - target, unit_shares)
    return partial(_mixture_squared_error, moments=moments)


def _mixture_log_loss(mix: Array, likelihoods: Array, unit_shares: Array) -> tuple[float, Array]:
    """-sum_i s_i log(sum_j a_j L_ji), and its gradient in the stacking weights a = ``mix``, (n_learners,).

    The likelihoods L are (n_learners, n_units). The units' shares s of the total weight are (n_units,).
    """
    # No convex combination reaches this floor, but the optimiser may try weights that do not sum to 1.
    blended = np.maximum(mix @ likelihoods, _SMALLEST_PROBABILITY / 2)
    loss = -float(unit_shares @ np.log(blended))
    gradient = -likelihoods @ (unit_shares / blended)
    return loss, gradient


def _scaled_error_moments(errors: Array, unit_shares: Array) -> Array:
    """M_jk = sum_i s_i e_ji e_ki, divided by the best learner's mean squared error, as (n_learners, n_learners).

    The errors e are (n_learners, n_units), and the units' shares s of the total weight are (n_units,).
    The division frees the loss, and so the tolerances on it, from the target's unit of measurement.
    """
    moments = (errors * unit_shares) @ errors.T
    scale = max(moments.diagonal().min(), _SMALLEST_RELATIVE_SCALE * moments.max(), TINY)
    return np.asarray(moments / scale)


def _mixture_squared_error(mix: Array, moments: Array) -> tuple[float, Array]:
    """a' M a, and its gradient 2 M a in the stacking weights a = ``mix``, (n_learners,).

    M holds the errors' second moments, (n_learners, n_learners). If a sums to 1, a' M a is the blend's squared error.
    """
    loss = float(mix @ moments @ mix)
    gradient = 2 * moments @ mix
    return loss, gradient


def _minimise_on_simplex(loss: Loss, n_learners: int) -> Array:
    """The a >= 0 with sum(a) = 1 that has the least loss, as (n_learners,). The search starts from equal weights."""
    solution = minimize(
        loss,
        np.full(n_learners, 1 / n_learners),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * n_learners,
        constraints={"type": "eq", "fun": lambda mix: mix.sum() - 1, "jac": np.ones_like},
        options={"ftol": _LOSS_TOLERANCE, "maxiter": _MAX_ITERATIONS},
    )
    non_negative = np.maximum(solution.x, 0)
    optimised = non_negative / non_negative.sum()

    # The best single learner is a safe answer should the optimiser stall. Of tied candidates, the first is taken.
    candidates = [optimised, *np.eye(n_learners)]
    losses = np.array([loss(mix)[0] for mix in candidates])
    is_least = losses <= losses.min() + _ROUNDING
    best = candidates[int(np.argmax(is_least))]
    return np.where(best < _ROUNDING, 0.0, best)
