"""The spread that a pilot shows, by stratum or by unit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks.consistency import is_copy
from .._checks.subpopulation import refuse_domain
from .._columns.covariates import Covariates, clean_column, unused_name, with_number
from .._columns.tables import Table, check_aligned, mismatched_index, single_column
from .._common import Array, Stream, generator, group_sums
from .._models.builtin import fit_one
from .._models.out_of_fold import OutOfFold, Phase1Regressions, Predictor
from .._models.phase1 import known_covariates, rows_to_fit
from .._results import variance
from .._results.fitted import AnyFit
from .._sample.folds import OWN_FOLDS, Folds, inner_folds
from .._sample.regression import Regression
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._warnings import SamplingWarning, warn
from ._cohort import read_confidence, relative, with_stand_ins
from ._spread import Spread

_PRIOR_UNITS = 4
# Added to the residuals' sizes, as a share of their mean, so that those near zero do not dominate the logarithm.
_OFFSET = 0.25


def check_draw(fit: AnyFit) -> None:
    refuse_domain(fit.sample, "A plan, or a split of the variance,")
    if fit.sample.design.drew_whole_clusters:
        warn(
            "This fit's phase 2 holds whole clusters, but these figures are for units that are drawn one by one. Whole "
            "clusters give less precision for as many units; variance_split shows what they gave here.",
            SamplingWarning,
            safe=True,
        )


def stratum_spread(fit: AnyFit, estimands: Sequence[Any]) -> Spread:
    check_draw(fit)
    sample, design, influences = fit.sample, fit.sample.design, variance.by_effect(fit, estimands)
    squares = np.bincount(design.strata.codes, relative(design.survey_weight()) ** 2, design.strata.count)
    scale = squares / np.maximum(design.stratum_sizes, 1)
    variances, second_moments = [], []
    for own in influences:
        variances.append(np.mean([_shrunk_variances(sample, one.residual) for one in own], axis=0))
        means = np.mean([design.stratum_means(one.full_data) for one in own], axis=0)
        second_moments.append(means**2 + np.mean([_shrunk_variances(sample, one.full_data) for one in own], axis=0))
    return _spread(fit, estimands, influences, scale * variances, scale * variances, scale * second_moments)


def unit_spread(fit: AnyFit, estimands: Sequence[Any], tables: dict[str, Table]) -> Spread:
    """Designs follow a regression of the residuals' size on phase 1.

    Standard errors are predicted from the residuals themselves, so they hold however poor that regression is.
    """
    check_draw(fit)
    sample, design, influences = fit.sample, fit.sample.design, variance.by_effect(fit, estimands)
    weight = relative(design.survey_weight())
    covariates = _features(sample, tables)
    arm = None if sample.is_continuous else sample.treatment
    variances, expected, second_moments = np.zeros((3, len(influences), sample.n))
    for j, own in enumerate(influences):
        size = np.mean([np.abs(one.residual) for one in own], axis=0)
        expected[j, sample.rows] = np.mean([one.residual**2 for one in own], axis=0) / design.q
        second_moments[j, sample.rows] = np.mean([one.full_data**2 for one in own], axis=0) / design.q
        shape = _regressed_size(sample, size, covariates, arm) ** 2
        variances[j] = shape * (expected[j] @ weight) / (shape @ weight)
    return _spread(fit, estimands, influences, variances, expected, second_moments).map(lambda own: own * weight**2)


def _spread(
    fit: AnyFit, estimands: Sequence[Any], influences: list[list[variance.Influence]], *by_cell: Array
) -> Spread:
    design, full_data = fit.sample.design, variance.split(fit, estimands, influences)[0]
    if design.clusters is not None:
        # What a few sampled units per cluster say of the clustering is noisy, so it may only add to the variance.
        squares = np.array([np.mean([one.full_data**2 for one in own], axis=0) for own in influences])
        full_data = np.maximum(full_data, squares @ (design.weight**2 * design.q) / design.n**2)
    variances, expected, second_moments = by_cell
    return Spread(
        fit.target if isinstance(fit, Fit) else None,
        fit.effect_index(estimands),
        variances,
        expected,
        second_moments,
        full_data,
        design.dof,
    )


def _shrunk_variances(sample: TwoPhaseSample, values: Array) -> Array:
    """E[w^2 (values - stratum mean)^2] / E[w^2] by stratum, pulled toward its arm's as if by a few more units."""
    design = sample.design
    count, weight, stratum = design.strata.count, design.weight**2 * design.q, design.stratum
    centred = values - design.stratum_means(values)[stratum]
    total, second, spread = group_sums(np.array([weight, centred**2 * weight, weight**2]), stratum, count)
    size = total**2 / spread
    squares, freedom = size * second / total, size - 1
    arm_share = design.stratum_means(sample.in_arm)
    overall = np.average(values**2, weights=weight)
    pooled = (arm_share @ squares + overall) / (arm_share @ freedom + 1)
    return np.asarray((squares + _PRIOR_UNITS * pooled @ arm_share) / (freedom + _PRIOR_UNITS))


def _features(sample: TwoPhaseSample, tables: dict[str, Table]) -> Covariates:
    """``phase1`` or else what the pilot kept of it, with the confidences, and an exposure or the proxy ``T``."""
    if tables:
        index, (role, first) = check_aligned(tables), next(iter(tables.items()))
        if len(first) != sample.n:
            raise ValueError(f"{role} has {len(first)} rows but the pilot has {sample.n}. Use the same cohort.")
        if index is not None and sample.index is not None and not index.equals(sample.index):
            raise mismatched_index(role, "the pilot")
    tables = with_stand_ins(tables, sample.design.survey_weight())
    if "phase1" in tables:
        covariates = Covariates.clean(tables["phase1"].arrays(), sample.n)
    else:
        covariates = Covariates({}, sample.n) if sample.phase1 is None else known_covariates(sample)
    if sample.has_costly_treatment and "T" in tables:
        proxy = clean_column("T", single_column(tables["T"], "The treatment"))
        covariates = replace(covariates, columns=covariates.columns | {unused_name("T", covariates.columns): proxy})
    if sample.treatment is not None and sample.is_continuous:
        # The slope's influence grows with the distance from the exposure that the covariates predict.
        covariates = with_number(covariates, "distance", _distance(sample.treatment, covariates))
    for argument in ("confidence", "treatment_confidence"):
        if (confidence := read_confidence(tables, argument)) is not None:
            covariates = with_number(covariates, argument, confidence)
            covariates = with_number(covariates, "doubt", np.sqrt(confidence * (1 - confidence)))
    return covariates


def _distance(exposure: Array, covariates: Covariates) -> Array:
    """log |T - E[T | phase 1]|, roughly. A column that copies the exposure is left out."""
    covariates = covariates.select(
        name for name, own in covariates.columns.items() if not is_copy(own.values, exposure)
    )
    rows = rows_to_fit(len(exposure))
    model = fit_one(covariates.take(rows), exposure[rows], np.ones(len(rows)), False)
    size = np.abs(exposure - model.predict(covariates))
    return np.asarray(np.log(size + _OFFSET * size.mean() + 1e-300))


def _regressed_size(sample: TwoPhaseSample, size: Array, covariates: Covariates, arm: Array | None) -> Array:
    """Cross-fitted, so that no unit's probability depends on its own phase-2 values.

    The folds divide the whole cohort, blind to the pilot. If each measured unit were left out alone, its probability
    would differ from that of its unmeasured twins, and the final fit's strata, which follow q, would set it apart.
    """
    target = np.log(size + _OFFSET * np.average(size, weights=sample.weight) + 1e-300)
    rng = generator(0, Stream.FOLDS)
    labels = inner_folds(np.zeros(sample.n, dtype=np.uint8), sample.fold_clusters, OWN_FOLDS, rng)
    own_arm, n_arms = (None, 1) if arm is None else (sample.arm, sample.n_arms)
    regression = Regression("", target, "continuous", own_arm, n_arms)
    regressions = Phase1Regressions(covariates.take(sample.rows), [regression], np.ones(sample.m))

    def fit(_: int, training: Array) -> Predictor:
        # A pilot of very few clusters may lie in one fold.
        (model,) = regressions.fitted(training if training.any() else ~training)
        return lambda rows: model.predict(covariates.take(rows), None if arm is None else arm[rows])

    predicted = OutOfFold.of(fit, Folds.from_labels(labels, sample.rows, OWN_FOLDS), sample.rows).cohort
    return np.asarray(np.exp(np.clip(predicted, target.min(), target.max()) - target.max()))
