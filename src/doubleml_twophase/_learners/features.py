"""The covariates as a data frame that a given learner can take."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._columns.covariates import Covariates
from . import inspection

_REFUSED_BY_BOOSTERS = re.compile(r'[\[\]<>{}":,\s]')
_MISSING = "(missing)"
_SETTINGS_BY_COLUMN = (
    "monotone_constraints",
    "interaction_constraints",
    "monotonic_cst",
    "interaction_cst",
    "categorical_feature",
    "categorical_features",
)


def features_for(
    learner: Any, covariates: Covariates, view: inspection.View, has_booster: bool
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The frame, and the new name of each column that had to be renamed."""
    if view == "given":
        return covariates.as_given(), {}
    if view == "listed":
        return _with_listed_categories(learner, covariates), {}
    frame = (
        covariates.as_categorical(keep_order=False)
        if view == "categorical" and covariates.has_categories
        else covariates.as_encoded()
    )
    given = names = frame.columns.tolist()
    for name, column in covariates.columns.items() if view == "categorical" else ():
        if column.levels is not None and (has_booster or not _are_alike(column.levels)):
            frame[name] = _with_text_levels(frame[name])
    if has_booster:
        names = [_REFUSED_BY_BOOSTERS.sub("_", name) for name in names]
    if len(set(names)) < len(names):
        names = [f"{name}_{j}" for j, name in enumerate(names)]
    if names != given:
        frame.columns = names
    return frame, {old: new for old, new in zip(given, names, strict=True) if old != new}


def _are_alike(levels: list[Any]) -> bool:
    """Whether scikit-learn's encoders can put them in one array and sort them."""
    return len({isinstance(level, str) for level in levels}) < 2 and not any(isinstance(x, tuple) for x in levels)


def _with_text_levels(column: pd.Series) -> pd.Categorical:
    """Boosters store the levels as JSON, which has no intervals or dates. LightGBM reads ordered ones as numbers."""
    levels = [str(level) for level in column.cat.categories]
    if len(set(levels)) < len(levels):
        levels = [f"{level} ({j})" for j, level in enumerate(levels)]
    return pd.Categorical.from_codes(column.cat.codes, levels)


def _with_listed_categories(learner: Any, covariates: Covariates) -> pd.DataFrame:
    """For ``cat_features``: those columns as text, and other categories as indicators, with no column moved."""
    listed = {
        covariates.names[entry] if isinstance(entry, int | np.integer) and entry < len(covariates.names) else entry
        for part in inspection.walk(learner)
        for entry in inspection.listed_categories(part)
    }
    given, in_place, appended = covariates.as_given(), {}, {}
    for name, column in covariates.columns.items():
        if name in listed and column.levels is not None:
            # As categories, which a booster beside it can take too.
            text = _with_text_levels(pd.Series(column.as_category()))
            in_place[name] = text.set_categories(text.categories.union([_MISSING], sort=False)).fillna(_MISSING)
        elif name in listed:
            in_place[name] = np.where(column.missing, _MISSING, given[name].astype(object).map(str)).astype(object)
        else:
            first, *others = covariates.select([name]).as_encoded().items()
            in_place[first[0]] = first[1]
            appended.update(others)
    return pd.DataFrame(in_place | appended)


def rename_in_settings(copy: Any, renamed: dict[str, str]) -> None:
    """Make constraints that name a column follow its new name."""

    def rename(value: Any) -> Any:
        if isinstance(value, dict):
            return {renamed.get(key, key): item for key, item in value.items()}
        if type(value) in (list, tuple, set):
            return type(value)(rename(item) for item in value)
        return renamed.get(value, value) if isinstance(value, str) else value

    def in_grid(grid: dict[str, Any]) -> dict[str, Any]:
        return {key: rename(v) if key.split("__")[-1] in _SETTINGS_BY_COLUMN else v for key, v in grid.items()}

    for part, settings in inspection.walk_with_settings(copy) if renamed else ():
        for name, value in settings.items():
            if name in _SETTINGS_BY_COLUMN and value is not None:
                part.set_params(**{name: rename(value)})
            elif name in inspection.GRIDS:
                part.set_params(**{name: in_grid(value) if isinstance(value, dict) else list(map(in_grid, value))})
