"""Many random studies with an instrument: how often its interval and its robust set hold."""

import numpy as np
import pandas as pd

from benchmarks.harness import measures, runner
from benchmarks.harness.cells import markdown, read, with_error
from benchmarks.processes import instruments as processes

DATA = {
    **{f"Costly {costly}": {"costly": costly} for costly in processes.FACTORS["costly"]},
    "Two-stage least squares": {"analysis": "table"},
    "Weak": {"strength": "weak"},
    # Where nobody is treated without the offer, even few compliers give a large F.
    "Weak, two-sided": {"strength": "weak", "compliance": "two_sided"},
    "Weak, two-stage least squares": {"strength": "weak", "analysis": "table"},
    "Faint, two-sided": {"strength": "faint", "compliance": "two_sided"},
    "Faint, two-stage least squares": {"strength": "faint", "analysis": "table"},
}
RUNS = dict.fromkeys(DATA, 400) | {"Faint, two-sided": 800, "Faint, two-stage least squares": 1600}
SHOWN_FACTORS = ["treatment", "compliance", "first_stage", "phase2", "phase1", "enrichment", "learner"]


def replicate(scenario, seed):
    problem = processes.problem(processes.draw(np.random.default_rng([seed, 1]), DATA[scenario.factors["data"]]), seed)
    model = processes.fitted(problem, seed)
    table = processes.effect(model, problem).to_frame("effect").T
    (record,) = measures.records("", table, {"effect": problem.truth}, warned=bool(model.warnings), **problem.levels)
    record["robust"] = any(lower <= problem.truth <= upper for lower, upper in model.robust_confset())
    return [record | {"first_stage_f": model.first_stage()["z"].item() ** 2, "seed": seed}]


def rates_of(fits):
    rates = {
        "coverage": measures.mean_and_error(100 * fits["covered"]),
        "robust": measures.mean_and_error(100 * fits["robust"]),
        "width_over_needed": measures.width_over_needed(fits),
        "warned": measures.mean_and_error(100 * fits["warned"]),
        "first_stage_f": measures.mean_and_error(fits["first_stage_f"]),
    }
    return {"replications": len(fits), "largest_z": (fits["error"] / fits["se"]).abs().max()} | measures.with_errors(
        rates
    )


def regrouped(strong):
    """The strong instruments' fits by each factor. The worst are printed."""
    worst = strong.assign(z=(strong["error"] / strong["se"]).abs()).nlargest(10, "z")
    print(worst[["z", "warned", "seed", *processes.FACTORS]].round(2).to_string(index=False))
    return [
        {"group": level.replace("_", " ").capitalize(), "is_shown": factor == "phase2"} | rates_of(fits)
        for factor in SHOWN_FACTORS
        for level, fits in strong.groupby(factor)
    ]


def table():
    shown = (
        read("instruments").query("is_shown").sort_values("group", key=lambda group: ~group.isin(DATA), kind="stable")
    )
    return markdown(
        [
            {"Studies": row["group"], "Fits": f"{row['replications']:,}", "Mean F": f"{row['first_stage_f']:.1f}"}
            | {
                "Coverage (%)": with_error(row, "coverage", 1),
                "Width / needed": with_error(row, "width_over_needed", 2),
            }
            | {"Robust set (%)": with_error(row, "robust", 1), "Warned (%)": with_error(row, "warned", 0)}
            for row in shown.to_dict("records")
        ]
    )


TABLES = {"instruments": table}


def main(argv):
    parser = runner.arguments(__doc__)
    parser.add_argument("--strength", choices=list(processes.STRENGTH), help="run only such instruments")
    options = parser.parse_args(argv)
    names = [name for name, fixed in DATA.items() if options.strength in (None, fixed.get("strength", "strong"))]
    planned = [runner.Scenario({"data": name}, runner.replications(options, RUNS[name])) for name in names]
    _, records, failures = zip(*runner.run("instruments", replicate, planned, options), strict=True)
    if errors := [text for failed in failures for text in failed]:
        raise RuntimeError(f"Combinations that the package offers ended in errors: {errors}")
    rows = [{"group": name, "is_shown": True} | rates_of(fits) for name, fits in zip(names, records, strict=True)]
    if strong := [fits for fits in records if "strength" not in fits]:
        rows += regrouped(pd.concat(strong, ignore_index=True))
    runner.save(pd.DataFrame(rows), options, "instruments", ["group"])
