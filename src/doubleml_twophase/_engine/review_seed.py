"""The check of whether other folds would give another result."""

from collections.abc import Sequence

import numpy as np

from .._common import TINY, Array, some_rows
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._targets.estimands import Estimand
from .._targets.units import Units
from .._warnings import LearnerWarning, warn

# In standard errors. Five seeds then span about one of those. Less noise leaves an interval's coverage as it is.
_TOLERATED_SEED_NOISE = 0.4
_ADVISED_SHARE_OF_NOISE = 0.5  # The advice aims at this share of the tolerated noise, since the figure is rough.
_MOST_UNITS_COMPARED = 2_000  # They tell the noise of the seed as well as a whole census would.
_FEWEST_FOLDS = 3  # A variance needs two folds whose models saw a unit, beside the one that did not.


def compared_units(sample: TwoPhaseSample) -> Array:
    """A mask (m,) of the sampled units for which every fold's models predict.

    Stratum means are taken over all of them. A census needs no such means, so there they only tell the seed's noise.
    """
    most = _MOST_UNITS_COMPARED if sample.design.is_census else sample.m
    return np.isin(np.arange(sample.m), some_rows(sample.m, most))


def seed_noise(held_out: Array, by_fold: Array) -> Array:
    """About the SD of some sums over other draws of the folds, from how far the folds' models disagree on each unit.

    ``held_out`` (n_sums, m) are the units' terms, and ``by_fold`` (n_folds, n_sums, m) those by every fold's models.
    The models that trained on a unit are tied to it, so their variance around their mean is too small. The model that
    did not differs from that mean by more than noise. The result (n_sums,) is the geometric mean of the two SDs.
    """
    n_trained = len(by_fold) - 1
    trained_mean = (by_fold.sum(axis=0) - held_out) / n_trained
    trained_squares = np.square(by_fold).sum(axis=0) - held_out**2
    squares_around_mean = np.maximum(trained_squares - n_trained * trained_mean**2, 0)
    low_variance = squares_around_mean.sum(axis=1) / (n_trained - 1)
    high_variance = np.square(held_out - trained_mean).sum(axis=1)
    return np.asarray((low_variance * high_variance) ** 0.25)


def review_seed(fit: Fit, by_fold: Sequence[Units]) -> None:
    """Warn if other folds would move the first estimand far. ``by_fold`` has the units with each fold's predictions."""
    if len(by_fold) < _FEWEST_FOLDS:
        return
    estimand = fit.first_estimand
    n_repetitions = len(fit.scores)
    share_compared = compared_units(fit.sample).mean()
    noise_of_one_fit = seed_noise(*_contributions_to_effects(fit, estimand, by_fold))
    noise = noise_of_one_fit / np.sqrt(n_repetitions * share_compared)
    relative_noise = np.max(noise / np.maximum(fit.quiet_effects([estimand]).se, TINY))
    if relative_noise > _TOLERATED_SEED_NOISE:
        advised_noise = _ADVISED_SHARE_OF_NOISE * _TOLERATED_SEED_NOISE
        n_advised = int(np.ceil(n_repetitions * (relative_noise / advised_noise) ** 2))
        warn(
            f"The result hangs on its seed: other folds would move the {estimand.name} by roughly {relative_noise:.1f} "
            f"standard errors. Set mc_iters={n_advised} (n_rep in DoubleML) and a number of folds, to pool that many "
            "fits. Or use 'auto' with a number of folds, which has little such noise.",
            LearnerWarning,
            safe=True,
        )


def _contributions_to_effects(fit: Fit, estimand: Estimand, by_fold: Sequence[Units]) -> tuple[Array, Array]:
    """The effects' contrasts of each sampled unit's w (N - theta D) / sum w D, with theta = sum w N / sum w D.

    They are (n_effects, m) at the held-out predictions, and (n_folds, n_effects, m) at each fold's.
    """
    score = fit.scores[0]
    weight = fit.sample.weight
    numerators, denominators = fit.target.terms(score.units, estimand)
    total_denominators = denominators @ weight
    theta = numerators @ weight / total_denominators
    moment = score.moment([estimand], theta)
    to_effects = fit.target.contrasts(len(theta)) / total_denominators
    held_out = to_effects @ moment(score.units) * weight
    return held_out, np.array([to_effects @ moment(units) * weight for units in by_fold])
