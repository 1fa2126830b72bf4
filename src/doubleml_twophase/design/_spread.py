"""The spread of the influence function, which every optimal design needs: from phase 1 alone or from a pilot."""

from typing import Any

import numpy as np

from .._columns import coding
from .._columns.covariates import Covariates
from .._columns.tables import as_table, check_aligned, single_column
from .._common import Array, group_sums, listing
from .._models.levels import Pooling
from .._models.phase1 import spread_rows
from .._models.smooth import SmoothModel
from .._parallel import one_thread
from .._results.fitted import fit_of
from .._sample.sample import TwoPhaseSample
from .._sample.survey import Survey
from .._scores.fit import Fit
from .._targets.estimands import Estimand

_CLIP = 0.01
_PRIOR_UNITS = 4


def unweighted_fit(model: Any) -> Fit:
    """The fit to plan from. Its variance must be a sum over units."""
    fit = fit_of(model)
    if isinstance(fit.sample.design, Survey):
        raise NotImplementedError(
            "The design functions assume independent, unweighted phase-1 units, but this fit has clusters, survey "
            "strata or survey weights. Plan from a fit without them; with weights, multiply each unit's sd by its "
            "weight in neyman_probabilities. diagnostics.strata(model) shows where this fit's variance comes from."
        )
    return fit


def read_phase1(T: Any, phase1: Any, treated_level: Any, **others: Any) -> tuple[Array, Array]:
    """The treatment and the encoded phase-1 columns, checked to line up with ``others``."""
    given = {"T": T, "phase1": phase1} | others
    tables = {role: as_table(data, role) for role, data in given.items() if data is not None}
    check_aligned(tables)
    treatment = single_column(tables["T"], "The treatment")
    a = coding.treatment_codes(treatment, treated_level)
    if (missing := np.isnan(a)).any():
        raise ValueError(
            f"The treatment {treatment.name!r} is missing on {missing.sum()} rows. Fill it in or, to plan a study that "
            "measures it in phase 2, pass its cheap proxy as T."
        )
    if a.min() == a.max():
        raise ValueError(f"The treatment {treatment.name!r} is the same for every unit. Check its coding.")
    covariates = Covariates.clean(tables["phase1"].arrays() if "phase1" in tables else [], len(a))
    if copies := [name for name, column in covariates.columns.items() if np.array_equal(column.values, a)]:
        raise ValueError(
            f"Covariate {listing(copies)} is the treatment. Remove it from phase1; it may stay in the strata."
        )
    return a, Pooling.of(covariates).matrix(covariates)


def phase1_variances(a: Array, matrix: Array, estimands: list[Estimand], accuracy: Any = None) -> Array:
    """(h(pi) / (pi_a E[h]))^2 for each estimand and unit, with pi from phase 1 and a unit outcome variance.

    Averaged over A this is the paper's h^2 / (pi (1 - pi)). If ``a`` is a proxy with this ``accuracy``, pi is
    corrected for its errors, and the average is over the true treatment given the proxy.
    """
    pi, rows = np.full(len(a), a.mean()), spread_rows(len(a))
    if matrix.shape[1]:
        with one_thread():
            pi = SmoothModel(binary=True).fit(matrix[rows], a[rows], np.ones(len(rows))).predict(matrix)
    sensitivity, specificity = _read_accuracy(accuracy)
    pi = np.clip((pi - (1 - specificity)) / (sensitivity + specificity - 1), _CLIP, 1 - _CLIP)
    if_treated = pi * np.where(a == 1, sensitivity, 1 - sensitivity)
    treated = if_treated / (if_treated + (1 - pi) * np.where(a == 1, 1 - specificity, specificity))
    h = np.array([estimand.h(pi) + np.zeros(len(pi)) for estimand in estimands])
    return np.asarray((h / h.mean(axis=1, keepdims=True)) ** 2 * (treated / pi**2 + (1 - treated) / (1 - pi) ** 2))


def _read_accuracy(accuracy: Any) -> tuple[float, float]:
    pair = np.ones(2) if accuracy is None else np.asarray(accuracy, dtype=float)
    if pair.shape != (2,) or not (pair.max() <= 1 and pair.sum() > 1):
        raise ValueError(
            f"proxy_accuracy must be (sensitivity, specificity), each at most 1 and together over 1, not {accuracy!r}."
        )
    return float(pair[0]), float(pair[1])


def shrunk_variances(sample: TwoPhaseSample, values: Array) -> Array:
    """Stratum variances, each pulled toward that of its treatment arm as if by a few more units."""
    count, weight, stratum = sample.design.strata.count, sample.weight, sample.design.stratum
    total, first, second = group_sums(np.array([weight, values * weight, values**2 * weight]), stratum, count)
    size = total**2 / np.bincount(stratum, weight**2, count)
    squares, freedom = size * np.maximum(second / total - (first / total) ** 2, 0), size - 1
    arm_share = sample.design.stratum_means(sample.in_arm)
    overall = np.average(values**2, weights=weight)
    pooled = (arm_share @ squares + overall) / (arm_share @ freedom + 1)
    return np.asarray((squares + _PRIOR_UNITS * pooled @ arm_share) / (freedom + _PRIOR_UNITS))


def compromise(variances: Array, shares: Array, importance: Any) -> Array:
    """One sd from several estimands' variances, each measured against the best that its own design reaches."""
    weights = np.ones(len(variances)) if importance is None else np.asarray(importance, dtype=float)
    if weights.shape != (len(variances),) or not (
        np.isfinite(weights).all() and weights.min() >= 0 and weights.sum() > 0
    ):
        raise ValueError(f"importance must be {len(variances)} non-negative numbers, one for each estimand.")
    best = np.maximum((np.sqrt(variances) @ shares) ** 2, 1e-300)
    return np.asarray(np.sqrt((weights / best) @ variances))
