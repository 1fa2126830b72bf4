"""The cohort's mean prediction with some columns set to given values."""

from collections.abc import Mapping
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._columns.labels import place_of
from .._common import Array, listing
from .._scores.inference import Estimates
from .._warnings import OverlapWarning, warn
from .fit import TableFit
from .solver import Rows


def margins(fit: TableFit, at: Any, reference: Any, horizon: Any, alpha: float, joint: bool) -> pd.DataFrame:
    if not isinstance(at, Mapping) or not all(len(_listed(own)) for own in at.values()):
        raise TypeError("at must be a dict from columns to the values to set them to, such as {'age': [40, 50, 60]}.")
    points = [dict(zip(at, own, strict=True)) for own in product(*map(_listed, at.values()))]
    index = pd.MultiIndex.from_frame(pd.DataFrame(points)) if at else pd.Index(["all"])
    index, count = index if len(at) > 1 else index.get_level_values(0), len(points)
    if reference is not None:
        if not isinstance(reference, Mapping) and len(at) != 1:
            raise TypeError(f"reference must be a dict with a value for one or more of {listing(at)}.")
        reference = dict(reference) if isinstance(reference, Mapping) else dict.fromkeys(at, reference)
        points += [point | reference for point in points]
    distinct = {tuple(point.items()): point for point in points}
    for name in dict.fromkeys(name for point in points for name in point):
        _warn_if_outside(fit, name, [point[name] for point in points if name in point])
    means = _means(fit, list(distinct.values()), horizon)
    chosen = np.eye(len(distinct))[[list(distinct).index(tuple(point.items())) for point in points]]
    link = fit.family.link
    tables = {"mean": _table(means.linear(chosen[:count]), link, index, alpha, joint)}
    if reference is None:
        return tables["mean"]
    tables["difference"] = means.linear(contrasts := chosen[:count] - chosen[count:]).table(index, alpha, joint)
    # A ratio of means that are not all positive says nothing.
    if means.point.min() > 0:
        logs = means.linked("log").linear(contrasts)
        tables["ratio"] = _table(logs.map(np.exp, np.exp), "log", index, alpha, joint)
        tables["ratio"][["z", "p_value"]] = np.column_stack([logs.z(), logs.p_value()])
    return pd.concat(tables, names=["measure"])


def _listed(values: Any) -> list[Any]:
    return list(values) if pd.api.types.is_list_like(values) else [values]


def _table(estimates: Estimates, link: str, index: pd.Index, alpha: float, joint: bool) -> pd.DataFrame:
    is_inside = estimates.point.min() > 0 and (link == "log" or estimates.point.max() < 1)
    lower, upper = estimates.interval_through(link if is_inside else "identity", alpha, joint)
    return estimates.table(index, alpha).assign(ci_lower=lower, ci_upper=upper)


def _means(fit: TableFit, points: list[dict[str, Any]], horizon: Any) -> Estimates:
    share, outcome = fit.share / fit.share.sum(), fit.sample.outcome_name
    found = [fit.state.predictions(_rows_at(fit, point), share, horizon) for point in points]
    predictions, gradients, other = map(np.array, zip(*found, strict=True))
    names = [", ".join(f"{name}={value}" for name, value in point.items()) or outcome for point in points]
    spread = (predictions - (values := predictions @ share)[:, None]) / fit.share.sum()
    return fit.estimates(values, gradients, names, spread + other.reshape(len(points), -1))


def _rows_at(fit: TableFit, point: dict[str, Any]) -> Rows:
    """The sampled units as they are go first, which shows whether a term depends on the other rows."""
    terms, m = fit.terms, fit.sample.m
    changed, both = terms.covariates, terms.covariates.take(np.tile(np.arange(m), 2))
    for name, value in point.items():
        changed = terms.changed(changed, name, code := _coded(fit, name, value))
        both = terms.changed(both, name, np.append(terms.covariates.columns[name].values, np.full(m, code)))
    before, after = np.split(terms.formula.at(both.select(terms.variables)), 2)
    moved = ~(np.isclose(before, terms.values, rtol=1e-9, atol=1e-12) & np.isfinite(after)).all(axis=0)
    if moved.any():
        raise ValueError(
            f"The term {terms.formula.terms[moved.argmax()]!r} is not defined at {point}, or changes with the other "
            "rows, as x - x.mean() does. Write it with fixed numbers or with center() and scale(), and fit again."
        )
    rows = terms.rows(changed, fit.rows.y, fit.sample.follow_up, after)
    if np.min(rows.extras.get("baseline_strata", 0)) < 0:
        raise ValueError(
            f"With {point}, some units fall in a baseline stratum that phase 2 lacks. Set all its columns."
        )
    return rows


def _coded(fit: TableFit, name: str, value: Any) -> float:
    """The value as the column holds it."""
    terms = fit.terms
    if (column := terms.covariates.columns.get(name)) is None:
        raise ValueError(
            f"at names {name!r}, which is no column of the model. Those are {listing(terms.covariates.names, 15)}."
        )
    is_number = isinstance(value, Real | np.bool_) and np.isfinite(float(value))
    if column.levels is None and is_number and not terms.has_levels(name):
        return float(value)
    levels = column.levels or np.unique(column.values).tolist()
    if (place := place_of(value, levels)) is None or not terms.has_levels(name):
        wanted = f"one of the sampled levels {listing(levels, 15)}" if terms.has_levels(name) else "a number"
        raise ValueError(f"{name!r} cannot be set to {value!r}. Give {wanted}.")
    return float(levels[place] if column.levels is None else place)


def _warn_if_outside(fit: TableFit, name: str, values: list[Any]) -> None:
    codes: Array = np.array([_coded(fit, name, value) for value in values])
    seen = fit.terms.covariates.columns[name].values
    outside = codes[(codes < seen.min()) | (codes > seen.max())]
    if len(outside) and name not in fit.terms.extras.get("offset", ()):
        warn(
            f"{name}={listing(np.unique(outside))} lies outside the sampled values, {seen.min():g} to {seen.max():g}. "
            "Only the model's form speaks for the result there, and its interval does not allow for that. "
            "Keep to that range.",
            OverlapWarning,
        )
