"""What other predictions of the outcome would do to the effects, and the variance allowed for what models miss."""

from dataclasses import replace

import numpy as np

from .._common import Array, effective_size
from .._targets.estimands import Estimand
from .._targets.target import Target, Units

# Over the effective size, this is the share of the confounding by curves and products that debiasing leaves. It was
# measured on random problems. Falling as 1 / m, it costs nothing in a large sample.
_UNITS_TO_LEARN_CURVES = 100.0
_LARGEST_SHARE_LEFT = 0.5


def shift(target: Target, estimand: Estimand, units: Units, mu: Array, weight: Array) -> Array:
    """Each unit's part in how far the effects move if ``mu`` replaces its predictions, as effects x units."""
    (before, denominator), (after, _) = (target.terms(own, estimand) for own in (units, replace(units, mu=mu)))
    scale = np.maximum(denominator @ weight, 1e-300)[:, None]
    return np.asarray(target.contrasts(len(before)) @ ((after - before) * weight / scale))


def leftover_variance(target: Target, estimand: Estimand, straight: Units, mu: Array, weight: Array) -> Array:
    """For each effect, the squared bias to expect of curves and products that were fitted only in part.

    The data cannot show that bias. They do show how much confounding the ``straight`` models without such terms
    would leave, and a share of that remains.
    """
    share = min(_UNITS_TO_LEARN_CURVES / effective_size(weight), _LARGEST_SHARE_LEFT)
    return np.asarray((share * shift(target, estimand, straight, mu, weight).sum(axis=1)) ** 2)
