"""Clean data that come close to what the checks look for."""

import numpy as np
import pandas as pd

from benchmarks.processes import study_designs
from doubleml_twophase import datasets


def ordinary_columns(rng, n):
    """Measurements that come close to looking like codes."""
    cost = rng.lognormal(6, 1.5, n) * (rng.random(n) < 0.4)
    return pd.DataFrame(
        {
            "rare_count": rng.poisson(0.1, n),
            "count": rng.poisson(2, n),
            "overdispersed_count": rng.negative_binomial(0.5, 0.3, n),
            "days": rng.negative_binomial(1, 0.06, n),
            "cost": cost.round(2),
            "whole_cost": cost.round(),
            "capped_cost": np.minimum(cost.round(), 9999),
            "age_to_90": np.minimum(rng.normal(70, 14, n).round(), 90),
            "age_to_99": np.minimum(rng.normal(80, 12, n).round(), 99),
            "likert_5": 1 + rng.binomial(4, 0.7, n),
            "likert_7": 1 + rng.binomial(6, 0.4, n),
            "likert_9": 1 + rng.binomial(8, 0.5, n),
            "centred_likert": rng.binomial(6, 0.6, n) - 3,
            "percent": (100 * rng.beta(5, 1, n)).round(),
            "change": rng.normal(0, 3, n).round(),
            "site": pd.Categorical(rng.choice(40, n, p=np.arange(1, 41) ** 2 / 22140)),
        }
    )


def ordinary(seed, m):
    """DGP 1 with each ordinary column in both phases, and a zero-inflated cost as the outcome."""
    study, rng = datasets.make_dgp1(10 * m, m, outcome_dependent=False, random_state=seed), np.random.default_rng(seed)
    cheap, costly = (ordinary_columns(rng, 10 * m).add_suffix(suffix) for suffix in ("_1", "_2"))
    frame = pd.concat([study.frame, cheap, costly], axis=1).assign(y=ordinary_columns(rng, 10 * m)["whole_cost"])
    roles = {"phase1_cols": ["v1", *cheap], "phase2_cols": [*study.roles["phase2_cols"], *costly]}
    return datasets.Study(frame, study.roles | roles)


def subpopulation(seed):
    """Clusters numbered afresh in each survey stratum, skewed weights, and zeros outside a phase-1 subpopulation."""
    study, rng = study_designs.survey(seed, n_strata=30, clusters_each=2), np.random.default_rng([seed, 1])
    frame = study.frame
    weight = frame["weight"] * rng.lognormal(0, 1, len(frame)) * (frame["v"] < 0.5)
    return datasets.Study(frame.assign(weight=weight), study.roles)


def leftovers(seed):
    """Nobody designed phase 2, and its outcome is declared costly although the other rows hold one."""
    study = study_designs.survey(seed)
    return datasets.Study(study.frame, study.roles | {"prob_col": None, "strata_cols": None})
