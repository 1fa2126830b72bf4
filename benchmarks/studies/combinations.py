"""One fit for each of many random combinations of features, beside the truth and the same cohort measured in full.

A fault where two features meet is many standard errors. The cohort needs no true value: the two estimates must agree
within the standard error, and that cannot be much below the cohort's.
"""

import re

import numpy as np
import pandas as pd

from benchmarks.harness import measures, runner
from benchmarks.harness.cells import markdown, read, with_error
from benchmarks.processes import combinations as processes

RUNS = {"random combinations": 1050, "random regressions": 450}
WORST_SHOWN = 10
# A regression must refuse a site that the draw happened to miss, be it a level or a column of its own.
MISSED_SITE = re.compile(r"No sampled unit has the level|'site \d+' (is the same for all of them|follows from)")


def drawn_problem(data, seed, **fixed):
    fixed |= processes.REGRESSION if data == "random regressions" else {}
    return processes.problem(processes.draw(np.random.default_rng([seed, 1]), fixed), seed)


def record_of(problem, seed):
    model = processes.fitted(problem, seed)
    table = processes.effect(model, problem).to_frame("effect").T
    (record,) = measures.records("", table, {"effect": problem.truth}, warned=bool(model.warnings), **problem.levels)
    return record


def replicate(scenario, seed):
    problem = drawn_problem(scenario.factors["data"], seed)
    record, of_cohort = record_of(problem, seed), record_of(problem.census(), seed)
    beside_cohort = {"gap": record["estimate"] - of_cohort["estimate"], "se_ratio": record["se"] / of_cohort["se"]}
    return [record | beside_cohort | {"seed": seed}]


def rates_of(fits):
    """The largest errors and the lowest ratio are over all fits, warned of or not."""
    rates = {
        "warned": measures.mean_and_error(100 * fits["warned"]),
        "coverage": measures.mean_and_error(100 * fits["covered"]),
        "width_over_needed": measures.width_over_needed(fits),
        "unwarned_coverage": measures.mean_and_error(100 * fits["covered"][~fits["warned"]]),
    }
    extremes = {
        "largest_z": fits["z"].max(),
        "largest_gap": fits["gap_z"].max(),
        "lowest_ratio": fits["se_ratio"].min(),
    }
    return {"replications": len(fits)} | measures.with_errors(rates) | extremes


def table():
    """All fits, and for each factor the level whose intervals cover least."""
    results = read("combinations")
    lowest = results.loc[results.groupby("factor", sort=False)["coverage"].idxmin()]
    return markdown(
        [
            {"Factor": row["factor"].replace("_", " ").capitalize(), "Level": row["level"].replace("_", " ")}
            | {"Fits": f"{row['replications']:,}", "Coverage (%)": with_error(row, "coverage", 1)}
            | {"Width / needed": with_error(row, "width_over_needed", 2)}
            | {"Warned (%)": with_error(row, "warned", 0), "Largest error (SE)": f"{row['largest_z']:.1f}"}
            | {"From the cohort (SE)": f"{row['largest_gap']:.1f}", "Lowest SE ratio": f"{row['lowest_ratio']:.2f}"}
            for row in lowest.to_dict("records")
        ]
    )


TABLES = {"combinations": table}


def main(argv):
    options = runner.arguments(__doc__).parse_args(argv)
    planned = [runner.Scenario({"data": name}, runner.replications(options, count)) for name, count in RUNS.items()]
    _, records, failures = zip(*runner.run("combinations", replicate, planned, options), strict=True)
    fits = pd.concat(records, ignore_index=True)
    fits = fits.assign(z=(fits["error"] / fits["se"]).abs(), gap_z=(fits["gap"] / fits["se"]).abs())
    shown = ["z", "gap_z", "se_ratio", "warned", "seed", *processes.FACTORS]
    for worst in (
        fits.nlargest(WORST_SHOWN, "z"),
        fits.nlargest(WORST_SHOWN, "gap_z"),
        fits.nsmallest(WORST_SHOWN, "se_ratio"),
    ):
        print(worst[shown].round(2).to_string(index=False))
    if errors := [text for failed in failures for text in failed if not MISSED_SITE.search(text)]:
        raise RuntimeError(f"Combinations that the package offers ended in errors: {errors}")
    rows = [{"factor": "all", "level": "all"} | rates_of(fits)]
    for factor in processes.FACTORS:
        rows += [{"factor": factor, "level": level} | rates_of(group) for level, group in fits.groupby(factor)]
    runner.save(pd.DataFrame(rows), options, "combinations")
