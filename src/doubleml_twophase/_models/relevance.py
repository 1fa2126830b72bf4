"""The prior variance of every term of the built-in model, learnt from several responses together.

A term's log variance is the sum of an amplitude for its kind and slot, and of its covariates' relevances, which all
responses share. So what predicts the treatment is shrunk less in the outcome. A slot is a response, or its product with
an arm. The relevances and amplitudes maximise their prior times the marginal likelihood.
"""

from dataclasses import dataclass, replace
from math import comb
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csr_array, eye_array, hstack, kron
from scipy.special import softmax

from .._common import Array
from .factors import Shape
from .terms import FactorPool

# Before the data speak, the lines explain this share of the noise's variance, and each other kind of term less.
LINE_SHARE = 0.03
KIND_SHARE = 0.01
PRIOR_SD = 1.5  # Of each log relevance or amplitude: a factor of 20 either way is two of these.
SCALE_FACTORS = np.array([1.0, 30.0, 900.0])  # A few terms may stand out. Finer steps would select noise.
LOG_SCALE_PRIOR = -1.5 * np.log(SCALE_FACTORS)  # Pareto chances, up to a constant, so that few terms do.
MAX_LOG_VARIANCE = 15.0  # Keeps exp() finite when the optimiser tries a long step.
# The optimiser runs until no slope of the log posterior exceeds this. A parameter is then within about 2% of its best.
_CONVERGED = {"gtol": 0.01, "ftol": 0.0, "maxcor": 30}
RANKING_DIGITS = 8  # What is ranked is first rounded to so many decimals, so that the last digit decides no tie.

# The kinds of term are the shapes of single factors, then pairs and triples.
_PAIR = len(Shape)
_TRIPLE = _PAIR + 1
_N_KINDS = _TRIPLE + 1


class Evidence(NamedTuple):
    """What the data say of each term, beyond the present fit. Both arrays are (n_slots, n_terms)."""

    information: Array  # s
    chi_square: Array  # u^2 / s, with u the score


class ScaleMixture(NamedTuple):
    """Each term under each of the `SCALE_FACTORS`."""

    variance: Array  # (n_scales, n_slots, n_terms) the prior variance v
    shrinkage: Array  # (n_scales, n_slots, n_terms) 1 / (1 + v s)
    posterior: Array  # (n_scales, 1, n_terms) the chance of each scale
    log_likelihood: Array  # (n_terms,) log sum_scales p prod_slots B

    @classmethod
    def at(cls, log_variance: Array, evidence: Evidence) -> "ScaleMixture":
        """The Bayes factor is B = (1 + v s)^(-1/2) exp(v u^2 / (2 (1 + v s)))."""
        variance = SCALE_FACTORS[:, None, None] * np.exp(np.minimum(log_variance, MAX_LOG_VARIANCE))
        shrinkage = 1 / (1 + variance * evidence.information)
        log_bayes_factor = (np.log(shrinkage) + (1 - shrinkage) * evidence.chi_square) / 2
        log_joint = LOG_SCALE_PRIOR[:, None] + log_bayes_factor.sum(axis=1)
        posterior = softmax(log_joint, axis=0)
        # For any scale, the likelihood is the joint over the posterior. The likeliest one cannot underflow.
        log_likelihood = log_joint.max(axis=0) - np.log(posterior.max(axis=0))
        return cls(variance, shrinkage, posterior[:, None], log_likelihood)

    def equivalent_variance(self) -> Array:
        """The one normal prior's variance (n_slots, n_terms) that shrinks each term as much as the mixture does."""
        weight = self.posterior * self.shrinkage
        return np.asarray((weight * self.variance).sum(axis=0) / weight.sum(axis=0))


def log_marginal_likelihood(log_variance: Array, evidence: Evidence) -> tuple[float, Array]:
    """log L = sum_terms log sum_scales p prod_slots B, and its gradient in ``log_variance`` (n_slots, n_terms)."""
    mixture = ScaleMixture.at(log_variance, evidence)
    gradient_by_scale = (1 - mixture.shrinkage) * (mixture.shrinkage * evidence.chi_square - 1) / 2
    gradient = np.sum(mixture.posterior * gradient_by_scale, axis=0)
    return float(mixture.log_likelihood.sum()), gradient * (log_variance < MAX_LOG_VARIANCE)


def negative_log_posterior(
    params: Array, loadings: csr_array, prior_mean: Array, evidence: Evidence
) -> tuple[float, Array]:
    """|params|^2 / (2 PRIOR_SD^2) - log L and its gradient, at log_variance = prior_mean + loadings @ params.

    ``loadings`` is (n_slots * n_terms, n_params): 1 where a relevance or an amplitude applies.
    """
    log_variance = prior_mean + (loadings @ params).reshape(evidence.information.shape)
    log_likelihood, gradient = log_marginal_likelihood(log_variance, evidence)
    penalty = params @ params / (2 * PRIOR_SD**2)
    return penalty - log_likelihood, params / PRIOR_SD**2 - loadings.T @ gradient.ravel()


def kinds_of(members: Array, pool: FactorPool) -> Array:
    """Each term's kind (n_terms,), from its ``members`` (n_terms, 3): a single factor's shape, a pair or a triple."""
    n_factors = np.count_nonzero(members, axis=1)
    return np.select([n_factors == 1, n_factors == 2], [pool.shape[members[:, 0]], _PAIR], _TRIPLE)


def mean_log_variance(members: Array, pool: FactorPool) -> Array:
    """Each term's log prior variance before the data speak, as (n_terms,).

    The variance is its kind's share over the number of covariates, or of their pairs or triples. A factor of order d
    keeps 1 / d^2 of that.
    """
    count = pool.n_covariates
    n_possible = np.array([count] * len(Shape) + [max(comb(count, 2), 1), max(comb(count, 3), 1)])
    kind = kinds_of(members, pool)
    share = np.where(kind == Shape.LINE, LINE_SHARE, KIND_SHARE) / n_possible[kind]
    return np.asarray(np.log(share) - 2 * np.log(pool.order[members]).sum(axis=1))


def loadings_of(members: Array, pool: FactorPool, n_slots: int) -> csr_array:
    """Which of the `Relevances.params` add up to each term's log variance, as (n_slots * n_terms, n_params)."""
    n_terms = len(members)
    kind = kinds_of(members, pool)
    term, place = np.nonzero(members)  # One entry for each factor of each term.
    cells = term, pool.owner[members[term, place]]
    is_beyond_a_line = kind[term] != Shape.LINE
    of_covariates = csr_array((np.ones(len(term)), cells), (n_terms, pool.n_covariates))
    beyond_a_line = csr_array((is_beyond_a_line.astype(float), cells), (n_terms, pool.n_covariates))
    of_kinds = csr_array((np.ones(n_terms), (np.arange(n_terms), kind)), (n_terms, _N_KINDS))
    # All slots share the relevances, and each has its own amplitudes.
    of_relevances = kron(np.ones((n_slots, 1)), hstack([of_covariates, beyond_a_line]), format="csr")
    of_amplitudes = kron(eye_array(n_slots), of_kinds, format="csr")
    return csr_array(hstack([of_relevances, of_amplitudes], format="csr"))


@dataclass(frozen=True)
class Relevances:
    """``params`` are logarithms: each covariate's relevance, its further one beyond a line, and the amplitudes."""

    params: Array  # (2 * n_covariates + n_slots * n_kinds,)
    n_covariates: int

    @classmethod
    def neutral(cls, n_covariates: int, n_slots: int) -> "Relevances":
        return cls(np.zeros(2 * n_covariates + n_slots * _N_KINDS), n_covariates)

    @property
    def beyond_a_line(self) -> Array:
        """Each covariate's log relevance in a curve, step or product, as (n_covariates,). It is rounded for ranking."""
        in_any_term, further = np.split(self.params[: 2 * self.n_covariates], 2)
        return np.asarray(np.round(in_any_term + further, RANKING_DIGITS))

    def updated(self, members: Array, pool: FactorPool, evidence: Evidence, step: float) -> tuple["Relevances", Array]:
        """Moved by the share ``step`` toward those that fit the evidence best; and the terms' new prior variances.

        The variances are (n_slots, n_terms).
        """
        loadings = loadings_of(members, pool, len(evidence.information))
        prior_mean = mean_log_variance(members, pool)
        arguments = loadings, prior_mean, evidence
        best = minimize(negative_log_posterior, self.params, arguments, "L-BFGS-B", jac=True, options=_CONVERGED).x
        params = self.params + step * (best - self.params)
        log_variance = prior_mean + (loadings @ params).reshape(evidence.information.shape)
        return replace(self, params=params), ScaleMixture.at(log_variance, evidence).equivalent_variance()
