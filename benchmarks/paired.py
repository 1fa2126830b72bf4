"""The default beside that of another version, on the same random and outside problems.

--source is the src folder of that version, such as that of `git worktree add ../other 6a15064`.
"""

import os
import subprocess
import sys
import time

import numpy as np
import pandas as pd

import doubleml_twophase
from benchmarks import outside_processes, random_processes, runner
from benchmarks.cells import HERE, markdown, read, with_error
from doubleml_twophase import TwoPhasePLR, TwoPhaseWATE, datasets

OUTSIDE = [
    *outside_processes.PUBLISHED.values(),
    *outside_processes.LATER.values(),
    lambda seed: datasets.make_dgp1(m=200, random_state=seed),
]
FAMILIES = [*random_processes.KINDS, *random_processes.VARIATIONS, "outside"]
EACH = 40
# The overall rows take the first 40 of each family, and leave out the large problems.
RUNS = dict.fromkeys(FAMILIES, EACH) | {"pairs": 120, "deep": 120, "large": 12}
ESTIMATORS = {
    "slope": TwoPhasePLR(),
    "arms": TwoPhaseWATE(categories=[0, 2, 1]),
    "censored": TwoPhaseWATE(horizon=random_processes.HORIZON),
}


def replicate(scenario, seed):
    family, records = scenario.factors["problems"], []
    study = OUTSIDE[seed % len(OUTSIDE)](seed) if family == "outside" else random_processes.study(family, seed)
    seed += scenario.variant == "reseeded"
    truth = {"effect": next(iter(study.true_effects.values()))}
    for enrichment in ("strata", "learned"):
        estimator, started = runner.seeded(ESTIMATORS.get(family, TwoPhaseWATE()), seed), time.process_time()
        model = estimator.set_params(enrichment=enrichment).fit(**study.fit_args)
        extras = {"warned": bool(model.warnings), "cost": time.process_time() - started}
        records += runner.records(enrichment, model.wate_summary().iloc[:1].set_axis(["effect"]), truth, **extras)
    return records


def measures(fits):
    """Problems differ in scale, so both versions' errors are divided by the mean of their standard errors."""
    scale = (fits["se"] + fits["se_other"]) / 2
    rates = {
        "rmse_ratio": runner.root_ratio(*((fits[name] / scale).to_numpy() ** 2 for name in ("error", "error_other"))),
        "bias_over_se": runner.mean_and_error(fits["error"] / fits["se"]),
        "coverage": runner.mean_and_error(100 * fits["covered"]),
        "coverage_other": runner.mean_and_error(100 * fits["covered_other"]),
        "warned": runner.mean_and_error(100 * fits["warned"]),
        "silent_miss": runner.mean_and_error(100 * ~(fits["covered"] | fits["warned"])),
    }
    time_ratio = fits["cost"].sum() / fits["cost_other"].sum()
    others = {"time_ratio": time_ratio, "width_ratio": (fits["se"] / fits["se_other"]).median()}
    others["seed_sd"] = np.sqrt((((fits["estimate"] - fits["reseeded"]) / fits["se"]) ** 2).mean() / 2)
    return {"replications": len(fits)} | others | runner.with_errors(rates)


def table():
    rows = read("paired").query("setting == 'learned' or family == 'all'").to_dict("records")
    return markdown(
        [
            {"Problems": row["family"].replace("_", " ").capitalize(), "Enrichment": row["setting"]}
            | {"Runs": row["replications"], "Bias / SE": with_error(row, "bias_over_se", 2)}
            | {"Coverage (%)": with_error(row, "coverage", 1), "Silent miss (%)": with_error(row, "silent_miss", 1)}
            | {"The stack's coverage (%)": with_error(row, "coverage_other", 1)}
            | {"RMSE ratio": with_error(row, "rmse_ratio", 2), "SE ratio": f"{row['width_ratio']:.2f}"}
            | {"Time ratio": f"{row['time_ratio']:.1f}", "Seed's SD / SE": f"{row['seed_sd']:.3f}".replace("nan", "")}
            for row in rows
        ]
    )


TABLES = {"paired": table}


def _fits(name, options, runs=RUNS, variant=""):
    planned = [runner.Scenario({"problems": one}, runner.replications(options, runs[one]), variant) for one in runs]
    results = list(runner.run(name, replicate, planned, options, batch_size=5))
    if failures := [text for _, _, failed in results for text in failed]:
        raise RuntimeError(f"Some fits failed: {failures}")
    return pd.concat([records.assign(family=scenario.factors["problems"]) for scenario, records, _ in results])


def main(argv=None):
    parser, argv = runner.arguments(__doc__), sys.argv[1:] if argv is None else argv
    parser.add_argument("--source", required=True, help="the src folder of the other version")
    options = parser.parse_args(argv)
    if os.environ.get("PYTHONPATH", "").split(os.pathsep)[0] == (source := os.path.abspath(options.source)):
        if not doubleml_twophase.__file__.startswith(source):
            raise RuntimeError(f"The package came from {doubleml_twophase.__file__}, and not from {source}.")
        _fits("paired_other", options)
        return
    path = os.pathsep.join([source, str(HERE.parent)])
    subprocess.run(
        [sys.executable, "-m", "benchmarks.paired", *argv], env=os.environ | {"PYTHONPATH": path}, check=True
    )
    keys = ["family", "setting", "replication"]
    fits = _fits("paired", options).merge(_fits("paired_other", options), on=keys, suffixes=("", "_other"))
    reseeded = _fits("paired", options, dict.fromkeys(FAMILIES, 5), "reseeded").set_index(keys)["estimate"]
    fits = fits.join(reseeded.rename("reseeded"), on=keys)
    overall = fits[fits["family"].isin(FAMILIES) & (fits["replication"] < EACH)].assign(family="all")
    groups = pd.concat([overall, fits]).groupby(keys[:2], sort=False)
    rows = [{"family": family, "setting": setting} | measures(own) for (family, setting), own in groups]
    runner.save(pd.DataFrame(rows), options, "paired")


if __name__ == "__main__":
    # By its importable name, so that each worker loads the real covariates once.
    from benchmarks import paired

    paired.main()
