"""Swapped learners, "auto", learned enrichment and estimated sampling probabilities, all at their defaults."""

import warnings
from functools import cache

from lightgbm import LGBMClassifier
from sklearn.linear_model import LogisticRegression
from xgboost import XGBClassifier

from benchmarks import runner, scenarios
from doubleml_twophase import LearnerWarning, ParametricTwoPhaseWATE, TwoPhaseWATE, datasets

GLM, LIGHTGBM, XGBOOST = (
    LogisticRegression(C=1e4, solver="newton-cholesky"),
    LGBMClassifier(n_jobs=1),
    XGBClassifier(n_jobs=1),
)
SETTINGS = {
    "glm": TwoPhaseWATE(GLM, GLM),
    "lightgbm": TwoPhaseWATE(LIGHTGBM, LIGHTGBM),
    "xgboost": TwoPhaseWATE(XGBOOST, XGBOOST),
    "lightgbm_stabilized": TwoPhaseWATE(LIGHTGBM, LIGHTGBM, stabilize=True),
    "xgboost_stabilized": TwoPhaseWATE(XGBOOST, XGBOOST, stabilize=True),
    "auto": TwoPhaseWATE(),
    "auto_learned": TwoPhaseWATE(enrichment="learned"),
    "auto_estimated_q": TwoPhaseWATE(model_sampling="auto"),
    "edr": ParametricTwoPhaseWATE(),
    "edr_learned": ParametricTwoPhaseWATE(enrichment="learned"),
}
BOTH_ENRICHMENTS = ("auto", "auto_learned", "edr", "edr_learned")
# Data: the settings that run on them, with their replications.
PLAN = {
    "dgp1": {
        ("glm", "auto"): 1000,
        ("lightgbm", "xgboost"): 200,
        ("lightgbm_stabilized",): 300,
        ("xgboost_stabilized",): 200,
    },
    "dgp1_all_v": {("auto_learned", "edr_learned"): 1000},
    "dgp1_noise": {BOTH_ENRICHMENTS: 500},
    "dgp2_nonlinear": {("auto",): 1000},
    "rough": {("auto",): 500},
    "rhc_10": {("edr", "auto_learned"): 500},
    "rhc_25": {("edr", "auto_learned"): 300},
    "continuous": {("auto", "auto_learned"): 500},
    "rare": {("auto", "auto_learned"): 500},
    "undesigned": {("auto_estimated_q",): 300},
}


STUDIES = {
    **scenarios.STUDIES,
    "dgp1_all_v": lambda seed: datasets.make_dgp1(phase1=scenarios.ALL_V, random_state=seed),
    "undesigned": lambda seed: scenarios.with_proxy(scenarios.without(scenarios.undesigned(seed), "prob_col")),
}


def fit(setting, study, seed):
    estimator = runner.seeded(SETTINGS[setting], seed)
    if estimator.enrichment == "strata" and estimator.model_sampling is None:
        study = scenarios.without(study, "auxiliary_cols")
    return estimator.fit(**study.fit_args).summary()


@cache
def full_cohort(setting):
    return fit(setting, datasets.rhc_study(1, frame=scenarios.rhc()), 0)["estimate"]


def replicate(scenario, seed):
    """RHC has no true effect, so there each setting is held against its own full-cohort estimate."""
    study, records = STUDIES[scenario.factors["data"]](seed), []
    for setting in scenario.variant.split():
        truth = study.true_effects or full_cohort(setting)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = fit(setting, study, seed)
        warned = any(issubclass(warning.category, LearnerWarning) for warning in caught)
        records += runner.records(setting, table, truth, warned=warned)
    return records


def compare(cells, setting, estimand):
    """RMSE relative to the same estimator with stratum means or, on RHC, to the parametric EDR."""
    others = [
        name for name in (setting.removesuffix("_learned"), "edr") if name != setting and (name, estimand) in cells
    ]
    if not setting.endswith("_learned") or not others:
        return {}
    own, reference = cells[setting, estimand], cells[others[0], estimand]
    measures = {"rmse_ratio": runner.root_ratio(own["error"].to_numpy() ** 2, reference["error"].to_numpy() ** 2)}
    if others[0] == "edr" and setting != "edr_learned":
        shared = own["estimate"].to_numpy() - (reference["estimate"] - reference["error"]).to_numpy()
        measures["rmse_ratio_around_edr"] = runner.root_ratio(shared**2, reference["error"].to_numpy() ** 2)
    return measures


def main(argv=None):
    options, chosen = runner.planned(runner.arguments(__doc__), PLAN, argv)
    runner.save(runner.summarize(runner.run("learners", replicate, chosen, options), compare), options, "learners")


if __name__ == "__main__":
    # By its importable name, so that each worker keeps its cached fits between batches.
    from benchmarks import learners

    learners.main()
