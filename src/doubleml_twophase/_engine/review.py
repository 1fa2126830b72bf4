"""The check of a finished fit's learners: first by their loss, then by what they do to the effect."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from .._crossfit.library import Library
from .._crossfit.quality import Baseline, warn_if_poor
from .._models.builtin import MOST_COLUMNS, encoded_width
from .._scores.fit import Fit
from .._targets.estimands import ATE
from .._warnings import LearnerWarning, warn


def review_learners(fit: Fit, propensity: Library, outcome: Library, external: Collection[str]) -> None:
    """``external`` names the nuisances whose predictions the user supplied."""
    doubted = []
    for library, target, keys in ((propensity, "the treatment", {"pi"}), (outcome, "the outcome", {"mu0", "mu1"})):
        is_external = not keys.isdisjoint(external)
        # A stack that holds the baseline cannot lose to it, but it can still memorise.
        if is_external or library.built_in is None or (fit.in_sample and library.learners):
            label = f"external_predictions for {library.argument}" if is_external else library.label
            doubted.append((label, target, fit.in_sample and not is_external))
    if not doubted:
        return
    if encoded_width(fit.sample.covariates) > MOST_COLUMNS:
        warn(
            f"The learners were not checked, since the baseline takes at most {MOST_COLUMNS:,} columns. Compare "
            "several learners yourself, and set check_learners=False to silence this.",
            LearnerWarning,
        )
        return
    baseline, units = Baseline.of(fit.sample), fit.scores[0].units
    judgements = [baseline.judge(units, of_outcome=target == "the outcome") for _, target, _ in doubted]
    for judgement, (label, target, in_sample) in zip(judgements, doubted, strict=True):
        warn_if_poor(judgement, label, target, in_sample)
    # Against learners that clearly predict better on held-out units, the baseline is no stand-in for the truth.
    outdone = not fit.in_sample and all(judgement.beats_baseline for judgement in judgements)
    # The implied bias ignores the residuals, so it means nothing for predictions that have memorised them.
    memorised = any(one.memorises and in_sample for one, (_, _, in_sample) in zip(judgements, doubted, strict=True))
    if not (outdone or memorised or any(judgement.is_poor for judgement in judgements)):
        labels = " and ".join(label for label, _, _ in doubted)
        advice = "Set stabilize=True, use 'auto', or tune the learners."
        baseline.warn_if_biased(units, fit.standard_errors(), labels, advice)


def review_ridge(fit: Fit) -> None:
    """One penalty for all columns shrinks a few real confounders along with many useless ones."""
    advice = "Use TwoPhaseWATE(), which keeps strong confounders unshrunk, or name fewer terms."
    if encoded_width(fit.sample.covariates) > MOST_COLUMNS:
        warn(f"With over {MOST_COLUMNS:,} columns, the bias of penalty='ridge' cannot be checked.", LearnerWarning)
        return
    score = fit.scores[0]
    units = score.units
    if not score.doubly_robust:
        # Weighting alone behaves like a doubly robust estimator whose outcome models are constants.
        units = replace(units, mu=np.broadcast_to(score.point_estimates([ATE])[:, None], units.mu.shape))
    Baseline.of(fit.sample).warn_if_biased(units, fit.standard_errors(), "penalty='ridge'", advice)
