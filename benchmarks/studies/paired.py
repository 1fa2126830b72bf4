"""The default beside that of another version, on the same random and outside problems.

--source is the src folder of that version, such as that of `git worktree add ../other 6a15064`.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import doubleml_twophase
from benchmarks.harness import measures, runner
from benchmarks.harness.cells import markdown, read, with_error
from benchmarks.processes import outside, random_problems
from doubleml_twophase import TwoPhasePLR, TwoPhaseWATE, datasets

OUTSIDE = [
    *outside.PUBLISHED.values(),
    *outside.LATER.values(),
    lambda seed: datasets.make_dgp1(m=200, random_state=seed),
]
FAMILIES = [*random_problems.KINDS, *random_problems.VARIATIONS, "outside"]
EACH = 40
# The overall rows take the first 40 of each family, and leave out the large problems.
RUNS = dict.fromkeys(FAMILIES, EACH) | {"pairs": 120, "deep": 120, "large": 12}
ESTIMATORS = {
    "slope": TwoPhasePLR(),
    "arms": TwoPhaseWATE(categories=[0, 2, 1]),
    "censored": TwoPhaseWATE(horizon=random_problems.HORIZON),
}


def replicate(scenario, seed):
    family, records = scenario.factors["problems"], []
    study = OUTSIDE[seed % len(OUTSIDE)](seed) if family == "outside" else random_problems.study(family, seed)
    seed += scenario.variant == "reseeded"
    truth = {"effect": next(iter(study.true_effects.values()))}
    for enrichment in ("strata", "learned"):
        estimator, started = runner.seeded(ESTIMATORS.get(family, TwoPhaseWATE()), seed), time.process_time()
        model = estimator.set_params(enrichment=enrichment).fit(**study.fit_args)
        extras = {"warned": bool(model.warnings), "cost": time.process_time() - started}
        records += measures.records(enrichment, model.wate_summary().iloc[:1].set_axis(["effect"]), truth, **extras)
    return records


def rates_of(fits):
    """Problems differ in scale, so both versions' errors are divided by the mean of their standard errors."""
    scale = (fits["se"] + fits["se_other"]) / 2
    rates = {
        "rmse_ratio": measures.root_ratio(*((fits[name] / scale).to_numpy() ** 2 for name in ("error", "error_other"))),
        "bias_over_se": measures.mean_and_error(fits["error"] / fits["se"]),
        "coverage": measures.mean_and_error(100 * fits["covered"]),
        "coverage_other": measures.mean_and_error(100 * fits["covered_other"]),
        "warned": measures.mean_and_error(100 * fits["warned"]),
        "silent_miss": measures.mean_and_error(100 * ~(fits["covered"] | fits["warned"])),
    }
    time_ratio = fits["cost"].sum() / fits["cost_other"].sum()
    others = {"time_ratio": time_ratio, "width_ratio": (fits["se"] / fits["se_other"]).median()}
    others["seed_sd"] = np.sqrt((((fits["estimate"] - fits["reseeded"]) / fits["se"]) ** 2).mean() / 2)
    return {"replications": len(fits)} | others | measures.with_errors(rates)


def table():
    return markdown(
        [
            {"Enrichment": row["setting"], "Runs": row["replications"], "Coverage (%)": with_error(row, "coverage", 1)}
            | {"That of 6a15064": with_error(row, "coverage_other", 1), "RMSE ratio": with_error(row, "rmse_ratio", 2)}
            | {"SE ratio": f"{row['width_ratio']:.2f}", "Time ratio": f"{row['time_ratio']:.1f}"}
            | {"Seed's SD / SE": f"{row['seed_sd']:.3f}"}
            for row in read("paired").query("family == 'all'").to_dict("records")
        ]
    )


TABLES = {"paired": table}


def _fits(options, runs=RUNS, variant="", package=runner.PACKAGE):
    planned = [runner.Scenario({"problems": one}, runner.replications(options, runs[one]), variant) for one in runs]
    results = list(runner.run("paired", replicate, planned, options, 5, package))
    if failures := [text for _, _, failed in results for text in failed]:
        raise RuntimeError(f"Some fits failed: {failures}")
    return pd.concat([records.assign(family=scenario.factors["problems"]) for scenario, records, _ in results])


def main(argv):
    parser = runner.arguments(__doc__)
    parser.add_argument("--source", help="the src folder of the other version")
    if (options := parser.parse_args(argv)).source is None:
        print("The paired study is left out, since no --source was given.")
        return
    if os.environ.get("PYTHONPATH", "").split(os.pathsep)[0] == (source := os.path.abspath(options.source)):
        if not doubleml_twophase.__file__.startswith(source):
            raise RuntimeError(f"The package came from {doubleml_twophase.__file__}, and not from {source}.")
        _fits(options)
        return
    path = os.pathsep.join([source, str(runner.HERE.parent)])
    subprocess.run(
        [sys.executable, "-m", "benchmarks", "paired", *argv], env=os.environ | {"PYTHONPATH": path}, check=True
    )
    keys = ["family", "setting", "replication"]
    other = _fits(options, package=Path(source) / "doubleml_twophase")
    fits = _fits(options).merge(other, on=keys, suffixes=("", "_other"))
    reseeded = _fits(options, dict.fromkeys(FAMILIES, 5), "reseeded").set_index(keys)["estimate"]
    fits = fits.join(reseeded.rename("reseeded"), on=keys)
    overall = fits[fits["family"].isin(FAMILIES) & (fits["replication"] < EACH)].assign(family="all")
    groups = pd.concat([overall, fits]).groupby(keys[:2], sort=False)
    rows = [{"family": family, "setting": setting} | rates_of(own) for (family, setting), own in groups]
    runner.save(pd.DataFrame(rows), options, "paired")
