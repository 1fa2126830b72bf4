"""Cohorts to plan for. Each gives the arguments of a fit, those of a plan from phase 1, and the true effect."""

from functools import partial

import numpy as np
from scipy.special import expit

from benchmarks.processes import labels

N, CLUSTERS = 5_000, 100


def machine_labels(seed, kind):
    """A trial with 30% treated. The machine's log-odds have an SD of 4, so it is sure of most units."""
    rng = np.random.default_rng(seed)
    a = 1 * (rng.random(N) < 0.3)
    chance = expit(4 * rng.standard_normal(N) + a)
    y, said = 1.0 * (rng.random(N) < chance), chance
    if kind != "calibrated":
        said = np.round(expit(2 * np.log(chance / (1 - chance))), 1)
    auxiliary = {"label": 1.0 * (chance > 0.5), "said": said}
    truth = labels.MASSES @ expit(4 * labels.NODES + 1) - 0.5
    columns = {"Y": y, "T": a, "auxiliary": auxiliary, "propensity": 0.3, "outcome_phase": 2}
    return columns, {"T": a, "propensity": 0.3, "confidence": said}, truth


def machine_treatment(seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(N)
    chance = expit(x + 4 * rng.standard_normal(N))
    a, label = 1.0 * (rng.random(N) < chance), 1 * (chance > 0.5)
    y, auxiliary = 0.3 * a + x + rng.standard_normal(N), {"label": label, "log_odds": np.log(chance / (1 - chance))}
    columns = {"Y": y, "T": a, "phase1": {"x": x}, "auxiliary": auxiliary, "treatment_phase": 2}
    return columns, {"T": label, "phase1": x, "treatment_confidence": chance, "outcome_sd": 1.0}, 0.3


def survey(seed, clustered):
    """A costly outcome. Weights vary tenfold and more; with clusters, so does the effect between them."""
    rng = np.random.default_rng(seed)
    (x, noise), cluster = rng.standard_normal((2, N)), np.arange(N) % CLUSTERS
    a, weight = 1 * (rng.random(N) < expit(0.5 * x - 0.5)), np.exp(0.7 * rng.standard_normal(N))
    effect = 0.3 + 0.6 * clustered * rng.standard_normal(CLUSTERS)[cluster]
    columns = {"Y": effect * a + x + noise, "T": a, "phase1": {"x": x}, "survey_weight": weight, "outcome_phase": 2}
    guesses = {"T": a, "phase1": x, "survey_weight": weight, "outcome_sd": 1.0}
    return columns | ({"clusters": cluster} if clustered else {}), guesses, 0.3


PROCESSES = {kind: partial(machine_labels, kind=kind) for kind in ("calibrated", "overconfident")}
PROCESSES |= {"treatment": machine_treatment}
PROCESSES |= {"weighted": partial(survey, clustered=False), "clustered": partial(survey, clustered=True)}
