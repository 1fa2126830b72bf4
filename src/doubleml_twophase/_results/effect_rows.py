"""EconML's ``X``, ``T0`` and ``T1`` as rows of a fitted basis."""

from typing import Any

import numpy as np

from .._columns.tables import as_table
from .._common import Array, listing
from .._intake.basis import Basis, read_basis


def effect_rows(basis: Basis, X: Any, T0: Any, T1: Any) -> Array:
    """Rows x basis columns, whose product with the coefficients is the effect of moving from T0 to T1."""
    if any(np.ndim(arm) or arm not in (0, 1) for arm in (T0, T1)):
        raise ValueError("T0 and T1 must each be 0 for the untreated or 1 for the treated.")
    rows = _with_intercept(basis, X)
    if not np.isfinite(rows).all():
        raise ValueError("X has missing or infinite values. Pass only the rows for which the basis is known.")
    if basis.is_groups and not (np.isin(rows, (0, 1)).all() and np.all(rows.sum(axis=1) == 1)):
        raise ValueError("Each row of X must be in exactly one group, since the effects of groups do not add up.")
    return np.asarray((int(T1) - int(T0)) * rows)


def _with_intercept(basis: Basis, X: Any) -> Array:
    """EconML adds the intercept itself, so its users leave that column out."""
    varies = np.ptp(basis.sampled, axis=1) > 0
    varying = [name for name, own in zip(basis.names, varies, strict=True) if own]
    if X is None:
        if varying:
            raise ValueError(f"X is needed: pass the values of {listing(varying)} at which to predict the effect.")
        return basis.sampled[:, :1].T
    table = as_table(X, "X")
    if varies.all() or len(table.names) != len(varying):
        return read_basis(table, basis.names)[0]
    rows = np.tile(basis.sampled[:, 0], (len(table), 1))
    rows[:, varies] = read_basis(table, varying)[0]
    return rows
