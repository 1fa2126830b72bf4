"""The regression of the size of a pilot's residuals on phase 1, which a plan by unit follows."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._columns.covariates import Covariates, clean_column, unused_name, with_number
from .._columns.tables import Table, check_aligned, mismatched_index, single_column
from .._common import Array, Stream, generator
from .._models.out_of_fold import OutOfFold, Phase1Regressions, Predictor
from .._models.phase1 import known_covariates
from .._sample.folds import OWN_FOLDS, Folds, inner_folds
from .._sample.regression import Regression
from .._sample.sample import TwoPhaseSample
from ._cohort import read_confidence, with_stand_ins
from ._exposure import with_exposure_distance
from ._spread import log_size


def size_predictors(sample: TwoPhaseSample, tables: dict[str, Table]) -> Covariates:
    """For the whole cohort: the phase-1 columns, a costly treatment's proxy, an exposure's distance and confidences."""
    _check_same_cohort(sample, tables)
    tables = with_stand_ins(tables, sample.design.survey_weight())
    predictors = _phase1_columns(sample, tables)
    # A cheap treatment is the arm or the exposure, unless an instrument is.
    if (sample.has_costly_treatment or sample.has_instrument) and "T" in tables:
        proxy = clean_column("T", single_column(tables["T"], "The treatment"))
        name = unused_name("T", predictors.columns)
        predictors = replace(predictors, columns=predictors.columns | {name: proxy})
    predictors = with_exposure_distance(predictors, sample)
    for argument in ("confidence", "treatment_confidence"):
        confidence = read_confidence(tables, argument)
        if confidence is not None:
            predictors = with_number(predictors, argument, confidence)
            predictors = with_number(predictors, "doubt", np.sqrt(confidence * (1 - confidence)))
    return predictors


def _check_same_cohort(sample: TwoPhaseSample, tables: dict[str, Table]) -> None:
    if not tables:
        return
    index = check_aligned(tables)
    # The tables agree with each other, so the first speaks for all.
    role, table = next(iter(tables.items()))
    if len(table) != sample.n:
        raise ValueError(f"{role} has {len(table)} rows but the pilot has {sample.n}. Use the same cohort.")
    if index is not None and sample.index is not None and not index.equals(sample.index):
        raise mismatched_index(role, "the pilot")


def _phase1_columns(sample: TwoPhaseSample, tables: dict[str, Table]) -> Covariates:
    """The argument ``phase1`` or, without it, the columns that the pilot kept for learned enrichment."""
    if "phase1" in tables:
        return Covariates.clean(tables["phase1"].arrays(), sample.n)
    if sample.phase1 is not None:
        return known_covariates(sample)
    return Covariates({}, sample.n)


def predicted_size(sample: TwoPhaseSample, size: Array, predictors: Covariates) -> Array:
    """exp E[log size | phase 1] up to a factor, from the pilot's ``size`` (n_sampled,) to everyone's (n_units,).

    It is cross-fitted, so that no unit's probability depends on its own phase-2 values. Predictions are kept within
    the range that the pilot shows.
    """
    response = log_size(size, np.average(size, weights=sample.weight))
    folds = _cohort_folds(sample)
    arm = sample.discrete_arm_of_everyone
    regression = Regression("", response, "continuous")
    if arm is not None:
        regression = replace(regression, arm=sample.arm, n_rows=sample.n_arms)
    regressions = Phase1Regressions(predictors.take(sample.rows), [regression], np.ones(sample.m))
    fit_fold = partial(_fit_fold, regressions, predictors, arm)
    predicted = OutOfFold.of(fit_fold, folds, sample.rows).cohort
    largest = response.max()
    return np.asarray(np.exp(np.clip(predicted, response.min(), largest) - largest))


def _cohort_folds(sample: TwoPhaseSample) -> Folds:
    """Folds that divide the whole cohort, blind to the pilot, and are the same every time.

    If each measured unit were left out alone, its probability would differ from that of its unmeasured twins, and the
    final fit's strata, which follow q, would set it apart.
    """
    one_stratum = np.zeros(sample.n, dtype=np.uint8)
    labels = inner_folds(one_stratum, sample.fold_clusters, OWN_FOLDS, generator(0, Stream.FOLDS))
    return Folds.from_labels(labels, sample.rows, OWN_FOLDS)


def _fit_fold(
    regressions: Phase1Regressions, predictors: Covariates, arm: Array | None, _fold: int, training: Array
) -> Predictor:
    """Fit to the pilot's ``training`` units, and return what predicts for any rows of the cohort."""
    if not training.any():
        # A pilot of very few clusters may lie in one fold. All of its units are then used.
        training = ~training
    (model,) = regressions.fitted(training)

    def predict(rows: Array) -> Array:
        return model.predict(predictors.take(rows), None if arm is None else arm[rows])

    return predict
