"""From solutions and their covariances to estimates with degrees of freedom, for every estimator."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._common import Array
from .._sample.design import Design, Spread
from .inference import Estimates
from .information import Footing, Support


class Solution(NamedTuple):
    """Some quantities in one repetition.

    ``spread`` is the design's `Spread` of the mean of their enriched influence. ``covariance`` replaces the one in
    there, where the jackknife or leverage has corrected it. ``bias`` is what the standard errors should allow for.
    """

    values: Array  # (n_quantities,)
    spread: Spread
    covariance: Array | None = None  # (n_quantities, n_quantities)
    bias: Array | None = None  # (n_quantities,)


class Inference(NamedTuple):
    """Some estimates, and how many units or events their variances rest on."""

    estimates: Estimates
    support: Support

    def take(self, quantities: Array) -> "Inference":
        return Inference(self.estimates.take(quantities), self.support.take(quantities))


def infer(
    design: Design, solutions: Sequence[Solution], footing: Footing, dof: Any = None, on_log_scale: bool = False
) -> Inference:
    """The estimates of all repetitions, with the degrees of freedom that the design and their support allow.

    ``solutions`` has one for each repetition, and ``footing`` belongs to the first. ``dof`` takes the place of the
    design's degrees of freedom. ``on_log_scale`` says that the intervals will be made for logarithms or log odds.
    """
    support = Support.of(design, solutions[0].spread, footing)
    if dof is None:
        dof = design.dof
    estimates = pooled(solutions, dof, support.dof(on_log_scale))
    return Inference(estimates, support)


def pooled(solutions: Sequence[Solution], dof: Any, support_dof: Any = np.inf) -> Estimates:
    """The repetitions' solutions as one `Estimates`, which pools them by the median."""
    values = np.array([solution.values for solution in solutions])
    covariances = [
        solution.spread.covariance if solution.covariance is None else solution.covariance for solution in solutions
    ]
    biases = None if solutions[0].bias is None else np.array([solution.bias for solution in solutions])
    return Estimates(values, np.array(covariances), dof, biases, support_dof)
