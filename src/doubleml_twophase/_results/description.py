"""A cohort's Table 1: each column's mean or shares by group, with the design's standard errors."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._columns.covariates import Column
from .._common import TINY, Array
from .._sample.design import Design
from .._scores.enrichment import Enrichment

QUARTILES = {"q1": 0.25, "median": 0.5, "q3": 0.75}


class Source(NamedTuple):
    """The k units that a column is described from: the whole cohort, or phase 2.

    ``variance`` takes their influence (n_means, k) on means over the cohort's ``n`` units to those means' covariance.
    """

    rows: Array  # (k,) among the cohort's
    weight: Array  # (k,)
    n: int
    variance: Callable[[Array], Array]

    @classmethod
    def of_cohort(cls, design: Design) -> "Source":
        return cls(np.arange(design.n), design.survey_weight(), design.n, design.covariance)

    @classmethod
    def of_phase2(cls, enrichment: Enrichment) -> "Source":
        design = enrichment.design
        return cls(design.rows, enrichment.weight, design.n, lambda influence: enrichment.spread(influence).covariance)


class Variable(NamedTuple):
    """A measurement, a yes/no column, or the indicator of one ``level`` of a category. NaN is a blank."""

    column: str
    level: Any
    values: Array

    @property
    def label(self) -> str:
        return self.column if self.level is None else f"{self.column}={self.level}"

    @property
    def is_share(self) -> bool:
        return bool(np.all((self.values == 0) | (self.values == 1) | np.isnan(self.values)))


def variables_of(name: str, column: Column) -> Iterator[Variable]:
    """A numeric column itself, or each level of a category in its declared order."""
    if column.levels is None:
        yield Variable(name, None, column.values)
        return
    for level in column.order or column.levels:
        if level in column.levels:
            is_level = column.values == column.levels.index(level)
            yield Variable(name, level, np.where(column.missing, np.nan, is_level))


def statistics(values: Array, in_group: Array, source: Source) -> dict[str, float]:
    """Of a group's units that have a value. Both arrays are (k,). One unit has no spread, and none has no mean.

    The mean is sum w x / sum w, so a unit's influence on it is (x - mean) n / sum w.
    """
    in_group = in_group & (source.weight > 0)
    has_value = in_group & ~np.isnan(values)
    count = int(has_value.sum())
    if count == 0:
        return {"measured": 0}
    weight = source.weight[has_value]
    seen = values[has_value]
    mean = np.average(seen, weights=weight) if np.ptp(seen) > 0 else seen[0]  # A constant is kept free of rounding.
    influence = np.where(has_value, values - mean, 0) * source.n / weight.sum()
    spread = {}
    if count > 1:
        spread["std_error"] = float(np.sqrt(source.variance(influence[None]).item()))
        spread["sd"] = float(np.sqrt(np.average((seen - mean) ** 2, weights=weight) * count / (count - 1)))
    return {
        "mean": float(mean),
        **spread,
        **dict(zip(QUARTILES, quartiles(seen, weight).tolist(), strict=True)),
        "measured": count,
        "missing": float(source.weight[in_group & ~has_value].sum() / source.weight[in_group].sum()),
    }


def quartiles(values: Array, weight: Array) -> Array:
    """With equal weights, those of pandas and R. Otherwise the least values that reach the weighted shares."""
    levels = list(QUARTILES.values())
    if np.ptp(weight) == 0:
        return np.asarray(np.quantile(values, levels))
    return np.asarray(np.quantile(values, levels, method="inverted_cdf", weights=weight))


def standardised_difference(by_group: list[dict[str, float]], is_share: bool) -> float:
    """(second mean - first) / sqrt(the groups' mean variance), from their `statistics`. A share p has p (1 - p).

    Among more than two groups, the difference is that of the two farthest apart.
    """
    means = np.array([group.get("mean", np.nan) for group in by_group])
    sds = np.array([group.get("sd", np.nan) for group in by_group])
    variances = means * (1 - means) if is_share else sds**2
    difference = means[1] - means[0] if len(means) == 2 else np.ptp(means)
    if difference != 0 and variances.mean() < TINY:
        return float(np.sign(difference) * np.inf)
    return float(difference / np.sqrt(np.maximum(variances.mean(), TINY)))


def with_error(group: dict[str, float], is_share: bool) -> str:
    """The mean and its standard error as text, in percent for a share. It is empty for a group without values."""
    if "mean" not in group:
        return ""
    if not group.get("std_error"):
        return f"{100 * group['mean']:.1f}" if is_share else f"{group['mean']:g}"
    if is_share:
        return f"{100 * group['mean']:.1f} ({100 * group['std_error']:.1f})"
    decimals = decimals_for(group["std_error"])
    return f"{group['mean']:z,.{decimals}f} ({group['std_error']:,.{decimals}f})"


def decimals_for(size: float, digits: int = 2) -> int:
    """How many decimals show so many significant ``digits`` of a positive number."""
    if size <= 0:
        return 0
    return max(digits - 1 - int(np.floor(np.log10(size))), 0)
