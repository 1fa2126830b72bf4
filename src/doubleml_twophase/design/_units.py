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
from ._cohort import read_weights, refuse_missing, relative_weights, with_stand_ins
from ._exposure import is_pilots_treatment
from ._inputs import read_tables
from ._pilot import unit_spread
from ._plan import Plan

_OTHER_UNITS = "The pilot was fitted on other units, or in another order, than T. Use the same cohort."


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
    if pilot is None:
        plan = Plan.from_phase1(
            T,
            phase1=phase1,
            confidence=confidence,
            treatment_confidence=treatment_confidence,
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
        tables = read_tables(
            T=T,
            phase1=phase1,
            confidence=confidence,
            treatment_confidence=treatment_confidence,
            survey_weight=survey_weight,
        )
        _check_pilots_cohort(fit.sample, tables)
        spread = unit_spread(fit, fit.estimands(estimands), tables)
        cells, spread = Cells.of_pilot(fit, spread, response_rate=None, by_unit=True)
        plan = Plan(cells, spread, importance)
    n_units = plan.full_cost()
    if not 1 <= size <= n_units:
        raise ValueError(f"size must be a number of units from 1 to {n_units:.0f}, not {size!r}.")
    # None asks for the default floor, and 0 for none at all.
    if floor:
        floor = check_fraction(floor, "floor")
    return plan.probabilities(size, floor=floor)


def _check_pilots_cohort(sample: TwoPhaseSample, tables: dict[str, Table]) -> None:
    """Refuse columns whose length, survey weights or treatment are not those that the pilot was fitted with."""
    if len(tables["T"]) != sample.n:
        raise ValueError(_OTHER_UNITS)
    check_aligned(tables)
    weight = relative_weights(sample.design.survey_weight())
    if "survey_weight" in tables and not np.allclose(read_weights(tables), weight):
        raise ValueError("survey_weight is not what the pilot was fitted with. Fit the pilot with these weights.")
    filled_in = with_stand_ins({"T": tables["T"]}, weight)
    treatment = single_column(filled_in["T"], "The treatment")
    codes = coding.factorize(treatment)[0]
    refuse_missing(treatment, codes < 0)
    if not is_pilots_treatment(sample.without_instrument, treatment, codes, has_weight=weight > 0):
        raise ValueError(_OTHER_UNITS)
