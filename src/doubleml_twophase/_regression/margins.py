"""The cohort's mean prediction with some columns set to given values."""

from collections.abc import Mapping
from contextlib import nullcontext
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._checks.tied_columns import tied_to
from .._columns.follow_up import SINGLE_PRECISION
from .._columns.labels import place_of
from .._common import Array, listing
from .._models.syntax import names_in
from .._scores.inference import Estimates
from .._warnings import OverlapWarning, TwoPhaseWarning, recording, silenced, warn
from .fit import Quantities, TableFit
from .left_side import is_on_another_scale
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
    _warn_of_tied_columns(fit, {name for point in points for name in point})
    _warn_of_split_follow_up(fit)
    distinct_means = _means(fit, list(distinct.values()), horizon)
    place = {key: j for j, key in enumerate(distinct)}
    asked, compared_with = np.split(np.array([place[tuple(point.items())] for point in points]), [count])
    with recording() as said_of_means:
        means = fit.estimates(distinct_means)
    tables = {"mean": _table(means.take(asked), fit.family.link, index, alpha, joint)}
    if reference is None:
        return tables["mean"]
    # A doubt about the means is one about their differences too, and need not be said twice.
    with silenced() if said_of_means else nullcontext():
        differences = fit.estimates(distinct_means.differences(asked, compared_with), link="identity")
    tables["difference"] = differences.table(index, alpha, joint)
    # A ratio of means that are not all positive says nothing.
    if means.point.min() > 0:
        _warn_if_on_another_scale(fit)
        with silenced():
            logs = fit.estimates(distinct_means.logarithms().differences(asked, compared_with))
        tables["ratio"] = _table(logs.map(np.exp, np.exp), "log", index, alpha, joint)
        tables["ratio"][["z", "p_value"]] = np.column_stack([logs.z(), logs.p_value()])
    return pd.concat(tables, names=["measure"])


def _listed(values: Any) -> list[Any]:
    return list(values) if pd.api.types.is_list_like(values) else [values]


def _table(estimates: Estimates, link: str, index: pd.Index, alpha: float, joint: bool) -> pd.DataFrame:
    is_inside = estimates.point.min() > 0 and (link == "log" or estimates.point.max() < 1)
    lower, upper = estimates.interval_through(link if is_inside else "identity", alpha, joint)
    return estimates.table(index, alpha).assign(ci_lower=lower, ci_upper=upper)


def _means(fit: TableFit, points: list[dict[str, Any]], horizon: Any) -> Quantities:
    share, outcome = fit.share / fit.share.sum(), fit.sample.outcome_name
    found = [fit.state.predictions(_rows_at(fit, point), share, horizon) for point in points]
    predictions, gradients, through_baseline = map(np.array, zip(*found, strict=True))
    names = [", ".join(f"{name}={value}" for name, value in point.items()) or outcome for point in points]
    means = predictions @ share
    through_units = (predictions - means[:, None]) / fit.share.sum()
    direct_influence = through_units + through_baseline.reshape(len(points), -1)
    return Quantities(means, gradients, names, direct_influence, are_means=True)


def _rows_at(fit: TableFit, point: dict[str, Any]) -> Rows:
    terms = fit.terms
    changed = terms.covariates
    for name, value in point.items():
        changed = terms.changed(changed, name, _coded(fit, name, value))
    if loose := [factor.expr for factor in terms.formula.loose if names_in(factor) & set(point)]:
        raise ValueError(
            f"The term {loose[0]!r} changes with the other rows, so it is not defined at {point}. Write it with fixed "
            "numbers, or with center() and scale(), and fit again."
        )
    variables = changed.select(terms.variables)
    if unseen := terms.formula.unseen_level(variables):
        raise ValueError(f"At {point}, the term {unseen!r} has a level that no sampled unit has. Choose other values.")
    after = terms.formula.at(variables)
    if (is_undefined := ~np.isfinite(after).all(axis=0)).any():
        raise ValueError(
            f"The term {terms.formula.terms[is_undefined.argmax()]!r} is not defined at {point}. Choose other values."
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


def _warn_of_tied_columns(fit: TableFit, changed: set[str]) -> None:
    """An entry is no part of a prediction."""
    terms = fit.terms
    unused = set(terms.extras.get("entry", ())) - set(terms.variables)
    covariates = terms.covariates.select(name for name in terms.covariates.names if name not in unused)
    for name in sorted(changed - unused):
        if held := [other for other in tied_to(covariates, name) if other not in changed]:
            warn(
                f"{listing(held)} is tied to {name!r} among the sampled units, but is held fixed while that is set. "
                "The margins are then of units that cannot exist. Write squares, products and levels in the formula, "
                "as in I(x^2), x * z and C(x); name an offset or baseline strata by their column; or set both in at.",
                TwoPhaseWarning,
                safe=True,
            )


def _warn_of_split_follow_up(fit: TableFit) -> None:
    """A cluster whose rows follow one another in time is a person."""
    design, entry, leaving = fit.sample.design, fit.rows.extras.get("entry"), fit.rows.time
    if design.clusters is None or entry is None or leaving is None:
        return
    cluster = design.clusters[design.rows]
    order = np.lexsort((entry, cluster))
    continues = np.diff(cluster[order]) == 0
    gaps = (entry[order][1:] - leaving[order][:-1])[continues]
    if continues.any() and gaps.min() >= -SINGLE_PRECISION * np.abs(leaving).max():
        warn(
            "Each cluster's rows follow one another in time, as when a person has several rows. Margins average over "
            "rows, so those who were followed longest count most, and risks are too low. For risks, fit to one row a "
            "person.",
            TwoPhaseWarning,
            safe=True,
        )


def _warn_if_on_another_scale(fit: TableFit) -> None:
    outcome = fit.sample.outcome_name
    if fit.family.link == "identity" and not fit.sample.binary_outcome and is_on_another_scale(outcome):
        warn(
            f"The ratios are of the means of the transformed outcome {outcome!r}, and say nothing of the outcome "
            "itself. For a natural logarithm, the exponential of a difference is the ratio of geometric means. For a "
            "ratio of means, fit the outcome as it is with family='poisson'.",
            TwoPhaseWarning,
            safe=True,
        )
