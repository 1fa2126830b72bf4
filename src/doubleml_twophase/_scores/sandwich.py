"""What the errors of the nuisance models do to the estimate, to first and to second order."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._common import Array
from .._models.fitted import Linearised
from .._models.glm import solve
from .._parallel import one_thread
from .._sample.folds import Training
from .._targets.target import TermFunction, Units


def sandwich(function: TermFunction, units: Units, weight: Array, linearised: Sequence[Iterable[Linearised]]) -> Array:
    """Each sampled unit's influence, through the models that it trains, on the weighted sums of ``function``.

    For the built-in models it vanishes in large samples. In small ones each model's errors leave an imbalance,
    through which the other model's noise reaches the estimate.
    """
    total = None
    with one_thread():
        for nuisance, models in enumerate(linearised):
            if models:
                slopes = units.slopes(function, nuisance) * (weight if weight.ndim == 1 else weight[nuisance])
                total = np.zeros(slopes.shape[1:]) if total is None else total
                for model in models:
                    total[:, model.training] += model.influence(slopes)
    return np.zeros((1, len(units.y))) if total is None else total


def error_product(
    linearised: Sequence[Iterable[Linearised]], training: Training, q: Array, unexplained: Callable[[Array, Any], Array]
) -> Array:
    """E[(pi-hat_j - pi_j)(mu-hat_k - mu_k)] at each held-out unit (rows x rows x m), over repeated draws of phase 2.

    In a full cohort the two models' errors are uncorrelated. Under outcome-dependent sampling they are not, as one
    heavily weighted unit pulls on both. With u_i and v_i the pulls of unit i on the two sets of coefficients, less
    what the design or raking fixes (``unexplained``), those have the covariance sum_i (1 - q_i) u_i v_i'.
    """
    found = None
    with one_thread():
        for weights, pi, mu in zip(training.weights, *linearised, strict=True):
            rows = pi.training
            u, v = (one.share * unexplained(solve(one.hessian, one.scores.T), rows) * weights[rows] for one in (pi, mu))
            covariance = (u * (1 - q[rows])) @ v.T
            found = np.zeros((len(pi.jacobians), len(mu.jacobians), len(q))) if found is None else found
            for j, of_pi in pi.jacobians.items():
                left = of_pi @ covariance
                for k, of_mu in mu.jacobians.items():
                    found[j, k, pi.test] = np.einsum("ij,ij->i", left, of_mu)
    return np.asarray(found)
