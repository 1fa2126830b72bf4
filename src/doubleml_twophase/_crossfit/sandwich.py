"""The sandwich term of the outcome's built-in model: how each training unit moves sums that use its predictions.

Unit j has the score u_j, and adds H^-1 u_j to the coefficients. The prediction for unit i has the derivative J_i in
the coefficients, and a sum has the slope s_i on that prediction. So unit j moves the sum by sum_i s_i J_i' H^-1 u_j,
where i also runs over the rows of the predictions, which are the arms. Slopes are (n_rows, n_sums, n_test).
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._columns.covariates import Covariates
from .._common import Array
from .._models.builtin import BuiltIn
from .._models.glm import inverse_link, variance_function


class Linearisation(NamedTuple):
    """R J and R u, with R'R = H^-1, so that their inner product is J' H^-1 u."""

    jacobians: list[Array]  # For each row of the predictions, (n_terms, n_test).
    scores: Array  # (n_terms, n_training)


def whitened_jacobians(model: BuiltIn, covariates: Covariates, exposure: Array | None, share: float) -> list[Array]:
    """R J for each row of the predictions, as (n_terms, n_test), with J = share * scale * mean'(x'b) * x.

    ``share`` is the model's weight in its stack, and the scale is that by which the outcome was standardised.
    """
    ((_, fit),) = model.fits
    scale = share * model.problem.standardisation.scale
    jacobians = []
    for _, (design,) in model.designs_by_row(covariates, exposure):
        mean = inverse_link(fit.coef @ design, fit.binary)
        derivative = scale * variance_function(mean, fit.binary)
        jacobians.append(fit.whitened(design) * derivative)
    return jacobians


def whitened_scores(model: BuiltIn) -> Array:
    """R u / w as (n_terms, n_training), with a unit's score u = precision * (y - mean) * x and sampling weight w.

    A unit's mean is the one that is predicted without its group.
    """
    ((_, fit),) = model.fits
    (design,) = model.training_designs()
    (left_out_index,) = model.indexes([design], model.groups)
    residuals = fit.y - inverse_link(left_out_index, fit.binary)
    return np.asarray(fit.whitened(design) * (fit.precision * residuals / model.problem.weights))


def influence_through_all(slopes: Array, linearisation: Linearisation) -> Array:
    """sum_i s_i J_i' H^-1 u_j over all test units i, as (n_sums, n_training)."""
    jacobians, scores = linearisation
    gradient = sum(slope @ jacobian.T for slope, jacobian in zip(slopes, jacobians, strict=True))
    return np.asarray(gradient @ scores)


def influence_through_same_group(slopes: Array, linearisation: Linearisation, groups: Array) -> Array:
    """sum_i s_i J_i' H^-1 u_j over the units i in the group of j, as (n_sums, n_units).

    The test units are the training units, and ``groups`` (n_units,) numbers their groups from 0.
    """
    n_units = len(groups)
    if groups.max() + 1 == n_units:
        return _influence_through_same_unit(slopes, linearisation)
    jacobians, scores = linearisation
    membership = csr_array((np.ones(n_units), (groups, np.arange(n_units))))  # (n_groups, n_units)
    n_sums = slopes.shape[1]
    influence = np.empty((n_sums, n_units))
    for k in range(n_sums):  # One sum at a time, so that no array is (n_sums, n_terms, n_units).
        unit_gradients = sum(slope[k] * jacobian for slope, jacobian in zip(slopes, jacobians, strict=True))
        group_gradients = membership @ np.transpose(unit_gradients)
        influence[k] = np.einsum("ji,ij->j", group_gradients[groups], scores)
    return influence


def _influence_through_same_unit(slopes: Array, linearisation: Linearisation) -> Array:
    """s_j J_j' H^-1 u_j, as (n_sums, n_units). Groups of one need no pass over the design for each sum."""
    jacobians, scores = linearisation
    changes = [np.einsum("ij,ij->j", jacobian, scores) for jacobian in jacobians]
    return np.asarray(sum(slope * change for slope, change in zip(slopes, changes, strict=True)))
