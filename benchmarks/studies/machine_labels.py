"""Outcomes labelled by a machine, a tenth of them checked, side by side with ppi_py's PPI++."""

from dataclasses import replace
from functools import partial
from importlib.util import find_spec

from benchmarks.harness import comparison, measures, peers
from benchmarks.harness.comparison import Case, Comparison, fitted, oracle
from benchmarks.processes import labels
from doubleml_twophase import TwoPhaseWATE, design

LEARNED = TwoPhaseWATE(enrichment="learned")


def ate(model, study):
    return measures.records("", model.summary(estimands="ATE"), study.true_effects)


def ppi(study, seed):
    return measures.records("", peers.ppi(study.frame, ["a"], "a").set_axis(["ATE"]), study.true_effects)


def designed(study, seed):
    frame = study.frame
    q = design.unit_probabilities(labels.FRACTION * len(frame), frame["a"], confidence=frame["confidence"])
    drawn = design.draw_poisson(q, random_state=seed)
    frame = frame.assign(y=frame["full_y"].where(drawn["sampled"] == 1), sampled=drawn["sampled"], q=drawn["q"])
    return fitted(LEARNED, ate, auxiliary=frame[["proxy", "confidence"]])(replace(study, frame=frame), seed)


def cases(politeness=None, peer="PPI++"):
    both = ({peer: ppi} if peer else {}) | {"Ours": fitted(LEARNED, ate)}
    adjusted = {"Ours, with a covariate": fitted(LEARNED, ate, phase1=lambda study: study.frame[["x"]], propensity=0.5)}
    chosen = {"Ours, texts chosen by `design`": designed}
    return {
        "Politeness": Case(partial(labels.politeness, path=politeness), both | chosen, ("Ours", *chosen), peer),
        "Yes/no": Case(partial(labels.trial, binary=True, correlation=0.7), both | adjusted, reference=peer),
        "Continuous": Case(partial(labels.trial, binary=False, correlation=0.7), both | adjusted, reference=peer),
        "Confounded": Case(
            partial(labels.confounded, binary=True),
            {"The true functions": oracle, "Ours": both["Ours"]},
            reference="The true functions",
        ),
    }


HEADINGS = "Data", "Analysis", "Runs", "Coverage (%)", "Width / needed", "Width ratio", "RMSE ratio"
TABLES = {"machine_labels": partial(Comparison("machine_labels", cases()).table, *HEADINGS)}


def main(argv):
    parser = comparison.arguments(__doc__)
    parser.add_argument("--politeness", help="the path of politeness.csv, which is not shipped")
    options = parser.parse_args(argv)
    chosen = cases(options.politeness, "PPI++" if find_spec("ppi_py") else None)
    if options.politeness is None:
        del chosen["Politeness"]
    Comparison("machine_labels", chosen).run(options)
