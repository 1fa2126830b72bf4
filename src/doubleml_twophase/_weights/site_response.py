"""Weight each site's measured units up to its invited ones, where the sites differ in their rates of response.

A model of response shrinks the sites' rates, or does not know them at all. Either leaves part of their bias.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.stats import chi2

from .._checks.labelled_groups import FEWEST_SITES, LARGE_SITE, count_of
from .._common import Array
from .._sample.groupings import find_groupings
from .._sample.sample import TwoPhaseSample

# A site's size is the number of measured units that it would have at the overall rate.
_SMALLEST_SITE = 2  # Of smaller sites, too many have nobody to weight up. They keep the model's chances.
_SIZE_CLASSES = (_SMALLEST_SITE, 4, 8)  # Empty sites are mostly small, so sites of their own size stand for them.
# Calibrating large sites that do not differ costs little precision, so modest evidence is enough. Small ones cost more.
_LEVEL_IF_LARGE = 0.05
_LEVEL_IF_SMALL = 0.001
_MOST_FOLLOWED_BY_A_CURVE = 20  # Over so few values of a number, the model follows part of any pattern.
_LEAST_ODDS = 1e-12  # A classifier may give every measured unit of a site the chance 1.


def calibrated_to_sites(response: Array, sample: TwoPhaseSample, invited: Array, absorbed: Sequence[Array]) -> Array:
    """The model's chances r (n,), calibrated to each kind of site in turn. Only the last adds up exactly.

    ``invited`` is a mask (n,). ``absorbed`` has the rows' levels (n,) of each of a table's fixed effects.
    """
    overall_rate = sample.m / invited.sum()
    is_measured = sample.design.sampled
    for site, may_be_fitted in _kinds_of_site(sample, absorbed):
        # Sizes go by the invited, since the number who responded would select on response.
        size = overall_rate * np.bincount(site, invited)[site]
        is_large = size >= _SMALLEST_SITE
        tested = invited & is_large
        # Where the model has fitted the sites' rates, its residuals no longer show that they differ.
        expected = np.full(sample.n, overall_rate) if may_be_fitted else response
        if _rates_differ(site[tested], is_measured[tested], expected[tested]):
            size_class = np.digitize(size, _SIZE_CLASSES)
            calibrated = _calibrated_response(response, site, size_class, is_measured, invited & ~is_measured)
            response = np.where(is_large, calibrated, response)
    return response


def _kinds_of_site(sample: TwoPhaseSample, absorbed: Sequence[Array]) -> list[tuple[Array, bool]]:
    """Each row's site (n,), and whether the model of response may have fitted much of the sites' rates.

    Sites may be the levels of a phase-1 category or the values of a numeric phase-1 column. The model can follow any
    pattern over a few of those. It does not know the design's groups at all, so they count however few they are.
    """
    assert sample.phase1 is not None
    covariates = sample.phase1.covariates
    most_values = sample.m / _SMALLEST_SITE
    categories = [grouping.codes for grouping in find_groupings(covariates)]
    numbers = [
        pd.factorize(column.values, use_na_sentinel=False)[0]
        for column in covariates.columns.values()
        if column.levels is None and len(pd.unique(column.values[sample.rows])) <= most_values
    ]
    kinds = [(site, True) for site in categories if count_of(site) >= FEWEST_SITES]
    kinds += [(site, count_of(site) <= _MOST_FOLLOWED_BY_A_CURVE) for site in numbers if count_of(site) >= FEWEST_SITES]
    kinds += [(site, False) for site in [*absorbed, *sample.design.survey_groups]]
    return kinds


def _rates_differ(site: Array, is_measured: Array, expected: Array) -> bool:
    """Pearson's test of the sites' numbers measured, against the ``expected`` chances. The arrays are (n_invited,)."""
    n_sites = len(np.unique(site))
    if n_sites < 2:
        return False
    excess = np.bincount(site, is_measured - expected)
    variance = np.bincount(site, expected * (1 - expected))
    statistic = np.sum(excess**2 / np.maximum(variance, _LEAST_ODDS))
    level = _LEVEL_IF_LARGE if is_measured.sum() >= LARGE_SITE * n_sites else _LEVEL_IF_SMALL
    return bool(chi2.sf(statistic, n_sites - 1) < level)


def _calibrated_response(response: Array, site: Array, size_class: Array, is_measured: Array, is_lost: Array) -> Array:
    """r with 1 / r = (1 + c_s o) (1 + c_k o), where o is the model's odds against responding. All arrays are (n,).

    c_s makes the measured units of site s add up to its invited ones. c_k then adds the invited of the sites in size
    class k where nobody was measured. Those sites keep the model's r. Units count alike here, so that a few large
    design weights do not decide a site's rate.
    """
    odds = np.maximum(1 / response - 1, _LEAST_ODDS)
    is_in_empty_site = np.bincount(site, is_measured)[site] == 0
    within_site = 1 + odds * _factor(site, is_lost, odds * is_measured)
    for_empty_sites = 1 + odds * _factor(size_class, is_lost & is_in_empty_site, within_site * odds * is_measured)
    return np.where(is_in_empty_site, response, 1 / (within_site * for_empty_sites))


def _factor(group: Array, is_lost: Array, stands_for: Array) -> Array:
    """For each unit, the number lost in its group, over the number that the group's measured units stand for so far.

    It is 0 in a group without any of those. All arrays are (n,).
    """
    n_lost = np.bincount(group, is_lost)
    total = np.bincount(group, stands_for)
    return np.asarray(np.divide(n_lost, total, out=np.zeros(len(total)), where=total > 0)[group])
