"""The check of a finished fit's learners: first by their loss, then by what they do to the effect."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._common import effective_size
from .._crossfit.library import Library
from .._crossfit.quality import Baseline, Judgement, warn_if_poor
from .._sample.regression import OUTCOME, TREATMENT, UPTAKE
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._warnings import SamplingWarning, warn
from .review_bias import bias_by_baseline, is_too_wide_for_baseline, tolerated_bias, warn_if_biased, warn_of_no_baseline

_SMALL_EFFECTIVE_SIZE = 80  # With fewer, the built-in model can learn little beyond a few lines.
# A poor loss is a reason for doubt already, so beside it this share of the tolerated bias suffices for a warning.
_BIAS_SHARE_BESIDE_POOR_LOSS = 0.5


class Doubted(NamedTuple):
    """Predictions that are checked against the baseline."""

    label: str  # What messages call their source.
    target: str  # What messages say that they predict.
    in_sample: bool  # Whether their models were fitted to the same units.


def review_learners(fit: Fit, libraries: Mapping[str, Library]) -> None:
    """Warn of learners that lose to the baseline or, if none does, of a large bias that they imply."""
    if libraries[OUTCOME].has_built_in:
        _warn_if_too_small(fit.sample)
    doubted = _doubted(fit, libraries)
    if not doubted:
        return
    if is_too_wide_for_baseline(fit):
        warn_of_no_baseline("The learners were", ", and set check_learners=False to silence this")
        return

    baseline = fit.baseline()
    units = fit.scores[0].units
    judgements = {name: baseline.judge(name, units.predictions[name]) for name in doubted}
    # Against learners that clearly predict better on held-out units, the baseline is no stand-in for the truth.
    if not fit.in_sample and all(judgement.beats_baseline for judgement in judgements.values()):
        return

    has_warned = False
    for name, judgement in _without_harmless_noise(judgements, fit, baseline).items():
        label, target, in_sample = doubted[name]
        if warn_if_poor(judgement, label, target, in_sample):
            has_warned = True
    if not has_warned:
        labels = " and ".join(predictions.label for predictions in doubted.values())
        warn_if_biased(fit, baseline, units, labels, "Set stabilize=True, use 'auto', or tune the learners.")


def _warn_if_too_small(sample: TwoPhaseSample) -> None:
    size = effective_size(sample.weight)
    if size < _SMALL_EFFECTIVE_SIZE:
        warn(
            f"Phase 2 has an effective size of only {size:.0f}, at which regularised learners leave bias and the "
            "interval can be too short. Treat it as rough, keep only the known confounders, or sample more units.",
            SamplingWarning,
            safe=True,
        )


def _doubted(fit: Fit, libraries: Mapping[str, Library]) -> dict[str, Doubted]:
    """The external predictions and the learners that need a check, by the nuisance's name."""
    doubted = {}
    for name, regression in fit.regressions.items():
        if name == TREATMENT and fit.sample.propensity is not None:
            continue  # A trial's chances are known.
        library = libraries[name]
        predicted = {TREATMENT: fit.sample.role, UPTAKE: "treatment"}.get(name, name)
        if regression.given and not regression.from_hazards:
            doubted[name] = Doubted(f"external_predictions for {library.argument}", f"the {predicted}", in_sample=False)
        elif library.is_doubted(fit.in_sample):
            doubted[name] = Doubted(library.label, f"the {predicted}", fit.in_sample)
    return doubted


def _without_harmless_noise(judgements: dict[str, Judgement], fit: Fit, baseline: Baseline) -> dict[str, Judgement]:
    """A mildly poor loss that looks like noise is forgiven, unless the predictions imply a bias."""
    looks_like_noise = any(judgement.may_be_noise for judgement in judgements.values())
    if not looks_like_noise or _may_be_biased(fit, baseline):
        return judgements
    return {name: judgement for name, judgement in judgements.items() if not judgement.may_be_noise}


def _may_be_biased(fit: Fit, baseline: Baseline) -> bool:
    """Whether any effect of the first estimand has more bias than is tolerated beside a poor loss."""
    bias = bias_by_baseline(fit, baseline, fit.scores[0].units, fit.first_estimand)
    standard_errors = fit.quiet_effects([fit.first_estimand]).se
    limit = _BIAS_SHARE_BESIDE_POOR_LOSS * tolerated_bias(fit, baseline) * standard_errors
    return bool(np.any(np.abs(bias) > limit))
