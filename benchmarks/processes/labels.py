"""Studies in which a machine labels every unit's outcome, and people check a tenth of them."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, ndtr, ndtri, roots_hermitenorm

from doubleml_twophase.datasets import Study

FRACTION = 0.1
NODES, MASSES = roots_hermitenorm(60)
MASSES = MASSES / MASSES.sum()


def labelled(frame, roles, truth, rng, q=FRACTION):
    """The study in which the true outcome ``full_y`` is seen with probability q."""
    sampled = rng.random(len(frame)) < q
    frame = frame.assign(y=frame["full_y"].where(sampled), sampled=sampled, q=q)
    roles = {"y_col": "y", "d_cols": "a", "sampled_col": "sampled", "prob_col": "q"} | roles
    return Study(frame, roles, {"ATE": truth})


def _risk(a, x):
    return expit(-0.6 + 0.6 * a + 1.2 * x)


@cache
def _separation(correlation):
    """How far apart a score must be between the classes for its label to have this correlation with the truth."""
    share = np.mean([MASSES @ _risk(a, NODES) for a in (0, 1)])

    def gap(separation):
        right = ndtr(separation / 2)
        said = share * right + (1 - share) * (1 - right)
        return (2 * right - 1) * np.sqrt(share * (1 - share) / (said * (1 - said))) - correlation

    return brentq(gap, 0, 2 * ndtri(1 - 1e-9))


def trial(seed, binary, correlation, n=5_000):
    """Half are treated at random, and x predicts the outcome. A yes/no label comes with its ``confidence``."""
    rng = np.random.default_rng(seed)
    a, (x, noise, error) = rng.integers(2, size=n), rng.standard_normal((3, n))
    if binary:
        y, separation = 1.0 * (rng.random(n) < _risk(a, x)), _separation(correlation)
        score = separation * (y - 0.5) + error
        columns = {"proxy": 1.0 * (score > 0), "confidence": expit(separation * np.abs(score))}
        truth = MASSES @ (_risk(1, NODES) - _risk(0, NODES))
    else:
        y, truth = 0.5 * a + x + noise, 0.5
        columns = {"proxy": correlation * y + np.sqrt((1 - correlation**2) * (2 + 0.25**2)) * error}
    return labelled(pd.DataFrame({"full_y": y, "a": a, "x": x} | columns), {"auxiliary_cols": ["proxy"]}, truth, rng)


def confounded(seed, binary, n=5_000):
    """Four confounders, and a proxy that is wrong for 1% of the units or has a correlation of 0.99.

    ``oracle_score`` is the score with the true nuisances and the true g.
    """
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((4, n))
    pi, index = expit(0.6 * x[0] - 0.5 * x[1] + 0.3 * x[2]), 0.8 * x[0] - 0.6 * x[1] + 0.5 * x[3]
    a = (rng.random(n) < pi).astype(int)
    mu = np.array([index, index + 0.5])
    if binary:
        mu = expit(mu)
        own, spread = mu[a, np.arange(n)], np.sqrt(0.8**2 + 0.6**2 + 0.5**2)
        y, truth = 1.0 * (rng.random(n) < own), MASSES @ expit(spread * NODES + 0.5) - 0.5
        proxy = np.where(rng.random(n) < 0.01, 1 - y, y)
        likely = np.where(proxy == 1, 0.99, 0.01)
        guess = own * likely / (own * likely + (1 - own) * (1 - likely))
    else:
        own, truth = mu[a, np.arange(n)], 0.5
        y = own + rng.standard_normal(n)
        proxy = y + 0.2 * rng.standard_normal(n)
        guess = own + (proxy - own) / 1.04
    frame = pd.DataFrame({f"x{j}": column for j, column in enumerate(x)} | {"full_y": y, "a": a, "proxy": proxy})
    study = labelled(frame, {"phase1_cols": list(frame)[:4], "auxiliary_cols": ["proxy"]}, truth, rng)
    filled = guess + study.frame["sampled"] / FRACTION * (y - guess)
    study.frame["oracle_score"] = mu[1] - mu[0] + (a / pi - (1 - a) / (1 - pi)) * (filled - own)
    return study


@cache
def _politeness(path):
    table = pd.read_csv(path)
    label = 1.0 * (table["Prediction_gpt-4o"] == "polite")
    columns = {"full_y": 1.0 * table["Prediction_human"], "a": table["Feature_3"], "proxy": label}
    return (
        table.filter(like="Feature_").drop(columns="Feature_3").assign(**columns, confidence=table["Confidence_gpt-4o"])
    )


def politeness(seed, path):
    """A cohort drawn with replacement from the file, whose own difference in means is then the truth."""
    table, rng = _politeness(path), np.random.default_rng(seed)
    truth = np.diff(table.groupby("a")["full_y"].mean())[0]
    cohort = table.iloc[rng.integers(len(table), size=len(table))].reset_index(drop=True)
    return labelled(cohort, {"auxiliary_cols": ["proxy"]}, truth, rng)
