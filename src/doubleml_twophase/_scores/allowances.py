"""What errors in the predictions would do to the effects, and the variance that shared levels add."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from .._common import Array, group_sums
from .._sample.design import Design
from .._sample.regression import TREATMENT
from .._targets.estimands import Estimand
from .._targets.target import Target
from .._targets.units import TermFunction, Units

# The fits show only part of how far the two models' errors go together, and nothing of shapes beyond their terms.
# With the bound, factors from 2 to 4.5 give about the same interval score.
BIAS_OVER_SHOWN = 3.0
TOLERATED_BIAS = 0.5  # In standard errors. It takes a 95% interval down to 92%.


def variance_with_allowance(variance: Array, bias: Array) -> Array:
    """V + min(bias^2, V).

    The bias is a noisy guess. Beyond the sampling variance it adds more width than coverage.
    """
    return np.asarray(variance + np.minimum(bias**2, variance))


def covariance_with_allowance(covariance: Array, bias: Array) -> Array:
    """The same for a test of several quantities: V + b b' / max(b' V^-1 b, 1), in whatever way they are coded."""
    size = bias @ np.linalg.pinv(covariance) @ bias
    return np.asarray(covariance + np.outer(bias, bias) / max(size, 1))


def bias_of_terms(
    target: Target, estimand: Estimand, units: Units, errors: Mapping[str, Array], noise: Mapping[str, Array]
) -> Array:
    """What these errors of the nuisances' predictions add to the mean of each unit's terms.

    Each of ``errors`` is (n_rows, m), as its predictions are. The rows of the result are those of `Target.stacked`:
    each ratio's numerator, then its denominator. Any ``noise`` (n_treatment_rows, n_rows, m) of a nuisance is taken off
    the product of the treatment's errors and its own.
    """
    products = {
        name: errors[TREATMENT][:, None] * errors[name] - noise.get(name, 0.0) for name in target.multiplied_errors
    }
    shape = target.n_ratios(units), len(units.y)
    return np.concatenate([np.broadcast_to(bias, shape) for bias in target.bias(units, estimand, products)])


def bias_of_ratios(of_numerators: Array, of_denominators: Array, theta: Array, denominators: Array) -> Array:
    """(bias of N - theta bias of D) / D, for the ratios theta = N / D."""
    return np.asarray((of_numerators - theta * of_denominators) / denominators)


def implied_bias(target: Target, estimand: Estimand, units: Units, errors: Mapping[str, Array], weight: Array) -> Array:
    """Each effect's bias, if the nuisances' predictions had these errors."""
    numerator, denominator = (terms @ weight for terms in target.terms(units, estimand))
    of_numerator, of_denominator = np.split(bias_of_terms(target, estimand, units, errors, noise={}) @ weight, 2)
    of_ratios = bias_of_ratios(of_numerator, of_denominator, numerator / denominator, denominator)
    return np.asarray(target.contrasts(len(of_ratios)) @ of_ratios)


def shared_level_variance(function: TermFunction, units: Units, design: Design) -> float:
    """What the k independent parts of a level add to the variance by sharing its mean: 1 / (k - 1) of their own.

    Only a part's mean residual counts, since the level's mean leaves the differences inside a cluster as they are.
    """
    if (within := units.within) is None:
        return 0.0
    weight, clusters = within.weight, None if design.clusters is None else design.clusters[design.rows]

    def cell_means(cells: Array, values: Array) -> Array:
        sums = group_sums(np.atleast_2d(values * weight), cells, 0)
        return np.asarray(sums / np.bincount(cells, weight))[:, cells].reshape(values.shape)

    total, without = 0.0, function(replace(units, within=replace(within, finish=np.zeros_like)))
    for grouping in within.groupings:
        cells, others = grouping.cells(clusters), grouping.distinct(clusters) - 1
        terms = function(replace(units, within=replace(within, finish=partial(cell_means, cells)))) - without
        total += np.sum(group_sums(terms * weight * (others > 0) / np.sqrt(np.maximum(others, 1)), cells, 0) ** 2)
    return float(total / design.n**2)
