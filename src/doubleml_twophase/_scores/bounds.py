"""Estimated weights are bounded, and some units have almost no chance of being measured. Does that matter?"""

from collections.abc import Sequence

import numpy as np

from .._common import Array
from .._sample.design import Design
from .._sample.sample import TwoPhaseSample
from .._warnings import OverlapWarning, safe_count, warn
from .allowances import TOLERATED_BIAS
from .enrichment import Enrichment
from .fit import Fit

_NOTICEABLE = 1.01
_TINY_SHARE_OF_RATE = 0.05
_MANY_TINY = 0.01
_TOLERATED_SHIFT = 1.0  # In standard errors. More than a bias, since a shift that happened is mostly noise.


def _excess(sample: TwoPhaseSample, enrichment: Enrichment) -> Array:
    """For each sampled unit, its weight without the bounds over its weight with them."""
    design = sample.as_drawn
    if design.unbounded_q is None:
        return np.ones(design.m)
    # A thin stratum's weights are scaled to its size, whatever the bound.
    ratio = np.where(design.thin[design.stratum], 1.0, design.q / design.unbounded_q[design.rows])
    return np.asarray(ratio / enrichment.lowered)


def bounded(sample: TwoPhaseSample, enrichment: Enrichment) -> Array:
    """The sampled units whose estimated weight a bound has lowered."""
    return _excess(sample, enrichment) > _NOTICEABLE


def _unlikely(design: Design) -> tuple[float, float]:
    """The share of the invited who had almost no chance of being measured, and the chance that this means."""
    if design.unbounded_q is None or (invitation := design.invitation) is None:
        return 0.0, 0.0
    tiny, invited = _TINY_SHARE_OF_RATE * design.m / invitation.invited.sum(), invitation.invited
    return float(np.mean(design.unbounded_q[invited] < tiny * invitation.q[invited])), float(tiny)


def facts(sample: TwoPhaseSample, enrichment: Enrichment, safe: bool) -> list[str]:
    count, (share, tiny) = bounded(sample, enrichment).sum(), _unlikely(sample.drawn_design)
    units = f"{safe_count(count)} measured units" if safe else f"{count:,} measured unit{'s' * int(count > 1)}"
    lines = [f"The estimated weights of {units} were bounded"] if count else []
    return lines + ([f"{share:.1%} had an estimated chance of being measured below {tiny:.2g}"] * (share > _MANY_TINY))


def warn_if_bounds_matter(fit: Fit) -> None:
    score = fit.scores[0]
    if fit.sample.drawn_design.unbounded_q is not None:
        estimand, standard_errors = next(iter(fit.standard_errors().items()))
        names = [estimand.name] * len(standard_errors)
        residuals = score.units.y - score.units.mu_observed
        influence = score.effects(estimand)[1][:, score.enrichment.positions()[fit.sample.rows]]
        review_bounds(fit.sample, score.enrichment, influence, residuals, names, standard_errors)


def review_bounds(
    sample: TwoPhaseSample,
    enrichment: Enrichment,
    influence: Array,
    residuals: Array,
    names: Sequence[str],
    standard_errors: Array,
) -> None:
    """Both the enriched ``influence`` and the ``residuals``, on the estimates' scale, are the sampled units'."""
    design = sample.design
    share, tiny = _unlikely(sample.drawn_design)
    # As if the imputation were off by one residual standard deviation for all such units.
    spread = np.sqrt(residuals**2 @ design.weight / design.weight.sum())
    if share > _MANY_TINY and np.any(share * spread > TOLERATED_BIAS * standard_errors):
        warn(
            f"{share:.1%} of the cohort had almost no estimated chance of being sampled (below {tiny:.2g}), so the "
            "estimate extrapolates to them. Restrict the cohort to units that could have been sampled, and check "
            "that no phase-1 column reveals who was.",
            OverlapWarning,
            safe=True,
        )
        return
    shifts = influence @ ((_excess(sample, enrichment) - 1) * design.survey_weight(design.rows)) / design.n
    for name, shift, standard_error in zip(names, shifts, standard_errors, strict=True):
        if abs(shift) > _TOLERATED_SHIFT * standard_error > 0 and bounded(sample, enrichment).any():
            warn(
                f"The estimated weights of {bounded(sample, enrichment).sum()} units were bounded, so that they cannot "
                f"decide the result. Otherwise the {name} would be about {abs(shift):.2g} "
                f"{'higher' if shift > 0 else 'lower'}, which is {abs(shift) / standard_error:.1f} standard errors. "
                "For units like them the estimate leans on phase 1's imputation, and can be biased. Measure more of "
                "them, restrict the cohort or, of an effect, report the ATO.",
                OverlapWarning,
            )
            return
