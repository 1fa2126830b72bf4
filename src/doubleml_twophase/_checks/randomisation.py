"""Whether the treatment looks as if it had been assigned with its declared chances."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from .._columns.covariates import Covariates
from .._common import Array, group_sums, is_constant_within, quantile
from .._sample.design import Design
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, warn
from .labelled_groups import numbered_groups

_FALSE_ALARM_RATE = 0.002  # Of all the tests together, by Bonferroni's bound: one sound trial in 500.
_MANY_LEVELS = 10  # Of fewer, each is large enough for its own test.
_LEVELS_FALSE_ALARM_RATE = 1e-4  # For each category, so that it adds little to the rate above.
_ROUNDING = 1e-12  # A column whose range is a smaller share of its size varies only by rounding error.


class _Units(NamedTuple):
    """Those on whom a test is made: phase 2, or the whole cohort."""

    rows: Array  # (n_units,) their positions in phase 1
    in_arm: Array  # (n_arms, n_units)
    inverse_q: Array  # (n_units,)


class _Test(NamedTuple):
    """Of whether the treatment departs from its chances along ``column`` (n_units,) or, without one, on average."""

    where: str  # For the message.
    units: _Units
    column: Array | None


def check_randomisation(sample: TwoPhaseSample) -> None:
    """Warn of the first test in which an arm's share departs from its declared chance pi_k.

    Under the declared chances, 1{A = k} - pi_k has mean zero, whatever pi_k and the covariates are.
    """
    assert sample.propensity is not None
    design = sample.design
    tests = _tests(sample, sample.propensity)
    critical_t = quantile(1 - _FALSE_ALARM_RATE / 2 / len(tests) / len(sample.free_arms), design.dof)
    for (where, units, column), arm in product(tests, sample.free_arms):
        weight = design.survey_weight(units.rows) * units.inverse_q
        chance = sample.propensity[arm, units.rows]
        x = np.ones(len(weight)) if column is None else _centred(column, weight)
        score, variance = _score_and_variance(design, units, arm, chance, x, weight)
        if variance > 0 and abs(score) > critical_t * np.sqrt(variance):
            seen, declared = np.average([units.in_arm[arm], chance], axis=1, weights=weight)
            shares = f" ({seen:.1%} are {sample.arm_names[arm]}, for {declared:.1%} declared)" if column is None else ""
            _warn_of_departure(sample, where, shares)
            return
    for name in _categories_that_depart(sample):
        _warn_of_departure(sample, f"between the levels of {name!r}", "")


def _warn_of_departure(sample: TwoPhaseSample, where: str, shares: str) -> None:
    warn(
        f"The {sample.role} {sample.treatment_name!r} departs from its declared chances {where}, by more than chance "
        f"explains{shares}. The estimate trusts those chances, so it may be biased. Check that they are the chances of "
        f"the treated level, that the {sample.role} is the assigned one, and that no units were lost; or leave "
        "propensity out.",
        SamplingWarning,
        safe=True,
    )


def _categories_that_depart(sample: TwoPhaseSample) -> list[str]:
    """The categories and whole numbers whose many levels depart together, each too little to show alone.

    Whole clusters that were assigned at random would depart like that too, so they are not tested.
    """
    assert sample.propensity is not None
    clusters = sample.design.clusters
    if clusters is not None and is_constant_within(sample.a, clusters[sample.rows]):
        return []
    residuals = (sample.weight * (sample.in_arm - sample.propensity[:, sample.rows]))[sample.free_arms]
    return [
        name
        for name, level in [*_categories(sample.covariates), *numbered_groups(sample.covariates)]
        if len(np.unique(level)) >= _MANY_LEVELS
        and min(agreement_p_value(of_arm, level) for of_arm in residuals) < _LEVELS_FALSE_ALARM_RATE
    ]


def agreement_p_value(residuals: Array, level: Array) -> float:
    """The test that independent residuals r of mean 0 agree within levels by chance alone. Both arrays are (m,).

    The sum of r_i r_j over a level's pairs i != j has the mean 0, and the variance b^2 = 2 sum r_i^2 r_j^2. The total
    over the levels is skewed as a chi-square is, with (sum b^2)^3 / (sum b^3)^2 degrees of freedom.
    """
    sums, squares, fourth_powers = group_sums(np.array([residuals, residuals**2, residuals**4]), level, level.max() + 1)
    sd = np.sqrt(2 * np.maximum(squares**2 - fourth_powers, 0))
    if not sd.any():
        return 1.0
    # With a rare arm, the few pairs may all have small residuals by luck. The pooled variance guards against that.
    sizes = np.bincount(level)
    pooled_sd = np.mean(residuals**2) * np.sqrt(2.0 * sizes @ (sizes - 1))
    z = np.sum(sums**2 - squares) / max(np.linalg.norm(sd), pooled_sd)
    relative_sd = sd / sd.max()
    dof = np.sum(relative_sd**2) ** 3 / np.sum(relative_sd**3) ** 2
    return float(chdtrc(dof, max(dof + z * np.sqrt(2 * dof), 0)))


def _categories(covariates: Covariates) -> list[tuple[str, Array]]:
    """Each category's name and levels (m,). A missing value, coded -1, is a level of its own."""
    return [(name, column.values + 1) for name, column in covariates.columns.items() if column.levels is not None]


def _tests(sample: TwoPhaseSample, propensity: Array) -> list[_Test]:
    """On average, along the last arm's chance, and along each covariate. The first two use all units that they can."""
    sampled = _Units(sample.rows, sample.in_arm, 1 / sample.design.q)
    if sample.treatment is None or np.isnan(propensity).any():
        known = sampled
    else:
        in_arm = sample.treatment == np.arange(sample.n_arms)[:, None]
        known = _Units(np.arange(sample.n), in_arm, np.ones(sample.n))
    tests = [
        _Test("in all", known, None),
        _Test("where its declared chance is high or low", known, propensity[-1, known.rows]),
    ]
    matrix, term_names = sample.covariates.encoded
    for term_name, column in zip(term_names, matrix.T, strict=True):
        covariate, _, _ = term_name.partition("=")
        tests.append(_Test(f"by the covariate {covariate!r}", sampled, column))
    return tests


def _score_and_variance(
    design: Design, units: _Units, arm: int, chance: Array, x: Array, weight: Array
) -> tuple[float, float]:
    """U = sum w x (1{A = k} - pi_k) for the arm k, and its variance. ``chance`` is pi_k, and all three are (n_units,).

    The variance is the larger of two, so that neither a rare column nor randomised clusters raise a false alarm:
    sum (w x)^2 pi_k (1 - pi_k), which holds if units were assigned independently, and the design's own estimate.
    """
    score = (weight * x) @ (units.in_arm[arm] - chance)
    variance = (weight * x) ** 2 @ (chance * (1 - chance))
    if design.clusters is not None or not design.is_census:
        unit_scores = np.zeros((1, design.n))
        unit_scores[0, units.rows] = units.inverse_q * x * (units.in_arm[arm] - chance)
        design_variance = design.n**2 * design.covariance(unit_scores - score / design.n)[0, 0]
        variance = max(variance, design_variance)
    return float(score), float(variance)


def _centred(column: Array, weight: Array) -> Array:
    """The column less its weighted mean, (n_units,). It is zero where missing, and throughout if it is constant."""
    known = ~np.isnan(column)
    if not known.any() or np.ptp(column[known]) < _ROUNDING * np.abs(column[known]).max():
        return np.zeros(len(column))
    return np.where(known, column - np.average(column[known], weights=weight[known]), 0)
