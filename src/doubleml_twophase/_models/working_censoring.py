"""The parametric estimators' model of a hazard: of the event, of a competing event or of censoring."""

import numpy as np

from .._censoring.periods import Periods
from .._common import Array
from .design_matrix import INTERCEPT, DesignMatrix
from .glm import information_weights, inverse_link
from .working_fits import fit_working_model, warn_if_separated


def pooled_logistic_hazards(
    design: DesignMatrix, periods: Periods, arm: int, weights: Array, penalty: str | None, label: str
) -> Array:
    """Every unit's hazards were it in this arm, as (n_periods, n_units): logit hazard_j(x) = alpha_j + x'beta.

    The model is fitted to the arm's person-periods. Each counts by the unit's weight (n_units,) times its share of the
    period at risk. A period in which it happens to nobody in the arm, or to everybody at risk, has the hazard 0 or 1
    and is not modelled. ``label`` names the model in a warning.
    """
    units = np.flatnonzero(periods.arm == arm)
    happened = periods.happened[:, units]
    exposure = periods.exposure[:, units]
    has_events = happened.any(axis=1)
    has_survivors = ((exposure > 0) & ~happened).any(axis=1)
    hazards = np.zeros((len(happened), len(weights)))
    hazards[has_events & ~has_survivors] = 1.0
    modelled = np.flatnonzero(has_events & has_survivors)
    n_modelled = len(modelled)
    if n_modelled == 0:
        return hazards

    slope_columns = [j for j, name in enumerate(design.names) if name != INTERCEPT]
    x = design.matrix[:, slope_columns]
    names = [INTERCEPT] * n_modelled + [design.names[j] for j in slope_columns]
    period, unit = np.nonzero(exposure[modelled])  # One entry for each person-period.
    period_indicators = np.eye(n_modelled)[period]
    row_design = DesignMatrix(np.column_stack([period_indicators, x[units[unit]]]), names)
    row_events = happened[modelled][period, unit].astype(float)
    row_weights = information_weights(weights[units])[unit] * exposure[modelled][period, unit]
    model = fit_working_model(row_design, row_events, row_weights, binary=True, penalty=penalty, all_weights=weights)
    warn_if_separated(model, names, label)

    intercepts, slopes = np.split(model.coef, [n_modelled])
    hazards[modelled] = inverse_link(intercepts[:, None] + x @ slopes, binary=True)
    return hazards
