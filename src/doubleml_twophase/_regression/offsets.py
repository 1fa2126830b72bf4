"""An offset that is the time at risk itself, where its logarithm was meant."""

from dataclasses import replace

import numpy as np
from scipy.special import xlogy
from scipy.stats import skew

from .._common import Array
from .._warnings import TwoPhaseWarning, warn
from .solver import Solver, State

_SKEW_OF_LOGS = -0.5  # Logarithms of times have a long lower tail. That of an exponential time has the skew -1.1.
_SURE_Z = 4.0


def warn_if_not_logged(solver: Solver, share: Array, as_given: State) -> None:
    """If a Poisson table's offset is not shaped like a logarithm, and its logarithm fits clearly better (Vuong's z)."""
    rows = solver.rows
    if solver.family.link != "log" or (offset := rows.extras.get("offset")) is None:
        return
    if offset.min() <= 0 or np.ptp(offset) < 1e-9 * offset.max() or skew(offset) < _SKEW_OF_LOGS:
        return
    logged = replace(rows, extras=rows.extras | {"offset": np.log(offset)})
    if_logged = replace(solver, rows=logged).solve(share, solver.family.start(logged, share))
    gains = _log_likelihoods(rows.y, if_logged.expected(logged)) - _log_likelihoods(rows.y, as_given.expected(rows))
    if share @ gains > _SURE_Z * np.linalg.norm(share * gains):
        warn(
            "The counts follow the offset's logarithm far better than the offset, so it looks like the time at risk "
            "itself. An offset is added to the log of the rate, and the table is then wrong. Pass its logarithm: "
            "offset=np.log(...).",
            TwoPhaseWarning,
            safe=True,
        )


def _log_likelihoods(counts: Array, means: Array) -> Array:
    """y log(mu) - mu."""
    return np.asarray(xlogy(counts, means) - means)
