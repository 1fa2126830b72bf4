"""The bias that a table's coefficients have in a small sample, and the warnings of it."""

import numpy as np

from .._common import TINY, Array, group_sums, listing
from .._models.linear_algebra import solve
from .._sample.sample import TwoPhaseSample
from .._scores.allowances import TOLERATED_BIAS
from .._warnings import SamplingWarning, warn
from .absorbed import Absorbed
from .fit import TableFit
from .groupings import UNKNOWN
from .learned import RakedOnScores, leverage_bias
from .matched import Matched

# About the relative variance of a risk set's weighted total: 0.1 with nine sampled controls that each stand for ten.
_MOST_RISK_SET_NOISE = 0.1
# `score_bias` cannot see a risk set that lost all its controls. In simulations the bias is so many times its estimate.
_RISK_SET_BIAS_OVER_ESTIMATE = 1.7
_MOST_LEVERAGE_ON_LEVELS = 0.1  # The mean of (1 - q) h in levels of ten sampled units, if q is small.
_MOST_COMPARISONS_SHIFTED = 0.1  # The coefficients then move by a tenth of the gap between small and large levels.
_MANY_STRATA = 10
_FEWEST_IN_A_SET = 10  # With fewer in a baseline stratum, a standard error is over 5% short.
_SURE_Z = 4.0  # Chance gives more in one of 16,000 fits.


def curvature_bias(x: Array, curvature: Array, share: Array, covariance: Array, information: Array) -> Array:
    """-J^-1 sum s mu'' x (x' V x) / 2, the bias (n_terms,) from the noise of a linear predictor under a curved mean.

    ``x`` is (m, n_terms), mu'' the mean's ``curvature`` (m,), and s each unit's ``share`` (m,) of the weight. The
    coefficients' ``covariance`` V and the ``information`` J are (n_terms, n_terms). Without sampling this is the bias
    of Cordeiro and McCullagh (1991).
    """
    predictor_variance = np.einsum("ij,ij->i", x @ covariance, x)
    return -solve(information, (share * curvature * predictor_variance) @ x) / 2


def _bias_of_glm(fit: TableFit, curvature: Array) -> Array:
    """`curvature_bias` + `leverage_bias` of the solver's coefficients. A raked fit has taken off the second already."""
    design = fit.sample.as_drawn
    state = fit.state
    to_solver = np.linalg.pinv(fit.terms.to_coefficients)
    covariance = to_solver @ fit.coefficients.covariance[0] @ to_solver.T
    bias = curvature_bias(fit.rows.x, curvature, fit.share, covariance, state.information)
    if isinstance(fit.enrichment, RakedOnScores):
        return bias
    residuals = fit.influence - design.stratum_means(fit.influence)[:, design.stratum]
    roots = state.information_roots(fit.rows)
    return np.asarray(bias + leverage_bias(roots, residuals, fit.share, design.q, state.information))


def _most_biased(fit: TableFit, bias: Array) -> tuple[str, float]:
    """The coefficient on which a bias of the solver's coefficients is largest, and its size in standard errors."""
    relative = np.abs(fit.terms.to_coefficients @ bias) / np.maximum(fit.coefficients.se, TINY)
    return fit.terms.names[relative.argmax()], float(relative.max())


def warn_of_glm_bias(fit: TableFit) -> None:
    """Warn of a GLM's bias, which is large in a logit with a term for each of many small groups, for example."""
    curvature = fit.state.mean_curvature(fit.rows)
    if curvature is None:
        return
    name, size = _most_biased(fit, _bias_of_glm(fit, curvature))
    if size > TOLERATED_BIAS:
        warn(
            f"Phase 2 is small for {len(fit.terms.names)} coefficients, and that biases the one of {name!r} by about "
            f"{size:.1f} standard errors. Name fewer terms, or measure more units. For a yes/no outcome with fixed "
            "effects, a linear model or the margins have much less of this bias.",
            SamplingWarning,
        )


def warn_of_small_levels(fit: TableFit) -> None:
    """Warn of the bias -J^-1 sum (1 - q) s h U, from each sampled unit's leverage h on its own fixed effects.

    s is its share of the weight. The sum has the mean 0 unless the chances of being sampled go with the residuals.
    Its estimate is noisy and too small if the mean of (1 - q) h is large. Then any draw on the residuals is warned of.
    """
    leverage = fit.state.leverage_on_levels()
    if leverage is None or _drew_whole_levels(fit):
        return
    unsampled_share = (1 - fit.sample.as_drawn.q) * fit.share
    name, size = _most_biased(fit, -fit.influence @ (unsampled_share * leverage))
    if size > TOLERATED_BIAS:
        effect = f"biases the coefficient of {name!r}, by {size:.1f} standard errors and perhaps by far more"
    elif unsampled_share @ leverage > _MOST_LEVERAGE_ON_LEVELS * fit.share.sum() and _is_drawn_on_residuals(fit):
        effect = "can bias the coefficients, by an amount that the sample cannot tell"
    else:
        return
    warn(
        f"The absorbed levels have few sampled units each, and the outcome or its slopes go with who was sampled or "
        f"with the level's size. That {effect}. Absorb broader levels, or measure whole levels.",
        SamplingWarning,
    )


def _drew_whole_levels(fit: TableFit) -> bool:
    """A unit's leverage is then the one that it has in the cohort."""
    return (
        isinstance(fit.family, Absorbed)
        and fit.sample.drawn_design.drew_whole_clusters
        and any(fit.family.counts.is_nested)
    )


def warn_of_lost_small_levels(fit: TableFit) -> None:
    """Each level uses up one sampled unit, so small levels count for less in phase 2 than they do in the cohort."""
    if not isinstance(fit.family, Absorbed) or isinstance(fit.family, Matched) or fit.sample.drawn_design.is_census:
        return
    groupings = fit.family.groupings
    for name, levels in zip(groupings.names, groupings.levels.T, strict=True):
        shifted = _comparisons_shifted(levels, fit.sample)
        if shifted > _MOST_COMPARISONS_SHIFTED:
            warn(
                f"The levels of {name!r} differ in size, and phase 2 has too few units in the small ones. So "
                f"{shifted:.0%} of the weight moves from small levels to large ones. The coefficients are the cohort's "
                "only if the slopes are alike in both. To see that, fit each with subset; or measure whole levels.",
                SamplingWarning,
                safe=True,
            )


def _comparisons_shifted(levels: Array, sample: TwoPhaseSample) -> float:
    """The share of the comparisons within the cohort's ``levels`` (n,) that phase 2 moves between classes of size.

    A level of k units gives k - 1 comparisons. Phase 2 keeps of a class's units the weighted mean of 1 - h, with h a
    sampled unit's share of its level's weight. It is 0 if phase 1 does not know the levels.
    """
    of_cohort = levels[sample.drawn_design.counted]
    if of_cohort.min() == UNKNOWN:
        return 0.0
    size = np.bincount(of_cohort)
    size_class = np.log2(np.maximum(size, 1)).astype(np.intp)
    n_units = np.bincount(size_class, size)
    in_cohort = np.bincount(size_class, np.maximum(size - 1, 0))

    of_sampled = levels[sample.rows]
    leverage = sample.weight / np.bincount(of_sampled, sample.weight)[of_sampled]
    kept, total = group_sums(sample.weight * [1 - leverage, np.ones(sample.m)], size_class[of_sampled], len(n_units))
    in_phase2 = n_units * kept / np.maximum(total, TINY)
    return float(np.abs(in_cohort / in_cohort.sum() - in_phase2 / in_phase2.sum()).sum() / 2)


def _is_drawn_on_residuals(fit: TableFit) -> bool:
    """Whether the chances of being sampled surely covary with the residual r, or with r x' coef.

    The second shows a draw of both tails of the outcome, which leaves the first at 0.
    """
    q = fit.sample.as_drawn.q
    if np.ptp(q) == 0:
        return False
    residuals = fit.state.residuals(fit.rows)
    tested = np.array([residuals, residuals * (fit.rows.x @ fit.state.coef)])
    covariance_parts = fit.share * tested * (q - np.average(q, weights=fit.share))
    return bool(np.any(np.abs(covariance_parts.sum(axis=1)) > _SURE_Z * np.linalg.norm(covariance_parts, axis=1)))


def warn_of_unclustered_sets(fit: TableFit) -> None:
    """The scores of k units in one baseline stratum go together. As independent, they lose 1 / k of a variance."""
    is_stratified = "baseline_strata" in fit.rows.extras
    if not is_stratified or fit.sample.design.clusters is not None:
        return
    unit_of_interval = fit.rows.by_interval(np.arange(fit.sample.m))
    stratum_of_member, _ = np.unique([fit.rows.intervals.baseline_stratum, unit_of_interval], axis=1)
    if np.median(np.bincount(stratum_of_member)) < _FEWEST_IN_A_SET:
        warn(
            f"The levels of {listing(fit.terms.extras['baseline_strata'])} have only a few units each, so the standard "
            "errors are too small. Pass that column as clusters too or, for matched cases and controls, use "
            "TwoPhaseGLM('case ~ x | set', family='binomial').",
            SamplingWarning,
            safe=True,
        )


def warn_of_sets_as_strata(fit: TableFit) -> None:
    """R's clogit names the matched sets in strata(). Here strata are those of the sampling, and adjust for nothing."""
    design = fit.sample.drawn_design
    is_plain_logit = fit.rows.time is None and fit.family.link == "logit" and fit.terms.groupings is None
    has_many_small_strata = design.strata.count > _MANY_STRATA and np.median(design.stratum_sizes) < _FEWEST_IN_A_SET
    if is_plain_logit and design.is_census and has_many_small_strata:
        warn(
            "The strata look like matched sets, but strata only say how phase 2 was drawn, and adjust for nothing. For "
            "conditional logistic regression, put the set after a bar: 'case ~ x | set'.",
            SamplingWarning,
            safe=True,
        )


def warn_of_small_risk_sets(fit: TableFit) -> None:
    """Warn of a Cox model's bias, J^-1 times that of its score.

    The sample tells that bias, unless risk sets are so small that many hold no sampled control. So their noise is
    judged too.
    """
    sample = fit.sample
    design = sample.drawn_design
    if design.is_census:
        return
    estimated_bias = solve(fit.state.information, fit.state.score_bias(sample))
    name, size = _most_biased(fit, _RISK_SET_BIAS_OVER_ESTIMATE * estimated_bias)
    share_unsampled = 0.0 if design.drew_whole_clusters else np.average(1 - sample.as_drawn.q, weights=sample.weight)
    risk_set_noise = share_unsampled / fit.state.effective_number_at_risk()
    if risk_set_noise > _MOST_RISK_SET_NOISE:
        effect = "the coefficients can be several times too large"
    elif size > TOLERATED_BIAS:
        effect = f"the coefficient of {name!r} is biased, by about {size:.1f} standard errors"
    else:
        return
    warn(
        f"So few sampled units are at risk at each event that {effect}. The risks are biased too. Use fewer baseline "
        "strata or make them a term, or use time since entry with age as a term, or measure more controls. Matched "
        "sets must be measured whole, and given as clusters.",
        SamplingWarning,
    )
