"""Residuals are smaller than errors, most of all where a few units or clusters fit a coefficient of their own."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._common import TINY, Array, phased_in
from .._models.linear_algebra import information, inverse_root, solve, with_intercept
from .._sample.design import Design

# With less, a standard error is at most 2.5% short. It is left as other software has it.
_NEGLIGIBLE_LEVERAGE = 0.05
# A mean of one cluster leaves no residual to scale up. A warning takes over.
MOST_LEVERAGE = 1 - 1e-6
# Where each cluster has a term, a quantity loses nearly all of its variance or little of it.
_LOST_BY_A_CLUSTERS_TERM = 0.5
_ROUNDING = 1e-6  # A share this small of a sum of squares is no more than that.


class Projection(NamedTuple):
    """A weighted fit takes standardised errors e to the residuals e - C J^-1 C' W e.

    C has the roots of each unit's information, W the weights, and J = C' W C. ``roots`` is C on the axes where J is
    the identity and C' W^2 C is diagonal, with the ``eigenvalues`` on its diagonal.

    A quantity's error is sum t e. Its t is a row of ``usual_terms`` (n_quantities, m): each unit's weighted influence
    for an error of one standard deviation.
    """

    roots: Array  # (m, n_terms)
    eigenvalues: Array  # (n_terms,)
    weight: Array  # (m,)
    cluster: Array | None  # (m,) numbered from 0

    @classmethod
    def of(cls, roots: Array, weight: Array, clusters: Array | None) -> "Projection":
        whitened = roots @ inverse_root(information(roots, weight)).T
        eigenvalues, axes = np.linalg.eigh(information(whitened, weight**2))
        cluster = None if clusters is None else np.unique(clusters, return_inverse=True)[1]
        return cls(whitened @ axes, eigenvalues, weight, cluster)

    def lost_variance(self, usual_terms: Array) -> Array:
        """1 - E[sandwich] / variance for each quantity, if the errors are as the model says (Bell and McCaffrey).

        The sandwich has residuals in the errors' place. A cluster's squared total then has the mean
        sum t^2 - 2 b'd + b' diag(eigenvalues) b, with b = sum t c and d = sum t w c over its units.
        """
        if self.cluster is None:
            squares = self.roots**2
            return mean_by_variance(usual_terms, 2 * self.weight * squares.sum(axis=1) - squares @ self.eigenvalues)
        lost = []
        for terms in usual_terms:
            by_cluster = _by_cluster(terms, self.cluster)
            b = by_cluster @ self.roots
            d = by_cluster @ (self.roots * self.weight[:, None])
            lost.append(np.sum(b * (2 * d - b * self.eigenvalues)) / max(terms @ terms, 1e-300))
        return np.array(lost)

    def correlation_of_losses(self, usual_terms: Array) -> Array:
        """(n_quantities, n_quantities) from the clusters' products b'b, which are the losses if the weights are equal.

        Two levels that are compared with one small reference level lose the same, so their difference loses nothing.
        """
        cluster = np.arange(len(self.weight)) if self.cluster is None else self.cluster
        b_by_quantity = (_by_cluster(terms, cluster) @ self.roots for terms in usual_terms)
        c_times_b = [np.sum(self.roots * b[cluster], axis=1) for b in b_by_quantity]
        products = usual_terms @ np.transpose(c_times_b)
        sizes = np.sqrt(products.diagonal())
        return np.asarray(products / np.outer(sizes, sizes))


class Leverage(NamedTuple):
    """Each array has an entry for each of some quantities.

    ``corrected`` is the leverage that is made up for in all. A variance gains the share ``gain`` of itself. That of a
    quantity which ``compares_clusters`` has no residuals to scale up, and gains this share of the variance that it
    would have with independent units.
    """

    corrected: Array
    gain: Array
    compares_clusters: Array

    @classmethod
    def of(
        cls, design: Design, usual_terms: Array, lost: Array, of_enrichment: Array | float, has_cluster_terms: bool
    ) -> "Leverage":
        """Only what is ``lost`` beyond the leverage that the design or the enrichment allows for is made up here.

        With a the share allowed for, the excess is e = (lost - a) / (1 - a), phased in, and the gain is e / (1 - e).
        """
        allowed = mean_by_variance(usual_terms, np.maximum(design.own_leverage, of_enrichment))
        excess = np.maximum((lost - allowed) / (1 - allowed), 0)
        excess *= phased_in(excess, _NEGLIGIBLE_LEVERAGE)
        gain = np.divide(excess, 1 - excess, out=np.zeros(len(excess)), where=excess < MOST_LEVERAGE)
        corrected = 1 - (1 - allowed) * (1 - excess)
        compares_clusters = has_cluster_terms & (lost > _LOST_BY_A_CLUSTERS_TERM)
        gain = np.where(compares_clusters, np.minimum(lost, 1), gain)
        return cls(np.where(compares_clusters, 0, corrected), gain, compares_clusters)

    @property
    def gaining(self) -> Array:
        """The positions of the quantities whose variance gains."""
        return np.flatnonzero(self.gain > 0)

    def added_covariance(self, variances: Array, if_independent: Array, correlation: Array) -> Array:
        """(n_quantities, n_quantities), from the `gaining` quantities' two variances and their losses' correlation."""
        gaining = self.gaining
        sizes = np.sqrt(self.gain[gaining] * np.where(self.compares_clusters[gaining], if_independent, variances))
        added = np.zeros((len(self.gain), len(self.gain)))
        added[np.ix_(gaining, gaining)] = np.outer(sizes, sizes) * correlation
        return added


def has_term_for_each_cluster(x: Array, cluster: Array | None) -> bool:
    """Whether the columns of ``x`` (m, n_terms) and a constant can give each cluster a level of its own.

    They can if they reproduce one arbitrary number for each cluster.
    """
    if cluster is None or x.shape[1] < cluster.max():
        return False
    arbitrary = np.cos(cluster**2.0)
    columns = with_intercept(x)
    gram = columns.T @ columns
    # The ridge only lets a second constant pass.
    coef = solve(gram + 1e-12 * np.diag(gram.diagonal()), columns.T @ arbitrary)
    return bool(np.mean((arbitrary - columns @ coef) ** 2) < _ROUNDING * np.var(arbitrary))


def axes_of_leverage(usual_terms: Array, observed_terms: Array, clusters: Array | None) -> Array:
    """Uncorrelated combinations (n_quantities, n_quantities), which set apart what rests on few units or clusters.

    They are the eigenvectors of sum s t t' relative to sum t t', with s the share that a unit's cluster has in all the
    quantities. In a balanced design the eigenvalues are tied, and the ``observed_terms`` (n_quantities, m), which have
    the real residuals, decide. So any other basis of the quantities gives the same.
    """
    ones = np.ones(usual_terms.shape[1])
    sizes = np.linalg.norm(usual_terms, axis=1)
    whitening = inverse_root(information(usual_terms.T / sizes, ones)) / sizes
    whitened = whitening @ usual_terms
    share = np.sum(whitened**2, axis=0)
    if clusters is not None:
        share = np.bincount(clusters, share)[clusters]
    concentration = information(whitened.T, share)
    observed = information((whitening @ observed_terms).T, ones)
    tie_break = _ROUNDING * np.trace(concentration) / max(np.trace(observed), TINY) * observed
    _, axes = np.linalg.eigh(concentration + tie_break)
    return np.asarray(axes.T @ whitening)


def _by_cluster(terms: Array, cluster: Array) -> csr_array:
    """(n_clusters, m), which takes any values of the units to each cluster's sum of terms times values."""
    return csr_array((terms, (cluster, np.arange(len(terms)))))


def mean_by_variance(usual_terms: Array, values: Array | float) -> Array:
    """For each quantity, the mean of the units' ``values``, each by the variance that it is expected to add."""
    variances = usual_terms**2
    return np.asarray((variances * values).sum(axis=1) / np.maximum(variances.sum(axis=1), 1e-300))
