"""Phase 1 as features, built a chunk at a time so that memory does not grow with the cohort."""

from dataclasses import dataclass, replace

import numpy as np

from .._columns.covariates import Column, Covariates, unused_name, with_number
from .._columns.endings import EVENT
from .._common import Array, some_rows
from .._models.levels import Pooling
from .._sample.folds import Folds, systematic_folds
from .._sample.sample import TwoPhaseSample

# Raking takes three features for each column.
MOST_PHASE1_COLUMNS = 1_000
_MOST_ROWS_TO_FIT = 100_000
_MOST_STRATUM_INDICATORS = 50


def known_covariates(sample: TwoPhaseSample) -> Covariates:
    """The phase-1 and auxiliary columns, with the outcome, follow-up and continuous exposure that everyone has."""
    assert sample.phase1 is not None
    columns = dict(sample.phase1.covariates.columns)
    if sample.phase1.outcome is not None:
        columns[unused_name("outcome", columns)] = Column(sample.phase1.outcome, None, np.dtype(float))
    if sample.is_continuous and sample.treatment is not None:
        columns[unused_name("exposure", columns)] = Column(sample.treatment, None, np.dtype(float))
    follow_up = sample.phase1.follow_up
    if follow_up is not None and (sample.is_censored or sample.design.is_estimated or np.isinf(follow_up.horizon)):
        ending = {"time": np.minimum(follow_up.time, follow_up.horizon), "lost": follow_up.is_censored}
        ending["case"] = follow_up.status == EVENT
        for name, values in ending.items():
            columns[unused_name(name, columns)] = Column(values.astype(float), None, np.dtype(float))
    if (pi := sample.propensity) is not None and np.ptp(pi[:, sample.rows], axis=1).any() and not np.isnan(pi).any():
        for log_ratio in np.log(pi[1:] / pi[0]):
            columns[unused_name("propensity", columns)] = Column(log_ratio, None, np.dtype(float))
    return Covariates(columns, sample.n, sample.fold_clusters)


def rows_to_fit(n: int) -> Array:
    """Enough of a cohort's rows for a model of phase 1."""
    return some_rows(n, _MOST_ROWS_TO_FIT)


def stratum_indicators(sample: TwoPhaseSample, rows: Array | slice) -> Array:
    count = sample.design.strata.count if sample.design.strata.count <= _MOST_STRATUM_INDICATORS else 0
    return np.asarray(sample.design.strata.codes[rows, None] == np.arange(count), dtype=float)


@dataclass(frozen=True)
class Scaler:
    """Standardised columns with missing values at the mean, and the rare levels of a large category pooled."""

    covariates: Covariates
    centre: Array
    scale: Array

    @classmethod
    def of(cls, covariates: Covariates) -> "Scaler":
        rows = rows_to_fit(covariates.n_rows)
        covariates = Pooling.of(covariates.take(rows))(covariates)
        matrix = np.ma.masked_invalid(covariates.take(rows).encoded[0])
        centre, scale = matrix.mean(axis=0).filled(0), matrix.std(axis=0).filled(0)
        return cls(covariates, centre, np.where(scale > 1e-12 * np.abs(centre), scale, np.inf))

    def __call__(self, rows: Array | slice) -> Array:
        matrix = (self.covariates.take(rows).encoded[0] - self.centre) / self.scale
        return np.where(np.isnan(matrix), 0.0, matrix)


def distance_from_centre(covariates: Covariates) -> Array:
    """Each row's sum of squared standardised values. A level counts by its size, so labels and units do not matter."""
    total = np.zeros(covariates.n_rows)
    for column in covariates.columns.values():
        values = column.values if column.levels is None else np.bincount(column.values + 1)[column.values + 1]
        is_seen = ~np.isnan(values)
        if is_seen.any() and (spread := values[is_seen].std()) > 0:
            total[is_seen] += np.square((values[is_seen] - values[is_seen].mean()) / spread)
    return total


def with_treatment(covariates: Covariates, arms: Array | None, n_arms: int) -> Covariates:
    """With an indicator for each arm but the first."""
    for arm in range(1, n_arms) if arms is not None else ():
        covariates = with_number(covariates, "treatment", np.asarray(arms == arm))
    return covariates


def design_covariates(sample: TwoPhaseSample) -> Covariates:
    """The known covariates, with the stratum and the survey weight, which may carry what no other column does."""
    known = known_covariates(sample)
    if np.ptp(weight := sample.design.survey_weight(sample.rows)) > 1e-9:
        known = with_number(known, "log_weight", np.log(np.maximum(sample.design.survey_weight(), weight.min())))
    columns = dict(known.columns)
    if n_strata := stratum_indicators(sample, slice(0)).shape[1]:
        columns[unused_name("stratum", columns)] = Column(sample.design.strata.codes, list(range(n_strata)), "category")
    return replace(known, columns=columns)


def folds_without_seed(sample: TwoPhaseSample, tie_break: Array) -> Folds:
    """`systematic_folds`, in the order of the distance from phase 1's means. ``tie_break`` is for the sampled."""
    counted = sample.design.counted
    position = np.zeros(sample.n)
    position[counted] = distance_from_centre(design_covariates(sample).take(counted))
    return systematic_folds(sample, position, tie_break)
