"""How much less clustered rows say of a term than independent ones would: Moulton's (1986) factor.

A term that belongs to whole clusters has as many observations as there are clusters, if the errors belong to them too.
A term that varies within clusters loses nothing.
"""

import numpy as np

from .._common import TINY, Array, group_sums


def intraclass_correlations(values: Array, weights: Array, clusters: Array | None) -> Array:
    """For each row of ``values`` (n_values, n_rows): the mean product of two rows of a cluster, over the mean square.

    A pair counts by the product of its weights. The values are not centred, so a constant has the correlation 1.
    ``weights`` and ``clusters`` are (n_rows,), and the result is (n_values,).
    """
    if clusters is None:
        return np.zeros(len(values))
    weighted = values * weights
    squares = np.einsum("ij,ij->i", weighted, weighted)
    cluster_totals = group_sums(weighted, clusters, 0)
    cross_products = np.sum(cluster_totals**2, axis=1) - squares
    if_identical = squares * cluster_mates(weights, clusters)
    return np.asarray(np.clip(cross_products / np.maximum(if_identical, TINY), 0, 1))


def cluster_mates(weights: Array, clusters: Array) -> float:
    """How many others share a row's cluster, in effect: sum (sum_cluster w)^2 / sum w^2 - 1."""
    return float(np.sum(np.bincount(clusters, weights) ** 2) / (weights @ weights) - 1)


def design_effects(of_terms: Array, errors: Array, weights: Array, clusters: Array | None) -> Array:
    """1 + mates rho_error rho_term, in the shape of the terms' intraclass correlations. Without clusters it is 1."""
    if clusters is None:
        return np.ones(of_terms.shape)
    (of_errors,) = intraclass_correlations(errors[None], weights, clusters)
    return np.asarray(1 + cluster_mates(weights, clusters) * of_errors * of_terms)
