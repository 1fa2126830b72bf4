"""Simulated two-phase studies with known effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, RandomState, Stream, check_choice, check_count, generator, root_seed
from ..design._allocation import allocate
from ..design._drawing import choose_within_strata
from ..design._probabilities import equal_probabilities
from ._processes import DGP1, DGP2, ROUGH, V_NAMES, Z_NAMES, Process, stratum_shares, true_effects
from ._study import Study


@dataclass(frozen=True)
class Draw:
    """A simulated cohort, and who enters phase 2 under equal allocation."""

    covariates: dict[str, Any]
    truth: dict[str, Array]
    a: Array
    y: Array
    stratum: Array
    sampled: Array
    q: Array


@cache
def _poisson_probabilities(process: Process, column: str, outcome_dependent: bool, fraction: float) -> Array:
    return equal_probabilities(stratum_shares(process, column, outcome_dependent), fraction)


def draw(
    process: Process, n: int, m: int, column: str, outcome_dependent: bool, scheme: str, random_state: RandomState
) -> Draw:
    if check_count(m, "m", minimum=1) > check_count(n, "n", minimum=1):
        raise ValueError(f"The phase-2 size m={m} cannot exceed the phase-1 size n={n}.")
    rng = generator(root_seed(random_state), Stream.SIMULATION)
    covariates = process.draw(n, rng)
    pi, mu0, mu1 = process.nuisances(covariates)
    a, y0, y1 = ((rng.random(n) < chance).astype(np.int8) for chance in (pi, mu0, mu1))
    y = y0 + a * (y1 - y0)
    stratum = (4 * y * outcome_dependent + 2 * a + covariates[column]).astype(np.intp)
    if check_choice(scheme, "scheme", ("poisson", "srswor")) == "poisson":
        q = _poisson_probabilities(process, column, outcome_dependent, m / n)[stratum]
        sampled = rng.random(n) < q
    else:
        sizes = np.bincount(stratum)
        wanted = allocate(sizes, 1 / np.maximum(sizes, 1), m, minimum=1)
        q = wanted[stratum] / sizes[stratum]
        sampled = choose_within_strata(stratum, wanted, np.ones(n, dtype=bool), rng)
    truth = {"true_pi": pi, "true_mu0": mu0, "true_mu1": mu1, "y0": y0, "y1": y1}
    return Draw(covariates, truth, a, y, stratum, sampled, q)


def _study(
    process: Process, cohort: Draw, covariates: dict[str, Any], phase1: list[str], outcome_dependent: bool
) -> Study:
    frame = pd.DataFrame({"y": cohort.y, "a": cohort.a} | covariates)
    phase2 = [name for name in covariates if name not in phase1]
    for name in phase2 + ([] if outcome_dependent else ["y"]):
        frame[name] = frame[name].where(cohort.sampled)
    frame = frame.assign(sampled=cohort.sampled.astype(np.int8), q=cohort.q, **cohort.truth)
    roles = {
        "y_col": "y",
        "d_cols": "a",
        "phase1_cols": phase1,
        "phase2_cols": phase2,
        "sampled_col": "sampled",
        "prob_col": "q",
        "strata_cols": ["a", "y", phase1[0]] if outcome_dependent else ["a", phase1[0]],
    }
    return Study(frame, roles, dict(true_effects(process)))


def make_dgp1(
    n: int = 10_000,
    m: int = 1_000,
    *,
    phase1: str | Sequence[str] = "v1",
    outcome_dependent: bool = True,
    scheme: str = "poisson",
    random_state: RandomState = None,
) -> Study:
    """The paper's DGP 1: eight binary covariates ``v1`` to ``v8``, a continuous ``w``, and logistic models.

    Phase 2 is drawn with equal allocation. The frame also holds ``true_pi``, ``true_mu0``, ``true_mu1`` and
    the potential outcomes ``y0`` and ``y1``, which no estimator sees.

    Parameters
    ----------
    n, m : int
        The sizes of phase 1 and (in expectation, under Poisson sampling) of phase 2.
    phase1 : str or list of str
        The covariates known for everyone. The first of them enters the strata.
    outcome_dependent : bool
        Whether the outcome is known in phase 1 and enters the strata.
    scheme : {"poisson", "srswor"}
        How phase 2 is drawn.
    random_state : int, optional
        The seed.
    """
    names = [phase1] if isinstance(phase1, str) else list(phase1)
    if not names or not set(names) <= set(V_NAMES):
        raise ValueError(f"phase1 must name some of 'v1' to 'v8', not {phase1!r}.")
    cohort = draw(DGP1, n, m, names[0], outcome_dependent, scheme, random_state)
    return _study(DGP1, cohort, cohort.covariates, names, outcome_dependent)


def make_dgp2(
    n: int = 1_000,
    m: int | None = None,
    *,
    nonlinear: bool = False,
    scheme: str = "poisson",
    random_state: RandomState = None,
) -> Study:
    """The paper's DGP 2: ten binary confounders and no effect. ``m`` defaults to a quarter of ``n``.

    With ``nonlinear``, the confounders are seen through five categorical pair codes and five products.
    The other arguments are those of `make_dgp1`.
    """
    cohort = draw(DGP2, n, n // 4 if m is None else m, "v", True, scheme, random_state)
    z = [cohort.covariates[name] for name in Z_NAMES]
    if nonlinear:
        pairs = [pd.Categorical(z[2 * k] + 2 * z[2 * k + 1]) for k in range(5)]
        z = [*pairs, z[0] * z[2], z[1] * z[3], z[4] * z[6], z[0] * z[4] * z[8], z[1] * z[5] * z[9]]
    covariates = {"v": cohort.covariates["v"]} | {f"w{j}": values for j, values in enumerate(z, start=1)}
    return _study(DGP2, cohort, covariates, ["v"], True)


def make_rough(n: int = 10_000, m: int = 1_500, *, scheme: str = "poisson", random_state: RandomState = None) -> Study:
    """A process that defeats linear models: confounding through |w1| and through sign(w2) sign(w3).

    The arguments are those of `make_dgp1`.
    """
    cohort = draw(ROUGH, n, m, "v", True, scheme, random_state)
    return _study(ROUGH, cohort, cohort.covariates, ["v"], True)
