"""The covariates as a data frame that a given learner can take."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._columns.covariates import Column, Covariates
from . import inspection

# The characters that LightGBM or XGBoost does not take in a column's name.
_REFUSED_BY_BOOSTERS = re.compile(r'[\[\]<>{}":,\s]')
# CatBoost takes no NaN in a column of categories, so a missing value becomes this level.
_MISSING_LEVEL = "(missing)"
# The settings whose values may name columns.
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
    """The covariates in the form that ``view`` names, and the new name of each column that had to be renamed."""
    if view == "given":
        return covariates.as_given(), {}
    if view == "listed":
        return _with_listed_categories(learner, covariates), {}
    if view == "categorical" and covariates.has_categories:
        frame = _with_native_categories(covariates, has_booster)
    else:
        frame = covariates.as_encoded()

    old_names = frame.columns.tolist()
    new_names = _acceptable_names(old_names, has_booster)
    if new_names != old_names:
        frame.columns = new_names
    renamed = {old: new for old, new in zip(old_names, new_names, strict=True) if old != new}
    return frame, renamed


def _acceptable_names(names: list[str], has_booster: bool) -> list[str]:
    """The names without the characters that a booster refuses, and all numbered if any two are the same."""
    if has_booster:
        names = [_REFUSED_BY_BOOSTERS.sub("_", name) for name in names]
    if len(set(names)) < len(names):
        names = [f"{name}_{position}" for position, name in enumerate(names)]
    return names


def _with_native_categories(covariates: Covariates, has_booster: bool) -> pd.DataFrame:
    """Each category as one unordered column, with its levels as text if the learner could not take them as they are."""
    frame = covariates.as_categorical(keep_order=False)
    for name, column in covariates.columns.items():
        if column.levels is not None and (has_booster or not _are_sortable(column.levels)):
            frame[name] = _with_text_levels(frame[name])
    return frame


def _are_sortable(levels: list[Any]) -> bool:
    """Whether scikit-learn's encoders can put the levels in one array and sort them."""
    is_text = [isinstance(level, str) for level in levels]
    mixes_text_with_others = any(is_text) and not all(is_text)
    has_tuples = any(isinstance(level, tuple) for level in levels)
    return not (mixes_text_with_others or has_tuples)


def _with_text_levels(column: pd.Series) -> pd.Categorical:
    """The same category, unordered and with distinct text for its levels.

    Boosters store the levels as JSON, which has no intervals or dates. LightGBM reads ordered levels as numbers.
    """
    levels = [str(level) for level in column.cat.categories]
    if len(set(levels)) < len(levels):
        levels = [f"{level} ({position})" for position, level in enumerate(levels)]
    return pd.Categorical.from_codes(column.cat.codes, levels)


def _with_listed_categories(learner: Any, covariates: Covariates) -> pd.DataFrame:
    """The columns that ``cat_features`` lists as text, and other categories as indicators.

    ``cat_features`` may list positions, so no column moves: a category's first indicator takes its place, and its
    other indicators go to the end.
    """
    listed = _listed_names(learner, covariates.names)
    given = covariates.as_given()
    in_place = {}
    appended = {}
    for name, column in covariates.columns.items():
        if name not in listed:
            encoded = covariates.select([name]).as_encoded()
            (first_name, first_values), *other_indicators = encoded.items()
            in_place[first_name] = first_values
            appended.update(other_indicators)
        elif column.levels is not None:
            # It stays a category, which a booster in the same learner can take too.
            in_place[name] = _with_missing_level(column)
        else:
            numbers_as_text = given[name].astype(object).map(str)
            in_place[name] = np.where(column.missing, _MISSING_LEVEL, numbers_as_text).astype(object)
    return pd.DataFrame(in_place | appended)


def _listed_names(learner: Any, names: list[str]) -> set[Any]:
    """The columns that any part of the learner lists in ``cat_features``, with positions turned into names."""
    listed = set()
    for part in inspection.walk(learner):
        for entry in inspection.listed_categories(part):
            is_position = isinstance(entry, int | np.integer) and entry < len(names)
            listed.add(names[entry] if is_position else entry)
    return listed


def _with_missing_level(column: Column) -> pd.Categorical:
    """A category with text for its levels, and one more level that holds its missing values."""
    category = _with_text_levels(pd.Series(column.as_category()))
    levels = category.categories.union([_MISSING_LEVEL], sort=False)
    return category.set_categories(levels).fillna(_MISSING_LEVEL)


def rename_in_settings(learner: Any, renamed: dict[str, str]) -> None:
    """Change the learner in place, so that constraints that name a column follow its new name."""
    if not renamed:
        return
    for part, settings in inspection.walk_with_settings(learner):
        for name, value in settings.items():
            if name in _SETTINGS_BY_COLUMN and value is not None:
                part.set_params(**{name: _renamed_setting(value, renamed)})
            elif name in inspection.GRIDS:
                grids = [_renamed_grid(grid, renamed) for grid in inspection.as_grids(value)]
                part.set_params(**{name: grids[0] if isinstance(value, dict) else grids})


def _renamed_setting(value: Any, renamed: dict[str, str]) -> Any:
    """The setting with the columns' new names, be it a name, a dict keyed by names, or nested lists of these."""
    if isinstance(value, dict):
        return {renamed.get(key, key): item for key, item in value.items()}
    if type(value) in (list, tuple, set):
        return type(value)(_renamed_setting(item, renamed) for item in value)
    if isinstance(value, str):
        return renamed.get(value, value)
    return value


def _renamed_grid(grid: dict[str, Any], renamed: dict[str, str]) -> dict[str, Any]:
    """A copy of a search's grid, with the columns' new names in the candidates of each setting that names columns."""
    new_grid = dict(grid)
    for key, candidates in grid.items():
        if inspection.setting_name(key) in _SETTINGS_BY_COLUMN:
            new_grid[key] = _renamed_setting(candidates, renamed)
    return new_grid
