"""The checks of working models against the baseline: of a ridge penalty, and of standardisation's outcome model."""

from functools import partial

import numpy as np

from .._common import TINY, Array
from .._crossfit.quality import Baseline
from .._sample.regression import OUTCOME
from .._scores.fit import Fit
from .._targets.arm_means import InverseWeighted
from .._targets.estimands import ATE, Estimand
from .._warnings import LearnerWarning, warn
from .review_bias import is_too_wide_for_baseline, large_biases, warn_if_biased, warn_of_no_baseline

# The data contradict a model whose loss exceeds the baseline's by so many standard errors. That is low, since the
# comparison favours the model and the effect must move too.
_CONTRADICTION_Z = 1.5


def review_ridge(fit: Fit) -> None:
    """Warn if the penalty biases an effect.

    One penalty for all columns shrinks a few real confounders along with many useless ones.
    """
    if is_too_wide_for_baseline(fit):
        warn_of_no_baseline("The bias of penalty='ridge' was")
        return
    score = fit.scores[0]
    units = score.units
    if isinstance(fit.target, InverseWeighted):
        # Weighting alone behaves like a doubly robust estimator whose outcome models are constants.
        arm_means = score.point_estimates([ATE])
        units = units.predicting(OUTCOME, np.broadcast_to(arm_means[:, None], units.mu.shape))
    advice = "Use TwoPhaseWATE(), which keeps strong confounders unshrunk, or name fewer terms."
    warn_if_biased(fit, fit.baseline(), units, "penalty='ridge'", advice)


def review_standardisation(fit: Fit) -> None:
    """Standardisation has only its outcome model. Warn if the data contradict that, and it matters to an effect."""
    if is_too_wide_for_baseline(fit):
        return
    baseline = fit.baseline()
    # The model is judged on its own training units and the baseline is not, which favours the model.
    judgement = baseline.judge(OUTCOME, fit.scores[0].units.mu)
    is_contradicted = judgement.excess > _CONTRADICTION_Z * judgement.excess_se
    if not is_contradicted:
        return
    for shift in large_biases(fit, baseline, partial(_shift_by_baseline, fit, baseline)):
        with fit.warning_of([shift.estimand]):
            warn(
                f"The data contradict the outcome model of method='gcomp': its loss is {judgement.excess:.1%} above "
                f"that of a model with curves and products, which makes the {shift.estimand.name} about {shift.size} "
                f"({shift.relative_size}). Standardisation is biased if its model is wrong. Add terms to "
                "outcome_terms, or use TwoPhaseWATE().",
                LearnerWarning,
            )


def _shift_by_baseline(fit: Fit, baseline: Baseline, estimand: Estimand) -> Array:
    """How far each effect (n_effects,) moves if the baseline predicts the outcome in place of the working model.

    An arm's mean moves by (E[N by the baseline] - E[N]) / E[D], with the means taken over the judged units.
    """
    units = fit.scores[0].units.take(baseline.rows)
    numerators, denominators = fit.target.terms(units, estimand)
    by_baseline, _ = fit.target.terms(units.predicting(OUTCOME, baseline.predictions[OUTCOME]), estimand)
    share = baseline.share
    shifts = (by_baseline @ share - numerators @ share) / np.maximum(denominators @ share, TINY)
    return np.asarray(fit.target.contrasts(len(shifts)) @ shifts)
