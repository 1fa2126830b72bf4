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
_ROUNDING = 1e-6  # A share this small of a sum of squares is no more than rounding.
_RIDGE = 1e-12  # Lets a regression be solved although a constant is among its columns twice.


def share_to_correct(lost: Array) -> Array:
    """How much of its correction a variance gets, if residuals have ``lost`` this share of it."""
    return phased_in(lost, _NEGLIGIBLE_LEVERAGE)


class Projection(NamedTuple):
    """A weighted fit takes standardised errors e to the residuals e - C J^-1 C' W e.

    C has the roots of each unit's information, W the weights, and J = C' W C. ``roots`` is C on the axes where J is
    the identity and C' W^2 C is diagonal, with the ``eigenvalues`` on its diagonal.

    A quantity's error is sum t e. Its t is a row of ``influence_at_sd`` (n_quantities, m): each unit's weighted
    influence for an error of one standard deviation.
    """

    roots: Array  # (m, n_terms)
    eigenvalues: Array  # (n_terms,)
    weight: Array  # (m,)
    cluster: Array | None  # (m,) numbered from 0

    @classmethod
    def of(cls, roots: Array, weight: Array, clusters: Array | None) -> "Projection":
        """From C (m, n_terms) on any axes, and each unit's weight and any cluster (m,)."""
        whitened = roots @ inverse_root(information(roots, weight)).T
        eigenvalues, axes = np.linalg.eigh(information(whitened, weight**2))
        cluster = None if clusters is None else np.unique(clusters, return_inverse=True)[1]
        return cls(whitened @ axes, eigenvalues, weight, cluster)

    def lost_variance(self, influence_at_sd: Array) -> Array:
        """1 - E[sandwich] / variance as (n_quantities,), if the errors are as the model says (Bell and McCaffrey).

        The sandwich has residuals in the errors' place. A cluster's squared total then has the mean
        sum t^2 - 2 b'd + b' diag(eigenvalues) b, with b = sum t c and d = sum t w c over its units.
        For a single unit that is t^2 (1 - h), with the leverage h = 2 w c'c - c' diag(eigenvalues) c.
        """
        if self.cluster is None:
            squares = self.roots**2
            leverage = 2 * self.weight * squares.sum(axis=1) - squares @ self.eigenvalues
            return mean_by_variance(influence_at_sd, leverage)
        lost = []
        for terms in influence_at_sd:
            by_cluster = _by_cluster(terms, self.cluster)
            b = by_cluster @ self.roots
            d = by_cluster @ (self.roots * self.weight[:, None])
            loss = np.sum(b * (2 * d - b * self.eigenvalues))
            variance = terms @ terms
            lost.append(loss / max(variance, TINY))
        return np.array(lost)

    def correlation_of_losses(self, influence_at_sd: Array) -> Array:
        """The correlation (n_quantities, n_quantities) that belongs to sum b_j' b_k over the clusters.

        b_j is quantity j's b in `lost_variance`, and these sums are the losses if the weights are equal.
        Two levels that are compared with one small reference level lose the same, so their difference loses nothing.
        """
        cluster = np.arange(len(self.weight)) if self.cluster is None else self.cluster
        # The sum equals that of t_j c' b_k over the units, so only one quantity's b is held at a time.
        c_times_b = []
        for terms in influence_at_sd:
            b = _by_cluster(terms, cluster) @ self.roots
            c_times_b.append(np.sum(self.roots * b[cluster], axis=1))
        products = influence_at_sd @ np.transpose(c_times_b)
        sizes = np.sqrt(products.diagonal())
        return np.asarray(products / np.outer(sizes, sizes))


class Leverage(NamedTuple):
    """The correction of some quantities' variances for leverage. Every array is (n_quantities,).

    ``made_up`` is the leverage that is made up for in all. A variance gains the share ``gain`` of itself. That of a
    quantity which ``compares_clusters`` has no residuals to scale up, and gains this share of the variance that it
    would have with independent units. ``overlooked`` is the leverage that is too small to be made up for.
    """

    made_up: Array
    gain: Array
    compares_clusters: Array
    overlooked: Array

    @classmethod
    def of(
        cls, design: Design, influence_at_sd: Array, lost: Array, of_enrichment: Array | float, has_cluster_terms: bool
    ) -> "Leverage":
        """Only what is ``lost`` beyond the leverage that the design or the enrichment allows for is made up here.

        With a the share allowed for, the excess is e = (lost - a) / (1 - a), phased in, and the gain is e / (1 - e).
        From `MOST_LEVERAGE` on no residual is left to scale up, so the gain is 0. Where clusters are compared, it is
        the share lost. ``lost`` is (n_quantities,), ``influence_at_sd`` is (n_quantities, m), and ``of_enrichment`` is
        (m,) or one number.
        """
        allowed = mean_by_variance(influence_at_sd, np.maximum(design.own_leverage, of_enrichment))
        whole_excess = np.maximum((lost - allowed) / (1 - allowed), 0)
        excess = whole_excess * share_to_correct(whole_excess)
        gain = np.divide(excess, 1 - excess, out=np.zeros(len(excess)), where=excess < MOST_LEVERAGE)
        made_up = 1 - (1 - allowed) * (1 - excess)
        compares_clusters = has_cluster_terms & (lost > _LOST_BY_A_CLUSTERS_TERM)
        gain = np.where(compares_clusters, np.minimum(lost, 1), gain)
        made_up = np.where(compares_clusters, 0, made_up)
        return cls(made_up, gain, compares_clusters, overlooked=whole_excess - excess)

    @property
    def gaining(self) -> Array:
        """The positions of the quantities whose variance gains."""
        return np.flatnonzero(self.gain > 0)

    def added_covariance(self, variances: Array, if_independent: Array, correlation: Array) -> Array:
        """s_j s_k times the losses' ``correlation``, with s^2 = gain * variance, as (n_quantities, n_quantities).

        The arguments cover the `gaining` quantities alone: their ``variances``, those that they would have
        ``if_independent`` units made them up, and the ``correlation`` (n_gaining, n_gaining).
        """
        gaining = self.gaining
        gaining_variances = np.where(self.compares_clusters[gaining], if_independent, variances)
        sizes = np.sqrt(self.gain[gaining] * gaining_variances)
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
    coef = solve(gram + _RIDGE * np.diag(gram.diagonal()), columns.T @ arbitrary)
    residuals = arbitrary - columns @ coef
    return bool(np.mean(residuals**2) < _ROUNDING * np.var(arbitrary))


def axes_of_leverage(influence_at_sd: Array, observed_terms: Array, clusters: Array | None) -> Array:
    """Combinations (n_quantities, n_quantities) on which a joint test does not depend on the reference level.

    Each combination gets its own correction for leverage, so the choice matters. These are uncorrelated, and set apart
    what rests on few units or clusters.

    They are the eigenvectors of sum s t t' relative to sum t t', with s the share that a unit's cluster has in all the
    quantities. In a balanced design the eigenvalues are tied, and the ``observed_terms`` (n_quantities, m), which have
    the real residuals, decide. So any other basis of the quantities gives the same.
    """
    ones = np.ones(influence_at_sd.shape[1])
    sizes = np.linalg.norm(influence_at_sd, axis=1)
    whitening = inverse_root(information(influence_at_sd.T / sizes, ones)) / sizes
    whitened = whitening @ influence_at_sd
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


def mean_by_variance(influence_at_sd: Array, values: Array | float) -> Array:
    """sum t^2 v / sum t^2: the mean of the units' ``values`` v (m,), each by the variance that it is expected to add.

    The ``influence_at_sd`` t are (n_quantities, m), and the result is (n_quantities,).
    """
    variances = influence_at_sd**2
    return np.asarray((variances * values).sum(axis=1) / np.maximum(variances.sum(axis=1), TINY))
