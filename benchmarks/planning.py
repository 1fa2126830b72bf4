"""Planning whom to label, and planning in weighted and clustered cohorts: gains, and predicted against simulated SEs.

Each cohort is sampled three ways at one expected size: at random, by a plan from phase 1, and by a plan from a pilot
that takes 40% of the budget. All three are analysed alike.
"""

from functools import partial

import numpy as np
from scipy.special import expit

from benchmarks import label_processes, runner
from benchmarks.cells import markdown, read, run_count, with_error
from doubleml_twophase import ParametricTwoPhaseWATE, design

N, FRACTION, PILOT_SHARE, CLUSTERS = 5_000, 0.1, 0.4, 100
DATA = {
    "calibrated": "Calibrated probabilities",
    "overconfident": "Rounded, often to 0 or 1",
    "useless": "A confidence that is noise",
    "treatment": "A machine labels the treatment",
    "politeness": "Politeness, labelled by GPT-4o",
    "weighted": "Survey weights",
    "clustered": "Survey weights and 100 clusters",
}
SETTINGS = {"random": "At random", "phase1": "From phase 1", "pilot": "From a pilot"}


def machine_labels(seed, kind):
    """A trial with 30% treated. The machine's log-odds have an SD of 4, so it is sure of most units."""
    rng = np.random.default_rng(seed)
    a = 1 * (rng.random(N) < 0.3)
    chance = expit(4 * rng.standard_normal(N) + a)
    y, said = 1.0 * (rng.random(N) < chance), chance
    if kind != "calibrated":
        said = np.round(expit(2 * np.log(chance / (1 - chance))), 1)
    confidence = rng.permutation(said) if kind == "useless" else said
    auxiliary = {"label": 1.0 * (chance > 0.5), "said": confidence}
    truth = label_processes.MASSES @ expit(4 * label_processes.NODES + 1) - 0.5
    columns = {"Y": y, "T": a, "auxiliary": auxiliary, "propensity": 0.3, "outcome_phase": 2}
    return columns, {"T": a, "propensity": 0.3, "confidence": confidence}, truth


def machine_treatment(seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(N)
    chance = expit(x + 4 * rng.standard_normal(N))
    a, label = 1.0 * (rng.random(N) < chance), 1 * (chance > 0.5)
    y, auxiliary = 0.3 * a + x + rng.standard_normal(N), {"label": label, "log_odds": np.log(chance / (1 - chance))}
    columns = {"Y": y, "T": a, "phase1": {"x": x}, "auxiliary": auxiliary, "treatment_phase": 2}
    return columns, {"T": label, "phase1": x, "treatment_confidence": chance, "outcome_sd": 1.0}, 0.3


def politeness(seed, path):
    study = label_processes.politeness(seed, path)
    frame = study.frame
    columns = {"Y": frame["full_y"], "T": frame["a"], "auxiliary": frame[["proxy", "confidence"]], "outcome_phase": 2}
    return columns, {"T": frame["a"], "confidence": frame["confidence"]}, study.true_effects["ATE"]


def survey(seed, clustered):
    """A costly outcome. Weights vary tenfold and more; with clusters, so does the effect between them."""
    rng = np.random.default_rng(seed)
    (x, noise), cluster = rng.standard_normal((2, N)), np.arange(N) % CLUSTERS
    a, weight = 1 * (rng.random(N) < expit(0.5 * x - 0.5)), np.exp(0.7 * rng.standard_normal(N))
    effect = 0.3 + 0.6 * clustered * rng.standard_normal(CLUSTERS)[cluster]
    columns = {"Y": effect * a + x + noise, "T": a, "phase1": {"x": x}, "survey_weight": weight, "outcome_phase": 2}
    guesses = {"T": a, "phase1": x, "survey_weight": weight, "outcome_sd": 1.0}
    return columns | ({"clusters": cluster} if clustered else {}), guesses, 0.3


PROCESSES = {kind: partial(machine_labels, kind=kind) for kind in ("calibrated", "overconfident", "useless")}
PROCESSES |= {"treatment": machine_treatment}
PROCESSES |= {"weighted": partial(survey, clustered=False), "clustered": partial(survey, clustered=True)}


def replicate(scenario, seed, path=None):
    data = scenario.factors["data"]
    columns, guesses, truth = politeness(seed, path) if data == "politeness" else PROCESSES[data](seed)
    n = len(columns["Y"])
    size, first = FRACTION * n, FRACTION * PILOT_SHARE

    def analyse(drawn):
        model = ParametricTwoPhaseWATE(enrichment="learned" if "auxiliary" in columns else "strata", random_state=seed)
        return model.fit(**columns, sampled=drawn["sampled"], sampling_prob=drawn["q"])

    pilot = design.draw_poisson(np.full(n, first), random_state=seed)
    known = {name: guesses[name] for name in ("confidence", "treatment_confidence") if name in guesses}
    informed = design.Plan.from_fit(analyse(pilot), **known or {"phase1": guesses["phase1"]}, random_state=seed)
    guessed = design.Plan.from_phase1(**guesses)
    designs = {
        "random": (informed, np.full(n, FRACTION), None),
        "phase1": (guessed, guessed.probabilities(size), None),
        "pilot": (informed, informed.probabilities(size, floor=first), pilot),
    }
    records = []
    for name, (plan, q, previous) in designs.items():
        table = analyse(design.draw_poisson(q, previous=previous, random_state=seed)).summary(estimands=["ATE"])
        extras = {"predicted_se": plan.predicted_se(q).item(), "width": (table["ci_upper"] - table["ci_lower"]).item()}
        records += runner.records(name, table, {"ATE": truth}, **extras)
    return records


def compare(cells, setting, estimand):
    own, random = cells[setting, estimand], cells["random", estimand]
    return {
        "width_ratio": runner.root_ratio(own["width"].to_numpy() ** 2, random["width"].to_numpy() ** 2),
        "predicted_over_reported": runner.root_ratio(own["predicted_se"].to_numpy() ** 2, own["se"].to_numpy() ** 2),
        "predicted_over_simulated": runner.root_ratio(
            own["predicted_se"].to_numpy() ** 2, runner.squared_deviations(own["error"])
        ),
    }


def planning():
    def cells(row):
        return {
            "Data": DATA[row["data"]],
            "Design": SETTINGS[row["setting"]],
            "Runs": run_count(row),
            "Width ratio": "" if row["setting"] == "random" else with_error(row, "width_ratio", 2),
            "Predicted / reported": with_error(row, "predicted_over_reported", 2),
            "Predicted / simulated": with_error(row, "predicted_over_simulated", 2),
            "Coverage (%)": with_error(row, "coverage", 1),
        }

    return markdown([cells(row) for row in read("planning").to_dict("records")])


TABLES = {"planning": planning}


def main(argv=None):
    parser = runner.arguments(__doc__)
    parser.add_argument("--politeness", help="the path of politeness.csv, which is not shipped")
    options = parser.parse_args(argv)
    names = [name for name in DATA if name != "politeness" or options.politeness]
    runs = {name: runner.replications(options, 300 if name in ("weighted", "clustered") else 50) for name in names}
    scenarios = [runner.Scenario({"data": name}, count) for name, count in runs.items()]
    results = runner.run("planning", partial(replicate, path=options.politeness), scenarios, options)
    runner.save(runner.summarize(results, compare), options, "planning")


if __name__ == "__main__":
    main()
