"""Settings that make a classifier's probabilities wrong on purpose."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._warnings import LearnerWarning, warn
from .inspection import GRIDS, as_grids, comes_from, setting_name, walk_with_settings

# The switches with which LightGBM and CatBoost weight the classes themselves.
_REBALANCING_FLAGS = ("is_unbalance", "unbalance", "unbalanced_sets", "auto_class_weights")
# After neg_ or pos_, LightGBM's names for the share of a class that it keeps in a bag.
_BAG_SHARES = ("bagging_fraction", "sub_row", "subsample", "bagging")


def warn_of_rebalancing(learner: Any, label: str) -> None:
    """Warn if any part of the learner, or any candidate of a search in it, reweights or resamples the classes."""
    if setting := _rebalancing(learner):
        warn(
            f"{label} rebalances the classes ({setting}), which distorts its probabilities and so "
            "biases the estimate. Remove that setting: the sampling weights are all that is needed.",
            LearnerWarning,
        )


def _rebalancing(learner: Any) -> str | None:
    """The first part or setting that rebalances the classes, as text for the warning. None if there is none."""
    values_by_setting = defaultdict(list)
    for part, settings in walk_with_settings(learner):
        if _resamples(part):
            return type(part).__name__
        for name, value in _possible_settings(settings):
            values_by_setting[name].append(value)

    for name, values in values_by_setting.items():
        for value in values:
            if _rebalances(name, value):
                return f"{name}={value!r}"
    return _unequal_bagging(values_by_setting)


def _resamples(part: Any) -> bool:
    """Whether it is a sampler, or anything of imbalanced-learn's other than its pipeline."""
    return hasattr(part, "fit_resample") or (comes_from(part, "imblearn") and not hasattr(part, "steps"))


def _possible_settings(settings: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """The name and value of each of a part's settings and, if it is a search, of each candidate in its grids."""
    for name, value in settings.items():
        yield name, value
        if name in GRIDS:
            for grid in as_grids(value):
                yield from _candidates(grid)


def _candidates(grid: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """The name and value of each candidate setting in a grid. A distribution to draw from counts as one value."""
    for key, values in grid.items():
        if hasattr(values, "rvs"):
            yield setting_name(key), values
        else:
            for value in values:
                yield setting_name(key), value


def _rebalances(name: str, value: Any) -> bool:
    """Whether this value of a setting makes the classes count in other proportions than the data have."""
    if value is None:
        return False
    if name in ("class_weight", "class_weights"):
        weights = np.ravel(list(value.values()) if isinstance(value, dict) else value)
        # A single entry is a rule such as "balanced", or the weight of one class alone.
        return len(weights) < 2 or bool((weights != weights[0]).any())
    if name in _REBALANCING_FLAGS:
        return bool(value) and value != "None"
    if name == "fit_prior":
        return not value
    if name == "scale_pos_weight":
        return bool(value != 1)
    return name in ("priors", "class_prior")


def _unequal_bagging(values_by_setting: dict[str, list[Any]]) -> str | None:
    """The settings with which LightGBM keeps unequal shares of the two classes in a bag, as text. Else None."""
    distinct_shares = set()
    quoted = []
    for sign in ("neg", "pos"):
        shares = _bag_shares(values_by_setting, sign)
        if not shares:
            distinct_shares.add(1)  # By default it keeps the whole class.
        for name, share in shares:
            distinct_shares.add(share)
            quoted.append(f"{name}={share!r}")

    # LightGBM does not bag at all unless it is given a frequency.
    frequencies = values_by_setting.get("bagging_freq", []) + values_by_setting.get("subsample_freq", [])
    if any(frequencies) and len(distinct_shares) > 1:
        return ", ".join(quoted)
    return None


def _bag_shares(values_by_setting: dict[str, list[Any]], sign: str) -> list[tuple[str, Any]]:
    """The name and value of each setting for the share of one class in a bag. ``sign`` is "neg" or "pos"."""
    shares = []
    for alias in _BAG_SHARES:
        name = f"{sign}_{alias}"
        for share in values_by_setting.get(name, []):
            shares.append((name, share))
    return shares
