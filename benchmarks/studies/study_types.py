"""A costly treatment, non-response, clusters, censoring, several arms and slopes, beside analyses that ignore them."""

from functools import partial

import numpy as np
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.harness import comparison, measures
from benchmarks.harness.comparison import Case, Comparison, fitted, oracle
from benchmarks.processes import arms, exposures, study_designs
from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhasePLR, TwoPhaseWATE

HORIZON, TIMES, TRUE = study_designs.HORIZON, (1.0, 2.0, 3.0, 4.0, 5.0), "The true functions"
DEFAULT, PARAMETRIC = fitted(TwoPhaseWATE()), fitted(ParametricTwoPhaseWATE())


def jointly(name, table, truth):
    """The last row's record, which counts as covered only if all rows are."""
    records = measures.records("", table, dict(zip(table.index, truth, strict=True)))
    return records[-1] | {"estimand": name, "covered": all(one["covered"] for one in records)}


def over_time(model, study):
    means, name = model.restricted_mean("ATE").loc["ATE"].iloc[[2]], "Restricted mean"
    curve = model.risk_curve(TIMES).loc["difference"]
    band = curve.assign(ci_lower=curve["band_lower"], ci_upper=curve["band_upper"])
    return [
        *comparison.effects(model, study),
        jointly(name, means, np.diff(study_designs.true_restricted_means()["ATE"])),
        jointly("Joint band", band, np.diff(study_designs.true_risks(TIMES)["ATE"], axis=0)[0]),
    ]


def hazard_ratio(model, study):
    table = model.hazard_ratio("ATE")
    logs = np.log(table[["estimate", "ci_lower", "ci_upper"]]).assign(std_error=table["std_error_of_log"])
    return [jointly("Log hazard ratio", logs, [study_designs.LOG_RATIO])]


def contrasts(model, study):
    single, joint = (model.wate_summary("ATE", joint=at_once) for at_once in (False, True))
    truth = [study.true_effects[row] for row in single.index]
    return [jointly("The rare arm's ATE", single.iloc[-1:], truth[-1:]), jointly("All pairs, jointly", joint, truth)]


def true_slope(study, seed):
    numerator, denominator = study.frame["oracle_n"], study.frame["oracle_d"]
    estimate = numerator.mean() / denominator.mean()
    table = measures.normal_table("slope", estimate, (numerator - estimate * denominator).sem() / denominator.mean())
    return measures.records("", table, study.true_effects)


def seen_by_the_horizon(study):
    return study.frame["event"] * (study.frame["time"] <= HORIZON)


def with_horizon(results):
    return {
        "Default": fitted(TwoPhaseWATE(horizon=HORIZON), results),
        "Parametric": fitted(ParametricTwoPhaseWATE(horizon=HORIZON), results),
    }


def defaults(front):
    return {"Default": fitted(front()), "Learned enrichment": fitted(front(enrichment="learned"))}


RIGHT_TERMS = {"outcome_terms": "x0 + x1 + x2 + x3 + I(x3**2)", "propensity_terms": "x0 + x1 + x2 + x3"}
CASES = {
    "Costly treatment": Case(
        study_designs.validation,
        {
            TRUE: oracle,
            "Default": fitted(TwoPhaseWATE(), auxiliary=None),
            "Learned enrichment": fitted(TwoPhaseWATE(enrichment="learned")),
        },
        reference=TRUE,
    ),
    "Costly exposure": Case(
        exposures.with_proxy,
        {TRUE: true_slope, "Learned enrichment": fitted(TwoPhasePLR(enrichment="learned"))},
        reference=TRUE,
    ),
    "Non-response": Case(
        study_designs.non_response,
        {"Default": DEFAULT, "Ignored": fitted(ParametricTwoPhaseWATE(), invited=None, sampling_prob=None)},
    ),
    "60 clusters": Case(
        study_designs.survey,
        {
            "Default": DEFAULT,
            "Ignored": fitted(ParametricTwoPhaseWATE(), clusters=None, survey_strata=None, survey_weight=None),
        },
    ),
    "One of 8 clusters a stratum": Case(
        partial(study_designs.whole_clusters, drawn=1), {"Default": DEFAULT, "Parametric": PARAMETRIC}
    ),
    "Villages treated": Case(
        partial(study_designs.villages, is_dose=False),
        {"Linear learners": fitted(TwoPhaseWATE(LogisticRegression(), LinearRegression()))} | defaults(TwoPhaseWATE),
        reference="Linear learners",
    ),
    "Villages given a dose": Case(
        partial(study_designs.villages, is_dose=True),
        {"Linear learners": fitted(TwoPhasePLR(LinearRegression(), LinearRegression()))} | defaults(TwoPhasePLR),
        reference="Linear learners",
    ),
    "Case-cohort": Case(
        study_designs.censored,
        with_horizon(over_time) | {"Ignored": fitted(ParametricTwoPhaseWATE(), Y=seen_by_the_horizon, event=None)},
    ),
    "Nested": Case(partial(study_designs.censored, sampling="nested"), with_horizon(over_time)),
    "Nested, proportional hazards": Case(
        partial(study_designs.proportional_hazards, sampling="nested"), with_horizon(hazard_ratio)
    ),
    "Three arms": Case(
        partial(arms.drugs, n_arms=3),
        {
            "Default": fitted(TwoPhaseWATE(categories=[0, 1, 2]), contrasts),
            "Parametric": fitted(ParametricTwoPhaseWATE(categories=[0, 1, 2], **RIGHT_TERMS), contrasts),
        },
    ),
    "A marker, censored": Case(
        partial(exposures.case_cohort, censored=True), {"Default": fitted(TwoPhasePLR(horizon=exposures.HORIZON))}
    ),
}
STUDY, NAMES = Comparison("study_types", CASES), ("Data", "Analysis")
QUALITY = "Runs", "Bias / SE", "Coverage (%)", "Width / needed", "Warned (%)"
TABLES = {
    "costly": partial(STUDY.table, *NAMES, *QUALITY, "RMSE ratio", data="Costly"),
    "surveys": partial(STUDY.table, *NAMES, *QUALITY, "Others (%)", data="response|clusters"),
    "villages": partial(STUDY.table, *NAMES, *QUALITY, "RMSE ratio", data="Villages"),
    "censored": partial(STUDY.table, *NAMES, *QUALITY, "Restricted mean", "Joint band", data="Case-cohort|Nested"),
    "arms": partial(STUDY.table, *NAMES, *QUALITY, "All pairs, jointly", data="arms|marker"),
}


def main(argv):
    STUDY.run(comparison.arguments(__doc__).parse_args(argv))
