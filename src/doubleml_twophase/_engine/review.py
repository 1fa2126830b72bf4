"""The check of a finished fit's learners: first by their loss, then by what they do to the effect."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._common import Array, effective_size
from .._crossfit.library import Library
from .._crossfit.quality import Baseline, warn_if_poor
from .._models.builtin import MOST_COLUMNS, encoded_width
from .._scores.allowances import implied_bias
from .._scores.fit import Fit
from .._targets.arm_means import InverseWeighted
from .._targets.estimands import ATE, Estimand
from .._targets.target import Units
from .._warnings import LearnerWarning, SamplingWarning, warn

_SMALL_EFFECTIVE_SIZE = 80
# A bias of half a standard error takes a 95% interval down to 92%.
_TOLERATED_BIAS = 0.5
_CONTRADICTION_Z = 1.5
# Five seeds then span over half a standard error.
_TOLERATED_SEED_NOISE = 0.25


def _has_baseline(fit: Fit, subject: str, more: str = "") -> bool:
    if not (is_narrow := encoded_width(fit.sample.covariates) <= MOST_COLUMNS):
        cause = f"the baseline takes at most {MOST_COLUMNS:,} columns"
        warn(f"{subject} not checked, since {cause}. Compare several learners yourself{more}.", LearnerWarning)
    return is_narrow


def review_learners(fit: Fit, libraries: Sequence[Library]) -> None:
    if libraries[1].has_built_in and (size := effective_size(fit.sample.weight)) < _SMALL_EFFECTIVE_SIZE:
        warn(
            f"Phase 2 has an effective size of only {size:.0f}, at which regularised learners leave bias and the "
            "interval can be too short. Treat it as rough, keep only the known confounders, or sample more units.",
            SamplingWarning,
            safe=True,
        )
    doubted = {}
    for j, (library, regression) in enumerate(zip(libraries, fit.regressions, strict=True)):
        # Under censoring the outcome's predictions are given too, but by the hazards' learners.
        is_external = bool(regression.given) and not (regression.is_outcome and fit.sample.is_censored)
        if is_external or library.is_doubted(fit.in_sample):
            label = f"external_predictions for {library.argument}" if is_external else library.label
            doubted[j] = label, fit.in_sample and not is_external
    if not (doubted and _has_baseline(fit, "The learners were", ", and set check_learners=False to silence this")):
        return
    baseline, units = fit.baseline(), fit.scores[0].units
    judgements = {j: baseline.judge(j, units.predictions[j]) for j in doubted}
    for j, (label, in_sample) in doubted.items():
        warn_if_poor(judgements[j], label, "the outcome" if j else "the treatment", in_sample)
    # Against learners that clearly predict better on held-out units, the baseline is no stand-in for the truth.
    outdone = not fit.in_sample and all(one.beats_baseline for one in judgements.values())
    # The implied bias ignores the residuals, so it means nothing for predictions that have memorised them.
    memorised = any(judgements[j].memorises and in_sample for j, (_, in_sample) in doubted.items())
    if outdone or memorised or any(one.is_poor for one in judgements.values()):
        return
    labels = " and ".join(label for label, _ in doubted.values())
    _warn_if_biased(fit, baseline, units, labels, "Set stabilize=True, use 'auto', or tune the learners.")


def review_seed(fit: Fit, by_fold: Sequence[Units]) -> None:
    """Tell roughly each effect's SD over other folds, from how far the folds' models disagree about each unit."""
    score, (estimand, standard_errors) = fit.scores[0], next(iter(fit.standard_errors().items()))
    if (count := len(by_fold) - 1) < 2:
        return
    numerators, denominators = (terms @ fit.sample.weight for terms in fit.target.terms(score.units, estimand))
    moment, contrasts = score.moment([estimand], numerators / denominators), fit.target.contrasts(len(numerators))
    own, *terms = (contrasts / denominators @ moment(units) * fit.sample.weight for units in (score.units, *by_fold))
    others = (sum(terms) - own) / count
    # The models that saw a unit are tied to it, and agree too well. The one that did not differs by more than noise.
    too_little = np.maximum(np.square(terms).sum(axis=0) - own**2 - count * others**2, 0).sum(axis=1) / (count - 1)
    spread = (too_little * ((own - others) ** 2).sum(axis=1)) ** 0.25 / np.sqrt(len(fit.scores))
    if (noise := np.max(spread / np.maximum(standard_errors, 1e-300))) > _TOLERATED_SEED_NOISE:
        wanted = int(np.ceil(len(fit.scores) * (2 * noise / _TOLERATED_SEED_NOISE) ** 2))
        warn(
            f"The result hangs on its seed: other folds would move the {estimand.name} by roughly {noise:.1f} standard "
            f"errors. Set mc_iters={wanted} (n_rep in DoubleML) and a number of folds, to pool that many fits. "
            "Or use 'auto' with a number of folds, which has little such noise.",
            LearnerWarning,
            safe=True,
        )


def review_ridge(fit: Fit) -> None:
    """One penalty for all columns shrinks a few real confounders along with many useless ones."""
    if not _has_baseline(fit, "The bias of penalty='ridge' was"):
        return
    score, units = fit.scores[0], fit.scores[0].units
    if isinstance(fit.target, InverseWeighted):
        # Weighting alone behaves like a doubly robust estimator whose outcome models are constants.
        units = replace(units, mu=np.broadcast_to(score.point_estimates([ATE])[:, None], units.mu.shape))
    advice = "Use TwoPhaseWATE(), which keeps strong confounders unshrunk, or name fewer terms."
    _warn_if_biased(fit, fit.baseline(), units, "penalty='ridge'", advice)


def review_standardisation(fit: Fit) -> None:
    """Standardisation has only its outcome model. Warn if the data contradict that, and it matters to an effect."""
    if fit.sample.is_censored or encoded_width(fit.sample.covariates) > MOST_COLUMNS:
        return
    baseline, units = fit.baseline(), fit.scores[0].units
    # The model is judged on its own training units and the baseline is not, which favours the model.
    judgement = baseline.judge(1, units.mu)
    if not judgement.excess > _CONTRADICTION_Z * judgement.excess_se:
        return
    own = units.take(baseline.rows)

    def shift(estimand: Estimand) -> Array:
        before, total = (terms @ baseline.share for terms in fit.target.terms(own, estimand))
        after = fit.target.terms(replace(own, mu=baseline.predictions[1]), estimand)[0] @ baseline.share
        return np.asarray(fit.target.contrasts(len(before)) @ ((after - before) / np.maximum(total, 1e-300)))

    if found := _first_large(fit, baseline, shift):
        warn(
            f"The data contradict the outcome model of method='gcomp': its loss is {judgement.excess:.1%} above that "
            f"of a model with curves and products, which makes the {found[0]} about {found[1]} ({found[2]}). "
            "Standardisation is biased if its model is wrong. Add terms to outcome_terms, or use TwoPhaseWATE().",
            LearnerWarning,
        )


def _warn_if_biased(fit: Fit, baseline: Baseline, units: Units, label: str, advice: str) -> None:
    """The bias is that if the baseline were the truth, which has none of the residuals' noise."""
    own = units.take(baseline.rows)
    errors = [ours - theirs for ours, theirs in zip(own.predictions, baseline.predictions, strict=True)]
    if found := _first_large(fit, baseline, lambda one: implied_bias(fit.target, one, own, errors, baseline.share)):
        warn(
            f"With {label}, the {found[0]} is about {found[1]} than a regularised baseline's predictions imply, which "
            f"is {found[2]}. The models probably shrink or miss part of the confounding, so the interval may not "
            f"hold. {advice}",
            LearnerWarning,
        )


def _first_large(fit: Fit, baseline: Baseline, biases: Callable[[Estimand], Array]) -> tuple[str, str, str] | None:
    """In words: the estimand, its bias, and that in standard errors."""
    # A baseline that has seen only some rows is itself as uncertain as an estimate from those.
    bar = _TOLERATED_BIAS * np.sqrt(fit.sample.m / len(baseline.rows))
    for estimand, standard_errors in fit.standard_errors().items():
        for bias, standard_error in zip(biases(estimand), standard_errors, strict=True):
            if abs(bias) > bar * standard_error > 0:
                size = f"{abs(bias):.2g} {'higher' if bias > 0 else 'lower'}"
                return estimand.name, size, f"{abs(bias) / standard_error:.1f} standard errors"
    return None
