"""What is particular to an instrument: its strength, and a confidence set that holds however weak it is."""

import numpy as np

from .._common import Array, check_fraction, listing, quantile
from .._sample.sample import TwoPhaseSample
from .._targets.instrumented import FIRST_STAGE, LocalEffect, count_non_compliers
from .._targets.target import Target
from .._warnings import SamplingWarning, TwoPhaseWarning, warn
from .anderson_rubin import WEAK_F, Intervals, anderson_rubin_set
from .fit import Fit
from .inference import Estimates, checked_alpha
from .score import Score


def first_stage_f(first_stage: Estimates) -> Array:
    """F = (estimate / se)^2 for each of these effects of one instrument, with the design's standard error."""
    return np.asarray(first_stage.z() ** 2)


def review_instrument(fit: Fit) -> None:
    """Warn of a weak instrument."""
    if not fit.sample.has_instrument:
        return
    (f_statistic,) = first_stage_f(fit.quiet_effects([FIRST_STAGE]))
    if f_statistic < WEAK_F:
        warn(
            f"The instrument {fit.sample.treatment_name!r} is weak: its first-stage F is {f_statistic:.1f}, below "
            f"{WEAK_F}. The estimate can be far off, and its standard error and interval do not hold. Report "
            "robust_confset(), which does.",
            SamplingWarning,
            safe=True,
        )


def warn_of_weak_groups(first_stages: Estimates, names: list[str]) -> None:
    """Warn of the groups in which the instrument is weak. ``first_stages`` has its effect in each."""
    weak = [name for name, f_statistic in zip(names, first_stage_f(first_stages), strict=True) if f_statistic < WEAK_F]
    if weak:
        warn(
            f"The instrument is weak in {listing(weak)}: the first-stage F is below {WEAK_F}, so the estimate and its "
            "interval do not hold there. Merge groups, or fit each with subset=... and report robust_confset().",
            SamplingWarning,
        )


def warn_of_denied_non_compliers(target: Target, sample: TwoPhaseSample) -> None:
    """Warn if the sample has always-takers or never-takers, where the user said that there are none."""
    if not isinstance(target, LocalEffect):
        return
    n_always_takers, n_never_takers = count_non_compliers(sample)
    if n_always_takers and not target.always_takers:
        _warn_of_denied("always_takers", f"treated although {sample.treatment_name!r} is 0")
    if n_never_takers and not target.never_takers:
        _warn_of_denied("never_takers", f"untreated although {sample.treatment_name!r} is 1")


def _warn_of_denied(argument: str, finding: str) -> None:
    warn(
        f"{argument} is False, but some units are {finding}. The estimate then loses precision, and rests on "
        f"the instrument's model alone. Check that 1 is the level that encourages the treatment, or leave {argument} "
        "at True.",
        TwoPhaseWarning,
        safe=True,
    )


def robust_confidence_set(fit: Fit, level: float) -> Intervals:
    """Anderson and Rubin's set: each theta at which |E_n[N - theta D]| <= c se(theta), as a union of intervals.

    As in a score test, the covariance of N and D is taken around zero, except in a survey. As in DoubleML, it and their
    means are averaged over the repetitions. Any allowance for bias widens the set as it widens the usual interval.
    """
    alpha = checked_alpha(1 - check_fraction(level, "level"))
    effect = fit.quiet_effects([fit.first_estimand])
    critical_value = quantile(1 - alpha / 2, effect.interval_dof).item()

    means = []
    covariances = []
    for score, (allowance,) in zip(fit.scores, effect.stretch, strict=True):
        terms = _enriched_terms(fit, score)
        widening = score.widening(fit.first_estimand) * allowance
        means.append(score.mean(terms))
        covariances.append(widening**2 * score.covariance(terms))
    return anderson_rubin_set(np.mean(means, axis=0)[:, None], np.mean(covariances, axis=0), critical_value**2)


def _enriched_terms(fit: Fit, score: Score) -> Array:
    """N above D as (2, n_entries), each with what estimating the nuisances adds to it."""
    terms = score.terms([fit.first_estimand])
    return np.asarray(score.enriched(terms) + score.nuisance_term(terms))
