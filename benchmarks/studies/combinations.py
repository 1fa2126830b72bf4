"""One fit for each of many random combinations of features. A fault where two of them meet is many standard errors."""

import numpy as np
import pandas as pd

from benchmarks.harness import measures, runner
from benchmarks.harness.cells import markdown, read, with_error
from benchmarks.processes import combinations as processes

RUNS = {"random combinations": 1000, "random regressions": 400}


def replicate(scenario, seed):
    fixed = processes.REGRESSION if scenario.factors["data"] == "random regressions" else None
    levels = processes.draw(np.random.default_rng([seed, 1]), fixed)
    problem = processes.problem(levels, seed)
    model = processes.fitted(problem, seed)
    table = processes.effect(model, problem).to_frame("effect").T
    return measures.records("", table, {"effect": problem.truth}, warned=bool(model.warnings), **levels)


def rates_of(fits):
    quiet = fits[~fits["warned"]]
    rates = {
        "warned": measures.mean_and_error(100 * fits["warned"]),
        "coverage": measures.mean_and_error(100 * quiet["covered"]),
    }
    return (
        {"replications": len(fits)}
        | measures.with_errors(rates)
        | {"largest_z": (quiet["error"] / quiet["se"]).abs().max()}
    )


def table():
    return markdown(
        [
            {"Sites": row["level"].capitalize()}
            | {"Fits": f"{row['replications']:,}", "Warned (%)": with_error(row, "warned", 0)}
            | {
                "Unwarned: coverage (%)": with_error(row, "coverage", 1),
                "largest error (SE)": f"{row['largest_z']:.1f}",
            }
            for row in read("combinations").query("factor in ('all', 'site')").to_dict("records")
        ]
    )


TABLES = {"combinations": table}


def main(argv):
    options = runner.arguments(__doc__).parse_args(argv)
    planned = [runner.Scenario({"data": name}, runner.replications(options, count)) for name, count in RUNS.items()]
    _, found, failures = zip(*runner.run("combinations", replicate, planned, options), strict=True)
    # A regression must refuse a site that the draw happened to miss.
    if errors := [text for own in failures for text in own if "No sampled unit has the level" not in text]:
        raise RuntimeError(f"Combinations that the package offers ended in errors: {errors}")
    # Most such fits are warned of, which leaves too few of either kind for a coverage.
    fits = pd.concat(found).replace({"site": dict.fromkeys(["cluster", "nested"], "within clusters")})
    rows = [{"factor": "all", "level": "all"} | rates_of(fits)]
    for factor in ("treatment", "outcome", "costly", "phase2", "phase1", "site", "analysis"):
        rows += [{"factor": factor, "level": level} | rates_of(own) for level, own in fits.groupby(factor)]
    runner.save(pd.DataFrame(rows), options, "combinations")
