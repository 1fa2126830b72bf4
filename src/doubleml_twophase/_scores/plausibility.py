"""Whether the data leave anything to compare, once the covariates are held fixed."""

import numpy as np

from .._sample.groupings import WithinLevels
from .._sample.sample import TwoPhaseSample
from .._targets.estimands import ATE, ATO
from .._warnings import OverlapWarning, warn
from .arms import warn_of_extreme_propensities
from .exposure import warn_of_heavy_tailed_imputation, warn_of_little_variation
from .fit import Fit
from .learned import LearnedEnrichment

_LEAST_REACH = 0.75  # Below it, over a quarter of the cohort has no say in the effect.


def review_overlap(fit: Fit) -> None:
    sample, units = fit.sample, fit.scores[0].units
    predicted = np.array([score.units.pi for score in fit.scores])
    if sample.is_continuous:
        other_remedy = ""
        warn_of_little_variation(sample, predicted[:, 0])
        if sample.has_costly_treatment and isinstance(fit.enrichment, LearnedEnrichment):
            warn_of_heavy_tailed_imputation(sample, predicted[:, 0])
    else:
        other_remedy = ", or report the ATO"
        # The ATO gives next to no weight to extreme scores.
        exposed = [estimand for estimand in (fit.first_estimand, *fit.estimands(None)) if estimand != ATO]
        with fit.warning_of(exposed):
            warn_of_extreme_propensities(sample, predicted, fit.clip)
    if units.within is not None:
        _warn_of_few_comparisons(sample, units.within, fit.target.reach(units, ATE), other_remedy)


def _warn_of_few_comparisons(sample: TwoPhaseSample, within: WithinLevels, reach: float, other_remedy: str) -> None:
    if reach < _LEAST_REACH:
        groupings = " and of ".join(grouping.label for grouping in within.groupings)
        warn(
            f"Units are compared within the levels of {groupings}. About "
            f"{1 - reach:.0%} of the cohort is in levels where the sampled units do not differ in "
            f"{sample.treatment_name!r}, so the effect is taken from the other levels. Group the levels into broader "
            f"ones{other_remedy}.",
            OverlapWarning,
        )
