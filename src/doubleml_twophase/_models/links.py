"""The scales on which models are linear, and on which intervals are made."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit

from .._common import Array

Function = Callable[[Array], Array]


def _identity(values: Array) -> Array:
    return values


def _expit_slope(index: Array) -> Array:
    """The derivative of p = expit(index), p (1 - p), in a form that keeps its precision where p is near 1."""
    return np.asarray(expit(index) * expit(-index))


# For each link: the function, its inverse, and the inverse's slope.
LINKS: dict[str, tuple[Function, Function, Function]] = {
    "identity": (_identity, _identity, np.ones_like),
    "logit": (logit, expit, _expit_slope),
    "log": (np.log, np.exp, np.exp),
}
