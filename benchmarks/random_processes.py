"""A new problem for every seed, so that no default can be tuned to one.

A problem is a population of covariates (the RHC patients, or correlated normal variables), a few terms in them that
drive both the treatment and the outcome, and a design. The cohort is drawn from that population with replacement, so
the true effects are exact averages over it.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from doubleml_twophase.datasets import Study, load_rhc

COHORT = 8_000
NORMAL_POPULATION = 30_000
# For each kind: whether its columns are curved, and the number of columns in each of its products.
KINDS = {"linear": (False, ()), "additive": (True, ()), "pairs": (True, (2, 2, 2)), "deep": (True, (2, 2, 3, 3))}
SHAPES = (
    np.square,
    np.abs,
    lambda z: np.sin(2 * z),
    lambda z: 1.0 * (z > 0.3),
    lambda z: np.maximum(z, 0),
)
SHARED = 0.85


@dataclass(frozen=True)
class Population:
    """The covariates, and the standardised signals in them: the treatment's, the outcome's and the effect's."""

    columns: pd.DataFrame
    treatment: np.ndarray
    outcome: np.ndarray
    modifier: np.ndarray


@cache
def _real_columns():
    numbers = load_rhc().drop(columns=["swang1", "dth30"]).select_dtypes("number").astype(float)
    # A flag that hardly anyone has cannot carry a term.
    return numbers.loc[:, numbers.std() > 0.2].to_numpy()


def _covariates(rng):
    count = int(rng.integers(8, 61))
    if rng.random() < 0.5:
        table = _real_columns()
        return table[:, rng.permutation(table.shape[1])[:count]]
    x, correlation = rng.standard_normal((count, NORMAL_POPULATION)), rng.uniform(0, 0.6)
    for j in range(1, count):
        x[j] = correlation * x[j - 1] + np.sqrt(1 - correlation**2) * x[j]
    return x[rng.permutation(count)].T


def _standardised(values):
    return (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-12)


def population(kind, rng):
    curved, products = KINDS[kind]
    x = _covariates(rng)
    z = np.clip(_standardised(x[:, rng.permutation(x.shape[1])[: rng.integers(4, 9)]]), -3, 3).T
    shapes = [SHAPES[rng.integers(len(SHAPES))] if curved and len(np.unique(one)) > 2 else np.positive for one in z]
    terms = [shape(one) for shape, one in zip(shapes, z, strict=True)]
    terms += [z[rng.permutation(len(z))[:count]].prod(axis=0) for count in products]
    terms = _standardised(np.column_stack(terms))
    # The same signs in both models, so that whatever is missed adds up to a bias.
    sizes = rng.choice([-1, 1], terms.shape[1]) * rng.uniform(0.4, 1.2, (2, terms.shape[1]))
    alone = np.flatnonzero(rng.random(terms.shape[1]) > SHARED)[: terms.shape[1] - 2]
    sizes[rng.integers(2, size=len(alone)), alone] = 0
    treatment, outcome = _standardised(terms @ sizes.T).T
    return Population(pd.DataFrame(x).add_prefix("x"), treatment, outcome, terms[:, 0])


def _binary_treatment(people, rows, binary, rng):
    """The treatment, the outcome's mean and the true effects."""
    pi = expit(rng.uniform(-1, 0.2) + rng.uniform(0.6, 1.1) * people.treatment)
    index = rng.uniform(-1.8, -0.3) + rng.uniform(0.7, 1.3) * people.outcome
    mu = np.array([index, index + rng.uniform(0, 0.6) + rng.uniform(0, 0.3) * people.modifier])
    mu = expit(mu) if binary else mu
    tilts = {"ATE": np.ones(len(pi)), "ATT": pi, "ATU": 1 - pi, "ATO": pi * (1 - pi)}
    a = (rng.random(len(rows)) < pi[rows]).astype(int)
    return a, mu[a, rows], {name: float(np.average(mu[1] - mu[0], weights=h)) for name, h in tilts.items()}


def _continuous_exposure(people, rows, binary, rng):
    """The same for a partially linear model. A risk is linear in the exposure too, so both are bounded."""
    dose = rng.uniform(0.4, 0.8) * people.treatment[rows] + rng.standard_normal(len(rows))
    index, slope = rng.uniform(0.7, 1.3) * people.outcome[rows], rng.uniform(0, 0.4)
    if not binary:
        return dose, index + slope * dose, {"slope": slope}
    dose, slope = np.clip(dose, -3, 3), slope / 10
    return dose, 0.12 + 0.76 * expit(index - 1) + slope * dose, {"slope": slope}


def _bands(values, binary):
    return values if binary else np.digitize(values, np.quantile(values, [1 / 3, 2 / 3]))


def study(kind, seed, continuous_exposure=False):
    """Poisson sampling, with equal allocation over the treatment and the outcome (or the terciles of either)."""
    rng = np.random.default_rng(seed)
    people, binary = population(kind, rng), rng.random() < 0.5
    rows = rng.integers(len(people.columns), size=COHORT)
    a, mean, truth = (_continuous_exposure if continuous_exposure else _binary_treatment)(people, rows, binary, rng)
    y = (rng.random(COHORT) < mean).astype(int) if binary else mean + rng.standard_normal(COHORT)
    cell = 3 * _bands(y, binary) + _bands(a, not continuous_exposure)
    _, stratum, sizes = np.unique(cell, return_inverse=True, return_counts=True)
    q = np.minimum(rng.choice([600, 1_200, 2_400]) / len(sizes) / sizes, 1)[stratum]
    sampled = rng.random(COHORT) < q
    frame = people.columns.iloc[rows].reset_index(drop=True)
    phase1, phase2 = (list(names) for names in np.split(frame.columns.to_numpy(), [frame.shape[1] // 4]))
    frame.loc[~sampled, phase2] = np.nan
    frame = pd.concat([frame, pd.DataFrame({"y": y, "a": a, "stratum": stratum, "q": q, "sampled": sampled})], axis=1)
    roles = {"y_col": "y", "d_cols": "a", "phase1_cols": phase1, "phase2_cols": phase2}
    return Study(frame, roles | {"sampled_col": "sampled", "prob_col": "q", "strata_cols": ["stratum"]}, truth)
