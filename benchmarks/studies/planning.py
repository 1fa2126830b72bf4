"""Planning whom to label, and planning in surveys: the gains, and the predicted SEs.

Each cohort is sampled three ways at one expected size: at random, by a plan from phase 1, and by a plan from a pilot
that takes 40% of the budget. All three are analysed alike.
"""

import numpy as np

from benchmarks.harness import measures, runner
from benchmarks.harness.cells import RUNS, markdown, read, run_count, with_error
from benchmarks.processes.plans import PROCESSES
from doubleml_twophase import ParametricTwoPhaseWATE, design

FRACTION, PILOT_SHARE = 0.1, 0.4
DATA = {
    "calibrated": "True confidence",
    "overconfident": "Overconfident",
    "treatment": "Labelled treatment",
    "weighted": "Survey weights",
    "clustered": "Weights, 100 clusters",
}
SETTINGS = {"random": "At random", "phase1": "Phase 1", "pilot": "Pilot"}


def replicate(scenario, seed):
    columns, guesses, truth = PROCESSES[scenario.factors["data"]](seed)
    n = len(columns["Y"])
    size, first = FRACTION * n, FRACTION * PILOT_SHARE

    def analyse(drawn):
        model = ParametricTwoPhaseWATE(enrichment="learned" if "auxiliary" in columns else "strata", random_state=seed)
        return model.fit(**columns, sampled=drawn["sampled"], sampling_prob=drawn["q"])

    pilot = design.draw_poisson(np.full(n, first), random_state=seed)
    known = {name: guesses[name] for name in ("confidence", "treatment_confidence") if name in guesses}
    informed = design.Plan.from_fit(analyse(pilot), **known or {"phase1": guesses["phase1"]})
    guessed = design.Plan.from_phase1(**guesses)
    designs = {
        "random": (informed, np.full(n, FRACTION), None),
        "phase1": (guessed, guessed.probabilities(size), None),
        "pilot": (informed, informed.probabilities(size, floor=first), pilot),
    }
    records = []
    for name, (plan, q, previous) in designs.items():
        table = analyse(design.draw_poisson(q, previous=previous, random_state=seed)).summary(estimands=["ATE"])
        records += measures.records(name, table, {"ATE": truth}, predicted_se=plan.predicted_se(q).item())
    return records


def compare(cells, setting, estimand):
    own, random = cells[setting, estimand], cells["random", estimand]
    return {
        "width_ratio": measures.root_ratio(own["width"].to_numpy() ** 2, random["width"].to_numpy() ** 2),
        "predicted_over_reported": measures.root_ratio(own["predicted_se"].to_numpy() ** 2, own["se"].to_numpy() ** 2),
        "predicted_over_simulated": measures.root_ratio(
            own["predicted_se"].to_numpy() ** 2, measures.squared_deviations(own["error"])
        ),
    }


def planning():
    def cells(row):
        return {
            "Data": DATA[row["data"]],
            "Plan from": SETTINGS[row["setting"]],
            "Runs": run_count(row),
            "Width ratio": with_error(row, "width_ratio", 2),
            "Predicted / reported": with_error(row, "predicted_over_reported", 2),
            "Coverage (%)": with_error(row, "coverage", 1),
            "Width / needed": with_error(row, "width_over_needed", 2),
        }

    rows = (
        read("planning")
        .query("setting != 'random'")
        .sort_values("data", key=lambda own: own.map(list(DATA).index), kind="stable")
    )
    return markdown([cells(row) for row in rows.to_dict("records")])


TABLES = {"planning": planning}


def main(argv):
    parser = runner.arguments(__doc__)
    parser.add_argument("--data", nargs="+", choices=DATA, default=list(DATA), help="run these only")
    options = parser.parse_args(argv)
    scenarios = [runner.Scenario({"data": name}, runner.replications(options, RUNS)) for name in options.data]
    results = runner.run("planning", replicate, scenarios, options)
    runner.save(measures.summarize(results, compare), options, "planning", ["data"])
