"""Coverage with a costly treatment, non-response, clusters and censored outcomes, beside analyses that ignore them."""

from functools import partial

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor

from benchmarks import runner, study_designs
from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseWATE

HORIZON, TIMES = study_designs.HORIZON, (1.0, 2.0, 3.0, 4.0, 5.0)
FEW_CLUSTERS = ["one_cluster_each", "two_clusters_each", "three_clusters_each"]
NO_SURVEY = {"clusters": None, "survey_strata": None, "survey_weight": None}
# Each setting: an estimator, and the arguments of fit that it replaces.
SETTINGS = {
    "auto": (TwoPhaseWATE(), {"auxiliary": None}),
    "auto_learned": (TwoPhaseWATE(enrichment="learned"), {}),
    "edr": (ParametricTwoPhaseWATE(), {"auxiliary": None}),
    "edr_learned": (ParametricTwoPhaseWATE(enrichment="learned"), {}),
    "response_ignored": (ParametricTwoPhaseWATE(), {"invited": None, "sampling_prob": None}),
    "lightgbm_stabilized": (TwoPhaseWATE(LGBMClassifier(n_jobs=1), LGBMRegressor(n_jobs=1), stabilize=True), {}),
    "edr_jackknife_se": (ParametricTwoPhaseWATE(jackknife_groups=30, variance="jackknife", bias_correction=False), {}),
    **{
        f"edr_jackknife_{groups}": (ParametricTwoPhaseWATE(jackknife_groups=groups, variance="jackknife"), {})
        for groups in (20, 50)
    },
    "survey_ignored": (TwoPhaseWATE(), NO_SURVEY),
    "auto_horizon": (TwoPhaseWATE(horizon=HORIZON), {}),
    "edr_horizon": (ParametricTwoPhaseWATE(horizon=HORIZON), {}),
}
STUDIES = {
    "validation": study_designs.validation,
    "non_response": study_designs.non_response,
    "60_clusters": study_designs.survey,
    "30_strata": lambda seed: study_designs.survey(seed, n_strata=30, clusters_each=2),
    "whole_clusters": lambda seed: study_designs.survey(seed, whole_clusters=True),
    **{name: partial(study_designs.whole_clusters, drawn=drawn) for drawn, name in enumerate(FEW_CLUSTERS, 1)},
    "case_cohort": study_designs.censored,
    "nested_case_control": lambda seed: study_designs.censored(seed, "nested"),
}
SURVEY_PLAN = {("auto", "survey_ignored"): 400, ("lightgbm_stabilized",): 300}
CENSORED_PLAN = {("auto_horizon", "edr_horizon", "event_ever_seen"): 400}
# Data: the settings that run on them, with their replications.
PLAN = {
    "validation": {("oracle", "auto", "auto_learned", "edr_learned"): 400},
    "non_response": {("auto", "edr", "response_ignored"): 400, ("edr_jackknife_20", "edr_jackknife_50"): 300},
    "60_clusters": SURVEY_PLAN,
    "30_strata": SURVEY_PLAN | {("edr_jackknife_se",): 200},
    "whole_clusters": {("auto",): 400},
    **{name: {("auto", "edr"): 600} for name in FEW_CLUSTERS},
    "case_cohort": CENSORED_PLAN,
    "nested_case_control": CENSORED_PLAN,
}


def oracle(study):
    """The mean of the score with the true nuisance functions and the true g."""
    estimate, se = study.frame["oracle_score"].agg(["mean", "sem"])
    columns = {
        "estimate": estimate,
        "std_error": se,
        "ci_lower": estimate - 1.96 * se,
        "ci_upper": estimate + 1.96 * se,
    }
    return pd.DataFrame(columns, ["ATE"])


def curve_records(setting, fit):
    """The restricted mean, and for each curve the share of pointwise intervals that cover and whether its band does."""
    means = fit.restricted_mean("ATE").loc["ATE"].iloc[[2]].set_axis(["restricted mean"])
    found = runner.records(
        setting, means, {"restricted mean": np.diff(study_designs.true_restricted_means()["ATE"])[0]}
    )
    risks, table = study_designs.true_risks(TIMES)["ATE"], fit.risk_curve(TIMES)
    for name, truth in zip(("untreated", "treated", "difference"), (*risks, risks[1] - risks[0]), strict=True):
        curve = table.loc[name]
        last = {"setting": setting, "estimate": curve["estimate"].iloc[-1], "se": curve["std_error"].iloc[-1]}
        last["error"] = last["estimate"] - truth[-1]
        pointwise, joint = (
            (curve[f"{kind}_lower"] <= truth) & (truth <= curve[f"{kind}_upper"]) for kind in ("ci", "band")
        )
        found.append(last | {"estimand": f"{name} pointwise", "covered": pointwise.mean()})
        found.append(last | {"estimand": f"{name} joint", "covered": joint.all()})
    return found


def replicate(scenario, seed):
    study, records = STUDIES[scenario.factors["data"]](seed), []
    for setting in scenario.variant.split():
        if setting == "oracle":
            records += runner.records(setting, oracle(study), study.true_effects)
            continue
        if setting == "event_ever_seen":
            seen = study.frame["event"] * (study.frame["time"] <= HORIZON)
            # Only a censored analysis takes q = 0, which the few who leave before the first case have.
            q = study.frame["q"].mask(lambda q: q == 0, lambda q: q[q > 0].min())
            estimator, changes = ParametricTwoPhaseWATE(), {"Y": seen, "event": None, "sampling_prob": q}
        else:
            estimator, changes = SETTINGS[setting]
        fit = runner.seeded(estimator, seed).fit(**study.fit_args | changes)
        records += runner.records(setting, fit.summary(), study.true_effects, warned=bool(fit.warnings))
        if estimator.horizon is not None:
            records += curve_records(setting, fit)
    return [
        record | {"covered": float(record["covered"]), "warned": float(record.get("warned", 0))} for record in records
    ]


def compare(cells, setting, estimand):
    if ("oracle", estimand) not in cells or setting == "oracle":
        return {}
    own, best = (cells[name, estimand]["error"].to_numpy() ** 2 for name in (setting, "oracle"))
    return {"rmse_ratio": runner.root_ratio(own, best)}


def main(argv=None):
    options, chosen = runner.planned(runner.arguments(__doc__), PLAN, argv)
    results = runner.run("study_types", replicate, chosen, options)
    runner.save(runner.summarize(results, compare), options, "study_types")


if __name__ == "__main__":
    # By its importable name, so that each worker keeps its cached true effects between batches.
    from benchmarks import study_types

    study_types.main()
