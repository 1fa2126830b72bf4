"""Where features meet: each pair of levels beside the truth and the cohort, and changes that must not move a result."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from benchmarks.processes import cohort_papers, instruments
from benchmarks.processes import combinations as processes
from benchmarks.studies.combinations import MISSED_SITE

pytestmark = pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
COVERING = processes.covering() + processes.covering(processes.REGRESSION)
WITH_INSTRUMENT = processes.covering(candidates=500, draw=instruments.draw)
OF_COHORT_PAPERS = processes.covering(candidates=500, draw=cohort_papers.draw)


def result(problem, seed=0, **settings):
    return processes.effect(processes.fitted(problem, seed, **settings), problem)[["estimate", "std_error"]].to_numpy(
        float
    )


@pytest.mark.parametrize("seed", range(len(COVERING)))
def test_no_pair_of_features_is_silently_wrong(seed):
    problem = processes.problem(COVERING[seed], seed)
    try:
        model = processes.fitted(problem, seed)
    except ValueError as error:
        # A table must refuse a site that the draw happened to miss.
        seen = problem.columns["sampled"] & (problem.columns.get("subset", 1) == 1)
        assert MISSED_SITE.search(str(error))
        sites = problem.columns["phase1"].filter(like="site")
        assert len(sites[seen].drop_duplicates()) < len(sites.drop_duplicates())
        return
    effect = processes.effect(model, problem)
    assert 0 < effect["std_error"] < np.inf
    assert model.warnings or abs(effect["estimate"] - problem.truth) < 4 * effect["std_error"], COVERING[seed]
    of_cohort, cohorts_error = result(problem.census(), seed)
    assert model.warnings or abs(effect["estimate"] - of_cohort) < 4 * effect["std_error"], COVERING[seed]
    if effect["std_error"] < 0.85 * cohorts_error and problem.levels["learner"] != "auto":
        # A tree's own noise can inflate the cohort's standard error, which is then no floor.
        _, cohorts_error = result(replace(problem.census(), levels=problem.levels | {"learner": "auto"}), seed)
    assert model.warnings or effect["std_error"] > 0.85 * cohorts_error, COVERING[seed]


@pytest.mark.parametrize("seed", range(len(WITH_INSTRUMENT)))
def test_no_pair_of_features_is_silently_wrong_with_an_instrument(seed):
    problem = instruments.problem(WITH_INSTRUMENT[seed], seed)
    effect, of_cohort = (instruments.effect(instruments.fitted(one, seed), one) for one in (problem, problem.census()))
    assert abs(effect["estimate"] - problem.truth) < 4 * effect["std_error"], WITH_INSTRUMENT[seed]
    assert abs(effect["estimate"] - of_cohort["estimate"]) < 4 * effect["std_error"], WITH_INSTRUMENT[seed]
    assert 0.85 * of_cohort["std_error"] < effect["std_error"] < 5 * of_cohort["std_error"], WITH_INSTRUMENT[seed]


@pytest.mark.parametrize("seed", range(len(OF_COHORT_PAPERS)))
def test_no_pair_of_features_is_silently_wrong_in_a_cohorts_paper(seed):
    problem = cohort_papers.problem(OF_COHORT_PAPERS[seed], seed)
    answer, of_cohort = (cohort_papers.answer(one, seed) for one in (problem, problem.census()))
    assert abs(answer["estimate"] - problem.truth) < 4 * answer["std_error"], OF_COHORT_PAPERS[seed]
    assert abs(answer["estimate"] - of_cohort["estimate"]) < 4 * answer["std_error"], OF_COHORT_PAPERS[seed]
    assert 0.85 * of_cohort["std_error"] < answer["std_error"] < 5 * of_cohort["std_error"], OF_COHORT_PAPERS[seed]


def changed(problem, **columns):
    return replace(problem, columns=problem.columns | columns)


# Each identity gives the changed problem, and what turns its estimate and standard error back.


def added_effect(problem):
    treatment = problem.treatment
    dose = treatment == pd.Series(problem.pair["T1"], dtype=treatment.dtype)[0] if problem.pair else treatment
    return changed(problem, Y=problem.columns["Y"] + 3 * dose), lambda found: found - [3, 0]


def other_units(problem):
    """Of the outcome or of time, of a dose, and of every numeric covariate."""
    columns, unit = problem.columns, {"continuous": 1000.0, "binary": 1, "censored": 365.25}[problem.levels["outcome"]]
    tables = {role: columns[role].copy() for role in ("phase1", "phase2") if role in columns}
    for table in tables.values():
        table[list(table.filter(regex=r"^x\d"))] *= 0.01
    other = changed(problem, Y=unit * columns["Y"], T=columns["T"] if problem.pair else 50 * columns["T"], **tables)
    if "horizon" in problem.settings:
        other, unit = replace(other, settings=other.settings | {"horizon": unit * processes.HORIZON}), 1
    return other, lambda found: found / unit * (1 if problem.pair else 50)


def other_labels(problem):
    names = {label: f"arm {label}" for label in problem.settings["categories"]}
    treatment = problem.columns["T"]
    columns = {
        "T": treatment.map(dict(zip(pd.Series(list(names), dtype=treatment.dtype), names.values(), strict=True)))
    }
    if "propensity" in problem.columns:
        columns["propensity"] = {names[label]: own for label, own in problem.columns["propensity"].items()}
    settings = problem.settings | {"categories": list(names.values())}
    pair = {role: names[label] for role, label in problem.pair.items()}
    return replace(changed(problem, **columns), settings=settings, pair=pair), np.asarray


def arms_reversed(problem):
    return replace(
        problem, settings=problem.settings | {"categories": problem.settings["categories"][::-1]}
    ), np.asarray


def columns_reversed(problem):
    return changed(
        problem, **{role: own.iloc[:, ::-1] for role, own in problem.columns.items() if "phase" in role}
    ), np.asarray


def rows_reversed(problem):
    def reverse(own):
        if isinstance(own, dict):
            return {label: reverse(one) for label, one in own.items()}
        return own[::-1] if isinstance(own, np.ndarray) else own[::-1].reset_index(drop=True)

    return changed(problem, **reverse(problem.columns)), np.asarray


def weights_of_one(problem):
    return changed(problem, survey_weight=np.ones(processes.N)), np.asarray


def one_cluster_a_unit(problem):
    return changed(problem, clusters=np.arange(processes.N)), np.asarray


def one_censored_unit(problem):
    """The yes/no outcome as follow-up to the horizon, from which one sampled unit is lost halfway."""
    event = problem.columns["Y"]
    time = 1 - 0.5 * event * np.random.default_rng(0).random(len(event))
    time.iloc[np.flatnonzero((event == 0) & problem.columns["sampled"])[0]] = 0.5
    other = changed(problem, Y=time.rename("time"), event=event)
    return replace(
        other, levels=other.levels | {"outcome": "censored"}, settings=other.settings | {"horizon": 1}
    ), np.asarray


PLAIN = {name: levels[0] for name, levels in processes.FACTORS.items()}
STUDIES = {
    "default": {"site": "crossing"},
    "slope": {"treatment": "dose", "site": "cluster", "phase1": "clusters", "analysis": "doubleml"},
    "arms": {"treatment": "three_arms", "costly": "outcome", "learner": "stabilised", "labels": "single_precision"},
    "risk": {"outcome": "binary", "costly": "treatment", "analysis": "edr", "phase2": "coin_tosses"},
    "trial": {"treatment": "trial", "analysis": "gcomp", "labels": "shuffled", "phase1": "survey"},
    "cox": processes.REGRESSION | {"outcome": "censored", "enrichment": "learned", "phase2": "coin_tosses"},
    "hazards": {"outcome": "censored", "enrichment": "learned", "proxy": True, "phase2": "non_response"},
}
# In standard errors. A change that deals the units to other folds is as good as another seed.
EXACT, OTHER_FOLDS = 0.01, 1.0
IDENTITIES = [
    (added_effect, ["default", "slope", "arms", "trial"], 0.1),
    (other_units, STUDIES, EXACT),
    (other_labels, ["cox", "default", "arms", "risk", "trial", "hazards"], EXACT),
    (arms_reversed, ["default", "arms", "risk", "trial"], EXACT),
    (columns_reversed, STUDIES, EXACT),
    (rows_reversed, ["cox", "risk", "trial"], EXACT),
    (rows_reversed, ["default", "slope", "arms"], OTHER_FOLDS),
    (weights_of_one, ["cox", "default", "slope", "arms", "risk", "hazards"], EXACT),
    (one_cluster_a_unit, ["cox", "default", "arms", "risk", "hazards"], EXACT),
    (one_censored_unit, ["risk"], 0.25),
]


@cache
def original(study):
    problem = processes.problem(PLAIN | STUDIES[study], 0)
    return problem, result(problem)


@pytest.mark.parametrize(
    ("study", "identity", "tolerance"),
    [(study, identity, bar) for study in STUDIES for identity, studies, bar in IDENTITIES if study in studies],
)
def test_identity(study, identity, tolerance):
    problem, expected = original(study)
    other, back = identity(problem)
    np.testing.assert_allclose(back(result(other)), expected, rtol=0, atol=tolerance * expected[1])


def test_without_covariates_a_censored_slope_needs_no_learner():
    levels = PLAIN | {"treatment": "dose", "outcome": "censored", "costly": "outcome", "cheap": "absent"}
    by_default, with_learners = (result(processes.problem(levels | {"learner": own}, 0)) for own in ("auto", "given"))
    np.testing.assert_allclose(with_learners, by_default)
