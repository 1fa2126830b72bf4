"""Studies of a continuous exposure."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, roots_hermitenorm

from doubleml_twophase.datasets import Study

SLOPE = 0.5
HORIZON = 1.0


def _measured(frame, q, costly, slope, rng, **roles):
    sampled = rng.random(len(frame)) < q
    frame = frame.assign(q=q, sampled=sampled, **{name: frame[name].where(sampled) for name in costly})
    roles |= {"y_col": "y", "d_cols": "d", "sampled_col": "sampled", "prob_col": "q"}
    return Study(frame, roles, {"slope": slope})


def _risk(index, marker):
    return expit(-3 + index - 0.5 * marker)


def _marker_means(x):
    """Of the marker, and the covariates' part of the log odds."""
    return 0.4 * x[0] + 0.3 * x[1] - 0.4 * x[2], 0.5 * x[0] - 0.4 * x[2] + 0.3 * x[3]


@cache
def _slope_of_risk():
    """E[(T - e) Y], since T - e has variance 1. The log odds are the sum of two independent normal variables."""
    mean, index = _marker_means(np.eye(4))
    nodes, masses = roots_hermitenorm(60)
    risks = _risk(np.linalg.norm(index - 0.5 * mean) * nodes[:, None], nodes)
    return float(masses @ (risks * nodes) @ masses / masses.sum() ** 2)


def case_cohort(seed, censored=False, n=15_000):
    """The marker and six covariates are measured on all cases and a tenth of the rest.

    If ``censored``, about a quarter are lost before the horizon, and more of those with a high marker.
    """
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((8, n))
    mean, index = _marker_means(x)
    marker = mean + rng.standard_normal(n)
    time = rng.exponential(-HORIZON / np.log1p(-_risk(index, marker)))
    lost = rng.exponential(4 * np.exp(-0.4 * marker)) if censored else np.inf
    case = 1 * (time < np.minimum(lost, HORIZON))
    frame, phase2 = pd.DataFrame(x.T).add_prefix("x").assign(d=marker, y=case), [f"x{j}" for j in range(2, 8)]
    roles = {"phase1_cols": ["x0", "x1"], "phase2_cols": phase2}
    if censored:
        frame, roles = (
            frame.assign(y=np.minimum(time, lost).clip(max=HORIZON), case=case),
            roles | {"event_col": "case"},
        )
    return _measured(frame, np.where(case, 1, 0.1), [*phase2, "d"], _slope_of_risk(), rng, **roles)


def with_proxy(seed, correlation=0.9, n=5_000, q=0.15):
    """A costly exposure with a proxy, and one costly confounder. All is jointly normal, which gives the true g.

    ``oracle_n`` and ``oracle_d`` are the enriched terms with the true nuisances and that g.
    """
    rng = np.random.default_rng(seed)
    # Each variable as its loadings on independent ones.
    v1, v2, w, residual, noise, error = np.eye(6)
    dose = 0.6 * v1 - 0.3 * v2 + 0.5 * w + residual
    y = SLOPE * dose + 0.8 * v1 + 0.5 * v2 + 0.6 * w + noise
    proxy = dose + np.linalg.norm(dose) * np.sqrt(1 / correlation**2 - 1) * error
    columns, draws = {"v1": v1, "v2": v2, "w": w, "d": dose, "y": y, "proxy": proxy}, rng.standard_normal((6, n))
    frame = pd.DataFrame({name: loadings @ draws for name, loadings in columns.items()})
    roles = {"phase1_cols": ["v1", "v2"], "phase2_cols": ["w"], "auxiliary_cols": ["proxy"]}
    study = _measured(frame, q, ["w", "d"], SLOPE, rng, **roles)
    known = np.array([v1, v2, y, proxy])
    projection = np.linalg.pinv(known) @ known
    for name, other in (("oracle_n", SLOPE * residual + noise), ("oracle_d", residual)):
        g = (residual @ projection @ draws) * (other @ projection @ draws) + residual @ (other - projection @ other)
        study.frame[name] = g + study.frame["sampled"] / q * ((residual @ draws) * (other @ draws) - g)
    return study
