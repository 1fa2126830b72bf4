"""Simulated studies with a costly treatment, non-response, clusters or a censored outcome, and their true effects."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, log_ndtr, roots_hermitenorm, roots_legendre

from doubleml_twophase import design
from doubleml_twophase.datasets import Study


def _tilted(effect, pi, mass):
    tilts = {"ATE": 1, "ATT": pi, "ATU": 1 - pi, "ATO": pi * (1 - pi)}
    return {name: float(np.average(effect, weights=mass * h)) for name, h in tilts.items()}


def _grid(rule, dimensions):
    nodes, weights = rule
    points = [axis.ravel() for axis in np.meshgrid(*[nodes] * dimensions, indexing="ij")]
    return points, np.prod(np.meshgrid(*[weights] * dimensions, indexing="ij"), axis=0).ravel()


def _validation_nuisances(x1, x2, x3):
    mu0 = x1 + 2 * x2 - 2 * x3
    return expit(-0.5 * (x1 + x2 + x3)), mu0, mu0 + 1 + x1 + x2 + x3


def validation(seed, n=2_500, fraction=0.2):
    """Treatment and outcome are both validated, after Barnatchez et al. (arXiv 2506.21777), simplified."""
    rng = np.random.default_rng(seed)
    x1, x2, x3 = rng.random((3, n))
    pi, mu0, mu1 = _validation_nuisances(x1, x2, x3)
    a = 1.0 * (rng.random(n) < pi)
    y = np.where(a == 1, mu1, mu0) + rng.standard_normal(n)
    drift = 0.1 * (x1 - x2 + x3)
    y_proxy, a_proxy = y + drift + rng.standard_normal(n), np.where(rng.random(n) < 0.15, 1 - a, a)
    q = expit(0.5 * x1 - 0.25 * x2 - 0.25 * x3 + 0.75 * a_proxy + 0.25 * y_proxy)
    q *= fraction / q.mean()
    sampled = rng.random(n) < q
    # Given the arm, the proxy's error around mu is normal with variance 2, half of which is the outcome's.
    errors = y_proxy - drift - np.array([mu0, mu1])
    joint = np.array([1 - pi, pi]) * np.where(a_proxy == [[0], [1]], 0.85, 0.15) * np.exp(-(errors**2) / 4)
    chance = joint / joint.sum(axis=0)
    g = mu1 - mu0 + chance[1] * errors[1] / 2 / pi - chance[0] * errors[0] / 2 / (1 - pi)
    full = mu1 - mu0 + a * (y - mu1) / pi - (1 - a) * (y - mu0) / (1 - pi)
    frame = pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "y_proxy": y_proxy, "a_proxy": a_proxy, "q": q})
    frame = frame.assign(a=np.where(sampled, a, np.nan), y=np.where(sampled, y, np.nan), sampled=sampled)
    frame["oracle_score"] = g + sampled / q * (full - g)
    roles = {"y_col": "y", "d_cols": "a", "phase1_cols": ["x1", "x2", "x3"], "sampled_col": "sampled", "prob_col": "q"}
    points, mass = _grid(roots_legendre(12), 3)
    pi, mu0, mu1 = _validation_nuisances(*((axis + 1) / 2 for axis in points))
    return Study(frame, roles | {"auxiliary_cols": ["y_proxy", "a_proxy"]}, _tilted(mu1 - mu0, pi, mass))


def _linear_nuisances(v, w):
    return expit(-0.4 + 0.4 * v + 0.6 * w), 0.5 * v + w, 1 + 1.3 * v + w


def non_response(seed, n=6_000):
    """About 1,500 are invited and 30% of them lost, most where v, and so the effect, is large. Y is costly too."""
    rng = np.random.default_rng(seed)
    v, noise, other = rng.standard_normal((3, n))
    w = 0.5 * v + noise
    pi, mu0, mu1 = _linear_nuisances(v, w)
    a = (rng.random(n) < pi).astype(int)
    q = np.where(a == 1, 0.3, 0.2)
    invited = rng.random(n) < q
    sampled = invited & (rng.random(n) < expit(1.15 - 0.8 * v - 0.3 * a + 0.3 * other))
    frame = pd.DataFrame({"v": v, "other": other, "w": w, "a": a, "q": q, "invited": invited, "sampled": sampled})
    frame["y"] = np.where(a == 1, mu1, mu0) + rng.standard_normal(n)
    frame.loc[~sampled, ["w", "y"]] = np.nan
    roles = {"y_col": "y", "d_cols": "a", "phase1_cols": ["v", "other"], "phase2_cols": ["w"], "strata_cols": ["a"]}
    roles |= {"sampled_col": "sampled", "prob_col": "q", "invited_col": "invited"}
    (v, noise), mass = _grid(roots_hermitenorm(40), 2)
    pi, mu0, mu1 = _linear_nuisances(v, 0.5 * v + noise)
    return Study(frame, roles, _tilted(mu1 - mu0, pi, mass))


def survey(seed, n_strata=1, clusters_each=60, size=80, whole_clusters=False):
    """Clusters share a shock to the treatment, to the outcome and to the effect; weights follow an unseen modifier.

    The shocks are independent, so they confound nothing. Units with ``modifier`` 1 are half of the population but
    three quarters of phase 1. Phase 2 is about 30% of the units, or half of the clusters.
    """
    rng = np.random.default_rng(seed)
    count = n_strata * clusters_each
    cluster = np.repeat(np.arange(count), rng.integers(size // 2, 3 * size // 2 + 1, count))
    n, stratum = len(cluster), cluster // clusters_each
    shared, on_treatment, on_outcome, on_effect = rng.standard_normal((4, count))[:, cluster]
    v, modifier = 0.5 * shared + np.sqrt(0.75) * rng.standard_normal(n), 1.0 * (rng.random(n) < 0.75)
    w = 0.5 * v + rng.standard_normal(n)
    a = (rng.random(n) < expit(-0.4 + 0.4 * v + 0.6 * w + 0.6 * on_treatment)).astype(int)
    level = np.linspace(-0.5, 0.5, n_strata)[stratum] if n_strata > 1 else 0.0
    y = 0.5 * v + w + level + 0.5 * on_outcome + a * (0.7 + 0.3 * v + 0.6 * modifier + 0.4 * on_effect)
    q = np.full(n, 0.5) if whole_clusters else np.where(a == 1, 0.35, 0.25)
    sampled = (rng.random(count)[cluster] if whole_clusters else rng.random(n)) < q
    frame = pd.DataFrame({"y": y + rng.standard_normal(n), "a": a, "v": v, "w": np.where(sampled, w, np.nan)})
    frame = frame.assign(sampled=sampled, q=q, weight=np.where(modifier == 1, 1000, 3000))
    frame = frame.assign(survey_stratum=stratum, cluster=cluster % clusters_each)
    roles = {"y_col": "y", "d_cols": "a", "phase1_cols": ["v"], "phase2_cols": ["w"], "sampled_col": "sampled"}
    roles |= {"prob_col": "q", "strata_cols": ["a"], "cluster_cols": ["cluster"], "survey_weight_col": "weight"}
    nodes, weights = roots_hermitenorm(30)
    (v, noise), mass = _grid((nodes, weights), 2)
    pi = expit((-0.4 + 0.7 * v + 0.6 * noise)[:, None] + 0.6 * nodes) @ weights / weights.sum()
    roles["survey_strata_cols"] = ["survey_stratum"] if n_strata > 1 else None
    return Study(frame, roles, _tilted(1 + 0.3 * v, pi, mass))


HORIZON = 5.0


def _event_rate(a, v, w):
    """The cumulative hazard is this times t^1.3."""
    return 0.008 * np.exp(0.5 * a + 0.3 * v + 0.6 * w)


@cache
def true_risks(times):
    """By estimand: each arm's risk at these times, as arms x times."""
    (v, noise), mass = _grid(roots_hermitenorm(40), 2)
    w = 0.5 * v + noise
    pi = _linear_nuisances(v, w)[0]
    risks = [[_tilted(-np.expm1(-_event_rate(a, v, w) * time**1.3), pi, mass) for time in times] for a in (0, 1)]
    return {name: np.array([[one[name] for one in arm] for arm in risks]) for name in risks[0][0]}


def true_restricted_means():
    nodes, weights = roots_legendre(20)
    risks = true_risks(tuple(HORIZON * (nodes + 1) / 2))
    return {name: HORIZON * (1 - own @ weights / 2) for name, own in risks.items()}


def _followed(onset, a, v, w, sampling, rng, seed):
    """The frame and its roles. Dropout rises with the treatment and the costly confounder; the study ends at 6."""
    leaves = np.minimum(rng.standard_exponential(len(a)) / (0.06 * np.exp(0.4 * a + 0.5 * w)), 6.0)
    frame = pd.DataFrame({"time": np.minimum(onset, leaves), "event": (onset <= leaves).astype(int), "a": a, "v": v})
    if sampling == "case_cohort":
        drawn = design.draw_case_cohort(frame["event"], fraction=0.15, random_state=seed)
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A few leave before the first case.
            drawn = design.draw_nested_case_control(frame["time"], frame["event"], 2, random_state=seed)
    frame = frame.assign(w=np.where(drawn["sampled"], w, np.nan), sampled=drawn["sampled"], q=drawn["q"])
    roles = {"y_col": "time", "d_cols": "a", "event_col": "event", "phase1_cols": ["v"], "phase2_cols": ["w"]}
    return frame, roles | {"sampled_col": "sampled", "prob_col": "q"}


def censored(seed, sampling="case_cohort", n=6_000):
    """Weibull event times."""
    rng = np.random.default_rng(seed)
    v, noise = rng.standard_normal((2, n))
    w = 0.5 * v + noise
    a = (rng.random(n) < _linear_nuisances(v, w)[0]).astype(int)
    onset = (rng.standard_exponential(n) / _event_rate(a, v, w)) ** (1 / 1.3)
    truth = {name: float(own[1, 0] - own[0, 0]) for name, own in true_risks((HORIZON,)).items()}
    return Study(*_followed(onset, a, v, w, sampling, rng, seed), truth)


def whole_clusters(seed, drawn, survey_strata=False, regions=30, clinics=8, size=25):
    """A few whole clinics are measured in each region. The effect is 1 on average, and varies between clinics."""
    rng, clinic = np.random.default_rng(seed), np.repeat(np.arange(regions * clinics), size)
    v, w, noise = rng.standard_normal((3, len(clinic)))
    a = (rng.random(len(clinic)) < expit(0.5 * v + 0.5 * w)).astype(int)
    y = v + w + a * (1 + rng.normal(0, 0.5, regions * clinics)[clinic]) + noise
    sampled = clinic % clinics < drawn
    frame = pd.DataFrame({"y": y, "a": a, "v": v, "w": np.where(sampled, w, np.nan), "sampled": sampled})
    roles = {"y_col": "y", "d_cols": "a", "phase1_cols": ["v"], "phase2_cols": ["w"], "sampled_col": "sampled"}
    roles |= {"strata_cols": ["region"], "cluster_cols": ["clinic"], "survey_strata_cols": ["region"] * survey_strata}
    truth = dict.fromkeys(("ATE", "ATT", "ATU", "ATO"), 1.0)
    return Study(frame.assign(clinic=clinic, region=clinic // clinics), roles, truth)


LOG_RATIO = 0.5


def proportional_hazards(seed, sampling, n=6_000):
    """The covariates set each unit's rank among the event times, so that each arm's times are exactly Weibull."""
    rng = np.random.default_rng(seed)
    v, noise, luck = rng.standard_normal((3, n))
    w = 0.5 * v + noise
    a = (rng.random(n) < expit(-0.4 + 0.4 * v + 0.6 * w)).astype(int)
    # A standard normal variable, whose upper tail has the early events.
    frailty = (0.3 * v + 0.3 * noise + luck) / np.sqrt(1.18)
    onset = (-log_ndtr(frailty) / (0.01 * np.exp(LOG_RATIO * a))) ** (1 / 1.3)
    return Study(*_followed(onset, a, v, w, sampling, rng, seed))


def villages(seed, is_dose):
    """100 villages of 40, to which the treatment and twelve cheap covariates belong. The effect is 1."""
    rng, village = np.random.default_rng(seed), np.repeat(np.arange(100), 40)
    traits, (w, noise) = rng.standard_normal((100, 12)), rng.standard_normal((2, len(village)))
    pull = 0.5 * traits[:, 0]
    treatment = pull + rng.standard_normal(100) if is_dose else 1 * (rng.random(100) < expit(pull))
    level = treatment + traits[:, 0] + 0.5 * traits[:, 1] + 0.7 * rng.standard_normal(100)
    sampled, cheap = rng.random(len(village)) < 0.3, pd.DataFrame(traits[village]).add_prefix("trait")
    frame = cheap.assign(y=level[village] + 0.5 * w + noise, a=treatment[village], w=np.where(sampled, w, np.nan))
    roles = {"y_col": "y", "d_cols": "a", "phase1_cols": list(cheap), "phase2_cols": ["w"], "sampled_col": "sampled"}
    roles |= {"prob_col": "q", "cluster_cols": ["village"]}
    truth = dict.fromkeys(["slope"] if is_dose else ["ATE", "ATT", "ATU", "ATO"], 1.0)
    return Study(frame.assign(sampled=sampled, q=0.3, village=village), roles, truth)
