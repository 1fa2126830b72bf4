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
    """A simulated cohort, and who enters phase 2 under equal allocation. Every array is (n_units,).

    ``truth`` holds the nuisance functions and the potential outcomes, and ``q`` the sampling probabilities.
    """

    covariates: dict[str, Any]
    truth: dict[str, Array]
    a: Array
    y: Array
    stratum: Array
    sampled: Array
    q: Array


@cache
def _poisson_probabilities(process: Process, column: str, outcome_dependent: bool, fraction: float) -> Array:
    """Each stratum's sampling probability under equal allocation, from the population's shares, as (n_strata,)."""
    return equal_probabilities(stratum_shares(process, column, outcome_dependent), fraction)


def _bernoulli(chance: Array, rng: np.random.Generator) -> Array:
    """Independent draws of 0 or 1, with the (n_units,) chances of a 1."""
    return (rng.random(len(chance)) < chance).astype(np.int8)


def _sample_without_replacement(stratum: Array, m: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw m units, with as nearly the same number m_s from each stratum as its size n_s allows.

    Returns who is sampled, and each unit's sampling probability m_s / n_s. Like ``stratum``, both are (n_units,).
    """
    stratum_sizes = np.bincount(stratum)
    sample_sizes = allocate(stratum_sizes, 1 / np.maximum(stratum_sizes, 1), m, minimum=1)
    q = sample_sizes[stratum] / stratum_sizes[stratum]
    is_eligible = np.ones(len(stratum), dtype=bool)
    return choose_within_strata(stratum, sample_sizes, is_eligible, rng), q


def draw(
    process: Process, n: int, m: int, column: str, outcome_dependent: bool, scheme: str, random_state: RandomState
) -> Draw:
    """Simulate a cohort of n units, and a phase 2 of m (in expectation, under Poisson sampling).

    The strata cross the treatment, the binary covariate ``column`` and, if ``outcome_dependent``, the outcome.
    """
    if check_count(m, "m", minimum=1) > check_count(n, "n", minimum=1):
        raise ValueError(f"The phase-2 size m={m} cannot exceed the phase-1 size n={n}.")
    rng = generator(root_seed(random_state), Stream.SIMULATION)
    covariates = process.draw(n, rng)
    pi, mu0, mu1 = process.nuisances(covariates)
    a = _bernoulli(pi, rng)
    y0 = _bernoulli(mu0, rng)
    y1 = _bernoulli(mu1, rng)
    y = y0 + a * (y1 - y0)
    # The strata are numbered as in `stratum_shares`, with Y as 0 if sampling does not depend on it.
    stratifying_y = y * outcome_dependent
    stratum = (4 * stratifying_y + 2 * a + covariates[column]).astype(np.intp)
    if check_choice(scheme, "scheme", ("poisson", "srswor")) == "poisson":
        q = _poisson_probabilities(process, column, outcome_dependent, m / n)[stratum]
        sampled = rng.random(n) < q
    else:
        sampled, q = _sample_without_replacement(stratum, m, rng)
    truth = {"true_pi": pi, "true_mu0": mu0, "true_mu1": mu1, "y0": y0, "y1": y1}
    return Draw(covariates, truth, a, y, stratum, sampled, q)


def _study(
    process: Process, cohort: Draw, covariates: dict[str, Any], phase1: list[str], outcome_dependent: bool
) -> Study:
    """The cohort as an analyst would get it, with what phase 2 measures blanked for the unsampled units."""
    frame = pd.DataFrame({"y": cohort.y, "a": cohort.a} | covariates)
    phase2 = [name for name in covariates if name not in phase1]
    blanked = phase2 if outcome_dependent else [*phase2, "y"]
    for name in blanked:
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
    """Simulate a two-phase study in which logistic models are right and the effect varies between units.

    This is the paper's first data-generating process (DGP 1). It has eight binary covariates, ``v1`` to ``v8``, and a
    continuous one, ``w``. Phase 2 is drawn with equal allocation, so each stratum gives about the same number of units.

    Parameters
    ----------
    n : int, default=10000
        The number of units in the phase-1 cohort.
    m : int, default=1000
        The number of units in phase 2, which under Poisson sampling is an expected number.
    phase1 : str or list of str, default="v1"
        The covariates that are known for everyone, from "v1" to "v8". The first of them and the treatment define the
        strata. All other covariates are blank outside phase 2.
    outcome_dependent : bool, default=True
        Whether the outcome is known in phase 1 and enters the strata too (outcome-dependent sampling). Otherwise it is
        blank outside phase 2.
    scheme : {"poisson", "srswor"}, default="poisson"
        How phase 2 is drawn. "poisson" draws each unit independently (Bernoulli sampling). "srswor" draws a simple
        random sample without replacement from each stratum, with exactly ``m`` units in all.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        The seed of the cohort and of the draw. Pass an integer to get the same study every time.

    Returns
    -------
    Study
        The study with its ``true_effects``. The frame has the binary outcome ``y``, the binary treatment ``a``, the
        covariates, ``sampled`` and the sampling probability ``q``. It also has columns that no estimator sees: the true
        propensity score ``true_pi``, the true risks ``true_mu0`` and ``true_mu1``, and the potential outcomes ``y0``
        and ``y1``.

    Examples
    --------
    >>> from doubleml_twophase import ParametricTwoPhaseWATE, datasets
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    >>> print(f"Estimate {model.ate():.2f}, truth {study.true_effects['ATE']:.2f}")
    Estimate 0.41, truth 0.37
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
    """Simulate a two-phase study with confounding and no effect of the treatment.

    This is the paper's second data-generating process (DGP 2). The binary covariate ``v`` is known for everyone. Ten
    binary confounders are measured in phase 2, as ``w1`` to ``w10``. Phase 2 is drawn with equal allocation from the
    strata of treatment, outcome and ``v``.

    Parameters
    ----------
    n : int, default=1000
        The number of units in the phase-1 cohort.
    m : int, optional
        The number of units in phase 2, which under Poisson sampling is an expected number. By default it is a quarter
        of ``n``.
    nonlinear : bool, default=False
        Whether the confounders are seen only in recoded form. ``w1`` to ``w5`` are then categories that each code a
        pair of them, and ``w6`` to ``w10`` are products of them.
    scheme : {"poisson", "srswor"}, default="poisson"
        How phase 2 is drawn. "poisson" draws each unit independently (Bernoulli sampling). "srswor" draws a simple
        random sample without replacement from each stratum, with exactly ``m`` units in all.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        The seed of the cohort and of the draw. Pass an integer to get the same study every time.

    Returns
    -------
    Study
        The study with its ``true_effects``. The frame has the binary outcome ``y``, the binary treatment ``a``, the
        covariates, ``sampled`` and the sampling probability ``q``. It also has columns that no estimator sees: the true
        propensity score ``true_pi``, the true risks ``true_mu0`` and ``true_mu1``, and the potential outcomes ``y0``
        and ``y1``.

    Examples
    --------
    >>> from doubleml_twophase import datasets
    >>> study = datasets.make_dgp2(n=2000, m=600, random_state=0)
    >>> print(study.frame["sampled"].sum(), study.true_effects["ATE"])
    582 0.0
    """
    if m is None:
        m = n // 4
    cohort = draw(DGP2, n, m, column="v", outcome_dependent=True, scheme=scheme, random_state=random_state)
    confounders = [cohort.covariates[name] for name in Z_NAMES]
    observed = _pair_codes_and_products(confounders) if nonlinear else confounders
    covariates = {"v": cohort.covariates["v"]}
    for j, values in enumerate(observed, start=1):
        covariates[f"w{j}"] = values
    return _study(DGP2, cohort, covariates, phase1=["v"], outcome_dependent=True)


def _pair_codes_and_products(z: list[Array]) -> list[Any]:
    """The ten binary confounders as five categories, each of which codes a pair of them, and five products."""
    pair_codes = [pd.Categorical(z[2 * k] + 2 * z[2 * k + 1]) for k in range(5)]
    products = [z[0] * z[2], z[1] * z[3], z[4] * z[6], z[0] * z[4] * z[8], z[1] * z[5] * z[9]]
    return [*pair_codes, *products]


def make_rough(n: int = 10_000, m: int = 1_500, *, scheme: str = "poisson", random_state: RandomState = None) -> Study:
    """Simulate a two-phase study whose confounding defeats linear models.

    The binary covariate ``v`` is known for everyone, and the normal covariates ``w1`` to ``w5`` are measured in
    phase 2. The confounding runs partly through ``abs(w1)`` and ``sign(w2) * sign(w3)``, so it takes a flexible learner
    to remove it. Phase 2 is drawn with equal allocation from the strata of treatment, outcome and ``v``.

    Parameters
    ----------
    n : int, default=10000
        The number of units in the phase-1 cohort.
    m : int, default=1500
        The number of units in phase 2, which under Poisson sampling is an expected number.
    scheme : {"poisson", "srswor"}, default="poisson"
        How phase 2 is drawn. "poisson" draws each unit independently (Bernoulli sampling). "srswor" draws a simple
        random sample without replacement from each stratum, with exactly ``m`` units in all.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        The seed of the cohort and of the draw. Pass an integer to get the same study every time.

    Returns
    -------
    Study
        The study with its ``true_effects``. The frame has the binary outcome ``y``, the binary treatment ``a``, the
        covariates, ``sampled`` and the sampling probability ``q``. It also has columns that no estimator sees: the true
        propensity score ``true_pi``, the true risks ``true_mu0`` and ``true_mu1``, and the potential outcomes ``y0``
        and ``y1``.

    Examples
    --------
    Logistic models with linear terms overstate the effect.

    >>> from doubleml_twophase import ParametricTwoPhaseWATE, datasets
    >>> study = datasets.make_rough(n=4000, m=1000, random_state=0)
    >>> model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    >>> print(f"Estimate {model.ate():.2f}, truth {study.true_effects['ATE']:.2f}")
    Estimate 0.27, truth 0.11
    """
    cohort = draw(ROUGH, n, m, column="v", outcome_dependent=True, scheme=scheme, random_state=random_state)
    return _study(ROUGH, cohort, cohort.covariates, phase1=["v"], outcome_dependent=True)
