"""The bias that a table's coefficients have in a small sample, and the warnings of it."""

import numpy as np

from .._common import TINY, Array
from .._models.linear_algebra import solve
from .._scores.allowances import TOLERATED_BIAS
from .._warnings import SamplingWarning, warn
from .fit import TableFit
from .learned import RakedOnScores, leverage_bias

# About the relative variance of a risk set's weighted total: 0.1 with nine sampled units that each stand for ten.
_MOST_RISK_SET_NOISE = 0.1


def curvature_bias(x: Array, bends: Array, share: Array, covariance: Array, information: Array) -> Array:
    """-J^-1 sum s m'' x (x' V x) / 2, the bias from the noise of a linear predictor under a curved mean m.

    ``x`` is (m, n_terms), m'' the ``bends`` (m,), s each unit's ``share`` of the weight, and V the coefficients'
    ``covariance``. Without sampling this is the bias of Cordeiro and McCullagh (1991).
    """
    index_variance = np.einsum("ij,ij->i", x @ covariance, x)
    return -solve(information, (share * bends * index_variance) @ x) / 2


def _bias_of_glm(fit: TableFit, bends: Array) -> Array:
    """Of the solver's coefficients. A raked fit has taken off its `leverage_bias` already."""
    design, state = fit.sample.as_drawn, fit.state
    to_solver = np.linalg.pinv(fit.terms.to_coefficients)
    covariance = to_solver @ fit.coefficients.covariance[0] @ to_solver.T
    bias = curvature_bias(fit.rows.x, bends, fit.share, covariance, state.information)
    if isinstance(fit.enrichment, RakedOnScores):
        return bias
    residuals = fit.influence - design.stratum_means(fit.influence)[:, design.stratum]
    roots = state.information_roots(fit.rows)
    return np.asarray(bias + leverage_bias(roots, residuals, fit.share, design.q, state.information))


def _largest(fit: TableFit, bias: Array) -> tuple[str, float]:
    """The coefficient on which a bias of the solver's coefficients is largest, and its size in standard errors."""
    relative = np.abs(fit.terms.to_coefficients @ bias) / np.maximum(fit.coefficients.se, TINY)
    return fit.terms.names[relative.argmax()], float(relative.max())


def warn_of_too_many_terms(fit: TableFit) -> None:
    """As with a logit that has a term for each of many small groups."""
    bends = fit.state.bends(fit.rows)
    if bends is None:
        return
    name, size = _largest(fit, _bias_of_glm(fit, bends))
    if size > TOLERATED_BIAS:
        warn(
            f"Phase 2 is small for {len(fit.terms.names)} coefficients, and that biases the one of {name!r} by about "
            f"{size:.1f} standard errors. Name fewer terms, or measure more units. For a yes/no outcome with fixed "
            "effects, a linear model or the margins have much less of this bias.",
            SamplingWarning,
        )


def warn_of_small_risk_sets(fit: TableFit) -> None:
    """The bias can be told from the sample, unless risk sets are so small that many hold no sampled control."""
    sample, design = fit.sample, fit.sample.drawn_design
    if design.is_census:
        return
    name, size = _largest(fit, solve(fit.state.information, fit.state.score_bias(sample)))
    share_unsampled = 0.0 if design.drew_whole_clusters else np.average(1 - sample.as_drawn.q, weights=sample.weight)
    if share_unsampled / fit.state.usual_number_at_risk() > _MOST_RISK_SET_NOISE:
        effect = "the coefficients can be several times too large"
    elif size > TOLERATED_BIAS:
        effect = f"the coefficient of {name!r} is biased, by {size:.1f} standard errors or more"
    else:
        return
    warn(
        f"So few sampled units are at risk at each event that {effect}. The risks are biased too. Use fewer baseline "
        "strata, or time since entry with age as a term, or measure more controls. Matched sets must be measured "
        "whole, and given as clusters.",
        SamplingWarning,
    )
