"""May I swap in my learner? Common ones, as given and stabilised, on random problems; and a small phase 2."""

from functools import partial

from benchmarks.harness import comparison
from benchmarks.harness.comparison import Case, Comparison, fitted, oracle
from benchmarks.harness.learners import LABELS, LEARNERS
from benchmarks.processes import random_problems
from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseWATE, datasets


def swapped(name, stabilize, study):
    classifier, regressor = LEARNERS[name]
    outcome = classifier if study.frame["y"].nunique() == 2 else regressor
    return TwoPhaseWATE(classifier, outcome, stabilize=stabilize, enrichment="learned")


SWAPS = {
    LABELS[name] + ", stabilised" * stabilize: fitted(partial(swapped, name, stabilize))
    for name in ("auto", "logit", "lightgbm", "xgboost", "forest")
    for stabilize in (False, True)[: 1 + (name not in ("auto", "logit"))]
}
JACKKNIFE = {"jackknife_groups": 20, "variance": "jackknife"}
CASES = {
    "Random problems": Case(
        random_problems.of_any_kind,
        {"The true functions": oracle, '`"auto"`, stratum means': fitted(TwoPhaseWATE())} | SWAPS,
        in_readme=(LABELS["auto"], "LightGBM", "LightGBM, stabilised"),
        reference="The true functions",
        differ=True,
    ),
    "200 measured": Case(
        lambda seed: datasets.make_dgp1(2000, 200, random_state=seed),
        {
            "Default": fitted(TwoPhaseWATE()),
            "Parametric": fitted(ParametricTwoPhaseWATE()),
            "Firth's penalty": fitted(ParametricTwoPhaseWATE(penalty="firth")),
            "Ridge": fitted(ParametricTwoPhaseWATE(penalty="ridge")),
            "Jackknife": fitted(ParametricTwoPhaseWATE(**JACKKNIFE)),
            "Ridge, jackknife SE only": fitted(
                ParametricTwoPhaseWATE(penalty="ridge", bias_correction=False, **JACKKNIFE)
            ),
        },
    ),
}
STUDY, QUALITY = Comparison("learners", CASES), ("Coverage (%)", "Width / needed", "Warned (%)", "Silent miss (%)")
TABLES = {
    "swapped": partial(STUDY.table, "Analysis", "Runs", "RMSE ratio", *QUALITY, "Seconds", data="Random"),
    "small_sample": partial(STUDY.table, "Analysis", "Runs", "Bias / SE", "RMSE", *QUALITY[:3], data="200"),
}


def main(argv):
    STUDY.run(comparison.arguments(__doc__).parse_args(argv))
