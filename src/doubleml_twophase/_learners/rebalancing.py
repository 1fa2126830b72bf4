"""Settings that make a classifier's probabilities wrong on purpose."""

from collections import defaultdict
from typing import Any

import numpy as np

from .._warnings import LearnerWarning, warn
from .inspection import GRIDS, comes_from, walk_with_settings

_FLAGS = ("is_unbalance", "unbalance", "unbalanced_sets", "auto_class_weights")
_SHARES = ("bagging_fraction", "sub_row", "subsample", "bagging")


def warn_of_rebalancing(learner: Any, label: str) -> None:
    if setting := _rebalancing(learner):
        warn(
            f"{label} rebalances the classes ({setting}), which distorts its probabilities and so "
            "biases the estimate. Remove that setting: the sampling weights are all that is needed.",
            LearnerWarning,
        )


def _rebalancing(learner: Any) -> str | None:
    settings = defaultdict(list)
    for part, own in walk_with_settings(learner):
        if hasattr(part, "fit_resample") or (comes_from(part, "imblearn") and not hasattr(part, "steps")):
            return type(part).__name__
        for name, value in own.items():
            settings[name].append(value)
            for grid in () if name not in GRIDS else [value] if isinstance(value, dict) else value:
                for key, values in grid.items():
                    settings[key.split("__")[-1]] += [values] if hasattr(values, "rvs") else list(values)
    found = (f"{name}={value!r}" for name, values in settings.items() for value in values if _rebalances(name, value))
    return next(found, None) or _unequal_bagging(settings)


def _rebalances(name: str, value: Any) -> bool:
    if value is None:
        return False
    if name in ("class_weight", "class_weights"):
        weights = np.ravel(list(value.values()) if isinstance(value, dict) else value)
        return len(weights) < 2 or bool((weights != weights[0]).any())
    if name in _FLAGS:
        return bool(value) and value != "None"
    if name == "fit_prior":
        return not value
    return name in ("priors", "class_prior") or (name == "scale_pos_weight" and bool(value != 1))


def _unequal_bagging(settings: dict[str, list[Any]]) -> str | None:
    """LightGBM keeps a share of each class in a bag, provided that it bags at all."""
    shares = [
        [(f"{sign}_{name}", value) for name in _SHARES for value in settings.get(f"{sign}_{name}", [])]
        for sign in ("neg", "pos")
    ]
    bags = any(settings.get("bagging_freq", []) + settings.get("subsample_freq", []))
    distinct = {value for given in shares for _, value in given or [("", 1)]}
    if bags and len(distinct) > 1:
        return ", ".join(f"{name}={value!r}" for given in shares for name, value in given)
    return None
