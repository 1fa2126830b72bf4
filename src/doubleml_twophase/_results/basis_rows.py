"""The rows ``X`` at which a caller asks for a predicted effect, as values of the fitted basis."""

from typing import Any

import numpy as np

from .._columns.tables import as_table
from .._common import Array, listing
from .._intake.basis import Basis, read_basis
from .._warnings import TwoPhaseWarning, warn


def effect_rows(basis: Basis, X: Any) -> Array:
    """The checked rows (n_rows, n_columns), whose product with one contrast's coefficients is its effect."""
    rows = _read_rows(basis, X)
    if not np.isfinite(rows).all():
        raise ValueError("X has missing or infinite values. Pass only the rows for which the basis is known.")
    if basis.is_groups:
        are_indicators = np.isin(rows, (0, 1)).all()
        if not are_indicators or np.any(rows.sum(axis=1) != 1):
            raise ValueError("Each row of X must be in exactly one group, since the effects of groups do not add up.")
    return rows


def warn_if_groups_are_added(basis: Basis, rows: Array) -> None:
    """Warn of ``rows`` (n_rows, n_groups) that look like units in several groups, or in none. A contrast does not."""
    are_indicators = basis.is_groups and np.isin(rows, (0, 1)).all()
    if are_indicators and np.any(rows.sum(axis=1) != 1):
        warn(
            "Some rows of basis are in several groups, or in none. Each gets the sum of its groups' effects, which is "
            "not the effect for such a unit. Make groups that do not overlap and that cover everyone.",
            TwoPhaseWarning,
        )


def _read_rows(basis: Basis, X: Any) -> Array:
    """``X`` as (n_rows, n_columns), with the basis's constant column filled in if it lacks that.

    EconML adds the intercept itself, so its users leave that column out.
    """
    varies = np.ptp(basis.sampled, axis=1) > 0
    varying_names = [name for name, is_varying in zip(basis.names, varies, strict=True) if is_varying]
    first_row = basis.sampled[:, 0]
    if X is None:
        if varying_names:
            raise ValueError(
                f"X is needed: pass the values of {listing(varying_names)} at which to predict the effect."
            )
        return first_row[None]

    table = as_table(X, "X")
    lacks_intercept = not varies.all() and len(table.names) == len(varying_names)
    if not lacks_intercept:
        rows, _ = read_basis(table, basis.names)
        return rows
    varying_columns, _ = read_basis(table, varying_names)
    rows = np.tile(first_row, (len(table), 1))
    rows[:, varies] = varying_columns
    return rows
