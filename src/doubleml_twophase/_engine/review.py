"""The check of a finished fit's learners: first by their loss, then by what they do to the effect."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._common import Array, effective_size, some_rows
from .._crossfit.library import Library
from .._crossfit.quality import Baseline, warn_if_poor
from .._models.builtin import MOST_COLUMNS, encoded_width
from .._sample.regression import OUTCOME
from .._sample.sample import TwoPhaseSample
from .._scores.allowances import TOLERATED_BIAS, implied_bias
from .._scores.fit import Fit
from .._targets.arm_means import InverseWeighted
from .._targets.estimands import ATE, Estimand
from .._targets.units import Units
from .._warnings import LearnerWarning, SamplingWarning, warn

_SMALL_EFFECTIVE_SIZE = 80  # With fewer, the built-in model can learn little beyond a few lines.
_CONTRADICTION_Z = 1.5  # Low, since the comparison favours the model and the effect must move too.
# Five seeds then span about a standard error. Less noise leaves an interval's coverage as it is.
_TOLERATED_SEED_NOISE = 0.4
_MOST_UNITS_COMPARED = 2_000  # They tell the noise of the seed as well as a whole census would.


def _has_baseline(fit: Fit, subject: str, more: str = "") -> bool:
    if not (is_narrow := encoded_width(fit.sample.covariates) <= MOST_COLUMNS):
        cause = f"the baseline takes at most {MOST_COLUMNS:,} columns"
        warn(f"{subject} not checked, since {cause}. Compare several learners yourself{more}.", LearnerWarning)
    return is_narrow


def review_learners(fit: Fit, libraries: Mapping[str, Library]) -> None:
    if libraries[OUTCOME].has_built_in:
        _warn_if_too_small(fit.sample)
    doubted = _doubted(fit, libraries)
    if not (doubted and _has_baseline(fit, "The learners were", ", and set check_learners=False to silence this")):
        return
    baseline, units = fit.baseline(), fit.scores[0].units
    judgements = {name: baseline.judge(name, units.predictions[name]) for name in doubted}
    # Against learners that clearly predict better on held-out units, the baseline is no stand-in for the truth.
    if not fit.in_sample and all(judgement.beats_baseline for judgement in judgements.values()):
        return
    # A mildly poor loss that looks like noise is forgiven, unless it implies a bias.
    if any(judgement.may_be_noise for judgement in judgements.values()) and not _may_be_biased(fit, baseline, units):
        judgements = {name: judgement for name, judgement in judgements.items() if not judgement.may_be_noise}
    is_warned = False
    for name, judgement in judgements.items():
        is_warned |= warn_if_poor(judgement, doubted[name].label, doubted[name].target, doubted[name].in_sample)
    if not is_warned:
        labels = " and ".join(predictions.label for predictions in doubted.values())
        _warn_if_biased(fit, baseline, units, labels, "Set stabilize=True, use 'auto', or tune the learners.")


def _warn_if_too_small(sample: TwoPhaseSample) -> None:
    if (size := effective_size(sample.weight)) < _SMALL_EFFECTIVE_SIZE:
        warn(
            f"Phase 2 has an effective size of only {size:.0f}, at which regularised learners leave bias and the "
            "interval can be too short. Treat it as rough, keep only the known confounders, or sample more units.",
            SamplingWarning,
            safe=True,
        )


class Doubted(NamedTuple):
    """Predictions that are checked against the baseline: whose they are, and of what."""

    label: str
    target: str
    in_sample: bool


def _doubted(fit: Fit, libraries: Mapping[str, Library]) -> dict[str, Doubted]:
    """By the nuisance's name."""
    doubted = {}
    for name, regression in fit.regressions.items():
        library = libraries[name]
        if regression.given and not regression.from_hazards:
            doubted[name] = Doubted(f"external_predictions for {library.argument}", f"the {name}", in_sample=False)
        elif library.is_doubted(fit.in_sample):
            doubted[name] = Doubted(library.label, f"the {name}", fit.in_sample)
    return doubted


def _may_be_biased(fit: Fit, baseline: Baseline, units: Units) -> bool:
    """For learners with a poor loss. That is a reason for doubt already, so half the usual bias suffices."""
    bias = _bias_by_baseline(fit, baseline, units, fit.first_estimand)
    return bool(np.any(np.abs(bias) > _tolerated_bias(fit, baseline) / 2 * fit.quiet_effects([fit.first_estimand]).se))


def _bias_by_baseline(fit: Fit, baseline: Baseline, units: Units, estimand: Estimand) -> Array:
    """Each effect's bias if the baseline were the truth. That has none of the residuals' noise."""
    judged = units.take(baseline.rows)
    errors = {name: values - baseline.predictions[name] for name, values in judged.predictions.items()}
    return implied_bias(fit.target, estimand, judged, errors, baseline.share)


def _tolerated_bias(fit: Fit, baseline: Baseline) -> float:
    """In standard errors. A baseline that has seen only some rows is itself as uncertain as an estimate from those."""
    return float(TOLERATED_BIAS * np.sqrt(fit.sample.m / len(baseline.rows)))


def compared_units(sample: TwoPhaseSample) -> Array:
    """A mask of the sampled units for which every fold's models predict.

    Stratum means are taken over all of them. A census needs no such means, so there they only tell the seed's noise.
    """
    most = _MOST_UNITS_COMPARED if sample.design.is_census else sample.m
    return np.isin(np.arange(sample.m), some_rows(sample.m, most))


def seed_noise(held_out: Array, by_fold: Array) -> Array:
    """About the SD of some sums over other draws of the folds, from how far the folds' models disagree on each unit.

    ``held_out`` (n_sums, m) are the units' terms, and ``by_fold`` (n_folds, n_sums, m) those by every fold's models.
    The models that saw a unit are tied to it, so their variance around their mean is too small. The model that did not
    differs from that mean by more than noise. The result is the geometric mean of the two SDs.
    """
    n_saw = len(by_fold) - 1
    mean_of_saw = (by_fold.sum(axis=0) - held_out) / n_saw
    squares_of_saw = np.square(by_fold).sum(axis=0) - held_out**2 - n_saw * mean_of_saw**2
    too_small = np.maximum(squares_of_saw, 0).sum(axis=1) / (n_saw - 1)
    too_large = np.square(held_out - mean_of_saw).sum(axis=1)
    return np.asarray((too_small * too_large) ** 0.25)


def review_seed(fit: Fit, by_fold: Sequence[Units]) -> None:
    """``by_fold`` has the units with each fold's predictions. A variance needs two folds that saw a unit."""
    if len(by_fold) < 3:
        return
    score, estimand = fit.scores[0], fit.first_estimand
    numerators, denominators = (terms @ fit.sample.weight for terms in fit.target.terms(score.units, estimand))
    moment = score.moment([estimand], numerators / denominators)
    to_effects = fit.target.contrasts(len(numerators)) / denominators
    terms = np.array([to_effects @ moment(units) * fit.sample.weight for units in (score.units, *by_fold)])
    spread = seed_noise(terms[0], terms[1:]) / np.sqrt(len(fit.scores) * compared_units(fit.sample).mean())
    noise = np.max(spread / np.maximum(fit.quiet_effects([estimand]).se, 1e-300))
    if noise > _TOLERATED_SEED_NOISE:
        # Enough repetitions for half of the tolerated noise, since the figure is rough.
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
        units = units.predicting(OUTCOME, np.broadcast_to(score.point_estimates([ATE])[:, None], units.mu.shape))
    advice = "Use TwoPhaseWATE(), which keeps strong confounders unshrunk, or name fewer terms."
    _warn_if_biased(fit, fit.baseline(), units, "penalty='ridge'", advice)


def review_standardisation(fit: Fit) -> None:
    """Standardisation has only its outcome model. Warn if the data contradict that, and it matters to an effect."""
    if encoded_width(fit.sample.covariates) > MOST_COLUMNS:
        return
    baseline, units = fit.baseline(), fit.scores[0].units
    # The model is judged on its own training units and the baseline is not, which favours the model.
    judgement = baseline.judge(OUTCOME, units.mu)
    if not judgement.excess > _CONTRADICTION_Z * judgement.excess_se:
        return
    own = units.take(baseline.rows)

    def shift(estimand: Estimand) -> Array:
        before, total = (terms @ baseline.share for terms in fit.target.terms(own, estimand))
        after = fit.target.terms(own.predicting(OUTCOME, baseline.predictions[OUTCOME]), estimand)[0] @ baseline.share
        return np.asarray(fit.target.contrasts(len(before)) @ ((after - before) / np.maximum(total, 1e-300)))

    def message(name: str, size: str, in_standard_errors: str) -> str:
        return (
            f"The data contradict the outcome model of method='gcomp': its loss is {judgement.excess:.1%} above that "
            f"of a model with curves and products, which makes the {name} about {size} ({in_standard_errors}). "
            "Standardisation is biased if its model is wrong. Add terms to outcome_terms, or use TwoPhaseWATE()."
        )

    _warn_of_large(fit, baseline, shift, message)


def _warn_if_biased(fit: Fit, baseline: Baseline, units: Units, label: str, advice: str) -> None:
    def message(name: str, size: str, in_standard_errors: str) -> str:
        return (
            f"With {label}, the {name} is about {size} than a regularised baseline's predictions imply, which "
            f"is {in_standard_errors}. The models probably shrink or miss part of the confounding, so the interval may "
            f"not hold. {advice}"
        )

    _warn_of_large(fit, baseline, partial(_bias_by_baseline, fit, baseline, units), message)


def _warn_of_large(
    fit: Fit, baseline: Baseline, biases: Callable[[Estimand], Array], message: Callable[[str, str, str], str]
) -> None:
    """Of each estimand whose bias is large, unless that has been said of the fit's own.

    ``message`` takes, in words: the estimand, its bias, and that in standard errors.
    """
    for estimand in dict.fromkeys([fit.first_estimand, *fit.standard_errors()]):
        bias = biases(estimand)
        relative = np.abs(bias) / np.maximum(fit.quiet_effects([estimand]).se, 1e-300)
        if relative[worst := relative.argmax()] > _tolerated_bias(fit, baseline):
            size = f"{abs(bias[worst]):.2g} {'higher' if bias[worst] > 0 else 'lower'}"
            with fit.warning_of([estimand]):
                warn(message(estimand.name, size, f"{relative[worst]:.1f} standard errors"), LearnerWarning)
            if estimand == fit.first_estimand:
                return
