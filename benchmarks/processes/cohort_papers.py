"""A cohort with a time to event for any combination of features, and the questions that its paper asks.

Both hazards are constant in time, and Cox models with main effects are right. With several rows a person, the exposure
starts during the follow-up. Phase 2 is a case-cohort sample, or is drawn as in `combinations`.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit
from statsmodels.imputation.mice import MICEData

import doubleml_twophase as twophase
from benchmarks.processes import combinations
from benchmarks.processes.combinations import N_CLUSTERS, N

FACTORS = {
    "question": ["coefficient", "profile_risk", "cohort_risk", "table_1", "pooled"],
    "rows": ["one", "several"],
    "competing": [False, True],
    "entry": ["at_0", "late"],
    "costly": ["confounders", "treatment", "outcome"],
    "proxy": [False, True],
    "phase2": ["case_cohort", "fixed_numbers", "coin_tosses", "non_response", "unplanned"],
    "allocation": ["mixed", "equal"],
    "phase1": ["independent", "clusters", "survey"],
    "enrichment": ["strata", "learned"],
}
TERMS = ["a", "x", "w"]
COEFFICIENTS = np.array([0.7, 0.4, 0.5])
COMPETING_COEFFICIENTS = np.array([0.2, 0.3, -0.3])
HAZARD, COMPETING_HAZARD = 0.07, 0.15
START, HORIZON = 0.3, 1.2
PROFILE = {"a": 1, "x": 0.5, "w": -0.5}
N_IMPUTATIONS = 5
_SUBCOHORT = 0.1
_COSTLY_COLUMNS = {"confounders": ["w"], "treatment": ["a"], "outcome": ["y", "ending"]}
_UNITS_FOR_THE_TRUTH = 100_000


def is_offered(levels):
    is_estimated = levels["phase2"] in ("non_response", "unplanned")
    if levels["costly"] == "outcome" and (levels["rows"] == "several" or levels["phase2"] == "case_cohort"):
        return False
    if levels["question"] in ("table_1", "pooled") and levels["rows"] == "several":
        return False
    if levels["question"] == "table_1" and levels["costly"] != "confounders":
        return False
    return levels["enrichment"] == "learned" or is_estimated or not levels["proxy"]


draw = partial(combinations.draw, factors=FACTORS, is_offered=is_offered)


@dataclass(frozen=True)
class Problem:
    """``frame`` is blank where phase 2 did not measure, and ``whole`` is not. ``design`` names its columns."""

    levels: dict
    frame: pd.DataFrame
    whole: pd.DataFrame
    design: dict
    truth: float

    def census(self):
        design = {role: name for role, name in self.design.items() if role == "clusters" or "survey" in role}
        levels = self.levels | {"phase2": "census", "enrichment": "strata"}
        return replace(self, levels=levels, frame=self.whole, design=design | {"sampling_prob": 1})


def _covariates(x, rng):
    w = 0.5 * x + rng.standard_normal(len(x))
    return pd.DataFrame({"a": 1 * (rng.random(len(x)) < expit(-0.5 + 0.4 * x + 0.4 * w)), "x": x, "w": w})


def _hazards(levels, covariates, fading=0.0):
    """Of the event and of the competing one. The coefficient of w is lower by ``fading``."""
    values = covariates[TERMS].to_numpy()
    of_event = HAZARD * np.exp(values @ COEFFICIENTS - fading * covariates["w"].to_numpy())
    return np.array([of_event, levels["competing"] * COMPETING_HAZARD * np.exp(values @ COMPETING_COEFFICIENTS)])


def _risk(levels, covariates):
    of_event, of_other = _hazards(levels, covariates)
    total = of_event + of_other
    return np.mean(of_event / total * -np.expm1(-total * (HORIZON - START)))


def _truth(levels, rng):
    population = _covariates(rng.standard_normal(_UNITS_FOR_THE_TRUTH), rng)
    return {
        "coefficient": COEFFICIENTS[0],
        "profile_risk": _risk(levels, pd.DataFrame([PROFILE])),
        "cohort_risk": _risk(levels, population.assign(a=1)),
        "table_1": 0.5 * np.sqrt(2 / np.pi),  # The mean of w where x > 0.
        "pooled": COEFFICIENTS[1],
    }[levels["question"]]


def _cohort(levels, rng):
    """One row a person. Hazards may change once, at ``switch``: the exposure starts then, or w's coefficient fades."""
    cluster = np.arange(N) * N_CLUSTERS // N
    shared = 0.3 * (levels["phase1"] != "independent")
    x = shared * rng.standard_normal(N_CLUSTERS)[cluster] + np.sqrt(1 - shared**2) * rng.standard_normal(N)
    frame = _covariates(x + 0.3 * (levels["phase1"] == "survey"), rng)
    entry = rng.uniform(0, 0.5, N) * (rng.random(N) < 0.5) * (levels["entry"] == "late")

    if levels["rows"] == "several":
        switch = entry + rng.exponential(np.exp(0.7 - 0.4 * frame["x"] - 0.4 * frame["w"]))
        before, after = _hazards(levels, frame.assign(a=0)), _hazards(levels, frame.assign(a=1))
    else:
        switch = np.maximum(entry, 0.6)
        before, after = _hazards(levels, frame), _hazards(levels, frame, levels.get("fading", 0.0))
    onset = entry + rng.exponential(1 / before.sum(axis=0))
    is_later = onset > switch
    onset = np.where(is_later, switch + rng.exponential(1 / after.sum(axis=0)), onset)
    hazards = np.where(is_later, after, before)
    cause = np.where(rng.random(N) * hazards.sum(axis=0) < hazards[0], 1, 2)

    loss = np.minimum(entry + rng.exponential(np.exp(1.5 - 0.3 * frame["x"])), 1.5)
    frame = frame.assign(entry=entry, y=np.minimum(onset, loss), ending=cause * (onset <= loss), switch=switch)
    if levels["rows"] == "several":
        frame["a"] = 1 * (frame["switch"] < frame["y"])
    frame = frame.assign(person=np.arange(N), cluster=cluster, region=cluster // 10, weight=np.exp(-0.3 * frame["x"]))
    return frame.assign(event=1 * (frame["ending"] == 1), driver=frame["x"])


def _phase2(levels, frame, rng):
    """The design's columns, by role."""
    if levels["phase2"] == "case_cohort":
        return {"sampled": (frame["event"] == 1) | (rng.random(N) < _SUBCOHORT), "strata": frame["event"]}
    sampled, columns = combinations.phase2(levels | {"treatment": "two_arms", "outcome": "censored"}, frame, rng)
    return columns | {"sampled": sampled}


def _split_at_the_switch(frame):
    """A person whose exposure is blank keeps one row."""
    is_split = frame["a"] == 1
    before = frame[is_split].assign(a=0, y=frame["switch"], ending=0)
    after = frame.assign(entry=frame["entry"].mask(is_split, frame["switch"]))
    return pd.concat([before, after], ignore_index=True)


def problem(levels, seed):
    rng = np.random.default_rng(seed)
    whole = _cohort(levels, rng)
    of_phase2 = _phase2(levels, whole, rng)
    design = {role: role for role in of_phase2}
    whole = whole.assign(**of_phase2)
    if levels["phase1"] != "independent":
        design["clusters"] = "cluster"
    if levels["phase1"] == "survey":
        design |= {"survey_strata": "region", "survey_weight": "weight"}
    if levels["proxy"]:
        real = whole[{"confounders": "w", "treatment": "a", "outcome": "event"}[levels["costly"]]]
        whole["proxy"] = real + 0.6 * real.std() * rng.standard_normal(N)
        design["auxiliary"] = "proxy"
    whole = whole[["person", "entry", "y", "ending", "switch", *TERMS, *design.values()]]

    costly = _COSTLY_COLUMNS[levels["costly"]]
    frame = whole.assign(**whole[costly].where(whole["sampled"]))
    if levels["question"] == "pooled":
        # A sixth lack x, more often among the exposed and the cases.
        frame["x"] = frame["x"].mask(rng.random(N) < expit(-2 + 0.7 * whole["a"] + 0.7 * (whole["ending"] == 1)))
    if levels["rows"] == "several":
        frame, whole = _split_at_the_switch(frame), _split_at_the_switch(whole)
    return Problem(levels, frame.drop(columns="switch"), whole.drop(columns="switch"), design, _truth(levels, rng))


def _settings(levels, seed):
    model_sampling = "auto" if levels["phase2"] == "unplanned" else None
    return {"enrichment": levels["enrichment"], "model_sampling": model_sampling, "random_state": seed}


def cox(problem, seed, **columns):
    levels = problem.levels
    columns = problem.design | {"event": "ending", "event_level": 1, "entry": "entry"} | columns
    if levels["rows"] == "several":
        columns["id"] = "person"
    return twophase.TwoPhaseCox(f"y ~ {' + '.join(TERMS)}", **_settings(levels, seed)).fit(problem.frame, **columns)


def _pooled(problem, seed):
    """The manual's recipe. The cheap column is imputed among the sampled, and a filled copy of it is auxiliary."""
    frame, levels = problem.frame, problem.levels
    measured = frame[frame["sampled"]]
    predictors = measured[TERMS].assign(event=1 * (measured["ending"] == 1), time=measured["y"] - measured["entry"])
    if "strata" in problem.design:
        predictors = predictors.join(pd.get_dummies(measured["strata"], "stratum", drop_first=True, dtype=float))
        # The strata may repeat the event and the exposure.
        _, triangle = np.linalg.qr(predictors.fillna(0).assign(constant=1).iloc[:, np.r_[-1, : predictors.shape[1]]])
        predictors = predictors.loc[:, np.abs(triangle.diagonal()[1:]) > 1e-6]
    columns = {}
    if levels["enrichment"] == "learned" or levels["phase2"] in ("non_response", "unplanned"):
        frame = frame.assign(x_filled=frame["x"].fillna(frame["x"].mean()), x_blank=frame["x"].isna())
        columns["auxiliary"] = ["x_filled", "x_blank", *["proxy"] * levels["proxy"]]
    imputer = MICEData(predictors, rng=seed)
    models = []
    for _ in range(N_IMPUTATIONS):
        imputer.update_all()
        completed = frame.assign(x=imputer.data["x"].set_axis(measured.index))
        models.append(cox(replace(problem, frame=completed), seed, **columns))
    return twophase.pool(models).loc["x"]


def _table_1(problem, seed):
    frame = problem.frame.assign(is_high=problem.frame["x"] > 0)
    arguments = problem.design | _settings(problem.levels, seed)
    table = twophase.diagnostics.describe(frame, [*TERMS, "ending"], by="is_high", formatted=False, **arguments)
    mean, se = table[True].loc["w"][["mean", "std_error"]]
    return pd.Series({"estimate": mean, "std_error": se, "ci_lower": mean - 1.96 * se, "ci_upper": mean + 1.96 * se})


def answer(problem, seed):
    """The row that estimates the problem's truth."""
    question = problem.levels["question"]
    if question == "table_1":
        return _table_1(problem, seed)
    if question == "pooled" and problem.levels["phase2"] != "census":
        return _pooled(problem, seed)
    model = cox(problem, seed)
    if question == "profile_risk":
        return model.predict(PROFILE, start=START, horizon=HORIZON).iloc[0]
    if question == "cohort_risk":
        return model.margins({"a": 1}, start=START, horizon=HORIZON).iloc[0]
    return model.summary().loc["x" if question == "pooled" else "a"]


def nested_sets(seed, n_controls=3):
    """A nested case-control study: each case with controls who are still followed at its time, in a row for each."""
    rng = np.random.default_rng(seed)
    frame = _cohort({name: levels[0] for name, levels in FACTORS.items()}, rng).sort_values("y", ignore_index=True)
    cases = np.flatnonzero(frame["event"])
    members = [[case, *case + 1 + rng.choice(N - case - 1, n_controls, replace=False)] for case in cases]
    sets = frame.loc[np.ravel(members), TERMS].reset_index(drop=True)
    return sets.assign(set=np.repeat(cases, n_controls + 1), case=np.tile([1] + [0] * n_controls, len(cases)))
