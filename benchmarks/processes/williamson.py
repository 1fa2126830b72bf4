"""Confounders missing by happenstance, after Williamson et al. (arXiv 2412.15012)."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri
from scipy.stats import qmc

from doubleml_twophase.datasets import Study

NAMES = ["t", "zs", "zw", "ws", "ww", "aux_s", "aux_w"]
CORRELATION = 0.2 + 0.8 * np.eye(7)
CORRELATION[0, [1, 3, 5]] = CORRELATION[[1, 3, 5], 0] = 0.4
TREATED_BELOW = ndtri(0.4)
INTERCEPTS = {("simple", 40): -0.67, ("simple", 80): 1.08, ("complex", 40): -0.9, ("complex", 80): 1.3}


def _risks(x, outcome):
    """P(Y = 1) without and with treatment. The "rare" outcome is the complex one with a lower intercept."""
    low, high = 1.0 * (x.zs < -1), 1.0 * (x.zw > 2)
    if outcome == "simple":
        index = -2.4 + np.log(1.5) * (x.zw + x.ww) - np.log(1.3) * x.zs - np.log(1.75) * x.ws
    else:
        index = -0.6 * x.ww + 0.1 * (x.zw < -0.5) + 0.8 * high - 0.4 * low + x.ws * (0.5 + x.ww + 3 * low + high)
        index += -4.1 if outcome == "rare" else -3
    return expit(index), expit(index + np.log(1.5))


def _chance_of_measurement(x, sampling, missing):
    if sampling == "simple":
        index = np.log(2.5) * (x.a + x.y) + np.log(1.5) * (x.zs + x.zw)
    else:
        index = x.a + 0.2 * x.y - 0.9 * (x.zw < -0.5) + 2 * (x.zw > 1) + (x.zs < -1) * (3 * x.a - 3 * x.y - 2)
    return expit(-INTERCEPTS[sampling, missing] - index)


@cache
def true_effects(outcome):
    """By quasi-Monte Carlo integration over the four confounders."""
    inner = CORRELATION[1:5, 1:5]
    x = pd.DataFrame(qmc.MultivariateNormalQMC(np.zeros(4), inner, seed=0).random(2**19), columns=NAMES[1:5])
    slopes = np.linalg.solve(inner, CORRELATION[0, 1:5])
    pi = ndtr((TREATED_BELOW - x.to_numpy() @ slopes) / np.sqrt(1 - slopes @ CORRELATION[0, 1:5]))
    untreated, treated = _risks(x, outcome)
    tilts = {"ATE": np.ones(len(pi)), "ATT": pi, "ATU": 1 - pi, "ATO": pi * (1 - pi)}
    return {name: float(np.average(treated - untreated, weights=h)) for name, h in tilts.items()}


def study(outcome, sampling, missing, seed, n=10_000):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((n, 7)) @ np.linalg.cholesky(CORRELATION).T, columns=NAMES)
    frame["a"] = (frame.pop("t") < TREATED_BELOW).astype(int)
    untreated, treated = _risks(frame, outcome)
    frame["y"] = (rng.random(n) < np.where(frame["a"] == 1, treated, untreated)).astype(int)
    frame["sampled"] = rng.random(n) < _chance_of_measurement(frame, sampling, missing)
    frame.loc[~frame["sampled"], ["ws", "ww"]] = np.nan
    roles = {"y_col": "y", "d_cols": "a", "phase1_cols": ["zs", "zw"], "phase2_cols": ["ws", "ww"]}
    return Study(frame, roles | {"sampled_col": "sampled", "auxiliary_cols": ["aux_s", "aux_w"]}, true_effects(outcome))
