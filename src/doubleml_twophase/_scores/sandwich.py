"""What the errors of the nuisance models do to the estimate, to first order."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._common import Array
from .._models.fitted import Influential
from .._parallel import one_thread
from .._targets.target import TermFunction, Units


def sandwich(function: TermFunction, units: Units, weight: Array, linearised: Sequence[Iterable[Influential]]) -> Array:
    """Each sampled unit's influence, through the models that it trains, on the weighted sums of ``function``.

    For the built-in model it vanishes in large samples. In small ones the treatment's model leaves an imbalance,
    through which the noise of the outcome's reaches the estimate.
    """
    total = None
    with one_thread():
        for nuisance, models in enumerate(linearised):
            if models:
                slopes = units.slopes(function, nuisance) * (weight if weight.ndim == 1 else weight[nuisance])
                total = np.zeros(slopes.shape[1:]) if total is None else total
                for model in models:
                    total[:, model.training] += model.influence(slopes)
    return np.zeros((1, len(units.y))) if total is None else total
