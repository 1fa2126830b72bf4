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

_FALSE_ALARM_RATE = 0.005
_UNSAMPLED_COMPARED = 100_000
_MOST_NUMERIC_LEVELS = 20
_N_BINS = 5
_MOST_CELLS = 1_000_000
_MOST_DESCRIBED = 3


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
    positions = _compared(rows, len(strata))
    stratum = strata[positions].astype(np.intp)
    values = {label: column for label, column in values.items() if not _follows(column, stratum, positions)}
    if not values:
        return
    units = _Units.of(positions, weights, strata, probability)
    tests = {label: list(_tests(column.iloc[positions], units)) for label, column in values.items()}
    n_tests = sum(len(own) for own in tests.values())
    bound = -ndtri(_FALSE_ALARM_RATE / 2 / max(n_tests, 1)) * np.sqrt(design_effect)
    failed = {label: [test for test in own if test.z > bound] for label, own in tests.items()}
    worst = {label: max(own, key=lambda test: (test.is_mean, test.z)) for label, own in failed.items() if own}
    if not worst:
        return
    labels = sorted(worst, key=lambda label: -worst[label].z)
    described = labels[:_MOST_DESCRIBED]
    findings = [f"{label} {worst[label].finding} in the weighted phase 2." for label in described]
    # A level may be rare, a fifth ends at an extreme, and a mean may be one unit's doing.
    safe = [f"{label} differs between phase 1 and the weighted phase 2." for label in described]
    others = [f"{label} differs too." for label in labels[_MOST_DESCRIBED:]]
    remedies = dict.fromkeys(remedy for label, remedy in (extra_remedy or {}).items() if label in worst)
    message = (
        "Chance hardly explains this, so phase 2 does not represent the cohort and the estimate may be biased. Did "
        "sampling depend on such a column? Add it to the strata, or correct the probabilities. If some who were "
        "invited did not respond, say who was invited (invited, or invited_col). If the subsample was not designed, "
        "have the probabilities estimated (model_sampling='auto', or unknown_probabilities=True)."
    )
    end = [*others, message, *remedies]
    warn(" ".join(findings + end), SamplingWarning, safe=" ".join(safe + end))


def _compared(rows: Array, n: int) -> Array:
    """The sampled units, then the unsampled ones or, in a huge cohort, a fixed random part of them."""
    wanted = max(_UNSAMPLED_COMPARED, 2 * len(rows))
    compared = np.full(n, n <= 2 * wanted)
    if n > 2 * wanted:
        compared[np.random.default_rng(0).integers(n, size=wanted)] = True
    compared[rows] = False
    return np.append(rows, np.flatnonzero(compared))


def _follows(column: pd.Series, stratum: Array, positions: Array) -> bool:
    """A number that the stratum fixes, as it often does the treatment and the outcome, cannot fail a test."""
    if not (isinstance(column.dtype, np.dtype) and coding.is_numeric(column)):
        return False
    values = column.to_numpy()[positions]
    of_stratum = np.empty(stratum.max() + 1, values.dtype)
    of_stratum[stratum] = values
    return np.array_equal(of_stratum[stratum], values)


@dataclass(frozen=True)
class _Test:
    z: float
    finding: str
    is_mean: bool = False


@dataclass(frozen=True)
class _Units:
    """Those that are `_compared`."""

    stratum: Array
    n_strata: int
    m: int
    stands_for: Array  # How many units of the cohort each counts as.
    weight: Array  # Zero for the unsampled.
    # Three factors of (x - xbar)^2: two estimates of the variance due to phase 2, and that due to taking a part.
    variance_factors: Array

    @classmethod
    def of(cls, positions: Array, weights: Array, strata: Array, probability: Array | None) -> "_Units":
        m, sizes = len(weights), np.bincount(strata)
        stratum, count = strata[positions].astype(np.intp), len(sizes)
        unsampled = sizes - np.bincount(stratum[:m], minlength=count)
        each = unsampled / np.maximum(np.bincount(stratum[m:], minlength=count), 1)
        stands_for, weight = np.r_[np.ones(m), each[stratum[m:]]], np.r_[weights, np.zeros(len(positions) - m)]
        observed = weight * (weight - 1)
        if probability is None:
            odds = _ratio(np.bincount(stratum, observed, count), np.bincount(stratum, weight, count))[stratum]
        else:
            odds = 1 / probability[positions] - 1
        factors = np.array([stands_for * odds, observed, stands_for * (stands_for - 1)])
        return cls(stratum, count, m, stands_for, weight, factors)


def _ratio(top: Array, bottom: Array) -> Array:
    return np.asarray(top / np.where(bottom > 0, bottom, np.inf))


def _z(gap: Array, variances: Array) -> Array:
    # The larger of two estimates, so that neither outliers nor rare levels raise a false alarm.
    return _ratio(np.abs(gap), np.sqrt(np.maximum(variances[0], variances[1]) + variances[2]))


def _tests(column: pd.Series, units: _Units) -> Iterator[_Test]:
    numbers = coding.numbers_or_none(column)
    if numbers is None:
        codes, levels = coding.factorize(column)
        names = [repr(level) for level in levels]
    else:
        codes, names = _levels_of_numbers(numbers)
    identity = codes if numbers is None else np.nan_to_num(numbers, nan=np.inf, posinf=np.inf)
    rest = identity[units.m :]
    if not len(rest) or (np.all(rest == rest[0]) and not np.any(identity[: units.m] == rest[0])):
        return  # A blank or a placeholder: this column was measured in phase 2 only.
    if numbers is not None and len(names) > 1:
        yield _test_mean(numbers, units)
    if numbers is None or len(names) > 2 or codes.min() < 0:
        yield from _test_levels(np.where(codes < 0, len(names), codes), [*names, "missing"], units)


def _levels_of_numbers(numbers: Array) -> tuple[Array, list[str]]:
    """Each value if there are few, since they may be codes; otherwise fifths, which show a loss of both ends."""
    known = np.isfinite(numbers)
    ordered = np.sort(numbers[known])
    edges = np.r_[ordered[:1], ordered[1:][np.diff(ordered) > 0]]
    if len(edges) <= _MOST_NUMERIC_LEVELS:
        names = [f"{value:g}" for value in edges]
    else:
        edges = np.unique(ordered[np.arange(_N_BINS) * len(ordered) // _N_BINS])
        names = [
            f"between {low:.4g} and {high:.4g}" for low, high in zip(edges, [*edges[1:], ordered[-1]], strict=True)
        ]
    return np.where(known, np.searchsorted(edges, numbers, "right") - 1, -1), names


def _test_mean(numbers: Array, units: _Units) -> _Test:
    known = np.isfinite(numbers)
    # On a scale of one, so that squares cannot overflow and rounding error has a known size.
    scale = np.abs(numbers[known]).max()
    x, count, weight = np.where(known, numbers / scale, 0.0), units.stands_for * known, units.weight * known
    means = _ratio(np.bincount(units.stratum, count * x), np.bincount(units.stratum, count))
    residual = (x - means[units.stratum]) * known
    gap = weight @ residual
    z = _z(gap, units.variance_factors @ residual**2) if abs(gap) > 1e-11 * count.sum() else 0.0
    cohort, sample = (scale * _ratio(own @ x, own.sum()) for own in (count, weight))
    digits = next((digits for digits in range(3, 12) if f"{cohort:.{digits}g}" != f"{sample:.{digits}g}"), 3)
    return _Test(float(z), f"averages {cohort:.{digits}g} in phase 1 but {sample:.{digits}g}", is_mean=True)


def _test_levels(codes: Array, names: list[str], units: _Units) -> Iterator[_Test]:
    counts = np.bincount(codes, minlength=len(names))
    tested = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MOST_CELLS // units.n_strata + 1)]
    # Rare levels beyond those share one last column, which is not tested.
    column_of = np.full(len(names), len(tested))
    column_of[tested] = np.arange(len(tested))
    width = len(tested) + 1
    cell = units.stratum * width + column_of[codes]

    def table(values: Array) -> Array:
        """Sums as strata x levels."""
        return np.bincount(cell, values, units.n_strata * width).reshape(-1, width)

    def total(sums: Array) -> Array:
        return np.asarray(sums.sum(axis=1, keepdims=True))

    cohort, sample = table(units.stands_for), table(units.weight)
    share = _ratio(cohort, total(cohort))
    gap = (sample - share * total(sample)).sum(axis=0)
    factors = [table(factor) for factor in units.variance_factors]
    variances = np.array([(own * (1 - share) ** 2 + (total(own) - own) * share**2).sum(axis=0) for own in factors])
    z, in_cohort, in_sample = _z(gap, variances), cohort.sum(axis=0) / cohort.sum(), sample.sum(axis=0) / sample.sum()
    for j, level in enumerate(tested):
        yield _Test(z[j], f"is {names[level]} for {in_cohort[j]:.1%} of the units in phase 1 but {in_sample[j]:.1%}")
