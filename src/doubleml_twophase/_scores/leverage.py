"""Residuals are smaller than errors, most of all where a few units or clusters fit a coefficient of their own."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._common import Array, phased_in
from .._models.glm import information, inverse_root
from .._sample.design import Design

# With less, a standard error is at most 2.5% short. It is left as other software has it.
_NEGLIGIBLE_LEVERAGE = 0.05
# A mean of one cluster leaves no residual to scale up. A warning takes over.
MOST_LEVERAGE = 1 - 1e-6


class Leverage(NamedTuple):
    """For each of some quantities: the leverage that is made up for in all, and the share that its variance gains."""

    corrected: Array
    gain: Array

    @classmethod
    def of(cls, design: Design, usual_terms: Array, lost: Array, of_enrichment: Array | float) -> "Leverage":
        """Only what is ``lost`` beyond the leverage that the design or the enrichment allows for is made up here.

        With a the share allowed for, the excess is e = (lost - a) / (1 - a), phased in, and the gain is e / (1 - e).
        ``usual_terms`` (n_quantities, m) is each unit's weighted influence for an error of one standard deviation.
        """
        allowed = mean_by_variance(usual_terms, np.maximum(design.own_leverage, of_enrichment))
        excess = np.maximum((lost - allowed) / (1 - allowed), 0)
        excess *= phased_in(excess, _NEGLIGIBLE_LEVERAGE)
        gain = np.divide(excess, 1 - excess, out=np.zeros(len(excess)), where=excess < MOST_LEVERAGE)
        return cls(1 - (1 - allowed) * (1 - excess), gain)


def correlation_of_losses(usual_terms: Array, roots: Array, weight: Array, clusters: Array | None) -> Array:
    """Between some quantities, from the products b'b of `lost_variance`. With equal weights those are the losses.

    Two levels that are compared with one small reference level lose the same, so their difference loses nothing.
    """
    whitened = _whitened(roots, weight)
    cluster = np.arange(len(weight)) if clusters is None else np.unique(clusters, return_inverse=True)[1]
    absorbed = [np.sum(whitened * (_by_cluster(terms, cluster) @ whitened)[cluster], axis=1) for terms in usual_terms]
    products = usual_terms @ np.transpose(absorbed)
    sizes = np.sqrt(products.diagonal())
    return np.asarray(products / np.outer(sizes, sizes))


def axes_of_leverage(usual_terms: Array, clusters: Array | None) -> Array:
    """Uncorrelated combinations (n_quantities, n_quantities), which set apart what rests on few units or clusters.

    They are the eigenvectors of sum s t t' relative to sum t t', with s the share that a unit's cluster has in all the
    quantities. So any other basis of the quantities gives the same.
    """
    sizes = np.linalg.norm(usual_terms, axis=1)
    whitening = inverse_root(information(usual_terms.T / sizes, np.ones(usual_terms.shape[1]))) / sizes
    whitened = whitening @ usual_terms
    share = np.sum(whitened**2, axis=0)
    if clusters is not None:
        share = np.bincount(clusters, share)[clusters]
    return np.asarray(np.linalg.eigh(information(whitened.T, share))[1].T @ whitening)


def _by_cluster(terms: Array, cluster: Array) -> csr_array:
    """(n_clusters, m), which takes any values of the units to each cluster's sum of terms times values."""
    return csr_array((terms, (cluster, np.arange(len(terms)))))


def _whitened(roots: Array, weight: Array) -> Array:
    """The roots (m, n_terms) on axes where the information is the identity."""
    return np.asarray(roots @ inverse_root(information(roots, weight)).T)


def mean_by_variance(usual_terms: Array, values: Array | float) -> Array:
    """For each quantity, the mean of the units' ``values``, each by the variance that it is expected to add."""
    variances = usual_terms**2
    return np.asarray((variances * values).sum(axis=1) / np.maximum(variances.sum(axis=1), 1e-300))


def lost_variance(usual_terms: Array, roots: Array, weight: Array, clusters: Array | None) -> Array:
    """1 - E[sandwich] / variance for each quantity, if the errors are as the model says (Bell and McCaffrey).

    A quantity's error is sum t e, with t its row of ``usual_terms`` (n_quantities, m) and e standardised errors.
    The sandwich has residuals in their place: e - C J^-1 C' W e, with C the ``roots`` of the information (m, n_terms),
    W the ``weight`` and J = C' W C. On axes where J is 1 and C' W^2 C is diagonal with the entries l, a cluster's
    squared total has the mean sum t^2 - 2 b'd + b' diag(l) b, with b = sum t c and d = sum t w c over its units.
    """
    whitened = _whitened(roots, weight)
    eigenvalues, axes = np.linalg.eigh(information(whitened, weight**2))
    whitened = whitened @ axes
    if clusters is None:
        return mean_by_variance(usual_terms, 2 * weight * (whitened**2).sum(axis=1) - whitened**2 @ eigenvalues)
    cluster = np.unique(clusters, return_inverse=True)[1]
    lost = []
    for terms in usual_terms:
        by_cluster = _by_cluster(terms, cluster)
        b = by_cluster @ whitened
        d = by_cluster @ (whitened * weight[:, None])
        lost.append(np.sum(b * (2 * d - b * eigenvalues)) / max(terms @ terms, 1e-300))
    return np.array(lost)
