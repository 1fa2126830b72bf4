"""The defaults and common learners on other people's studies, and on five that look like real ones."""

import warnings

import numpy as np
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks import cross_fitting, outside_processes, runner, scenarios, williamson_processes
from doubleml_twophase import (
    ParametricTwoPhaseWATE,
    SuperLearnerRegressor,
    TwoPhaseWarning,
    TwoPhaseWATE,
    datasets,
)

_SMALL = {"n_estimators": 60, "num_leaves": 4, "learning_rate": 0.05, "n_jobs": 1}
_SHALLOW = {"n_estimators": 50, "max_depth": 5}
# Each as a classifier and as a regressor.
LEARNERS = {
    "lasso": (
        make_pipeline(StandardScaler(), LogisticRegression(C=0.05, l1_ratio=1, solver="liblinear")),
        make_pipeline(StandardScaler(), LassoCV(alphas=15, eps=0.01, cv=3)),
    ),
    "small_lightgbm": (LGBMClassifier(**_SMALL), LGBMRegressor(**_SMALL)),
    "forest": (RandomForestClassifier(**_SHALLOW), RandomForestRegressor(**_SHALLOW)),
    "super_learner": (
        cross_fitting.LEARNERS["super_learner"],
        SuperLearnerRegressor([LinearRegression(), LGBMRegressor(**cross_fitting.FOREST.get_params())], cv=3),
    ),
}
SETTINGS = {
    "auto": TwoPhaseWATE(),
    "auto_learned": TwoPhaseWATE(enrichment="learned"),
    "edr_ridge": ParametricTwoPhaseWATE(penalty="ridge"),
    "auto_estimated_q": TwoPhaseWATE(model_sampling="auto"),
    "gcomp_estimated_q": ParametricTwoPhaseWATE("gcomp", model_sampling="auto"),
}
STUDIES = {
    **scenarios.STUDIES,
    **outside_processes.PUBLISHED,
    "dgp1_m200": lambda seed: datasets.make_dgp1(m=200, random_state=seed),
    **williamson_processes.STUDIES,
    **outside_processes.LATER,
}
# The forest and the super learner are slow, and run only if --settings names them.
SHRUNK_PLAN = {(name, f"{name}_stabilized"): 300 for name in ("lasso", "small_lightgbm")}
# Data: the settings that run on them, with their replications.
PLAN = {
    "sparse": {("auto_learned",): 300, ("edr_ridge",): 100} | SHRUNK_PLAN,
    "belloni": {("auto_learned",): 300} | SHRUNK_PLAN,
    "dgp1": SHRUNK_PLAN,
    "dgp2_nonlinear": SHRUNK_PLAN,
    "kang_schafer": {("auto_learned",): 300, ("small_lightgbm_stabilized",): 100},
    "dgp1_m200": {("auto_learned",): 300},
    **{data: {("auto_estimated_q",): 300, ("gcomp_estimated_q",): 300} for data in williamson_processes.STUDIES},
    **{data: {("auto_learned",): 300} for data in outside_processes.LATER},
}


def estimator(setting, study):
    if setting in SETTINGS:
        return SETTINGS[setting]
    classifier, regressor = LEARNERS[setting.removesuffix("_stabilized")]
    outcome = classifier if study.frame["y"].nunique() == 2 else regressor
    return TwoPhaseWATE(
        model_propensity=classifier, model_regression=outcome, stabilize=setting.endswith("_stabilized")
    )


def replicate(scenario, seed):
    return fitted(STUDIES[scenario.factors["data"]](seed), scenario.variant.split(), seed)


def fitted(study, settings, seed):
    records = []
    for setting in settings:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = runner.seeded(estimator(setting, study), seed).fit(**study.fit_args).summary()
        warned = any(issubclass(warning.category, TwoPhaseWarning) for warning in caught)
        records += runner.records(setting, table, study.true_effects, warned=warned)
    return records


def failures(cells, setting, estimand):
    """The percentage of runs that neither cover nor warn, and the largest error, which has no Monte Carlo error."""
    cell = cells[setting, estimand]
    return {
        "silent_miss": runner.mean_and_error(100 * ~(cell["covered"] | cell["warned"])),
        "largest_error": (cell["error"].abs().max(), np.nan),
    }


def main(argv=None):
    known = [*SETTINGS, *LEARNERS, *(f"{name}_stabilized" for name in LEARNERS)]
    parser = runner.arguments(__doc__)
    parser.add_argument("--settings", nargs="+", choices=known, help="run these in place of the planned ones")
    options, chosen = runner.planned(parser, PLAN, argv)
    table = runner.summarize(runner.run("outside", replicate, chosen, options), failures)
    runner.save(table.drop(columns="largest_error_mcse"), options, "outside")


if __name__ == "__main__":
    # By its importable name, so that each worker keeps its cached true effects between batches.
    from benchmarks import outside

    outside.main()
