"""How far a fit's effects would be biased if the baseline's predictions were the truth."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._common import TINY, Array
from .._crossfit.quality import Baseline
from .._models.builtin import MOST_COLUMNS, encoded_width
from .._scores.allowances import TOLERATED_BIAS, implied_bias
from .._scores.fit import Fit
from .._targets.estimands import Estimand
from .._targets.units import Units
from .._warnings import LearnerWarning, warn


def is_too_wide_for_baseline(fit: Fit) -> bool:
    return encoded_width(fit.sample.covariates) > MOST_COLUMNS


def warn_of_no_baseline(subject: str, further_advice: str = "") -> None:
    """``subject`` starts the sentence, up to and including its verb."""
    cause = f"the baseline takes at most {MOST_COLUMNS:,} columns"
    warn(f"{subject} not checked, since {cause}. Compare several learners yourself{further_advice}.", LearnerWarning)


def bias_by_baseline(fit: Fit, baseline: Baseline, units: Units, estimand: Estimand) -> Array:
    """Each effect's bias (n_effects,), with the predictions of ``units`` less the baseline's taken for their errors.

    That has none of the residuals' noise.
    """
    judged = units.take(baseline.rows)
    errors = {name: predictions - baseline.predictions[name] for name, predictions in judged.predictions.items()}
    return implied_bias(fit.target, estimand, judged, errors, baseline.share)


def tolerated_bias(fit: Fit, baseline: Baseline) -> float:
    """TOLERATED_BIAS sqrt(m / n_judged), in standard errors.

    A baseline that has seen only n_judged of the m units is itself as uncertain as an estimate from those.
    """
    return float(TOLERATED_BIAS * np.sqrt(fit.sample.m / len(baseline.rows)))


class LargeBias(NamedTuple):
    """The bias of an estimand's worst effect, in the words of a warning."""

    estimand: Estimand
    size: str  # Such as "0.31 higher".
    relative_size: str  # Such as "1.2 standard errors".


def large_biases(fit: Fit, baseline: Baseline, bias_of: Callable[[Estimand], Array]) -> Iterator[LargeBias]:
    """The fit's first estimand if its bias is more than is tolerated, and otherwise each standard one whose bias is.

    ``bias_of`` gives the bias of each of an estimand's effects, as (n_effects,).
    """
    others = [estimand for estimand in fit.standard_errors() if estimand != fit.first_estimand]
    for estimand in [fit.first_estimand, *others]:
        bias = bias_of(estimand)
        relative = np.abs(bias) / np.maximum(fit.quiet_effects([estimand]).se, TINY)
        worst = relative.argmax()
        if relative[worst] > tolerated_bias(fit, baseline):
            direction = "higher" if bias[worst] > 0 else "lower"
            yield LargeBias(estimand, f"{abs(bias[worst]):.2g} {direction}", f"{relative[worst]:.1f} standard errors")
            if estimand == fit.first_estimand:
                return


def warn_if_biased(fit: Fit, baseline: Baseline, units: Units, label: str, advice: str) -> None:
    """Warn of the large biases that the predictions of ``units`` imply. ``label`` names the models that made them."""
    for bias in large_biases(fit, baseline, partial(bias_by_baseline, fit, baseline, units)):
        with fit.warning_of([bias.estimand]):
            warn(
                f"With {label}, the {bias.estimand.name} is about {bias.size} than a regularised baseline's "
                f"predictions imply, which is {bias.relative_size}. The models probably shrink or miss part of the "
                f"confounding, so the interval may not hold. {advice}",
                LearnerWarning,
            )
