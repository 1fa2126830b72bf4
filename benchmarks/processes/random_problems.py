"""A new problem for every seed, so that no default can be tuned to one.

A problem is a population of covariates (the RHC patients, or correlated normal variables), a few terms in them that
drive both the treatment and the outcome, and a design. The cohort is drawn from that population with replacement, so
the true effects are exact averages over it.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from doubleml_twophase.datasets import Study, load_rhc

COHORT = 8_000
NORMAL_POPULATION = 30_000
HORIZON = 1.0
# For each kind: whether its columns are curved, and the number of columns in each of its products.
_TERMS = {"linear": (False, ()), "additive": (True, ()), "pairs": (True, (2, 2, 2)), "deep": (True, (2, 2, 3, 3))}
KINDS = [*_TERMS, "ridges", "thresholds", "mixed_signs"]
# These take their terms from a kind that is drawn at random.
VARIATIONS = ["costs", "counts", "rare", "few_treated", "small", "arms", "slope", "censored"]
_VARIED_KINDS = ["linear", "additive", "pairs", "ridges", "thresholds", "mixed_signs"]
_SIZES = {"small": 250, "large": 20_000}
SHAPES = (
    np.square,
    np.abs,
    lambda z: np.sin(2 * z),
    lambda z: 1.0 * (z > 0.3),
    lambda z: np.maximum(z, 0),
)
RIDGES = (np.tanh, np.sin, lambda u: np.logaddexp(0, 2 * u), lambda u: np.exp(-(u**2) / 2), lambda u: np.exp(u / 2))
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


def _ridge(z, rng):
    """A smooth function of a weighted sum of some columns."""
    chosen = z[rng.permutation(len(z))[: rng.integers(2, len(z) + 1)]]
    return RIDGES[rng.integers(len(RIDGES))](1.2 * _standardised(rng.standard_normal(len(chosen)) @ chosen))


def _branch(z, rng):
    """The regions of one branch of a tree, each inside the one before."""
    inside, regions = True, []
    for one in z[rng.permutation(len(z))[:3]]:
        cut = np.quantile(one, rng.uniform(0.3, 0.7))
        above = one > cut if cut < one.max() else one == cut
        regions.append(inside := inside & (above if rng.random() < 0.5 else ~above))
    return regions


def _terms(kind, z, rng):
    if kind == "ridges":
        return [_ridge(z, rng) for _ in range(3)]
    if kind == "thresholds":
        return [1.0 * region for _ in range(2) for region in _branch(z, rng)]
    curved, products = _TERMS.get(kind, _TERMS["pairs"])
    shapes = [SHAPES[rng.integers(len(SHAPES))] if curved and len(np.unique(one)) > 2 else np.positive for one in z]
    terms = [shape(one) for shape, one in zip(shapes, z, strict=True)]
    return terms + [z[rng.permutation(len(z))[:count]].prod(axis=0) for count in products]


def population(kind, rng):
    x = _covariates(rng)
    z = np.clip(_standardised(x[:, rng.permutation(x.shape[1])[: rng.integers(4, 9)]]), -3, 3).T
    terms = _standardised(np.column_stack(_terms(kind, z, rng)))
    # With the same signs in both models, whatever is missed adds up to a bias.
    signs = rng.choice([-1, 1], (2, terms.shape[1]) if kind == "mixed_signs" else terms.shape[1])
    sizes = signs * rng.uniform(0.4, 1.2, (2, terms.shape[1]))
    alone = np.flatnonzero(rng.random(terms.shape[1]) > SHARED)[: terms.shape[1] - 2]
    sizes[rng.integers(2, size=len(alone)), alone] = 0
    treatment, outcome = _standardised(terms @ sizes.T).T
    return Population(pd.DataFrame(x).add_prefix("x"), treatment, outcome, terms[:, 0])


def _means(family, binary, index):
    if family in ("costs", "counts"):
        return np.exp(1 + 0.6 * np.clip(index, -5, 3))
    if family == "censored":
        return -np.expm1(-HORIZON * np.exp(0.8 * index))
    return expit(index - 2.5 * (family == "rare")) if binary else index


def _arms(family, people, rows, binary, rng):
    """The treatment, the outcome's mean, the true effects and, for two arms, the ATE's score as a function of Y.

    Of three arms, the effects compare the last with the first.
    """
    log_odds = rng.uniform(-1, 0.2) - 1.9 * (family == "few_treated") + rng.uniform(0.6, 1.1) * people.treatment
    index = rng.uniform(-1.8, -0.3) + rng.uniform(0.7, 1.3) * people.outcome
    effect = rng.uniform(0, 0.6) + rng.uniform(0, 0.3) * people.modifier
    if family == "arms":
        mu = _means(family, binary, index + np.outer([0, 0.5, 1], effect))
        chances = softmax([0 * index, 0.3 * log_odds + 0.4 * np.tanh(people.modifier), log_odds], axis=0)
        a = (rng.random(len(rows)) > chances[:-1, rows].cumsum(axis=0)).sum(axis=0)
        return a, mu[a, rows], {"ATE": float(np.mean(mu[2] - mu[0]))}, None
    pi, mu = expit(log_odds), _means(family, binary, np.array([index, index + effect]))
    tilts = {"ATE": np.ones(len(pi)), "ATT": pi, "ATU": 1 - pi, "ATO": pi * (1 - pi)}
    a = (rng.random(len(rows)) < pi[rows]).astype(int)
    truth = {name: float(np.average(mu[1] - mu[0], weights=h)) for name, h in tilts.items()}
    mean, inverse = mu[a, rows], 1 / (a - 1 + pi[rows])
    return a, mean, truth, lambda y: (mu[1] - mu[0])[rows] + inverse * (y - mean)


def _exposure(family, people, rows, binary, rng):
    """The same for a partially linear model. A risk is linear in the exposure too, so both are bounded."""
    dose = rng.uniform(0.4, 0.8) * people.treatment[rows] + rng.standard_normal(len(rows))
    index, slope = rng.uniform(0.7, 1.3) * people.outcome[rows], rng.uniform(0, 0.4)
    if not binary:
        return dose, index + slope * dose, {"slope": slope}, None
    dose, slope = np.clip(dose, -3, 3), slope / 10
    return dose, 0.12 + 0.76 * expit(index - 1) + slope * dose, {"slope": slope}, None


def _outcome(family, binary, mean, modifier, rng):
    count = len(mean)
    if family == "censored":
        rates = np.array([-np.log1p(-np.minimum(mean, 1 - 1e-12)), 0.4 + 0.2 * np.tanh(modifier)])
        onset, loss = rng.exponential(HORIZON / rates)
        return {"y": np.minimum(np.minimum(onset, loss), HORIZON), "event": 1 * (onset <= np.minimum(loss, HORIZON))}
    if family in ("costs", "counts"):
        return {"y": mean * rng.lognormal(-0.32, 0.8, count) if family == "costs" else rng.poisson(mean)}
    return {"y": (rng.random(count) < mean).astype(int) if binary else mean + rng.standard_normal(count)}


def _bands(values, is_discrete):
    return values if is_discrete else np.digitize(values, np.quantile(values, [1 / 3, 2 / 3]))


def study(family, seed):
    """Poisson sampling, with equal allocation over the treatment and the outcome (or the terciles of either)."""
    rng, is_slope = np.random.default_rng(seed), family == "slope"
    people = population(family if family in KINDS else _VARIED_KINDS[rng.integers(len(_VARIED_KINDS))], rng)
    binary = (rng.random() < 0.5 or family in ("rare", "censored")) and family not in ("costs", "counts")
    rows = rng.integers(len(people.columns), size=COHORT * (25 if family == "large" else 1))
    a, mean, truth, score = (_exposure if is_slope else _arms)(family, people, rows, binary, rng)
    outcome = _outcome(family, binary, mean, people.modifier[rows], rng)
    cell = 3 * _bands(outcome.get("event", outcome["y"]), binary) + _bands(a, not is_slope)
    _, stratum, sizes = np.unique(cell, return_inverse=True, return_counts=True)
    wanted = _SIZES.get(family) or rng.choice([600, 1_200, 2_400])
    q = np.minimum(wanted / len(sizes) / sizes, 1)[stratum]
    sampled = rng.random(len(q)) < q
    frame = people.columns.iloc[rows].reset_index(drop=True)
    phase1, phase2 = (list(names) for names in np.split(frame.columns.to_numpy(), [frame.shape[1] // 4]))
    frame.loc[~sampled, phase2] = np.nan
    design = pd.DataFrame(outcome | {"a": a, "stratum": stratum, "q": q, "sampled": sampled})
    if family in KINDS:
        terms = pd.Series(score(outcome["y"]))
        g = terms.groupby(stratum).transform("mean")
        design["oracle_score"] = g + sampled / q * (terms - g)
    roles = {"y_col": "y", "d_cols": "a", "phase1_cols": phase1, "phase2_cols": phase2, "sampled_col": "sampled"}
    roles |= {"prob_col": "q", "strata_cols": ["stratum"]} | ({"event_col": "event"} if "event" in outcome else {})
    return Study(pd.concat([frame, design], axis=1), roles, truth)


def of_any_kind(seed):
    return study(KINDS[seed % len(KINDS)], seed)
