"""A model's prediction for each row of some data: a mean, or an absolute risk."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._columns.tables import as_table
from .._common import Array, chunks, listing, two_sided
from .._models.links import LINKS
from .._scores.inference import COLUMNS
from .._warnings import SamplingWarning, distinct, recording, release, silenced, warn
from .fit import TableFit
from .margins import refuse_times, table_through, with_horizons
from .quantities import Quantities
from .risks import Risks, longest_window, risks_by_horizon
from .settings import rows_of_profiles, warn_of_periods
from .solver import Rows

_RISKS_AT_A_TIME = 100  # Each has an influence for every sampled unit, and a covariance with each of the others.


def predict(fit: TableFit, data: Any, horizon: Any, start: Any, alpha: float) -> pd.DataFrame:
    """The table of a model's ``predict`` method, which describes the arguments."""
    if fit.terms.groupings is not None:
        raise NotImplementedError(
            f"The effects of {listing(fit.terms.groupings.names)} are absorbed, so a row has no prediction. Write "
            "C(...) among the terms in their place, or compare rows with contrast."
        )
    if isinstance(data, Mapping) and not any(map(pd.api.types.is_list_like, data.values())):
        data = pd.DataFrame([data])
    if not (isinstance(data, Mapping) or hasattr(data, "columns")):
        raise TypeError("predict takes a data frame with the model's columns, and a row for each profile.")
    profiles = as_table(data, "data")
    if len(profiles) == 0:
        raise ValueError("data has no rows. Pass one for each profile.")
    index = pd.RangeIndex(len(profiles)) if profiles.index is None else profiles.index
    rows, values_of = rows_of_profiles(fit.terms, profiles)
    if fit.rows.time is None:
        refuse_times(horizon, start)
        return _means(fit, rows, alpha).set_axis(index)
    by_horizon = risks_by_horizon(fit, horizon, start)
    warn_of_periods(fit.terms, values_of, *longest_window(by_horizon))
    table = _risks(fit, rows, index, by_horizon, alpha)
    return table.set_axis(with_horizons(index, horizon))


def _means(fit: TableFit, rows: Rows, alpha: float) -> pd.DataFrame:
    """The inverse link of X beta + offset. The interval is that of X beta, which has the variance X V X'."""
    coefficients = fit.coefficients
    model_matrix = fit.terms.in_formulas_columns(rows.x)
    eta = rows.x @ fit.state.coef + rows.offset
    variance = np.einsum("ij,ij->i", model_matrix @ coefficients.covariance[0], model_matrix)
    lower, upper = coefficients.interval(alpha, basis=model_matrix)

    _, mean_at, slope_at = LINKS[fit.family.link]
    se = slope_at(eta) * np.sqrt(np.maximum(variance, 0))
    z = np.divide(mean_at(eta), se, out=np.zeros(len(se)), where=se > 0)
    p_value = two_sided(z, coefficients.dof_of_rows(model_matrix))
    columns = [mean_at(eta), se, z, p_value, mean_at(lower + rows.offset), mean_at(upper + rows.offset)]
    return pd.DataFrame(np.column_stack(columns), columns=COLUMNS)


def _risks(fit: TableFit, rows: Rows, labels: pd.Index, by_horizon: list[Risks], alpha: float) -> pd.DataFrame:
    """By row, and then by horizon. Rows that are alike are worked out once."""
    with recording():  # A doubt that all horizons share is raised once.
        for risks in by_horizon:
            risks.check(rows.baseline_stratum)
    profiles = np.column_stack([rows.x, rows.baseline_stratum])
    _, first_rows, profile_of_row = np.unique(profiles, axis=0, return_index=True, return_inverse=True)

    tables = []
    with silenced() as held:
        for part in chunks(len(first_rows), _RISKS_AT_A_TIME // len(by_horizon) + 1):
            quantities = _risks_of_profiles(rows, first_rows[part], labels, by_horizon)
            tables.append(table_through(fit.estimates(quantities), fit.family.link, quantities.names, alpha))
    release(distinct(held))
    places = profile_of_row.reshape(-1, 1) * len(by_horizon) + np.arange(len(by_horizon))
    table = pd.concat(tables).iloc[places.ravel()]
    _warn_of_zero_risks(table)
    return table


def _risks_of_profiles(rows: Rows, chosen: Array, labels: pd.Index, by_horizon: list[Risks]) -> Quantities:
    """The risks of the rows at the positions ``chosen``. A profile is given, so it adds no variance of its own."""
    predictions = [risks(rows.take(slice(row, row + 1)), np.ones(1)) for row in chosen for risks in by_horizon]
    return Quantities(
        values=np.concatenate([prediction.values for prediction in predictions]),
        gradients=np.array([prediction.gradient for prediction in predictions]),
        names=[f"row {labels[row]}" for row in chosen for _ in by_horizon],
        direct_influence=np.array([prediction.direct_influence for prediction in predictions]),
    )


def _warn_of_zero_risks(table: pd.DataFrame) -> None:
    names = table.index[table["estimate"] == 0].unique()
    if len(names) > 0:
        warn(
            f"The risk of {listing(names)} is 0, with no interval, since its baseline stratum has no sampled event in "
            "that time. The true risk may be higher. Choose a later horizon, or make the stratum a term.",
            SamplingWarning,
        )
