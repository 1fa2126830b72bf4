"""Weight each site's measured units up to its invited ones, where the sites differ in their rates of response.

A model of response shrinks the sites' rates, or does not know them at all. Either leaves part of their bias.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.stats import chi2

from .._checks.labelled_groups import FEWEST_SITES, LARGE_SITE, count_of
from .._common import TINY, Array
from .._sample.groupings import find_groupings
from .._sample.sample import TwoPhaseSample

_SMALLEST_SITE = 2  # Measured units, on average. Of smaller sites, too many have nobody to weight up.
# Calibrating large sites that do not differ costs little precision, so modest evidence is enough. Small ones cost more.
_LEVEL_IF_LARGE = 0.05
_LEVEL_IF_SMALL = 0.001
_LEAST_ODDS = 1e-12  # A classifier may give every measured unit of a site the chance 1.


def calibrated_to_sites(response: Array, sample: TwoPhaseSample, invited: Array, absorbed: Sequence[Array]) -> Array:
    """The model's chances r (n,), calibrated to each kind of site in turn.

    ``invited`` is a mask (n,). ``absorbed`` has the rows' levels (n,) of each of a table's fixed effects.
    """
    is_measured = sample.design.sampled
    overall_rate = np.full(sample.n, sample.m / invited.sum())
    for site, is_in_model in _kinds_of_site(sample, absorbed):
        # Where the model has fitted the sites' rates, its residuals no longer show that they differ.
        expected = overall_rate if is_in_model else response
        if _rates_differ(site[invited], is_measured[invited], expected[invited]):
            response = _calibrated_response(response, site, is_measured, invited & ~is_measured)
    return response


def _kinds_of_site(sample: TwoPhaseSample, absorbed: Sequence[Array]) -> list[tuple[Array, bool]]:
    """Each row's site (n,), and whether the model of response has fitted the sites' rates.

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
    kinds += [(site, False) for site in numbers if count_of(site) >= FEWEST_SITES]
    kinds += [(site, False) for site in [*absorbed, *sample.design.survey_groups]]
    return kinds


def _rates_differ(site: Array, is_measured: Array, expected: Array) -> bool:
    """Pearson's test of the sites' numbers measured, against the ``expected`` chances. The arrays cover the invited.

    It is False for sites that are too small to calibrate.
    """
    n_sites = np.count_nonzero(np.bincount(site))
    measured_per_site = is_measured.sum() / n_sites
    if n_sites == 1 or measured_per_site < _SMALLEST_SITE:
        return False
    excess = np.bincount(site, is_measured - expected)
    variance = np.bincount(site, expected * (1 - expected))
    statistic = np.sum(excess**2 / np.maximum(variance, TINY))
    level = _LEVEL_IF_LARGE if measured_per_site >= LARGE_SITE else _LEVEL_IF_SMALL
    return bool(chi2.sf(statistic, n_sites - 1) < level)


def _calibrated_response(response: Array, site: Array, is_measured: Array, is_lost: Array) -> Array:
    """r with 1 / r = (1 + c_s o) (1 + c o), where o is the model's odds against responding. All arrays are (n,).

    c_s makes the measured units of site s add up to its invited ones. c then adds the invited of the sites where nobody
    was measured. Those sites keep the model's r. Units count alike here, so that a few large design weights do not
    decide a site's rate.
    """
    odds = np.maximum(1 / response - 1, _LEAST_ODDS)
    measured_odds = odds * is_measured
    is_in_empty_site = np.bincount(site, is_measured)[site] == 0

    n_lost = np.bincount(site, is_lost & ~is_in_empty_site)
    site_factor = n_lost / np.maximum(np.bincount(site, measured_odds), TINY)
    weight_within_site = 1 + site_factor[site] * odds
    common_factor = np.sum(is_lost & is_in_empty_site) / (weight_within_site @ measured_odds)
    weight = weight_within_site * (1 + common_factor * odds)
    return np.where(is_in_empty_site, response, 1 / weight)
