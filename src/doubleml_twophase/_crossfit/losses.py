"""Losses, calibration, and the convex combination of predictions that loses least."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import logit

from .._common import Array
from .._models.glm import fit_glm
from .._models.linear_algebra import standardize, with_intercept

_SMALLEST_PROBABILITY = 1e-6
_ROUNDING = 1e-9


def _bounded(probability: Array) -> Array:
    return np.asarray(np.clip(probability, _SMALLEST_PROBABILITY, 1 - _SMALLEST_PROBABILITY))


def unit_losses(target: Array, prediction: Array, binary: bool) -> Array:
    """Log loss for a binary target, else the squared error."""
    if not binary:
        return np.asarray((target - prediction) ** 2)
    return np.asarray(-np.log(_bounded(np.where(target == 1, prediction, 1 - prediction))))


def calibration_slope(target: Array, prediction: Array, weights: Array, binary: bool) -> float:
    """The slope of the target on the prediction (its logit, if binary): below 1 means overconfident."""
    index = (logit(_bounded(prediction)) if binary else prediction)[:, None]
    centre, scale = standardize(index, weights)
    fit = fit_glm(with_intercept((index - centre) / scale), target, weights / weights.mean(), binary)
    return float(fit.coef[1] / scale[0])


def stacking_weights(predictions: Array, target: Array, weights: Array, binary: bool) -> Array:
    """Non-negative weights that sum to 1, one for each row of ``predictions``.

    Of rows that agree, the first gets their weight, since any split would do and rounding must not choose it.
    """
    gaps = np.array([np.abs(predictions - row).max(axis=1) for row in predictions])
    is_first = (gaps <= _ROUNDING * np.ptp(np.append(predictions, target))).argmax(axis=1) == np.arange(len(gaps))
    mix = np.zeros(len(predictions))
    mix[is_first] = _best_mix(predictions[is_first], target, weights, binary)
    return mix


def _best_mix(predictions: Array, target: Array, weights: Array, binary: bool) -> Array:
    count = len(predictions)
    start, share = np.full(count, 1 / count), weights / weights.sum()
    if binary:
        likelihoods = _bounded(np.where(target == 1, predictions, 1 - predictions))

        def loss(mix: Array) -> tuple[float, Array]:
            blended = np.maximum(mix @ likelihoods, _SMALLEST_PROBABILITY / 2)
            return -float(share @ np.log(blended)), -likelihoods @ (share / blended)

    else:
        errors = predictions - target
        moments = (errors * share) @ errors.T
        moments /= max(moments.diagonal().min(), 1e-12 * moments.max(), 1e-300)

        def loss(mix: Array) -> tuple[float, Array]:
            return float(mix @ moments @ mix), 2 * moments @ mix

    total = {"type": "eq", "fun": lambda mix: mix.sum() - 1, "jac": np.ones_like}
    options = {"ftol": 1e-12, "maxiter": 500}
    found = minimize(loss, start, jac=True, method="SLSQP", bounds=[(0, 1)] * count, constraints=total, options=options)
    # The best single learner is a safe answer should the optimiser stall.
    candidates = [np.maximum(found.x, 0) / np.maximum(found.x, 0).sum(), *np.eye(count)]
    losses = np.array([loss(mix)[0] for mix in candidates])
    best = candidates[int(np.argmax(losses <= losses.min() + _ROUNDING))]
    return np.where(best < _ROUNDING, 0.0, best)
