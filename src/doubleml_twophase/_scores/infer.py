"""From solved estimating equations to standard errors and degrees of freedom, for every estimator."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._common import Array
from .._sample.design import Design, Spread
from .inference import Estimates
from .information import Footing, Support


class Solution(NamedTuple):
    """Some quantities in one repetition.

    ``spread`` is the design's, of the mean of their enriched influence. ``covariance`` takes the place of the spread's,
    where the jackknife or leverage has corrected that. ``bias`` is what the standard errors should allow for.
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
    """``solutions`` has one for each repetition, and ``footing`` belongs to the first.

    ``dof`` takes the place of the design's degrees of freedom. ``on_log_scale`` is said of the intervals.
    """
    support = Support.of(design, solutions[0].spread, footing)
    estimates = pooled(solutions, design.dof if dof is None else dof, support.dof(on_log_scale))
    return Inference(estimates, support)


def pooled(solutions: Sequence[Solution], dof: Any, support_dof: Any = np.inf) -> Estimates:
    """The repetitions side by side."""
    values = np.array([solution.values for solution in solutions])
    covariances = [
        solution.spread.covariance if solution.covariance is None else solution.covariance for solution in solutions
    ]
    biases = None if solutions[0].bias is None else np.array([solution.bias for solution in solutions])
    return Estimates(values, np.array(covariances), dof, biases, support_dof)
