"""The default on a new problem for every run, by the kind of problem."""

from functools import partial

from benchmarks.harness import comparison, measures
from benchmarks.harness.comparison import Case, Comparison, fitted
from benchmarks.processes import random_problems
from doubleml_twophase import TwoPhasePLR, TwoPhaseWATE

LEARNED = {"enrichment": "learned"}
DEFAULT = fitted(TwoPhaseWATE(**LEARNED))


def case(family, analysis=DEFAULT, in_readme=False):
    return Case(partial(random_problems.study, family), {"Default": analysis}, ("Default",) * in_readme)


def last_against_first(model, study):
    return measures.records("", model.summary().iloc[:1].set_axis(["ATE"]), study.true_effects)


CASES = {
    "Linear": case("linear"),
    "Pairs": case("pairs"),
    "Triples": case("deep", in_readme=True),
    "Ridges": case("ridges"),
    "Thresholds": case("thresholds"),
    "Skewed costs": case("costs"),
    "Rare outcome": case("rare"),
    "12% treated": case("few_treated"),
    "250 measured": case("small", in_readme=True),
    "250 measured, stratum means": case("small", fitted(TwoPhaseWATE())),
    "Three arms": case("arms", fitted(TwoPhaseWATE(categories=[0, 2, 1], **LEARNED), last_against_first)),
    "Slope": case("slope", fitted(TwoPhasePLR(**LEARNED))),
    "Censored": case("censored", fitted(TwoPhaseWATE(horizon=random_problems.HORIZON, **LEARNED))),
}
STUDY = Comparison("random_problems", CASES)
HEADINGS = "Data", "Runs", "Bias / SE", "Coverage (%)", "Width / needed", "Warned (%)", "Silent miss (%)", "Others (%)"
TABLES = {"random_problems": partial(STUDY.table, *HEADINGS)}


def main(argv):
    STUDY.run(comparison.arguments(__doc__).parse_args(argv))
