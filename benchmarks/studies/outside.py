"""The default on processes that other people published."""

from functools import partial

from benchmarks.harness import comparison
from benchmarks.harness.comparison import Case, Comparison, fitted
from benchmarks.processes import outside, williamson
from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseWATE

LEARNED = {"Default": fitted(TwoPhaseWATE(enrichment="learned"))}
UNPLANNED = {
    "Default": fitted(TwoPhaseWATE(model_sampling="auto")),
    "Standardisation": fitted(ParametricTwoPhaseWATE("gcomp", model_sampling="auto")),
}
CASES = {
    "Belloni": Case(outside.PUBLISHED["belloni"], LEARNED),
    "Sparse": Case(outside.PUBLISHED["sparse"], LEARNED | {"Ridge": fitted(ParametricTwoPhaseWATE(penalty="ridge"))}),
    "Kang and Schafer": Case(outside.PUBLISHED["kang_schafer"], LEARNED, ("Default",)),
    "Simple outcome, 40% missing": Case(partial(williamson.study, "simple", "simple", 40), UNPLANNED),
    "Complex outcome, 80% missing": Case(partial(williamson.study, "complex", "simple", 80), UNPLANNED, ("Default",)),
    "Both complex, 80% missing": Case(partial(williamson.study, "complex", "complex", 80), UNPLANNED),
}
STUDY = Comparison("outside", CASES)
HEADINGS = "Data", "Analysis", "Runs", "Bias / SE", "RMSE", "Coverage (%)", "Width / needed", "Warned (%)", "Others (%)"
TABLES = {
    "outside": partial(STUDY.table, *HEADINGS, data="Belloni|Sparse|Kang"),
    "happenstance": partial(STUDY.table, *HEADINGS, data="missing"),
}


def main(argv):
    STUDY.run(comparison.arguments(__doc__).parse_args(argv))
