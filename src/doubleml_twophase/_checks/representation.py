"""Does the weighted phase 2 look like the cohort, in everything that is known for both?

For a phase-1 quantity x with stratum means xbar, the sampled units' sum of w (x - xbar) has mean zero and variance
sum over the cohort of (1/q - 1) (x - xbar)^2, if they were drawn as declared. Each column gives one such test for its
mean and one for each of its levels or fifths, and all share one false-alarm rate by Bonferroni's bound.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._columns import coding
from .._common import Array
from .._warnings import SamplingWarning, warn

_FALSE_ALARM_RATE = 0.005  # Of all the tests together: one sound sample in 200.
_UNSAMPLED_COMPARED = 100_000  # Bounds the time for a huge cohort. The tests allow for the noise of taking a part.
_MOST_NUMERIC_LEVELS = 20  # So few distinct numbers may be codes, and each gets a test of its own.
_N_BINS = 5  # More numbers are cut into fifths, which show a loss of both ends that the mean does not.
_MOST_CELLS = 1_000_000  # Bounds the memory of a table of strata by levels.
_ROUNDING = 1e-11  # For each unit, on a scale of one. A smaller gap is rounding error, however small its variance.
_MOST_DESCRIBED = 3  # The message only names any further columns, so that it stays short.
# Two means are shown with as many significant digits as tell them apart, within these limits.
_FEWEST_DIGITS = 3
_MOST_DIGITS = 11


@dataclass(frozen=True)
class _Test:
    z: float
    finding: str  # For the message.
    is_mean: bool = False


@dataclass(frozen=True)
class _Units:
    """The units that are compared, with the ``m`` sampled ones first. Each array has a column for each of them.

    The three rows of ``variance_factors`` multiply (x - xbar)^2. Two give estimates of the variance due to phase 2:
    from the cohort, and from the sampled units. The third gives that due to comparing only a part of the cohort.
    """

    stratum: Array
    n_strata: int
    m: int
    stands_for: Array  # How many units of the cohort each counts as.
    weight: Array  # The design weight, which is zero for the unsampled.
    variance_factors: Array

    @classmethod
    def of(cls, positions: Array, weights: Array, strata: Array, probability: Array | None) -> "_Units":
        m = len(weights)
        sizes = np.bincount(strata)
        n_strata = len(sizes)
        stratum = strata[positions].astype(np.intp)
        n_unsampled = sizes - np.bincount(stratum[:m], minlength=n_strata)
        n_unsampled_compared = np.bincount(stratum[m:], minlength=n_strata)
        unsampled_stands_for = n_unsampled / np.maximum(n_unsampled_compared, 1)
        stands_for = np.concatenate([np.ones(m), unsampled_stands_for[stratum[m:]]])
        weight = np.concatenate([weights, np.zeros(len(positions) - m)])

        from_sample = weight * (weight - 1)
        # The odds against being sampled, 1 / q - 1. Without declared chances, their weighted mean in the stratum.
        if probability is None:
            mean_odds = _ratio(np.bincount(stratum, from_sample, n_strata), np.bincount(stratum, weight, n_strata))
            odds = mean_odds[stratum]
        else:
            odds = 1 / probability[positions] - 1
        from_cohort = stands_for * odds
        from_taking_a_part = stands_for * (stands_for - 1)
        variance_factors = np.array([from_cohort, from_sample, from_taking_a_part])
        return cls(stratum, n_strata, m, stands_for, weight, variance_factors)


def check_represents_cohort(
    values: Mapping[str, pd.Series],
    rows: Array,
    weights: Array,
    strata: Array,
    probability: Array | None = None,
    extra_remedy: Mapping[str, str] | None = None,
    design_effect: float = 1.0,
) -> None:
    """Warn if entering phase 2 depended on a column in a way that the weights do not undo.

    ``values`` (by label), the stratum codes ``strata`` and, if known, ``probability`` cover every unit. ``rows``
    holds the positions of the sampled units, and ``weights`` their weights. ``extra_remedy`` is by label, and
    ``design_effect`` multiplies every variance.
    """
    if len(rows) == len(strata):
        return
    positions = _compared_positions(rows, len(strata))
    stratum = strata[positions].astype(np.intp)
    labels = [label for label, column in values.items() if not _is_fixed_by_stratum(column, stratum, positions)]
    if not labels:
        return
    units = _Units.of(positions, weights, strata, probability)
    tests = {label: list(_tests(values[label].iloc[positions], units)) for label in labels}
    if failures := _failures(tests, design_effect):
        _warn_of_failures(failures, extra_remedy or {})


def _failures(tests: Mapping[str, list[_Test]], design_effect: float) -> dict[str, _Test]:
    """By label, the failed test that a column is described by: that of its mean, or else that with the largest z."""
    n_tests = sum(len(column_tests) for column_tests in tests.values())
    critical_z = -ndtri(_FALSE_ALARM_RATE / 2 / max(n_tests, 1)) * np.sqrt(design_effect)
    failures = {}
    for label, column_tests in tests.items():
        if failed := [test for test in column_tests if test.z > critical_z]:
            failures[label] = max(failed, key=lambda test: (test.is_mean, test.z))
    return failures


def _warn_of_failures(failures: Mapping[str, _Test], extra_remedy: Mapping[str, str]) -> None:
    labels = sorted(failures, key=lambda label: -failures[label].z)
    described = labels[:_MOST_DESCRIBED]
    findings = [f"{label} {failures[label].finding} in the weighted phase 2." for label in described]
    # A level may be rare, a fifth ends at an extreme, and a mean may be one unit's doing.
    safe_findings = [f"{label} differs between phase 1 and the weighted phase 2." for label in described]
    others = [f"{label} differs too." for label in labels[_MOST_DESCRIBED:]]
    remedies = dict.fromkeys(remedy for label, remedy in extra_remedy.items() if label in failures)
    message = (
        "Chance hardly explains this, so phase 2 does not represent the cohort and the estimate may be biased. Did "
        "sampling depend on such a column? Add it to the strata, or correct the probabilities. If some who were "
        "invited did not respond, say who was invited (invited, or invited_col). If the subsample was not designed, "
        "have the probabilities estimated (model_sampling='auto', or unknown_probabilities=True)."
    )
    end = [*others, message, *remedies]
    warn(" ".join(findings + end), SamplingWarning, safe=" ".join(safe_findings + end))


def _compared_positions(rows: Array, n: int) -> Array:
    """The sampled units, then the unsampled ones or, in a huge cohort, a fixed random part of them."""
    n_wanted = max(_UNSAMPLED_COMPARED, 2 * len(rows))
    if n <= 2 * n_wanted:
        is_compared = np.ones(n, dtype=bool)
    else:
        is_compared = np.zeros(n, dtype=bool)
        is_compared[np.random.default_rng(0).integers(n, size=n_wanted)] = True
    is_compared[rows] = False
    return np.append(rows, np.flatnonzero(is_compared))


def _is_fixed_by_stratum(column: pd.Series, stratum: Array, positions: Array) -> bool:
    """A number that the stratum fixes, as it often does the treatment and the outcome, cannot fail a test."""
    if not (isinstance(column.dtype, np.dtype) and coding.is_numeric(column)):
        return False
    values = column.to_numpy()[positions]
    value_of_stratum = np.empty(stratum.max() + 1, values.dtype)
    value_of_stratum[stratum] = values
    return np.array_equal(value_of_stratum[stratum], values)


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Their quotient, or zero where the denominator is not positive."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.inf))


def _z(gap: Array, variances: Array) -> Array:
    """|gap| / sqrt(max(V_cohort, V_sample) + V_part). ``variances`` has a row for each of the `_Units`' factors."""
    from_cohort, from_sample, from_taking_a_part = variances
    # The larger of two estimates, so that neither outliers nor rare levels raise a false alarm.
    variance = np.maximum(from_cohort, from_sample) + from_taking_a_part
    return _ratio(np.abs(gap), np.sqrt(variance))


def _tests(column: pd.Series, units: _Units) -> Iterator[_Test]:
    """Of a column that covers the compared units: its mean if it holds numbers, and the share of each level."""
    numbers = coding.numbers_or_none(column)
    if numbers is None:
        codes, levels = coding.factorize(column)
        if not _is_of_phase2_only(codes, units.m):
            yield from _test_levels(codes, [repr(level) for level in levels], units)
        return
    codes, names = _levels_of_numbers(numbers)
    # NaN does not equal itself, so infinity stands for it.
    if _is_of_phase2_only(np.nan_to_num(numbers, nan=np.inf, posinf=np.inf), units.m):
        return
    if len(names) > 1:
        yield _test_mean(numbers, units)
    # Of two numbers and no missing value, the mean says all that the shares do.
    if len(names) > 2 or codes.min() < 0:
        yield from _test_levels(codes, names, units)


def _is_of_phase2_only(values: Array, m: int) -> bool:
    """Whether the unsampled units, which follow the first m, all hold a blank or a placeholder."""
    unsampled = values[m:]
    if len(unsampled) == 0:
        return True
    filler = unsampled[0]
    return bool(np.all(unsampled == filler) and not np.any(values[:m] == filler))


def _levels_of_numbers(numbers: Array) -> tuple[Array, list[str]]:
    """Level codes (-1 where missing) and the levels' names: each value if there are few, and otherwise fifths."""
    known = np.isfinite(numbers)
    ordered = np.sort(numbers[known])
    distinct = np.concatenate([ordered[:1], ordered[1:][np.diff(ordered) > 0]])
    if len(distinct) <= _MOST_NUMERIC_LEVELS:
        lower_ends = distinct
        names = [f"{value:g}" for value in distinct]
    else:
        lower_ends = np.unique(ordered[np.arange(_N_BINS) * len(ordered) // _N_BINS])
        upper_ends = [*lower_ends[1:], ordered[-1]]
        names = [f"between {low:.4g} and {high:.4g}" for low, high in zip(lower_ends, upper_ends, strict=True)]
    codes = np.searchsorted(lower_ends, numbers, "right") - 1
    return np.where(known, codes, -1), names


def _test_mean(numbers: Array, units: _Units) -> _Test:
    """The test of gap = sum w (x - xbar), over the units whose number x is known."""
    known = np.isfinite(numbers)
    # On a scale of one, so that squares cannot overflow and rounding error has a known size.
    scale = np.abs(numbers[known]).max()
    x = np.where(known, numbers / scale, 0.0)
    stands_for = units.stands_for * known
    weight = units.weight * known
    stratum_means = _ratio(np.bincount(units.stratum, stands_for * x), np.bincount(units.stratum, stands_for))
    residual = (x - stratum_means[units.stratum]) * known
    gap = weight @ residual
    z = _z(gap, units.variance_factors @ residual**2) if abs(gap) > _ROUNDING * stands_for.sum() else 0.0

    cohort_mean = scale * _ratio(stands_for @ x, stands_for.sum())
    sample_mean = scale * _ratio(weight @ x, weight.sum())
    digits = _digits_to_tell_apart(cohort_mean, sample_mean)
    return _Test(float(z), f"averages {cohort_mean:.{digits}g} in phase 1 but {sample_mean:.{digits}g}", is_mean=True)


def _digits_to_tell_apart(first: float, second: float) -> int:
    for digits in range(_FEWEST_DIGITS, _MOST_DIGITS + 1):
        if f"{first:.{digits}g}" != f"{second:.{digits}g}":
            return digits
    return _FEWEST_DIGITS


def _test_levels(codes: Array, names: list[str], units: _Units) -> Iterator[_Test]:
    """The test of gap = sum w (x - xbar) for the indicator x of each level. The code -1 is the level "missing"."""
    codes = np.where(codes < 0, len(names), codes)
    names = [*names, "missing"]
    counts = np.bincount(codes, minlength=len(names))
    n_tested = min(int(np.count_nonzero(counts)), _MOST_CELLS // units.n_strata + 1)
    tested = np.argsort(-counts, kind="stable")[:n_tested]
    # Rare levels beyond those share one last column, which is not tested.
    column_of_level = np.full(len(names), n_tested)
    column_of_level[tested] = np.arange(n_tested)
    shape = (units.n_strata, n_tested + 1)
    cell = np.ravel_multi_index((units.stratum, column_of_level[codes]), shape)

    cohort = _cell_sums(units.stands_for, cell, shape)
    sample = _cell_sums(units.weight, cell, shape)
    share = _ratio(cohort, cohort.sum(axis=1, keepdims=True))
    gap = (sample - share * sample.sum(axis=1, keepdims=True)).sum(axis=0)
    variances = [_indicator_variance(_cell_sums(factor, cell, shape), share) for factor in units.variance_factors]
    z = _z(gap, np.array(variances))

    in_cohort = cohort.sum(axis=0) / cohort.sum()
    in_sample = sample.sum(axis=0) / sample.sum()
    for j, level in enumerate(tested):
        yield _Test(z[j], f"is {names[level]} for {in_cohort[j]:.1%} of the units in phase 1 but {in_sample[j]:.1%}")


def _cell_sums(values: Array, cell: Array, shape: tuple[int, int]) -> Array:
    """The sums of ``values`` (n_units,) in a table of strata by levels. ``cell`` is each unit's flat position in it."""
    n_strata, n_levels = shape
    return np.bincount(cell, values, n_strata * n_levels).reshape(shape)


def _indicator_variance(factor_sums: Array, share: Array) -> Array:
    """sum f (x - xbar)^2 for the indicator x of each level, as (n_levels,).

    ``factor_sums`` are the sums of f, and ``share`` is xbar. Both are (n_strata, n_levels).
    """
    sums_of_other_levels = factor_sums.sum(axis=1, keepdims=True) - factor_sums
    return np.asarray((factor_sums * (1 - share) ** 2 + sums_of_other_levels * share**2).sum(axis=0))
