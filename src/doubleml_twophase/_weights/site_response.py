"""Weight each site's measured units up to its invited ones, where the sites differ in their rates of response.

A model of response shrinks the sites' rates, or does not know them at all. Either leaves part of their bias.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import chi2

from .._checks.labelled_groups import FEWEST_SITES, LARGE_SITE, count_of
from .._common import Array
from .._sample.groupings import find_groupings
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, warn

# A site's size is the number of measured units that it would have at its strata's rates. That does not select on
# its own response.
_SMALLEST_SITE = 2  # Of smaller sites, too many have nobody to weight up. They keep the model's chances.
_SIZE_CLASSES = (_SMALLEST_SITE, 4, 8)  # Empty sites are mostly small, so sites of their own size stand for them.
_IMPLAUSIBLY_EMPTY = 10  # A larger site has no measured unit with a chance below 1 in 20,000.
# Calibrating large sites that do not differ costs little precision, so modest evidence is enough. Small ones cost more.
_LEVEL_IF_LARGE = 0.05
_LEVEL_IF_SMALL = 0.001
_MOST_FOLLOWED_BY_A_CURVE = 20  # Over so few values of a number, the model follows part of any pattern.
_LEAST_ODDS = 1e-12  # A classifier may give every measured unit of a site the chance 1.


class _Sites(NamedTuple):
    """One way to sort the cohort into sites."""

    codes: Array  # (n,)
    label: str | None  # What messages call them. Clusters have none, since whole ones often do not respond.
    may_be_fitted: bool = False  # Whether the model of response may have fitted much of their rates.


def calibrated_to_sites(response: Array, sample: TwoPhaseSample, invited: Array, absorbed: Sequence[Array]) -> Array:
    """The model's chances r (n,), calibrated to each kind of site in turn. Each step may disturb the one before.

    Each kind is followed by its cells of site and stratum, since a site may lose its controls and keep its cases.
    ``invited`` is a mask (n,). ``absorbed`` has the rows' levels (n,) of each of a table's fixed effects.
    """
    design = sample.design
    stratum = design.strata.codes.astype(np.int64)
    units = _Units(invited, design.sampled, _ratio_of_totals(stratum, design.sampled, invited))
    for sites in _kinds_of_site(sample, absorbed):
        # Where the model has fitted the sites' rates, its residuals no longer show that they differ.
        expected = units.usual_rate if sites.may_be_fitted else response
        cell = units.cells(sites.codes, stratum)
        if units.rates_differ(sites.codes, expected) or units.rates_differ(cell, expected):
            response = units.calibrated(response, sites.codes, within=np.zeros_like(stratum))
            response = units.calibrated(response, cell, within=stratum)
        if sites.label is not None:
            _warn_of_gaps(units.is_in_unexplained_gap(sites.codes) | units.is_in_unexplained_gap(cell), sites.label)
    return response


class _Units(NamedTuple):
    """Who was invited and who was measured, and the ``usual_rate`` of response in each unit's stratum. All are (n,)."""

    is_invited: Array
    is_measured: Array
    usual_rate: Array

    def size(self, site: Array) -> Array:
        """For each unit, how many its ``site`` (n,) would have measured at the usual rates."""
        return np.asarray(np.bincount(site, self.usual_rate * self.is_invited)[site])

    def cells(self, site: Array, stratum: Array) -> Array:
        """Each unit's cell of ``site`` and ``stratum``, all (n,). A small cell joins the largest of its site."""
        cell = pd.factorize(site * (stratum.max() + 1) + stratum)[0]
        size = self.size(cell)
        in_largest_cell = pd.Series(size).groupby(site).transform("idxmax").to_numpy()
        return np.asarray(np.where(size >= LARGE_SITE, cell, cell[in_largest_cell]))

    def is_in_unexplained_gap(self, site: Array) -> Array:
        """Whether each unit's ``site`` (n,) has no measured unit, and is too large for that to be chance."""
        is_in_empty_site = np.bincount(site, self.is_measured)[site] == 0
        return np.asarray(is_in_empty_site & (self.size(site) > _IMPLAUSIBLY_EMPTY))

    def rates_differ(self, site: Array, expected: Array) -> bool:
        """Pearson's test of the numbers measured in the sites that are not too small, against ``expected`` chances."""
        is_tested = self.is_invited & (self.size(site) >= _SMALLEST_SITE)
        n_sites = len(np.unique(site[is_tested]))
        if n_sites < 2:
            return False
        excess = np.bincount(site, is_tested * (self.is_measured - expected))
        variance = np.bincount(site, is_tested * expected * (1 - expected))
        statistic = np.sum(excess**2 / np.maximum(variance, _LEAST_ODDS))
        are_large = self.is_measured[is_tested].sum() >= LARGE_SITE * n_sites
        return bool(chi2.sf(statistic, n_sites - 1) < (_LEVEL_IF_LARGE if are_large else _LEVEL_IF_SMALL))

    def calibrated(self, response: Array, site: Array, within: Array) -> Array:
        """The chances ``response``, calibrated in each site that is not too small. The arrays are (n,).

        An empty site is stood for by sites of its size that have its value of ``within``.
        """
        size = self.size(site)
        is_calibrated = size >= _SMALLEST_SITE
        size_class = np.digitize(size, _SIZE_CLASSES) + (len(_SIZE_CLASSES) + 1) * within
        is_lost = self.is_invited & ~self.is_measured
        return np.where(
            is_calibrated, _calibrated_response(response, site, size_class, self.is_measured, is_lost), response
        )


def _warn_of_gaps(is_in_gap: Array, label: str) -> None:
    """``is_in_gap`` (n,) marks the rows of any large site, or cell of site and stratum, where nobody was measured."""
    if is_in_gap.any():
        message = (
            f"For one value of {label}, many could have been measured but nobody was, in all or in one stratum. Other "
            "units stand in for them, so any result can be biased, and most of all one for that value. Merge it with a "
            "similar value, or leave it out with subset."
        )
        example = f"The row at position {is_in_gap.argmax()} has that value and stratum."
        warn(f"{message} {example}", SamplingWarning, safe=message)


def _kinds_of_site(sample: TwoPhaseSample, absorbed: Sequence[Array]) -> Iterator[_Sites]:
    """The levels of phase-1 categories, the values of numeric phase-1 columns, absorbed levels and a survey's groups.

    The model can follow any pattern over a few levels or values. It does not know absorbed levels or a survey's groups
    as such, so those count however few they are.
    """
    assert sample.phase1 is not None
    covariates = sample.phase1.covariates
    for grouping in find_groupings(covariates):
        if count_of(grouping.codes) >= FEWEST_SITES:
            yield _Sites(grouping.codes, grouping.label, may_be_fitted=True)
    for name, column in covariates.columns.items():
        if column.levels is None and len(pd.unique(column.values[sample.rows])) <= sample.m / _SMALLEST_SITE:
            codes, values = pd.factorize(column.values, use_na_sentinel=False)
            if len(values) >= FEWEST_SITES:
                yield _Sites(codes, repr(name), may_be_fitted=len(values) <= _MOST_FOLLOWED_BY_A_CURVE)
    for levels in absorbed:
        yield _Sites(levels, "an absorbed column")
    for group in sample.design.survey_groups:
        if count_of(group) > 1:
            yield _Sites(group, None if group is sample.design.clusters else "the survey strata")


def _calibrated_response(response: Array, site: Array, size_class: Array, is_measured: Array, is_lost: Array) -> Array:
    """r with 1 / r = (1 + c_s o) (1 + c_k o), where o is the model's odds against responding. All arrays are (n,).

    c_s makes the measured units of site s add up to its invited ones. c_k then adds the invited of the sites in size
    class k where nobody was measured. Those sites keep the model's r. Units count alike here, so that a few large
    design weights do not decide a site's rate.
    """
    odds = np.maximum(1 / response - 1, _LEAST_ODDS)
    is_in_empty_site = np.bincount(site, is_measured)[site] == 0
    within_site = 1 + odds * _ratio_of_totals(site, is_lost, odds * is_measured)
    for_empty_sites = 1 + odds * _ratio_of_totals(
        size_class, is_lost & is_in_empty_site, within_site * odds * is_measured
    )
    return np.where(is_in_empty_site, response, 1 / (within_site * for_empty_sites))


def _ratio_of_totals(group: Array, numerator: Array, denominator: Array) -> Array:
    """For each unit, the ratio of two totals over its group, or 0 if the second is 0. All arrays are (n,)."""
    top = np.bincount(group, numerator)
    bottom = np.bincount(group, denominator)
    return np.asarray(np.divide(top, bottom, out=np.zeros(len(bottom)), where=bottom > 0)[group])
