"""Simulated studies beyond the paper's, on which the same defaults are judged."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit, roots_hermitenorm

from doubleml_twophase.datasets import Study, load_rhc, make_dgp1, make_dgp2, make_rough, rhc_study

ALL_V = [f"v{j}" for j in range(1, 9)]
rhc = cache(load_rhc)


def _true_effects(nuisances):
    nodes, weights = roots_hermitenorm(30)
    v, w1, w2 = (axis.ravel() for axis in np.meshgrid(nodes, nodes, nodes, indexing="ij"))
    mass = np.einsum("i,j,k->ijk", weights, weights, weights).ravel()
    pi, mu0, mu1 = nuisances(v, 0.6 * v + 0.8 * w1, w2)
    tilts = {"ATE": 1, "ATT": pi, "ATU": 1 - pi, "ATO": pi * (1 - pi)}
    return {name: float(np.average(mu1 - mu0, weights=mass * h)) for name, h in tilts.items()}


def _cohort(nuisances, n, rng):
    """One phase-1 confounder, two in phase 2, three useless ones, and an error-prone proxy of w1."""
    frame = pd.DataFrame(rng.standard_normal((n, 6)), columns=["v", "w1", "w2", "w3", "w4", "w5"])
    frame["w1"] = 0.6 * frame["v"] + 0.8 * frame["w1"]
    frame["proxy"] = frame["w1"] + 0.5 * rng.standard_normal(n)
    pi, mu0, mu1 = nuisances(frame["v"], frame["w1"], frame["w2"])
    frame["a"] = (rng.random(n) < pi).astype(int)
    return frame, np.where(frame["a"] == 1, mu1, mu0)


def _study(frame, nuisances, q, strata, rng):
    phase2 = ["w1", "w2", "w3", "w4", "w5"]
    frame = frame.assign(q=q, sampled=rng.random(len(frame)) < q)
    frame.loc[~frame["sampled"], phase2] = np.nan
    roles = {"y_col": "y", "d_cols": "a", "phase1_cols": ["v"], "phase2_cols": phase2}
    roles |= {"sampled_col": "sampled", "prob_col": "q", "strata_cols": strata}
    return Study(frame, roles, _true_effects(nuisances))


def with_proxy(study):
    return replace(study, roles=study.roles | {"auxiliary_cols": ["proxy"]})


def _continuous(v, w1, w2):
    mu0 = 120 + 4 * v + 6 * np.sin(w1) + 2 * w2**2 + 2 * w1 * w2
    return expit(-0.6 + 0.4 * v + 0.6 * w1 + 0.5 * np.tanh(w2**2 - 1)), mu0, mu0 - 5 + 2 * w1


def continuous_outcome(seed, n=10_000):
    """Curved, with an interaction and heavy-tailed errors. About 1,000 are sampled, more in the outcome's tails."""
    rng = np.random.default_rng(seed)
    frame, mean = _cohort(_continuous, n, rng)
    frame["y"] = mean + 6 * rng.standard_t(6, n)
    frame["band"] = np.digitize(frame["y"], [110, 130])
    q = np.where(frame["band"] == 1, 0.06, 0.14) * (1 + 0.4 * frame["a"])
    return _study(frame, _continuous, q, ["a", "band"], rng)


def _rare(v, w1, w2):
    index = -4.8 + 0.4 * v + 0.6 * w1 + 0.6 * np.tanh(2 * w2)
    return expit(-1 + 0.3 * v + 0.6 * w1 + 0.4 * w2), expit(index), expit(index + 0.5)


def rare_outcome(seed, n=20_000):
    """Case-cohort: every case (under 2%) and 4% of the rest."""
    rng = np.random.default_rng(seed)
    frame, risk = _cohort(_rare, n, rng)
    frame["y"] = (rng.random(n) < risk).astype(int)
    return _study(frame, _rare, np.where(frame["y"] == 1, 1.0, 0.04), ["a", "y"], rng)


def undesigned(seed, n=10_000):
    """The continuous outcome, where being measured depends on phase 1 in a way that nobody recorded."""
    rng = np.random.default_rng(seed)
    frame, mean = _cohort(_continuous, n, rng)
    frame["y"] = mean + 6 * rng.standard_t(6, n)
    q = expit(-2.2 + 0.6 * frame["a"] + 0.4 * frame["v"] + 0.6 * np.tanh((frame["y"] - 120) / 10))
    return _study(frame, _continuous, q, None, rng)


def dgp1_with_noise(seed):
    """DGP 1 with ten auxiliary columns of pure noise, half of them binary."""
    study, rng = make_dgp1(random_state=seed), np.random.default_rng(seed)
    n = len(study.frame)
    noise = {f"noise{j}": rng.standard_normal(n) if j % 2 else rng.integers(2, size=n) for j in range(10)}
    return Study(study.frame.assign(**noise), study.roles | {"auxiliary_cols": list(noise)}, study.true_effects)


def strong_effect(seed, n=8_000, m=400):
    """A log odds ratio of 2.2, ten cheap yes/no confounders and a costly one. Allocation is equal over A and Y."""
    rng, slopes = np.random.default_rng(seed), np.linspace(0.6, -0.3, 10)
    codes, w = rng.integers(2, size=(n, len(slopes))), rng.standard_normal(n)
    signal = (codes - 0.5) @ slopes + 0.3 * w
    a = 1 * (rng.random(n) < expit(signal - 0.5))
    y = 1 * (rng.random(n) < expit(signal - 1.5 + 2.2 * a))
    q = np.minimum(m / 4 / np.bincount(2 * a + y), 1)[2 * a + y]
    sampled, cheap = rng.random(n) < q, pd.DataFrame(codes).add_prefix("code")
    frame = cheap.assign(w=np.where(sampled, w, np.nan), a=a, y=y, q=q, sampled=sampled)
    roles = {"y_col": "y", "d_cols": "a", "phase1_cols": list(cheap), "phase2_cols": ["w"], "sampled_col": "sampled"}
    nodes, masses = roots_hermitenorm(20)
    signals = np.array(list(product((-0.5, 0.5), repeat=len(slopes)))) @ slopes + 0.3 * nodes[:, None]
    truth = np.average((expit(signals + 0.7) - expit(signals - 1.5)).mean(axis=1), weights=masses)
    return Study(frame, roles | {"prob_col": "q", "strata_cols": ["a", "y"]}, {"ATE": float(truth)})


def without(study, role):
    return replace(study, roles=study.roles | {role: None})


# The studies that several benchmarks run, each as a function of the seed.
STUDIES = {
    "dgp1": lambda seed: make_dgp1(random_state=seed),
    "dgp1_noise": dgp1_with_noise,
    "dgp2_nonlinear": lambda seed: make_dgp2(nonlinear=True, random_state=seed),
    "rough": lambda seed: make_rough(random_state=seed),
    "rhc_10": lambda seed: rhc_study(0.10, frame=rhc(), random_state=seed),
    "rhc_25": lambda seed: rhc_study(0.25, frame=rhc(), random_state=seed),
    "continuous": lambda seed: with_proxy(continuous_outcome(seed)),
    "rare": lambda seed: with_proxy(rare_outcome(seed)),
}
