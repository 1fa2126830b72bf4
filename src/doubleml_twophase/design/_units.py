"""One probability for each unit, where phase 1 is continuous."""

from typing import Any

import numpy as np
import pandas as pd

from .._columns.tables import as_table, mismatched_index
from .._common import Array, RandomState, Stream, check_fraction, generator, root_seed
from .._models.smooth import SmoothModel
from .._parallel import one_thread
from .._results import variance
from .._sample.folds import own_folds
from .._scores.fit import Fit
from .._targets.estimands import Estimand, resolve_many
from ._probabilities import neyman_probabilities
from ._spread import compromise, phase1_variances, read_phase1, unweighted_fit

_FLOOR_SHARE_OF_RATE = 0.25


def unit_probabilities(
    size: float,
    T: Any,
    phase1: Any,
    *,
    pilot: Any = None,
    estimands: Any = "ATE",
    importance: Any = None,
    floor: float | None = None,
    treated_level: Any = None,
    proxy_accuracy: Any = None,
    random_state: RandomState = None,
) -> pd.Series:
    """Neyman probabilities for each unit, to pass to `draw_poisson`.

    Parameters
    ----------
    size : float
        The expected phase-2 size.
    T, phase1 : column or columns
        The treatment and the phase-1 columns. With a pilot, these may include a phase-1 outcome. If the treatment
        is to be measured in phase 2, ``T`` is its cheap proxy.
    pilot : fitted estimator, optional
        A fit on the same cohort. The size of its residuals is regressed on phase 1, cross-fitted so that no
        unit's probability depends on its own phase-2 values. Without it, the rule of `Plan.from_phase1` is used.
    estimands, importance, treated_level, proxy_accuracy : optional
        As in `Plan.from_phase1`.
    floor : float, optional
        The lowest probability. By default a quarter of the average, so that a wrong model costs little.
    random_state : int, optional
        Seeds the pilot's folds.
    """
    resolved, (a, matrix) = resolve_many(estimands), read_phase1(T, phase1, treated_level)
    n, index = len(a), as_table(T, "T").index
    if not 1 <= size <= n:
        raise ValueError(f"size must be a number of units from 1 to {n}, not {size!r}.")
    floor = _FLOOR_SHARE_OF_RATE * size / n if floor is None else floor and check_fraction(floor, "floor")
    if pilot is None:
        variances = phase1_variances(a, matrix, resolved, proxy_accuracy)
    else:
        fit = unweighted_fit(pilot)
        if fit.sample.n != n or not (fit.sample.treatment is None or np.array_equal(fit.sample.treatment, a)):
            raise ValueError("The pilot was fitted on other units, or in another order, than T. Use the same cohort.")
        if index is not None and fit.sample.index is not None and not index.equals(fit.sample.index):
            raise mismatched_index("T", "the pilot")
        seed = root_seed(random_state)
        variances = np.array([_pilot_sd(fit, estimand, matrix, a, seed) ** 2 for estimand in resolved])
    shares = np.full(n, 1 / n)
    q = neyman_probabilities(shares, compromise(variances, shares, importance), size / n, floor=floor)
    return pd.Series(q, index, name="q")


def _pilot_sd(fit: Fit, estimand: Estimand, matrix: Array, a: Array, seed: int) -> Array:
    sample = fit.sample
    size = np.mean([np.abs(one.residual) for one in variance.influences(fit, estimand)], axis=0)
    # The offset keeps residuals near zero from dominating the logarithm.
    target = np.log(size + 0.25 * np.average(size, weights=sample.weight))
    folds, sd = own_folds(sample, generator(seed, Stream.FOLDS)), np.empty(sample.n)
    with one_thread():
        for k, training in enumerate(folds.training):
            model = SmoothModel(binary=False).fit(
                matrix[sample.rows[training]], target[training], np.ones(training.sum()), a[sample.rows[training]]
            )
            test = folds.labels == k
            sd[test] = np.exp(np.clip(model.predict(matrix[test], a[test]), target.min(), target.max()))
    return sd
