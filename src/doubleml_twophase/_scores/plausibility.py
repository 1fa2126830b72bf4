"""Whether the data leave anything to compare, once the covariates are held fixed."""

import numpy as np

from .._common import Array
from .._targets.estimands import ATE, ATO
from .._warnings import OverlapWarning, warn
from .arms import warn_of_extreme_propensities
from .exposure import warn_of_heavy_tailed_imputation, warn_of_little_variation
from .fit import Fit
from .learned import LearnedEnrichment

_LEAST_REACH = 0.75  # Below it, over a quarter of the cohort has no say in the effect.


def review_overlap(fit: Fit) -> None:
    """Warn if the covariates, or the levels of any fixed effects, come close to deciding the treatment."""
    pi = np.array([score.units.pi for score in fit.scores])  # (n_repetitions, n_arms, m)
    if fit.sample.is_continuous:
        _review_exposure(fit, pi[:, 0])
    else:
        _review_arms(fit, pi)


def _review_exposure(fit: Fit, predicted: Array) -> None:
    warn_of_little_variation(fit.sample, predicted)
    if fit.sample.has_costly_treatment and isinstance(fit.enrichment, LearnedEnrichment):
        warn_of_heavy_tailed_imputation(fit.sample, predicted)
    _warn_of_few_comparisons(fit, other_remedy="")


def _review_arms(fit: Fit, pi: Array) -> None:
    # The ATO gives next to no weight to extreme scores.
    affected = [estimand for estimand in (fit.first_estimand, *fit.estimands(None)) if estimand != ATO]
    with fit.warning_of(affected):
        warn_of_extreme_propensities(fit.sample, pi, fit.clip)
    _warn_of_few_comparisons(fit, other_remedy="" if fit.sample.has_instrument else ", or report the ATO")


def _warn_of_few_comparisons(fit: Fit, other_remedy: str) -> None:
    """With fixed effects, warn if much of the cohort is in levels within which the treatment does not vary."""
    units = fit.scores[0].units
    if units.within is None:
        return
    reach = fit.target.reach(units, ATE)
    if reach < _LEAST_REACH:
        groupings = " and of ".join(grouping.label for grouping in units.within.groupings)
        warn(
            f"Units are compared within the levels of {groupings}. About "
            f"{1 - reach:.0%} of the cohort is in levels where the sampled units do not differ in "
            f"{fit.sample.treatment_name!r}, so the effect is taken from the other levels. Group the levels into "
            f"broader ones{other_remedy}.",
            OverlapWarning,
        )
