"""One probability for each unit, where phase 1 is continuous."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks.subpopulation import refuse_domain
from .._columns import coding
from .._columns.tables import Table, check_aligned, single_column
from .._common import RandomState, check_fraction
from .._results.fitted import fit_of
from .._sample.sample import TwoPhaseSample
from ._cells import Cells
from ._cohort import read_tables, read_weights, refuse_missing, relative, with_stand_ins
from ._pilot import unit_spread
from ._plan import Plan


def unit_probabilities(
    size: float,
    T: Any,
    phase1: Any = None,
    *,
    pilot: Any = None,
    confidence: Any = None,
    treatment_confidence: Any = None,
    propensity: Any = None,
    survey_weight: Any = None,
    estimands: Any = "ATE",
    importance: Any = None,
    floor: float | None = None,
    treated_level: Any = None,
    categories: Any = None,
    proxy_accuracy: Any = None,
    random_state: RandomState = None,
) -> pd.Series:
    """Neyman probabilities for each unit, to pass to `draw_poisson`.

    They are those of a `Plan` by unit, which also predicts standard errors and says what size a precision takes.

    Parameters
    ----------
    size : float
        The expected phase-2 size.
    T, phase1 : column or columns
        The treatment and any phase-1 covariates. With a pilot, these may include a phase-1 outcome or a proxy. If the
        treatment is to be measured in phase 2, ``T`` is its cheap proxy.
    pilot : fitted estimator, optional
        A fit on the same cohort. The size of its residuals is regressed on phase 1 and the confidences, as in
        `Plan.from_fit`. Without it, the rule of `Plan.from_phase1` is used. A continuous exposure needs one.
    confidence, treatment_confidence : column, optional
        How sure a machine is of its label for a costly outcome or treatment, as in `Plan.from_phase1`.
    propensity, survey_weight, proxy_accuracy, treated_level, categories : optional
        As in `Plan.from_phase1`. A pilot has no need of them, and brings its own survey weights and arms.
    estimands, importance : optional
        As in `Plan.from_phase1`.
    floor : float, optional
        The lowest probability. By default a quarter of the average, so that a wrong model costs little.
    random_state : int, optional
        Has no effect, since nothing here is drawn at random.
    """
    columns = {"phase1": phase1, "confidence": confidence, "treatment_confidence": treatment_confidence}
    if pilot is None:
        plan = Plan.from_phase1(
            T,
            **columns,
            propensity=propensity,
            survey_weight=survey_weight,
            estimands=estimands,
            importance=importance,
            treated_level=treated_level,
            categories=categories,
            proxy_accuracy=proxy_accuracy,
        )
    else:
        fit = fit_of(pilot)
        refuse_domain(fit.sample, "A plan")
        tables = _pilots_columns(fit.sample, T, survey_weight, columns)
        plan = Plan(*Cells.of_pilot(fit, unit_spread(fit, fit.estimands(estimands), tables), None, True), importance)
    if not 1 <= size <= (n := plan.full_cost()):
        raise ValueError(f"size must be a number of units from 1 to {n:.0f}, not {size!r}.")
    return plan.probabilities(size, floor=floor and check_fraction(floor, "floor"))


def _pilots_columns(sample: TwoPhaseSample, T: Any, survey_weight: Any, columns: dict[str, Any]) -> dict[str, Table]:
    """The columns, checked to be those of the pilot's cohort."""
    other_units = ValueError("The pilot was fitted on other units, or in another order, than T. Use the same cohort.")
    tables, weight = read_tables(T=T, **columns, survey_weight=survey_weight), relative(sample.design.survey_weight())
    if len(tables["T"]) != sample.n:
        raise other_units
    check_aligned(tables)
    if survey_weight is not None and not np.allclose(read_weights(tables), weight):
        raise ValueError("survey_weight is not what the pilot was fitted with. Fit the pilot with these weights.")
    treatment = single_column(with_stand_ins({"T": tables["T"]}, weight)["T"], "The treatment")
    codes = coding.factorize(treatment)[0]
    refuse_missing(treatment, codes < 0)
    if sample.treatment is None:
        return tables
    if sample.is_continuous:
        is_same = np.allclose(sample.treatment[weight > 0], coding.numbers(treatment, "T")[weight > 0])
    else:
        # However the arms are spelt, the units must fall into the same groups.
        is_same = np.array_equal(pd.factorize(sample.treatment[weight > 0])[0], pd.factorize(codes[weight > 0])[0])
    if not is_same:
        raise other_units
    return tables
