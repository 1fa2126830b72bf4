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

# A weight counts as bounded if it would otherwise be more than this many times as large.
_NOTICEABLE_RATIO = 1.01
# An invited unit has almost no chance of being measured if that is below this share of the overall response rate.
_UNLIKELY_SHARE_OF_RATE = 0.05
# Such units are mentioned if they are a larger share of the cohort.
_TOLERATED_UNLIKELY = 0.01
_TOLERATED_SHIFT = 1.0  # In standard errors. More than a bias, since a shift that happened is mostly noise.


def _unbounded_over_bounded(sample: TwoPhaseSample, enrichment: Enrichment) -> Array:
    """Each sampled unit's weight without the bounds over its weight with them, as (m,)."""
    design = sample.as_drawn
    if design.unbounded_q is None:
        return np.ones(design.m)
    # A thin stratum's weights are scaled to its size, whatever the bound.
    ratio = np.where(design.thin[design.stratum], 1.0, design.q / design.unbounded_q[design.rows])
    return np.asarray(ratio / enrichment.lowered)


def bounded(sample: TwoPhaseSample, enrichment: Enrichment) -> Array:
    """For each sampled unit (m,), whether a bound has lowered its estimated weight."""
    return _unbounded_over_bounded(sample, enrichment) > _NOTICEABLE_RATIO


def _unlikely(design: Design) -> tuple[float, float]:
    """The share of the cohort with almost no chance of being measured if invited, and the limit of that chance."""
    invitation = design.invitation
    if design.unbounded_q is None or invitation is None:
        return 0.0, 0.0
    invited = invitation.invited
    threshold = _UNLIKELY_SHARE_OF_RATE * design.m / invited.sum()
    is_unlikely = design.unbounded_q[invited] < threshold * invitation.q[invited]
    invited_weight = design.survey_weight()[invited] / invitation.q[invited]
    return float(np.average(is_unlikely, weights=invited_weight)), float(threshold)


def facts(sample: TwoPhaseSample, enrichment: Enrichment, safe: bool) -> list[str]:
    """The lines of a printout about bounded weights and unlikely units. With ``safe``, a small count is withheld."""
    lines = []
    n_bounded = bounded(sample, enrichment).sum()
    if n_bounded:
        lines.append(f"The estimated weights of {_measured_units(n_bounded, safe)} were bounded")
    unlikely_share, threshold = _unlikely(sample.drawn_design)
    if unlikely_share > _TOLERATED_UNLIKELY:
        lines.append(f"{unlikely_share:.1%} had an estimated chance of being measured below {threshold:.2g}")
    return lines


def _measured_units(count: int, safe: bool) -> str:
    if safe:
        return f"{safe_count(count)} measured units"
    return "1 measured unit" if count == 1 else f"{count:,} measured units"


def warn_if_bounds_matter(fit: Fit) -> None:
    """`review_bounds` for the effects of the estimand that the model reports first, in the first repetition."""
    if fit.sample.drawn_design.unbounded_q is None:
        return
    score = fit.scores[0]
    estimand = fit.first_estimand
    standard_errors = fit.quiet_effects([estimand]).se
    names = [estimand.name] * len(standard_errors)
    residuals = score.units.y - score.units.mu_observed
    _, influence = score.effects(estimand)
    entries_of_sampled = score.enrichment.positions()[fit.sample.rows]
    review_bounds(fit.sample, score.enrichment, influence[:, entries_of_sampled], residuals, names, standard_errors)


def review_bounds(
    sample: TwoPhaseSample,
    enrichment: Enrichment,
    influence: Array,
    residuals: Array,
    names: Sequence[str],
    standard_errors: Array,
) -> None:
    """Warn if some estimates extrapolate to units that could hardly be sampled or, failing that, hang on the bounds.

    ``influence`` (n_quantities, m) is the sampled units' enriched influence. Their ``residuals`` are on the estimates'
    scale, and are (m,) or (n_quantities, m).
    """
    design = sample.design
    unlikely_share, threshold = _unlikely(sample.drawn_design)
    residual_sd = np.sqrt(residuals**2 @ design.weight / design.weight.sum())
    # As if the imputation were off by one residual standard deviation for all such units.
    possible_bias = unlikely_share * residual_sd
    if unlikely_share > _TOLERATED_UNLIKELY and np.any(possible_bias > TOLERATED_BIAS * standard_errors):
        warn(
            f"{unlikely_share:.1%} of the cohort had almost no estimated chance of being sampled (below "
            f"{threshold:.2g}), so the estimate extrapolates to them. Restrict the cohort to units that could have "
            "been sampled, and check that no phase-1 column reveals who was.",
            OverlapWarning,
            safe=True,
        )
    else:
        _warn_of_shift(sample, enrichment, influence, names, standard_errors)


def _warn_of_shift(
    sample: TwoPhaseSample, enrichment: Enrichment, influence: Array, names: Sequence[str], standard_errors: Array
) -> None:
    """Warn of the first estimate that the bounds have moved far.

    Without them it would change by sum w (R - 1) z / n, with z the influence and R the `_unbounded_over_bounded`.
    """
    design = sample.design
    n_bounded = bounded(sample, enrichment).sum()
    if not n_bounded:
        return
    added_weight = (_unbounded_over_bounded(sample, enrichment) - 1) * design.survey_weight(design.rows)
    shifts = influence @ added_weight / design.n
    for name, shift, standard_error in zip(names, shifts, standard_errors, strict=True):
        if standard_error > 0 and abs(shift) > _TOLERATED_SHIFT * standard_error:
            direction = "higher" if shift > 0 else "lower"
            warn(
                f"The estimated weights of {n_bounded} units were bounded, so that they cannot "
                f"decide the result. Otherwise the {name} would be about {abs(shift):.2g} "
                f"{direction}, which is {abs(shift) / standard_error:.1f} standard errors. "
                "For units like them the estimate leans on phase 1's imputation, and can be biased. Measure more of "
                "them, restrict the cohort or, of an effect, report the ATO.",
                OverlapWarning,
            )
            return
