"""The scales on which models are linear, and on which intervals are made."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit

from .._common import Array

Function = Callable[[Array], Array]


def _same(values: Array) -> Array:
    return values


def _expit_slope(index: Array) -> Array:
    return np.asarray(expit(index) * expit(-index))


# For each link: the function, its inverse, and the inverse's slope.
LINKS: dict[str, tuple[Function, Function, Function]] = {
    "identity": (_same, _same, np.ones_like),
    "logit": (logit, expit, _expit_slope),
    "log": (np.log, np.exp, np.exp),
}
