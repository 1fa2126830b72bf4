"""Studies whose treatment has three or five arms. Each cohort is drawn from a population that gives exact truths."""

from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from doubleml_twophase.datasets import Study

POPULATION = 400_000
# For each arm: its intercept, and its slopes on the four confounders. The last arm is the rare one.
LOG_ODDS = np.array(
    [
        [0, 0, 0, 0, 0],
        [-0.2, 0.6, -0.4, 0.5, 0],
        [-0.1, -0.5, 0.3, 0, 0.6],
        [-0.3, 0, 0.6, -0.5, 0.3],
        [-2, 0.7, 0, 0.6, -0.5],
    ]
)


def _true_contrasts(pi, mu):
    rare = len(pi) - 1
    tilts = {"ATE": np.ones(pi.shape[1]), "ATO": 1 / (1 / pi).sum(axis=0), f"ATT[{rare}]": pi[rare]}
    means = {name: np.average(mu, axis=1, weights=h) for name, h in tilts.items()}
    pairs = list(combinations(range(len(pi)), 2))
    return {(name, f"{k} vs {j}"): own[k] - own[j] for name, own in means.items() for j, k in pairs}


def _drugs(x, n_arms):
    odds = LOG_ODDS[[*range(n_arms - 1), -1]]
    index = -0.8 + 0.5 * x[0] - 0.4 * x[1] + 0.5 * x[2] + 0.25 * x[3] ** 2
    mu = expit(index + np.linspace(0, 0.8, n_arms)[:, None] * (1 + 0.4 * x[2]))
    return softmax(odds[:, :1] + odds[:, 1:] @ x[:4], axis=0), mu


@cache
def _truth(n_arms):
    return _true_contrasts(*_drugs(np.random.default_rng(0).standard_normal((4, POPULATION)), n_arms))


def _cohort(n_arms, n, rng):
    x = rng.standard_normal((8, n))
    pi, mu = _drugs(x, n_arms)
    a = (rng.random(n) > np.cumsum(pi, axis=0)[:-1]).sum(axis=0)
    return pd.DataFrame(x.T).add_prefix("x").assign(a=a, y=1 * (rng.random(n) < mu[a, np.arange(n)]))


def _measured(frame, q, truth, rng):
    sampled, phase2 = rng.random(len(frame)) < q, [f"x{j}" for j in range(2, 8)]
    frame = frame.assign(q=q, sampled=sampled, **{name: frame[name].where(sampled) for name in phase2})
    roles = {"y_col": "y", "d_cols": "a", "phase1_cols": ["x0", "x1"], "phase2_cols": phase2}
    return Study(frame, roles | {"sampled_col": "sampled", "prob_col": "q"}, truth)


def drugs(seed, n_arms, n=10_000, per_arm=500):
    """Poor overlap, and an arm of under 10%. Phase 2 takes equal numbers by arm and outcome, as far as there are."""
    rng = np.random.default_rng(seed)
    frame = _cohort(n_arms, n, rng)
    q = np.minimum(per_arm / 2 / frame.groupby(["a", "y"])["y"].transform("size"), 1)
    return _measured(frame, q, _truth(n_arms), rng)
