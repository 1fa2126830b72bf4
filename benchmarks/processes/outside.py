"""Studies that other people designed, and five of our own that look like real ones.

Each is sampled by Poisson sampling with equal allocation over strata of the treatment and the outcome (its terciles,
if it is continuous). True effects are averages over a million fixed draws, so they are off by under a fiftieth of a
standard error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from doubleml_twophase.datasets import Study


@dataclass(frozen=True)
class Process:
    """``draw(n, rng)`` gives the columns that are seen, pi, mu0 and mu1. Without ``noise`` the outcome is binary."""

    draw: Callable
    phase1: tuple[str, ...]
    n: int
    m: int
    noise: Callable | None = None

    def __call__(self, seed):
        rng = np.random.default_rng(seed)
        columns, pi, mu0, mu1 = self.draw(self.n, rng)
        a = (rng.random(self.n) < pi).astype(int)
        mean = np.where(a == 1, mu1, mu0)
        y = (rng.random(self.n) < mean).astype(int) if self.noise is None else mean + self.noise(self.n, rng)
        band = y if self.noise is None else np.digitize(y, np.quantile(y, [1 / 3, 2 / 3]))
        _, stratum, sizes = np.unique(2 * band + a, return_inverse=True, return_counts=True)
        q = np.minimum(self.m / len(sizes) / sizes, 1)[stratum]
        sampled = rng.random(self.n) < q
        phase2 = [name for name in columns if name not in self.phase1]
        hidden = {name: np.where(sampled, columns[name], np.nan) for name in phase2}
        frame = pd.DataFrame(columns | hidden | {"y": y, "a": a, "band": band, "q": q, "sampled": sampled})
        roles = {"y_col": "y", "d_cols": "a", "phase1_cols": list(self.phase1), "phase2_cols": phase2}
        roles |= {"sampled_col": "sampled", "prob_col": "q", "strata_cols": ["a", "band"]}
        return Study(frame, roles, _true_effects(self.draw))


@cache
def _true_effects(draw):
    rng, sums = np.random.default_rng(0), np.zeros((2, 4))
    for _ in range(20):
        _, pi, mu0, mu1 = draw(50_000, rng)
        tilts = np.array([np.ones_like(pi), pi, 1 - pi, pi * (1 - pi)])
        sums += [tilts @ (mu1 - mu0), tilts.sum(axis=1)]
    return dict(zip(("ATE", "ATT", "ATU", "ATO"), sums[0] / sums[1], strict=True))


def _named(x, prefix="x"):
    return {f"{prefix}{j}": column for j, column in enumerate(x, start=1)}


def _normal(n, rng):
    return rng.standard_normal(n)


def _decaying(n_columns, n, rng):
    """Columns with correlation 0.5^|j-k|, and their sum with weights 1/j^2, scaled to variance 1."""
    x, j = rng.standard_normal((n_columns, n)), np.arange(1, n_columns + 1)
    for k in range(1, n_columns):
        x[k] = 0.5 * x[k - 1] + np.sqrt(0.75) * x[k]
    slopes = 1 / j**2
    return _named(x), slopes @ x / np.sqrt(slopes @ 0.5 ** np.abs(j[:, None] - j) @ slopes)


def _belloni(n, rng):
    """Belloni, Chernozhukov, Fernandez-Val and Hansen (2017)."""
    columns, u = _decaying(20, n, rng)
    return columns, expit(1.814 * u), np.zeros(n), 0.5 + u


def _sparse(n, rng):
    columns, u = _decaying(100, n, rng)
    return columns, expit(u), u, 0.5 + u


def _kang_schafer(n, rng):
    """Kang and Schafer (2007): linear in four normal variables, which are seen only through distortions."""
    z1, z2, z3, z4 = rng.standard_normal((4, n))
    seen = [np.exp(z1 / 2), z2 / (1 + np.exp(z1)) + 10, (z1 * z3 / 25 + 0.6) ** 3, (z2 + z4 + 20) ** 2]
    mu = 210 + 27.4 * z1 + 13.7 * (z2 + z3 + z4)
    return _named(seen), expit(-z1 + 0.5 * z2 - 0.25 * z3 - 0.1 * z4), mu, mu


def _codes(n, rng):
    """A binary outcome and 60 yes/no diagnosis codes, most of them rare, which share a frailty. Eight matter."""
    age, frailty = rng.standard_normal((2, n))
    codes = 1.0 * (rng.random((60, n)) < expit(np.linspace(-1, -4, 60)[:, None] + 0.6 * frailty + 0.3 * age))
    active = codes[[0, 3, 7, 12, 18, 25, 33, 42]]
    pi = expit(-1.3 + 0.3 * age + np.array([0.7, 0.5, 0.1, 0.8, -0.5, 0.6, 0.0, 0.9]) @ active)
    index = -2.3 + 0.4 * age + np.array([0.6, 0.1, 0.7, 0.6, 0.4, 0.0, 0.8, 0.9]) @ active
    return {"age": age} | _named(codes, "code"), pi, expit(index), expit(index + 0.4)


def _many_codes(n, rng):
    """A binary outcome and 120 yes/no codes, of which six confound."""
    age, frailty = rng.standard_normal((2, n))
    codes = 1.0 * (rng.random((120, n)) < expit(np.linspace(-1, -3, 120)[:, None] + 0.4 * frailty))
    active = codes[[2, 15, 33, 54, 78, 101]]
    pi = expit(-1.2 + 0.3 * age + np.array([0.8, 0.7, 0.9, 0.6, 0.8, 0.9]) @ active)
    index = -2 + 0.4 * age + np.array([0.7, 0.8, 0.6, 0.9, 0.9, 0.7]) @ active
    return {"age": age} | _named(codes, "code"), pi, expit(index), expit(index + 0.4)


def _costs(n, rng):
    """A cost that multiplies with earlier cost, visits and severity. Six laboratory values are skewed and useless."""
    age, sex, severity = rng.uniform(-1.7, 1.7, n), rng.integers(2, size=n), rng.integers(4, size=n)
    earlier = np.exp(0.3 * age + 0.8 * rng.standard_normal(n))
    visits = rng.poisson(np.exp(0.3 + 0.3 * severity))
    pi = expit(-1.2 + 0.6 * np.log(earlier) + 0.15 * visits + 0.3 * (severity == 3) - 0.3 * sex)
    mu0 = 4 * np.sqrt(earlier) * (1 + 0.25 * severity) + 0.5 * visits + age
    columns = {"age": age, "sex": sex, "severity": severity, "earlier": earlier, "visits": visits}
    return columns | _named(rng.gamma(1.5, size=(6, n)), "lab"), pi, mu0, 0.9 * mu0 - 0.5


def _interactions(n, rng):
    """A binary outcome, confounded through products and a threshold among 12 columns."""
    x, flags = rng.uniform(-1.7, 1.7, (8, n)), rng.integers(2, size=(4, n))
    shared = 0.5 * x[1] * x[2] + 0.7 * flags[1] * x[3] + 0.8 * ((x[4] > 0.5) & (flags[2] == 1))
    index = -1.5 + 0.3 * x[0] + 0.3 * flags[0] + 0.8 * shared + 0.4 * x[5]
    pi = expit(-0.7 + 0.4 * x[0] + shared - 0.3 * x[6])
    return _named(x) | _named(flags, "flag"), pi, expit(index), expit(index + 0.5 - 0.4 * x[1])


def _weak_overlap(n, rng):
    """Ten equally correlated columns that all matter. About a sixth of the propensities lie beyond 0.05 or 0.95."""
    x = np.sqrt(0.3) * rng.standard_normal(n) + np.sqrt(0.7) * rng.standard_normal((10, n))
    total = x.sum(axis=0) / np.sqrt(37)
    mu0 = 1.5 * total + 0.5 * np.maximum(x[2], 0) - 0.4 * x[3]
    return _named(x), expit(-0.6 + 1.9 * total + 0.3 * x[4]), mu0, mu0 + 1 + 0.3 * x[2]


PUBLISHED = {
    "belloni": Process(_belloni, ("x2", "x4", "x6"), 5_000, 800, _normal),
    "sparse": Process(_sparse, ("x2", "x4", "x6"), 5_000, 600, _normal),
    "kang_schafer": Process(_kang_schafer, ("x4",), 5_000, 800, _normal),
}
LATER = {
    "codes": Process(_codes, ("age", "code1"), 10_000, 1_200),
    "many_codes": Process(_many_codes, ("age", "code1"), 10_000, 800),
    "costs": Process(_costs, ("age", "sex"), 6_000, 700, lambda n, rng: rng.gamma(2, 2, n) - 4),
    "interactions": Process(_interactions, ("x1", "flag1"), 8_000, 1_200),
    "weak_overlap": Process(_weak_overlap, ("x1", "x2"), 6_000, 900, lambda n, rng: 1.5 * rng.standard_t(8, n)),
}
